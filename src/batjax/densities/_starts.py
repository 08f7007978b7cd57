"""Finding points at which a density is finite."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities._protocol import Point
from batjax.densities._space import Space
from batjax.densities._transforms import PriorToGaussian
from batjax.errors import ModelError
from batjax.numerics import Stream
from batjax.staging import Staged, float_dtype

_BATCH = 32
# The tries when none are set: as many as this work buys, within these limits.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 1e10, 20_000, 200_000


class Starts(NamedTuple):
    position: np.ndarray
    # What the function gave at each position.
    values: Any
    # A warning, if the search met NaN.
    doubt: str | None = None


def far_from_unit(z: np.ndarray) -> np.ndarray:
    """Without a prior, searches spread over one unit, which says nothing near such numbers."""
    return (z != 0) & ((np.abs(z) < 1e-6) | (np.abs(z) > 1e6))


def nan_message(space: Space, z: np.ndarray, how_often: str) -> str:
    return nan_words(space.describe(z), how_often)


def nan_words(example: str, how_often: str) -> str:
    return (
        f"The log-density is NaN {how_often}, for example at {example}. Such points "
        "were treated as impossible. Narrow the prior, or return -jnp.inf there if they are."
    )


def resolution_message(largest: float) -> str | None:
    """A doubt if a log-density as large as this loses the differences that matter."""
    resolution = np.spacing(float_dtype().type(abs(largest)))
    if not resolution > 0.01:
        return None
    remedy = "check that it returns log L, and not -log L or χ²"
    return (
        f"The log-density is about {abs(largest):.3g} in size, which {float_dtype()} resolves only "
        f"to {resolution:.2g}. Subtract a constant inside the sum of terms, or "
        f"{remedy if float_dtype() == np.float64 else 'use float64'}."
    )


def infinity_error(space: Space, z: np.ndarray) -> ModelError:
    return ModelError(
        f"The log-density is +inf at {space.describe(z)}, but it must be finite or -inf. Look for "
        "a division by zero, or a width that the prior lets reach zero."
    )


def _data_hint(function: Staged) -> str:
    arrays = [x for x in function.fixed if jax.dtypes.issubdtype(x.dtype, np.floating)]
    if any(np.isnan(np.asarray(array)).any() for array in arrays):
        return (
            " Its data contains NaN, which is also what the masked entries of a masked array "
            "become. Remove them, or pass the mask as data: {'y': y.filled(0), 'mask': ~y.mask}, "
            "with mask='mask' in a helper, or jnp.sum(terms, where=data['mask'])."
        )
    return ""


def evaluate_rows(function: Staged, z: np.ndarray) -> Any:
    """In small batches, since searches take few points at a time."""
    return function.map(z.astype(float_dtype()), width=min(function.batch_width, _BATCH))


# Gives what a staged function would at each row, by other means.
Evaluator = Callable[[np.ndarray], Any]


def evaluate(
    space: Space, function: Staged, z: np.ndarray, evaluator: Evaluator | None = None
) -> tuple[Any, np.ndarray]:
    """What `function` gives for each row, and the log-density, which is its first output."""
    values = (evaluator or partial(evaluate_rows, function))(z)
    logp = jax.tree.leaves(values)[0]
    if np.isposinf(logp).any():
        raise infinity_error(space, z[np.argmax(np.isposinf(logp))])
    return values, logp


def only_point(space: Space) -> tuple[Point, float]:
    """The one point of a model whose parameters are all constant, and its log-density."""
    nowhere = np.zeros(0)
    logd = float(evaluate(space, space.value, nowhere[None])[1][0])
    if not np.isfinite(logd):
        raise ModelError(f"The log-density is {logd} at the only point, {space.describe(nowhere)}.")
    return space.point(nowhere), logd


def given_starts(
    space: Space, function: Staged, points: Any, evaluator: Evaluator | None = None
) -> Starts:
    """The user's own start, or list of starts."""
    several = isinstance(points, list | tuple) and (
        space.layout.named or np.ndim(points) > len(space.layout.shapes[0])
    )
    z = np.array([space.locate(point, "start") for point in (points if several else [points])])
    if not len(z):
        raise ModelError("The list of starts is empty.")
    values, logp = evaluate(space, function, z, evaluator)
    for row in np.flatnonzero(~np.isfinite(logp)):
        raise ModelError(
            f"The log-density must be finite at the start, but is {logp[row]} at "
            f"{space.describe(z[row])}.{_data_hint(function)}"
        )
    return Starts(z, values)


def draw_starts(
    space: Space,
    function: Staged,
    count: int,
    stream: Stream,
    max_draws: int | None = None,
    evaluator: Evaluator | None = None,
    spread: np.ndarray | float = 1.0,
) -> Starts:
    """Up to `count` draws from the prior with a finite log-density; at least one.

    Without a prior, they lie about `spread` from the example point.
    """
    limit = max_draws or int(np.clip(_WORK / (function.cost + 1), _FEWEST_DRAWS, _MOST_DRAWS))
    found: list[Any] = []
    nfound = ndrawn = nnan = turn = 0
    nan_example = None
    while nfound < count and ndrawn < limit:
        size = min(max(count, min(ndrawn, 4096)), limit - ndrawn)
        normal = spread * stream.at(turn).normal((size, space.ndim))
        if turn and not space.has_prior:
            # Nothing tells the scale of a bare density, so try many around the example point.
            normal *= 10 ** (16 * stream.at(turn, "scale").uniform((size, 1)) - 12)
        z = space.from_standard_normal(normal)
        values, logp = evaluate(space, function, z, evaluator)
        finite, nan = np.isfinite(logp), np.isnan(logp)
        found.append(jax.tree.map(lambda column, rows=finite: column[rows], (z, values)))
        if nan.any() and nan_example is None:
            nan_example = z[nan][np.argmin(np.abs(normal[nan]).sum(axis=1))]
        nfound, nnan, ndrawn, turn = (
            nfound + finite.sum(),
            nnan + nan.sum(),
            ndrawn + size,
            turn + 1,
        )
    where = "draws from the prior" if space.has_prior else "points around the example point"
    if not nfound and nan_example is not None:
        raise ModelError(
            f"The log-density is finite at none of {ndrawn} {where}, and NaN at {nnan} of them, "
            f"for example at {space.describe(nan_example)}.{_data_hint(function)}"
        )
    if not nfound:
        raise ModelError(
            f"The log-density is -inf at all {ndrawn} {where}, for example at "
            f"{space.describe(z[0])}. Check that the prior covers the region that the likelihood "
            "allows, and that the data are possible at all (counts are whole numbers). If that "
            "region is tiny, give a start inside it with init=."
        )
    position, values = jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
    if nan_example is None:
        return Starts(position, values)
    return Starts(
        position, values, nan_message(space, nan_example, f"at {nnan} of {ndrawn} {where}")
    )


def gradient_guides(space: Space, starts: Starts) -> bool:
    """Whether the gradients at these starts are finite, and are not those of a staircase."""
    logp, gradient = starts.values
    if np.isfinite(gradient).all(axis=1).mean() < 0.5:
        return False
    if isinstance(space.trafo, PriorToGaussian) and space.has_prior:
        logp, gradient = logp + 0.5 * (starts.position**2).sum(axis=1), gradient + starts.position
    tolerance = 1e3 * np.finfo(gradient.dtype).eps
    flat = np.abs(gradient).max() <= tolerance
    return not (flat and np.ptp(logp) > tolerance * (1 + space.ndim + np.abs(logp).max()))


def has_usable_gradient(space: Space) -> bool:
    """Judged at a few fixed draws, so that the answer depends on the density alone."""
    if not space.ndim:
        return False
    try:
        starts = draw_starts(space, space.value_and_gradient, 16, Stream.from_seed(0), 256)
    except ModelError:
        return space.is_differentiable
    return gradient_guides(space, starts)
