"""The steps that count: after burn-in, up to a number of steps or an effective sample size."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from batjax.execution import Workers
from batjax.exploration.kernels import Fault
from batjax.exploration.stepping import Totals, Trace
from batjax.samples import (
    BrooksGelmanConvergence,
    Convergence,
    ConvergenceTest,
    DensitySampleVector,
    SampleTable,
    chains_of,
    effective_sizes,
    judge,
)
from batjax.sampling.mcmc._limits import MOST_STEPS
from batjax.sampling.mcmc.production._blocks import Block
from batjax.sampling.mcmc.production._rows import Rows, StreamedRows
from batjax.sampling.mcmc.production._selection import Selection, Watch

# A run that is only given a target ESS stops before its samples pass this many numbers.
_MAX_NUMBERS = 5e8
# The convergence test sees evenly spaced rows if there are more numbers than this.
_MOST_JUDGED = 2**23
_SHARES = 2
# A convergence test at 1.1 can tell agreement from noise if each chain has this effective size,
# or a multiple of it where the test looks along the worst of many directions.
_TELLING_SIZE = 30
# The first pause comes at about this effective size, and that of a run by steps at these rows.
_FIRST_SIZE, _FIRST_ROWS = 2500, 6000
# Local steps alone are dearer, and may yet turn out to diverge.
_FIRST_LOCAL_SIZE = 700


@dataclass(frozen=True)
class Goal:
    nchains: int
    nsteps: int | None
    target_ess: float | None
    thin: int
    test: ConvergenceTest
    # The fewest steps, of all chains together, that one effective sample is thought to take.
    steps_per_sample: float
    # The share of the steps that are independence steps.
    independence: float
    # A folder for the samples, if they are not to be held in memory.
    storage: Path | None = None


class Production:
    """Takes in blocks of samples with `absorb`, until it is `done`.

    It pauses at step counts that follow from the samples alone, and so are the same in a run that
    resumes. There it measures the ESS, and decides how far to go.
    """

    def __init__(self, selection: Selection, goal: Goal, workers: Workers) -> None:
        self.selection, self.goal, self._workers = selection, goal, workers
        self._rows = (
            StreamedRows(selection, goal.thin, workers, goal.nchains, goal.storage)
            if goal.storage
            else Rows(selection, goal.thin, workers)
        )
        self.step, self.totals = 0, Totals.none(goal.nchains)
        # The steps that earlier releases took.
        self._inherited = 0
        self.done = self.stalled = self.is_full = self.paused = False
        self._watch = Watch()
        # The label of a parameter that is not stored, if the chains disagree most about that.
        self.disputed: str | None = None
        self.ess = np.inf
        self.nan_example: str | None = None
        self._history: list[tuple[int, float]] = []
        self._target = goal.target_ess or 0.0
        self._traces: list[Trace] = []
        if goal.target_ess:
            first = _FIRST_SIZE if goal.independence else _FIRST_LOCAL_SIZE
            self._aim_at(
                max(50, min(goal.target_ess, first) * goal.steps_per_sample / goal.nchains)
            )
        else:
            early = _FIRST_ROWS * goal.steps_per_sample / goal.nchains
            self._aim_at(early if 3 * early < (goal.nsteps or 0) else np.inf)

    def _aim_at(self, steps: float) -> None:
        thin = self.goal.thin
        self._pause = int(min(np.ceil(steps / thin) * thin, self.goal.nsteps or MOST_STEPS))

    @property
    def next_stop(self) -> int:
        """The step that the next block must not pass."""
        return min(self._pause, (self.step // self._rows.period + 1) * self._rows.period)

    @property
    def expected_steps(self) -> int:
        """How long the whole run will be, as far as is known."""
        goal = self.goal
        if not goal.target_ess:
            return goal.nsteps or self._pause
        step, ess = (
            self._history[-1] if self._history else (goal.steps_per_sample / goal.nchains, 0.7)
        )
        return int(min(max(self._pause, step * goal.target_ess / ess), goal.nsteps or np.inf))

    @property
    def slowest(self) -> str:
        """The label of the parameter that has the least effective sample size."""
        return self.selection.layout.labels[int(np.argmin(np.nan_to_num(self.sizes, nan=np.inf)))]

    @property
    def divergences(self) -> int:
        return int(self.totals.faults[:, Fault.DIVERGENCE].sum())

    @property
    def local_steps(self) -> int:
        """Those of all chains that could have diverged."""
        jumps = (self.step - self._inherited) * self.goal.independence
        return round((self.step - jumps) * self.goal.nchains)

    @property
    def trace(self) -> Trace | None:
        """That of the steps with the present proposal, if there is one."""
        if len(self._traces) > 1:
            self._traces = [Trace.joined(self._traces)]
        return self._traces[0] if self._traces else None

    def absorb(self, block: Block) -> None:
        """A stored block may reach beyond the goal. It is kept whole, unless `nsteps` is less."""
        while self.step != self.goal.nsteps:
            if self.done:
                self.done = self.stalled = self.is_full = False
                self._aim_at(np.inf)
            part, block = (
                block.cut_at(self.next_stop) if block.stop > self.next_stop else (block, block)
            )
            self._rows.add(part)
            self.step, self.totals = part.stop, self.totals.plus(part.totals)
            self.nan_example = self.nan_example or part.nan_example
            if part.moments:
                self._watch.add(part.moments)
            self._traces += filter(None, [part.trace])
            if len(self._traces) > 64:
                self._traces = [Trace.joined(self._traces)]
            self.paused = self.step == self._pause
            if self.paused:
                self._review()
            if part is block:
                break

    def inherit(self, block: Block) -> None:
        self.absorb(block._replace(trace=None))
        self._inherited = self.step

    def end_at(self, step: int) -> None:
        """Give up the goal, and take no more steps than these."""
        self.goal = replace(self.goal, nsteps=min(self.goal.nsteps or step, step), target_ess=None)
        self._aim_at(np.inf)

    def settle(self) -> None:
        """After the stored blocks: if they went beyond the goal, see where that leaves the run."""
        if (
            self.goal.target_ess
            and not self.paused
            and any(ess >= self.goal.target_ess for _, ess in self._history)
        ):
            self._review()

    @property
    def _telling_ess(self) -> float:
        """Below this, chains that agree fail the convergence test by noise alone."""
        nchains, test = max(self.goal.nchains, 2), self.goal.test
        directions = self.selection.layout.size if isinstance(test, BrooksGelmanConvergence) else 4
        noise = (1 + (directions / (nchains - 1)) ** 0.5) ** 2
        return _TELLING_SIZE * nchains * noise * 0.1 / (test.threshold - 1)

    def _review(self) -> None:
        target, nsteps = self.goal.target_ess and self._target, self.goal.nsteps
        if not target and self.step != nsteps:
            self._aim_at(np.inf)
            return
        self.measure()
        self._history.append((self.step, self.ess))
        if target and self.ess >= target and not self.verdict:
            # Once, and to a size that is fixed in advance. There the verdict stands.
            target = self._target = max(target, self._telling_ess)
        if not target or self.step == nsteps or self.ess >= target:
            self.done = True
            return
        stalled = any(self.step >= 16 * step and self.ess < 2 * ess for step, ess in self._history)
        # One long stay in a tail spoils the estimate for a while, which is no stall.
        stalled &= not self.goal.independence or self.step * self.goal.nchains > 100 * target
        # Aim a little past the target, by about the error of the estimate.
        growth = target / self.ess * (1.02 + 2 / np.sqrt(self.ess))
        if growth > 12:
            # A rough estimate is only trusted as far as a second look, at a small part of the cost.
            growth = min(max(growth / 8, 4), 40 if self.ess > 200 else 4)
        elif growth > 4 and self.ess < 500:
            growth = max(2, growth / 3)
        elif growth > 1.5 and self.ess > 200:
            # One long stay in a tail spoils the estimate, and fades faster than the steps grow.
            best = max(ess / step for step, ess in self._history) * self.step
            spoilt = (
                self.ess < 0.6 * best
                or self.step * self.goal.nchains > 3 * self.ess * self.goal.steps_per_sample
            )
            growth = max(1.4, growth**0.5 if spoilt and self.goal.independence else 0.8 * growth)
        elif self.ess < min(200, target / 2):
            # Chains this short understate their worth, and a further look at them costs little.
            growth = 0.9 * target / self.ess
        size = len(self.samples) * (self.selection.layout.size + len(self.samples.info) + 2)
        size = 1 if self.goal.storage else size
        if not nsteps and (stalled or size * min(growth, 1.5) > _MAX_NUMBERS):
            self.done = self.stalled = True
            self.is_full = not stalled
        else:
            self._aim_at(self.step * (growth if nsteps else min(growth, _MAX_NUMBERS / size)))

    def _verdict(self, table: SampleTable) -> Convergence:
        stride = -(-len(table) * table.layout.size // _MOST_JUDGED)
        return judge(
            self.goal.test,
            chains_of(table.rows(slice(None, None, stride)) if stride > 1 else table),
        )

    def measure(self) -> None:
        """Bring `samples`, `sizes`, `ess` and `verdict` up to the present step."""
        # The earlier samples must go before the new ones are joined.
        vars(self).pop("samples", None)
        samples, judged = self._rows.samples(self.step)
        self.samples: DensitySampleVector = samples
        table, background = SampleTable.of(judged), self._workers.in_background
        estimate, index = partial(effective_sizes, table, spread=True), np.arange(table.layout.size)
        shares = [index * _SHARES // len(index) == share for share in range(_SHARES)]
        jobs = [background(partial(estimate, only=at)) for at in shares if at.any()]
        self.verdict, self.disputed = self._verdict(table), None
        ratio, place = self._watch.worst()
        if ratio > max(self.verdict.value, self.verdict.threshold):
            self.verdict = Convergence(ratio, self.verdict.threshold)
            self.disputed = self.selection.others.labels[place]
        self.sizes = np.concatenate([job.result() for job in jobs])
        self.ess = 1.0 if np.isnan(self.sizes).all() else float(np.nanmin(self.sizes))
