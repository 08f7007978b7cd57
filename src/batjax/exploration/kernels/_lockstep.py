"""Hamiltonian kernels whose chains all take the same number of leapfrog steps."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from batjax.exploration.kernels._gradient_kernel import GradientKernel, GradientRules
from batjax.exploration.kernels._kernel import PATTERN, Density, Move, Rules, State, Step, Tuning
from batjax.exploration.kernels._leapfrog import hamiltonian_step, most_leaps
from batjax.exploration.kernels._low_rank import best_low_rank
from batjax.exploration.kernels._metric import Update
from batjax.exploration.kernels._records import FEW_DIMENSIONS, Cycle, Note
from batjax.exploration.kernels._stiff import JUMPS, stiff_jump, with_stiff
from batjax.exploration.kernels._sweeps import swept
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.validation import require_count

# One step in this many is much shorter, so that a chain can enter and leave a narrow neck.
_SHORT_EVERY = 16
# The lengths of a pattern, as multiples of the first, and the least by which each differs from it.
# The shortest is a way back from a length that only suits because it laps the target.
_RUNGS = np.array([1, 1.5, 1 / 1.5, 1, 1.5, 1 / 3])
_LEAST_DIFFERENCES = np.array([0, 1, -1, 0, 1, -1])
# A long trajectory laps the narrow directions, and at one length could return in step with them.
_LONG, _VARIATIONS = 12, np.array([1, 0.65, 1.2, 0.8, 1.35, 1])
# These reach a place that is about a hundred times narrower than most.
_MOST_REFINEMENTS = 3
_FIRST_STIFF_CYCLE = 5
# All chains of a group wait for one that refines. Beyond this share, smaller steps are cheaper and
# reach the tails sooner, up to about this acceptance rate.
_OFTEN_REFINED, _MOST_CAREFUL = 0.003, 0.94


@dataclass(frozen=True)
class _FixedLengthRules(GradientRules):
    def draws(self, ndim: int) -> tuple[int, int]:
        return ndim, 2

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        u, spin = move.uniform[:, 0], move.uniform[:, 1]
        # A varied step size also keeps the trajectory from returning to where it began.
        jitter = xp.minimum(0.6 + 0.4 * spin, 0.625 * (_SHORT_EVERY * spin) ** 2)
        steps = move.size * jitter, move.length, move.stale, u
        return hamiltonian_step(density, tuning, state, move.normal, steps)


@dataclass(frozen=True)
class _LangevinRules(_FixedLengthRules):
    def natural_step(self, ndim: int) -> float:
        return 1.7 * ndim ** (-1 / 6)

    def cycle_length(self, cycle: int, ndim: int) -> int:
        return super().cycle_length(cycle, ndim) * (1 + int(np.cbrt(ndim)))


@dataclass(frozen=True)
class LockstepRules(_FixedLengthRules):
    longest: int

    def draws(self, ndim: int) -> tuple[int, int]:
        return ndim, 2 + 2 * JUMPS * (ndim > FEW_DIMENSIONS)

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        if tuning.stiff is None:
            return super().step(density, tuning, state, move)
        jump = partial(stiff_jump, tuning.stiff, move.uniform[:, 2::2])
        sweep = swept(density, state, np.int32(JUMPS), jump, move.uniform[:, 3::2])
        step = super().step(density, tuning, sweep.state, move._replace(stale=1))
        return sweep.followed_by(step, state)

    def _other_evaluations(self, tuning: Tuning) -> int:
        """Those of a step apart from its trajectory, with the jumps of any stiff parameters."""
        return self.fixed_evaluations() + JUMPS * bool(tuning.stiff)

    def ladder(self, length: Array) -> Array:
        """The length itself comes first, then the longer one."""
        rungs, least = xp.round(length * _RUNGS), length + _LEAST_DIFFERENCES
        rungs = xp.where(_RUNGS > 1, xp.maximum(rungs, least), xp.minimum(rungs, least))
        return xp.clip(rungs, 1, self.longest).astype(np.int32)

    def first_tuning(self, factor: np.ndarray) -> Tuning:
        length = max(2, round(len(factor) ** 0.25))
        return super().first_tuning(factor)._replace(lengths=self.ladder(length))

    def best_lengths(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, Array]:
        """The ladder around the rung that cost least, and whether that was far cheaper."""
        taken = (
            tuning.lengths[np.arange(1, len(cycle.records)) % PATTERN] == tuning.lengths[:, None]
        )
        # One step's correlation misses slow drifts, which longer trajectories cure; so favour them.
        power = xp.where(cycle.drift_time > 16, 0.5, 0.85) if cycle.ndim > FEW_DIMENSIONS else 0.85
        overhead = cycle.overhead + self._other_evaluations(tuning) - 1
        cost = cycle.mixing_time(taken) * (tuning.lengths + overhead) ** power
        best = xp.take(tuning.lengths, xp.argmin(cost))
        return tuning._replace(lengths=self.ladder(best)), cost.min() < 0.8 * cost[0]

    def retune(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, str | None]:
        target, (tuning, reason) = tuning.target_acceptance, super().retune(tuning, cycle)
        lengths = tuning.lengths[np.arange(len(cycle.records)) % PATTERN, None]
        leaps = cycle[Note.EVALUATIONS] - self._other_evaluations(tuning)
        if np.mean(leaps > 2 * lengths) > _OFTEN_REFINED and target < _MOST_CAREFUL:
            tuning = tuning._replace(target_acceptance=(1 + target) / 2)
            reason = "many trajectories have to be refined"
        tuning, changing = self.best_lengths(tuning, cycle)
        return tuning, reason or ("the trajectory length is still changing" if changing else None)

    def most_evaluations(self, tuning: Tuning) -> int:
        leaps = most_leaps(int(tuning.lengths.max()), int(tuning.refinements or 0))
        return leaps + self._other_evaluations(tuning)

    def refining(self, tuning: Tuning, evaluations: float) -> Tuning:
        options = (tuning._replace(refinements=n) for n in range(_MOST_REFINEMENTS, 0, -1))
        affordable = (x for x in options if self.most_evaluations(x) <= evaluations)
        return next(affordable, tuning._replace(refinements=0))

    def with_directions(self, tuning: Tuning, cycle: Cycle, update: Update) -> Tuning:
        if cycle.factor.ndim == 1:
            low_rank = best_low_rank(cycle.position, cycle.gradient, update.factor, tuning.low_rank)
            return tuning._replace(low_rank=low_rank)
        # In few dimensions a mixture follows any wall, and at first all chains lie apart.
        is_due = cycle.ndim > FEW_DIMENSIONS and cycle.index >= _FIRST_STIFF_CYCLE
        found = with_stiff(tuning, cycle) if is_due or tuning.stiff else tuning
        if found.stiff and not tuning.stiff:
            # Any smaller steps were taken for the walls, which trajectories no longer meet.
            return found._replace(target_acceptance=self.target_acceptance)
        return found

    def freeze(self, tuning: Tuning) -> Tuning:
        # An occasional longer trajectory carries chains through heavy tails.
        lengths = tuning.lengths[np.arange(PATTERN) // (PATTERN - 1)]
        varied = xp.minimum(xp.round(lengths * _VARIATIONS), self.longest).astype(np.int32)
        return tuning._replace(lengths=xp.where(lengths[0] < _LONG, lengths, varied))


@dataclass(frozen=True, kw_only=True)
class MALA(GradientKernel):
    """The Metropolis-adjusted Langevin algorithm: one gradient for each step.

    Burn-in adapts the step size until the acceptance rate is `target_acceptance`.
    """

    target_acceptance: float = 0.65

    def _rules(self) -> Rules:
        return _LangevinRules(self.target_acceptance)


@dataclass(frozen=True, kw_only=True)
class LockstepHMC(GradientKernel):
    """Hamiltonian Monte Carlo that advances many chains as one vector, as a GPU needs.

    Burn-in tries several trajectory lengths in turn and moves towards the one that decorrelates
    positions and their squares fastest for each gradient, in the spirit of ChEES (Hoffman, Radul
    and Sountsov, 2021). A trajectory has at most `max_leapfrog_steps` steps, whose size is
    adapted until the acceptance rate is `target_acceptance`. One that is unstable at that size is
    taken again with up to 64 steps in place of each.
    """

    max_leapfrog_steps: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "max_leapfrog_steps")

    def _rules(self) -> Rules:
        return LockstepRules(self.target_acceptance, self.max_leapfrog_steps)
