"""Burn-in: cycles of growing length, until the chains are tuned and agree."""

from functools import partial
from typing import Any

import jax
import numpy as np

from batjax.densities import infinity_error
from batjax.execution import Section
from batjax.exploration.budget import Budget
from batjax.exploration.burnin import between
from batjax.exploration.burnin._agreement import Agreement
from batjax.exploration.burnin._learner import Learner
from batjax.exploration.burnin._settings import MCMCBurnin
from batjax.exploration.burnin._state import BurninState, widths_of
from batjax.exploration.burnin._stragglers import (
    FIRST_JUDGED_CYCLE,
    in_separate_modes,
    replacements,
    stuck_chains,
)
from batjax.exploration.kernels import (
    DENSE_LIMIT,
    PATTERN,
    Cycle,
    Fault,
    Note,
    Update,
    positions,
    whitened_state,
)
from batjax.exploration.shape import Skew
from batjax.exploration.starts import improper_error, refuse_flat_ridge
from batjax.exploration.stepping import Request, Rounds, Segment, Stepper, Totals, chains_from
from batjax.numerics import Stream
from batjax.numerics import dispatch as xp
from batjax.samples import ConvergenceTest

_MAX_RECORDED_STEPS = 2000
# With a diagonal metric a cycle holds at most so many positions, unless it is as short as this.
_MOST_NUMBERS, _SHORTEST_LIMIT = 2**22, 48
# Trajectories are refined once the metric is roughly right, but not before the first of these
# cycles, and in any case from the second.
_REFINING_CYCLES, _FIRST_EXACT_CYCLE = (3, 6), 8
# Tuning affects speed only, so after this many converged cycles it is taken as it stands.
_PATIENCE = 3
# What fitting a proposal counts as.
_LEARNING_CYCLES = 2
# A coordinate without a prior is running away once its width has grown by this factor.
_RUNAWAY = 1e10


class Burnin:
    """Takes a round of steps with each `advance`, and changes its `state` only between cycles."""

    def __init__(
        self,
        stepper: Stepper,
        budget: Budget,
        limits: tuple[MCMCBurnin, ConvergenceTest],
        learner: Learner | None,
        stream: Stream,
        saved: Section,
        state: BurninState,
    ) -> None:
        self._stepper, self._engine, self._learner = stepper, stepper.engine, learner
        self._settings, self._agreement = limits[0], Agreement(limits[1])
        self._stream, self.state = stream, state
        self._budget, self._saved = budget, saved
        self._rounds, self._segments = Rounds(budget, stepper.engine.rules), list[Segment]()
        # The steps taken in the present cycle, and whether the last of them came from a checkpoint.
        self.step, self.replayed = 0, False

    @property
    def length(self) -> int:
        rules = self._engine.rules
        length = rules.cycle_length(self.state.cycle, self._engine.space.ndim)
        if rules.uses_gradient and (ndim := self._engine.space.ndim) > DENSE_LIMIT:
            fitting = _MOST_NUMBERS // (ndim * len(self.state.ancestors) * PATTERN) * PATTERN
            return min(length, max(fitting, _SHORTEST_LIMIT))
        # A proposal's own draws explore far more cheaply than a random walk.
        return length // 2 if self._learner and not rules.uses_gradient else length

    @property
    def _thin(self) -> int:
        return -(-self.length // _MAX_RECORDED_STEPS) if self._engine.rules.counts_repeats else 1

    @property
    def _is_exact(self) -> bool:
        """Whether this cycle has one fixed step size for all chains.

        A chain that adapts its own lingers where it has to shrink it, and looks like a straggler.
        """
        return bool(self.state.tuning.refinements) and self.state.cycle >= _FIRST_EXACT_CYCLE

    def _request(self) -> Request:
        state = self.state
        chains = self._segments[-1].chains if self._segments else state.chains
        keys = self._stream.at(state.cycle).words_at(np.arange(len(state.ancestors)))
        gain = 0.0 if self._is_exact else float(between.gain(state.cycle, self.length))
        return Request(
            chains,
            keys,
            state.tuning,
            state.adjustment,
            self.step,
            self.length,
            gain,
            self._thin,
            True,
        )

    def advance(self) -> None:
        """Each round is saved, and taken from the checkpoint if it is there."""
        saved = self._saved.within(self.state.cycle)
        stored = saved.get(self.step)
        self.replayed = stored is not None
        if stored:
            self.step, (chains, totals, *rows) = stored
            segment = Segment(chains_from(chains), Totals(*totals), *rows)
            self._budget.spent += int(segment.totals.evaluations.sum())
        else:
            request, segment = self._rounds.take(
                self._stepper.for_burnin(long=self.state.cycle >= self.state.long_from),
                self._request(),
            )
            saved.put(self.step, [request.stop, segment])
            self.step = request.stop
            self._budget.check_time()
        for chain in np.flatnonzero(segment.totals.faults[:, Fault.INFINITY]):
            raise infinity_error(
                self._engine.adjusted(self.state.adjustment), segment.chains.suspect[chain]
            )
        self._segments.append(segment)
        if self.step == self.length:
            with np.errstate(all="ignore"):
                self._end_cycle(cycle := self._taken_in(), saved)
            self.state.cycle += 1
            if self._is_exact and not self.state.done:
                self._share_step(cycle)

    def _share_step(self, last: Cycle) -> None:
        chains, target = self.state.chains, self.state.tuning.target_acceptance
        rate = np.clip(np.median(last[Note.ACCEPTANCE].mean(axis=0)), 0.05, 0.998)
        # The share of rejections grows about as the square of the step.
        shared = np.median(chains.log_step) + 0.4 * np.log((1 - target) / (1 - rate))
        self.state.chains = chains._replace(log_step=np.full(len(chains.log_step), shared))

    def _taken_in(self) -> Cycle:
        state, segments, engine = self.state, self._segments, self._engine
        shape = len(state.ancestors), -1, segments[0].records.shape[1]
        records = np.concatenate(
            [s.records.reshape(shape).swapaxes(0, 1) for s in segments if len(s.records)],
            dtype=float,
        )
        state.chains = jax.tree.map(lambda x: np.asarray(x, float), segments[-1].chains)
        state.steps += self.step
        self._segments, self.step = [], 0
        overhead = between.overhead(engine.target, engine.space.ndim)
        return Cycle(records, state.tuning.factor, state.cycle, self._thin, overhead)

    def _end_cycle(self, cycle: Cycle, saved: Section) -> None:
        state, rules, learner = self.state, self._engine.rules, self._learner
        if state.cycle == 0 and rules.uses_gradient:
            position, gradient = between.surveyed_rows(cycle)
            refuse_flat_ridge(
                self._engine.space,
                position[-1],
                gradient,
                lambda z: self._evaluated(saved, "ridge", z)[0],
            )
        stuck = stuck_chains(cycle, self._engine.widest)
        healthy = cycle.of_chains(np.flatnonzero(~stuck)) if stuck.any() else cycle
        source = replacements(stuck)
        state.chains, state.ancestors = jax.tree.map(
            lambda x: x[source], (state.chains, state.ancestors)
        )
        state.replaced += int(stuck.sum())
        late = positions(healthy.records[len(healthy.records) // 2 :], cycle.ndim)
        # A copy lets go of the records.
        state.visited = late.copy().reshape(-1, cycle.ndim)
        last = state.cycle + 1 >= self._settings.max_cycles
        if (
            learner
            and not last
            and learner.recentre(state, healthy, partial(self._evaluated, saved, "centred"))
        ):
            state.not_ready_reason, state.converged_cycles = "the centring is still changing", 0
            self._agreement.forget()
            return
        update = rules.metric_update(healthy)
        self._review(cycle, healthy, update, any_stuck=stuck.any())
        ending = last or state.separate_modes or not state.not_ready_reason
        counted = state.cycle + 1 + _LEARNING_CYCLES
        allowed = self._settings.min_cycles <= counted and (
            counted <= self._settings.max_cycles or state.cycle > 3
        )
        if learner and allowed and learner.is_due(state, healthy, update, ending=ending):
            stream = self._stream.at(state.cycle, "proposal")
            if learner.try_proposal(state, healthy, update, stream, saved, ending=ending):
                state.done, state.not_ready_reason, state.separate_modes = True, None, False
                state.cycle = min(counted, self._settings.max_cycles) - 1
                return
        if ending:
            self.finish(between.shared_log_step(healthy))
        else:
            if learner and (straightened := learner.straighten(state, healthy)):
                update = rules.metric_update(straightened)
            state.chains, state.tuning = between.in_new_frame(
                rules, between.Walk(state.chains, state.tuning), update
            )
            if state.cycle >= FIRST_JUDGED_CYCLE:
                state.tuning = rules.with_directions(state.tuning, healthy, update)
            self._refuse_runaway()

    def _review(self, cycle: Cycle, healthy: Cycle, update: Update, *, any_stuck: bool) -> None:
        """Retune the local steps, and say why they are not ready."""
        state, tuning, kernel_reason = self.state, self.state.tuning, None
        rules, is_near = self._engine.rules, update.change < between.ROUGH or state.converged_cycles
        if is_near:
            tuning, kernel_reason = rules.retune(tuning, healthy)
        if state.cycle >= _REFINING_CYCLES[not is_near]:
            tuning = rules.refining(tuning, self._budget.for_a_step(len(state.ancestors)))
            if tuning.refinements and not state.tuning.refinements:
                # That is the first remedy for divergences, and smaller steps only the second.
                tuning = tuning._replace(target_acceptance=state.tuning.target_acceptance)
        state.not_ready_reason = self._disagreement(cycle)
        state.converged_cycles = 0 if state.not_ready_reason else state.converged_cycles + 1
        apart = (
            state.cycle >= FIRST_JUDGED_CYCLE
            and state.not_ready_reason
            and not any_stuck
            and in_separate_modes(cycle)
        )
        state.separate_cycles = state.separate_cycles + 1 if apart else 0
        state.separate_modes = state.separate_cycles >= _PATIENCE
        retargeted = tuning.target_acceptance != state.tuning.target_acceptance
        if not state.not_ready_reason and state.cycle + 1 < self._settings.max_cycles:
            if any_stuck or retargeted or state.cycle + 1 < self._settings.min_cycles:
                state.not_ready_reason = "tuning has not finished"
            elif (
                self._learner
                and self._learner.is_too_costly(cycle)
                and update.change < between.ROUGH
            ):
                state.not_ready_reason = None
            elif state.converged_cycles < _PATIENCE and update.change > between.SETTLED:
                state.not_ready_reason = "the metric is still changing"
            elif state.converged_cycles < 2 * _PATIENCE:
                state.not_ready_reason = kernel_reason
        state.tuning = tuning

    def _disagreement(self, cycle: Cycle) -> str | None:
        if self.state.cycle + 2 < min(self._settings.min_cycles, self._settings.max_cycles):
            return "tuning has not finished"
        return self._agreement.disagreement(cycle, is_bent=isinstance(self.state.adjustment, Skew))

    def _evaluated(
        self, saved: Section, key: str, z: np.ndarray, adjustment: Any = None
    ) -> list[Any]:
        """The log-density of some rows, and its gradient if the kernel uses one."""

        def evaluate() -> list[Any]:
            self._budget.spend(len(z))
            return jax.tree.leaves(self._stepper.evaluate(self._engine.adjusted(adjustment), z))

        return self._budget.round(saved, key, evaluate, is_timed=False)

    def _refuse_runaway(self) -> None:
        space, growth = (
            self._engine.space,
            widths_of(self.state.tuning.factor) / self.state.first_widths,
        )
        if (gone := (growth > _RUNAWAY) & ~space.reference.standard).any():
            far = np.flatnonzero(~space.reference.standard & (growth > 1e-2 * growth[gone].max()))
            raise improper_error(space, far, "the chains run away")

    def finish(self, log_step: float | None = None) -> None:
        """End with one step size for all chains."""
        if self._segments:
            self._taken_in()
        state = self.state
        shared = np.median(state.chains.log_step) if log_step is None else log_step
        state.chains = state.chains._replace(log_step=np.full(len(state.ancestors), shared))
        state.done = True

    def _place(self, key: str, position: np.ndarray) -> np.ndarray:
        """Puts the chains at those of these rows whose density is finite, and tells which."""
        state = self.state
        logp, *gradient = self._evaluated(self._saved, key, position, state.adjustment)
        new = state.chains.state._replace(position=position, logp=logp)
        if gradient:
            new = whitened_state(state.tuning.factor, position, logp, *gradient)
        finite = np.isfinite(logp)
        state.chains = state.chains._replace(state=xp.either(finite, new, state.chains.state))
        return finite

    def move(self, chains: np.ndarray, position: np.ndarray, factor: np.ndarray) -> None:
        """Replaces the marked `chains` by these rows, and the metric by `factor`."""
        state, rows = self.state, self.state.chains.state.position.copy()
        rows[chains], state.tuning = position, state.tuning._replace(factor=factor)
        step = np.log(0.5 * self._engine.rules.natural_step(len(factor)))
        state.chains = state.chains._replace(log_step=np.full(len(rows), step))
        state.replaced += int(np.sum(chains & self._place("moved", rows)))
        state.first_widths = widths_of(factor)

    def reopen(self) -> None:
        """Goes on from frozen chains, whose gradients independence steps may have left stale."""
        self._place("reopened", self.state.chains.state.position)
