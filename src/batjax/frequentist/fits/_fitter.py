"""The full optimiser, for the observed data and for any toy whose compiled fit is in doubt."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from batjax.densities import original_exceptions
from batjax.errors import ConvergenceError, ModelError
from batjax.execution import single_threaded_blas
from batjax.frequentist.fits._branches import lowest_branch
from batjax.frequentist.fits._experiment import Experiment
from batjax.frequentist.fits._minimize import Loss, Minimum, minimize
from batjax.frequentist.fits._structure import Joined
from batjax.numerics import Stream
from batjax.optimization import tabulate
from batjax.optimization.climbing import Box, Climber, Objective, Peak, Rules, highest
from batjax.staging import Staged, usable_jax

# The lower and the upper bounds as two rows. Equal ones hold a parameter.
Bounds = np.ndarray

_TOLERANCE, _MOST_STEPS = 1e-10, 1000
_PLACES = 32
# The further starts of a fit on which all else rests.
RESTARTS = 4
# Beyond so many free parameters a square matrix takes too long, and so do surveys and restarts.
_MOST_DENSE, _MOST_SURVEYED = 500, 64


@contextmanager
def fitting() -> Iterator[None]:
    """A statistic is a small difference of two large sums, so it needs double precision."""
    with jax.enable_x64(True), usable_jax(), single_threaded_blas(), original_exceptions():
        yield


def holding(bounds: Bounds, at: Any, values: Any) -> Bounds:
    held = bounds.copy()
    held[:, at] = values
    return held


class Fitter:
    """Minimises minus `function`. A `tilt` is a slope that is taken off the log-likelihood."""

    def __init__(
        self, experiment: Experiment, function: Staged, tilt: np.ndarray | None = None
    ) -> None:
        self.experiment, self._function, self._tilt = experiment, function, tilt
        self._parameters = experiment.parameters
        self.centre, self.unit = experiment.parameters.centre, experiment.parameters.unit
        self._structure: Joined | None = experiment.shared(
            "structure", partial(Joined.of, experiment)
        )

    def table(self, rows: np.ndarray) -> np.ndarray:
        """For each row the log-likelihood, and then any gradient."""
        table = tabulate(self._function, self.inside(rows))
        if self._tilt is not None:
            table[:, 0] -= rows @ self._tilt
            table[:, 1:] -= self._tilt[: table.shape[1] - 1]
        return table

    def inside(self, x: np.ndarray) -> np.ndarray:
        """A likelihood, or its slope, is often undefined right on a bound."""
        (lower, upper), eps = self._parameters.limits, np.finfo(float).eps
        inset = np.maximum(eps * abs(x), eps**2 * self.unit)
        side = np.isfinite(x) * (1.0 * (x == lower) - (x == upper))
        return x + np.where(side, inset, 0.0) * side

    def values(self, rows: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood; inf where it is not defined."""
        return -np.fmax(self.table(rows)[:, 0], -np.inf)

    def gradients(self, rows: np.ndarray, bounds: Bounds, step: np.ndarray) -> np.ndarray:
        """Of `values`. `step` serves a likelihood that has none of its own."""
        if self.experiment.has_gradient:
            return -self.table(rows)[:, 1:]
        found = np.zeros(rows.shape)
        for at in np.flatnonzero(bounds[0] < bounds[1]):
            move = np.where(rows[:, at] + 2 * step[at] > bounds[1, at], -step[at], step[at])
            shift = np.outer(move, np.arange(len(step)) == at)
            here, near, far = (self.values(rows + k * shift) for k in range(3))
            found[:, at] = (4 * near - 3 * here - far) / (2 * move)
        return found

    @np.errstate(all="ignore")
    def hessian(self, x: np.ndarray, bounds: Bounds, scale: np.ndarray) -> np.ndarray:
        """By differences, in steps much shorter than `scale`. A held parameter has zeros."""
        free = bounds[0] < bounds[1]
        step = np.maximum((1e-5 if self.experiment.has_gradient else 1e-3) * scale, 1e-10 * abs(x))
        moves = np.diag(np.where(x + 3 * step > bounds[1], -step, step))[free]
        slopes = self.gradients(np.vstack([x, x + moves]), bounds, step)
        found = np.zeros((len(x), len(x)))
        found[free] = (slopes[1:] - slopes[0]) / moves.sum(axis=1)[:, None] * free
        return np.nan_to_num((found + found.T) / 2, posinf=0, neginf=0)

    @property
    def start(self) -> np.ndarray:
        return self._structure.start if self._structure else self.centre

    @cached_property
    def _loss(self) -> Loss:
        assert self._structure

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            row = self.table(x[None])[0]
            return -np.fmax(row[0], -np.inf), -row[1:]

        return Loss(objective, self._structure.information, self._structure.kinked)

    def scale(self, x: np.ndarray, bounds: Bounds, at: int) -> float:
        """About the error of one parameter, if the others were known."""
        if self._structure:
            curvature = self._loss.information(x).diagonal[at]
        else:
            only = holding(np.array([x, x]), at, bounds[:, at])
            curvature = abs(self.hessian(x, only, self.unit)[at, at])
        return float(curvature**-0.5 if curvature > 0 else self.unit[at])

    def _climber(self, bounds: Bounds) -> Climber:
        rules = Rules(_TOLERANCE, _MOST_STEPS, np.dtype(float), self.experiment.has_gradient)
        shares = (np.arange(_PLACES)[:, None] + 0.5) / _PLACES
        box = Box(bounds[0], bounds[1], np.clip(self.centre, *bounds), self.unit)
        reach = np.where(self._parameters.is_measured, 4, 1.5) * self.unit
        return Climber(
            Objective(self.table, self._parameters.layout.labels, rules),
            box,
            self._parameters.limits,
            box.clip(self.centre + reach * (2 * shares - 1)),
            np.zeros(len(self.unit), bool),
            thorough=False,
            frugal=len(self.unit) > _MOST_SURVEYED,
            decades=60 if self._parameters.is_open.any() else 3,
        )

    def _climbed(self, climber: Climber, starts: Sequence[np.ndarray]) -> Minimum:
        rows, peaks = climber.box.clip(np.array(starts)), list[Peak]()
        if not np.isfinite(values := self.values(rows)).any():
            rows = self._draws(climber)[:2]
            values = self.values(rows)
        for row in rows[np.isfinite(values)]:
            peaks.append(climber.climb(row, peaks))
        if not peaks:
            return Minimum(rows[0], np.inf)
        if (best := highest(peaks)).trouble:
            raise ConvergenceError(
                f"no maximum was found: {best.trouble}", Minimum(best.x, -best.value)
            )
        return Minimum(best.x, -best.value)

    def _draws(self, climber: Climber) -> np.ndarray:
        """Points all over the ranges, from the best down. They are the same in every run."""
        shares = Stream.from_seed(0).at("starts").uniform((64, len(self.unit)))
        rows = np.take_along_axis(climber.grid, (_PLACES * shares).astype(int), axis=0)
        return rows[np.argsort(self.values(rows), kind="stable")]

    def local(self, starts: Sequence[np.ndarray], bounds: Bounds) -> Minimum:
        """The lowest of the minima that these starts lead to; of value inf if none is possible."""
        starts = [np.clip(start, *bounds) for start in starts]
        starts = [
            start
            for index, start in enumerate(starts)
            if not any(np.all(abs(start - other) <= 1e-9 * self.unit) for other in starts[:index])
        ]
        if not (nfree := np.sum(bounds[0] < bounds[1])):
            return Minimum(starts[0], float(self.values(starts[0][None])[0]))
        fits, errors = [], []
        for start in starts if self._structure else ():
            try:
                fits.append(minimize(self._loss, start, *bounds))
            except ConvergenceError as error:
                errors.append(error)
        if fits:
            return min(fits, key=lambda fit: fit.value)
        if errors and nfree > _MOST_DENSE:
            raise errors[0]
        return self._climbed(self._climber(bounds), starts)

    def lowest(self, fit: Minimum, bounds: Bounds, restarts: int = 0) -> Minimum:
        """`fit`, or a better one on another branch, which costs several fits to look for."""
        if not (nfree := np.sum(bounds[0] < bounds[1])) or fit.value == np.inf:
            return fit
        if structure := self._structure:
            if restarts and structure.plain.any():
                rows = np.where(
                    structure.plain, self._draws(self._climber(bounds))[:restarts], fit.x
                )
                fit = self.local([fit.x, *rows], bounds)
            ends = bounds[0], bounds[1]
            return lowest_branch(self._loss, fit, ends, structure.bent, structure.roots)
        climber = replace(self._climber(bounds), thorough=True)
        starts = self._draws(climber)[:restarts] if restarts and nfree <= _MOST_SURVEYED else ()
        with suppress(ConvergenceError):
            if (other := self._climbed(climber, [fit.x, *starts])).value < fit.value - 1e-6:
                return other
        return fit


def best_fit(posterior: Any) -> Any:
    """The free parameters at the likelihood's maximum; None if there is no such fit."""
    with fitting(), suppress(ConvergenceError, ModelError):
        experiment = Experiment(posterior)
        fitter = Fitter(experiment, experiment.function(experiment.observed))
        own = experiment.parameters
        fit = fitter.lowest(fitter.local([fitter.start], own.limits), own.limits, RESTARTS)
        return own.layout.unflatten(own.wrapped(fit.x))
    return None
