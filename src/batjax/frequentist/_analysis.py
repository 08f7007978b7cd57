"""One call of a test: the observed data, the doubts about it, and any toys."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import numpy as np

from batjax.densities import Inspection, Point
from batjax.errors import ModelError, warn
from batjax.execution import Context, Run
from batjax.frequentist.fits import Bounds, DataSet, Experiment, Fitter, Minimum, Simulate, fitting
from batjax.frequentist.toys import Toys, Workshop
from batjax.numerics import Stream
from batjax.samples import Result
from batjax.validation import arguments_of, require_count

# With so many background events the asymptotic limit of one bin is about 10% too low.
_FEW_EVENTS = 5.0
# Without Asimov data, toys are averaged: so many, unless they hold more numbers than this.
_AVERAGED, _AVERAGED_NUMBERS = 1024, 2**19
_FEWEST_TOYS = 10


class Analysis:
    """Use it within `fitting()`."""

    def __init__(self, posterior: Any, simulate: Simulate | None = None) -> None:
        self.experiment = Experiment(posterior, simulate)
        self.parameters = self.experiment.parameters
        self.fitter = Fitter(self.experiment, self.experiment.function(self.experiment.observed))
        self.workshop = Workshop(self.experiment)
        self._inspection = Inspection(posterior)
        self._inspection.require_repeatable()

    def observing(self, data: DataSet) -> "Analysis":
        """For other observations of the same model, with nothing traced again."""
        other = copy.copy(self)
        other.fitter = Fitter(self.experiment, self.experiment.function(data))
        return other

    def point(self, x: np.ndarray) -> Point:
        return self.parameters.point(x)

    def labels(self, at: Sequence[int] | np.ndarray) -> list[str]:
        return [self.parameters.layout.labels[index] for index in at]

    def model_doubts(self, *fits: Minimum) -> list[str]:
        """What the model's own checks say of these fits."""
        if not self._inspection:
            return []
        points = (self.parameters.layout.unflatten(self.parameters.wrapped(fit.x)) for fit in fits)
        found = (self._inspection.doubts(self.experiment.posterior, v) for v in points)
        # Two fits seldom have the very same numbers in a message, so each kind is told once.
        return list({d.message[:32]: d.message for doubts in found for d in doubts}.values())

    def undefined(self, null: Bounds) -> np.ndarray:
        """The parameters that matter to the likelihood, but not while those of `null` are held."""
        fitter, own, held = self.fitter, self.parameters.columns, null[0] == null[1]

        def matters(x: np.ndarray, at: int, count: int) -> bool:
            rows, shares = np.tile(x, (count + 1, 1)), (np.arange(count) + 0.382) / count
            places = fitter.centre[at] + 1.5 * fitter.unit[at] * (2 * shares - 1)
            rows[1:, at] = np.clip(places, own.lower[at], own.upper[at])
            values = fitter.values(rows)
            return not np.allclose(values[1:], values[0], 1e-13, 1e-10)

        # Off the centre, where a symmetric range would switch other terms off as well.
        other = np.clip(fitter.centre + 0.27 * fitter.unit, own.lower, own.upper)
        at_null = np.where(held, null[0], other)
        found = [
            at
            for at in np.flatnonzero(~held & ~self.parameters.is_measured).tolist()
            if not matters(at_null, at, 2)
            and not matters(at_null, at, 256)
            and matters(other, at, 256)
        ]
        return np.array(found, int)

    def refuse_asymptotics(self, undefined: np.ndarray, null: str) -> None:
        if len(undefined):
            raise ModelError(
                f"With {null}, the likelihood does not depend on {self.labels(undefined)}, so the "
                "asymptotic formula does not hold. Pass toys=, which takes the search over that "
                "range into account; or make it a constant in the prior, for a local result."
            )

    def asimov(self, x: np.ndarray) -> Fitter:
        """The expected log-likelihood at `x`: of Asimov data, or else the mean over toys."""
        experiment, data = self.experiment, self.experiment.asimov(x)
        averaged = tuple(own is None for own in data.observations)
        if not any(averaged):
            return Fitter(experiment, experiment.function(data))
        experiment.require_draws("an asymptotic limit")
        size = sum(map(np.size, jax.tree.leaves(experiment.observed)))
        count = int(np.clip(_AVERAGED_NUMBERS // size, 8, _AVERAGED))
        toys = self.workshop.drawn(x, Stream.from_seed(0).at("Asimov"), count)
        experiment.require_read(toys)
        pairs = zip(data.observations, toys.observations, strict=True)
        data = DataSet(tuple(toy if own is None else own for own, toy in pairs), data.measured)
        function = experiment.function(data, averaged)
        # The mean slope at the truth is the toys' main noise. Its expectation is zero, unless the
        # truth lies on a bound beyond which the toys have no events.
        plain, limits = Fitter(experiment, function), self.parameters.limits
        slope = -plain.gradients(x[None], limits, 1e-5 * plain.unit)[0]
        scales = np.array([plain.scale(x, limits, at) for at in range(len(x))])
        return Fitter(
            experiment, function, np.where(abs(slope) * scales < 5 / count**0.5, slope, 0.0)
        )

    @cached_property
    def counts_known(self) -> bool:
        return all(term.outcomes.asimov for term in self.experiment.terms)

    def expected_counts(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self.experiment.terms, self.experiment.asimov(x).observations, strict=True)
        return np.hstack([[], *(np.ravel(own) for term, own in pairs if term.outcomes.are_counts)])

    @np.errstate(all="ignore")
    def _events_between(self, start: np.ndarray, end: np.ndarray, fitter: Fitter) -> float:
        """The events at `start` of the one Poisson count whose likelihood is like this one."""
        if self.counts_known:
            # Only the bins that tell the two points apart count.
            here, there = (np.maximum(self.expected_counts(x), 0.0) for x in (start, end))
            weight = ((there - here) / np.maximum(here, there).clip(1e-300)) ** 2
            return float((weight @ here) * (weight @ there) / (weight**2 @ there))
        # Along a line, such a likelihood is s t - n log(1 + s t / b). Four values give b.
        line = start + np.linspace(0, 1, 4)[:, None] * (end - start)
        values = fitter.values(line) + [self._log_measured(x) for x in line]
        first, second = np.diff(values, 2)
        if not abs(first) > 1e-9 * (1 + abs(values[0])):
            return 0.0 if values[3] > values[0] + 1e-6 else np.nan
        if not first > second > 0:
            return np.nan
        ratios = np.geomspace(1e-4, 1e6, 8000)[:, None]
        shapes = -np.log1p(ratios * np.arange(4))
        bends = np.diff(shapes, 2)
        best = np.argmin(abs(np.log(bends[:, 0] / bends[:, 1] * second / first)))
        events = first / bends[best, 0]
        return (
            float((values[1] - values[0] - events * shapes[best, 1]) / ratios[best, 0])
            if best
            else np.nan
        )

    def _log_measured(self, x: np.ndarray) -> float:
        if not self.parameters.is_measured.any():
            return 0.0
        own, x = self.parameters, self.fitter.inside(x)
        staged = self.experiment.staged(
            "measured", lambda y, x: own.log_likelihood(x, y), own.columns.value, x
        )
        return float(staged.map(x[None], width=1, hasty=True)[0])

    def few_events(
        self, what: str, x: np.ndarray, at: Sequence[int], values: Any, fitter: Fitter | None = None
    ) -> list[str]:
        """A doubt if few events at `x` tell it from these `values` of some parameters."""
        other = x.copy()
        other[list(at)] = values
        if (
            not 0
            <= (events := self._events_between(x, other, fitter or self.fitter) + 1e-9)
            < _FEW_EVENTS
        ):
            return []
        return [
            f"{what} is asymptotic, but the data that is sensitive to "
            f"{', '.join(self.labels(at))} amounts to only about {round(events, 3):.2g} background "
            "events, which are too few for that. Use batjax.frequentist with toys=."
        ]


class Session(Analysis):
    """An analysis with the run that a public function has opened. `toys` is None if asymptotic."""

    def __init__(
        self, run: Run, posterior: Any, count: int | None, simulate: Simulate | None
    ) -> None:
        super().__init__(posterior, simulate)
        self._run, self.doubts, self.progress = run, run.warnings, run.progress
        self.toys = Toys(self.workshop, run, count) if count else None

    def result(self, value: Any, **info: Any) -> Result:
        if self.toys:
            info |= self.toys.summary()
        messages = tuple(dict.fromkeys(self.doubts))
        for message in messages:
            if message not in self._run.announced:
                warn(message)
        info = {"toys": None, **info, "warnings": messages}
        return Result(value, None, self._run.seed, info, density=self.experiment.posterior)


@contextmanager
def session(
    title: str, posterior: Any, toys: int | None, simulate: Simulate | None, **options: Any
) -> Iterator[Session]:
    require_count(given := arguments_of(title, toys=toys), "toys", least=_FEWEST_TOYS)
    run = Run.of(Context(title, **options))
    try:
        with fitting():
            yield Session(run, posterior, given.toys, simulate)
    finally:
        run.close()
