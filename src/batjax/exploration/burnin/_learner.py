"""What burn-in does for a `LearnedProposal` at the end of a cycle, beyond tuning local steps."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from batjax.execution import Section
from batjax.exploration.burnin import between
from batjax.exploration.burnin._state import BurninState
from batjax.exploration.burnin._stragglers import FIRST_JUDGED_CYCLE, any_lags
from batjax.exploration.burnin.between import Walk
from batjax.exploration.kernels import Cycle, Note, State, Update, whitened_state
from batjax.exploration.shape import (
    MOST_DIMENSIONS,
    Effort,
    Frame,
    Hierarchy,
    Offers,
    Rows,
    Skew,
    SkewedSpace,
    Trial,
    best_skew,
    has_hierarchy,
    is_hard_to_refit,
    is_out_of_reach,
    learn_proposal,
    log_density,
    mixing_for,
    recentre,
)
from batjax.exploration.stepping import (
    Chains,
    Offerer,
    Stepper,
    jump_records,
)
from batjax.numerics import Stream

# The cycles after which the centring may change, and the skew; the most points that fit a skew.
_RECENTRING, _RESKEWING, _MOST_ROWS = (0, 1, 2, 4, 7, 11), (4, 5, 6, 8, 11), 1500
# In steps for each effective sample that is planned.
_COSTLY_SHARE = 0.5


class Learner:
    def __init__(self, stepper: Stepper, offerer: Offerer, planned_ess: float) -> None:
        self._stepper, self._engine, self._offerer = stepper, stepper.engine, offerer
        self._ess = planned_ess

    def recentre(
        self, state: BurninState, cycle: Cycle, evaluate: Callable[..., list[np.ndarray]]
    ) -> bool:
        """Whether the hierarchy was centred anew, which makes the cycle's records obsolete."""
        space, rules = self._engine.space, self._engine.rules
        if not has_hierarchy(space) or state.cycle not in _RECENTRING:
            return False
        old, hierarchy = state.adjustment or space.neutral, Hierarchy.of(space)
        w, gradient = between.surveyed_rows(cycle)
        survey = self._stepper.surveyor(old, w, gradient)
        found = recentre(hierarchy, old, w, survey, has_gradient=rules.uses_gradient)
        if not found.is_new:
            return False
        now = state.chains.state.position
        position = self._stepper.surveyor(old, now, 0 * now)(found.centring).position.astype(float)
        chains, tuning = between.in_new_centring(
            rules, hierarchy, Walk(state.chains, state.tuning), position
        )
        values = evaluate(position, found.centring)
        if not np.isfinite(logp := values[0]).all():
            return False
        moved = chains.state._replace(logp=logp)
        if rules.uses_gradient:
            moved = whitened_state(tuning.factor, position, *values)
        state.chains, state.tuning, state.adjustment = (
            chains._replace(state=moved),
            tuning,
            found.centring,
        )
        return True

    def straighten(self, state: BurninState, cycle: Cycle) -> Cycle | None:
        """If the chains were moved to a new skew, the cycle as it looks from there."""
        space, count = self._engine.space, cycle[Note.LOGP].size
        is_due = state.cycle in _RESKEWING and cycle.moves > 3 * cycle.ndim
        if not (isinstance(space, SkewedSpace) and is_due):
            return None
        old, now = state.adjustment or space.neutral, state.chains.state
        held = np.hstack([np.tile(now.logp[:, None], len(Note)), now.position, now.gradient])
        table = np.vstack([cycle.records.reshape(count, -1), held])
        position, gradient = np.hsplit(table[:, len(Note) :], 2)
        plain = Rows(position, table[:, Note.LOGP], gradient @ cycle.inverse_factor).unskewed(old)
        try:
            new = best_skew(Rows(*(x[:: -(-count // _MOST_ROWS)] for x in plain)), old)
        except np.linalg.LinAlgError:
            return None
        if new is None:
            return None
        moved = whitened_state(cycle.factor, *plain.skewed(new))
        table[:, Note.LOGP], table[:, len(Note) :] = moved.logp, np.hstack(moved[::2])
        state.chains = state.chains._replace(state=State(*(x[count:] for x in moved)))
        state.adjustment = new
        return replace(cycle, records=table[:count].reshape(cycle.records.shape))

    def is_too_costly(self, cycle: Cycle) -> bool:
        """Whether one more like it would cost more than finer tuning could save in the run."""
        return cycle[Note.LOGP].size > _COSTLY_SHARE * self._ess

    def is_due(self, state: BurninState, cycle: Cycle, update: Update, *, ending: bool) -> bool:
        if cycle.ndim > MOST_DIMENSIONS:
            return False
        unsettled = update.change > between.ROUGH or any_lags(cycle)
        return ending or (
            state.cycle >= state.next_trial
            and not (unsettled and state.cycle <= FIRST_JUDGED_CYCLE)
        )

    def try_proposal(
        self,
        state: BurninState,
        cycle: Cycle,
        update: Update,
        stream: Stream,
        saved: Section,
        *,
        ending: bool,
    ) -> bool:
        """Whether one was found that beats local steps. If so, the chains are ready to use it."""
        rules, space = self._engine.rules, self._engine.space
        refit = ending or not (rules.uses_gradient and is_hard_to_refit(space.ndim))
        state.next_trial = state.cycle + 1 + refit + state.cycle // 2
        frame = Frame.of(space)
        local = between.local_cost(rules, space.value, cycle)
        try:
            first = between.fisher_proposal(frame, cycle, update) if rules.uses_gradient else None
            visited = between.visited_points(cycle, local)
            if first and is_out_of_reach(first, visited, refit=refit):
                if state.cycle > FIRST_JUDGED_CYCLE:
                    state.long_from = min(state.long_from, state.cycle + 2)
                    self._stepper.expect_loop()
                return False
            if frame.bounded.any() and not self._stepper.is_ready("values"):
                # A refit will want it, and there is nothing else to do meanwhile.
                importlib.import_module("scipy.special")
            self._stepper.prepare_offers(with_steps=True)
            offer = partial(self._offerer, state.adjustment, stream, saved)
            trial = learn_proposal(
                frame, first, visited, offer, Effort(local, self._ess, stream.at("fit"), refit)
            )
        except np.linalg.LinAlgError:
            return False
        if trial is None:
            return False
        chains = state.chains._replace(
            log_step=np.full(len(state.ancestors), between.shared_log_step(cycle))
        )
        state.chains, state.tuning = between.as_insurance(
            Walk(_dispersed(chains, trial, stream.at("last")), state.tuning)
        )
        local = local._replace(
            evaluations_per_step=state.tuning.lengths[0]
            if rules.lockstep
            else local.evaluations_per_step
        )
        is_bent = isinstance(state.adjustment, Skew)
        state.mixing, state.offers = mixing_for(*trial, local, is_bent=is_bent), trial.offers
        return True


def _dispersed(chains: Chains, trial: Trial, stream: Stream) -> Chains:
    """The chains after enough independence steps to forget where they were, at no evaluation."""
    steps, count = int(np.clip(10 * trial.steps, 30, 1000)), len(chains.log_step)
    choice, u = stream.uniform((2, steps, count))
    offers = Offers(*(x[(choice * len(trial.offers.z)).astype(int)] for x in trial.offers))
    # These are no steps that count, so it does no harm if the proposal has changed since its draws.
    here = log_density(trial.proposal, chains.state.position)
    return jump_records(chains, here, offers._replace(u=u))[0]
