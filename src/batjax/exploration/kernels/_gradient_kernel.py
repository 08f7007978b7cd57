"""The tuning that all Hamiltonian kernels share."""

from dataclasses import dataclass

import numpy as np

from batjax.exploration.kernels._kernel import PATTERN, Kernel, Rules, Tuning
from batjax.exploration.kernels._metric import Update, fisher_update
from batjax.exploration.kernels._records import Cycle, Fault, Note
from batjax.validation import require

# The share of divergent steps above which samples draw a warning.
DIVERGENCES_TOLERATED = 1e-3
# Burn-in aims lower, since sampling that passes that share has to begin again.
_MILD_SHARE = 0.5 * DIVERGENCES_TOLERATED


@dataclass(frozen=True, kw_only=True)
class GradientKernel(Kernel):
    target_acceptance: float = 0.8

    def __post_init__(self) -> None:
        require(self, "target_acceptance", above=0, below=1)


@dataclass(frozen=True)
class GradientRules(Rules):
    target_acceptance: float

    def first_tuning(self, factor: np.ndarray) -> Tuning:
        return Tuning(factor, self.target_acceptance, np.ones(PATTERN, np.int32))

    def natural_step(self, ndim: int) -> float:
        return min(1.3, 1.9 * ndim**-0.25)

    def cycle_length(self, cycle: int, ndim: int) -> int:
        return PATTERN * int(min(2 * 1.35**cycle, 300))

    def metric_update(self, cycle: Cycle) -> Update:
        return fisher_update(cycle)

    def more_careful(self, tuning: Tuning) -> Tuning | None:
        # A higher acceptance takes smaller steps.
        target = tuning.target_acceptance
        return tuning._replace(target_acceptance=(1 + target) / 2) if target < 0.98 else None

    def retune(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, str | None]:
        target, rate = tuning.target_acceptance, cycle[Note.ACCEPTANCE].mean()
        # In its first half the steps are still on their way to the target.
        faults = cycle[Note.FAULT][len(cycle.records) // 2 :]
        divergences, tolerated = (faults == Fault.DIVERGENCE).sum(), _MILD_SHARE * faults.size
        too_many = cycle.index > 3 and divergences > tolerated + 2 * np.sqrt(tolerated)
        if too_many and (careful := self.more_careful(tuning)):
            return careful, "trajectories diverge"
        if abs(rate - target) > 0.1:
            return tuning, f"the acceptance rate is {rate:.2f}, not {target:.2f}"
        return tuning, None
