"""Leapfrog trajectories, and their refinement where the step size is too coarse.

A trajectory that loses its energy is taken again with smaller steps. Its end is accepted only if
the way back would need just as many refinements, which keeps detailed balance (Bou-Rabee,
Carpenter, Kleppe and Marsden, 2024).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels._kernel import (
    DIVERGENCE,
    Density,
    State,
    Step,
    Tuning,
    displace,
    metropolis,
    whitened_state,
)
from batjax.exploration.kernels._low_rank import stretched
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# An energy error beyond this calls for a refinement. A lower one would refine trajectories that are
# merely unlucky, and a higher one would leave a chain in a neck to be rejected again and again.
_TOLERANCE = 10.0
# Each refinement takes so many steps in place of one. A shorter trajectory would be cheaper, but
# would stop before the place that called for it, and then fail the test of its way back.
_FINER = 4


class Trajectory(NamedTuple):
    """A row for each chain."""

    start: State
    end: State
    # That at the end, and the kinetic energy at the start.
    momentum: Array
    kinetic: Array
    # The gain in energy; and the same, or only the kinetic part if it has ended beyond a wall.
    error: Array
    instability: Array


def _kinetic(tuning: Tuning, momentum: Array) -> Array:
    return 0.5 * (momentum * stretched(tuning.low_rank, momentum, 1)).sum(axis=1)


def _integrated(
    density: Density, tuning: Tuning, state: State, momentum: Array, steps: tuple[Array, ...]
) -> Trajectory:
    """`steps` are their size for each chain, their number, and whether the state is stale."""
    size, length, stale = steps[0][:, None], *steps[1:]

    # A stale state is mended by a first leap of no length, so the density is compiled once.
    def leap(turn: Array, carry: tuple[State, State, Array]) -> tuple[State, State, Array]:
        first, at, momentum = carry
        mending = turn < stale
        kick = size * xp.where(turn == stale, 0.5, 1.0)
        momentum = xp.where(mending, momentum, momentum + kick * at.gradient)
        velocity = displace(tuning.factor, stretched(tuning.low_rank, momentum, 1))
        position = at.position + xp.where(mending, 0.0, size) * velocity
        at = whitened_state(tuning.factor, position, *density.of_rows(position))
        mended = (xp.where(mending, *x) for x in zip(at[1:], first[1:], strict=True))
        return State(first.position, *mended), at, momentum

    start, end, behind = xp.for_loop(length + stale, leap, (state, state, momentum))
    last, kinetic = behind + 0.5 * size * end.gradient, _kinetic(tuning, momentum)
    gain = _kinetic(tuning, last) - kinetic
    error = gain + start.logp - end.logp
    return Trajectory(
        start, end, last, kinetic, error, xp.where(xp.isfinite(end.logp), error, gain)
    )


def _is_stable(path: Trajectory) -> Array:
    """Meeting a wall at a moderate speed is a plain rejection, which no smaller step would mend."""
    return abs(path.instability) < xp.where(xp.isfinite(path.end.logp), _TOLERANCE, DIVERGENCE)


class _Refinement(NamedTuple):
    # For all chains: the next level to try, whether on the way back, and whether there is any.
    level: Array
    is_back: Array
    is_open: Array
    # For each: whether it takes part in that, its last way forward, and the level of that way.
    is_active: Array
    path: Trajectory
    reached: Array
    is_reversible: Array
    first_error: Array
    evaluations: Array


def _tried(
    density: Density, tuning: Tuning, move: tuple[Array, ...], now: _Refinement
) -> _Refinement:
    (momentum, size, length, stale, u), level = move, now.level
    is_first, length = (level == 0) & ~now.is_back, length * _FINER**level
    start, momentum = xp.either(
        now.is_back, (now.path.end, -now.path.momentum), (now.path.start, momentum)
    )
    # Outside code is not called at NaN, so the other chains cost it nothing.
    size = xp.where(now.is_active, size / _FINER**level, np.nan)
    new = _integrated(density, tuning, start, momentum, (size, length, stale * is_first))
    is_stable, is_forward = _is_stable(new), now.is_active & ~now.is_back
    path, reached = xp.either(is_forward, new, now.path), xp.where(is_forward, level, now.reached)
    is_reversible = now.is_reversible & ~(now.is_back & now.is_active & is_stable)
    failed = is_forward & ~is_stable & (level < tuning.refinements)
    goes_forward = failed.any()
    level = xp.where(goes_forward | now.is_back, level + 1, 0)
    to_check = is_reversible & (reached > level) & (xp.log(u) < -path.error)
    is_active = xp.where(goes_forward, failed, to_check)
    return _Refinement(
        level,
        ~goes_forward,
        is_active.any(),
        is_active,
        path,
        reached,
        is_reversible,
        xp.where(is_first, new.error, now.first_error),
        now.evaluations + now.is_active * (length + stale * is_first),
    )


def _refined(
    density: Density, tuning: Tuning, state: State, move: tuple[Array, ...]
) -> _Refinement:
    zero, every = xp.zeros_like(state.logp), np.ones(len(state.logp), bool)
    none, path = np.zeros(len(every), np.int32), Trajectory(state, state, move[0], *[zero] * 3)
    first = _Refinement(np.int32(0), np.False_, np.True_, every, path, none, every, zero, zero)
    tried = partial(_tried, density, tuning, move)
    return xp.while_loop(lambda now: now.is_open, tried, first, uses=move)


def most_leaps(length: int, refinements: int) -> int:
    """Forward at every level, and back at all but the last."""
    return length * (2 * sum(_FINER**level for level in range(refinements)) + _FINER**refinements)


def hamiltonian_step(
    density: Density, tuning: Tuning, state: State, normal: Array, move: tuple[Array, ...]
) -> Step:
    """`move` holds the step sizes, the number of steps, the state's staleness and uniform noise."""
    momentum, (size, length, stale, u) = stretched(tuning.low_rank, normal, -0.5), move
    if tuning.refinements is None:
        path = _integrated(density, tuning, state, momentum, (size, length, stale))
        error, first_error, evaluations = path.error, path.error, length + stale
    else:
        found = _refined(density, tuning, state, (momentum, *move))
        path, first_error, evaluations = found.path, found.first_error, found.evaluations
        error = xp.where(found.is_reversible, path.error, np.inf)
    kept, moved, acceptance = metropolis(path.start, path.end, -error, u)
    if tuning.refinements is not None:
        # The step size is tuned to serve most of the posterior unrefined.
        acceptance = xp.where(xp.isfinite(first_error), xp.exp(-xp.maximum(first_error, 0.0)), 0.0)
    return Step(
        kept,
        moved,
        acceptance,
        path.end,
        divergent=~(path.instability < DIVERGENCE),
        evaluations=evaluations,
        energy=path.kinetic - path.start.logp,
    )
