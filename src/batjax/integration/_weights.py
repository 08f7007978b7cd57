"""An integral as the mean of importance weights, and whether their tail lets one trust it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batjax.execution import Context
from batjax.samples import Evidence

# The variance is infinite from 0.5 on; a little beyond, the estimated error is still usable.
HEAVIEST_TAIL = 0.6


class Estimate(NamedTuple):
    evidence: Evidence
    # The shape of a Pareto distribution fitted to the largest weights.
    pareto_k: float

    @property
    def is_sound(self) -> bool:
        return self.pareto_k <= HEAVIEST_TAIL

    def meets(self, rtol: float) -> bool:
        return self.is_sound and self.evidence.log_error <= rtol


def estimate_from(log_weight: np.ndarray) -> Estimate:
    top, count = log_weight.max(), len(log_weight)
    if top == -np.inf:
        return Estimate(Evidence(-np.inf, np.inf), np.inf)
    weight = np.exp(log_weight - top)
    evidence = Evidence(top + np.log(weight.mean()), weight.std() / weight.mean() / count**0.5)
    # Hill's estimator, on as many weights as Vehtari et al. (2024) take for the tail.
    possible = log_weight[log_weight > -np.inf]
    tail = min(len(possible) // 5, int(3 * count**0.5))
    if tail < 5:
        return Estimate(evidence, np.inf)
    largest = np.partition(possible, -tail - 1)[-tail - 1 :]
    return Estimate(evidence, float(np.mean(largest[1:] - largest[0])))


def average_until(
    draw: Callable[[int, int], np.ndarray],
    rtol: float,
    budget: int,
    batch: int,
    context: Context,
    patience: float = np.inf,
) -> Estimate:
    """Take `draw(turn, count)`, which gives log-weights, until `rtol` or the budget is reached.

    After `patience` points it gives up if the budget will clearly not do.
    """
    found: list[np.ndarray] = []
    count, wanted = 0, min(batch, budget)
    while True:
        while count < wanted:
            found.append(draw(len(found), min(batch, budget - count)))
            count += len(found[-1])
            context.progress("weighting", count, note="points")
        estimate = estimate_from(np.concatenate(found))
        needed = count * (estimate.evidence.log_error / rtol) ** 2
        hopeless = count >= patience and (needed > budget or not estimate.is_sound)
        if estimate.meets(rtol) or count >= budget or hopeless:
            return estimate
        # Aiming beyond the goal avoids stopping just when the large weights happen to be absent.
        wanted = min(int(np.clip(1.1 * needed, 1.2 * count, 3 * count)), budget)


def heavy_tail_message(algorithm: Any, estimate: Estimate) -> str:
    return (
        f"The weights of {type(algorithm).__name__} have too heavy a tail (Pareto k = "
        f"{estimate.pareto_k:.2f}, above {HEAVIEST_TAIL}), so part of the mass is rarely reached "
        "and the error is too small. Raise maxevals, or use NestedSampling()."
    )


def shortfall_message(algorithm: Any, error: float, evaluations: int, remedy: str) -> str:
    return (
        f"{type(algorithm).__name__} did not converge: the relative error is {error:.2g} after "
        f"{evaluations} evaluations, short of rtol = {algorithm.rtol}. Raise maxevals or rtol, or "
        f"use {remedy}."
    )
