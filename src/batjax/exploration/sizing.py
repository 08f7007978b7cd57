"""How many chains to run, and how many at once. No clock enters, so results can be repeated."""

import numpy as np

from batjax.exploration.kernels import Rules
from batjax.samples import BrooksGelmanConvergence, ConvergenceTest, GelmanRubinConvergence
from batjax.staging import Staged, on_accelerator

# Above this many operations for one evaluation, spare chains and samples are worth saving.
_COSTLY = 1e6
# The arrays of one group of chains should stay within a core's cache.
_CACHED_NUMBERS = 2**15
_WIDEST = 16
# The rows of one call where a mixture is grown, and the least effective samples of its chains.
WIDE, _ESS_PER_JUMPING_CHAIN = 64, 60
# On an accelerator only its memory limits the width.
_DEVICE_NUMBERS, _WIDEST_ON_DEVICE = 2**24, 1024
# With fewer effective samples than this in each, chains are too short to compare.
_ESS_PER_CHAIN = 100
# Each chain has a burn-in to pay for, which with a learned proposal is much of the whole run.
_ESS_PER_LEARNING_CHAIN, _LEARNING_CHAINS = 1500, (16, 64)
# The default ESS times the dimension stays within this, down to an ESS that still serves a mean.
_MOST_NUMBERS, _LEAST_ESS = 2e6, 500
# Beyond this dimension the worst of all directions is a long way off by noise alone.
_MOST_DIRECTIONS = 100
# Beyond this dimension, the records of spare chains are most of the memory that a run takes.
_VERY_MANY = 4000


def default_ess(target: Staged, ndim: int) -> int:
    fitting = max(_LEAST_ESS, int(round(_MOST_NUMBERS / ndim, -2)))
    return min(fitting, 10_000 if target.cost < _COSTLY else 2_000)


def suitable_test(
    test: ConvergenceTest, ndim: int, most: int = _MOST_DIRECTIONS
) -> ConvergenceTest:
    if isinstance(test, BrooksGelmanConvergence) and ndim > most:
        return GelmanRubinConvergence(threshold=test.threshold)
    return test


def _best_width(rules: Rules, target: Staged) -> int:
    """The chains that one device advances as a vector."""
    if not rules.lockstep:
        # Trees of different depths wait for each other, which only an accelerator can afford.
        return _WIDEST if on_accelerator() else 1
    numbers, widest = (
        (_DEVICE_NUMBERS, _WIDEST_ON_DEVICE) if on_accelerator() else (_CACHED_NUMBERS, _WIDEST)
    )
    return 1 << int(np.log2(np.clip(numbers / max(target.graph.largest, 1), 1, widest)))


def _lanes(target: Staged) -> int:
    """How many vectors of chains can advance at once: on a CPU, at least two."""
    return (
        target.ndevices if target.graph.calls_host or on_accelerator() else max(2, target.ndevices)
    )


def default_nchains(
    rules: Rules, target: Staged, target_ess: float | None, *, learning: bool
) -> int:
    """Four, as in BAT.jl; but towards a target ESS, enough to fill every lane."""
    if target_ess is None:
        return 4
    each = _ESS_PER_CHAIN / (4 if on_accelerator() else 1)
    affordable = 1 << int(np.log2(max(1, target_ess / each)))
    lanes = _lanes(target) * _best_width(rules, target)
    if learning and not on_accelerator() and rules.lockstep:
        # The local steps of all chains share one call, whose overhead is most of its time.
        wanted = 1 << int(np.log2(np.clip(target_ess / _ESS_PER_LEARNING_CHAIN, *_LEARNING_CHAINS)))
        lanes = min(wanted, 2 * lanes if lanes > 4 else lanes)
    return max(4, min(lanes, affordable))


def jumping_nchains(most: int, planned_ess: float) -> int:
    """With a grown mixture the host's work for a step outweighs that of a few chains."""
    return int(np.clip(1 << int(np.log2(max(1, planned_ess / _ESS_PER_JUMPING_CHAIN))), 4, most))


def group_width(rules: Rules, target: Staged, nchains: int) -> int:
    return max(1, min(_best_width(rules, target), -(-nchains // _lanes(target))))


def default_nstarts(target: Staged, ndim: int) -> int:
    return 16 if target.cost < _COSTLY and ndim < _VERY_MANY else 8
