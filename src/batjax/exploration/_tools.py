"""What the stages of one exploration share: the compiled density, the budget and the checkpoint."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from batjax.execution import Run, Section
from batjax.exploration import sizing
from batjax.exploration.budget import Budget
from batjax.exploration.mixture import Refiner
from batjax.exploration.search import OUTSIDE_COST, Landscape, Search
from batjax.exploration.shape import Adjustment
from batjax.exploration.stepping import Offerer, Stepper


def _show(run: Run, budget: Budget, note: str) -> None:
    run.as_context().progress("exploring", budget.spent, note=f"evaluations ({note})")


@dataclass(frozen=True, eq=False)
class Tools:
    stepper: Stepper
    run: Run
    budget: Budget
    saved: Section
    # The effective sample size that the work is to repay itself at.
    planned_ess: float
    offerer: Offerer
    # The widths of coordinates that have no prior.
    scales: np.ndarray | float = 1.0

    @staticmethod
    def of(stepper: Stepper, run: Run, budget: Budget, saved: Section, ess: float) -> "Tools":
        offerer = Offerer(stepper.engine, run.workers, budget, partial(_show, run, budget))
        return Tools(stepper, run, budget, saved, ess, offerer)

    def at(self, name: str) -> "Tools":
        """For a part of the work, with its own random numbers and records."""
        return replace(self, run=self.run.at(name), saved=self.saved.within(name))

    def progress(self, note: str) -> None:
        _show(self.run, self.budget, note)

    def landscape(self, adjustment: Adjustment | None, *, wide: bool = False) -> Landscape:
        """If `wide`, many rows at once take a second compiled gradient."""
        stepper, engine = self.stepper, self.stepper.engine
        space = engine.adjusted(adjustment)

        def with_gradient(z: np.ndarray) -> Any:
            return (stepper.wide if wide and len(z) > sizing.WIDE / 2 else stepper).evaluate(
                space, z
            )

        return Landscape(
            space,
            self.budget,
            partial(stepper.values, space),
            with_gradient if engine.rules.uses_gradient else None,
            OUTSIDE_COST if engine.calls_host else space.value.cost,
            self.scales,
            partial(stepper.from_neutral, adjustment),
        )

    def search(self, landscape: Landscape) -> Search:
        planned = self.planned_ess * (2 if self.stepper.engine.rules.uses_gradient else 10)
        # Outside code is often quick, and a lost mode is worse than some thousand calls.
        planned = max(planned, 40_000 * self.stepper.engine.calls_host)
        part = self.at("search")
        return Search(landscape, planned, part.run.stream, part.saved, self.progress)

    def refiner(self, landscape: Landscape, adjustment: Adjustment | None) -> Refiner:
        stream, saved = self.run.stream.at("mixture"), self.saved.within("mixture")
        offer = partial(self.offerer, adjustment, stream.at("offers"), saved)
        walker = self.stepper.wide
        return Refiner(landscape, walker, adjustment, offer, self.planned_ess, stream, saved)
