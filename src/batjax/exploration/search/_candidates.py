"""Starts that are likely to lead to a new summit, picked from many points by their values alone."""

from itertools import combinations

import numpy as np

from batjax.exploration.search._landscape import Landscape
from batjax.exploration.search._summits import Summits
from batjax.exploration.shape import circles, log_slopes
from batjax.numerics import Stream

# In a summit's own widths: the nearest and the furthest points of its surroundings.
_NEAREST, _FURTHEST = 0.15, 300.0
# One hop in so many, of those that promise most, takes a Newton step.
_STEPPED = 5


def highest(y: np.ndarray, score: np.ndarray, count: int) -> np.ndarray:
    rows = np.argsort(-score, kind="stable")[:count]
    return y[rows[score[rows] > -np.inf]]


@np.errstate(all="ignore")
def unexplained(
    landscape: Landscape, summits: Summits, y: np.ndarray, logp: np.ndarray, count: int
) -> np.ndarray:
    """Those of the rows `y` that fit worst on the flank of the nearest summit.

    Halfway to the top of a normal hill, a quarter of the drop is left. On the way from another
    hill more is, however far below both summits the point lies. Bounded parameters are measured on
    their range here, since that is where likelihoods are near to normal.
    """
    on_range = landscape.frame.bounded & ~landscape.periodic

    def level(y: np.ndarray, logp: np.ndarray) -> np.ndarray:
        return logp - log_slopes(y[:, on_range]).sum(axis=1)

    nearest = summits.distances(landscape.periodic, y).argmin(axis=0)
    top, here = (circles.to_turns(on_range, x) for x in (summits.y[nearest], y))
    halfway = circles.from_turns(on_range, top + landscape.difference(here, top) / 2)
    peak = level(summits.y, summits.logp)[nearest]
    left = (peak - level(halfway, landscape.values(halfway))) / (1 + abs(peak - level(y, logp)))
    return highest(y, np.where(logp > -np.inf, np.nan_to_num(left, nan=-np.inf), -np.inf), count)


def _hop_chances(landscape: Landscape, summits: Summits) -> np.ndarray:
    """For each coordinate: more where the summits lie many of their own widths apart."""
    widths = np.median(np.linalg.norm(summits.root, axis=2), axis=0)
    apart = np.median(abs(landscape.difference(summits.y, summits.y[0])), axis=0)
    crowding = np.minimum(apart, landscape.unit) / widths + 1
    return 0.7 * crowding / crowding.sum() + 0.3 / landscape.ndim


@np.errstate(all="ignore")
def _profiled(
    landscape: Landscape, y: np.ndarray, sources: Summits, source: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and their heights, after a Newton step in all but the coordinate that each `held`.

    A peak elsewhere seldom has its source's amplitude and phase, but has much the same curvature in
    them. For a period, this turns the hops into a periodogram.
    """
    if not (landscape.value_and_gradient and len(y)):
        return y, landscape.values(y)
    (logp, gradient), step = landscape.slopes(y, y), np.zeros(y.shape)
    for index, root in enumerate(sources.root):
        rows, covariance = np.flatnonzero(source == index), root @ root.T
        free, axis = gradient[rows] @ covariance, held[rows]
        pull = free[np.arange(len(rows)), axis] / covariance[axis, axis]
        step[rows] = free - pull[:, None] * covariance[axis]
    promise = np.nan_to_num(logp + 0.5 * (step * gradient).sum(axis=1), nan=-np.inf)
    rows = np.argsort(-promise, kind="stable")[: len(y) // _STEPPED + 1]
    ahead = y[rows] + np.nan_to_num(step[rows]).clip(-landscape.widest, landscape.widest)
    is_better = (heights := landscape.values(ahead)) > logp[rows]
    y[rows[is_better]], logp[rows[is_better]] = ahead[is_better], heights[is_better]
    return y, logp


def _best_apart(y: np.ndarray, score: np.ndarray, axis: int, count: int) -> np.ndarray:
    """One from each stretch of the axis, or else a wide peak's many hits crowd out a narrow one."""
    stretch = np.argsort(np.argsort(y[:, axis], kind="stable")) * 8 * count // max(len(y), 1)
    order = np.argsort(-score, kind="stable")
    rows = order[np.unique(stretch[order], return_index=True)[1]]
    return highest(y[rows], score[rows], count)


def hops(
    landscape: Landscape, sources: Summits, known: Summits, sizes: tuple[int, int], stream: Stream
) -> np.ndarray:
    """The `sources` with up to three coordinates drawn anew: the best that moved far in each.

    `sizes` are the number of tries, and about that of the starts to be given.
    """
    (tries, count), ndim, chances = sizes, landscape.ndim, _hop_chances(landscape, known)
    u, source = (
        stream.at("axes").quick_draws(0, 3 * tries)[1].reshape(3, -1),
        np.arange(tries) % len(sources.y),
    )
    first = np.minimum(np.searchsorted(np.cumsum(chances), u[0]), ndim - 1)
    # The second and third are any, and for some tries none.
    others = (u[1:] * ndim * [[2], [4]]).astype(int)
    redrawn = (np.arange(ndim) == np.vstack([first, others])[..., None]).any(axis=0)
    y = np.where(redrawn, landscape.draws(tries, stream.at("draws"), first), sources.y[source])
    widths = np.linalg.norm(sources.root, axis=2)[source]
    far = abs(landscape.difference(y, sources.y[source])) > np.minimum(
        4 * widths, landscape.unit / 4
    )
    y, source, first, far = (x[far.any(axis=1)] for x in (y, source, first, far))
    y, logp = _profiled(landscape, y, sources, source, first)
    change = logp - sources.logp[source]
    best = np.argsort(-change, kind="stable")[: 16 * count]
    is_known = known.distances(landscape.periodic, y[best]) < 16 + ndim
    change[best[(is_known & (logp[best] < known.logp[:, None] + 0.5)).any(axis=0)]] = -np.inf
    chosen = [
        _best_apart(y[moved], change[moved], axis, int(np.ceil(count * chance)))
        for axis, (moved, chance) in enumerate(zip(far.T, chances, strict=True))
    ]
    return np.unique(np.vstack(chosen), axis=0)


def _exchanges(landscape: Landscape) -> np.ndarray:
    """Orders of the coordinates in which two like parts of a model have changed places."""
    ndim, orders = landscape.ndim, []

    def add(first: np.ndarray, second: np.ndarray) -> None:
        orders.append(order := np.arange(ndim))
        order[first], order[second] = second, first

    # The same two elements of every vector of one length.
    places = [np.r_[at] for at in landscape.space.coordinate_layout.slices.values()]
    for length in {len(at) for at in places} & set(range(2, 9)):
        table = np.array([at for at in places if len(at) == length])
        for pair in combinations(table.T, 2):
            add(*pair)
    # Parts that are declared one after the other, or name by name: up to three of them.
    for start, size in np.ndindex(ndim, min(ndim // 2, 8)):
        part = np.arange(size + 1)
        for first, second in ((part, part + size + 1), (2 * part, 2 * part + 1)):
            if start + second[-1] < ndim:
                add(start + first, start + second)
        for offset in (0, 1):
            if start + 3 * size + offset + 1 < ndim:
                add(start + 3 * part + offset, start + 3 * part + offset + 1)
    found = np.unique(np.reshape(orders, (-1, ndim)), axis=0).astype(int)
    return found[(landscape.periodic[found] == landscape.periodic).all(axis=1)]


def images(landscape: Landscape, sources: Summits, known: Summits, count: int) -> np.ndarray:
    """The best images of summits under exchanges of labels, changes of sign and parts of a turn."""
    ndim, periodic, y = landscape.ndim, landscape.periodic, sources.y
    flips = np.vstack([np.eye(ndim), np.ones(ndim)])[:, None] * ~periodic
    quarters = np.eye(ndim)[periodic][None] * np.array([0.25, 0.5, 0.75])[:, None, None]
    singles = np.vstack([np.zeros(ndim), *quarters])
    first, second = np.triu_indices(len(singles), 1)
    turned = y + (singles[first] + singles[second])[:2000, None]
    found = np.vstack([*y[:, _exchanges(landscape)], *(y * (1 - 2 * flips)), *turned])
    logp = landscape.values(found)
    is_new = known.owners(periodic, found, logp) < 0
    near_top = logp > sources.logp.min() - 10 - ndim
    return highest(found, np.where(is_new & near_top, logp, -np.inf), count)


@np.errstate(all="ignore")
def surroundings(
    landscape: Landscape, top: Summits, tries: int, stream: Stream
) -> tuple[np.ndarray, Summits]:
    """Looks at all scales about one summit, for a spike on it and for a broad base below it.

    It gives starts that lie higher than the summit, and the base if that holds any mass.
    """
    ndim, root = landscape.ndim, top.root[0]
    widest = np.min(landscape.widest / np.linalg.norm(root, axis=1))
    # Half of the points lie inside the summit's own width.
    outer = np.geomspace(1, np.clip(widest, 1, _FURTHEST), tries // 2)
    scales = np.append(np.geomspace(_NEAREST, 1, tries // 2), outer)
    normal = stream.quick_draws(len(scales) * ndim, 0)[0].reshape(-1, ndim)
    y = top.y + (scales[:, None] * normal) @ root.T
    rise = landscape.values(y) - top.logp
    # For a normal base of each scale, its height over that of the summit, and its share of mass.
    height = rise + 0.5 * (normal**2).sum(axis=1)
    # Chains reach a base of little more volume by themselves, and a bent ridge can mimic one.
    groups = np.array_split(np.flatnonzero(scales > np.clip(np.exp(5 / ndim), 3, 8)), 8)
    bases = [(np.median(height[rows]), np.median(scales[rows])) for rows in groups if len(rows) > 4]
    drop, scale = max(bases, key=lambda x: x[0] + ndim * np.log(x[1]), default=(-np.inf, 1.0))
    base = Summits(top.y, top.logp + drop, scale * top.root)
    starts = highest(y, np.where(rise > 0.5, rise, -np.inf), 4)
    return starts, base.rows(base.log_mass > top.log_mass - 6)
