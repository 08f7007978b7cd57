"""Telling chains that are merely stuck from chains that have found another mode."""

import numpy as np

from batjax.sampling._records import Cycle, Note

# A region may be given up if its mass is below e to the minus this, relative to the best.
_NEGLIGIBLE = 8.0


def stuck_chains(cycle: Cycle) -> np.ndarray:
    """Which chains sit in a region of negligible mass, and are not about to leave it."""
    half = len(cycle.records) // 2
    earlier, level = cycle[Note.LOGP][:half].mean(axis=0), cycle[Note.LOGP][half:].mean(axis=0)
    gap = level.max() - level
    spread = cycle.position[half:].std(axis=0)
    mass = level + np.log(np.maximum(spread, 1e-300)).sum(axis=1)
    # A low mode may be wide, and the noise in its estimated volume grows with the dimension.
    margin = _NEGLIGIBLE + cycle.ndim / 4
    lost = (gap > margin) & (mass < mass.max() - margin) & (level - earlier < gap / 20)
    motionless = ~spread.any(axis=1) & (level < np.median(level))
    return lost | motionless


def in_separate_modes(cycle: Cycle) -> bool:
    """Whether each chain has settled, while they lie far apart from each other."""
    x = cycle.position
    half = len(x) // 2
    within = x.var(axis=0).mean(axis=0)
    drift = ((x[:half].mean(axis=0) - x[half:].mean(axis=0)) ** 2).mean(axis=0)
    return bool(np.all(drift < 0.4 * within) and np.any(x.mean(axis=0).var(axis=0) > within))
