"""A few directions that are far wider or narrower than a diagonal metric has them.

They are found among the principal components of positions and of gradients, as in nutpie. With
fewer points than dimensions, the points that choose a direction overstate its variance, so half of
the chains choose and the others measure.
"""

from typing import NamedTuple

import numpy as np

from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# Each rank is a program to compile, and each direction adds to the cost of every leapfrog step.
_RANKS = (8, 32)
# The points of each half. More would align the directions better, at a cost that is their square.
_MOST_POINTS = 256
# A higher rank must divide the number of leapfrog steps by this.
_WORTHWHILE = 1.5


class LowRank(NamedTuple):
    """Orthonormal rows in the whitened frame, and the variance along each."""

    directions: Array
    variances: Array


def stretched(low_rank: LowRank | None, rows: Array, power: float) -> Array:
    """The rows times that power of the covariance."""
    if low_rank is None:
        return rows
    directions, variances = low_rank
    # A direction without any variance is held fixed.
    factors = xp.where(variances > 0, xp.where(variances > 0, variances, 1.0) ** power, 0.0)
    return rows + ((rows @ directions.T) * (factors - 1)) @ directions


def _matrix_power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-14 * values[-1]) ** power) @ vectors.T


def _points(x: np.ndarray) -> np.ndarray:
    """Late rows of (step, chain, coordinate), scaled so that their Gram matrix is a covariance."""
    x = x[len(x) // 4 :]
    rows = x[:: -(-x[..., 0].size // _MOST_POINTS)].reshape(-1, x.shape[-1])
    return (rows - rows.mean(axis=0)) / len(rows) ** 0.5


def _principal(rows: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(rows @ rows.T)[1][:, -count:].T @ rows


def best_low_rank(
    position: np.ndarray, gradient: np.ndarray, scale: np.ndarray, present: LowRank | None
) -> LowRank | None:
    """From (step, chain, coordinate) arrays, for the frame that has a further `scale`.

    Within the chosen directions it is the geometric mean that the dense metric takes.
    """
    chosen_x, x = (_points(position[:, half::2]) / scale for half in (0, 1))
    chosen_g, g = (_points(gradient[:, half::2]) * scale for half in (0, 1))
    count = min(_RANKS[-1], len(x) // 8)
    if count < _RANKS[0] or not all(np.isfinite(a).all() for a in (chosen_x, chosen_g, x, g)):
        return present
    candidates = np.vstack([_principal(chosen_x, count), _principal(chosen_g, count)])
    basis = np.linalg.qr(candidates.T)[0]
    inside_x, inside_g = x @ basis, g @ basis
    rest_x, rest_g = np.sum(x**2) - np.sum(inside_x**2), np.sum(g**2) - np.sum(inside_g**2)
    if not (rest_x > 0 and rest_g > 0):
        return present
    # Few points understate the least variances, which the level of all other directions bounds.
    floor = np.eye(2 * count) * count / (2 * len(x) * len(scale))
    root = _matrix_power(inside_x.T @ inside_x + rest_x * floor, 0.5)
    precision = inside_g.T @ inside_g + rest_g * floor
    variances, axes = np.linalg.eigh(root @ _matrix_power(root @ precision @ root, -0.5) @ root)
    variances = np.maximum(variances, 1e-12 * variances[-1]) / (rest_x / rest_g) ** 0.5
    order = np.argsort(-abs(np.log(variances)), kind="stable")
    best, least = None, _cost(variances, len(scale))
    for rank in _RANKS[: 1 + (2 * count >= _RANKS[-1])]:
        if _WORTHWHILE * (cost := _cost(variances[order[rank:]], len(scale))) < least:
            best, least = order[:rank], cost
    return None if best is None else LowRank((basis @ axes[:, best]).T, variances[best])


def _cost(variances: np.ndarray, ndim: int) -> float:
    """The leapfrog steps that these variances among unit ones take, over those of unit ones."""
    finer = max(
        (1 + np.sum(variances**-2.0) / ndim) ** 0.25, ndim**-0.25 / variances.min(initial=1) ** 0.5
    )
    return finer * variances.max(initial=1) ** 0.5
