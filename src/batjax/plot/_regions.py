"""The regions of a plane that hold given probabilities.

Smoothing only shapes a region. Its content is counted on the samples themselves.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from batjax.numerics import weighted
from batjax.plot._columns import BULK_LEVELS, PADDING, Column, centres, roomy_range
from batjax.plot._smoothing import Kernel, best_kernel, smoothed
from batjax.samples import ends_sharply

# How many samples look for a slanted bound, and how many it takes to see one.
_SCOUTS, _FEWEST_SCOUTS = 4000, 500
_MOST_MODES, _CELLS_OF_A_MODE = 32, 128
# For fewer samples, cross-validation takes a kernel so wide that it joins separate peaks.
_LEAST_SIZE = 60


class Surface(NamedTuple):
    """Heights at nodes, and the height that encloses each level. A coarse one is cell by cell."""

    x: np.ndarray
    y: np.ndarray
    height: np.ndarray
    floors: np.ndarray


class _Frame(NamedTuple):
    """Cells of u = x and v = y - slope x, along which a slanted ridge lies straight.

    Here x and y run from 0 to 1 over their grids.
    """

    slope: float
    u: np.ndarray
    v: np.ndarray
    mass: np.ndarray
    kernel: Kernel

    @property
    def risk(self) -> float:
        return self.kernel.risk / (np.diff(self.u)[0] * np.diff(self.v)[0])

    def points(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        across, up = np.meshgrid(u, v, indexing="ij")
        return np.stack([across, up + self.slope * across], axis=-1)


def _binned(points: np.ndarray, weight: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    index, kept = 0, np.ones(len(weight), bool)
    for x, edges in zip(points, (u, v), strict=True):
        share, count = (x - edges[0]) / (edges[-1] - edges[0]), len(edges) - 1
        kept &= (share >= 0) & (share <= 1)
        index = index * count + np.clip(share * count, 0, count - 1).astype(int)
    shape = len(u) - 1, len(v) - 1
    return np.bincount(index, weight * kept, shape[0] * shape[1]).reshape(shape)


def _slanted_bounds(points: np.ndarray, scouts: np.ndarray, size: float) -> list[np.ndarray]:
    """Lines a x + b y = c, such as x = y, at which the density drops to 0; inside, it is < c."""
    try:
        hull = ConvexHull(scouts.T)
    except QhullError:
        return []
    found: list[np.ndarray] = []
    ends = scouts.T[hull.simplices]
    for k in np.argsort(-np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))[:8]:
        normal = hull.equations[k, :2]
        on_the_frame = np.any(np.all(ends[k] < 0.03, axis=0) | np.all(ends[k] > 0.97, axis=0))
        if on_the_frame or any(normal @ line[:2] > 0.97 for line in found):
            continue
        quantile: Any = partial(np.quantile, -normal @ scouts)
        if ends_sharply(quantile, min(size, scouts.shape[1])):
            found.append(np.append(normal, np.max(normal @ points)))
    return found


def _floors(height: np.ndarray, mass: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    order = np.argsort(-height, axis=None)
    held, wanted = np.cumsum(mass.ravel()[order]), np.array(levels)
    # Where a heavy tail carries a region off the grid, half of what it leaves out lies on it.
    rows = np.searchsorted(held, np.minimum(wanted, held[-1] * (1 + wanted) / 2))
    return height.ravel()[order[rows]]


def _sink_islands(height: np.ndarray, mass: np.ndarray, level: float, size: float) -> None:
    """Lower the parts of a region that a few stray samples have raised."""
    for _ in range(3):
        floor = _floors(height, mass, [level])[0]
        parts, count = ndimage.label(height >= floor, np.ones((3, 3)))
        held = np.bincount(parts.ravel(), mass.ravel(), count + 1)[1:]
        stray = held < min(0.05 * held.max(), 0.05 * (1 - level) + 4 / size)
        if not stray.any():
            return
        # Their shores go too, or a lower floor would bring these back.
        sunk = np.append(False, stray)[parts]
        shore = ndimage.binary_dilation(sunk, iterations=len(height) // 16) & (parts == 0)
        height[sunk | shore] = np.minimum(height[sunk | shore], 0.7 * floor)


def _centrality(cells: np.ndarray, points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Falls with the distance from the mean, as the covariance measures it."""
    mean, spread = weighted.mean_and_cov(points.T, weight)
    sd = np.where(np.diag(spread) > 0, np.sqrt(np.diag(spread)), 1)
    precision = np.linalg.inv(spread / np.outer(sd, sd) + 1e-9 * np.eye(2))
    offsets = (cells - mean) / sd
    return 1 / (1 + np.einsum("abi,ij,abj->ab", offsets, precision, offsets))


class _Side(NamedTuple):
    """One number of some samples, and the cells that it is counted in."""

    values: np.ndarray
    grid: np.ndarray
    bounds: tuple[float, float]
    step: float = 0.0
    is_coarse: bool = False

    @staticmethod
    def of(column: Column) -> "_Side":
        return _Side(column.rows[0], column.grid, column.bounds, column.step, column.is_coarse)

    def part(self, chosen: np.ndarray, weight: np.ndarray) -> "_Side":
        values = self.values[chosen]
        lower, upper = roomy_range(weighted.quantile(values, BULK_LEVELS, weight[chosen]))
        room = max(PADDING * (upper - lower), 0.1 * (self.grid[1] - self.grid[0]))
        ends = np.clip([lower - room, upper + room], self.grid[0], self.grid[-1])
        return _Side(values, np.linspace(ends[0], ends[1], _CELLS_OF_A_MODE + 1), self.bounds)


def _best_frame(
    sides: tuple[_Side, _Side],
    weight: np.ndarray,
    size: float,
    points: np.ndarray,
    scouts: np.ndarray,
    lines: list[np.ndarray],
) -> _Frame:
    (x, y), (u, v) = sides, (np.linspace(0, 1, len(side.grid)) for side in sides)

    def frame(slope: float, v: np.ndarray) -> _Frame:
        mass = _binned(np.array([points[0], points[1] - slope * points[0]]), weight, u, v)
        return _Frame(slope, u, v, mass, best_kernel(mass, size, [x.is_coarse, y.is_coarse]))

    def across(slope: float) -> tuple[float, float]:
        lower, upper = roomy_range(np.quantile(scouts[1] - slope * scouts[0], BULK_LEVELS))
        # A line without any width still has to be seen.
        room = max(PADDING * (upper - lower), 0.01)
        return lower - room, upper + room

    for a, b, c in lines[:1]:
        if abs(b) > 0.2:
            # As an edge of the grid, the bound is not taken for a detail that has to be resolved.
            lower, upper = across(-a / b)
            ends = (lower, c / b) if b > 0 else (c / b, upper)
            return frame(-a / b, np.linspace(ends[0], ends[1], len(v)))
    frames = [frame(0.0, v)]
    spread = np.cov(scouts) if scouts.shape[1] > 2 else np.eye(2)
    if not (x.step or y.step) and spread[0, 1] ** 2 > 0.05 * spread[0, 0] * spread[1, 1]:
        slope = spread[0, 1] / spread[0, 0]
        frames.append(frame(slope, np.linspace(*across(slope), len(v))))
    return min(frames, key=lambda frame: frame.risk)


class _Patch:
    """The density of samples whose weights add up to 1, on a grid of their own."""

    def __init__(self, x: _Side, y: _Side, weight: np.ndarray, size: float) -> None:
        self._sides, self.weight, self.size = (x, y), weight, size
        origin, span = np.transpose([(c.grid[0], c.grid[-1] - c.grid[0]) for c in (x, y)])
        points = (np.array([x.values, y.values]) - origin[:, None]) / span[:, None]
        scouts = points[:, weighted.systematic_rows(weight, _SCOUTS, 0.5)]
        scouts = scouts[:, np.all((scouts >= 0) & (scouts <= 1), axis=0)]
        lines = []
        if min(size, scouts.shape[1]) >= _FEWEST_SCOUTS and not (x.step or y.step):
            lines = _slanted_bounds(points[:, weight > 0], scouts, size)
        self.frame = _best_frame((x, y), weight, max(size, _LEAST_SIZE), points, scouts, lines)
        if self.frame.slope:
            for side, bound in zip((-1, 1), y.bounds, strict=True):
                if np.isfinite(bound):
                    lines.append(side * np.array([0, 1, (bound - origin[1]) / span[1]]))
        self._origin, self._span, self._points, self._lines = origin, span, points, lines

    def height(self, interval: str) -> np.ndarray:
        frame = self.frame
        cells, inside = frame.points(centres(frame.u), centres(frame.v)), None
        if interval != "smallest":
            return _centrality(cells, self._points, self.weight)
        for a, b, c in self._lines:
            across = abs(a + b * frame.slope) * frame.u[1] + abs(b) * (frame.v[1] - frame.v[0])
            share = np.clip(0.5 + (c - cells @ [a, b]) / across, 0, 1)
            inside = share if inside is None else inside * share
        area = self._span.prod() * frame.u[1] * (frame.v[1] - frame.v[0])
        return smoothed(frame.mass, frame.kernel, inside) / area

    def nodes(self) -> np.ndarray:
        """The x and the y of the centres of the cells, and of a rim around them."""
        edges = self.frame.u, self.frame.v
        nodes = self.frame.points(*(np.concatenate([e[:1], centres(e), e[-1:]]) for e in edges))
        # Nodes beyond a bound are moved on to it, so that no contour can cross it.
        for line in self._lines:
            nodes -= np.maximum(nodes @ line[:2] - line[2], 0)[..., None] * line[:2]
        places = np.moveaxis(self._origin + self._span * nodes, -1, 0)
        return np.array([np.clip(p, *c.bounds) for p, c in zip(places, self._sides, strict=True)])

    def modes(self, height: np.ndarray, level: float) -> list[tuple[float, "_Patch"]]:
        """If the region falls apart: the probability of each part's samples, and their patch."""
        frame, height = self.frame, height.copy()
        _sink_islands(height, frame.mass, level, self.size)
        outside = height < _floors(height, frame.mass, [level])[0]
        parts, count = ndimage.label(~outside, np.ones((3, 3)))
        if not 1 < count <= _MOST_MODES:
            return []
        nearest = ndimage.distance_transform_edt(
            outside, return_distances=False, return_indices=True
        )
        u, v = self._points[0], self._points[1] - frame.slope * self._points[0]
        cell = np.searchsorted(frame.u[1:-1], u), np.searchsorted(frame.v[1:-1], v)
        owner, found = parts[tuple(nearest)][cell] * (self.weight > 0), []
        for part in np.unique(owner[owner > 0]):
            share = self.weight[chosen := owner == part].sum()
            x, y = (side.part(chosen, self.weight) for side in self._sides)
            found.append((share, _Patch(x, y, self.weight[chosen] / share, share * self.size)))
        return [(share, patch) for share, patch in found if patch.frame.mass.any()]


def _joined(patches: list[tuple[float, _Patch]], levels: Sequence[float]) -> Surface:
    """One surface of several, with a masked row between each and the next."""
    heights = [share * patch.height("smallest") for share, patch in patches]
    mass = np.vstack([share * patch.frame.mass for share, patch in patches])
    for level in sorted(levels):
        floor = _floors(np.vstack(heights), mass, [level])[0]
        for height, (_, patch) in zip(heights, patches, strict=True):
            if held := patch.frame.mass[height >= floor].sum():
                _sink_islands(height, patch.frame.mass, held, patch.size)
    top = np.max(heights)
    rims = [np.pad(height / top, 1, "edge") for height in heights]
    height = np.vstack([np.pad(rim, [(0, 1), (0, 0)], constant_values=np.nan) for rim in rims])
    x, y = np.hstack(
        [np.pad(patch.nodes(), [(0, 0), (0, 1), (0, 0)], "edge") for _, patch in patches]
    )
    floors = _floors(np.vstack(heights) / top, mass, levels)
    return Surface(x, y, np.ma.masked_invalid(height), floors)


def surface_of(x: Column, y: Column, levels: Sequence[float], interval: str) -> Surface | None:
    """None if no sample lies in the ranges of both."""
    whole = _Patch(_Side.of(x), _Side.of(y), x.rows[1], min(x.size, y.size))
    if not (mass := whole.frame.mass).any():
        return None
    height = whole.height(interval)
    height /= height.max()
    if x.is_coarse or y.is_coarse:
        return Surface(x.grid, y.grid, height, _floors(height, mass, levels))
    # One grid and one kernel are too wide for modes that are small beside their distance.
    may_part = interval == "smallest" and len(levels) and not (x.step or y.step)
    if may_part and (modes := whole.modes(height, max(*levels, 0.99))):
        return _joined(modes, levels)
    for level in sorted(levels):
        _sink_islands(height, mass, level, whole.size)
    across, up = whole.nodes()
    return Surface(across, up, np.pad(height, 1, "edge"), _floors(height, mass, levels))
