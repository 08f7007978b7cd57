"""Markov chain Monte Carlo as users see it: the choice of kernel, and what follows a failure."""

import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from batjax.densities import AbstractDensity, Space, only_point
from batjax.execution import Context, Run, WholeFit, changed_setting, fit_alone, settings_of
from batjax.exploration import Concern, Doubt, sizing
from batjax.exploration.budget import Budget
from batjax.exploration.kernels import (
    HamiltonianMC,
    Kernel,
    LearnedProposal,
    LockstepHMC,
    MetropolisHastings,
    Rules,
)
from batjax.exploration.shape import adjustable
from batjax.exploration.starts import UnusableGradientError
from batjax.exploration.stepping import Engine
from batjax.samples import DensitySampleVector, Result, Target
from batjax.sampling.mcmc._driver import Driver
from batjax.sampling.mcmc._findings import where_the_modes_are
from batjax.sampling.mcmc._outcome import Outcome
from batjax.sampling.mcmc._settings import Settings
from batjax.sampling.mcmc.production import Selection
from batjax.sampling.mcmc.saving import Plan, plan_in, plan_of_format_1
from batjax.sampling.mcmc.whole import whole_sampling


@dataclass(frozen=True)
class MCMCSampling(Settings):
    """Markov chain Monte Carlo with the kernel `mcalg`.

    By default that is a `LearnedProposal`, which searches for all modes and jumps between them.
    `.info["modes"]` then lists them with their `mass`, `mass_error` and `point`, and
    `.info["evidence"]` is the evidence. Its local steps are `LockstepHMC()`; `HamiltonianMC()`
    takes over if they fail with no proposal beside them, and `MetropolisHastings()` if there is no
    usable gradient. The result records the kernel used.

    After exploration each of `nchains` chains takes `nsteps` steps, of which every `thin`-th is
    kept. With `target_ess`, sampling goes on until the mean and the variance of every parameter
    have that effective sample size, and `nsteps` is only a limit. With neither, the target is
    10,000; less for a costly density or hundreds of parameters. `max_time` limits the run after
    compiling, in seconds, and `maxevals` its evaluations. With `storage`, a new folder, the samples
    are streamed to it and come back as memory maps. With `store`, a list of names, only those
    entries are kept, and `target_ess` is for them; the chains must still agree about the others.

    The chains move in the coordinates of `trafo`. `init` is a start, a list of starts, or an
    `MCMCInit`, and `burnin` is an `MCMCBurnin`. `convergence` judges burn-in and the final
    samples. A failed check raises a `ConvergenceError`, or warns if `strict` is false.

    With `schedule="fixed"` the whole fit is one compiled program, which is what `bat_batch` chooses
    unless it is `"adaptive"`. That needs a gradient, a `target_ess` and otherwise plain settings;
    without those, or if the fit fails a check, the run takes the adaptive schedule.
    """

    def sample(self, target: Target, context: Context) -> Result:
        """The work of `bat_sample`, which is the way to call it."""
        budget = Budget(self.maxevals or np.inf, time.monotonic() + (self.max_time or np.inf))
        space = Space(target.density, self.trafo)
        # An unknown name is refused before any work.
        Selection(space, self.store)
        if not space.ndim:
            v, logd = space.points(np.zeros((1, 0)))[0], only_point(space)[1]
            return Result(DensitySampleVector(v, [logd], info={"chainid": [0]}))
        if self.schedule == "fixed" and (result := fit_alone(self, target.density, context)):
            return result
        given = replace(self, schedule="adaptive") if self.schedule else self
        settings, outcome = _Attempts(given, space, Run.of(context), budget).until_one_holds()
        if not any(doubt.fatal for doubt in outcome.doubts):
            outcome.doubts.extend(self._shortfall(settings, outcome))
        first = next((doubt for doubt in outcome.doubts if Concern.MODES in doubt.concern), None)
        for doubt in outcome.doubts:
            more = self._on_modes(outcome.samples) if doubt is first else ""
            context.report(doubt.message + more, fatal=doubt.fatal and self.strict)
        if outcome.limit == "max_time" and outcome.info["nsteps"]:
            # What repeats this run is its number of steps, not its time.
            settings = replace(
                settings, nsteps=outcome.info["nsteps"], target_ess=None, max_time=None
            )
        return Result(outcome.samples, settings, info=outcome.info)

    def _on_modes(self, samples: DensitySampleVector) -> str:
        is_local = self.mcalg and not isinstance(self.mcalg, LearnedProposal)
        remedy = " Without mcalg, MCMCSampling() searches for all modes and weighs them."
        return where_the_modes_are(samples) + remedy * bool(is_local)

    def _whole_fit(self, density: AbstractDensity) -> WholeFit | None:
        return whole_sampling(self, density)

    def _shortfall(self, settings: "MCMCSampling", outcome: Outcome) -> list[Doubt]:
        ess, steps, limit = outcome.info["ess"], outcome.info["nsteps"], outcome.limit
        cause = "max_time was up" if limit == "max_time" else f"{limit or 'nsteps'} was reached"
        if settings.target_ess and ess < settings.target_ess:
            if outcome.is_full:
                cause = "memory was running out (see store, thin and storage)"
            elif outcome.info["stalled"]:
                cause = "it had stopped growing: the chains hardly move in that parameter"
            elif not (limit or settings.nsteps):
                cause = "the result is in doubt anyway (set target_ess to go on)"
            message = (
                f"The effective sample size is {ess:.0f}, short of {settings.target_ess:.0f}, for "
                f"{outcome.slowest}. Sampling ended after {steps} steps because {cause}."
            )
            return [Doubt(message, self.target_ess is not None)]
        return [Doubt(f"{cause} after {steps} steps of each chain.")] if limit else []


class _Attempts:
    """Each kernel starts afresh, so that the recorded one alone gives the same samples."""

    def __init__(self, given: MCMCSampling, space: Space, run: Run, budget: Budget) -> None:
        self._given, self._space, self._run, self._budget = given, space, run, budget
        self._adjustable = cache(lambda has_gradient: adjustable(space, has_gradient=has_gradient))

    def _space_for(self, kernel: Kernel) -> Space:
        learns = isinstance(kernel, LearnedProposal)
        return self._adjustable(Rules.of(kernel).uses_gradient) if learns else self._space

    def _plan(self, kernel: Kernel, *, tentative: bool = False) -> Plan:
        given, rules = self._given, Rules.of(kernel)
        target = Engine(rules, self._space_for(kernel)).target
        default = sizing.default_ess(target, self._space.ndim)
        ess = given.target_ess or (None if given.nsteps else default)
        learning = isinstance(kernel, LearnedProposal)
        nchains = given.nchains or sizing.default_nchains(rules, target, ess, learning=learning)
        if isinstance(kernel, LearnedProposal) and not kernel.planned_ess:
            kernel = replace(
                kernel,
                planned_ess=ess or min(default, max(400, nchains * (given.nsteps or 0) // 3)),
            )
        is_flexible = bool(ess) and not given.nchains
        return Plan(kernel, nchains, default, tentative, is_flexible=is_flexible, store=given.store)

    def _with_local(self, local: Kernel) -> Kernel:
        given = self._given.mcalg
        return (
            replace(given, local=local)
            if isinstance(given, LearnedProposal)
            else LearnedProposal(local=local)
        )

    @property
    def _is_open(self) -> bool:
        """Whether the script leaves the local steps to the run."""
        given = self._given.mcalg
        return given is None or (isinstance(given, LearnedProposal) and given.local is None)

    def _first_plan(self) -> Plan:
        given, saved = self._given, self._run.peek("mcmc")
        if stored := plan_in(saved) or plan_of_format_1(saved):
            asked = settings_of(given.mcalg, "mcalg") | {"nchains": repr(given.nchains)}
            held = settings_of(stored.kernel, "mcalg") | {"nchains": repr(stored.nchains)}
            if reason := changed_setting(held, {k: x for k, x in asked.items() if x != "None"}):
                raise saved.refuse(reason)
            if stored.store != given.store:
                raise saved.refuse(f"it has store = {stored.store}, but this run has {given.store}")
            return stored._replace(tentative=stored.tentative and self._is_open)
        if given.mcalg and not self._is_open:
            return self._plan(given.mcalg)
        if not self._adjustable(True).is_differentiable:
            return self._plan(self._with_local(MetropolisHastings()))
        return self._plan(self._with_local(LockstepHMC()), tentative=True)

    def _resolved(self, plan: Plan) -> MCMCSampling:
        given, ess = self._given, self._given.target_ess
        if not (ess or given.nsteps):
            ess = plan.default_ess or self._plan(plan.kernel).default_ess
        return replace(given, mcalg=plan.kernel, nchains=plan.nchains, target_ess=ess)

    def until_one_holds(self) -> tuple[MCMCSampling, Outcome]:
        plan, budget = self._first_plan(), self._budget
        while True:
            settings, causes = self._resolved(plan), list(plan.restarts)
            local: Kernel = HamiltonianMC(target_acceptance=0.9)
            try:
                outcome = Driver(
                    settings, plan, self._space_for(plan.kernel), self._run, budget
                ).run()
            except UnusableGradientError:
                if not plan.tentative:
                    raise
                local = MetropolisHastings()
            else:
                info = outcome.info
                causes += info["restart_causes"]
                blame = [doubt for doubt in outcome.doubts if Concern.KERNEL in doubt.concern]
                # Trajectories of another length are no remedy for what a proposal lacks.
                is_final = outcome.limit or outcome.inherited or info["independence"]
                if is_final or self._space.discrete or not (plan.tentative and blame):
                    info |= {"restarts": len(causes), "restart_causes": tuple(causes)}
                    nchains = int(outcome.samples.info["chainid"].max()) + 1
                    return replace(settings, nchains=nchains) if info[
                        "nsteps"
                    ] else settings, outcome
                causes.append(f"NUTS took over: {blame[0].message.split('. ')[0]}")
            plan = self._plan(self._with_local(local))._replace(
                attempt=plan.attempt + 1, abandoned=budget.spent, restarts=tuple(causes)
            )
