"""Choosing how steps are taken, and compiling what that needs while other work goes on."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from batjax.densities import Space
from batjax.execution import Workers
from batjax.exploration.shape import (
    Adjustment,
    Centring,
    Mixing,
    Surveyor,
    has_hierarchy,
    is_hard_to_refit,
)
from batjax.exploration.sizing import WIDE
from batjax.exploration.stepping._engine import Engine
from batjax.exploration.stepping._mixer import Mixer
from batjax.exploration.stepping._offers import values_at
from batjax.exploration.stepping._requests import Request, Segment
from batjax.exploration.stepping._walker import Walker
from batjax.numerics import Stream
from batjax.staging import float_dtype

Serve = Callable[[Request], Segment]

# Beyond both of these a proposal is often out of reach, and compiling for one in vain is dear.
_LIKELY_DIMENSIONS, _CHEAP = 100, 1e5
# Above this many operations, the values of many rows are shared between two threads.
_WORTH_SHARING = 2e7


class Stepper:
    """If a proposal is `expected`, the loop is compiled only once it turns out to be needed.

    Counts decide that, and never a clock, since the two ways differ in their noise.
    """

    def __init__(
        self,
        engine: Engine,
        nchains: int,
        workers: Workers,
        *,
        expected: bool,
        on_host: bool = False,
    ) -> None:
        expected &= (
            on_host or engine.space.ndim <= _LIKELY_DIMENSIONS or engine.target.cost < _CHEAP
        )
        # Many discrete coordinates take a call each, and no proposal is likely to serve them.
        expected &= on_host or not is_hard_to_refit(engine.rules.fixed_evaluations())
        self.engine, self._workers, self._expected = engine, workers, expected
        self._walker, self._on_host = (
            Walker(engine, nchains, workers),
            expected and engine.rules.lockstep,
        )
        self._has_loop = False
        # A grown mixture has many chains, whose steps are always taken on the host.
        self.wide_chains = max(nchains, WIDE)
        self._wide = Walker(engine, self.wide_chains, workers, is_brief=False)
        # Outside code is not called at a point that is not finite.
        self._nowhere = np.full(
            (1, engine.space.ndim), np.nan if engine.calls_host else 0.0, float_dtype()
        )
        self._jobs: dict[str, Future[Any]] = {}

    def compile(self) -> None:
        """Compilation is most of a short fit, so what is needed later is compiled meanwhile."""
        engine, space, nowhere = self.engine, self.engine.space, self._nowhere
        jobs: dict[str, Callable[[], Any]] = {}
        if not self._on_host:
            jobs["noise"] = engine.compile_noise
        if has_hierarchy(space):
            jobs["survey"] = partial(space.surveyed, space.neutral, nowhere, nowhere, space.neutral)
        if self._expected:
            jobs["values"] = partial(values_at, space, nowhere)
        jobs["points"] = partial(space.points, nowhere)
        self._jobs = dict(zip(jobs, self._workers.in_sequence(jobs.values()), strict=True))
        if self._on_host:
            self._walker.evaluate(space, nowhere)
        else:
            engine.compile_loop()
            self.wait_for("noise")

    def prepare_offers(self, *, with_steps: bool = False) -> None:
        """Compile before the tasks start, each of which would do so for itself."""
        if "values" not in self._jobs:
            job = partial(values_at, self.engine.space, self._nowhere)
            (self._jobs["values"],) = self._workers.in_sequence([job])
            if with_steps:
                self._walker.evaluate(self.engine.space, self._nowhere)
        self.wait_for("values")

    def is_ready(self, job: str) -> bool:
        return job not in self._jobs or self._jobs[job].done()

    def wait_for(self, job: str) -> None:
        """Calling a function that is still being compiled would compile it a second time."""
        if job in self._jobs:
            self._jobs[job].result()

    def evaluate(self, space: Space, z: np.ndarray) -> Any:
        """What the engine's target gives at each row."""
        return (self._walker if self._on_host else self.engine).evaluate(space, z)

    def values(self, space: Space, z: np.ndarray) -> np.ndarray:
        """The log-density alone, of many rows."""
        self.prepare_offers()
        if len(z) * space.value.cost < _WORTH_SHARING or space.calls_host:
            return values_at(space, z)
        return np.concatenate(self._workers.on_threads(values_at, space, np.array_split(z, 2)))

    def from_neutral(self, adjustment: Adjustment | None, z: np.ndarray) -> np.ndarray:
        """Rows of the engine's own space, in the coordinates of a centring."""
        space = self.engine.space
        if adjustment is None or not has_hierarchy(space):
            return z
        return self.surveyor(space.neutral, z, 0 * z)(adjustment).position

    def surveyor(self, old: Centring, position: np.ndarray, gradient: np.ndarray) -> Surveyor:
        self.wait_for("survey")
        assert has_hierarchy(self.engine.space)
        return partial(self.engine.space.surveyed, old, position, gradient)

    def for_burnin(self, *, long: bool) -> Serve:
        return self._walker.run if self._on_host and not long else self._in_loop

    def for_sampling(self, mixing: Mixing | None, stream: Stream, nchains: int) -> Serve:
        if mixing:
            walker = self.wide if nchains >= WIDE and mixing.log_steps is not None else self._walker
            return Mixer(walker, mixing, stream, self._workers).run
        return self._in_loop

    def expect_wide(self) -> None:
        """Starts to compile the wide walker's program."""
        if "wide" not in self._jobs:
            job = partial(self._wide.evaluate, self.engine.space, self._nowhere)
            (self._jobs["wide"],) = self._workers.in_sequence([job])

    @property
    def wide(self) -> Walker:
        self.wait_for("wide")
        return self._wide

    def expect_loop(self) -> None:
        if self._on_host and not self._has_loop and "loop" not in self._jobs:
            (self._jobs["loop"],) = self._workers.in_sequence([self.engine.compile_loop])

    def _in_loop(self, request: Request) -> Segment:
        if self._on_host and not self._has_loop:
            # Before the groups start, each of which would compile it for itself.
            noise = self._workers.in_background(self.engine.compile_noise)
            self.wait_for("loop")
            self.engine.compile_loop()
            noise.result()
            self._has_loop = True
        return self.engine.run(request, self._workers)
