"""Independence steps, with a local step after every so many."""

import jax
import numpy as np

from batjax.execution import Workers
from batjax.exploration.kernels import Fault, Note, positions
from batjax.exploration.shape import Mixing, Offers, log_density
from batjax.exploration.stepping._jumps import Held, jump_records
from batjax.exploration.stepping._loop import Chains
from batjax.exploration.stepping._offers import Order, make_offers
from batjax.exploration.stepping._requests import Recorder, Request, Segment
from batjax.exploration.stepping._trace import Trace
from batjax.exploration.stepping._walker import Walker
from batjax.numerics import Stream

# The offers of one task: about so many numbers, but no more operations than this.
_BLOCK_NUMBERS, _BLOCK_WORK = 2**16, 2e8
# What each coordinate of each component of the proposal counts as, in operations.
_COMPONENT_COST = 100
# The proposal is thin where a chain would wait for more independence steps than this to leave.
# With a grown mixture it waits less, since its next local step draws another metric.
_LONGEST_WAITS = (15.0, 1000.0)


class Mixer:
    """Serves requests for steps, of which the last of each `period` is local.

    That one may stand for several steps of the local kernel, of which only the end is recorded.
    """

    def __init__(self, walker: Walker, mixing: Mixing, stream: Stream, workers: Workers) -> None:
        self._walker, self._mixing, self._stream, self._workers = walker, mixing, stream, workers
        self._engine = walker.engine

    def _offers(self, request: Request) -> Offers:
        """(jump, chain): those for the request's independence steps."""
        engine, nchains, (proposal, period, *_) = self._engine, len(request.keys), self._mixing
        first, end = (step - step // period for step in (request.start, request.stop))
        cost = engine.space.value.cost + _COMPONENT_COST * proposal.mean.size
        rows = min(_BLOCK_NUMBERS / (engine.space.ndim + 4), _BLOCK_WORK / cost)
        length = max(1, int(rows) // nchains)
        orders = [
            Order(
                proposal,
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

    def _local_step(self, request: Request, chains: Chains, turn: int) -> tuple[Chains, np.ndarray]:
        mixing, walker, request = self._mixing, self._walker, request._replace(chains=chains)
        if mixing.log_steps is None:
            span = request._replace(start=turn * mixing.substeps, stop=(turn + 1) * mixing.substeps)
            chains, records = walker.steps(span, stale=True)
        elif mixing.pooled_log_step is not None and turn % 2:
            # Such a long trajectory is too dear to refine, and the steps between them are.
            plain = request._replace(start=turn, tuning=request.tuning._replace(refinements=None))
            chains, records = walker.in_one_metric(plain, mixing.proposal, mixing.pooled_log_step)
            faults = records[..., Note.FAULT]
            faults[faults == Fault.DIVERGENCE] = Fault.NONE
        else:
            chains, records, _ = walker.among_components(
                request._replace(start=turn), mixing.proposal, mixing.log_steps, mixing.substeps
            )
        return chains, _as_one_step(records[..., : len(Note) + self._engine.space.ndim])

    @np.errstate(all="ignore")
    def run(self, request: Request) -> Segment:
        proposal, period, level = self._mixing.proposal, self._mixing.period, self._mixing.level
        offers, chains, used = self._offers(request), request.chains, 0
        here, parts, holdings = log_density(proposal, chains.state.position), [], []
        log_weight = chains.state.logp - here.logq
        longest_wait = _LONGEST_WAITS[self._mixing.log_steps is not None]
        for turn in range(request.start // period, -(-request.stop // period)):
            local = (turn + 1) * period - 1
            if (count := min(local, request.stop) - max(turn * period, request.start)) > 0:
                these = Offers(*(x[used : used + count] for x in offers))
                chains, records, held = jump_records(chains, here, these)
                log_weight, used = held.log_weight[-1], used + count
                parts.append(records)
                holdings.append(held)
            if local < request.stop:
                chains, records = self._local_step(request, chains, turn)
                # A divergence is a mere rejection where independence steps come and go freely.
                faults = records[0, :, Note.FAULT]
                covered = log_weight < level + np.log(longest_wait)
                faults[covered & (faults == Fault.DIVERGENCE)] = Fault.NONE
                here = log_density(proposal, chains.state.position)
                log_weight = chains.state.logp - here.logq
                parts.append(records)
                holdings.append(Held(log_weight[None], here.component[None]))
        recorder, records = Recorder(request), np.concatenate(parts)
        recorder.add(records)
        held = Held(*map(np.concatenate, zip(*holdings, strict=True)))
        trace = Trace.of(offers, held, positions(records, len(proposal.scale)), level)
        return recorder.segment(chains)._replace(trace=trace)


def _as_one_step(records: np.ndarray) -> np.ndarray:
    last = records[-1:].copy()
    last[..., Note.EVALUATIONS] = records[..., Note.EVALUATIONS].sum(axis=0)
    for note in (Note.MOVED, Note.FAULT):
        last[..., note] = records[..., note].max(axis=0)
    return last
