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
from batjax.exploration.kernels import Density, Note, State, whitened_state
from batjax.exploration.shape import Proposal, log_responsibilities
from batjax.exploration.shape.circles import from_turns, in_turns, log_slopes, to_turns
from batjax.exploration.stepping._engine import Engine
from batjax.exploration.stepping._loop import Chains, Controls, Noise, take_step
from batjax.exploration.stepping._requests import Recorder, Request, Segment
from batjax.numerics import Stream
from batjax.staging import Staged, float_dtype, on_accelerator

# The steps whose noise is drawn at once.
_ROWS, _MANY_CHAINS = 32, 64
# Above this many operations for one call, it repays handing half of the rows to another thread.
_WORTH_SHARING = 6e6
# Below this many, a call is mostly overhead, and optimising its code does not repay the time.
_WORTH_OPTIMISING = 1e6
# The arrays of one call should stay within a core's cache.
_CACHED_NUMBERS = 2**17


class Walker:
    """Serves the requests that an `Engine` serves, and takes the local steps between jumps."""

    def __init__(
        self, engine: Engine, nchains: int, workers: Workers, *, is_brief: bool = True
    ) -> None:
        self.engine, self._workers, target = engine, workers, engine.target
        self._shared = target.cost * nchains > _WORTH_SHARING and not (
            engine.calls_host or on_accelerator()
        )
        self._width = -(-nchains // target.ndevices)
        if self._shared:
            self._width = int(
                np.clip(_CACHED_NUMBERS // target.graph.largest, 1, -(-self._width // 2))
            )
        self._hasty = (
            is_brief and target.cost * nchains < _WORTH_OPTIMISING and not on_accelerator()
        )
        self._noise: tuple[tuple[bytes, int], Noise] | None = None

    def _rows(self, target: Staged, z: np.ndarray) -> Any:
        apply = partial(target.map, width=self._width, hasty=self._hasty)
        z = z.astype(float_dtype(), copy=False)
        if not self._shared or len(z) < 2:
            return apply(z)
        halves = self._workers.on_threads(lambda _, rows: apply(rows), None, np.array_split(z, 2))
        return jax.tree.map(lambda *x: np.concatenate(x), *halves)

    def evaluate(self, space: Space, z: np.ndarray) -> Any:
        return self._rows(self.engine.target_in(space), z)

    def _noise_at(self, keys: np.ndarray, step: int) -> Noise:
        rows = _ROWS if len(keys) <= _MANY_CHAINS else 1
        place, count = (keys.tobytes(), step // rows), len(keys)
        if self._noise is None or self._noise[0] != place:
            stream = Stream((int(keys[0, 0]), int(keys[0, 1]))).at(step // rows)
            sizes = self.engine.rules.draws(self.engine.space.ndim)
            draws = stream.quick_draws(*(rows * count * size for size in sizes))
            self._noise = place, Noise(*(x.reshape(rows, count, -1) for x in draws))
        return Noise(*(x[step % rows] for x in self._noise[1]))

    @np.errstate(all="ignore")
    def steps(
        self, request: Request, *, stale: bool, periodic: np.ndarray | None = None
    ) -> tuple[Chains, np.ndarray]:
        """The chains after the request's steps, and their records.

        Their gradients may be `stale`. In `periodic` coordinates their positions are in turns.
        """
        engine, chains, records = self.engine, request.chains, []
        evaluate = partial(self._rows, engine.target_in(engine.adjusted(request.adjustment)))
        if not engine.rules.lockstep:
            return self._in_loop(request, evaluate)
        density = Density(evaluate if periodic is None else partial(in_turns, periodic, evaluate))
        mend = int(stale and engine.rules.uses_gradient)
        controls = Controls(0, request.start, request.stop, request.gain, engine.reach, 0, mend)
        tuning = request.tuning._replace(refinements=request.tuning.refinements or None)
        for step in range(request.start, request.stop):
            noise = self._noise_at(request.keys, step)
            chains, record = take_step(
                engine.rules, density, tuning, chains, noise, (step, controls)
            )
            records.append(record)
        return chains, np.array(records)

    def _in_loop(
        self, request: Request, evaluate: Callable[[np.ndarray], Any]
    ) -> tuple[Chains, np.ndarray]:
        """For a kernel that only the compiled loop can run, where all chains share one metric."""
        chains, factor = request.chains, request.tuning.factor
        state = whitened_state(factor, chains.state.position, *evaluate(chains.state.position))
        whole = request._replace(chains=chains._replace(state=state), thin=1, first_of_repeats=None)
        requests = [whole]
        if factor.ndim == 3:
            requests = [
                whole._replace(
                    chains=jax.tree.map(lambda x, row=row: x[row : row + 1], whole.chains),
                    keys=whole.keys[row : row + 1],
                    tuning=whole.tuning._replace(factor=own),
                )
                for row, own in enumerate(factor)
            ]
        segments = [self.engine.run(one, self._workers)[:3] for one in requests]
        chains, _, records = jax.tree.map(lambda *x: np.concatenate(x), *segments)
        records = records.reshape(len(state.logp), -1, records.shape[1]).swapaxes(0, 1)
        records[0, :, Note.EVALUATIONS] += 1
        return chains, records

    @np.errstate(all="ignore")
    def among_components(
        self, request: Request, proposal: Proposal, log_steps: np.ndarray, substeps: int
    ) -> tuple[Chains, np.ndarray, np.ndarray]:
        """Step `request.start` of each chain, in the metric of a component that accounts for it.

        The component is drawn by its responsibility for the point. The kernel's own steps are
        reversible, so a second acceptance by the change in that responsibility keeps the posterior
        invariant. It gives the chains, the records of the `substeps`, and the components.
        """
        old, keys, turn = request.chains, request.keys, request.start
        stream, count = Stream((int(keys[0, 0]), int(keys[0, 1]))).at("components", turn), len(keys)
        choice, u = stream.quick_draws(0, 2 * count)[1].reshape(2, count)
        before = log_responsibilities(proposal, old.state.position)
        chosen = np.minimum((np.exp(before).cumsum(axis=0) < choice).sum(axis=0), len(before) - 1)
        root, periodic = proposal.root[chosen], proposal.on_range
        if not self.engine.rules.lockstep:
            # The compiled loop knows only the space's own coordinates, which have seams.
            centres = from_turns(periodic, proposal.mean[chosen]).clip(-2, 2)
            root[:, periodic] *= np.exp(-log_slopes(periodic, centres))[..., None]
            periodic = np.zeros_like(periodic)
        inner = request._replace(
            tuning=request.tuning._replace(factor=root),
            start=turn * substeps,
            stop=(turn + 1) * substeps,
        )
        new, records = self._around_circles(inner, periodic, log_steps[chosen])
        after = log_responsibilities(proposal, new.state.position)
        gain = (after - before)[chosen, np.arange(count)]
        return *_ended(old, new, records, np.log(u) < gain), chosen

    @np.errstate(all="ignore")
    def in_one_metric(
        self, request: Request, proposal: Proposal, log_step: float
    ) -> tuple[Chains, np.ndarray]:
        """Step `request.start` of each chain, in the proposal's coordinates."""
        one, log_steps = (
            request._replace(stop=request.start + 1),
            np.full(len(request.keys), log_step),
        )
        return _ended(
            request.chains, *self._around_circles(one, proposal.on_range, log_steps), True
        )

    def _around_circles(
        self, request: Request, periodic: np.ndarray, log_steps: np.ndarray
    ) -> tuple[Chains, np.ndarray]:
        """`steps`, for chains that come and go in the space's own coordinates."""
        old, z = request.chains, request.chains.state.position
        start = State(
            to_turns(periodic, z),
            old.state.logp - log_slopes(periodic, z).sum(axis=1),
            old.state.gradient[:, : z.shape[1] * self.engine.rules.uses_gradient],
        )
        inner = request._replace(chains=Chains(start, log_steps, to_turns(periodic, old.suspect)))
        new, records = self.steps(inner, stale=True, periodic=periodic)
        reached = from_turns(periodic, new.state.position)
        logp = new.state.logp + log_slopes(periodic, reached).sum(axis=1)
        state = old.state._replace(position=reached, logp=logp)
        return Chains(state, old.log_step, from_turns(periodic, new.suspect)), records

    def run(self, request: Request) -> Segment:
        recorder = Recorder(request)
        chains, records = self.steps(request, stale=False)
        recorder.add(records)
        return recorder.segment(chains)


def _ended(
    old: Chains, new: Chains, records: np.ndarray, is_accepted: np.ndarray | bool
) -> tuple[Chains, np.ndarray]:
    """The chains that have moved and are accepted at their `new` points, and records to match."""
    moved = np.asarray(records[..., Note.MOVED].any(axis=0) & is_accepted)
    state = old.state._replace(
        position=np.where(moved[:, None], new.state.position, old.state.position),
        logp=np.where(moved, new.state.logp, old.state.logp),
    )
    records = records[..., : len(Note) + state.position.shape[1]]
    records[..., Note.MOVED], records[..., Note.LOGP] = moved, state.logp
    records[..., len(Note) :] = state.position
    return new._replace(state=state), records
