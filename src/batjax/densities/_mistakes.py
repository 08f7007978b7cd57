"""A beginner's two mistakes: a likelihood with the wrong sign, and one without its logarithm.

Either leaves a function that is nowhere negative, which a log-likelihood at draws from the prior
seldom is. So only such a function is looked at more closely.
"""

from collections.abc import Callable

import numpy as np

from batjax.densities._space import Space
from batjax.densities._transforms import PriorToGaussian
from batjax.numerics import Stream
from batjax.staging import float_dtype

# Chords between draws from a prior this many times as wide, so that far peaks lie between them.
_CHORDS, _SPREAD = 32, 2.0
_FEWEST_VALLEYS = 4
# A lesser share of the range of values may come from a bent valley.
_RIDGE = 0.02
# Operations that leave a product of probabilities what it is.
_NEUTRAL = {"mul", "div", "add", "reduce_sum", "select_n", "convert_element_type"}
_NEUTRAL |= {"reshape", "squeeze", "broadcast_in_dim"}

_NO_LOGARITHM = (
    "The log-likelihood looks like a likelihood without its logarithm: it is never negative, and "
    "next to zero over much of the prior. Return log L: a sum of logpdf terms, or "
    "d.loglikelihood(x), and not a product of pdf values."
)
_WRONG_SIGN = (
    "The log-likelihood seems to have the wrong sign: it has a valley inside the prior, and rises "
    "on all sides of it. Return log L or -χ²/2, and not -log L or χ²."
)


def _is_exponential(space: Space) -> bool:
    """A product of many probabilities underflows to zero, so only its last steps can tell."""
    likelihood = space.stage(lambda data, z: space.log_parts(data, z)[1], "likelihood")
    last = likelihood.graph.last_operations(through=_NEUTRAL)
    return bool(last) and last <= {"exp", "reduce_prod"}


def likelihood_mistake(
    space: Space, least: float = np.inf, evaluate: Callable[[np.ndarray], np.ndarray] | None = None
) -> str | None:
    """A warning, or None. `least` is the lowest log-likelihood that has been seen so far.

    `evaluate` gives the log-likelihood of rows of coordinates. Outside code is called only by it.
    """
    rounding = 64 * np.finfo(float_dtype()).eps * (space.ndim + 8)
    suits = space.has_prior and space.has_likelihood and isinstance(space.trafo, PriorToGaussian)
    if not suits or least < -rounding or (evaluate is None and space.calls_host):
        return None

    def values_at(z: np.ndarray) -> np.ndarray:
        z = z.astype(float_dtype())
        found = evaluate(z) if evaluate else space.parts.map(z, width=_CHORDS, hasty=True)[1]
        return np.where(np.isfinite(found), found, np.nan)

    ends = _SPREAD * Stream.from_seed(0).normal((2, _CHORDS, space.ndim))
    values = values_at(z := np.vstack([*ends, ends.mean(axis=0)]))
    if np.isnan(values).mean() > 0.5 or (least == np.inf and np.nanmin(values) < -rounding):
        return None
    top, bottom = np.nanmax(values), np.nanmin(values)
    if -rounding <= bottom <= rounding + 1e-3 * top:
        vanishes = top > rounding and np.mean(values < rounding + 1e-6 * top) > 0.25
        if vanishes if space.calls_host else _is_exponential(space):
            return _NO_LOGARITHM
    first, second, middle = np.split(values, 3)
    if np.sum(middle < np.minimum(first, second) - 1) < _FEWEST_VALLEYS:
        return None
    # Separate peaks have valleys between them too, but the way out from there leads over a ridge.
    halfway = values_at((z[: 2 * _CHORDS] + z[np.nanargmin(values)]) / 2)
    ridges = np.sum(halfway > values[: 2 * _CHORDS] + _RIDGE * (top - bottom))
    return None if ridges else _WRONG_SIGN
