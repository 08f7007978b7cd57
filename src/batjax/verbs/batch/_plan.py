"""What all fits of a batch share, and what each process that takes part compiles for them."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax

from batjax.densities import Inspection, PosteriorDensity, share_traces
from batjax.execution import Chunks, whole_fit_of
from batjax.numerics import Stream
from batjax.protocols import Algorithm
from batjax.samples import Result
from batjax.staging import Traces, chosen_device, is_traceable
from batjax.verbs._inspecting import inspect
from batjax.verbs.batch._data import Fit


def numeric_leaves(fit: Fit) -> list[Any]:
    return list(filter(is_traceable, jax.tree.leaves(fit.data)))


@dataclass(eq=False)
class Plan:
    verb: str
    posterior: PosteriorDensity
    # As it was given; and the one to compile as a whole, which stands in for a missing one.
    algorithm: Algorithm | None
    preferred: Algorithm | None = None
    keep: Callable[[Result], Any] | None = None
    seed: int = 0
    width: int | None = None
    abandoned: threading.Event = field(default_factory=threading.Event)
    _traces: dict[Any, Traces] = field(default_factory=dict)
    _chunks: dict[int, Chunks | None] = field(default_factory=dict)
    _inspections: dict[int, Inspection | None] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __reduce__(self) -> tuple[Any, ...]:
        shared = self.algorithm, self.preferred, self.keep, self.seed, self.width
        return Plan, (self.verb, self.posterior, *shared)

    def density(self, fit: Fit) -> PosteriorDensity:
        """The posterior of one data set, which is not traced again if another one has been."""
        density = self.posterior.with_data(fit.data)
        place = fit.kind, chosen_device()
        share_traces(density, self._traces.setdefault(place, Traces()))
        return density

    def chunks(self, fit: Fit) -> Chunks | None:
        """For the data sets of this one's kind; None if they take the ordinary path."""
        with self._lock:
            if fit.kind not in self._chunks:
                whole = whole_fit_of(self.preferred, self.density(fit))
                self._chunks[fit.kind] = (
                    Chunks(whole, numeric_leaves(fit), self.width) if whole else None
                )
            return self._chunks[fit.kind]

    def inspection(self, fit: Fit) -> Inspection | None:
        """The model's own checks, for the data sets of this one's kind."""
        with self._lock:
            if fit.kind not in self._inspections:
                self._inspections[fit.kind] = inspect(self.density(fit))
            return self._inspections[fit.kind]

    @cached_property
    def _stream(self) -> Stream:
        return Stream.from_seed(self.seed).at("fit")

    def seeds_of(self, fits: Sequence[Fit]) -> list[int]:
        words = self._stream.words_at([fit.number for fit in fits])
        return [high << 32 | low for high, low in words.tolist()]
