"""The one MCMC driver: starts, burn-in and sampling, for any kernel."""

import hashlib
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import Space, evaluate_rows, infinity_error
from batjax.execution import ModelIdentity, Run, Section, build, settings_of, stamp
from batjax.samples import DensitySampleVector
from batjax.sampling.mcmc import _findings, _sizing
from batjax.sampling.mcmc._findings import Finding
from batjax.sampling.mcmc._limits import softening
from batjax.sampling.mcmc._settings import Settings, starts_of
from batjax.sampling.mcmc.burnin import (
    Burnin,
    BurninState,
    Learner,
    chains_from,
    first_state,
)
from batjax.sampling.mcmc.kernels import DIVERGENCES_TOLERATED, Fault, LearnedProposal, Rules
from batjax.sampling.mcmc.production import Goal, Production, as_block, claim_folder
from batjax.sampling.mcmc.saving import (
    Plan,
    SavedRun,
    Standing,
    Summary,
    migrate_format_1,
    plan_in,
    plan_of_format_1,
)
from batjax.sampling.mcmc.starts import Launcher
from batjax.sampling.mcmc.stepping import Chains, Engine, Request, Rounds, Stepper
from batjax.sampling.shape import MOST_DIMENSIONS, AdjustableSpace, adjustable

# Burn-in cycles that locate a circular parameter, before its seam is turned away from there.
_SCOUTING_CYCLES = 4
# Up to this share of the run, divergences send the chains back to burn-in. Later they only
# shorten the steps: down to this part of the tuned ones.
_EARLY, _SOFTEST = 0.35, 0.2


class Outcome(NamedTuple):
    samples: DensitySampleVector
    info: dict[str, Any]
    findings: list[Finding]
    # Whether a clock ended the sampling, and whether it holds samples of an earlier release.
    timed_out: bool
    inherited: bool


class Driver:
    """Runs the `plan` for `settings`, whose goal is resolved, on `space`."""

    def __init__(self, settings: Settings, plan: Plan, space: Space, run: Run) -> None:
        self._settings, self._plan, self._run, self._rules = (
            settings,
            plan,
            run,
            Rules.of(plan.kernel),
        )
        self._test = _sizing.suitable_test(settings.convergence, space.ndim)
        self._plain, self._progress = Space(space.density, space.trafo), run.as_context().progress
        target = Engine(self._rules, space).target
        self._width = (
            _sizing.group_width(self._rules, target, plan.nchains) * target.ndevices,
            target.ndevices,
        )
        self._nstarts = max(
            plan.nchains, starts_of(settings).nstarts or _sizing.default_nstarts(target)
        )
        self._use(space)
        self._saved = self._kept_from = SavedRun(Section(), 0)
        self._storage: Path | None = None
        self._standing = Standing(Summary(), [], [], "", None)
        # What the tuning of earlier releases took.
        self._earlier = Summary()

    def _use(self, space: Space) -> None:
        expected = isinstance(self._plan.kernel, LearnedProposal) and space.ndim <= MOST_DIMENSIONS
        self._engine = Engine(self._rules, space, *self._width)
        self._stepper = Stepper(self._engine, self._nstarts, self._run.workers, expected=expected)

    def run(self, deadline: float) -> Outcome:
        began = time.monotonic()
        self._prepare()
        # Compilation cannot be cut short, and a limit that it used up would leave no samples.
        deadline += time.monotonic() - began
        if self._standing.kept and not self._standing.state:
            production = self._production(None)
            if production.done:
                return self._outcome(None, production, timed_out=False)
        burnin = self._burnin(self._resumed() or self._launched(deadline))
        limit = min(deadline, time.monotonic() + (self._settings.burnin.max_time or np.inf))
        while True:
            self._burn_in(burnin, limit)
            production = self._production(burnin)
            timed_out = self._sample(burnin, production, deadline)
            if burnin.state.done:
                return self._outcome(burnin.state, production, timed_out=timed_out)
            limit = deadline

    def _prepare(self) -> None:
        run, plan, stepper = self._run, self._plan, self._stepper
        self._progress("burn-in", 0, note="(compiling)")
        stepper.compile()
        identity = ModelIdentity(self._plain, self._plain_values)
        section = run.journal(identity, "mcmc")
        stored, old = plan_in(section), plan_of_format_1(section)
        self._storage = self._claim_storage(identity, resumed=bool(stored or old))
        if old and not stored:
            migrate_format_1(section, self._plain, plan, run.workers)
        self._saved = self._kept_from = SavedRun(section, plan.attempt)
        self._saved.save_plan(plan)
        if standing := self._saved.standing():
            self._standing = standing
            if standing.state is None:
                kept = [*standing.kept, *filter(None, [standing.stretch])]
                self._standing, self._earlier = (
                    standing._replace(kept=kept, stretch=None),
                    standing.summary,
                )

    def _plain_values(self, z: np.ndarray) -> Any:
        """From what is compiled already, if that can give them."""
        space = self._engine.space
        if isinstance(space, AdjustableSpace) and not space.starts_plain:
            return evaluate_rows(self._plain.value, z)
        return self._stepper.evaluate(space, z)

    def _claim_storage(self, identity: ModelIdentity, *, resumed: bool) -> Path | None:
        if self._settings.storage is None:
            return None
        fit = self._run.seed, settings_of(self._settings)
        name = hashlib.sha256(
            repr(self._run.seed).encode()
            + repr((self._settings.thin, self._settings.trafo)).encode()
        )
        return claim_folder(
            self._settings.storage,
            name.hexdigest(),
            identity,
            lambda: stamp(fit, self._plain),
            resumed=resumed,
        )

    def _resumed(self) -> BurninState | None:
        if self._standing.state and self._standing.turns is not None:
            self._turn(Space(self._plain.density, self._plain.trafo, self._standing.turns))
        return self._standing.state

    def _turn(self, space: Space) -> None:
        if isinstance(self._plan.kernel, LearnedProposal):
            space = adjustable(space, has_gradient=self._rules.uses_gradient)
        self._use(space)
        self._stepper.compile()

    def _launched(self, deadline: float) -> BurninState:
        """From the prior; or from the last points of another release's chains."""
        init, plain, spent = starts_of(self._settings), self._plain, 0
        # A name that no earlier tuning in this file has had.
        epoch = (
            hashlib.sha256(f"{self._standing.epoch} {build()}".encode()).hexdigest()[:12]
            if self._saved
            else ""
        )
        points = self._standing.points
        v = plain.with_constants(points, len(points[0])) if points else None

        def launch(known: np.ndarray | None = None) -> BurninState:
            launcher = Launcher(self._engine, self._stepper.evaluate, self._run.alert)
            picky = self._plan.tentative and not self._standing.kept
            return first_state(
                launcher.launch(
                    init, self._nstarts, self._run.stream.at("starts"), known, picky=picky
                )
            )

        if plain.has_seams and v is None:
            scout = Burnin(
                self._stepper,
                (self._settings.burnin, self._test),
                None,
                self._run.stream.at("scouting"),
                launch(),
            )
            while not scout.state.done and scout.state.cycle < _SCOUTING_CYCLES:
                scout.advance(self._saved.rounds(f"{epoch}-scouting"))
                if not scout.replayed and time.monotonic() > deadline:
                    scout.finish()
            self._turn(
                plain.centred_on(self._engine.space.points(scout.state.chains.state.position)[0])
            )
            spent = scout.state.evaluations
        elif plain.has_seams:
            self._turn(plain.centred_on(v))
        state = launch(None if v is None else self._engine.space.coordinates(v))
        earlier = self._earlier
        state.evaluations += spent + earlier.evaluations
        state.steps, state.replaced = earlier.steps, state.replaced + earlier.replaced
        self._standing = self._standing._replace(epoch=epoch, turns=self._engine.space.turns)
        self._note(state)
        return state

    def _burnin(self, state: BurninState) -> Burnin:
        kernel, learner = self._plan.kernel, None
        if isinstance(kernel, LearnedProposal):
            assert kernel.planned_ess
            learner = Learner(self._stepper, kernel.planned_ess, self._run)
        stream = self._run.stream.at("burn-in", len(self._standing.kept))
        return Burnin(self._stepper, (self._settings.burnin, self._test), learner, stream, state)

    def _note(self, state: BurninState) -> None:
        """Bring the standing up to date with a burn-in that is between two cycles, and save it."""
        mixing, ndim = state.mixing, self._engine.space.ndim
        # No kernel does better than this, so the first stretch of samples does not overshoot.
        each = (
            0.7 * mixing.steps_per_sample
            if mixing
            else 3 * ndim
            if self._rules.counts_repeats
            else 1.5
        )
        summary = Summary(
            state.evaluations,
            state.cycle,
            state.steps,
            state.replaced,
            float(np.exp(state.chains.log_step[0])),
            float(each),
            1 - 1 / int(mixing.period) if mixing else 0.0,
        )
        stretch = f"{self._standing.epoch}-{state.cycle}" if state.done else None
        self._standing = self._standing._replace(summary=summary, stretch=stretch, state=state)
        if self._saved:
            self._stepper.wait_for("points")
            points = self._engine.adjusted(state.adjustment).point_map.map(
                state.chains.state.position
            )[0]
            self._saved.save_standing(self._standing._replace(points=points))

    def _burn_in(self, burnin: Burnin, deadline: float) -> None:
        state = burnin.state
        while not state.done:
            burnin.advance(self._saved.rounds(self._standing.epoch))
            self._progress("burn-in", state.steps + burnin.step, note=f"(cycle {state.cycle})")
            # Saved steps are always taken in, so that each job gets further than the last.
            late = not state.done and not burnin.replayed and time.monotonic() > deadline
            if not burnin.step:
                self._note(state)
            if late:
                state.amiss = f"its time was up while {state.amiss or 'tuning was repeated'}"
                burnin.finish()
                # Steps under a tuning that the clock chose must not be resumed as if it were good.
                self._saved = SavedRun(Section(), 0)
                self._note(state)

    def _production(self, burnin: Burnin | None) -> Production:
        """With the samples of earlier releases already in it."""
        settings, plan, standing = self._settings, self._plan, self._standing
        each = standing.summary.steps_per_sample
        goal = Goal(
            plan.nchains,
            settings.nsteps,
            settings.target_ess,
            settings.thin,
            self._test,
            each,
            standing.summary.independence,
            self._storage,
        )
        production = Production(self._plain, goal, self._run.workers)
        for stretch in standing.kept:
            for block, _ in self._kept_from.blocks(stretch):
                production.inherit(block)
        production.settle()
        if (
            burnin
            and burnin.state.amiss
            and (settings.strict or plan.tentative or not settings.nsteps)
        ):
            # No ESS can be promised now, and a short stretch is enough to look at.
            production.end_at(production.step + burnin.length)
        return production

    def _sample(self, burnin: Burnin, production: Production, deadline: float) -> bool:
        """Whether the time ran out. It may also end by opening `burnin` again."""
        state, stretch, rules = burnin.state, self._standing.stretch, self._rules
        assert stretch
        chains: Chains = jax.tree.map(lambda x: x[: self._plan.nchains], state.chains)
        first = production.step + -production.step % self._settings.thin
        for block, stored in self._saved.blocks(stretch):
            production.absorb(block)
            chains = chains_from(stored)
        production.settle()
        stream, space = (
            self._run.stream.at("sampling", state.cycle),
            self._engine.adjusted(state.adjustment),
        )
        serve, rounds = self._stepper.for_sampling(state.mixing, stream), Rounds()
        keys, tuning = stream.words_at(np.arange(self._plan.nchains)), rules.freeze(state.tuning)
        repeats = first if rules.counts_repeats and self._settings.thin == 1 else None
        while True:
            strictness = 1 if production.done or state.mixing else 2
            if production.paused and _findings.divergence_finding(
                production, DIVERGENCES_TOLERATED / strictness
            ):
                if self._reopens(burnin, production):
                    return False
                softer = chains.log_step + np.log(softening(*production.latest_divergences))
                if softer[0] > state.chains.log_step[0] + np.log(_SOFTEST):
                    chains = chains._replace(log_step=softer)
                elif self._plan.tentative and _findings.divergence_finding(production):
                    production.measure()
                    return False
            if production.done:
                return False
            start, shortened = production.step, state.chains.log_step[0] - chains.log_step[0]
            asked = Request(
                chains,
                keys,
                tuning if state.mixing else rules.stretched(tuning, shortened),
                state.adjustment,
                start,
                production.next_stop,
                0.0,
                self._settings.thin,
                False,
                repeats,
            )
            request, segment = rounds.take(serve, asked)
            chains = segment.chains
            for chain in np.flatnonzero(segment.totals.faults[:, Fault.INFINITY]):
                raise infinity_error(space, chains.suspect[chain])
            self._stepper.wait_for("points")
            block = as_block(
                space, segment, request.stop, self._run.workers, hamiltonian=rules.uses_gradient
            )
            self._saved.save_block(stretch, start, block, chains)
            del segment
            production.absorb(block)
            self._progress(
                "sampling", production.step, production.expected_steps, "steps of each chain"
            )
            if not production.done and time.monotonic() > deadline:
                production.measure()
                return True

    def _reopens(self, burnin: Burnin, production: Production) -> bool:
        """More divergences than the run can outweigh send it back to burn-in, but seldom late."""
        state = burnin.state
        if state.amiss or self._standing.kept:
            return False
        early = (
            production.step <= _EARLY * production.expected_steps
            or production.step * self._plan.nchains < 10_000
        )
        last_resort = production.done and not state.late_reopened
        if state.mixing:
            # Neither kind of step serves that region, and so few local ones would never explore it.
            burnin.give_up_proposal()
        elif (
            (early or last_resort)
            and not production.can_outweigh_divergences
            and (careful := self._rules.more_careful(state.tuning))
        ):
            state.late_reopened += not early
            burnin.reopen(careful)
        else:
            return False
        state.evaluations += int(production.totals.evaluations.sum())
        self._note(state)
        return True

    def _outcome(
        self, state: BurninState | None, production: Production, *, timed_out: bool
    ) -> Outcome:
        findings = list(_findings.burnin_findings(state)) if state else []
        findings += _findings.sample_findings(self._plain, production)
        info = _findings.diagnostics(self._standing.summary, production)
        info["converged"] &= not (state and state.amiss)
        info["evaluations"] += self._plan.abandoned
        return Outcome(production.samples, info, findings, timed_out, bool(self._standing.kept))
