"""The steps that count: after burn-in, up to a number of steps or an effective sample size."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from batjax.densities._starts import infinity_error
from batjax.execution._workers import Workers
from batjax.numerics._streams import Stream
from batjax.samples import DensitySampleVector, GeyerESS
from batjax.samples._convergence import Convergence, ConvergenceTest, chains_of
from batjax.samples._vector import Origin
from batjax.sampling._engine import Engine, Request, Segment, Totals
from batjax.sampling._kernel import Tuning
from batjax.sampling._loop import Chains
from batjax.sampling._records import Fault, Note, positions

# A run that is only given a target ESS stops before its samples pass this many numbers.
_MAX_NUMBERS = 5e8
_SHARES = 2


@dataclass(frozen=True)
class Goal:
    nsteps: int | None
    target_ess: float | None
    thin: int
    test: ConvergenceTest


class Production:
    """Asks for steps with `request`, and takes them in with `absorb`, until it is `done`.

    It pauses at step counts that follow from the samples alone. There it converts the new rows
    to the user's space, measures the ESS, and decides how far to go.
    """

    def __init__(self, engine: Engine, goal: Goal, stream: Stream, workers: Workers) -> None:
        self._engine, self._goal, self._stream, self._workers = engine, goal, stream, workers
        self.step = 0
        self.done = self.stalled = False
        self.totals = Totals(0, 0, 0)
        self.nan_example: np.ndarray | None = None
        self._history: list[tuple[int, float]] = []

    def start(self, chains: Chains, tuning: Tuning, count: int) -> None:
        self.chains, self.tuning = (
            jax.tree.map(lambda x: x[:count], chains),
            self._engine.kernel._freeze(tuning),
        )
        self._keys = self._stream.words_at(np.arange(count))
        # For each chain: records not yet converted, with their step numbers; and finished columns.
        self._pending: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in range(count)]
        self._columns: list[list[Any]] = [[] for _ in range(count)]
        self.length = self._goal.nsteps or 0
        if self._goal.target_ess:
            # No kernel does better than this, so the first stretch never overshoots.
            each = self._engine.space.ndim * 3 if self._engine.kernel._counts_repeats else 1.5
            self._aim_at(max(50, min(self._goal.target_ess, 4000) * each / count))

    def _aim_at(self, steps: float) -> None:
        thin = self._goal.thin
        self.length = min(int(np.ceil(steps / thin)) * thin, self._goal.nsteps or 2**31 - 1)

    def request(self) -> Request:
        thin = self._goal.thin
        return Request(
            self.chains, self._keys, self.tuning, self.step, self.length, 0.0, thin, False
        )

    def absorb(self, request: Request, segment: Segment) -> None:
        self.chains = segment.chains
        self.totals += segment.totals
        for chain in np.flatnonzero(segment.totals.faults[:, Fault.INFINITY]):
            raise infinity_error(self._engine.space, self.chains.suspect[chain])
        if (met := np.flatnonzero(self.totals.faults[:, Fault.NAN])).size:
            self.nan_example = self.chains.suspect[met[0]]
        thin = self._goal.thin
        steps = np.arange(request.start + -request.start % thin, request.stop, thin)
        for pending, records in zip(self._pending, segment.records, strict=True):
            if self._counts_repeats:
                fresh = (records[:, Note.MOVED] > 0) | (steps == 0)
                pending.append((records[fresh], steps[fresh]))
            else:
                pending.append((records, steps))
        self.step = request.stop
        if self.step == self.length:
            self._review()

    @property
    def _counts_repeats(self) -> bool:
        return self._engine.kernel._counts_repeats and self._goal.thin == 1

    def _review(self) -> None:
        self.measure()
        target = self._goal.target_ess
        if not target or self.step == self._goal.nsteps or (self.ess >= target and self.verdict):
            self.done = True
            return
        self._history.append((self.step, self.ess))
        stalled = any(self.step >= 16 * step and self.ess < 2 * ess for step, ess in self._history)
        # Enough for the target long ago, and still the chains disagree.
        stalled |= self.ess > 16 * max(target, 100 * len(self._keys))
        # Aim a little past the target, by about the error of the estimate.
        growth = target / self.ess * (1.04 + 3 / np.sqrt(self.ess)) if self.ess < target else 1.5
        if growth > 12:
            # A rough estimate is only trusted as far as a second look, at a small part of the cost.
            growth = min(max(growth / 8, 4), 40 if self.ess > 200 else 4)
        size = len(self.samples) * (self._engine.space.layout.size + len(self.samples.info) + 2)
        if not self._goal.nsteps and (stalled or size * min(growth, 1.5) > _MAX_NUMBERS):
            self.done = self.stalled = True
        else:
            self._aim_at(
                self.step * (growth if self._goal.nsteps else min(growth, _MAX_NUMBERS / size))
            )

    def _convert(self, group: range) -> None:
        """Turn the pending records of some chains into columns, in one batch."""
        parts = [part for chain in group for part in self._pending[chain]]
        counts = [sum(len(steps) for _, steps in self._pending[chain]) for chain in group]
        if not sum(counts):
            return
        records, steps = (np.concatenate(column) for column in zip(*parts, strict=True))
        space = self._engine.space
        varying, shift = space.point_map.map(positions(records, space.ndim))
        columns = {
            "v": varying,
            "logd": records[:, Note.LOGP] + shift,
            "stepno": steps,
        }
        if self._engine.kernel._uses_gradient:
            columns["acceptance"] = records[:, Note.ACCEPTANCE].copy()
            columns["energy"] = records[:, Note.ENERGY].copy()
            columns["nleapfrog"] = records[:, Note.EVALUATIONS].astype(np.int32)
            columns["divergent"] = records[:, Note.FAULT] == Fault.DIVERGENCE
        ends = np.cumsum(counts)
        for chain, start, end in zip(group, ends - counts, ends, strict=True):
            self._columns[chain].append(
                jax.tree.map(lambda x, at=slice(start, end): x[at], columns)
            )
            self._pending[chain] = []

    def _collect(self) -> None:
        count, width = len(self._keys), self._engine.width
        groups = [range(first, min(first + width, count)) for first in range(0, count, width)]
        for job in [self._workers.in_background(self._convert, group) for group in groups]:
            job.result()
        sizes = [sum(len(part["stepno"]) for part in parts) for parts in self._columns]
        columns = jax.tree.map(
            lambda *x: np.concatenate(x), *(p for ps in self._columns for p in ps)
        )
        ends = np.cumsum(sizes)
        # Views of the joined columns replace the pieces, so that the samples are held only once.
        self._columns = [
            [jax.tree.map(lambda x, at=slice(start, end): x[at], columns)]
            for start, end in zip(ends - sizes, ends, strict=True)
        ]
        weight = None
        if self._counts_repeats:
            following = np.roll(columns["stepno"], -1)
            following[ends - 1] = self.step
            weight = following - columns["stepno"]
        space = self._engine.space
        v, logd = space.with_constants(columns.pop("v"), ends[-1]), columns.pop("logd")
        info = {"chainid": np.repeat(np.arange(count, dtype=np.int32), sizes), **columns}
        samples = DensitySampleVector(v, logd, weight, info)
        self.samples = samples._with_origin(Origin(periodic=space.periodic))

    def _sizes(self, wanted: np.ndarray) -> np.ndarray:
        """The ESS of the numbers marked `wanted`, worked out on several threads."""
        shares = [wanted & (wanted.cumsum() % _SHARES == share) for share in range(_SHARES)]
        estimate = partial(GeyerESS()._sizes, self.samples, spread=True)
        jobs = [
            (at, self._workers.in_background(partial(estimate, only=at)))
            for at in shares
            if at.any()
        ]
        sizes = np.full(len(wanted), np.nan)
        for at, job in jobs:
            sizes[at] = job.result()
        return sizes

    def measure(self) -> None:
        """Bring `samples`, `ess` and `verdict` up to the present step."""
        self._collect()
        judged = self._workers.in_background(
            lambda: self._goal.test._judge(chains_of(self.samples))
        )
        sizes = self._sizes(np.ones(len(self.samples.labels), bool))
        self.ess = 1.0 if np.isnan(sizes).all() else float(np.nanmin(sizes))
        self.verdict: Convergence = judged.result()
