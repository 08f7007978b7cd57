"""The one MCMC driver, for any kernel: explore, freeze, sample."""

import hashlib
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from batjax.densities import Space, evaluate_rows, infinity_error
from batjax.execution import ModelIdentity, Run, Section, build, settings_of, stamp
from batjax.exploration import (
    Brief,
    Exploration,
    Explorer,
    Objection,
    Summary,
    Tools,
    is_searched,
    sizing,
)
from batjax.exploration.budget import Budget, LimitError
from batjax.exploration.burnin import BurninState
from batjax.exploration.kernels import Fault, LearnedProposal, Rules
from batjax.exploration.shape import MOST_DIMENSIONS, AdjustableSpace, adjustable
from batjax.exploration.stepping import Chains, Engine, Request, Rounds, Stepper, chains_from
from batjax.sampling.mcmc._findings import divergence_doubt
from batjax.sampling.mcmc._outcome import Outcome, outcome_of, unexplored
from batjax.sampling.mcmc._settings import Settings, starts_of
from batjax.sampling.mcmc.production import (
    Goal,
    Production,
    Selection,
    as_block,
    claim_folder,
    selected,
)
from batjax.sampling.mcmc.saving import (
    Plan,
    SavedRun,
    Standing,
    migrate_format_1,
    plan_in,
    plan_of_format_1,
)

# After so many, whatever sampling shows is a doubt about the result.
_MOST_RESTARTS = 3
# A run whose burn-in failed takes so many steps, which are enough to look at.
_GLIMPSE = 300


class Driver:
    """Runs the `plan` for `settings`, whose goal is resolved, on `space`."""

    def __init__(
        self, settings: Settings, plan: Plan, space: Space, run: Run, budget: Budget
    ) -> None:
        self._settings, self._plan, self._run, self._budget = settings, plan, run, budget
        self._rules, self._learns = Rules.of(plan.kernel), isinstance(plan.kernel, LearnedProposal)
        self._test = sizing.suitable_test(settings.convergence, space.ndim)
        self._plain, self._progress = Space(space.density, space.trafo), run.as_context().progress
        self._selection = Selection(self._plain, settings.store)
        target = Engine(self._rules, space).target
        # A proposal must not depend on the number of chains, which may follow from it.
        count = plan.nchains
        if self._learns:
            count = sizing.default_nchains(self._rules, target, self._planned_ess, learning=True)
        self._nstarts = max(
            count, starts_of(settings).nstarts or sizing.default_nstarts(target, space.ndim)
        )
        self._width = sizing.group_width(self._rules, target, count) * target.ndevices
        self._use(space)
        self._saved = SavedRun(Section(), 0)
        self._storage: Path | None = None
        self._standing = Standing(Summary(), [], [], "", None)
        self._explorer: Explorer | None = None

    @property
    def _planned_ess(self) -> float:
        return getattr(self._plan.kernel, "planned_ess", None) or 0.0

    def _use(self, space: Space) -> None:
        self._engine = Engine(self._rules, space, self._width, space.value.ndevices)
        expected = self._learns and space.ndim <= MOST_DIMENSIONS
        self._stepper = Stepper(self._engine, self._nstarts, self._run.workers, expected=expected)

    def run(self) -> Outcome:
        self._prepare()
        if self._standing.kept and not self._standing.exploration:
            production = self._production(None)
            if production.done:
                return self._outcome(self._plain, production, None)
        while True:
            try:
                exploration = self._explored()
            except LimitError as error:
                assert self._explorer
                return self._unexplored(self._explorer.state, error.setting)
            production, limit = self._production(exploration), None
            try:
                objection = self._sample(exploration, production)
            except LimitError as error:
                objection, limit = None, error.setting
                if not production.step:
                    return self._unexplored(exploration, limit)
                production.measure()
            if not objection:
                space = self._engine.adjusted(exploration.adjustment)
                return self._outcome(space, production, limit)
            causes = [*self._standing.restarts, objection.cause]
            self._save(exploration, stretch=None, objection=objection, restarts=causes)

    @property
    def _is_confined(self) -> bool:
        """Samples that are kept must come from the same modes as those that follow them."""
        return bool(self._standing.kept) or starts_of(self._settings).points is not None

    def _unexplored(self, reached: BurninState | Exploration | None, limit: str) -> Outcome:
        return unexplored(self._engine, self._selection, reached, limit, self._budget)

    def _outcome(self, space: Space, production: Production, limit: str | None) -> Outcome:
        traits = self._rules.uses_gradient, self._learns and not self._is_confined
        return outcome_of(space, self._standing, production, limit, self._budget, traits)

    def _prepare(self) -> None:
        run, plan, began = self._run, self._plan, time.monotonic()
        self._progress("exploring", 0, note="(compiling)")
        self._stepper.compile()
        # Compilation cannot be cut short, and a limit that it used up would leave no samples.
        self._budget.deadline += time.monotonic() - began
        identity = ModelIdentity(self._plain, self._plain_values)
        section = run.journal(identity, "mcmc")
        stored, old = plan_in(section), plan_of_format_1(section)
        self._storage = self._claim_storage(identity, resumed=bool(stored or old))
        if old and not stored:
            migrate_format_1(section, self._plain, plan, run.workers)
        self._saved = SavedRun(section, plan.attempt)
        self._saved.save_plan(plan)
        if standing := self._saved.standing():
            self._standing = standing
            if exploration := standing.exploration:
                self._turn(exploration.turns)
            else:
                kept = [*standing.kept, *filter(None, [standing.stretch])]
                self._standing = standing._replace(kept=kept, stretch=None)
        self._budget.spent = self._standing.summary.evaluations or plan.abandoned

    def _plain_values(self, z: np.ndarray) -> Any:
        """From what is compiled already, if that can give them."""
        space = self._engine.space
        self._budget.checks += len(z)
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
            + "".join(self._settings.store or ()).encode()
        )
        return claim_folder(
            self._settings.storage,
            name.hexdigest(),
            identity,
            lambda: stamp(fit, self._plain),
            resumed=resumed,
        )

    def _turn(self, turns: np.ndarray | None) -> None:
        if turns is not None:
            space = Space(self._plain.density, self._plain.trafo, turns)
            has_gradient = self._rules.uses_gradient
            self._use(adjustable(space, has_gradient=has_gradient) if self._learns else space)
            self._stepper.compile()

    def _new_explorer(self, epoch: str) -> Explorer:
        standing, settings = self._standing, self._settings
        run = self._run.at("exploration", len(standing.kept), len(standing.restarts))
        tools = Tools.of(
            self._stepper, run, self._budget, self._saved.rounds(epoch), self._planned_ess
        )
        picky = self._plan.tentative and not standing.kept
        limits = starts_of(settings), settings.burnin, self._test, self._nstarts
        self._explorer = Explorer(tools, Brief(*limits, self._learns, picky))
        return self._explorer

    def _explored(self) -> Exploration:
        standing = self._standing
        if standing.exploration and standing.stretch:
            return standing.exploration
        # A name that no earlier exploration in this file has had.
        epoch = f"{standing.epoch} {self._saved and build()}"
        epoch = hashlib.sha256(epoch.encode()).hexdigest()[:12]
        if standing.exploration and standing.objection:
            exploration = self._new_explorer(epoch).again(standing.exploration, standing.objection)
        else:
            exploration = self._first_exploration(epoch)
        assert self._explorer
        if self._explorer.was_late:
            # Steps under a tuning that the clock chose must not be resumed as if it were good.
            self._saved = self._saved.for_reading()
        self._save(exploration, epoch=epoch, stretch=epoch, objection=None)
        return exploration

    def _first_exploration(self, epoch: str) -> Exploration:
        """From the prior; or from the last points of another release's chains."""
        standing, plain, earlier = self._standing, self._plain, self._standing.summary
        v = plain.with_constants(points, len(points[0])) if (points := standing.points) else None
        if plain.has_seams and not (self._learns and is_searched(plain)):
            self._turn(
                plain.centred_on(self._new_explorer(epoch).located() if v is None else v).turns
            )
        known = None if v is None else self._engine.space.coordinates(v)
        found = self._new_explorer(epoch).explore(known, confined=self._is_confined)
        steps, replaced = (
            found.summary.steps + earlier.steps,
            found.summary.replaced + earlier.replaced,
        )
        return found._replace(summary=found.summary._replace(steps=steps, replaced=replaced))

    def _save(self, exploration: Exploration, **changes: Any) -> None:
        summary = exploration.summary._replace(evaluations=self._budget.spent)
        self._standing = self._standing._replace(
            summary=summary, exploration=exploration, **changes
        )
        if self._saved:
            self._stepper.wait_for("points")
            space = self._engine.adjusted(exploration.adjustment)
            points = space.point_map.map(exploration.chains.state.position)[0]
            self._saved.save_standing(self._standing._replace(points=points))

    def _nchains(self, exploration: Exploration | None) -> int:
        is_grown = exploration and exploration.mixing and exploration.mixing.log_steps is not None
        if is_grown and self._plan.is_flexible and not self._standing.kept:
            count = sizing.jumping_nchains(self._stepper.wide_chains, self._planned_ess)
            if count > self._plan.nchains:
                self._plan = self._plan._replace(nchains=count)
                self._saved.save_plan(self._plan)
        return self._plan.nchains

    def _production(self, exploration: Exploration | None) -> Production:
        """With the samples of earlier releases already in it."""
        settings, summary = self._settings, self._standing.summary
        goal = Goal(
            self._nchains(exploration),
            settings.nsteps,
            settings.target_ess,
            settings.thin,
            self._test,
            summary.steps_per_sample,
            summary.independence,
            self._storage,
        )
        production = Production(self._selection, goal, self._run.workers)
        for stretch in self._standing.kept:
            for block, _ in self._saved.blocks(stretch):
                production.inherit(block)
                self._budget.spent += int(block.totals.evaluations.sum()) * (not exploration)
        production.settle()
        failed = exploration and any(doubt.fatal for doubt in exploration.doubts)
        if failed and (settings.strict or self._plan.tentative or not settings.nsteps):
            production.end_at(production.step + _GLIMPSE)
        elif exploration and exploration.is_exhausted and self._has_default_goal:
            # A result that is in doubt anyway does not repay hours of sampling.
            production.end_at(production.step + summary.evaluations // (4 * goal.nchains) + 1)
        return production

    @property
    def _has_default_goal(self) -> bool:
        return not self._settings.nsteps and self._settings.target_ess == self._plan.default_ess

    def _sample(self, exploration: Exploration, production: Production) -> Objection | None:
        """Takes steps of one unchanging kernel, to the goal or until it proves to be wrong."""
        stretch, thin, rules = self._standing.stretch, self._settings.thin, self._engine.rules
        assert stretch
        mixing, nchains = exploration.mixing, self._plan.nchains
        rows = np.arange(nchains) % len(exploration.chains.log_step)
        chains: Chains = jax.tree.map(lambda x: x[rows], exploration.chains)
        stream = self._run.stream.at(
            "sampling", len(self._standing.kept), len(self._standing.restarts)
        )
        first = production.step + -production.step % thin
        repeats = first if rules.counts_repeats and thin == 1 else None
        keys, space = (
            stream.words_at(np.arange(nchains)),
            self._engine.adjusted(exploration.adjustment),
        )
        request = Request(
            chains,
            keys,
            exploration.tuning,
            exploration.adjustment,
            0,
            0,
            thin=thin,
            first_of_repeats=repeats,
        )
        serve = self._stepper.for_sampling(mixing, stream, nchains)
        rounds = Rounds(self._budget, rules, mixing.substeps if mixing else 1)
        for block, stored in self._saved.blocks(stretch):
            production.absorb(block)
            self._budget.spent += int(block.totals.evaluations.sum())
            request = request._replace(chains=chains_from(stored))
            if objection := self._objection(exploration, production):
                return objection
        production.settle()
        while not production.done:
            start = production.step
            taken, segment = rounds.take(
                serve, request._replace(start=start, stop=production.next_stop)
            )
            request = request._replace(chains=segment.chains)
            for chain in np.flatnonzero(segment.totals.faults[:, Fault.INFINITY]):
                raise infinity_error(space, segment.chains.suspect[chain])
            self._stepper.wait_for("points")
            block = as_block(
                space, segment, taken.stop, self._run.workers, hamiltonian=rules.uses_gradient
            )
            block = selected(block, self._selection, thin)
            self._saved.save_block(stretch, start, block, segment.chains)
            del segment
            production.absorb(block)
            self._progress(
                "sampling", production.step, production.expected_steps, "steps of each chain"
            )
            if objection := self._objection(exploration, production):
                return objection
            if not production.done:
                self._budget.check_time()
        return None

    def _objection(self, exploration: Exploration, production: Production) -> Objection | None:
        standing = self._standing
        is_final = standing.kept or len(standing.restarts) >= _MOST_RESTARTS
        is_final = is_final or exploration.is_exhausted
        if is_final or not production.paused or any(doubt.fatal for doubt in exploration.doubts):
            return None
        explorer, trace = self._new_explorer(f"{standing.epoch}-review"), production.trace
        if divergence_doubt(production) and explorer.can_mend_divergences(exploration):
            where = trace.heaviest if trace else exploration.chains.suspect[:0]
            count = f"{production.divergences} of {production.local_steps}"
            return Objection(f"{count} trajectories diverged", where)
        return (
            explorer.objection(exploration, trace, production.step, production.ess)
            if trace
            else None
        )
