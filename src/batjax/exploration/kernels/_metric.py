"""Learning the shape of the target from a burn-in cycle, pooled over chains.

Each estimate is made in the frame that the cycle ran in and multiplies its factor, so that widths
twenty orders of magnitude apart never meet in one matrix.
"""

from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels._records import FEW_DIMENSIONS, Cycle
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# Beyond this, a dense metric costs more for each step than it usually saves.
DENSE_LIMIT = 500
# A chain lies by a wall if its slopes in one parameter are so many times those of most chains.
_STEEP = 3.0


class Update(NamedTuple):
    """The next frame in terms of the present one: a matrix, or the diagonal of one."""

    factor: Array
    # The largest factor by which a width changes, beyond what noise explains.
    change: Array


def compose(factor: Array, update: Array) -> Array:
    """A factor, or rows of whitened gradients, carried into the next frame."""
    return factor * update if update.ndim == 1 else factor @ update


def _ridge(x: Array) -> float:
    return max(1e-9, 10 * float(xp.precision(x).eps))


def _restrain(x: Array) -> Array:
    """For each chain, a factor that keeps one far-off straggler from ruling the pooled sums."""
    size = xp.sqrt((x * x).sum(axis=(0, 2)))
    # The median of those that moved.
    typical = xp.take(xp.sort(size), (len(size) + (size == 0).sum()) // 2)
    return xp.where(size > 2 * typical, 2 * typical / xp.where(size > 0, size, 1.0), 1.0)


def _away_from_walls(cycle: Cycle, gradient: Array) -> Array:
    """For each chain, a factor that keeps a steep wall beside it from narrowing all steps.

    A wall mostly stands across one parameter, which whitening would hide among the others.
    """
    plain = gradient if cycle.factor.ndim == 1 else gradient @ cycle.inverse_factor
    size = xp.sqrt((plain * plain).sum(axis=0))
    limit = _STEEP * xp.sort(size, axis=0)[len(size) // 2]
    return xp.where((size > limit) & (limit > 0), limit / xp.maximum(size, limit), 1.0).min(axis=1)


def _rows(x: Array, weight: Array) -> Array:
    """Rows whose Gram matrix is the pooled covariance."""
    return (x * (weight / xp.sqrt(len(x) * (weight**2).sum()))[:, None]).reshape(-1, x.shape[-1])


def _spread(rows: Array) -> Array:
    return xp.sqrt(xp.einsum("nd,nd->d", rows, rows))


def _gram(rows: Array) -> Array:
    return (rows.T @ rows) * (1 + _ridge(rows) * np.eye(rows.shape[1]))


def _power(matrix: Array, exponent: float, ceiling: float = np.inf) -> Array:
    values, vectors = xp.linalg_eigh(matrix)
    values = xp.clip(values, values[-1] * _ridge(matrix) ** 2, ceiling)
    return (vectors * values**exponent) @ vectors.T


def _update(factor: Array, independent: Array) -> Update:
    widths = factor if factor.ndim == 1 else xp.linalg_svdvals(factor)
    noise = 1 + xp.sqrt(len(factor) / (independent + 1))
    change = xp.maximum(widths.max(), 1 / xp.maximum(widths.min(), 1e-30))
    return Update(factor, change / xp.minimum(noise, 1.3))


def _between(position: Array) -> Array:
    means = position.mean(axis=0)
    offsets = (means - xp.sort(means, axis=0)[len(means) // 2])[None]
    return _rows(offsets, _restrain(offsets))


def fisher_update(cycle: Cycle) -> Update:
    """The geometric mean of the positions' covariance and the inverse of the gradients'.

    For a normal target this is exact from any few points, however far from equilibrium
    (Seyboldt, Carlson and Carpenter use it in nutpie). Gradients do not see walls and jumps, so
    no width may much exceed the spread of all chains together.
    """
    x, g = (part - part.mean(axis=0) for part in (cycle.position, cycle.gradient))
    weight = xp.minimum(_restrain(x), _restrain(g))
    if cycle.ndim > FEW_DIMENSIONS:
        weight = xp.minimum(weight, _away_from_walls(cycle, g))
    x, g, between = _rows(x, weight), _rows(g, weight), _between(cycle.position)
    x_spread, g_spread = _spread(x), _spread(g)
    total = xp.hypot(x_spread, _spread(between))
    informed = (x_spread > 0) & (g_spread > 0) & xp.isfinite(g_spread)
    scale = xp.where(informed, xp.sqrt(x_spread / xp.where(informed, g_spread, 1.0)), np.inf)
    scale = xp.where(x_spread > 0, xp.minimum(scale, 1.3 * total), 1.0)
    if cycle.factor.ndim == 1:
        return _update(scale, cycle.moves)

    def diagonal() -> Update:
        return _update(scale, cycle.moves)._replace(factor=xp.diag(scale))

    def dense() -> Update:
        lower = xp.linalg_cholesky(_gram(x / x_spread))
        factor = lower @ _power(lower.T @ _gram(g * x_spread) @ lower, -0.25)
        seen = _gram(xp.vstack([x, between]) @ (xp.linalg_inv(factor) / x_spread).T)
        # Few points understate the narrowest direction, so the limit bites gradually.
        unseen = xp.minimum(1.0, (10 * cycle.ndim / cycle.moves) ** 2)
        limit = _power(1.7 * seen + unseen * np.eye(cycle.ndim), 0.5, ceiling=1.0)
        return _update(x_spread[:, None] * factor @ limit, cycle.moves)

    enough = (cycle.index > 0) & (cycle.moves > 2 * cycle.ndim + 10)
    return xp.branch(enough & informed.all(), dense, diagonal)


def covariance_update(cycle: Cycle, independent: float) -> Update:
    """The covariance within chains, with its correlations shrunk as `independent` draws require.

    The spread between chains may widen a direction threefold. That speeds up a direction which
    has hardly been explored, while separate modes cannot spoil the proposal.
    """
    position = cycle.position[len(cycle.position) // 3 :]
    x = position - position.mean(axis=0)
    x, between = _rows(x, _restrain(x)), _between(position)
    spread = _spread(x)
    if not spread.all():
        return Update(np.ones(cycle.ndim), np.inf)
    if cycle.factor.ndim == 1:
        return _update(np.minimum(np.hypot(spread, _spread(between)), 3 * spread), independent)
    trust, identity = independent / (independent + cycle.ndim), np.eye(cycle.ndim)
    lower = np.linalg.cholesky(trust * _gram(x / spread) + (1 - trust) * identity)
    offsets = np.linalg.solve(lower, (between / spread).T)
    widening = _power(identity + offsets @ offsets.T, 0.5, ceiling=9.0)
    return _update(spread[:, None] * lower @ widening, independent)
