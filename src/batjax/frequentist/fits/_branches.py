"""The other minima that systematics make, which neither a slope nor the Fisher matrix shows.

One that moves the yields the same way on both sides has a saddle or a ridge near 0, with a minimum
to either side. And where a normsys factor passes through 0, it switches its sample off, which
frees all other systematics of that sample.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from batjax.errors import ConvergenceError
from batjax.frequentist.fits._minimize import Loss, Minimum, frame_at, minimize

_SCAN = np.array([-2.5, -1.5, -0.9, -0.5, -0.25, -0.1, 0.0, 0.1, 0.25, 0.5, 0.9, 1.5, 2.5])
# A dip is tried if it is estimated to lie less than this above the best minimum.
_PROMISING = 0.25
_NEGLIGIBLE = 1e-3
_TRIAL_ROUNDS = 6


class _Scan:
    """Profiles around a minimum, each point of which takes one Newton step of the others."""

    def __init__(self, loss: Loss, best: Minimum, lower: np.ndarray, upper: np.ndarray) -> None:
        self._loss, self._best, self._bounds = loss, best, (lower, upper)
        self._free, self._frame = lower < upper, frame_at(loss, best.x, lower, upper)

    def _point(self, start: np.ndarray, index: int, value: float, own: np.ndarray) -> Minimum:
        """`own` is the direction among the steps that would move the held parameter."""
        x, free, frame = start.copy(), self._free, self._frame
        x[index] = value
        height, gradient = self._loss.objective(x)
        slopes = frame.slopes(np.nan_to_num(gradient[free])) * ~frame.near
        slopes -= own * (slopes @ own)
        if slopes @ slopes < 2 * _NEGLIGIBLE:
            return Minimum(x, height - 0.5 * slopes @ slopes)
        moved = x.copy()
        moved[free] -= frame.move(slopes)
        moved = np.clip(moved, *self._bounds)
        lower = self._loss.objective(moved)[0]
        return Minimum(moved, lower) if lower < height else Minimum(x, height)

    def dips(self, index: int) -> list[Minimum]:
        """The other minima in the profile of one parameter that may be as low."""
        best, frame, (lower, upper) = self._best, self._frame, self._bounds
        own = frame.slopes(1.0 * (np.flatnonzero(self._free) == index)) * ~frame.near
        own /= np.linalg.norm(own) or 1.0
        here = best.x[index]
        places = np.unique(np.clip([*_SCAN, -here], lower[index], upper[index]))
        found = []
        for side in (places[places < here - 0.02][::-1], places[places > here + 0.02]):
            path = [best]
            for value in side:
                path.append(self._point(path[-1].x, index, value, own))
                rises = path[-1].value > max(path[-2].value, best.value + _PROMISING)
                if rises and abs(value) >= abs(here):
                    break
            heights = np.array([point.value for point in path] + [np.inf])
            low = heights[1:-1] < np.minimum(heights[:-2], best.value + _PROMISING)
            found += [path[1 + at] for at in np.flatnonzero(low & (heights[1:-1] <= heights[2:]))]
        return found


def _switched_off(
    loss: Loss,
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    roots: Sequence[tuple[int, float]],
) -> Iterator[Minimum]:
    """The fits with one parameter held where its factor vanishes."""
    for index, root in roots:
        if lower[index] < root < upper[index]:
            held = np.arange(len(x)) == index
            low, high = np.where(held, root, [lower, upper])
            with suppress(ConvergenceError):
                yield minimize(loss, x, low, high, _TRIAL_ROUNDS)


def lowest_branch(
    loss: Loss,
    best: Minimum,
    bounds: tuple[np.ndarray, np.ndarray],
    bent: np.ndarray,
    roots: Sequence[tuple[int, float]],
) -> Minimum:
    """`best`, or a lower minimum along a `bent` parameter, or beside one of the `roots`."""

    def lower_of(best: Minimum, start: np.ndarray) -> Minimum:
        with suppress(ConvergenceError):
            if (other := minimize(loss, start, *bounds, _TRIAL_ROUNDS)).value < best.value - 1e-6:
                return other
        return best

    for fit in _switched_off(loss, best.x, *bounds, roots):
        best = lower_of(best, fit.x)
    scanned, before = np.flatnonzero(bent & (bounds[0] < bounds[1])).tolist(), None
    while scanned and best is not before:
        scan, before = _Scan(loss, best, *bounds), best
        for dip in sorted(
            (d for index in scanned for d in scan.dips(index)), key=lambda d: d.value
        ):
            best = lower_of(best, best.x + (dip.x - before.x))
    return best
