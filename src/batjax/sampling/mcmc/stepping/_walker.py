"""Local steps taken in NumPy, with one compiled call for each evaluation of all chains.

Compiling the loop takes about a second more than compiling the density. That is worth it for many
thousands of calls, but not for a short burn-in or for a few steps between independence steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from batjax.densities import Space
from batjax.execution import Workers
from batjax.numerics import Stream
from batjax.sampling.mcmc.kernels import Density
from batjax.sampling.mcmc.stepping._engine import Engine
from batjax.sampling.mcmc.stepping._loop import Chains, Controls, Noise, take_step
from batjax.sampling.mcmc.stepping._requests import Recorder, Request, Segment
from batjax.staging import Staged, float_dtype, on_accelerator

# The steps whose noise is drawn at once.
_ROWS = 32
# Above this many operations for one call, it repays handing half of the rows to another thread.
_WORTH_SHARING = 6e6
# Below this many, a call is mostly overhead, and optimising its code does not repay the time.
_WORTH_OPTIMISING = 1e6
# The arrays of one call should stay within a core's cache.
_CACHED_NUMBERS = 2**17


class Walker:
    """Serves the requests that an `Engine` serves, for a lockstep kernel."""

    def __init__(self, engine: Engine, nchains: int, workers: Workers) -> None:
        self.engine, self._workers, target = engine, workers, engine.target
        self._shared = target.cost * nchains > _WORTH_SHARING and not (
            engine.calls_host or on_accelerator()
        )
        self._width = -(-nchains // target.ndevices)
        if self._shared:
            self._width = int(
                np.clip(_CACHED_NUMBERS // target.graph.largest, 1, -(-self._width // 2))
            )
        self._hasty = target.cost * nchains < _WORTH_OPTIMISING and not on_accelerator()
        self._noise: tuple[tuple[bytes, int], Noise] | None = None

    def _rows(self, target: Staged, z: np.ndarray) -> Any:
        apply = partial(target.map, width=self._width, hasty=self._hasty)
        z = z.astype(float_dtype(), copy=False)
        if not self._shared or len(z) < 2:
            return apply(z)
        job = self._workers.in_background(apply, z[len(z) // 2 :])
        return jax.tree.map(lambda *x: np.concatenate(x), apply(z[: len(z) // 2]), job.result())

    def evaluate(self, space: Space, z: np.ndarray) -> Any:
        return self._rows(self.engine.target_in(space), z)

    def _noise_at(self, keys: np.ndarray, step: int) -> Noise:
        place, count = (keys.tobytes(), step // _ROWS), len(keys)
        if self._noise is None or self._noise[0] != place:
            stream = Stream((int(keys[0, 0]), int(keys[0, 1]))).at(step // _ROWS)
            sizes = self.engine.rules.draws(self.engine.space.ndim)
            draws = stream.quick_draws(*(_ROWS * count * size for size in sizes))
            self._noise = place, Noise(*(x.reshape(_ROWS, count, -1) for x in draws))
        return Noise(*(x[step % _ROWS] for x in self._noise[1]))

    def stepper(
        self, request: Request
    ) -> Callable[[Chains, int, int, int], tuple[Chains, np.ndarray]]:
        """`(chains, start, stop, stale)` -> the chains and records, under this request's tuning."""
        engine = self.engine
        density = Density(
            partial(self._rows, engine.target_in(engine.adjusted(request.adjustment)))
        )

        def walk(chains: Chains, start: int, stop: int, stale: int) -> tuple[Chains, np.ndarray]:
            controls, records = Controls(0, start, stop, request.gain, engine.reach, 0, stale), []
            with np.errstate(all="ignore"):
                for step in range(start, stop):
                    noise = self._noise_at(request.keys, step)
                    chains, record = take_step(
                        engine.rules, density, request.tuning, chains, noise, (step, controls)
                    )
                    records.append(record)
            return chains, np.array(records)

        return walk

    def run(self, request: Request) -> Segment:
        recorder = Recorder(request)
        chains, records = self.stepper(request)(request.chains, request.start, request.stop, 0)
        recorder.add(records)
        return recorder.segment(chains)
