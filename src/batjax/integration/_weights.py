"""Averaging importance weights until their error is small, and what to say if it is not."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batjax.execution import Context
from batjax.exploration.estimates import HEAVIEST_TAIL, Estimate, estimate_from


def average_until(
    draw: Callable[[int, int], np.ndarray],
    rtol: float,
    budget: int,
    batch: int,
    context: Context,
    earlier: np.ndarray | None = None,
) -> Estimate:
    """Take `draw(turn, count)`, which gives log-weights, until `rtol` or the budget is reached.

    The `earlier` ones count too. At least a part of the points is fresh.
    """
    found: list[np.ndarray] = []
    earlier = np.zeros(0) if earlier is None else earlier
    count, wanted = 0, min(batch // (1 + 3 * bool(len(earlier))), budget)
    while True:
        while count < wanted:
            size = min(batch, budget - count, wanted - count if len(earlier) else batch)
            found.append(draw(len(found), size))
            count += size
            context.progress("weighting", count, note="points")
        estimate = estimate_from(np.concatenate([earlier, *found]))
        # With a heavy tail, more points bring larger weights and no better mean.
        hopeless = not estimate.is_sound and count >= min(budget, 4 * batch) and len(earlier) > 0
        if estimate.meets(rtol) or count >= budget or hopeless:
            return estimate
        total = count + len(earlier)
        needed = total * (estimate.evidence.log_error / rtol) ** 2
        # Aiming beyond the goal avoids stopping just when the large weights happen to be absent.
        wanted = min(int(np.clip(1.1 * needed, 1.2 * total, 3 * total)) - len(earlier), budget)


def heavy_tail_message(algorithm: Any, estimate: Estimate, remedy: str) -> str:
    return (
        f"The weights of {type(algorithm).__name__} have too heavy a tail (Pareto k = "
        f"{estimate.pareto_k:.2f}, above {HEAVIEST_TAIL}), so part of the mass is rarely reached "
        f"and the error is too small. Use {remedy}."
    )


def shortfall_message(algorithm: Any, error: float, evaluations: int, remedy: str) -> str:
    return (
        f"{type(algorithm).__name__} did not converge: the relative error is {error:.2g} after "
        f"{evaluations} evaluations, short of rtol = {algorithm.rtol or 0.1}. Raise maxevals or "
        f"rtol, or use {remedy}."
    )
