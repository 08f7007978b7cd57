"""An exploration as the next verb gets it: from the run that made it, or anew around samples."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from batjax.densities import (
    AbstractDensity,
    PriorToGaussian,
    Space,
    Transform,
    evaluate_rows,
    has_usable_gradient,
)
from batjax.execution import ModelIdentity, Run, Section
from batjax.exploration._explorer import is_searched
from batjax.exploration._frozen import Exploration, Summary
from batjax.exploration._growth import Growth
from batjax.exploration._tools import Tools
from batjax.exploration.budget import Budget
from batjax.exploration.kernels import LockstepHMC, MetropolisHastings, Rules
from batjax.exploration.search import Found
from batjax.exploration.shape import Offers, adjustable, centred_for
from batjax.exploration.stepping import Engine, Stepper, Trace
from batjax.numerics import resolution, weighted

# So many weights of draws, and of the chains' points, go on to the next verb.
_MOST_DRAWN, _MOST_HELD = 2**18, 2**16
# Given samples are thinned to so many rows for each dimension, within these limits.
_ROWS, _FEWEST_ROWS, _MOST_ROWS = 200, 3000, 30_000
_STARTS, _SURVEYED_ROWS = 16, 256


class Explored(NamedTuple):
    """What samples carry along of the exploration behind them."""

    exploration: Exploration
    trafo: Transform
    has_gradient: bool
    # Whether all modes were looked for and taken in.
    is_thorough: bool
    # Log-weights relative to the frozen estimate: of draws, and as (step, chain) of the samples.
    drawn: np.ndarray = np.zeros(0)
    held: np.ndarray = np.zeros((0, 0))
    ess: float = 0.0

    def with_trace(self, trace: Trace, ess: float) -> "Explored":
        first = -(-_MOST_DRAWN // trace.offered.shape[1])
        early = trace._replace(offered=trace.offered[:first], misses=trace.misses[:first])
        held = trace.held[:: -(-trace.held.size // _MOST_HELD)].copy()
        return self._replace(drawn=early.all_log_weights.astype(np.float32), held=held, ess=ess)


def _tools(space: Space, has_gradient: bool, run: Run, budget: Budget, ess: float) -> Tools:
    rules = Rules.of(LockstepHMC() if has_gradient else MetropolisHastings())
    stepper = Stepper(Engine(rules, space), _STARTS, run.workers, expected=True, on_host=True)
    return Tools.of(stepper, run, budget, Section(), ess)


def journal_of(space: Space, run: Run, budget: Budget) -> Section:
    """Where the work on a density is saved, if there is a checkpoint."""

    def values(z: np.ndarray) -> np.ndarray:
        budget.checks += len(z)
        return evaluate_rows(space.value, z)

    return run.journal(ModelIdentity(space, values), "exploration").of_this_build()


@dataclass(frozen=True)
class Guide:
    """A proposal with the density that it belongs to."""

    tools: Tools
    explored: Explored

    @property
    def space(self) -> Space:
        return self.tools.stepper.engine.adjusted(self.explored.exploration.adjustment)

    def offers(self, turn: int, count: int) -> Offers:
        exploration, stream = self.explored.exploration, self.tools.run.stream.at("weights")
        assert exploration.mixing
        proposal, adjustment = exploration.mixing.proposal, exploration.adjustment
        return self.tools.offerer(adjustment, stream, Section(), proposal, turn, count)

    @staticmethod
    def recalled(
        explored: Explored, density: AbstractDensity, run: Run, budget: Budget
    ) -> "Guide | None":
        """None if there is no proposal, or if the density is no longer the one explored."""
        exploration = explored.exploration
        space = Space(density, explored.trafo, exploration.turns)
        z, logp = (x[:_STARTS] for x in exploration.chains.state[:2])
        if exploration.mixing is None or space.ndim != z.shape[1]:
            return None
        space = adjustable(space, has_gradient=explored.has_gradient)
        if exploration.adjustment and not isinstance(
            exploration.adjustment, type(getattr(space, "neutral", None))
        ):
            return None
        guide = Guide(_tools(space, explored.has_gradient, run, budget, 0), explored)
        found = guide.tools.landscape(exploration.adjustment).value(z)
        budget.spend(len(z))
        return guide if np.allclose(found, logp, 1e3 * resolution(1.0), 1e-6) else None

    @staticmethod
    def around(
        plain: Space,
        z: np.ndarray,
        weight: np.ndarray,
        work: tuple[Run, Budget, Section],
        planned_ess: float,
        most_components: int | None = None,
    ) -> "tuple[Guide, np.ndarray]":
        """Explores a space in `PriorToGaussian()` coordinates, of which the rows `z` are samples.

        Their weights need not be right. It also gives them in the coordinates that it has chosen.
        """
        run, budget, saved = work
        has_gradient = not plain.discrete and not plain.calls_host and has_usable_gradient(plain)
        space, adjustment = adjustable(plain, has_gradient=has_gradient), None
        budget.spend(_STARTS * has_gradient)
        if centred := centred_for(
            space,
            z,
            weighted.systematic_rows(weight, _SURVEYED_ROWS, 0.5),
            has_gradient=has_gradient,
        ):
            adjustment, z = centred
            budget.spend(_SURVEYED_ROWS * has_gradient)
        size = int(np.clip(_ROWS * plain.ndim, _FEWEST_ROWS, _MOST_ROWS))
        rows, repeats = np.unique(weighted.systematic_rows(weight, size, 0.5), return_counts=True)
        scales = np.where(plain.reference.standard, 1.0, np.maximum(z[rows].std(axis=0), 1e-300))
        tools = _tools(space, has_gradient, run.at("exploration"), budget, planned_ess)
        tools = replace(tools, saved=saved.within("rounds"), scales=scales)
        landscape, found = tools.landscape(adjustment), Found.nothing(plain.ndim)
        y = landscape.from_space(z[rows])
        if is_searched(plain):
            search = tools.search(landscape)
            starts = y[weighted.systematic_rows(repeats, _STARTS // 2, 0.5)]
            found = search.first_look(search.climbed("starts", found, starts))
        growth = Growth(
            tools, adjustment, found, confined=not is_searched(plain), most=most_components
        )
        # The summits come first, since only they know the level of the density.
        growth.seed()
        growth.refiner.add_points(y, repeats * 0.5 * weighted.kish_size(repeats) / size)
        exploration = growth.exploration(_STARTS, Summary()).frozen()
        return Guide(tools, Explored(exploration, PriorToGaussian(), has_gradient, True)), z
