"""The order of an exploration: starts, a search for modes, and then burn-in or a grown mixture."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from batjax.densities import Point, Space
from batjax.exploration._frozen import INCOMPLETE, Concern, Doubt, Exploration, Objection, Summary
from batjax.exploration._growth import Growth
from batjax.exploration._tools import Tools
from batjax.exploration.budget import LimitError
from batjax.exploration.burnin import Burnin, BurninState, Learner, MCMCBurnin, few_survive
from batjax.exploration.mixture import THIN, Modes, coverage_of
from batjax.exploration.search import (
    MOST_DIMENSIONS,
    RELEVANT,
    Found,
    Landscape,
    Summits,
    switches_of,
)
from batjax.exploration.shape import MOST_DIMENSIONS as MOST_PROPOSED
from batjax.exploration.shape import POOR_STEPS, Mixing, has_hierarchy, is_hard_to_refit
from batjax.exploration.starts import Launch, Launcher, MCMCInit
from batjax.exploration.stepping import Trace
from batjax.numerics import LOG_2PI
from batjax.samples import ConvergenceTest

# Burn-in cycles that locate a circular parameter, before its seam is turned away from there; that
# centre a hierarchy before it is searched; and after which a mixture is grown instead.
_LOCATING_CYCLES, _CENTRING_CYCLES, _PATIENT_CYCLES = 4, 2, 6
# A part of the posterior counts as missed if it holds this share of the mass.
_MISSED = 1e-3
_HEAVIEST = 8
# A search that only checks chains climbs from so many of their points, takes so many rounds, and
# speaks of so much mass.
_VISITS, _CHECKING_ROUNDS, _LOST = 32, 3, 0.01
# A proposal has failed if a sample takes this many times the steps that it promised.
_SLOWER = 8.0


@dataclass(frozen=True)
class Brief:
    """What the user's settings ask of an exploration."""

    init: MCMCInit
    burnin: MCMCBurnin
    test: ConvergenceTest
    nstarts: int
    # Whether to search for modes and learn a proposal, or only to tune the kernel.
    learns: bool
    # Whether a gradient of doubtful use is refused, so that another kernel takes over.
    picky: bool


def is_searched(space: Space) -> bool:
    """Whether its whole prior is. With many discrete values, each start ends on its own summit."""
    is_scattered = space.discrete and is_hard_to_refit(space.ndim) and not switches_of(space)
    return space.ndim <= MOST_DIMENSIONS and not is_scattered


class Explorer:
    def __init__(self, tools: Tools, brief: Brief) -> None:
        self.tools, self._brief = tools, brief
        self._deadline = time.monotonic() + (brief.burnin.max_time or np.inf)
        # The latest, for a run that is cut short; and whether the clock has chosen its tuning.
        self.state: BurninState | None = None
        self.was_late = False

    @property
    def _space(self) -> Space:
        return self.tools.stepper.engine.space

    @cached_property
    def _is_searched(self) -> bool:
        return self._brief.learns and is_searched(self._space)

    @property
    def _suits_mixture(self) -> bool:
        """Whether one mode is worth a mixture of many components."""
        return self._brief.learns and not is_hard_to_refit(self._space.ndim)

    def _launched(self, key: str, known: np.ndarray | None = None) -> BurninState:
        tools, brief = self.tools, self._brief
        launcher = Launcher(tools.stepper, tools.budget, tools.run.alert)
        stream = tools.run.stream.at("starts")
        launch = partial(
            launcher.launch, brief.init, brief.nstarts, stream, known, picky=brief.picky
        )
        started = Launch.restored(tools.budget.round(tools.saved, key, launch, is_timed=False))
        self.tools, self.state = replace(tools, scales=started.scales), BurninState.of(started)
        return self.state

    def _burnin(self, state: BurninState, name: str, *, learns: bool) -> Burnin:
        tools, limits = self.tools.at(name), (self._brief.burnin, self._brief.test)
        learner = Learner(tools.stepper, tools.offerer, tools.planned_ess) if learns else None
        return Burnin(
            tools.stepper, tools.budget, limits, learner, tools.run.stream, tools.saved, state
        )

    def _burn_in(self, burnin: Burnin, cycles: float = np.inf) -> None:
        state = burnin.state
        while not state.done and state.cycle < cycles:
            burnin.advance()
            self.tools.progress(f"burn-in cycle {state.cycle}")
            if not (state.done or burnin.replayed) and time.monotonic() > self._deadline:
                reason = state.not_ready_reason or "tuning was repeated"
                state.not_ready_reason, self.was_late = f"its time was up while {reason}", True
                burnin.finish()

    def located(self) -> Point:
        """Points near the mass, which the seams of circular parameters should lie opposite to."""
        self._burn_in(
            burnin := self._burnin(self._launched("locating"), "locating", learns=False),
            _LOCATING_CYCLES,
        )
        return self._space.points(burnin.state.chains.state.position)[0]

    def explore(self, known: np.ndarray | None, *, confined: bool) -> Exploration:
        """From the `known` rows if there are any. A `confined` run keeps to the starts' modes."""
        burnin = self._burnin(self._launched("launch", known), "burn-in", learns=self._brief.learns)
        state, found = burnin.state, Found.nothing(self._space.ndim)
        if not self._is_searched:
            tuned = self._tuned(burnin, found, confined=confined)
            is_checked = is_searched(self._space) and not confined
            return self._checked(tuned, state.visited) if is_checked else tuned
        # The first cycle also refuses a density that is flat along a ridge.
        self._burn_in(burnin, _CENTRING_CYCLES if has_hierarchy(self._space) else 1)
        if state.done:
            return self._frozen(state, found.summits)
        adjustment, landscape = state.adjustment, self.tools.landscape(state.adjustment)
        search, starts = (
            self.tools.search(landscape),
            landscape.from_space(state.chains.state.position),
        )
        found = own = everywhere = search.climbed("starts", found, starts)
        if len(found.summits.relevant.y) > 1 or landscape.periodic.any():
            self.tools.stepper.expect_wide()
        # Outside code may have been given a start because it fails elsewhere.
        with suppress(*[Exception] * (confined and self._space.calls_host)):
            everywhere = search.first_look(found)
            while search.can_go_on(everywhere) and (
                everywhere.rounds < _CHECKING_ROUNDS
                if confined
                else len(everywhere.summits.relevant.y) == 1
            ):
                everywhere = search.further(everywhere)
        found = found if confined else everywhere
        if found.summits.relevant.may_be_improper(landscape):
            # Only local steps run away, and so show it; a proposal would hold the chains.
            self._burn_in(self._burnin(state, "runaway", learns=False))
            return self._frozen(state, Summits.none(landscape.ndim))
        found = _beside_the_chains(found, state)
        if len(found.summits.relevant.y) + len(found.bases.y) > 1 or landscape.periodic.any():
            exploration = self._grown(state, found, confined=confined, from_chains=False)
        else:
            if found.disagree and len(found.summits.y):
                self._gather(burnin, landscape, found.summits)
            exploration = self._tuned(burnin, found, confined=confined)
        mixing = exploration.mixing if exploration.adjustment is adjustment else None
        if confined and (where := _left_out(landscape, mixing, own.summits, everywhere.summits)):
            doubt = Doubt(
                f"The chains keep to the modes that their given starts lead to, but {where}. To "
                "sample all modes, leave out init, or begin a new checkpoint.",
                concern=Concern.MODES,
            )
            exploration = exploration._replace(doubts=(*exploration.doubts, doubt))
        return exploration.frozen()

    def _checked(self, tuned: Exploration, visited: np.ndarray) -> Exploration:
        """A local kernel's chains stay as they are, but a search tells what they have missed."""
        if tuned.doubts or self.was_late:
            return tuned
        landscape = self.tools.landscape(tuned.adjustment)
        search, starts = self.tools.search(landscape), visited[:: -(-len(visited) // _VISITS)]
        seen = search.climbed("starts", Found.nothing(landscape.ndim), landscape.from_space(starts))
        found = search.first_look(seen)
        while search.can_go_on(found) and found.rounds < _CHECKING_ROUNDS:
            found = search.further(found)
        # Where the chains' own climbs scatter, summits tell little of what the chains can reach.
        if len((own := seen.summits.relevant).y) != 1:
            return tuned
        every = found.summits.relevant
        reachable = own.joined(every.rows(~every.lies_across_a_chasm(landscape, own.y[0])))
        if not (where := _left_out(landscape, None, reachable, every, _LOST)):
            return tuned
        message = f"The posterior has separate modes, and the chains have not reached all: {where}."
        return tuned._replace(doubts=(Doubt(message, True, Concern.MODES),))

    def _gather(self, burnin: Burnin, landscape: Landscape, summits: Summits) -> None:
        """Moves the chains that would stay on a negligible summit to the one that matters."""
        state, top = burnin.state, summits.rows(slice(1))
        logp = state.chains.state.logp
        # Lower than a typical point of the mode, and by more than its noise.
        is_low = logp < top.logp - landscape.ndim - 10
        if is_low.any():
            normal = self.tools.run.stream.at("gathering").normal((is_low.sum(), landscape.ndim))
            burnin.move(is_low, top.y + 0.7 * normal @ top.root[0].T, top.root[0])

    def _tuned(self, burnin: Burnin, found: Found, *, confined: bool) -> Exploration:
        """By burn-in, unless that shows one metric and a simple proposal not to be enough."""
        state, brief, adjustment = burnin.state, self._brief, burnin.state.adjustment
        is_open = found.is_open and not confined
        # Without a prior, only a long burn-in tells that the chains are running away.
        is_impatient = self._suits_mixture and self._space.reference.standard.all()
        self._burn_in(burnin, state.cycle + _PATIENT_CYCLES if is_impatient else np.inf)
        if not brief.learns or self.was_late or self._space.ndim > MOST_PROPOSED:
            return self._frozen(state, found.summits)
        if state.cycle >= brief.burnin.max_cycles and not state.mixing:
            return self._frozen(state, found.summits)
        landscape, starts = (
            self.tools.landscape(state.adjustment),
            [state.chains.state.position[:0]],
        )
        is_split = state.separate_modes or (
            state.replaced and state.mixing and not self._is_searched
        )
        if state.adjustment is not adjustment:
            found = found._replace(summits=Summits.none(landscape.ndim))
        if is_split or (self._is_searched and not len(found.summits.y)):
            starts.append(state.chains.state.position[: None if is_split else 4])
        if state.offers and self._is_searched:
            starts.append(state.offers.z[state.offers.heaviest(_HEAVIEST, THIN / 10)])
        search = self.tools.search(landscape)
        found = search.climbed("heaviest", found, landscape.from_space(np.vstack(starts)))
        found = _beside_the_chains(found, state)
        is_poor = not state.mixing or state.mixing.steps_per_sample > POOR_STEPS
        others = found.summits.relevant.rows(slice(not self._suits_mixture, None))
        if (is_poor and self._suits_mixture) or len(_missed(landscape, state.mixing, others).y):
            return self._grown(state, found, confined=confined, from_chains=True)
        exploration = self._frozen(state, found.summits)
        return (
            exploration._replace(doubts=(*exploration.doubts, INCOMPLETE))
            if is_open
            else exploration
        )

    def _grown(
        self, state: BurninState, found: Found, *, confined: bool, from_chains: bool
    ) -> Exploration:
        growth = Growth(self.tools, state.adjustment, found, confined=confined)
        growth.seed()
        if from_chains or not len(found.summits.y):
            growth.refiner.add_points(growth.landscape.from_space(state.visited))
        if state.offers:
            growth.refiner.add_draws(state.offers)
        exploration = growth.exploration(self.tools.stepper.wide_chains, _summary(state))
        return self._completed(exploration, state.doubt)

    def _completed(self, exploration: Exploration, doubt: str | None) -> Exploration:
        mixing, rules = exploration.mixing, self.tools.stepper.engine.rules
        # No kernel does better than this, so the first stretch of samples does not overshoot.
        local = 3 * self._space.ndim if rules.counts_repeats else 1.5
        summary = exploration.summary._replace(
            evaluations=self.tools.budget.spent,
            steps_per_sample=float(0.7 * mixing.steps_per_sample if mixing else local),
            independence=1 - 1 / int(mixing.period) if mixing else 0.0,
        )
        nan = doubt or self.tools.offerer.nan_message
        doubts = (*[Doubt(nan)] * bool(nan), *exploration.doubts)  # type: ignore[arg-type]
        return exploration._replace(summary=summary, doubts=doubts).frozen()

    def _frozen(self, state: BurninState, summits: Summits) -> Exploration:
        rules, (z, logp, _) = self.tools.stepper.engine.rules, state.chains.state
        top = summits.y[:1] if len(summits.y) else z[[logp.argmax()]]
        count = max(1, len(state.mixing.proposal.share) - 1) if state.mixing else 0
        exploration = Exploration(
            self._space.turns,
            state.adjustment,
            rules.refining(rules.freeze(state.tuning), self.tools.budget.for_a_step(len(z))),
            state.mixing,
            state.chains,
            summits,
            Modes(top, np.zeros(count, int)),
            self._burnin_doubts(state),
            _summary(state),
        )
        return self._completed(exploration, state.doubt)

    def _burnin_doubts(self, state: BurninState) -> tuple[Doubt, ...]:
        starts, survivors = len(state.ancestors), len(set(state.ancestors.tolist()))
        if state.separate_modes:
            message = (
                "The chains have settled in separate modes and do not cross between them, so the "
                "masses of the modes are wrong."
            )
            return (Doubt(message, True, Concern.MODES),)
        if state.not_ready_reason:
            message = (
                f"Burn-in ended after {state.cycle} cycles, but {state.not_ready_reason}. Allow "
                "more with burnin=MCMCBurnin(max_cycles=..., max_time=...), or reparametrise."
            )
            return (Doubt(message, True, Concern.MODES | Concern.KERNEL),)
        if few_survive(survivors, starts) and not self._is_searched:
            message = (
                f"Only {survivors} of {starts} starts reached the mode that was sampled; the "
                "others stuck in lesser ones. A mode that no start reached may matter too."
            )
            return (Doubt(message, False, Concern.MODES),)
        return ()

    def objection(
        self, exploration: Exploration, trace: Trace, step: int, ess: float
    ) -> Objection | None:
        """What the steps so far hold against the proposal, if a new one could mend that."""
        mixing = exploration.mixing
        heaviest = trace.heaviest[trace.heaviest_log_weight > np.log(THIN)]
        if not (mixing and len(heaviest) and self._is_searched):
            return None
        # A proposal that is known to be poor has had all the effort that it repays.
        is_slow = trace.held.size > _SLOWER * mixing.steps_per_sample * ess
        if is_slow and self._suits_mixture and mixing.steps_per_sample < 3 * POOR_STEPS:
            return Objection("a chain rested where the proposal is thin", heaviest)
        landscape = self.tools.landscape(exploration.adjustment)
        known = Found.nothing(landscape.ndim)._replace(summits=exploration.summits)
        search, cover = (
            self.tools.search(landscape),
            coverage_of(landscape, mixing.proposal, mixing.level),
        )
        with suppress(LimitError):
            found = search.climbed(
                f"step-{step}", known, landscape.from_space(heaviest), cover
            ).summits
            new = found.rows(known.summits.owners(landscape.periodic, *found[:2]) < 0)
            if new.log_total > mixing.level + np.log(10 * _MISSED):
                return Objection("the chains found a further mode", landscape.to_space(new.y))
        return None

    def can_mend_divergences(self, exploration: Exploration) -> bool:
        careful = self.tools.stepper.engine.rules.more_careful(exploration.tuning)
        return bool(exploration.mixing or careful)

    def again(self, old: Exploration, objection: Objection) -> Exploration:
        """Explores anew, with all that is known."""
        found = Found.nothing(self._space.ndim)._replace(summits=old.summits)
        kept = tuple(doubt for doubt in old.doubts if not doubt.fatal)
        is_grown = old.mixing and old.mixing.log_steps is not None
        if old.mixing and len(objection.position) and (is_grown or self._suits_mixture):
            growth = Growth(self.tools, old.adjustment, found)
            growth.refiner.add_proposal(old.mixing, old.chains.state.position, objection.position)
            growth.climb_from("objection", objection.position)
            new = growth.exploration(self.tools.stepper.wide_chains, old.summary)
            new = self._completed(new, None)
        else:
            summary, rules = old.summary, self.tools.stepper.engine.rules
            tuning = old.tuning if old.mixing else rules.more_careful(old.tuning)
            assert tuning
            self.state = BurninState.resumed(old.chains, tuning, old.adjustment, *summary[1:4])
            burnin = self._burnin(self.state, "burn-in", learns=False)
            burnin.reopen()
            self._burn_in(burnin)
            new = self._frozen(self.state, old.summits)
        return new._replace(doubts=tuple(dict.fromkeys([*kept, *new.doubts])))


def _beside_the_chains(found: Found, state: BurninState) -> Found:
    """Without the summits that hold far less than the region where the chains are.

    The summit of a funnel lies deep in its neck. In few dimensions walkers climb out from there,
    but in many a mixture would stay.
    """
    factor, logp = state.tuning.factor, state.chains.state.logp
    if not (is_hard_to_refit(ndim := len(factor)) and factor.ndim == 2):
        return found
    entropy = np.linalg.slogdet(factor)[1] + 0.5 * ndim * (1 + LOG_2PI)
    # The error of that volume grows with the dimension.
    least = np.median(logp) + entropy - RELEVANT - ndim
    summits, bases = (x.rows(x.log_mass > least) for x in (found.summits, found.bases))
    return found._replace(summits=summits, bases=bases)


def _missed(landscape: Landscape, mixing: Mixing | None, summits: Summits) -> Summits:
    """Those of the summits that hold some mass, and that the proposal does not serve."""
    if not (mixing and len(summits.y)):
        return summits
    cover = coverage_of(landscape, mixing.proposal, mixing.level)
    is_heavy = summits.log_mass > mixing.level + np.log(_MISSED)
    return summits.rows(is_heavy & ~cover.serves(*summits[:2]))


def _left_out(
    landscape: Landscape,
    mixing: Mixing | None,
    own: Summits,
    every: Summits,
    least: float = _MISSED,
) -> str | None:
    """Words for those of `every` summit that neither the starts nor the proposal reach."""
    is_other = (own.owners(landscape.periodic, *every[:2]) < 0) & (every.shares > least)
    if not len((others := _missed(landscape, mixing, every.rows(is_other))).y):
        return None
    return (
        f"about {np.exp(others.log_total - every.log_total):.1%} of the mass lies elsewhere, most "
        f"of it near {landscape.space.describe(landscape.to_space(others.y)[0])}"
    )


def _summary(state: BurninState) -> Summary:
    step_size = float(np.exp(state.chains.log_step[0]))
    return Summary(0, state.cycle, state.steps, state.replaced, step_size)
