"""What the MCMC driver asks of a kernel.

Steps and tuning rules act on all chains at once, and on NumPy arrays as well as on tracers: a
single fit tunes on the host, which compiles nothing, and a batch traces the very same rules.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from batjax.exploration.kernels._low_rank import LowRank
from batjax.exploration.kernels._metric import Update
from batjax.exploration.kernels._records import Cycle
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# An energy error beyond this marks a trajectory that has blown up, as in Stan.
DIVERGENCE = 1000.0
# How many steps pass before the pattern of trajectory lengths repeats.
PATTERN = 6


class Stiff(NamedTuple):
    """The coordinates that jumps move, and for each the displacement of a typical jump."""

    axes: Array
    jumps: Array


class Tuning(NamedTuple):
    """What all chains share. It changes between burn-in cycles, and never afterwards."""

    # Maps whitened displacements to coordinates: a matrix, the diagonal of one, or on the host a
    # matrix for each chain.
    factor: Array
    target_acceptance: Array
    # The leapfrog counts of successive steps, for kernels that fix them beforehand.
    lengths: Array
    # How often such a kernel may take a trajectory again with smaller steps.
    refinements: Array = None
    # The directions in which it departs from the factor, and those that it leaves to jumps.
    low_rank: LowRank | None = None
    stiff: Stiff | None = None

    @staticmethod
    def restored(stored: Any) -> "Tuning":
        *plain, low_rank, stiff = stored
        return Tuning(*plain)._replace(
            low_rank=low_rank and LowRank(*low_rank), stiff=stiff and Stiff(*stiff)
        )


class State(NamedTuple):
    """A row for each chain."""

    position: Array
    logp: Array
    # With respect to whitened displacements; empty if the kernel uses none.
    gradient: Array


class Density(NamedTuple):
    """The log-density, with its gradient if the kernel uses one: of rows, and of one point."""

    of_rows: Callable[[Array], Array]
    of_point: Callable[[Array], Array] | None = None


class Move(NamedTuple):
    """What one step of all chains is given."""

    # For each chain: the step size, and rows of standard-normal and of uniform numbers.
    size: Array
    normal: Array
    uniform: Array
    # This step's entry of the tuning's `lengths`.
    length: Array
    # One if only the state's position is up to date, which a Hamiltonian kernel mends; else zero.
    stale: Array = 0


class Step(NamedTuple):
    """The outcome of one step, for each chain."""

    state: State
    moved: Array
    acceptance: Array
    # The point tried last, from which the driver learns of NaN. For a lockstep kernel with a step
    # size of zero, it is the present point evaluated afresh.
    probe: State
    divergent: Array = False
    saturated: Array = False
    evaluations: Array = 1
    energy: Array = 0.0


def displace(factor: Array, whitened: Array) -> Array:
    if factor.ndim == 3:
        return (factor @ whitened[..., None])[..., 0]
    return factor * whitened if factor.ndim == 1 else whitened @ factor.T


def whitened_state(factor: Array, position: Array, logp: Array, gradient: Array) -> State:
    # Where the density vanishes the gradient means nothing, and a trajectory coasts.
    gradient = xp.where(xp.isfinite(logp)[..., None], gradient, 0.0)
    if factor.ndim == 3:
        return State(position, logp, (gradient[:, None] @ factor)[:, 0])
    return State(position, logp, factor * gradient if factor.ndim == 1 else gradient @ factor)


def metropolis(old: State, new: State, log_ratio: Array, u: Array) -> tuple[State, Array, Array]:
    """The state kept, whether it is the new one, and the probability of that."""
    valid = xp.isfinite(new.logp) & ~xp.isnan(log_ratio)
    probability = xp.where(valid, xp.exp(xp.minimum(log_ratio, 0.0)), 0.0)
    accepted = u < probability
    return xp.either(accepted, new, old), accepted, probability


@dataclass(frozen=True)
class Rules:
    """A kernel's step and the rules of its tuning: `Rules.of(kernel)`."""

    uses_gradient: ClassVar[bool] = True
    # Whether every step does the same work, so that chains can advance as one vector.
    lockstep: ClassVar[bool] = True
    # Whether rejected steps are stored as repeat counts instead of rows.
    counts_repeats: ClassVar[bool] = False
    # Whether its normal numbers need only be symmetric, so that single precision will do.
    coarse_noise: ClassVar[bool] = False

    @staticmethod
    def of(kernel: "Kernel") -> "Rules":
        return kernel._rules()  # noqa: SLF001

    def draws(self, ndim: int) -> tuple[int, int]:
        """How many standard-normal and how many uniform numbers one chain's step takes."""
        raise NotImplementedError

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        raise NotImplementedError

    def first_tuning(self, factor: np.ndarray) -> Tuning:
        raise NotImplementedError

    def natural_step(self, ndim: int) -> float:
        """The step size that suits a standard normal."""
        raise NotImplementedError

    def cycle_length(self, cycle: int, ndim: int) -> int:
        raise NotImplementedError

    def metric_update(self, cycle: Cycle) -> Update:
        raise NotImplementedError

    def retune(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, str | None]:
        """The next cycle's settings, and why they are not final, once the metric is near."""
        raise NotImplementedError

    def more_careful(self, tuning: Tuning) -> Tuning | None:
        """Settings that make divergences rarer, if there are any left to try."""
        return None

    def most_evaluations(self, tuning: Tuning) -> int:
        """Those that one chain's step can take, with one for a stale gradient."""
        return int(tuning.lengths.max()) + self.fixed_evaluations()

    def fixed_evaluations(self) -> int:
        """Those of a step apart from its trajectory."""
        return int(self.uses_gradient)

    def refining(self, tuning: Tuning, evaluations: float) -> Tuning:
        """Settings that adapt a step to its place, as far as so many `evaluations` for it allow."""
        return tuning

    def with_directions(self, tuning: Tuning, cycle: Cycle, update: Update) -> Tuning:
        """With the few that need care of their own, in the frame that the `update` has led to."""
        return tuning

    def freeze(self, tuning: Tuning) -> Tuning:
        return tuning


class Kernel:
    """A frozen dataclass of settings, from which its `Rules` follow."""

    _usage: ClassVar[str] = " It is an MCMC kernel: pass it as MCMCSampling(mcalg=...)."

    def _rules(self) -> Rules:
        raise NotImplementedError
