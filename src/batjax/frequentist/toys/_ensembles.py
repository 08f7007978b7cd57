"""Ensembles of toys on a run's workers and in its checkpoint."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import PriorToGaussian, Space
from batjax.errors import ConvergenceError, ModelError
from batjax.execution import ModelIdentity, Run, Section, signature
from batjax.frequentist.fits import Bounds, DataSet, Experiment, Fitter
from batjax.frequentist.toys._descent import Metric
from batjax.frequentist.toys._scan import Scan, grid
from batjax.frequentist.toys._workshop import Ensemble, Fits, Fitted, Workshop, fit_task, row_of

_FORMAT = 1
# The toys that give an ensemble's curvature, and those that give a scan's spacing.
_PILOTS, _SCAN_PILOTS = 8, 48
# So many of the first ensembles have so many toys fitted by the full optimiser as well.
_AUDITS, _AUDITED = 2, 6
_NOTABLE_DIFFERENCE = 0.1
# A small ensemble is cut into this many tasks all the same, so that it is spread over the workers.
_FEWEST_TASKS = 8
# Neighbours in a scan have scores that are correlated by this: a peak's width apart.
_CORRELATION, _MOST_PLACES = 0.8, 4096
_MOST_FAILED = 0.05


class Test(NamedTuple):
    """Toys drawn at `truth`, and fitted within `held` from `start`, and then within `free`.

    Tests of one `kind` share their random numbers, so that a curve through them is smooth.
    """

    kind: str
    truth: np.ndarray
    start: np.ndarray
    held: Bounds
    free: Bounds
    scan: Scan | None = None
    watched: int = 0
    summary: Callable[[Experiment, DataSet], Any] | None = None


class Toys:
    def __init__(self, workshop: Workshop, run: Run, count: int) -> None:
        self._workshop, self._run, self.count = workshop, run, count
        self._experiment = experiment = workshop.experiment
        experiment.require_draws("a result from toys")
        self._limits, self._unit = (
            experiment.parameters.limits,
            experiment.parameters.unit,
        )
        self._has_scan = False
        self._hessians: dict[bytes, np.ndarray] = {}
        self._nensembles = self._refitted = self._failed = self._audits = 0

    def _fits(
        self, start: np.ndarray, bounds: np.ndarray, metrics: list[Metric], scan: Any
    ) -> Fits:
        free = bounds[:, 0] < bounds[:, 1]
        inward = np.where(bounds[1, 1] - start >= start - bounds[1, 0], 1.0, -1.0)
        released = free[1] & ~free[0] & ~(scan.scanned if scan else np.False_)
        nudge = released * inward * 0.03 * np.sqrt(metrics[1].variances)
        # As in a fit on the host, bounds lie just inside the true ones.
        inside = Fitter(
            self._experiment, self._experiment.function(self._experiment.observed)
        ).inside
        return Fits(
            start,
            inside(bounds),
            jax.tree.map(lambda *x: np.array(x), *metrics),
            np.array([0 * nudge, nudge]),
            np.full(2, 100 + 4 * len(start)),
            np.array([bool(scan and scan.is_open(own)) for own in bounds]),
        )

    def draw(self, truth: np.ndarray, count: int, kind: str = "pilot") -> DataSet:
        """By the program that fits toys, with no steps, which spares a compilation.

        With a scan, that program is not known until toys have been drawn.
        """
        if self._has_scan:
            return self._workshop.drawn(truth, self._run.stream.at(kind), count)
        idle = Metric(np.eye(len(truth)), np.ones(len(truth)))
        fits = self._fits(truth, np.array([self._limits] * 2), [idle, idle], None)
        plan = fits._replace(most=0 * fits.most), None
        return self._workshop.drawn(truth, self._run.stream.at(kind), count, *plan)

    def _pilots(self, truth: np.ndarray, count: int) -> list[Fitter]:
        toys, experiment = self.draw(truth, count), self._experiment
        if not self._hessians:
            experiment.require_read(toys)
        return [Fitter(experiment, experiment.function(row_of(toys, i))) for i in range(count)]

    def _mean_hessian(self, pilots: list[Fitter], x: np.ndarray) -> np.ndarray:
        if not self._workshop.fits_compiled and len(pilots) > 1:
            return self._mean_hessian(pilots[:1], x)
        return np.mean([pilot.hessian(x, self._limits, self._unit) for pilot in pilots], axis=0)

    def _metric(self, x: np.ndarray, bounds: Bounds) -> Metric:
        if (key := x.tobytes()) not in self._hessians:
            self._hessians[key] = self._mean_hessian(self._pilots(x, _PILOTS), x)
        return Metric.of(self._hessians[key], bounds[0] < bounds[1], self._unit)

    def scan(self, truth: np.ndarray, scanned: np.ndarray, signal: Sequence[int] = ()) -> Scan:
        """Over the parameters `scanned`, so finely that no peak of the `signal` falls between."""
        self._has_scan = True
        own, pilots = self._experiment.parameters, self._pilots(truth, _SCAN_PILOTS)
        labels, ends = (
            [own.layout.labels[i] for i in scanned],
            np.array(own.columns[:2])[:, scanned],
        )
        if len(scanned) > 3 or not np.isfinite(ends).all():
            raise ModelError(
                f"Each toy has to be searched over {labels}, which takes at most three parameters, "
                "each with a finite range. Give them Uniform priors, or make some constants."
            )
        counts, is_scanned = (
            np.full(len(scanned), 5 if len(signal) else 17),
            np.isin(range(len(truth)), scanned),
        )
        while True:
            places, neighbours = grid(
                [np.linspace(x[0], x[1], n) for x, n in zip(ends.T, counts, strict=True)]
            )
            rows = np.tile(truth, (len(places), 1))
            rows[:, scanned] = places
            if (
                not len(signal)
                or not (coarse := self._is_coarse(pilots, rows, neighbours, signal)).any()
            ):
                break
            if (
                np.prod(finer := np.where(coarse, counts + (counts - 1) // 2, counts))
                > _MOST_PLACES
            ):
                self._run.report(
                    f"A grid of {len(rows)} places over {labels} is too coarse for the signal, so "
                    "the fits may miss peaks. Narrow these ranges."
                )
                break
            counts = finer
        unit, free = self._unit.copy(), self._limits[0] < self._limits[1]
        unit[scanned] = np.ptp(ends, axis=0) / (counts - 1)
        # Where there is no signal, the likelihood tells nothing of how it bends along the scan.
        others = np.outer(~is_scanned, ~is_scanned) | (not len(signal))
        metrics = [
            Metric.of(self._mean_hessian(pilots[:_PILOTS], x) * others, free, unit) for x in rows
        ]
        return Scan(is_scanned, rows, neighbours, jax.tree.map(lambda *x: np.array(x), *metrics))

    @np.errstate(all="ignore")
    def _is_coarse(
        self, pilots: list[Fitter], rows: np.ndarray, neighbours: np.ndarray, signal: Sequence[int]
    ) -> np.ndarray:
        """For each axis. The score is the slope by the signal's strength, a little above none."""
        moved = rows.copy()
        room = self._limits[1, signal] - rows[:, signal]
        moved[:, signal] += np.where(room > 0, 1e-4, -1e-4) * self._unit[signal]
        scores = np.array([pilot.values(moved) - pilot.values(rows[:1]) for pilot in pilots])
        scores -= scores.mean(axis=0)
        scores /= np.linalg.norm(scores, axis=0)
        following = neighbours[:, : neighbours.shape[1] // 2].T
        # A place whose score never varies lies between all events of the pilots.
        correlations = [
            np.nan_to_num(np.sum(scores * scores[:, at], axis=0))[at != np.arange(len(at))]
            for at in following
        ]
        return np.array([np.quantile(x, 0.2) < _CORRELATION for x in correlations])

    def _ensemble(self, test: Test) -> Ensemble:
        metrics = [self._metric(test.start, test.held), self._metric(test.truth, test.free)]
        fits = self._fits(test.start, np.array([test.held, test.free]), metrics, test.scan)
        capacities, stream = self._experiment.capacities(test.truth), self._run.stream.at(test.kind)
        return Ensemble(test.truth, capacities, stream, fits, *test[5:])

    @cached_property
    def _saved(self) -> Section:
        if not self._run.checkpoint:
            return Section()
        section = self._run.journal({"format": _FORMAT}, "toys")
        space = Space(self._experiment.posterior, PriorToGaussian())
        self._run.journal(ModelIdentity(space, space.value.map), "toys-model")
        return section

    def _section(self, test: Test) -> Section:
        """An ensemble is known by its place in the run. Its test and first toys have to match."""
        self._nensembles += 1
        if not self._saved:
            return self._saved
        section = self._saved.within(self.count, self._nensembles)
        toys = self.draw(test.truth, 4, test.kind)
        present = {"test": signature([test.truth, test.held, test.free]), "toys": signature(toys)}
        stored = section.remember("identity", lambda: present)
        for key, reason in (("test", "another hypothesis"), ("toys", "another simulation")):
            old, new = np.asarray(stored[key]), present[key]
            # Another machine ends the fit that gives the truth at a slightly different point.
            if old.shape != new.shape or np.any(abs(old - new) > 1e-5 * new[:, 1:]):
                raise section.refuse(f"its toys come from {reason}")
        return section

    def _tasks(self) -> list[range]:
        shape = self._workshop.shape()
        step, most = shape.width * shape.ndevices, shape.length * shape.ndevices
        length = min(-(-self.count // (_FEWEST_TASKS * step)) * step, most)
        return [
            range(first, min(first + length, self.count)) for first in range(0, self.count, length)
        ]

    def run(self, tests: Sequence[Test], stage: str = "toys") -> list[Fitted]:
        ensembles, sections = list(map(self._ensemble, tests)), list(map(self._section, tests))
        pieces, found = self._tasks(), [dict[int, Fitted]() for _ in tests]
        for section, own in zip(sections, found, strict=True):
            for key in set(section.names()) - {"identity"}:
                own[int(key)] = Fitted(**section.get(key))
            # Another machine may have cut the ensemble differently.
            if not all(p.start not in own or len(own[p.start].values) == len(p) for p in pieces):
                own.clear()
        left = [(i, p) for i, own in enumerate(found) for p in pieces if p.start not in own]
        total = len(tests) * self.count
        done, tasks = total - sum(len(p) for _, p in left), [(ensembles[i], p) for i, p in left]
        self._run.progress(stage, done, total)
        try:
            with closing(
                self._run.workers.as_finished(fit_task, self._workshop, tasks)
            ) as finished:
                for index, fitted in finished:
                    number, piece = left[index]
                    found[number][piece.start] = fitted
                    sections[number].put(piece.start, fitted._asdict())
                    self._run.progress(stage, done := done + len(piece), total)
        except BaseException:
            self._workshop.abandoned.set()
            raise
        columns = (zip(*(own[p.start] for p in pieces), strict=True) for own in found)
        results = [Fitted(*map(np.concatenate, own)) for own in columns]
        for ensemble, fitted in zip(ensembles, results, strict=True):
            self._judge(ensemble, fitted)
        return results

    def _judge(self, ensemble: Ensemble, fitted: Fitted) -> None:
        failed = int(np.isnan(fitted.statistic).sum())
        self._refitted += int(fitted.refitted.sum())
        self._failed += failed
        if failed > _MOST_FAILED * self.count:
            raise ConvergenceError(
                f"The fits of {failed} of {self.count} toys have failed, with the full optimiser "
                "too. Look for a likelihood that is NaN or has no maximum on some simulated data."
            )
        if self._audits >= _AUDITS or not len(
            numbers := np.flatnonzero(~fitted.refitted)[:_AUDITED]
        ):
            return
        # A local fit passes every check on a lesser peak, so some are held against a search.
        self._audits += 1
        difference = abs(
            self._workshop.fit(ensemble, numbers, audit=True).statistic - fitted.statistic[numbers]
        )
        if differing := np.sum(difference > _NOTABLE_DIFFERENCE):
            self._run.report(
                f"The likelihood has several maxima: for {differing} of {len(numbers)} toys, a "
                f"wider search changes the statistic, by up to {np.nanmax(difference):.2g}. The "
                "result rests on the toys' nearest maxima. Narrow the bounds to those of one."
            )

    def summary(self) -> dict[str, Any]:
        if self._failed:
            self._run.report(
                f"The fits of {self._failed} of {self._nensembles * self.count} toys have failed, "
                "with the full optimiser too. Each counts as the outcome that weakens the result."
            )
        return {"toys": self.count, "refitted": self._refitted, "failed": self._failed}
