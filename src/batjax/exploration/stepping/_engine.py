"""Spreading chains over workers in groups of one fixed width, each in the compiled loop."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from batjax.densities import NoDensityTransform, PriorToGaussian, Space, evaluate_rows
from batjax.execution import Workers
from batjax.exploration.kernels import DENSE_LIMIT, PATTERN, Rules, State, Tuning, with_discrete
from batjax.exploration.shape import AdjustableSpace, Adjustment, MixedSpace
from batjax.exploration.stepping._loop import Chains, Controls, Noise, advance, draw_noise
from batjax.exploration.stepping._requests import Recorder, Request, Segment
from batjax.staging import Staged, float_dtype, on_accelerator, place

# In prior standard deviations: a step this much further out has a prior factor below e^-18.
REACH = 6.0
_BUFFER_SIZE, _MOST_ROWS = 2**16, 1024
# For more points than fill this many groups, wide batches repay their own compilation.
_FEW_GROUPS = 64


def to_device(tree: Any, ndevices: int = 1, axis: int | None = None) -> Any:
    """Arrays of exactly the types that the loop was compiled for."""

    def typed(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(float_dtype() if array.dtype.kind == "f" else np.int32, copy=False)

    return place(jax.tree.map(typed, tree), ndevices, axis)


@dataclass(frozen=True, eq=False)
class Engine:
    """A kernel on a target. The results depend on `width`, but on no count of threads.

    A group of `width` chains is shared out evenly among `ndevices`.
    """

    rules: Rules
    space: Space
    width: int = 1
    ndevices: int = 1

    def __post_init__(self) -> None:
        if isinstance(space := self.space, MixedSpace):
            sites = tuple(np.flatnonzero(space.is_discrete).tolist())
            object.__setattr__(self, "rules", with_discrete(self.rules, sites, space.discrete))

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker process uses one device, whatever this one has.
        return Engine, (self.rules, self.space, self.width)

    def adjusted(self, adjustment: Adjustment | None) -> Space:
        if adjustment is None or not isinstance(self.space, AdjustableSpace):
            return self.space
        return self.space.adjusted(adjustment)

    def target_in(self, space: Space) -> Staged:
        return space.value_and_gradient if self.rules.uses_gradient else space.value

    @property
    def target(self) -> Staged:
        return self.target_in(self.space)

    @property
    def calls_host(self) -> bool:
        return self.target.graph.calls_host

    @property
    def rows(self) -> int:
        """The steps in one buffer. Buffers begin at multiples of it, wherever a request does."""
        size = _BUFFER_SIZE * (64 if on_accelerator() else 1) * self.ndevices
        return 1 << int(np.log2(np.clip(size / self.width / (self.space.ndim + 4), 8, _MOST_ROWS)))

    @property
    def reach(self) -> float:
        gaussian = self.space.has_prior and isinstance(self.space.trafo, PriorToGaussian)
        return REACH if gaussian else np.inf

    @property
    def widest(self) -> float:
        """No mode is wider than this: the width of a transformed prior, or else a huge number."""
        transformed = self.space.has_prior and not isinstance(self.space.trafo, NoDensityTransform)
        return 1.0 if transformed else float(np.finfo(float_dtype()).max ** 0.3)

    def first_tuning(self) -> Tuning:
        ndim = self.space.ndim
        first = self.rules.first_tuning(np.eye(ndim) if ndim <= DENSE_LIMIT else np.ones(ndim))
        # With room for refinements, so that one compiled loop serves throughout.
        return self.rules.refining(first, 0)

    def compile_noise(self) -> None:
        self._noise(np.zeros((self.width, 2), np.uint32), 0)

    def compile_loop(self) -> None:
        """Compile ahead, by taking no step, so that it can overlap with other work."""
        self._stand_at(self.space, np.zeros((self.width, self.space.ndim)), steps=0)

    def _noise(self, keys: np.ndarray, offset: int) -> Noise:
        arguments = place(keys, self.ndevices, 0), to_device(offset, self.ndevices)
        return draw_noise(self.rules, self.space.ndim, self.rows, *arguments, self.ndevices)

    def evaluate(self, space: Space, z: np.ndarray) -> Any:
        """What the target gives at each row; from the loop if it can, to compile less."""
        if not self.rules.lockstep or len(z) > _FEW_GROUPS * self.width:
            return evaluate_rows(self.target_in(space), z)
        states = [self._stand_at(space, z[members], steps=1) for members in self._groups(len(z))]
        _, logp, gradient = jax.tree.map(lambda *x: np.concatenate(x)[: len(z)], *states)
        return (logp, gradient) if self.rules.uses_gradient else logp

    @cached_property
    def _idle_inputs(self) -> tuple[Tuning, Noise]:
        tuning = self.first_tuning()._replace(lengths=np.ones(PATTERN, int))
        noise = Noise(
            *(np.ones((self.rows, self.width, n)) for n in self.rules.draws(self.space.ndim))
        )
        return to_device(tuning, self.ndevices), to_device(noise, self.ndevices, 1)

    def _stand_at(self, space: Space, z: np.ndarray, steps: int) -> State:
        gradient = np.zeros((self.width, self.space.ndim * self.rules.uses_gradient))
        chains = Chains(State(z, np.zeros(self.width), gradient), np.full(self.width, -np.inf), z)
        tuning, noise = self._idle_inputs
        controls = to_device(Controls(0, 0, steps, 0.0, 0.0, probing=1), self.ndevices)
        target, chains = (
            place(self.target_in(space), self.ndevices),
            to_device(chains, self.ndevices, 0),
        )
        return jax.device_get(
            advance(self.rules, target, tuning, chains, noise, controls, self.ndevices)[0].state
        )

    def _groups(self, count: int) -> np.ndarray:
        """The members of each group. The last is filled up with copies, to be dropped again."""
        places = np.arange(-(-count // self.width) * self.width).reshape(-1, self.width)
        return np.minimum(places, count - 1)

    def run(self, request: Request, workers: Workers) -> Segment:
        count, requests = len(request.keys), []
        for members in self._groups(count):
            chains, keys = jax.tree.map(lambda x, m=members: x[m], (request.chains, request.keys))
            if self.calls_host:
                # The copies would be calls that nothing counts. Outside code is not called at NaN.
                chains.state.position[1:][np.diff(members) == 0] = np.nan
            requests.append(request._replace(chains=chains, keys=keys))
        whole = jax.tree.map(
            lambda *x: np.concatenate(x), *workers.map(Engine.run_group, self, requests)
        )
        chains, totals, counts = jax.tree.map(
            lambda x: x[:count], (whole.chains, whole.totals, whole.counts)
        )
        return Segment(
            chains, totals, whole.records[: counts.sum()], whole.steps[: counts.sum()], counts
        )

    def run_group(self, request: Request) -> Segment:
        target = place(self.target_in(self.adjusted(request.adjustment)), self.ndevices)
        tuning = to_device(request.tuning, self.ndevices)
        chains = to_device(request.chains, self.ndevices, 0)
        rows, recorder = self.rows, Recorder(request)
        for offset in range(request.start // rows * rows, request.stop, rows):
            first, end = max(request.start - offset, 0), min(request.stop - offset, rows)
            controls = to_device(
                Controls(offset, first, end, request.gain, self.reach), self.ndevices
            )
            noise = self._noise(request.keys, offset)
            chains, buffer = advance(
                self.rules, target, tuning, chains, noise, controls, self.ndevices
            )
            recorder.add(jax.device_get(buffer)[first:end])
        return recorder.segment(jax.device_get(chains))
