"""The model's own checks, made at the result of a verb."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from batjax.densities import (
    AbstractDensity,
    Inspection,
    Layout,
    Levels,
    Model,
    NamedTupleDist,
    Point,
    mended,
    root_prior,
)
from batjax.distributions import Distribution
from batjax.errors import BATError
from batjax.execution import Context, Run
from batjax.numerics import weighted
from batjax.samples import (
    DensitySampleVector,
    Given,
    Result,
    SampleTable,
    Target,
    seam_doubts,
    with_origin,
)
from batjax.staging import Doubt
from batjax.verbs._defaults import default_algorithm

_DRAWS = 128
_MOST_REFINEMENTS = 4


def inspect(density: Any) -> Inspection | None:
    """Refuses a model that is no function of its parameters. None if it has no checks."""
    if not isinstance(density, AbstractDensity) or not Model(density).has_likelihood:
        return None
    try:
        inspection = Inspection(density)
    except Exception:
        # An algorithm that needs the model says what is wrong with it.
        return None
    inspection.require_repeatable()
    return inspection or None


def with_prior_facts(outcome: Result, density: Any) -> tuple[Result, list[str]]:
    """Samples that know the prior's range, and doubts about what the prior derives from them."""
    prior, samples = root_prior(density), outcome.result
    if not (isinstance(prior, NamedTupleDist) and isinstance(samples, DensitySampleVector)):
        return outcome, []
    table, entries = SampleTable.of(samples), Levels.of(prior).entries.values()
    bounds = {
        entry.name: (float(np.min(d.support.lower)), float(np.max(d.support.upper)))
        for entry in entries
        if isinstance(d := entry.source, Distribution)
    }
    for entry in entries:
        if isinstance(d := entry.source, Distribution):
            ends = [np.broadcast_to(x, d.shape).ravel() for x in (d.support.lower, d.support.upper)]
            if any(map(np.ptp, map(np.nan_to_num, ends))):
                labels = Layout((entry.name,), (entry.shape,)).labels
                bounds |= zip(labels, zip(*(x.tolist() for x in ends), strict=True), strict=True)
    improper = tuple(entry.name for entry in entries if entry.flat)
    origin = replace(table.origin, improper=improper, bounds=bounds)
    derived = [entry.name for entry in entries if entry.parents and entry.normal_shape is None]
    return replace(outcome, result=with_origin(samples, origin)), seam_doubts(table, derived)


def _draws(samples: DensitySampleVector, free: Layout) -> Point | None:
    table = SampleTable.of(samples)
    if (examples := table.origin.examples) is not None:
        return free.pack(examples[name] for name in free.names)
    if not table.entries.keys() >= set(free.names):
        return None
    # Golden-ratio offsets keep the rows from falling into step with interleaved chains.
    places = (np.arange(_DRAWS) + (0.5 + 0.6180339887498949 * np.arange(_DRAWS)) % 1) / _DRAWS
    rows = weighted.rows_at(places, table.weight)
    return free.pack(table.entries[name][rows] for name in free.names)


def _mode(density: AbstractDensity) -> Point | None:
    context, target = Context("bat_findmode", seed=0), Target(density)
    try:
        with suppress(BATError):
            return default_algorithm("bat_findmode", target).findmode(target, context).result
    finally:
        Run.of(context).close()
    return None


def points_of(inspection: Inspection, verb: str, outcome: Result) -> Point | None:
    """Where the result lies, if it tells."""
    value = outcome.result
    if verb == "bat_findmode":
        return value if isinstance(value, Mapping | np.ndarray | np.generic) else None
    samples = value if isinstance(value, DensitySampleVector) else outcome.samples
    return None if samples is None else _draws(samples, inspection.free)


class Findings:
    """The `doubts` that a model has about the `outcome` of a verb."""

    def __init__(
        self, inspection: Inspection | None, verb: str, outcome: Result, target: Target
    ) -> None:
        self._target, self.doubts = target, list[Doubt]()
        if inspection is None:
            return
        if outcome.samples is None:
            outcome = replace(outcome, samples=Given.of(target).samples)
        self._points = points_of(inspection, verb, outcome)
        if self._points is None and verb == "bat_integrate":
            # An evidence that came without samples rests on the mode.
            self._points = _mode(target.density)
        if self._points is not None:
            self.doubts = inspection.doubts(target.density, self._points)

    @property
    def messages(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(doubt.message for doubt in self.doubts))

    def refined(self) -> AbstractDensity | None:
        """The model with approximations that are fine enough here, if it can make them so."""
        if not self.doubts:
            return None
        density, doubts = self._target.density, self.doubts
        for _ in range(_MOST_REFINEMENTS):
            if (finer := mended(density, doubts)) is density:
                break
            density, doubts = finer, Inspection(finer).doubts(finer, self._points)
        return None if density is self._target.density else density
