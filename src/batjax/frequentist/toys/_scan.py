"""A grid over the parameters along which a fit has many minima, such as the mass of a signal."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.errors import ConvergenceError
from batjax.frequentist.fits import Bounds, Fitter, Minimum
from batjax.frequentist.toys._descent import Descent, Metric, descend

# The evaluations at each place, and how many of the grid's dips then get a whole fit.
_ROUGH_STEPS, _DIPS, _DIPS_ON_HOST = 4, 3, 6


class Scan(NamedTuple):
    """`places` has the `scanned` parameters' values as rows, and `metrics` one for each."""

    scanned: Any
    places: Any
    neighbours: Any
    metrics: Metric

    def rows(self, start: Any, xp: Any = np) -> Any:
        return xp.where(self.scanned, self.places, start)

    def is_open(self, bounds: Bounds) -> bool:
        return bool(np.any(self.scanned & (bounds[0] < bounds[1])))

    def dips(self, values: Any, xp: Any = np) -> Any:
        """The values that are no higher than their neighbours, and inf for the others."""
        return xp.where(values <= values[self.neighbours].min(axis=1), values, np.inf)


def grid(axes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All combinations as rows, and for each the rows before and after it along every axis."""
    shape = tuple(map(len, axes))
    index = np.indices(shape).reshape(len(shape), -1)
    steps = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    beside = [np.ravel_multi_index(index + step[:, None], shape, mode="clip") for step in steps]
    return np.column_stack([x[i] for x, i in zip(axes, index, strict=True)]), np.transpose(beside)


def search(
    function: Callable[[jax.Array], Any],
    start: jax.Array,
    bounds: jax.Array,
    metric: Metric,
    most: Any,
    scan: Scan,
    is_open: Any,
) -> Descent:
    """Compiled: the lowest of the fits from `start` and, if the scan `is_open`, from its dips."""
    rows = jnp.clip(scan.rows(start, jnp), *bounds)

    def rough(index: jax.Array, found: Any) -> Any:
        held = jnp.where(scan.scanned, rows[index], bounds)
        own = jax.tree.map(lambda x: x[index], scan.metrics)
        fit = descend(function, rows[index], held, own, _ROUGH_STEPS)
        return found[0].at[index].set(fit.x), found[1].at[index].set(fit.value)

    count = jnp.where(is_open, len(rows), 0)
    rows, values = jax.lax.fori_loop(0, count, rough, (rows, jnp.full(len(rows), jnp.inf)))
    chosen = jax.lax.top_k(-scan.dips(values, jnp), _DIPS)[1]

    def whole(turn: jax.Array, best: Descent) -> Descent:
        index = chosen[turn - 1]
        own = jax.tree.map(lambda x, y: jnp.where(turn > 0, x[index], y), scan.metrics, metric)
        fit = descend(function, jnp.where(turn > 0, rows[index], start), bounds, own, most)
        is_better = fit.value < best.value + jnp.where(fit.converged, 1e-6, -1e-6)
        return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), fit, best)

    none = Descent(start, jnp.array(jnp.inf), jnp.array(False))
    return jax.lax.fori_loop(0, jnp.where(is_open, 1 + _DIPS, 1), whole, none)


@np.errstate(all="ignore")
def _dips_on_host(fitter: Fitter, start: np.ndarray, bounds: Bounds, scan: Scan) -> np.ndarray:
    rows = np.clip(scan.rows(start), *bounds)
    values, lengths = fitter.values(rows), np.ones(len(rows))
    moving = (bounds[0] < bounds[1]) & ~scan.scanned
    covariance = np.linalg.inv(_precision(scan.metrics.covariance, moving)) * np.outer(
        moving, moving
    )
    for _ in range(2 * _ROUGH_STEPS):
        slopes = np.nan_to_num(fitter.gradients(rows, bounds, 1e-6 * fitter.unit))
        steps = np.einsum("gij,gj->gi", covariance, slopes)
        trial = np.clip(rows - lengths[:, None] * steps, *bounds)
        better = (found := fitter.values(trial)) < values
        rows, values = np.where(better[:, None], trial, rows), np.where(better, found, values)
        lengths *= np.where(better, 1.5, 0.3)
    dips = scan.dips(values)
    order = np.argsort(dips, kind="stable")[:_DIPS_ON_HOST]
    return rows[order[np.isfinite(dips[order])]]


def _precision(covariance: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Of the `moving` parameters while the others are held, with ones for those."""
    fixed = np.diagonal(covariance, axis1=1, axis2=2) <= 0
    whole = np.linalg.inv(covariance + fixed[:, None] * np.eye(len(moving)))
    return whole * np.outer(moving, moving) + np.diag(~moving)


def searched(
    fitter: Fitter, starts: Sequence[np.ndarray], bounds: Bounds, scan: Scan | None
) -> Minimum:
    """On the host: the lowest of the full optimiser's fits from `starts` and from the dips."""
    if scan is None or not scan.is_open(bounds):
        return fitter.local(starts, bounds)
    try:
        base = fitter.local(starts, bounds).x
    except ConvergenceError:
        base = starts[-1]
    # The others' values at one signal's peak are a poor start for another place.
    dips = [row for x in (base, starts[-1]) for row in _dips_on_host(fitter, x, bounds, scan)]
    places = {row[scan.scanned].tobytes(): row for row in reversed(dips)}
    return fitter.local([base, *places.values()], bounds)
