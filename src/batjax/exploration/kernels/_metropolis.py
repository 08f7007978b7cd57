"""Metropolis-Hastings with an adapted multivariate Student-t proposal."""

from dataclasses import dataclass

import numpy as np

from batjax.exploration.kernels._kernel import (
    PATTERN,
    Density,
    Kernel,
    Move,
    Rules,
    State,
    Step,
    Tuning,
    displace,
    metropolis,
)
from batjax.exploration.kernels._metric import Update, covariance_update
from batjax.exploration.kernels._records import Cycle, Note
from batjax.numerics import dispatch as xp
from batjax.validation import require_count


@dataclass(frozen=True)
class _WalkRules(Rules):
    df: int
    acceptance: tuple[float, float]

    uses_gradient = False
    counts_repeats = coarse_noise = True

    def draws(self, ndim: int) -> tuple[int, int]:
        return ndim + self.df, 1

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        size = move.size / xp.sqrt((move.normal[:, -self.df :] ** 2).mean(axis=1))
        position = state.position + size[:, None] * displace(
            tuning.factor, move.normal[:, : -self.df]
        )
        new = State(position, density.of_rows(position), state.gradient)
        return Step(*metropolis(state, new, new.logp - state.logp, move.uniform[:, 0]), new)

    def first_tuning(self, factor: np.ndarray) -> Tuning:
        # The best rate falls from 0.44 in one dimension to 0.234 in many.
        lowest, highest = self.acceptance
        target = lowest + (highest - lowest) * (0.45 + 0.3 / len(factor))
        return Tuning(factor, target, np.ones(PATTERN, np.int32))

    def natural_step(self, ndim: int) -> float:
        return 2.38 / np.sqrt(ndim)

    def cycle_length(self, cycle: int, ndim: int) -> int:
        return int((60 + 15 * ndim) * min(1.35**cycle, 100))

    def metric_update(self, cycle: Cycle) -> Update:
        return covariance_update(cycle, cycle[Note.MOVED].sum() * cycle.thin / cycle.ndim)

    def retune(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, str | None]:
        rate = cycle[Note.ACCEPTANCE].mean()
        if self.acceptance[0] <= rate <= self.acceptance[1]:
            return tuning, None
        return tuning, f"the acceptance rate is {rate:.2f}, outside {self.acceptance}"


@dataclass(frozen=True, kw_only=True)
class MetropolisHastings(Kernel):
    """A random walk that needs no gradient.

    The proposal is a Student-t with `df` degrees of freedom. Burn-in adapts its covariance, and
    its scale until the acceptance rate lies within `target_acceptance`, a (lowest, highest) pair.
    """

    df: int = 4
    target_acceptance: tuple[float, float] = (0.15, 0.35)

    def __post_init__(self) -> None:
        require_count(self, "df")
        limits = tuple(np.ravel(self.target_acceptance).tolist())
        if len(limits) != 2 or not 0 < limits[0] < limits[1] < 1:
            raise ValueError(
                "MetropolisHastings: target_acceptance must be (lowest, highest), both between "
                f"0 and 1, got {self.target_acceptance!r}."
            )
        object.__setattr__(self, "target_acceptance", limits)

    def _rules(self) -> Rules:
        return _WalkRules(self.df, self.target_acceptance)
