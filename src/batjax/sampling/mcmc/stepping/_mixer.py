"""Independence steps, with a local step after every so many."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from batjax.execution import Workers
from batjax.numerics import Stream
from batjax.sampling.mcmc.kernels import Fault, Note, State, whitened_state
from batjax.sampling.mcmc.stepping._jumps import jump_records
from batjax.sampling.mcmc.stepping._loop import Chains
from batjax.sampling.mcmc.stepping._offers import Order, make_offers
from batjax.sampling.mcmc.stepping._requests import Recorder, Request, Segment
from batjax.sampling.mcmc.stepping._walker import Walker
from batjax.sampling.shape import Mixing, Offers, log_density

# The offers of one task: about so many numbers, but no more operations than this.
_BLOCK_NUMBERS, _BLOCK_WORK = 2**16, 2e8


class Mixer:
    """Serves requests for steps, of which the last of each `period` is local.

    That one may stand for several steps of the local kernel, of which only the end is recorded.
    """

    def __init__(self, walker: Walker, mixing: Mixing, stream: Stream, workers: Workers) -> None:
        self._walker, self._mixing, self._stream, self._workers = walker, mixing, stream, workers
        self._engine = walker.engine

    def _offers(self, request: Request) -> Offers:
        """(jump, chain): those for the request's independence steps."""
        engine, nchains, period = self._engine, len(request.keys), self._mixing.period
        first, end = (step - step // period for step in (request.start, request.stop))
        rows = min(
            _BLOCK_NUMBERS / (engine.space.ndim + 4), _BLOCK_WORK / (engine.space.value.cost + 1)
        )
        length = max(1, int(rows) // nchains)
        orders = [
            Order(
                self._mixing.proposal,
                request.adjustment,
                self._stream.at("offers", block),
                length * nchains,
                slice(max(first - block * length, 0) * nchains, (end - block * length) * nchains),
            )
            for block in range(first // length, max(-(-end // length), first // length + 1))
        ]
        parts = self._workers.map(make_offers, engine, orders)
        return jax.tree.map(
            lambda *x: np.concatenate(x).reshape(end - first, nchains, *x[0].shape[1:]), *parts
        )

    def _in_loop(
        self, request: Request, chains: Chains, start: int, stop: int, stale: int
    ) -> tuple[Chains, np.ndarray]:
        """As the walker's steps, for a kernel that only the compiled loop can run."""
        engine, position = self._engine, chains.state.position
        values = self._walker.evaluate(engine.adjusted(request.adjustment), position)
        chains = chains._replace(state=whitened_state(request.tuning.factor, position, *values))
        inner = Request(chains, request.keys, request.tuning, request.adjustment, start, stop)
        segment = engine.run(inner, self._workers)
        records = segment.records.reshape(len(position), stop - start, -1).swapaxes(0, 1)
        records[0, :, Note.EVALUATIONS] += stale
        return segment.chains, records

    def _forgive(self, origin: State, faults: np.ndarray) -> None:
        """A divergence is a mere rejection where independence steps come and go freely."""
        if (at := np.flatnonzero(faults == Fault.DIVERGENCE)).size:
            with np.errstate(all="ignore"):
                is_thin = self._mixing.is_thin_at(origin.position[at], origin.logp[at])
            faults[at[~is_thin]] = Fault.NONE

    def run(self, request: Request) -> Segment:
        proposal, period, substeps, *_ = self._mixing
        rules, ndim = self._engine.rules, self._engine.space.ndim
        walk: Callable[[Chains, int, int, int], tuple[Chains, np.ndarray]] = (
            self._walker.stepper(request) if rules.lockstep else partial(self._in_loop, request)
        )
        offers, chains, parts, used = self._offers(request), request.chains, [], 0
        for turn in range(request.start // period, -(-request.stop // period)):
            local = (turn + 1) * period - 1
            if (count := min(local, request.stop) - max(turn * period, request.start)) > 0:
                with np.errstate(all="ignore"):
                    logq = log_density(proposal, chains.state.position)[0]
                    chains, records = jump_records(
                        chains, logq, Offers(*(x[used : used + count] for x in offers))
                    )
                parts.append(records)
                used += count
            if local < request.stop:
                origin = chains.state
                chains, records = walk(
                    chains, turn * substeps, (turn + 1) * substeps, int(rules.uses_gradient)
                )
                parts.append(_as_one_step(records[..., : len(Note) + ndim]))
                self._forgive(origin, parts[-1][0, :, Note.FAULT])
        recorder = Recorder(request)
        recorder.add(np.concatenate(parts))
        return recorder.segment(chains)


def _as_one_step(records: np.ndarray) -> np.ndarray:
    last = records[-1:].copy()
    last[..., Note.EVALUATIONS] = records[..., Note.EVALUATIONS].sum(axis=0)
    for note in (Note.MOVED, Note.FAULT):
        last[..., note] = records[..., note].max(axis=0)
    return last
