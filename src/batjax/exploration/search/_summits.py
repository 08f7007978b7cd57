"""The catalogue of local maxima, each with the normal that approximates it."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.search._climbs import Ends, climb, laplace_roots
from batjax.exploration.search._landscape import Landscape
from batjax.exploration.shape import circles, squared_residuals
from batjax.numerics import LOG_2PI

# A summit matters unless its Laplace mass lies this far below the largest, in the logarithm. For a
# bent mode that mass is too low by several units.
RELEVANT = 13.0
# An end that lies this much higher than a summit is another one, however near it is.
_HIGHER = 0.5
_MOST_KEPT = 384
# In widths: where a proper density has fallen, however heavy its tails.
_FAR = 1e3
# No chain crosses a valley that is this deep, in the log-density.
_CHASM = 15.0


class Summits(NamedTuple):
    """By falling Laplace mass."""

    y: np.ndarray
    logp: np.ndarray
    root: np.ndarray

    @staticmethod
    def none(ndim: int) -> "Summits":
        return Summits(np.zeros((0, ndim)), np.zeros(0), np.zeros((0, ndim, ndim)))

    def rows(self, chosen: np.ndarray | slice) -> "Summits":
        return Summits(*(x[chosen] for x in self))

    def joined(self, other: "Summits") -> "Summits":
        both = Summits(*map(np.concatenate, zip(self, other, strict=True)))
        return both.rows(np.argsort(-both.log_mass, kind="stable"))

    @property
    def log_mass(self) -> np.ndarray:
        volume = np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(axis=1)
        return self.logp + volume + 0.5 * self.y.shape[1] * LOG_2PI

    @property
    def log_total(self) -> float:
        return float(np.logaddexp.reduce(self.log_mass, initial=-np.inf))

    @property
    def shares(self) -> np.ndarray:
        return np.exp(self.log_mass - self.log_total)

    @property
    def relevant(self) -> "Summits":
        return self.rows(self.log_mass > self.log_mass.max(initial=-np.inf) - RELEVANT)

    def may_be_improper(self, landscape: Landscape) -> bool:
        """Whether any is as wide as is allowed or stays level, in a direction without a prior."""
        free = ~landscape.space.reference.standard
        if not (free.any() and len(self.y)):
            return False
        if (np.linalg.norm(self.root, axis=2) > landscape.widest / 3)[:, free].any():
            return True
        axes, widths, _ = np.linalg.svd(self.root[0])
        far = self.y[0] + np.outer([_FAR, -_FAR], widths[0] * axes[:, 0] * free)
        return bool(
            abs(axes[free, 0]).max() > 0.1 and landscape.values(far).max() > self.logp[0] - 1
        )

    def lies_across_a_chasm(self, landscape: Landscape, origin: np.ndarray) -> np.ndarray:
        """For each, whether the straight way from `origin` dips lower than any chain would go."""
        parts = np.linspace(0.1, 0.9, 9)[:, None, None]
        way = origin + parts * landscape.difference(self.y, origin)
        lowest = landscape.values(way.reshape(-1, landscape.ndim)).reshape(len(parts), -1).min(0)
        return lowest < self.logp - _CHASM

    def distances(self, periodic: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(summit, row): squared, in the summit's own widths."""
        return squared_residuals(self.y, circles.inverted(self.root), periodic, y.T)

    def owners(self, periodic: np.ndarray, y: np.ndarray, logp: np.ndarray) -> np.ndarray:
        """For each end of a climb, the summit that it has reached; -1 for none."""
        if not (len(self.y) and len(y)):
            return np.full(len(y), -1)
        squared = self.distances(periodic, y)
        squared[logp > self.logp[:, None] + _HIGHER] = np.inf
        return np.where(squared.min(axis=0) < 3 + y.shape[1] / 2, squared.argmin(axis=0), -1)

    def without_repeats(self, periodic: np.ndarray) -> "Summits":
        """Each that lies on the flank of a higher one is merged into that."""
        order = self.rows(np.argsort(-self.logp, kind="stable"))
        near = order.distances(periodic, order.y) < 3 + self.y.shape[1] / 2
        kept = np.ones(len(near), bool)
        for row in range(1, len(near)):
            kept[row] = not (near[:row, row] & kept[:row]).any()
        return Summits.none(self.y.shape[1]).joined(order.rows(kept))


def _unlike(landscape: Landscape, ends: Ends, most: int) -> np.ndarray:
    """The highest ends, without those that a higher one seems to share its summit with."""
    # Among ends on one summit, rounding errors must not be what chooses.
    depth = np.round(ends.logp.max(initial=-np.inf) - ends.logp, 3)
    left, chosen = np.argsort(depth, kind="stable"), list[int]()
    while len(left) and len(chosen) < most:
        chosen.append(first := left[0])
        offset = landscape.difference(ends.y[left], ends.y[first]) / landscape.unit
        precision = np.linalg.pinv(ends.covariance[first], 1e-14, hermitian=True)
        left = left[1:][abs(((offset @ precision) * offset).sum(axis=1))[1:] > 3]
    return np.array(chosen, int)


def _polished(landscape: Landscape, ends: Ends) -> Summits:
    """A climb can stall on a ridge, which a second one with the true curvature leaves."""
    roots = laplace_roots(landscape, ends)
    scaled = roots / landscape.unit[:, None]
    again = climb(landscape, ends.y, 2 * scaled @ scaled.swapaxes(1, 2))
    if (moved := again.logp > ends.logp + 0.1).any():
        roots[moved] = laplace_roots(landscape, again.rows(moved))
    return Summits(again.y, again.logp, roots)


@np.errstate(all="ignore")
def local_normals(landscape: Landscape, y: np.ndarray, guess: np.ndarray) -> Summits:
    """The normals that have the curvature at rows which are no summits, such as on a ridge.

    Each is centred a short Newton step away, across the ridge and not along it.
    `guess` holds a rough root for each.
    """
    scaled = guess / landscape.unit[:, None]
    logp, gradient = landscape.slopes(y, 1 / np.linalg.norm(circles.inverted(guess), axis=1))
    roots = laplace_roots(landscape, Ends(y, logp, scaled @ scaled.swapaxes(1, 2)))
    axes, widths, _ = np.linalg.svd(roots / landscape.unit[:, None])
    frame = landscape.unit[:, None] * axes * widths[:, None]
    pulls = (gradient[:, None] @ frame).clip(-2, 2)
    pulls[..., 0] = 0
    centres = y + (frame @ pulls.swapaxes(1, 2))[..., 0]
    is_better = (heights := landscape.values(centres)) > logp
    found = Summits(np.where(is_better[:, None], centres, y), np.maximum(heights, logp), roots)
    return found.rows(np.isfinite(found.log_mass)).without_repeats(landscape.periodic)


def catalogued(landscape: Landscape, known: Summits, ends: Ends, most: int) -> tuple[Summits, int]:
    """With up to `most` new summits; and at how many unknown places the climbs ended."""
    before = len(known.y)
    periodic, ends = landscape.periodic, ends.rows(ends.logp > -np.inf)
    widest = np.log(landscape.widest).sum() + 0.5 * landscape.ndim * LOG_2PI
    while True:
        ends = ends.rows(known.owners(periodic, ends.y, ends.logp) < 0)
        # Below this, not even a mode as wide as the prior would matter.
        worthy = np.flatnonzero(ends.logp + widest > known.log_total - RELEVANT)
        rows = worthy[_unlike(landscape, ends.rows(worthy), most if len(known.y) else 1)]
        if not len(rows):
            others = len(np.unique(np.round(ends.logp, 1))) + max(len(known.y) - before, 0)
            return known.rows(slice(_MOST_KEPT)), others
        found = _polished(landscape, ends.rows(rows))
        known, most = known.joined(found).without_repeats(periodic), most - len(rows)
        ends = ends.rows(np.setdiff1d(np.arange(len(ends.y)), rows))
