"""The exploration's search, for the highest of several peaks."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from batjax.execution import Run, Section
from batjax.exploration.budget import Budget
from batjax.exploration.search import OUTSIDE_COST, Found, Landscape, Search
from batjax.optimization._problem import Problem, log_density
from batjax.staging import float_dtype

# The search is in the prior's normal scores. This much of that normal keeps a peak on a bound at
# a finite place, and hardly moves the others.
_TETHER = 0.03
_WIDTH, _STARTS = 64, 6
# It ends when so many rounds in a row have found nothing higher, after so many on rugged ground.
_QUIET_ROUNDS, _RUGGED_ROUNDS = 1, 3


def _landscape(problem: Problem, budget: Budget) -> Landscape:
    space, tethered = (
        problem.space,
        problem.space.reference.standard & ~problem.space.reference.circular,
    )

    def value(data: Any, z: Any) -> Any:
        v = space.to_user(data, z)[0]
        total = log_density(space, problem.likelihood, data, v, space.reference.logdensity(v))
        # In turns, a circular parameter's normal drops out again.
        return total - 0.5 * jnp.sum(z * z * (_TETHER * tethered + space.reference.circular))

    stage = space.differentiate if problem.gradient else space.stage
    function = stage(value, ("tethered", problem.likelihood))

    def evaluate(z: np.ndarray) -> Any:
        return function.map(z.astype(float_dtype()), width=min(_WIDTH, function.batch_width))

    cost = OUTSIDE_COST if function.graph.calls_host else function.cost
    scales = np.where(
        space.reference.standard | space.reference.logarithmic,
        1.0,
        problem.chart.box.unit if problem.chart.size == space.ndim else 1.0,
    )
    if problem.gradient:
        return Landscape(space, budget, lambda z: evaluate(z)[0], evaluate, cost, scales)
    return Landscape(space, budget, evaluate, None, cost, scales)


def highest_summits(problem: Problem, run: Run, budget: Budget) -> tuple[np.ndarray, bool]:
    """Starts at the highest summits, in the problem's chart; and whether the search ended quiet."""
    landscape, context = _landscape(problem, budget), run.as_context()

    def progress(note: str) -> None:
        context.progress("exploring", budget.spent, note=f"evaluations ({note})")

    ends = [(np.zeros((0, landscape.ndim)), np.zeros(0))]

    def observe(y: np.ndarray, logp: np.ndarray) -> None:
        z = landscape.to_space(y)
        ends.append(
            (z, logp + 0.5 * _TETHER * z**2 @ (landscape.frame.standard & ~landscape.periodic))
        )

    def highest() -> float:
        return max(height.max(initial=-np.inf) for _, height in ends)

    search = Search(landscape, 0.0, run.stream.at("search"), Section(), progress, observe)
    found, quiet = search.first_look(Found.nothing(landscape.ndim)), 0
    while len(found.summits.y) and search.can_afford(found):
        before, found = highest(), search.further(found)
        quiet = (quiet + 1) * (highest() < before + 0.05)
        if (
            quiet >= _QUIET_ROUNDS + found.is_rugged
            and found.rounds >= _RUGGED_ROUNDS * found.is_rugged
        ):
            break
    z, height = map(np.concatenate, zip(*ends, strict=True))
    # One start for each height, from the top down.
    rows = np.unique(-np.round(height, 1), return_index=True)[1][:_STARTS]
    rows = rows[height[rows] > highest() - 1]
    starts = problem.chart.from_normal(z[rows]) if len(rows) else np.zeros((0, problem.chart.size))
    return problem.chart.box.clip(starts), bool(quiet)
