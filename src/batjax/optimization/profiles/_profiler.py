"""The maximum over all other parameters, with some numbers of the point held."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from batjax.densities import unknown_name
from batjax.errors import ModelError
from batjax.execution import Context
from batjax.optimization._problem import Problem
from batjax.optimization._report import Report
from batjax.optimization.climbing import Climber, Foothold, Objective, Peak

# Far below what moves the end of an interval by a thousandth of its length.
_TOLERANCE = 1e-6
# The width of the constraint that holds a number which is no coordinate, in its errors.
_STIFFNESS = 0.02
# It moves the end of a one-sigma interval by 2%.
_TOLERATED_NOISE = 0.02


class Section(NamedTuple):
    """A maximum with some numbers held. Its `value` is -inf if they cannot take those values."""

    at: Foothold
    value: float
    converged: bool = True


class Profiler:
    """It notes `doubts` about what it finds, and a point that is `higher` than the best."""

    def __init__(
        self,
        problem: Problem,
        climber: Climber,
        best: Peak,
        peaks: Sequence[Peak],
        context: Context,
    ) -> None:
        self.chart, self.climber, self.best, self.context = problem.chart, climber, best, context
        self._problem, self.layout = problem, problem.space.layout
        # The peak around which ends are sought.
        self.centre = best
        self.doubts: list[str] = []
        self.higher: np.ndarray | None = None
        self._top = best.value + 1e-3 + 10 * climber.objective.rules.resolution(best.value)
        # Other peaks, from the highest down.
        self.rivals: list[Peak] = []
        for peak in sorted(peaks, key=lambda peak: -peak.value):
            self.add_rival(peak)

    def add_rival(self, peak: Peak) -> None:
        if not (peak.trouble or any(_coincide(peak, other) for other in (self.best, *self.rivals))):
            self.rivals = sorted([*self.rivals, peak], key=lambda peak: -peak.value)

    @contextmanager
    def around(self, peak: Peak) -> Iterator[None]:
        self.centre = peak
        try:
            yield
        finally:
            self.centre = self.best

    def check_rounding(self) -> None:
        """A profile is a difference of values, which single precision may not resolve."""
        dtype = self.climber.objective.rules.dtype
        noise = np.spacing(dtype.type(abs(self.best.value)))
        if noise > _TOLERATED_NOISE:
            self.doubts.append(
                f"In {dtype} the log-density is known only to about {noise:.2g}, and a profile "
                "falls by 0.5 at one sigma, so intervals, contours and profiles are unreliable. "
                "Subtract a constant from each term of the sum, and work in float64."
            )

    def reported(self, x: np.ndarray) -> np.ndarray:
        """The numbers of the point at `x`, as the user sees them."""
        angles = self.chart.columns[np.isfinite(self.chart.period)]
        flat = self.numbers(x)[0]
        flat[angles] = self.layout.flatten(self.chart.points(x[None])[0])[0, angles]
        return flat

    def numbers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the point at `x`, with angles left unwrapped, and their Jacobian."""
        points, jacobians = self.chart.points(x[None])
        flat, own = self.layout.flatten(points)[0], self.chart.own
        flat[self.chart.columns[own]] = x[own]
        return flat, np.nan_to_num(jacobians[0].astype(float), posinf=0, neginf=0)

    def _kinds(self) -> dict[str, str]:
        """What each label is: "free", "derived", "discrete" or "fixed"."""
        space, box = self.chart.space, self.chart.box
        fixed = set(self.chart.columns[box.lower == box.upper].tolist())
        kinds = {}
        for name, at in self.layout.slices.items():
            kind = "free" if name in self.chart.layout.slices else "derived"
            kind = "fixed" if name in space.reference.constants else kind
            kind = "discrete" if name in space.discrete else kind
            for column in range(at.start, at.stop):
                kinds[self.layout.labels[column]] = "fixed" if column in fixed else kind
        return kinds

    def column(self, label: str, option: str) -> int:
        kinds = self._kinds()
        if label not in kinds:
            raise ModelError(f"In {option}, {unknown_name(label, self.layout.labels)}")
        if kinds[label] == "fixed" or (kinds[label] == "discrete" and option != "profile"):
            raise ModelError(f"In {option}, {label} is {kinds[label]}, so it cannot be varied so.")
        return self.layout.labels.index(label)

    def labels_for(self, intervals: bool | Sequence[str]) -> list[str]:
        """An array's name stands for its elements."""
        free = (
            [label for label, kind in self._kinds().items() if kind == "free"] if intervals else []
        )
        if isinstance(intervals, bool):
            return free
        labels: list[str] = []
        for name in intervals:
            parts = self.layout.labels[self.layout.slices.get(name, slice(0))]
            labels += [x for x in parts if x in free] or parts or [name]
        return [self.layout.labels[self.column(label, "intervals")] for label in labels]

    def pair(self, first: str, second: str) -> tuple[str, str]:
        for label in (first, second):
            self.column(label, "contours")
        return first, second

    def range(self, columns: Sequence[int]) -> np.ndarray:
        """The bounds of these numbers as two rows; infinite where the chart does not know them."""
        chart, ends = self.chart, np.outer([-np.inf, np.inf], np.ones(self.layout.size))
        half, own = chart.period / 2, chart.own
        ends[:, chart.columns[own]] = np.clip(
            chart.limits, self.centre.x - half, self.centre.x + half
        )[:, own]
        return ends[:, columns]

    def steps(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """A square root of these numbers' covariance as columns, and the frame that it is in.

        A coordinate with no error gets a part of its range instead.
        """
        at, box = self.centre.at, self.climber.box
        blind = self.centre.blind & (box.lower < box.upper) & ~self.chart.discrete
        slope = np.abs(at.gradient) + 10 / box.unit
        frame = np.where(blind, 0.0, at.frame) + np.diag(np.where(blind, 1 / slope, 0.0))
        return frame @ self.numbers(at.x)[1][columns].T, frame

    def section(
        self,
        columns: Sequence[int],
        values: np.ndarray,
        x: np.ndarray,
        like: Section | None = None,
        *,
        checked: bool = False,
        known: Section | None = None,
    ) -> Section:
        """From the start `x`; quickly if there is one `like` it, unless it is to be `checked`.

        A climb ends early if it leads to the one that is `known` for these values.
        """
        chart, climber = self.chart, self.climber
        lower, upper = self.range(columns)
        period = np.isfinite(chart.period[np.isin(chart.columns, columns)]).any()
        if beyond := not period and np.any((values < lower) | (values > upper)):
            if not self._problem.likelihood:
                return Section(self.best.at, -np.inf)
            rules = climber.objective.rules
            unconfined = Objective(self._problem.beyond_support, chart.layout.labels, rules)
            climber = replace(climber, objective=unconfined)
        x, held, loose = x.copy(), np.zeros(chart.size, bool), []
        for column, value in zip(columns, values, strict=True):
            if (axis := self._axis(column)) is None:
                loose.append((column, value))
            else:
                held[axis], x[axis] = True, self._coordinate(column, axis, value, x)
        x = climber.objective.rules.rounded(np.where(held & beyond, x, climber.box.clip(x)))
        climber = climber.holding(held, x)
        if loose:
            wanted, places = map(np.array, zip(*loose, strict=True))
            found = self._constrained(climber, wanted, places, x)
        elif like and not checked and self.best.is_sound and not chart.discrete.any():
            at = climber.follow(x, like.at, _TOLERANCE)
            found = Section(at, float(at.value)) if at else _climbed(climber, x, like)
        else:
            found = _climbed(climber, x, like, known)
        if found.value > self._top and not beyond:
            self.higher, self._top = found.at.x, found.value
        return found

    def _axis(self, column: int) -> int | None:
        """The coordinate that holds this number by itself."""
        axes = np.flatnonzero(self.chart.columns == column)
        if not len(axes) and self.chart.discrete.any():
            axes = np.flatnonzero(Report(self.chart).stands_for[column] & self.chart.discrete)
        return int(axes[0]) if len(axes) else None

    def _coordinate(self, column: int, axis: int, value: float, x: np.ndarray) -> float:
        if self.chart.own[axis]:
            return value
        flat = self.numbers(x)[0]
        flat[column] = value
        return self.chart.from_user(self.layout.unflatten(flat[None]))[0, axis]

    def _constrained(
        self, climber: Climber, columns: np.ndarray, values: np.ndarray, x: np.ndarray
    ) -> Section:
        """An augmented Lagrangian: a stiff spring, whose anchor moves until the numbers are met."""
        plain, anchor = climber.objective, values.astype(float)
        errors = np.linalg.norm(self.steps(columns.tolist())[0], axis=0)
        errors = np.where(errors > 0, errors, np.maximum(np.abs(values), 1.0))
        width = _STIFFNESS * errors

        def function(rows: np.ndarray) -> np.ndarray:
            plain.evaluations += len(rows)
            table, (points, jacobians) = plain.function(rows), self.chart.points(rows)
            strain = (self.layout.flatten(points)[:, columns] - anchor) / width
            table[:, 0] -= 0.5 * np.sum(strain**2, axis=1)
            if plain.rules.exact:
                table[:, 1:] -= np.einsum("rc,rcx->rx", strain / width, jacobians[:, columns])
            return table

        sprung = replace(climber, objective=Objective(function, plain.labels, plain.rules))
        for _ in range(8):
            top = sprung.summit(x)
            x, miss = top.at.x, values - self.numbers(top.at.x)[0][columns]
            if np.all(np.abs(miss) < max(1e-5, 100 * plain.rules.eps) * errors):
                return Section(top.at, float(plain.value(x)), not top.exhausted)
            anchor += miss
        return Section(top.at, -np.inf)


def _coincide(a: Peak, b: Peak) -> bool:
    return bool(np.all((np.abs(a.x - b.x) <= b.at.errors) | b.blind)) and b.value - a.value < 1e-3


def _climbed(
    climber: Climber, x: np.ndarray, like: Section | None, known: Section | None = None
) -> Section:
    sound = known and known.converged and known.value > -np.inf
    peak = climber.climb(x, [Peak(known.at, known.at.pinned)] if known and sound else [])
    if peak.value == -np.inf and like:
        # The guess may have overshot into a region that the likelihood forbids.
        peak = climber.climb(like.at.x)
    return Section(peak.at, peak.value, not peak.trouble or peak.value == -np.inf)
