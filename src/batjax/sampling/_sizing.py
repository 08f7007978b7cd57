"""How many chains to run, and how many at once. No clock enters, so results can be repeated."""

import numpy as np

from batjax.numerics._staging import Staged
from batjax.sampling._kernel import Kernel

# Above this many operations for one evaluation, spare chains and samples are worth saving.
_COSTLY = 1e6
# The arrays of one group of chains should stay within a core's cache.
_CACHED_NUMBERS = 2**15
_WIDEST = 16
# With fewer effective samples than this in each, chains are too short to compare.
_ESS_PER_CHAIN = 100


def default_ess(target: Staged) -> int:
    return 10_000 if target.cost < _COSTLY else 2_000


def _best_width(kernel: Kernel, target: Staged) -> int:
    if not kernel._lockstep:
        return 1
    return 1 << int(np.log2(np.clip(_CACHED_NUMBERS / max(target.graph.largest, 1), 1, _WIDEST)))


def default_nchains(kernel: Kernel, target: Staged, target_ess: float | None) -> int:
    """Four, as in BAT.jl; but towards a target ESS, enough to fill two groups."""
    if target_ess is None:
        return 4
    affordable = 1 << int(np.log2(max(1, target_ess / _ESS_PER_CHAIN)))
    return max(4, min(2 * _best_width(kernel, target), affordable))


def group_width(kernel: Kernel, target: Staged, nchains: int) -> int:
    """At least two groups, so that two cores have work."""
    return max(1, min(_best_width(kernel, target), -(-nchains // 2)))


def default_nstarts(target: Staged) -> int:
    return 16 if target.cost < _COSTLY else 8
