"""The one MCMC driver: starts, burn-in and sampling, for any kernel."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from batjax.densities._space import Space
from batjax.execution import Context
from batjax.numerics._staging import float_dtype
from batjax.samples import DensitySampleVector
from batjax.sampling import _findings, _sizing
from batjax.sampling._burnin import Burnin
from batjax.sampling._engine import Engine
from batjax.sampling._findings import Finding
from batjax.sampling._launch import prepare_launch
from batjax.sampling._production import Goal, Production

if TYPE_CHECKING:
    from batjax.sampling._mcmc import MCMCSampling

# How long the host may be out of touch: progress, Ctrl-C and time limits wait for a round.
_ROUND_SECONDS = 0.25
# Burn-in cycles that locate a circular parameter, before its seam is turned away from there.
_SCOUTING_CYCLES = 4


class Outcome(NamedTuple):
    samples: DensitySampleVector
    info: dict[str, Any]
    findings: list[Finding]
    # Whether a clock ended the sampling.
    timed_out: bool


class Driver:
    """Runs `settings`, whose kernel and chain count are resolved, on `space`."""

    def __init__(self, settings: "MCMCSampling", space: Space, context: Context) -> None:
        assert settings.mcalg
        assert settings.nchains
        self._settings, self._context, self._nchains = settings, context, settings.nchains
        target = Engine(settings.mcalg, space, 1).target
        width = _sizing.group_width(settings.mcalg, target, settings.nchains)
        self._engine = Engine(settings.mcalg, space, width)
        self._nstarts = max(
            settings.nchains, settings.init.nstarts or _sizing.default_nstarts(target)
        )
        self._round_steps = 1
        self._doubts: list[Finding] = []

    def run(self, deadline: float, *, tentative: bool) -> Outcome:
        """A `tentative` run gives up early if another kernel should take over."""
        if self._engine.space.has_seams:
            self._turn_seams(deadline)
        burnin = self._start("burn-in", picky=tentative)
        limit = min(deadline, time.monotonic() + (self._settings.burnin.max_time or np.inf))
        while True:
            self._burn_in(burnin, limit)
            # Divergences too rare for burn-in to see send the chains back to it.
            careful = None if burnin.amiss else self._engine.kernel._more_careful(burnin.tuning)
            run = self._production(burnin, tentative)
            timed_out = self._sample(run, deadline, wary=tentative or bool(careful))
            if timed_out or not careful or not _findings.divergence_finding(run):
                break
            burnin.evaluations += int(run.totals.evaluations.sum())
            burnin.reopen(careful)
            limit = deadline
        findings = [*self._doubts, *_findings.burnin_findings(burnin)]
        findings += _findings.sample_findings(self._engine.space, run)
        info = _findings.diagnostics(burnin, run) | {"stalled": run.stalled}
        return Outcome(run.samples, info, findings, timed_out)

    def _burn_in(self, burnin: Burnin, deadline: float) -> None:
        while not burnin.done:
            self._advance(burnin)
            self._context.progress("burn-in", burnin.steps_taken, note=f"(cycle {burnin.cycle})")
            if not burnin.done and time.monotonic() > deadline:
                burnin.amiss = f"its time was up while {burnin.amiss or 'tuning was repeated'}"
                burnin.finish()

    def _production(self, burnin: Burnin, tentative: bool) -> Production:
        settings, context = self._settings, self._context
        goal = Goal(settings.nsteps, settings.target_ess, settings.thin, settings.convergence)
        if burnin.amiss and (settings.strict or tentative or not settings.nsteps):
            # No ESS can be promised now, and a short stretch is enough to look at.
            goal = replace(
                goal, nsteps=min(settings.nsteps or burnin.length, burnin.length), target_ess=None
            )
        run = Production(
            self._engine, goal, context._stream.at("sampling", burnin.cycle), context._workers
        )
        run.start(burnin.chains, burnin.tuning, self._nchains)
        return run

    def _sample(self, run: Production, deadline: float, *, wary: bool) -> bool:
        """Whether the time ran out. If `wary`, too many divergences end it at its next pause."""
        while not run.done:
            pause = run.length
            self._advance(run)
            self._context.progress("sampling", run.step, run.length, "steps of each chain")
            if wary and run.step == pause and _findings.divergence_finding(run):
                break
            if not run.done and time.monotonic() > deadline:
                run.measure()
                return True
        return False

    def _start(self, purpose: str, *, picky: bool = False) -> Burnin:
        engine, settings, context = self._engine, self._settings, self._context
        space, workers = engine.space, context._workers
        context.progress("burn-in", 0, note="(compiling)")
        # Compilation is most of a short fit, so its parts run side by side.
        compiling = workers.in_background(engine.compile_loop)
        noise = workers.in_background(engine.compile_noise)
        workers.in_background(space.points, np.zeros((1, space.ndim), float_dtype()))
        compiling.result()
        stream = context._stream.at("starts")
        launch = prepare_launch(engine, settings.init, self._nstarts, stream, picky=picky)
        self._doubts = [Finding(launch.doubt)] if launch.doubt else []
        noise.result()
        burnin = Burnin(engine, settings.burnin, settings.convergence, context._stream.at(purpose))
        burnin.start(launch.chains, launch.tuning)
        return burnin

    def _turn_seams(self, deadline: float) -> None:
        scout = self._start("scouting")
        while not scout.done and scout.cycle < _SCOUTING_CYCLES and time.monotonic() < deadline:
            self._advance(scout)
        space = self._engine.space
        space = space.centred_on(space.points(scout.chains.state.position)[0])
        self._engine = Engine(self._engine.kernel, space, self._engine.width)

    def _advance(self, phase: Burnin | Production) -> None:
        """One round. The clock sets its length, which has no effect on the samples."""
        request = phase.request()
        request = request._replace(stop=min(request.stop, request.start + self._round_steps))
        began = time.monotonic()
        segment = self._engine.run(request, self._context._workers)
        seconds, steps = time.monotonic() - began, request.stop - request.start
        self._round_steps = max(1, int(steps * min(_ROUND_SECONDS / (seconds + 1e-6), 50)))
        phase.absorb(request, segment)
