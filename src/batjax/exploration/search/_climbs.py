"""BFGS from many starts at once, and the curvature where it ends.

It runs in NumPy around the one compiled gradient. The inverse Hessians are dense, since a period
or a chirp mass is thousands of times narrower than the other parameters.
"""

from typing import NamedTuple

import numpy as np

from batjax.exploration.search._landscape import Landscape
from batjax.exploration.search._switches import snapped
from batjax.exploration.shape import circles
from batjax.numerics import resolution

# A climb has arrived once Newton steps promise less than this in the log-density, so many in a row.
_TOLERANCE, _CALM_STEPS = 0.003, 3
# One that gains less than this in many steps is creeping along a wall or a flat ridge.
_LEAST_GAIN = 0.03
# In prior widths. A short first step keeps a climb on the hill where it began.
_FIRST_RADIUS = 0.1
# Curvature that was learnt on slopes this many times steeper is forgotten.
_OUTDATED = 1e5
# In the widths of a summit: the step of the differences that give its curvature.
_PROBE = 0.1


class Ends(NamedTuple):
    y: np.ndarray
    logp: np.ndarray
    # The inverse Hessian as far as the climb has learnt it, in units of the prior's width.
    covariance: np.ndarray

    def rows(self, chosen: np.ndarray | slice) -> "Ends":
        return Ends(*(x[chosen] for x in self))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", a, b)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _bfgs_update(covariance: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    bend, pulled = _dot(step, change), _times(covariance, change)
    # BFGS is slow to mend widths that are too small, so they all grow (Al-Baali, 1998).
    growth = np.clip(np.nan_to_num(bend / _dot(change, pulled)), 1, 4)
    growth = np.where(bend > 0, growth, 4)
    covariance, pulled = covariance * growth[:, None, None], pulled * growth[:, None]
    rate = np.where(bend > 1e-10 * np.sqrt(_dot(step, step) * _dot(change, change)), 1 / bend, 0.0)
    other = rate[:, None] * (0.5 * (1 + rate * _dot(change, pulled))[:, None] * step - pulled)
    return covariance + np.stack([step, other], axis=2) @ np.stack([other, step], axis=1)


def _widths(landscape: Landscape, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(abs(np.diagonal(covariance, axis1=1, axis2=2)), 1)) * landscape.unit


@np.errstate(all="ignore")
def climb(landscape: Landscape, starts: np.ndarray, covariance: np.ndarray | None = None) -> Ends:
    """Where each start leads. Its first guess at the widths errs on the large side, which BFGS
    mends quickly and which cannot pass for convergence."""
    (count, ndim), unit = starts.shape, landscape.unit
    is_fresh = np.full(count, covariance is None)
    covariance = np.tile(np.eye(ndim), (count, 1, 1)) if covariance is None else covariance.copy()
    y = snapped(landscape.switches, starts)
    logp, gradient = landscape.slopes(y, _widths(landscape, covariance))
    gradient, radius, earlier = gradient * unit, np.full(count, _FIRST_RADIUS), logp.copy()
    active, patience = np.flatnonzero(logp > -np.inf), 20 + ndim
    steepest, boldness, calm = np.zeros(count), np.ones(count), np.zeros(count)
    for turn in range(1, 100 + 20 * ndim):
        slope = gradient[active]
        steepness, direction = abs(slope).max(axis=1, initial=1), _times(covariance[active], slope)
        # Rounding can cost a covariance its definiteness, and then it starts afresh too.
        anew = is_fresh[active] | ~(_dot(direction, slope) >= 0)
        anew |= steepest[active] > _OUTDATED * np.maximum(steepness, 10)
        if anew.any():
            size = np.minimum(1, _OUTDATED / steepness[anew])
            covariance[active[anew]] = size[:, None, None] * np.eye(ndim)
            direction[anew], is_fresh[:] = size[:, None] * slope[anew], False
        steepest[active] = np.maximum(steepness, steepest[active] * ~anew)
        promise = 0.5 * _dot(direction, slope) - resolution(1.0) * abs(logp[active])
        calm[active] = (calm[active] + 1) * (promise < _TOLERANCE)
        going = (calm[active] < _CALM_STEPS) & (radius[active] > 1e-14) & direction.any(axis=1)
        if turn % patience == 0:
            going &= (logp - earlier)[active] > _LEAST_GAIN
            earlier = logp.copy()
        if not len(active := active[going]):
            break
        length = np.sqrt(_dot(direction, direction))[going]
        taken = np.minimum(length * boldness[active], radius[active])
        step = direction[going] * (taken / length)[:, None]
        expected, before = _dot(step, slope[going]), logp[active]
        ahead, floor = y[active] + step * unit, before + 1e-4 * expected
        found, slope = landscape.slopes(ahead, _widths(landscape, covariance[active]), floor)
        better, timid = found > floor, found - before > 0.62 * expected
        # Down an exponential wall, Newton steps fall short by the same amount each time.
        boldness[active] = np.where(timid & (expected > 100), 2 * boldness[active], 1.0)
        # After a failure, the top of the parabola through both values is the next try.
        shorter = np.clip(np.nan_to_num(0.5 * expected / (expected + before - found)), 0.05, 0.5)
        longer = np.maximum(np.where(timid, 4.0, 1.5) * taken, radius[active] * (length <= taken))
        radius[active] = np.where(better, longer, shorter * taken)
        moved, slope = active[better], slope[better] * unit
        covariance[moved] = _bfgs_update(covariance[moved], step[better], gradient[moved] - slope)
        y[moved], logp[moved], gradient[moved] = ahead[better], found[better], slope
    return Ends(y, logp, covariance)


@np.errstate(all="ignore")
def laplace_roots(landscape: Landscape, ends: Ends) -> np.ndarray:
    """For each end, a root of the covariance of the normal that has its curvature.

    The differences are taken in the frame of the last estimate, again if that was far off.
    """
    ndim, widest = landscape.ndim, landscape.widest[:, None]
    variances, axes = np.linalg.eigh(np.nan_to_num(ends.covariance))
    roots = landscape.unit[:, None] * axes * np.sqrt(np.clip(abs(variances), 1e-30, 1))[:, None]
    rows = np.arange(len(roots))
    for _ in range(4):
        frame = roots[rows]
        steps = _PROBE * np.stack([frame, -frame], axis=1).swapaxes(2, 3)
        points = (ends.y[rows, None, None] + _at_same_values(landscape, steps)).reshape(-1, ndim)
        narrowest = 1 / np.linalg.norm(circles.inverted(frame), axis=1)
        logp, slopes = landscape.slopes(points, np.repeat(narrowest, 2 * ndim, axis=0))
        ahead, behind = (slopes.reshape(steps.shape) @ frame[:, None]).swapaxes(0, 1)
        # Beside a wall the curvature tells nothing, and the width stays as it was.
        walled = (logp == -np.inf).reshape(steps.shape[:3]).any(axis=1)
        curvature = (behind - ahead + (behind - ahead).swapaxes(1, 2)) / (4 * _PROBE)
        curvature = np.where(walled[:, None] | walled[..., None], np.eye(ndim), curvature)
        values, vectors = np.linalg.eigh(np.nan_to_num(curvature))
        stretch = np.clip(abs(values), 1e-4, 1e12) ** -0.5
        axes, widths, _ = np.linalg.svd(frame @ (vectors * stretch[:, None]) / widest)
        roots[rows] = widest * axes * np.clip(widths, 1e-16 * widths[:, :1], 1)[:, None]
        change = np.linalg.svd(circles.inverted(frame) @ roots[rows], compute_uv=False)
        if not len(rows := rows[(change[:, 0] > 30) | (change[:, -1] < 0.2)]):
            break
    roots = _confirmed(landscape, ends, roots)
    for switch in landscape.switches:
        row, width = roots[:, switch.axis], switch.widths[switch.value_at(ends.y)]
        row *= (width / np.linalg.norm(row, axis=1))[:, None]
    return circles.triangular(roots, landscape.periodic)


def _at_same_values(landscape: Landscape, steps: np.ndarray) -> np.ndarray:
    return steps * ~np.isin(np.arange(landscape.ndim), [s.axis for s in landscape.switches])


def _confirmed(landscape: Landscape, ends: Ends, roots: np.ndarray) -> np.ndarray:
    """Shortened wherever the density falls far faster than its curvature says, as at a bend."""
    for _ in range(3):
        steps = np.stack([roots, -roots], axis=1).swapaxes(2, 3)
        points = ends.y[:, None, None] + _at_same_values(landscape, steps)
        values = landscape.values(points.reshape(-1, landscape.ndim)).reshape(points.shape[:3])
        drop = ends.logp[:, None] - values.max(axis=1)
        if not (drop > 2).any():
            break
        roots = roots * np.clip((drop.clip(1.0)) ** -0.25, 0.1, 1)[:, None]
    return roots
