"""Intervals and contours: where the profile has fallen by the amount that a level stands for."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from batjax.optimization.profiles._profiler import Profiler, Section

_MOST_TRIES = 60
# In the root of twice the drop; the last secant step gains two more digits.
_CLOSE = 2e-3
_CONTOUR_POINTS = 60


class _Mark(NamedTuple):
    """A section at the place `t` of a ray. `depth` is the root of twice its drop."""

    t: float
    depth: float
    section: Section


class Crossing(NamedTuple):
    values: np.ndarray
    section: Section
    # Whether a bound, and not the drop, put it there.
    at_bound: bool = False
    found: bool = True


class _Ray:
    """The profile along `origin + t * direction`. The depth is nearly linear in t."""

    def __init__(
        self, profiler: Profiler, columns: Sequence[int], origin: np.ndarray, direction: np.ndarray
    ) -> None:
        self._profiler, self._columns = profiler, columns
        self._origin, self._direction = origin, direction
        self._range = profiler.range(columns)
        moving = direction != 0
        ends = np.sort((self._range - origin)[:, moving] / direction[moving], axis=0)
        self._first, self._last = min(ends[0].max(), 0.0), max(ends[1].min(), 0.0)
        self.marks: list[_Mark] = []

    def _values(self, t: float) -> np.ndarray:
        return np.clip(self._origin + t * self._direction, *self._range)

    def visit(self, t: float, x: np.ndarray, like: Section, *, checked: bool = False) -> _Mark:
        t, profiler = min(max(t, self._first), self._last), self._profiler
        section = profiler.section(self._columns, self._values(t), x, like, checked=checked)
        self.marks.append(
            _Mark(t, math.sqrt(2 * max(profiler.best.value - section.value, 0)), section)
        )
        return self.marks[-1]

    def _visit_near(self, t: float) -> _Mark:
        """Start from the line through the two nearest sections."""
        finite = [mark for mark in self.marks if mark.depth < math.inf]
        t = min(max(t, self._first), self._last)
        near, *rest = sorted(finite or self.marks, key=lambda mark: abs(mark.t - t))
        x = near.section.at.x
        if other := next((mark for mark in rest if mark.t != near.t), None):
            x = x + (other.section.at.x - x) * np.clip((t - near.t) / (other.t - near.t), -3, 1)
        return self.visit(t, x, near.section)

    def _secant(self, depth: float) -> float:
        a, b = self.marks[-2:]
        slope = (b.depth - a.depth) / (b.t - a.t) if a.t != b.t else math.nan
        return b.t + (depth - b.depth) / slope if 0 < slope < math.inf else math.nan

    def _downhill(self, depth: float) -> float:
        """The next place to try while all marks lie outside, on either side of a valley."""
        marks = sorted({mark.t: mark for mark in self.marks}.values(), key=lambda mark: mark.t)
        i = min(range(len(marks)), key=lambda i: marks[i].depth)
        if 0 < i < len(marks) - 1:
            wider = max(marks[i - 1], marks[i + 1], key=lambda mark: abs(mark.t - marks[i].t))
            return 0.5 * (marks[i].t + wider.t)
        low, high = marks[i], marks[i - 1 if i else min(1, len(marks) - 1)]
        # From the far side it has to pass through the valley.
        aim, fall = 0.0 if i else depth, high.depth - low.depth
        times = min((low.depth - aim) / fall, 4.0) if 0 < fall < math.inf else 2.0
        return low.t + times * (low.t - high.t)

    def cross(self, depth: float) -> Crossing:
        """From two or more marks, the place where the depth grows through `depth`."""
        for _ in range(_MOST_TRIES):
            last, t = self.marks[-1], self._secant(depth)
            inner = max((mark.t for mark in self.marks if mark.depth < depth), default=-math.inf)
            beyond = [mark for mark in self.marks if mark.depth >= depth and mark.t > inner]
            outer = min(beyond, key=lambda mark: mark.t, default=None)
            stride = abs(last.t - self.marks[-2].t)
            if abs(last.depth - depth) < _CLOSE and not math.isnan(t):
                t = t if abs(t - last.t) <= stride else last.t
                return Crossing(self._values(t), last.section, found=last.section.converged)
            if outer is None:
                if inner >= self._last:
                    return Crossing(self._values(inner), self._at(inner), at_bound=True)
                t = min(t, inner + 4 * stride) if t > inner else inner + 2 * stride
            elif inner == -math.inf:
                t = min(max(self._downhill(depth), self._first), self._last)
                if abs(t) > 100 or any(mark.t == t for mark in self.marks):
                    break
            elif outer.t - inner < 1e-5 * max(abs(inner), abs(outer.t)) + 1e-9:
                # The profile jumps here, or ends.
                return Crossing(self._values(inner), self._at(inner), outer.depth == math.inf)
            elif not inner < t < outer.t or (len(self.marks) % 4 == 3 and len(self.marks) > 4):
                t = 0.5 * (inner + outer.t)
            self._visit_near(t)
        if outer is None:
            return Crossing(self._origin + math.inf * np.sign(self._direction), last.section, True)
        return Crossing(self._values(last.t), last.section, found=False)

    def _at(self, t: float) -> Section:
        return next(mark.section for mark in reversed(self.marks) if mark.t == t)


def _end(profiler: Profiler, column: int, side: int, depth: float) -> Crossing:
    """Where the profile of one number falls to `depth`, on one side of the profiler's centre."""
    best, centre, (root, frame) = profiler.best, profiler.centre, profiler.steps([column])
    error = float(np.linalg.norm(root)) or 1.0
    origin, top = profiler.numbers(centre.x)[0][[column]], Section(centre.at, centre.value)
    ray = _Ray(profiler, [column], origin, np.array([side * error]))
    drop = 2 * max(best.value - centre.value, 0)
    ray.marks.append(_Mark(0.0, math.sqrt(drop), top))
    first = math.sqrt(depth**2 - drop)
    ray.visit(first, centre.x + side * first * (root[:, 0] / error) @ frame, top)
    for _ in range(4):
        crossing = ray.cross(depth)
        if crossing.at_bound or not crossing.found:
            break
        # Another branch may be higher there, and so carry the interval further.
        t, section = float((crossing.values - origin)[0] / (side * error)), crossing.section
        starts = [
            rival.x for rival in profiler.rivals[:4] if best.value - rival.value < depth**2 / 2
        ]
        starts += [section.at.x] * (not profiler.climber.frugal and len(best.x) <= 20)
        marks = list(ray.marks)
        tried = [ray.visit(t, x, section, checked=True) for x in starts]
        other = min(tried, key=lambda mark: mark.depth, default=None)
        if other is None or other.depth > depth - 5 * _CLOSE:
            break
        ray.marks = [marks[0], other]
    return crossing


def depth_of(level: float) -> float:
    return -NormalDist().inv_cdf((1 - level) / 2)


def ends_around(
    profiler: Profiler, label: str, depth: float
) -> tuple[tuple[float, float], tuple[bool, bool]]:
    column, x = profiler.column(label, "intervals"), profiler.centre.x
    low, high = (_end(profiler, column, side, depth) for side in (-1, 1))
    # A climb may have taken an angle to another turn than that of the reported point.
    turns = profiler.reported(x)[column] - profiler.numbers(x)[0][column]
    lower, upper = (float(end.values[0] + turns) if end.found else math.nan for end in (low, high))
    if not (low.found and high.found):
        profiler.doubts.append(
            f"The profile of {label} did not converge at an end of its interval."
        )
    return (lower, upper), (low.at_bound, high.at_bound)


@np.errstate(all="ignore")
def interval(
    profiler: Profiler, label: str, level: float
) -> tuple[tuple[float, float], tuple[bool, bool]]:
    """Its two ends, and for each whether a bound put it there."""
    profiler.context.progress(f"interval of {label}", 0, 1)
    return ends_around(profiler, label, depth_of(level))


def _extremes(profiler: Profiler, columns: list[int], depth: float) -> list[Crossing]:
    """The ends of the two profiles, anticlockwise."""
    ends = []
    for which, side in ((0, 1), (1, 1), (0, -1), (1, -1)):
        end = _end(profiler, columns[which], side, depth)
        values = np.clip(profiler.numbers(end.section.at.x)[0][columns], *profiler.range(columns))
        values[which] = end.values[0]
        ends.append(end._replace(values=values))
    return ends


@np.errstate(all="ignore")
def contour(profiler: Profiler, pair: tuple[str, str], level: float) -> np.ndarray:
    """Rows of a closed curve. Each new point is sought across the longest chord, as Minuit does."""
    columns = [profiler.column(label, "contours") for label in pair]
    depth, name = math.sqrt(-2 * math.log1p(-level)), f"contour of {pair[0]} and {pair[1]}"
    points = _extremes(profiler, columns, depth)
    corners = np.array([point.values for point in points])
    if not (np.isfinite(corners).all() and all(point.found for point in points)):
        profiler.doubts.append(f"The {name} does not close: the data do not limit both.")
        return np.empty((0, 2))
    # Lengths and normals are taken where the contour is about a circle.
    extent = np.ptp(corners, axis=0)
    extent = np.where(extent > 0, extent, 1.0)
    root = profiler.steps(columns)[0]
    norms = np.linalg.norm(root, axis=0)
    rho = np.clip(np.nan_to_num(root[:, 0] @ root[:, 1] / norms.prod()), -1 + 1e-12, 1 - 1e-12)
    shape = extent[:, None] * np.array([[1, 0], [rho, math.sqrt(1 - rho**2)]])
    weights, misses = [1.0] * 4, 0
    for done in range(4, _CONTOUR_POINTS):
        profiler.context.progress(name, done, _CONTOUR_POINTS)
        values = np.array([point.values for point in points])
        chords = np.linalg.solve(shape, (np.roll(values, -1, axis=0) - values).T).T
        lengths = np.linalg.norm(chords, axis=1)
        i = int(np.argmax(lengths * weights))
        if not lengths[i] * weights[i] > 0:
            break
        a, b = points[i], points[(i + 1) % len(points)]
        ray = _Ray(
            profiler, columns, (a.values + b.values) / 2, shape @ (chords[i, ::-1] * [1, -1])
        )
        middle = ray.visit(0.0, (a.section.at.x + b.section.at.x) / 2, a.section)
        step = 0.1 * min(lengths[i], 1.0) * (1 if middle.depth < depth else -1)
        ray.visit(
            step, middle.section.at.x, middle.section if middle.depth < math.inf else a.section
        )
        new = ray.cross(depth)
        if not (new.found and np.isfinite(new.values).all()):
            weights[i], misses = 0.0, misses + 1
            continue
        # A chord that was far from the curve has more detail in it than a straight one.
        bulge = np.linalg.norm(np.linalg.solve(shape, new.values - (a.values + b.values) / 2))
        points.insert(i + 1, new)
        weights[i : i + 1] = [math.sqrt(0.003 + bulge / lengths[i])] * 2
    if misses:
        profiler.doubts.append(f"The {name} could not be followed everywhere, and cuts corners.")
    return np.array([point.values for point in (*points, points[0])])
