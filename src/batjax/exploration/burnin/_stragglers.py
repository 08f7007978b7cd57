"""Telling chains that are merely stuck from chains that have found another mode."""

import numpy as np

from batjax.exploration.kernels import Cycle, Note
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# A region may be given up if its mass is below e to the minus this, relative to the best.
_NEGLIGIBLE = 8.0
# The squared steps of a free random walk add up to about six times its variance.
_CROSSED = 30.0
# A chain this far below most others, for each dimension, is given up even while it climbs.
_HOPELESS = 1e3
# Earlier cycles are too short to tell a stuck chain or a separate mode.
FIRST_JUDGED_CYCLE = 3


def _levels(cycle: Cycle) -> tuple[Array, Array]:
    """Each chain's mean log-density in the two halves of the cycle."""
    half = len(cycle.records) // 2
    return cycle[Note.LOGP][:half].mean(axis=0), cycle[Note.LOGP][half:].mean(axis=0)


def any_lags(cycle: Cycle) -> Array:
    """Whether a chain lies lower than the points of one normal posterior would."""
    level = _levels(cycle)[1]
    return level.max() - level.min() > _NEGLIGIBLE + 3 * cycle.ndim**0.5


def stuck_chains(cycle: Cycle, widest: float) -> Array:
    """Which chains sit in a region of negligible mass, and are not about to leave it.

    No region is taken to be wider than `widest`, in the sampler's coordinates.
    """
    earlier, level = _levels(cycle)
    gap, x = level.max() - level, cycle.position[len(cycle.records) // 2 :]
    spread = x.std(axis=0)
    # A low mode may be wide, so a direction that a chain has not yet crossed counts in full.
    crossed = ((x[1:] - x[:-1]) ** 2).sum(axis=0) >= _CROSSED * spread**2
    unit = cycle.factor if cycle.factor.ndim == 1 else xp.sqrt((cycle.factor**2).sum(axis=0))
    least, most = (
        level + xp.log(xp.maximum(width, xp.precision(x).tiny)).sum(axis=1)
        for width in (spread, xp.where(crossed, spread, xp.maximum(spread, widest / unit)))
    )
    # The noise in an estimated volume grows with the dimension.
    margin, middle = _NEGLIGIBLE + cycle.ndim / 4, xp.median(level)
    lost = (gap > margin) & (most < least.max() - margin) & (level - earlier < gap / 20)
    motionless = ~spread.any(axis=1) & (level < middle)
    hopeless = middle - level > _HOPELESS * (cycle.ndim + level.max() - middle)
    return ((lost | motionless) & (cycle.index >= FIRST_JUDGED_CYCLE)) | hopeless


def replacements(stuck: Array) -> Array:
    """For each chain, the one to go on from: itself, or for the stuck ones the others in turn."""
    others = xp.argsort(stuck, stable=True)
    turn = (xp.cumsum(stuck) - 1) % xp.maximum((~stuck).sum(), 1)
    return xp.where(stuck, xp.take(others, turn), np.arange(len(stuck)))


def in_separate_modes(cycle: Cycle) -> Array:
    """Whether each chain has settled, while they lie far apart from each other."""
    x = cycle.position
    half = len(x) // 2
    within = x.var(axis=0).mean(axis=0)
    drift = ((x[:half].mean(axis=0) - x[half:].mean(axis=0)) ** 2).mean(axis=0)
    return (drift < 0.4 * within).all() & (x.mean(axis=0).var(axis=0) > within).any()


def few_survive(survivors: Array, starts: int) -> Array:
    """Whether so many starts stuck in lesser modes that a better one may have been missed."""
    return survivors <= starts / 4
