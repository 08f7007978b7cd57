"""What the phases of a run ask for, and what they get back."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels import Fault, Note, Tuning
from batjax.exploration.shape import Adjustment
from batjax.exploration.stepping._loop import Chains
from batjax.exploration.stepping._trace import Trace


class Request(NamedTuple):
    """Steps `start` to `stop` of some chains, of which every `thin`-th is to be recorded."""

    chains: Chains
    # The two words of each chain's Philox key.
    keys: np.ndarray
    tuning: Tuning
    adjustment: Adjustment | None
    start: int
    stop: int
    gain: float = 0.0
    thin: int = 1
    with_gradients: bool = False
    # If given, a step that stays put is not recorded, unless it is this one.
    first_of_repeats: int | None = None


class Totals(NamedTuple):
    """For each chain, counts over all steps, recorded or not."""

    moves: np.ndarray
    evaluations: np.ndarray
    faults: np.ndarray

    @staticmethod
    def none(nchains: int) -> "Totals":
        zero = np.zeros(nchains, int)
        return Totals(zero, zero, np.zeros((nchains, len(Fault)), int))

    @staticmethod
    def of(records: np.ndarray) -> "Totals":
        fault = records[..., Note.FAULT]
        faults = np.zeros((fault.shape[1], len(Fault)), int)
        steps, chains = np.nonzero(fault)
        np.add.at(faults, (chains, fault[steps, chains].astype(int)), 1)
        moves, evaluations = (records[..., n].sum(0) for n in (Note.MOVED, Note.EVALUATIONS))
        return Totals(moves.astype(int), evaluations.astype(int), faults)

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


class Segment(NamedTuple):
    chains: Chains
    totals: Totals
    # The recorded rows, chain after chain; the step of each; and how many each chain has.
    records: np.ndarray
    steps: np.ndarray
    counts: np.ndarray
    trace: Trace | None = None


class Recorder:
    """Takes the records of a request's steps, as (step, chain, column), a piece at a time."""

    def __init__(self, request: Request) -> None:
        self._request, self._step = request, request.start
        self._totals = Totals.none(len(request.keys))
        self._kept: list[np.ndarray] = []

    def add(self, records: np.ndarray) -> None:
        request, ndim = self._request, self._request.chains.state.position.shape[1]
        self._totals = self._totals.plus(Totals.of(records))
        columns = None if request.with_gradients else len(Note) + ndim
        wanted = records[-self._step % request.thin :: request.thin, :, :columns]
        # A copy lets go of the buffer, most of which thinning drops.
        self._kept.append(wanted.copy() if request.thin > 1 else wanted)
        self._step += len(records)

    def segment(self, chains: Chains) -> Segment:
        request = self._request
        records = np.concatenate([part.swapaxes(0, 1) for part in self._kept], axis=1)
        steps = np.arange(request.start + -request.start % request.thin, request.stop, request.thin)
        nchains, length, columns = records.shape
        if request.first_of_repeats is None:
            rows = records.reshape(-1, columns), np.tile(steps, nchains), np.full(nchains, length)
            return Segment(chains, self._totals, *rows)
        fresh = (records[..., Note.MOVED] > 0) | (steps == request.first_of_repeats)
        return Segment(
            chains, self._totals, records[fresh], steps[np.nonzero(fresh)[1]], fresh.sum(1)
        )
