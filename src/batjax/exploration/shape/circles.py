"""Circular parameters without a seam. For the host only.

Such a coordinate is measured in turns of its prior's cdf, in which the density has the period one.
A normal wraps around it as follows: given the coordinates that are not circular, and the circular
ones before it, it is cut off half a turn from its mean. So it can follow a phase that winds many
times along another parameter, and its density is that of a single image.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from batjax.numerics import LOG_2PI


def triangular(factor: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """The root of `factor @ factor.T` that is triangular with the circular coordinates last."""
    order = np.argsort(periodic, kind="stable")
    upper = np.asarray(np.linalg.qr(factor[..., order, :].swapaxes(-1, -2), mode="r"))
    signs = np.where(np.diagonal(upper, axis1=-1, axis2=-2) < 0, -1.0, 1.0)
    back = np.argsort(order)
    return (upper * signs[..., None]).swapaxes(-1, -2)[..., back, :][..., back]


def inverted(root: np.ndarray) -> np.ndarray:
    # Rows can differ by many orders of magnitude, which would mislead the pivoting.
    scale = np.linalg.norm(root, axis=-1, keepdims=True)
    return np.linalg.inv(root / scale) / scale.swapaxes(-1, -2)


def nearest_turn(white: np.ndarray, inverse: np.ndarray, periodic: np.ndarray) -> np.ndarray:
    """Residuals, as (component, coordinate, point), moved in place to the image that counts."""
    axes = np.flatnonzero(periodic)
    for place, axis in enumerate(axes):
        turns = np.rint(white[:, axis] / inverse[:, axis, axis, None])
        for later in axes[place:]:
            white[:, later] -= inverse[:, later, axis, None] * turns
    return white


def to_turns(periodic: np.ndarray, z: np.ndarray) -> np.ndarray:
    if not periodic.any():
        return z
    from scipy.special import ndtr

    y = np.array(z, float)
    y[..., periodic] = ndtr(y[..., periodic])
    return y


def from_turns(periodic: np.ndarray, y: np.ndarray) -> np.ndarray:
    if not periodic.any():
        return y
    from scipy.special import ndtri

    z = np.array(y, float)
    z[..., periodic] = ndtri(np.clip(z[..., periodic] % 1, 1e-10, 1 - 1e-10))
    return z


def log_slopes(periodic: np.ndarray, z: np.ndarray) -> np.ndarray:
    """For each circular coordinate of each row: the logarithm of its turns' derivative."""
    return -0.5 * (z[:, periodic] ** 2 + LOG_2PI)


def in_turns(periodic: np.ndarray, evaluate: Callable[[np.ndarray], Any], y: np.ndarray) -> Any:
    """The log-density of rows in turns, with its gradient if `evaluate` gives one."""
    found = evaluate(z := from_turns(periodic, y))
    if not periodic.any():
        return found
    slopes = log_slopes(periodic, z)
    if not isinstance(found, tuple):
        return found - slopes.sum(axis=1)
    gradient = np.array(found[1], float)
    gradient[:, periodic] = (gradient[:, periodic] + z[:, periodic]) * np.exp(-slopes)
    return found[0] - slopes.sum(axis=1), gradient
