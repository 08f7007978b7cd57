"""The samples of one posterior, weighted for another."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from batjax.densities import (
    AbstractDensity,
    Cut,
    DensityLike,
    PosteriorDensity,
    PriorToGaussian,
    Space,
    as_density,
    log_standard_normal,
    original_exceptions,
)
from batjax.errors import ConvergenceError, ModelError, warn
from batjax.numerics import Stream, logsumexp, weighted
from batjax.samples import (
    BayesFactor,
    Evidence,
    Given,
    Origin,
    Result,
    SamplesLike,
    SampleTable,
    Target,
    effective_sizes,
    vector_of,
)
from batjax.staging import float_dtype, usable_jax
from batjax.verbs._inspecting import Findings, inspect, with_prior_facts

_LEAST_ESS = 100
# Beyond this tail index, importance weights converge too slowly (Vehtari et al., 2024).
_HEAVIEST_TAIL = 0.7
# The share of the new posterior that may lie where the run has not been; and that of the new prior
# outside the old one, beyond which a few draws cannot rule out another mode there.
_UNSEEN, _UNSEEN_PRIOR = 0.01, 0.1
_PROBES, _PROBES_OF_OUTSIDE_CODE = 2**14, 2**10
_REMEDY = "Sample the new posterior itself."


def _values(space: Space, name: str, function: Any, x: np.ndarray) -> np.ndarray:
    """`function(data, v)` at rows of the free parameters."""
    free = space.reference.free_layout
    staged = space.stage(
        lambda data, x: function(data[0], space.reference.complete(free.unflatten(x))),
        name,
        free.size,
    )
    return staged.map(x.astype(float_dtype())).astype(float)


def _log_density(space: Space, x: np.ndarray) -> np.ndarray:
    def value(data: Any, v: Any) -> Any:
        log_prior = space.reference.logdensity(v)
        return jnp.where(
            log_prior == -jnp.inf, log_prior, log_prior + space.model.log_likelihood(data, v)
        )

    return _values(space, "user's space", value, x)


def _prior_of(density: AbstractDensity) -> AbstractDensity:
    """With its cut, and without any likelihood."""
    while isinstance(density, PosteriorDensity) and not isinstance(density.log_likelihood, Cut):
        density = density.prior
    return density


def _free_rows(table: SampleTable, space: Space, old: Space | None) -> np.ndarray:
    free = space.reference.free_layout
    if old:
        theirs = old.reference.free_layout
    else:
        fixed = {name for name, x in table.entries.items() if np.all(x == x[0])}
        # Without the old prior, what the new one derives is taken to have been derived.
        fixed |= set(space.layout.names) - {*free.names, *space.reference.constants}
        theirs = table.layout.select(
            [x for x in table.entries if x not in {*fixed, *table.origin.derived}]
        )
    ours, theirs_shapes = (dict(zip(x.names, x.shapes, strict=True)) for x in (free, theirs))
    if ours != theirs_shapes or not table.entries.keys() >= ours.keys():
        differing = sorted(
            {name for name, _ in ours.items() ^ theirs_shapes.items()}
            or ours.keys() - table.entries.keys()
        )
        raise ModelError(
            "Reweighting needs samples of the same free parameters with the same shapes, but "
            f"{differing} differ. {_REMEDY}"
        )
    return free.flatten(table.entries if free.named else next(iter(table.entries.values())))


def _tail_index(ratios: np.ndarray, weight: np.ndarray) -> float:
    """The shape of a generalised Pareto distribution that is fitted to the largest ratios."""
    from scipy.stats import genpareto

    length = int(min(len(ratios) / 5, 3 * np.sqrt(len(ratios))))
    top = np.sort(ratios[weighted.systematic_rows(weight, len(ratios), 0.5)])[-length - 1 :]
    # Ratios that level off, as those of a cut do, have no tail.
    if length < 10 or top[-1] < 2 * top[0]:
        return -np.inf
    excess = (top - top[0])[top > top[0]]
    return float(genpareto.fit(excess / excess.mean(), 0.3, floc=0)[0])


@np.errstate(all="ignore")
def _unseen_shares(
    new: Space, old: Space | None, before: SampleTable, after: SampleTable
) -> tuple[float, float]:
    """Of the new prior outside the old one, and of the new posterior where the run has not been.

    The second is an importance sum, over draws from the prior and from around the samples.
    """
    from scipy.stats import chi2, multivariate_normal, multivariate_t

    free, stream = new.reference.free_layout, Stream.from_seed(0).at("reweighting")
    count = _PROBES_OF_OUTSIDE_CODE if new.calls_host else _PROBES
    kept = after.rows(weighted.systematic_rows(after.weight, count // 8, 0.5))
    z = np.nan_to_num(new.coordinates(vector_of(kept).v), posinf=8, neginf=-8)
    mean, cov = z.mean(axis=0), np.atleast_2d(np.cov(z.T))
    cov += np.diag(1e-9 * cov.diagonal() + 1e-30)
    # Gelfand and Dey's estimate of the integral, from the inner half of a normal distribution.
    log_normal = multivariate_normal(mean, cov, allow_singular=True).logpdf(z)
    inner = np.sum((z - mean) * np.linalg.solve(cov, (z - mean).T).T, axis=1) < chi2.median(
        new.ndim
    )
    log_integral = np.log(len(z) / 2) - logsumexp(
        np.where(inner, log_normal - new.value.map(z), -np.inf)
    )
    normal = stream.at("normal").normal((count, new.ndim))
    radii = np.sqrt(3 / chi2.ppf(stream.at("radii").uniform((count // 2, 1)), 3))
    around = mean + radii * normal[count // 2 :] @ np.linalg.cholesky(2 * cov).T
    z = np.vstack([normal[: count // 2] + new.reference.centre, around]).astype(float_dtype())
    wide = multivariate_t(mean, 2 * cov, df=3, allow_singular=True)
    log_proposal = np.logaddexp(
        log_standard_normal(z - new.reference.centre), wide.logpdf(z)
    ) - np.log(2)
    v = new.points(z)[0]
    x, allowed = free.flatten(v), np.ones(count, bool)
    if (prior := _prior_of(new.density)) is not new.density and isinstance(prior, PosteriorDensity):
        allowed = _log_density(Space(prior, PriorToGaussian()), x) > -np.inf
    if old is None:
        outside = np.zeros(count, bool)
        for name in set(free.names) & before.origin.bounds.keys():
            (lower, upper), own = before.origin.bounds[name], x[:, free.slices[name]]
            outside |= ((own < lower) | (own > upper)).any(axis=1)
        unseen = outside
    else:
        x = old.reference.free_layout.flatten(v)
        outside = _log_density(Space(_prior_of(old.density), PriorToGaussian()), x) == -np.inf
        unseen = ~(_log_density(old, x) >= before.logd[before.weight > 0].min())
    terms = np.where(unseen, np.fmax(new.value.map(z), -np.inf) - log_proposal, -np.inf)
    ratio = np.exp(min(logsumexp(terms) - np.log(count) - log_integral, 50.0))
    of_prior = outside[: count // 2][allowed[: count // 2]]
    return float(of_prior.mean()) if len(of_prior) else 0.0, float(ratio / (1 + ratio))


def _reweighted(
    table: SampleTable, space: Space, x: np.ndarray, logd: np.ndarray, weight: np.ndarray
) -> SampleTable:
    """With the new posterior's constants and derived values."""
    free, layout = space.reference.free_layout, space.layout
    entries = {name: table.entries[name] for name in free.names}
    if others := [name for name in layout.names if name not in entries]:
        complete = space.stage(
            lambda _, x: [space.reference.complete(free.unflatten(x))[name] for name in others],
            "completed",
            free.size,
        )
        entries |= zip(others, complete.map(x.astype(float_dtype())), strict=True)
    origin = Origin(
        seed=table.origin.seed,
        warnings=table.origin.warnings,
        periodic=space.periodic,
        derived=tuple(name for name in others if name not in space.reference.constants),
    )
    return replace(
        table,
        entries={name: entries[name] for name in layout.names},
        logd=logd,
        weight=weight,
        origin=origin,
    )


def _evidences(
    earlier: Result | None, table: SampleTable, ratios: np.ndarray, shift: float
) -> dict[str, Any]:
    mean = float(weighted.mean(ratios, table.weight))
    spread, error = float(np.sqrt(weighted.var(ratios, table.weight))), 0.0
    if spread > 1e-12 * mean and not table.origin.is_exact:
        size = effective_sizes(
            replace(table, entries={"ratio": ratios}, named=True, origin=Origin())
        )[0]
        error = spread / mean / np.sqrt(size)
    found: dict[str, Any] = {"bayes_factor": (change := BayesFactor(np.log(mean) + shift, error))}
    for old in (earlier.result, earlier.info.get("evidence")) if earlier else ():
        if isinstance(old, Evidence):
            return found | {
                "evidence": Evidence(
                    old.log_value + change.log_value, np.hypot(old.log_error, error)
                )
            }
    return found


@usable_jax()
@original_exceptions()
def bat_reweight(run: SamplesLike, posterior: DensityLike) -> Result:
    """The samples of `run`, weighted for a `posterior` with another prior or likelihood.

    `.info["bayes_factor"]` is the new evidence over the old one, so its `log_value` is the change
    in log Z. `.info["evidence"]` is the new one, if the run has the old. `.info["ess"]` is the
    smallest effective sample size that is left, and `.info["pareto_k"]` the weights' tail index.

    It raises a `ConvergenceError` if a few weights dominate, or if the new posterior reaches where
    the run has not been.
    """
    target = Target(run)
    table, given = SampleTable.of(target.samples), Given.of(target)
    new = Space(density := as_density(posterior), PriorToGaussian())
    old = Space(target.density, PriorToGaussian()) if target.has_density else None
    x, counts = _free_rows(table, new, old), table.weight > 0
    if not np.isfinite(table.logd[counts]).all():
        raise ModelError(
            "Reweighting needs each sample's log-density, but their logd is not known."
        )
    inspection, logd = inspect(density), _log_density(new, x)
    if (bad := counts & ~(logd < np.inf)).any():
        where = new.reference.free_layout.describe(
            new.reference.free_layout.unflatten(x[bad.argmax()])
        )
        raise ModelError(f"The new log-density is {logd[bad.argmax()]} at {where}.")
    logs = np.where(counts, logd - np.where(counts, table.logd, 0.0), -np.inf)
    if (shift := logs.max()) == -np.inf:
        raise ConvergenceError(f"The new posterior is zero at every sample. {_REMEDY}")
    ratios = np.exp(logs - shift)
    weight = table.weight * ratios
    after = _reweighted(table, new, x, logd, weight * (table.weight.sum() / weight.sum()))
    ess = min(float(np.nanmin(effective_sizes(after))), weighted.kish_size(weight))
    info: dict[str, Any] = {"ess": ess, "pareto_k": _tail_index(ratios, table.weight)}
    if not (new.has_flat_prior or table.origin.improper):
        info |= _evidences(given.earlier, table, ratios, shift)
    outcome, doubts = with_prior_facts(Result(vector_of(after)), density)
    doubts += Findings(inspection, "bat_sample", outcome, Target(density)).messages
    samples = outcome.result
    result = Result(
        samples,
        None,
        table.origin.seed,
        info | {"warnings": tuple(doubts)},
        density=density,
        samples=samples,
    )
    if ess < _LEAST_ESS or info["pareto_k"] > _HEAVIEST_TAIL:
        raise ConvergenceError(
            f"The weights are too uneven: their effective sample size is {ess:.0f} (of at least "
            f"{_LEAST_ESS}), and their tail index {info['pareto_k']:.2f} (of at most "
            f"{_HEAVIEST_TAIL}). {_REMEDY}",
            result,
        )
    of_prior, of_posterior = _unseen_shares(new, old, table, after)
    if of_prior > _UNSEEN_PRIOR or not of_posterior <= _UNSEEN:
        raise ConvergenceError(
            f"The samples do not cover the new support: {of_prior:.0%} of the new prior lies "
            f"outside the old one, and about {of_posterior:.1%} of the new posterior where the run "
            f"has not been. {_REMEDY}",
            result,
        )
    for message in doubts:
        warn(message)
    return result
