"""A prior that is fitted to the samples of an earlier analysis."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Layout, Levels, NamedTupleDist, root_prior, unknown_name
from batjax.distributions import Distribution
from batjax.distributions.combinators import Autoregression, Conditional
from batjax.errors import ModelError, warn
from batjax.execution import single_threaded_blas
from batjax.numerics import Stream, weighted
from batjax.numerics import dispatch as xp
from batjax.samples import Given, SamplesLike, SampleTable, Target, effective_sizes
from batjax.staging import QuickJit, usable_jax

_SIZES = (1, 2, 4, 8, 12)
# The rows that a fit takes, and the stretches of them of which every fifth is held out.
_ROWS, _STRETCHES = 10_000, 50
# A larger mixture has to gain this much in the mean log-density of those.
_GAIN = 2e-3
_LEAST_ESS = 20
# A difference in a marginal's distribution function, beyond the samples' noise.
_NOTABLE = 0.02


class _Entry:
    """The distribution of one entry, as a function of the fitted entries before it."""

    def __init__(self, model: Autoregression, frame: np.ndarray, layout: Layout) -> None:
        self._model, self._frame, self._layout = model, frame[:, : layout.size], layout

    def __call__(self, /, **earlier: Any) -> Distribution:
        *parents, name = self._layout.names
        if missing := [parent for parent in parents if parent not in earlier]:
            raise ModelError(
                f"The fitted prior of {name!r} needs {missing} before it. Keep the entries of "
                "prior_from together and in order, or fit fewer with names=."
            )
        known = xp.concatenate([np.zeros(0), *(xp.ravel(xp.as_float(earlier[x])) for x in parents)])
        return Conditional(self._model, self._frame, known, self._layout.shapes[-1])

    def __repr__(self) -> str:
        return f"<fitted to samples, given {list(self._layout.names[:-1])}>"


def _start(rows: np.ndarray, size: int) -> Autoregression:
    """Normals around the clusters that a few steps of EM find, with no regard to bounds."""
    from scipy.special import softmax

    ndim, spread = rows.shape[1], np.atleast_2d(np.cov(rows.T))
    centres = rows[:1]
    for share in Stream.from_seed(0).at(size).uniform(size - 1):
        distances = ((rows[:, None] - centres) ** 2).sum(axis=2).min(axis=1)
        centres = np.vstack([centres, rows[weighted.rows_at([share], distances)]])
    shares = 1.0 * (
        ((rows[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)[:, None] == range(size)
    )
    for _ in range(30 if size > 1 else 1):
        counts = shares.sum(axis=0) + 1e-9
        means, parts = shares.T @ rows / counts[:, None], []
        for mean, share, count in zip(means, shares.T, counts, strict=True):
            scatter = (share * (rows - mean).T) @ (rows - mean) + 0.1 * spread
            whiten = np.linalg.inv(np.linalg.cholesky(scatter / (count + 0.1)))
            slopes = np.eye(ndim) - whiten / whiten.diagonal()[:, None]
            parts.append((mean - slopes @ mean, slopes, -np.log(whiten.diagonal())))
        columns = (np.stack(column, axis=-1) for column in zip(*parts, strict=True))
        model = Autoregression(np.log(counts / len(rows)), *columns)
        shares = softmax(model.log_weights + model.log_components(rows)[1].sum(axis=1), axis=1)
    return model


def _loss(
    ends: tuple[Any, ...], model: Autoregression, start: Autoregression, rows: Any, weights: Any
) -> Any:
    # A density that only falls from a bound would send a mean to infinity. This keeps it near.
    drift = sum(jnp.sum((x - y) ** 2) for x, y in zip(model, start, strict=True))
    return -weights @ model.log_density(rows, np.array(ends)) + 0.05 * drift / len(rows)


_loss_and_gradient = QuickJit(jax.value_and_grad(_loss, argnums=1), static_argnums=0)


def _fitted(
    start: Autoregression, rows: np.ndarray, used: np.ndarray, ends: np.ndarray
) -> Autoregression:
    from scipy.optimize import minimize

    if np.isinf(ends).all():
        return start
    cuts = np.cumsum([x.size for x in start])[:-1]

    def model(flat: np.ndarray) -> Autoregression:
        pairs = zip(np.split(flat, cuts), start, strict=True)
        return Autoregression(*(x.reshape(like.shape) for x, like in pairs))

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        arguments = model(flat), start, rows, used / used.sum()
        value, gradient = jax.device_get(
            _loss_and_gradient(tuple(map(tuple, ends.tolist())), *arguments)
        )
        return float(value), np.hstack([x.ravel() for x in gradient])

    flat, options = np.hstack([x.ravel() for x in start]), {"maxiter": 100, "ftol": 1e-6}
    return model(minimize(loss, flat, jac=True, method="L-BFGS-B", options=options).x)


@np.errstate(all="ignore")
def _best_model(rows: np.ndarray, ends: np.ndarray) -> Autoregression:
    """Whole stretches are held out, since neighbouring rows of a chain are alike."""
    held = (np.arange(len(rows)) * _STRETCHES // len(rows)) % 5 == 0
    best, score, misses = None, -np.inf, 0
    for size in _SIZES:
        model = _fitted(_start(rows[~held], size), rows, ~held, ends)
        if (found := model.log_density(rows[held], ends).mean()) > score + _GAIN:
            best, score, misses = model, found, 0
        elif (misses := misses + 1) == 2:
            break
    assert best
    return _fitted(best, rows, np.ones(len(rows), bool), ends)


def _chosen(table: SampleTable, density: Any, names: str | Sequence[str] | None) -> list[str]:
    if not table.named:
        raise ModelError("prior_from gives entries by name, so it needs samples with names.")
    if names is None:
        varies = (name for name, x in table.entries.items() if np.any(x != x[0]))
        derived = set(table.origin.derived)
        if isinstance(prior := root_prior(density), NamedTupleDist):
            derived |= {x for x, e in Levels.of(prior).entries.items() if e.normal_shape is None}
        return [name for name in varies if name not in derived]
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if name not in table.entries:
            raise ModelError(unknown_name(name, table.entries))
    return list(dict.fromkeys(names))


def _bounds(table: SampleTable, density: Any, layout: Layout) -> np.ndarray:
    """The ranges of the prior; of a hierarchical entry, those ends that do not move."""
    known: dict[str, Any] = {**table.origin.bounds, **table.origin.periodic}
    if isinstance(prior := root_prior(density), NamedTupleDist):
        levels = Levels.of(prior)
        for name in set(layout.names) & set(levels.normal_layout.names):
            entry, count = levels.entries[name], len(table)
            if not set(entry.parents or ()) <= table.entries.keys():
                continue
            points = (
                {x: table.entries[x][row] for x in entry.parents or ()}
                for row in (0, count // 2, count - 1)
            )
            supports = [entry.resolve(point).support for point in points]
            ends = np.array(
                [[np.broadcast_to(x, entry.shape) for x in (s.lower, s.upper)] for s in supports]
            )
            is_fixed = (ends == ends[0]).all(axis=0)
            known[name] = (
                np.where(is_fixed[0], ends[0, 0], -np.inf),
                np.where(is_fixed[1], ends[0, 1], np.inf),
            )
    parts = [
        [np.broadcast_to(end, shape).ravel() for end in known.get(name, (-np.inf, np.inf))]
        for name, shape in zip(layout.names, layout.shapes, strict=True)
    ]
    return np.hstack(parts).astype(float)


def _doubt(
    model: Autoregression, frame: np.ndarray, x: np.ndarray, ess: float, labels: Any
) -> str | None:
    """Given the numbers before it, each number's quantile in the fit has to be uniform."""
    from scipy.special import ndtr

    shares = np.sort(ndtr(Conditional(model, frame, np.zeros(0), x.shape[1:]).to_normal(x)), axis=0)
    gaps = abs(shares - (np.arange(len(x))[:, None] + 0.5) / len(x)).max(axis=0)
    if gaps.max() <= _NOTABLE + 1.5 / np.sqrt(min(ess, len(x))):
        return None
    return (
        f"The fitted prior does not follow the samples of {labels[gaps.argmax()]!r}: their "
        f"distribution functions differ by {gaps.max():.2g}. Use the posterior itself as the prior."
    )


@usable_jax()
def prior_from(samples: SamplesLike, names: str | Sequence[str] | None = None) -> dict[str, Any]:
    """Entries for a dict prior: a normalised joint density that is fitted to `samples`.

    `samples` may be a `Result`. `names` chooses parameters, and the others are marginalised; by
    default it is all that vary and are not derived. The density is a mixture of normals, cut to the
    bounds of the samples' prior, with as many components as held-out samples support. Beyond the
    outermost samples it is an extrapolation.
    """
    target = Target(samples)
    table, density = SampleTable.of(target.samples), Given.of(target).source
    if not (chosen := _chosen(table, density, names)):
        raise ModelError("There is no parameter to fit a prior to.")
    for name in chosen:
        values = table.entries[name]
        if (
            values.dtype.kind != "f"
            or not np.isfinite(values).all()
            or np.any(np.ptp(values, axis=0) == 0)
        ):
            raise ModelError(
                f"prior_from fits a density, but {name!r} is discrete, constant or not finite. "
                "Leave it out with names=."
            )
    layout = table.layout.select(chosen)
    wanted = np.isin(table.layout.labels, layout.labels)
    if not (ess := float(np.nanmin(effective_sizes(table, only=wanted)))) >= _LEAST_ESS * (
        1 + layout.size
    ):
        raise ModelError(
            f"A density of {layout.size} numbers needs an effective sample size of "
            f"{_LEAST_ESS * (1 + layout.size)}, but these samples have {ess:.0f}. Draw more."
        )
    order = np.arange(len(table))[table.chain_rows()[0]]
    x = layout.flatten(table.entries)[
        order[weighted.systematic_rows(table.weight[order], _ROWS, 0.5)]
    ]
    lower, upper = _bounds(table, density, layout)
    frame = np.array([x.mean(axis=0), x.std(axis=0), lower, upper])
    rows, ends = (x - frame[0]) / frame[1], (frame[2:] - frame[0]) / frame[1]
    if np.linalg.eigvalsh(rows.T @ rows / len(rows))[0] < 1e-12:
        raise ModelError(
            f"The numbers of {chosen} are tied to each other, as those of a simplex are, so they "
            "have no joint density. Leave one out with names=."
        )
    with jax.enable_x64(True), single_threaded_blas():
        # A bound that no sample comes near changes nothing in the fit, and only costs time.
        is_near = abs(ends - [rows.min(axis=0), rows.max(axis=0)]) < 2
        model = _best_model(rows, np.where(is_near, ends, [[-np.inf], [np.inf]]))
    if doubt := _doubt(model, frame, x, ess, layout.labels):
        warn(doubt)
    entries = [_Entry(model, frame, layout.select(chosen[: i + 1])) for i in range(len(chosen))]
    return dict(zip(chosen, [entries[0](), *entries[1:]], strict=True))
