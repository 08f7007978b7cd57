"""The smallest set of intervals that holds a given probability.

Such a set maximises the excess mass, probability - height × length, for some height (Müller and
Sawitzki, 1991). All the work is done on the quantile function, so heavy tails, sharp bounds and
peaks of very different widths need no bins.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise

import numpy as np

from batjax.numerics.weighted import Floats, ascending

Interval = tuple[float, float]
# The first and the last knot of each interval.
Runs = list[tuple[int, int]]

_FEW_ATOMS = 30
_MAX_LATTICE = 10_000
# In standard deviations; high, because every stretch of the axis is a candidate.
_SIGNIFICANCE = 4.5


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"A level is a probability between 0 and 1, such as 0.683; got {level}.")
    return float(level)


def ends_sharply(quantile: Callable[[Floats], Floats], size: float) -> bool:
    """Whether a density is well above 0 at its lowest value, judging by `size` draws."""
    share = max(0.01, 20 / size)
    if share > 0.15:
        return False
    least, near, far = quantile(np.array([0, share, 5 * share]))
    # The ratio of the two is 0.25 at a step, 0.8 at a ramp, and above 1 in a tail.
    return bool(near - least < 0.45 * (far - near))


def _largest_rise(curve: Floats, start: int, stop: int) -> tuple[int, int]:
    part = curve[start : stop + 1]
    end = int(np.argmax(part - np.minimum.accumulate(part)))
    return start + int(np.argmin(part[: end + 1])), start + end


def _bracket(
    runs_at: Callable[[float], Runs], needed: float, typical_height: float
) -> tuple[Runs, Runs]:
    """The runs at two nearly equal heights: with fewer cells than `needed`, and with enough."""
    low, high = np.log(typical_height) + np.array([-60.0, 60.0])
    for _ in range(22):
        middle = (low + high) / 2
        enough = sum(b - a for a, b in runs_at(np.exp(middle))) >= needed
        low, high = (middle, high) if enough else (low, middle)
    return runs_at(np.exp(high)), runs_at(np.exp(low))


class Marginal:
    """Weighted values of one number, worth `size` independent ones.

    `lumps` are the values and probabilities of single draws that weigh far more than the others.
    """

    def __init__(
        self, x: Floats, weight: np.ndarray, size: float, lumps: tuple[Floats, Floats] | None = None
    ) -> None:
        self._lumps = lumps
        counts = weight > 0
        self.rows = x, weight = ascending(x[counts], weight[counts])
        starts = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
        self.values, self.mass = x[starts], np.add.reduceat(weight / weight.sum(), starts)
        self._below, self._repeats = np.cumsum(self.mass), len(x) / len(starts)
        self.size = size if size >= 1 else 1.0
        self._smallest: dict[float, list[Interval]] = {}

    @cached_property
    def step(self) -> float:
        """The spacing of the values if they lie on a lattice, as counts do; else 0."""
        if len(self.values) == 1 or self._repeats < 2:
            return 0.0
        gaps = np.diff(self.values)
        if np.ptp(self.values) > _MAX_LATTICE * gaps.min():
            return 0.0
        steps = gaps / gaps.min()
        return float(gaps.min()) if np.abs(steps - np.round(steps)).max() < 1e-3 else 0.0

    @cached_property
    def _cdf(self) -> tuple[Floats, Floats]:
        """The corners of a continuous cdf: a value on a lattice is spread over its cell."""
        above, half = self._below, self.step / 2
        return (
            np.column_stack([above - self.mass, above]).ravel(),
            np.column_stack([self.values - half, self.values + half]).ravel(),
        )

    def quantile(self, p: Floats) -> Floats:
        rows = np.searchsorted(self._below, p)
        return self.values[np.minimum(rows, len(self.values) - 1)]

    @cached_property
    def sharp_ends(self) -> tuple[bool, bool]:
        """Whether the lowest and the highest value lie on a bound, at which the density jumps."""
        below = ends_sharply(self.quantile, self.size)
        return below, ends_sharply(lambda p: -self.quantile(1 - p), self.size)

    def histogram(self, edges: Floats) -> Floats:
        """The probability in each bin; the last one includes its upper edge."""
        rows = np.searchsorted(self.values, np.append(edges[:-1], np.nextafter(edges[-1], np.inf)))
        return np.diff(np.where(rows > 0, self._below[rows - 1], 0))

    def central(self, level: float) -> list[Interval]:
        lower, upper = self.quantile(0.5 + np.array([-0.5, 0.5]) * check_level(level)).tolist()
        return [(lower, upper)]

    def smallest(self, level: float) -> list[Interval]:
        if check_level(level) not in self._smallest:
            self._smallest[level] = self._find_smallest(level)
        return self._smallest[level]

    def _find_smallest(self, level: float) -> list[Interval]:
        if not np.isfinite(self.values).all():
            return [(np.nan, np.nan)]
        few = len(self.values) <= _FEW_ATOMS and (self.step or self._repeats > 10)
        if few or len(self.values) == 1:
            return self._heaviest_atoms(level)
        cells = int(np.clip(20 / min(level, 1 - level), 2000, 100_000))
        knots = np.interp(np.linspace(0, 1, cells + 1), *self._cdf)
        ends = self._ends(knots - knots[cells // 2], level * cells) / cells
        # Each end is the outermost value that lies inside.
        inner = self.quantile(ends + np.array([1e-12, -1e-12]))
        intervals: list[Interval] = []
        for lower, upper in inner.tolist():
            if intervals and lower <= intervals[-1][1] + 1.5 * self.step:
                lower = intervals.pop()[0]
            intervals.append((lower, max(lower, upper)))
        return intervals

    def _heaviest_atoms(self, level: float) -> list[Interval]:
        order = np.argsort(-self.mass, kind="stable")
        chosen = np.sort(order[: np.searchsorted(np.cumsum(self.mass[order]), level - 1e-12) + 1])
        values = self.values[chosen]
        apart = np.diff(values) > 1.5 * self.step if self.step else np.diff(chosen) > 1
        groups = np.split(values, np.flatnonzero(apart) + 1)
        return [(float(group[0]), float(group[-1])) for group in groups]

    def _ends(self, knots: Floats, needed: float) -> Floats:
        """The ends, counted in cells, of intervals that hold `needed` cells between the knots."""
        widths = np.diff(knots)
        if not widths.any():
            return np.array([[0.0, needed]])
        typical = 1 / np.median(widths[widths > 0])
        index = np.arange(len(knots))
        lumpiness = self._lumpiness(len(widths))
        fewer, enough = _bracket(
            lambda height: self._clear_runs(knots * height, lumpiness), needed, typical
        )
        # A dip that only just turns significant there is a dip all the same.
        runs = max(enough, fewer, key=len)

        # The number of intervals is now settled. Each gets a territory, in which smoothing
        # steadies its ends without reaching across a gap.
        gaps = [b + int(np.argmax(widths[b:a])) for (_, b), (a, _) in pairwise(runs)]
        territories = list(zip([0, *(g + 1 for g in gaps)], [*gaps, len(widths)], strict=True))
        reach, smooth = min(0.7, 2.5 * self.size**-0.2), widths.copy()
        for start, stop in territories:
            cell = index[start:stop]
            half = (reach * np.minimum(cell - start, stop - 1 - cell)).astype(int)
            smooth[cell] = (knots[cell + 1 + half] - knots[cell - half]) / (2 * half + 1)
        # A value that holds much of the probability by itself has to stay sharp.
        if self.mass.max() > max(0.01, 10 / self.size) and not self.step:
            smooth = widths
        length = np.concatenate([[0], np.cumsum(smooth)])
        length -= length[len(length) // 2]

        def best_runs(height: float) -> Runs:
            excess = index - height * length
            return [_largest_rise(excess, *territory) for territory in territories]

        short, long = (np.array(found, float) for found in _bracket(best_runs, needed, typical))
        empty = short[:, 0] == short[:, 1]
        short[empty] = long[empty].mean(axis=1, keepdims=True)
        less, more = np.diff(short).sum(), np.diff(long).sum()
        ends = short + (long - short) * ((needed - less) / (more - less) if more > less else 0)
        ends = ends[ends[:, 1] > ends[:, 0]]
        # Noise must not lift an interval off the bound at which the density peaks.
        slack = 0.02 * min(needed, len(widths) - needed)
        if ends[0, 0] <= slack:
            ends[0] -= ends[0, 0]
        elif ends[-1, 1] >= len(widths) - slack:
            ends[-1] += len(widths) - ends[-1, 1]
        return ends

    def _lumpiness(self, cells: int) -> Floats:
        """The variance that lumps give to the probability below each knot."""
        if self._lumps is None or self.step:
            return np.zeros(cells + 1)
        values, mass = self._lumps
        squares = np.bincount(np.searchsorted(self.values, values), mass**2, len(self.values))
        shares, below = np.append(0, self._below), np.append(0, np.cumsum(squares))
        return np.interp(np.linspace(0, 1, cells + 1), shares, below)

    def _clear_runs(self, expected: Floats, lumpiness: Floats) -> Runs:
        """The stretches that hold more cells than `expected`, split only at significant dips."""
        last = len(expected) - 1
        excess = np.arange(last + 1) - expected

        def significant(a: int, b: int) -> bool:
            # The effective size speaks for the whole range, and not for a stretch with a lump.
            per_draw = max(1 / self.size, (lumpiness[b] - lumpiness[a]) * last / max(b - a, 1))
            counts = np.array([b - a, expected[b] - expected[a]]) / (last * per_draw)
            return bool(2 * np.ptp(np.sqrt(counts + 3 / 8)) > _SIGNIFICANCE)

        first, second = _largest_rise(excess, 0, last)
        turns, pending = [first, second], [(0, first, 1), (first, second, -1), (second, last, 1)]
        while pending:
            start, stop, sign = pending.pop()
            a, b = _largest_rise(sign * excess, start, stop)
            if significant(a, b) and (a, b) != (start, stop):
                turns += [a, b]
                pending += [(start, a, sign), (a, b, -sign), (b, stop, sign)]
        turns.sort()
        runs = [(turns[0], turns[1])]
        for a, b in zip(turns[2::2], turns[3::2], strict=True):
            runs.append((runs.pop()[0] if a == runs[-1][1] else a, b))
        return runs
