"""The samples of one number, prepared once for all the panels that show it."""

from functools import cached_property

import numpy as np

from batjax.errors import warn
from batjax.numerics import bin_edges, weighted
from batjax.plot._smoothing import best_kernel, smoothed
from batjax.samples import SampleTable, marginal_of

Interval = tuple[float, float]

_TAIL = 2e-4
# In interquartile ranges beyond the quartiles: how much of a heavy tail is worth the room.
_REACH = 7
# The room, as a share of the range, in which a tail fades out and a contour closes.
_MARGIN = 0.09
PADDING = 0.25
_MOST_BINS, _BINS_IF_SCARCE = 100, 30
# Effective samples. Fewer than the second cannot show whether they end at a bound.
_FEWEST_TO_SMOOTH, _FEWEST_TO_EXTRAPOLATE = 40, 150
_MOST_LATTICE_CELLS = 96
# More rows than this add nothing to the shape of a contour.
_MOST_ROWS = 250_000

BULK_LEVELS = np.array([0, _TAIL, 0.05, 0.25, 0.75, 0.95, 1 - _TAIL, 1])


def bulk_range(quantiles: np.ndarray) -> Interval:
    """A range that shows the bulk, from the quantiles at `BULK_LEVELS`."""
    least, low, twentieth, first, third, nineteenth, high, most = quantiles
    reach = _REACH * (third - first) or np.inf
    # A second peak far away is no tail.
    margin = 0.1 * (nineteenth - twentieth)
    lower = max(low, min(first - reach, twentieth - margin))
    upper = min(high, max(third + reach, nineteenth + margin))
    near = 0.05 * (upper - lower)
    return (least if lower - least <= near else lower), (most if most - upper <= near else upper)


def roomy_range(quantiles: np.ndarray) -> Interval:
    """The bulk, and a margin on each side where no heavy tail has been cut."""
    lower, upper = bulk_range(quantiles)
    margin = _MARGIN * (upper - lower)
    return lower - margin * (lower <= quantiles[1]), upper + margin * (upper >= quantiles[-2])


def centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


class Column:
    """`support` is the range that the prior allows. An angle is moved to the turn of `near`."""

    def __init__(
        self,
        table: SampleTable,
        label: str,
        limits: Interval | None,
        bins: int | str | None,
        support: Interval | None = None,
        near: float | None = None,
    ) -> None:
        self.label, self.x, self.weight = label, table.finite(label), table.weight
        self.period, self.support = table.period(label), support
        if self.period and near is not None:
            self.x = self.x + self.turns(float(weighted.mean(self.x, self.weight)), near)
        self.marginal, self._bins = marginal_of(table, self.x), bins
        self.size, values = self.marginal.size, self.marginal.values
        if limits is not None and not -np.inf < limits[0] < limits[1] < np.inf:
            raise ValueError(f"The range of {label} must be (lower, upper), got {limits!r}.")
        quantiles = self.marginal.quantile(BULK_LEVELS)
        lower, upper = bulk_range(quantiles)
        self.is_fixed = len(values) == 1
        self.step = self.marginal.step or (lower == upper) * max(1.0, 1e-9 * abs(lower))
        worth = min(self.size, weighted.kish_size(self.weight))
        self._is_scarce = worth < _FEWEST_TO_SMOOTH and not (self.step or table.origin.is_exact)
        if self._is_scarce:
            warn(
                f"The samples of {label} are worth only {worth:.0f} independent ones, so the "
                "shapes and regions that are drawn for it are mostly noise. Sample more."
            )
        self.whole = bool(self.step) and bool(np.all(values == np.round(values)))
        # In two dimensions, a lattice of many points is smoothed as if it were continuous.
        self.is_coarse = bool(self.step) and upper - lower < self.step * _MOST_LATTICE_CELLS / 2
        self.bounds = (-np.inf, np.inf) if self.is_coarse else self._bounds(upper - lower)
        if not self.is_coarse:
            lower, upper = np.clip(roomy_range(quantiles), *self.bounds)
        self.limits = self._whole_cells(*(limits or (lower, upper)))
        # A region is found on all of the bulk, however little of it is shown.
        ends = np.array([min(lower, self.limits[0]), max(upper, self.limits[1])])
        if not self.is_coarse:
            # The kernel is mirrored at the ends, which must be out of sight unless they are bounds.
            room = np.array([-PADDING, PADDING]) * (upper - lower)
            ends = np.clip(np.clip(ends + room, *values[[0, -1]] + 2 * room), *self.bounds)
        self.extent = self._whole_cells(*ends)

    def turns(self, x: float, near: float) -> float:
        """The whole turns that bring an angle closest to `near`."""
        return self.period * np.round((near - x) / self.period) if self.period else 0.0

    def _bounds(self, width: float) -> Interval:
        """Where the density ends: by the prior, or as the samples show."""
        least, most = self.marginal.values[[0, -1]]
        if (self._is_scarce or self.size < _FEWEST_TO_EXTRAPOLATE) and least < most:
            return least, most
        turn = (least + most + np.array([-1, 1]) * (self.period or 0)) / 2
        lower, upper = turn if self.period else self.support or (-np.inf, np.inf)
        # Samples that come close to 0 and never cross it are taken to be barred from doing so.
        lower = max(lower if lower <= least else -np.inf, 0 if least >= 0 else -np.inf)
        upper = min(upper if upper >= most else np.inf, 0 if most <= 0 else np.inf)
        below, above = self.marginal.sharp_ends
        slack = width * min(0.02, 10 / self.size)
        return (
            least if below and least - lower > slack else lower,
            most if above and upper - most > slack else upper,
        )

    def _whole_cells(self, lower: float, upper: float) -> Interval:
        if not self.step:
            return float(lower), float(upper)
        origin = self.marginal.values[0]
        first = np.ceil((lower - origin) / self.step - 1e-3) - 0.5
        last = np.floor((upper - origin) / self.step + 1e-3) + 0.5
        return float(origin + self.step * first), float(origin + self.step * last)

    def _edges(self, count: int, limits: Interval) -> np.ndarray:
        """About `count` bins. On a lattice, each holds the same number of its points."""
        lower, upper = limits
        if not self.step:
            return np.linspace(lower, upper, count + 1)
        width = self.step * np.ceil((upper - lower) / self.step / count - 1e-6)
        return lower + width * np.arange(np.ceil((upper - lower) / width - 1e-6) + 1)

    def _cells(self, per_scale: float, fewest: int, most: int) -> np.ndarray:
        """Edges over the extent that resolve the peaks, in a number that transforms quickly."""
        wanted = per_scale * (self.extent[1] - self.extent[0]) / max(self.scale, 1e-300)
        return self._edges(64 * round(np.clip(wanted, fewest, most) / 64), self.extent)

    @cached_property
    def is_smooth(self) -> bool:
        has_atom = self.marginal.mass.max() > max(0.02, 20 / self.size)
        return self._bins is None and not (self.step or has_atom or self._is_scarce)

    @property
    def is_in_view(self) -> bool:
        return self.marginal.histogram(np.array(self.limits))[0] > 0

    @cached_property
    def edges(self) -> np.ndarray:
        """Of the histogram."""
        if self._bins is None and self.step:
            return self._edges(_MOST_BINS, self.limits)
        if self._bins is None and self._is_scarce:
            # A rule would make a few wide bins, which join what the samples keep apart.
            return self._edges(_BINS_IF_SCARCE, self.limits)
        x, mass = self.marginal.values, self.marginal.mass
        inside = (x >= self.limits[0]) & (x <= self.limits[1])
        rule = "freedman-diaconis" if self._bins is None else self._bins
        ruled = bin_edges(x[inside], mass[inside], rule, self.size)
        if not isinstance(rule, str):
            return self._edges(rule, self.limits)
        count = round((self.limits[1] - self.limits[0]) / (ruled[1] - ruled[0]))
        most = _MOST_BINS if self._bins is None else 2000
        return self._edges(int(np.clip(count, 10, most)), self.limits)

    @cached_property
    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the line that shows the density."""
        if not self.is_smooth:
            heights = self.marginal.histogram(self.edges) / np.diff(self.edges)
            return np.repeat(self.edges, 2), np.pad(np.repeat(heights, 2), 1)
        edges = self._cells(50, 512, 16384)
        mass = self.marginal.histogram(edges)[:, None]
        height = smoothed(mass, best_kernel(mass, self.size, [False, True]))[:, 0]
        x = np.concatenate([edges[:1], centres(edges), edges[-1:]])
        return x, np.pad(height * len(height) / (edges[-1] - edges[0]), 1, "edge")

    @cached_property
    def grid(self) -> np.ndarray:
        """The edges of the cells for two dimensions."""
        if self.step:
            return self._edges(_MOST_LATTICE_CELLS, self.extent)
        return self._cells(12, 128, 512)

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Values and probabilities for two dimensions: the same rows in each column of a table."""
        if len(self.x) <= _MOST_ROWS:
            return self.x, self.weight / self.weight.sum()
        chosen = weighted.systematic_rows(self.weight, _MOST_ROWS, 0.5)
        return self.x[chosen], np.full(_MOST_ROWS, 1 / _MOST_ROWS)

    @cached_property
    def mean(self) -> float:
        return float(weighted.mean(self.x, self.weight))

    @cached_property
    def scale(self) -> float:
        """The standard deviation if the shape is normal; of the single peaks if there are more."""
        return max(upper - lower for lower, upper in self.marginal.smallest(0.683)) / 2
