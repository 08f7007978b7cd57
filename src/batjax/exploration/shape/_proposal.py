"""A heavy-tailed mixture that proposes points whatever the present one is.

Like all of this folder's mathematics, it runs in NumPy for one fit and is traced for many.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

import batjax.exploration.shape.circles as circles
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

_LOG_2PI = math.log(2 * math.pi)
# By what factor the heavy coordinate of a draw along an axis is wider.
_AXIS_SCALE = 1.4
_FLOOR = -80.0
# How many uniform numbers a draw takes.
UNIFORMS = 3
# On the host, the residuals from all components are taken for so many numbers at a time.
_CACHED_NUMBERS = 2**16


class Proposal(NamedTuple):
    """Each component is a normal, but for a share that is a Student-t of two degrees of freedom.

    A posterior's tail mostly runs along one parameter, where an elliptical tail puts next to
    nothing once there are several. So some draws come from the last component, which spans the
    whole posterior, with one coordinate made heavy-tailed; the others follow by their regression.
    """

    # The coordinates in which the mixture lives on the prior's cdf, between 0 and 1.
    on_range: Array
    # What standardises the coordinates after that.
    centre: Array
    scale: Array
    # For each component. `root` maps standard-normal vectors to it, and `inverse` back.
    share: Array
    heavy_share: Array
    mean: Array
    root: Array
    inverse: Array
    # For each coordinate, the share of all draws that are heavy in it.
    axis_share: Array
    # Nothing is proposed outside this box, where a likelihood need not be computable.
    lower: Array
    upper: Array
    # The coordinates, all `on_range`, around which each component wraps; see `circles`.
    periodic: Array = None


def _scipy_or_jax(name: str, x: Array) -> Array:
    if xp.in_jax(x):
        if name == "ndtr":
            return 0.5 * jax.lax.erfc(-(0.5**0.5) * x)
        return 2**0.5 * jax.lax.erf_inv(2 * x - 1)
    import scipy.special

    return getattr(scipy.special, name)(x)


def _where_on_range(on_range: Array, name: str, columns: Array) -> Array:
    if xp.in_jax(on_range, columns):
        return xp.where(on_range[:, None], _scipy_or_jax(name, columns), columns)
    columns = np.array(columns, order="C")
    if on_range.any():
        columns[on_range] = _scipy_or_jax(name, columns[on_range])
    return columns


# Inside these functions the points are columns, since both NumPy and XLA vectorise the last axis.


def warp(on_range: Array, z: Array) -> Array:
    """Rows of coordinates, with those `on_range` replaced by their normal cdf."""
    return _where_on_range(on_range, "ndtr", z.T).T


def log_slopes(z: Array) -> Array:
    """For each element, what its move to the range adds to a log-density."""
    return -0.5 * (z * z + _LOG_2PI)


def warp_slope(proposal: Proposal, z: Array) -> Array:
    """For each row, what turns a log-density of the warped coordinates into one of `z`."""
    if not xp.in_jax(proposal.on_range) and not proposal.on_range.any():
        return 0.0
    return xp.where(proposal.on_range[:, None], log_slopes(z.T), 0.0).sum(axis=0)


def is_inside(proposal: Proposal, z: Array) -> Array:
    return ((proposal.lower[:, None] < z.T) & (proposal.upper[:, None] > z.T)).all(axis=0)


def standardised(proposal: Proposal, y: Array) -> Array:
    """(coordinate, point), from warped rows."""
    return (y.T - proposal.centre[:, None]) / proposal.scale[:, None]


def residuals(mean: Array, inverse: Array, periodic: Array, x: Array) -> Array:
    """(component, coordinate, point): the columns `x` in the units of each component."""
    count, ndim = mean.shape
    offset = (inverse * mean[:, None]).sum(axis=-1, keepdims=True)
    white = (inverse.reshape(-1, ndim) @ x).reshape(count, ndim, -1) - offset
    return white if periodic is None else circles.nearest_turn(white, inverse, periodic)


def in_blocks(
    mean: np.ndarray, inverse: np.ndarray, periodic: Array, x: np.ndarray
) -> Iterator[np.ndarray]:
    """The squared lengths of those, on the host, in blocks of points that the cache holds."""
    (count, ndim), size = mean.shape, max(64, _CACHED_NUMBERS // mean.size)
    offset = (inverse * mean[:, None]).sum(axis=-1, keepdims=True)
    # With the coordinate first, every pass runs over long rows of numbers.
    affine = np.concatenate([inverse, -offset], axis=2).swapaxes(0, 1).reshape(-1, ndim + 1)
    x = np.vstack([x, np.ones(x.shape[1])])
    for first in range(0, max(x.shape[1], 1), size):
        white = (affine @ x[:, first : first + size]).reshape(ndim, count, -1)
        if periodic is not None:
            circles.nearest_turn(white.swapaxes(0, 1), inverse, periodic)
        flat = white.reshape(ndim, -1)
        yield np.einsum("dn,dn->n", flat, flat).reshape(count, -1)


def squared_residuals(mean: Array, inverse: Array, periodic: Array, x: Array) -> Array:
    """(component, point): the squared lengths of the `residuals`."""
    if xp.in_jax(mean, x):
        return (residuals(mean, inverse, periodic, x) ** 2).sum(axis=1)
    return np.hstack(list(in_blocks(mean, inverse, periodic, x)))


def distances(proposal: Proposal, x: Array) -> Array:
    """(component, point): the squared distances of `standardised` points, in each one's units."""
    return squared_residuals(proposal.mean, proposal.inverse, proposal.periodic, x)


def log_heights(proposal: Proposal) -> Array:
    """(component, 1): the logarithm of each one's share over its volume."""
    diagonal = xp.diagonal(proposal.root, axis1=1, axis2=2)
    volume = xp.log(diagonal * proposal.scale).sum(-1) + 0.5 * len(proposal.scale) * _LOG_2PI
    return (xp.log(proposal.share + 1e-30) - volume)[:, None]


def mixture_terms(heights: Array, squared: Array, ndim: int) -> tuple[Array, Array, Array]:
    """A level for each point, and each component's normal and heavy density over e to that."""
    heavy = (math.lgamma(1 + ndim / 2) + heights) - (1 + ndim / 2) * xp.log(1 + 0.5 * squared)
    # A normal lies at most a small factor above this t, so that bounds every term. The floor
    # spares the processor its slow path for numbers that underflow.
    top = heavy.max(axis=-2, keepdims=True)
    normal = xp.exp(xp.maximum(heights - 0.5 * squared - top, _FLOOR))
    return top[..., 0, :], normal, xp.exp(heavy - top)


def _variances(proposal: Proposal) -> Array:
    return (proposal.root[-1] ** 2).sum(axis=1, keepdims=True)


def _log_along_axes(proposal: Proposal, x: Array, squared: Array) -> Array:
    """What the draws with one heavy coordinate add; `squared` is for the last component."""
    pulls = x * x / _variances(proposal)
    largest, heavy = pulls.max(axis=0), 2 / (2 + pulls / _AXIS_SCALE**2)
    ratios = xp.exp(0.5 * (pulls - largest)) * heavy * xp.sqrt(heavy)
    level = log_heights(proposal)[-1] - xp.log(proposal.share[-1]) - 0.5 * (squared - largest)
    return level + xp.log((proposal.axis_share * (math.sqrt(math.pi) / 2 / _AXIS_SCALE)) @ ratios)


class Height(NamedTuple):
    """What a proposal says of each of some points."""

    logq: Array
    # The squared distance to the nearest component, and in a grown mixture the one, of all but
    # the last, that accounts best for it.
    distance: Array
    component: Array


def _of_many(proposal: Proposal, x: np.ndarray) -> Height:
    """For a grown mixture, in single precision once the distances are known. That is a smooth
    error of a millionth, and several times as quick."""
    heights, power, parts = log_heights(proposal), 1 + len(x) / 2, []
    highest, heavy_share = heights.max(), proposal.heavy_share[:, None]
    normal = (heights - highest + np.log1p(-heavy_share)).astype(np.float32)
    heavy = (heights - highest + np.log(heavy_share) + math.lgamma(power)).astype(np.float32)
    for squared in in_blocks(proposal.mean, proposal.inverse, proposal.periodic, x):
        half = np.multiply(np.minimum(squared, 1e37), 0.5, dtype=np.float32)
        tails, cores = heavy - np.float32(power) * np.log(1 + half), normal - half
        top = tails.max(axis=0)
        total = np.exp(np.maximum(tails - top, _FLOOR)) + np.exp(np.maximum(cores - top, _FLOOR))
        logq = np.log(total.sum(axis=0), dtype=float) + top + highest
        parts.append((logq, 2.0 * half.min(axis=0), cores[:-1].argmax(axis=0)))
    return Height(*map(np.concatenate, zip(*parts, strict=True)))


def _of_few(proposal: Proposal, x: Array) -> Height:
    squared = distances(proposal, x)
    level, normal, heavy = mixture_terms(log_heights(proposal), squared, len(x))
    mixed = (1 - proposal.heavy_share) @ normal + proposal.heavy_share @ heavy
    along = _log_along_axes(proposal, x, squared[-1])
    top = xp.maximum(level, along)
    mixed = (1 - proposal.axis_share.sum()) * mixed * xp.exp(level - top) + xp.exp(along - top)
    return Height(top + xp.log(mixed), squared.min(axis=0), np.zeros(x.shape[1], int))


def log_density(proposal: Proposal, z: Array, y: Array = None) -> Height:
    """At each row. `y` is `z` warped."""
    x = standardised(proposal, warp(proposal.on_range, z) if y is None else y)
    is_grown = not xp.in_jax(proposal.axis_share) and not proposal.axis_share.any()
    found = (_of_many if is_grown else _of_few)(proposal, x)
    logq = xp.where(is_inside(proposal, z), found.logq + warp_slope(proposal, z), -np.inf)
    return found._replace(logq=logq)


def log_responsibilities(proposal: Proposal, z: np.ndarray) -> np.ndarray:
    """(component, row), without the last component. The tails are the heavy ones."""
    x = standardised(proposal, warp(proposal.on_range, z))
    spread = np.log(1 + np.minimum(0.5 * distances(proposal, x)[:-1], 1e37), dtype=np.float32)
    terms = log_heights(proposal)[:-1] - (1 + len(x) / 2) * spread
    terms = (terms - terms.max(axis=0)).astype(np.float32)
    return terms - np.log(np.exp(np.maximum(terms, _FLOOR)).sum(axis=0))


def _shifts(root: Array, chosen: Array, normal: Array) -> Array:
    """Each column of `normal` under the root that it has `chosen`."""
    if xp.in_jax(root, normal) or len(root) <= 4:
        shift = (root.reshape(-1, len(normal)) @ normal).reshape(len(root), len(normal), -1)
        return _own(shift, chosen) if len(root) > 1 else shift[0]
    shift = np.empty_like(normal)
    for component in np.unique(chosen):
        columns = np.flatnonzero(chosen == component)
        shift[:, columns] = root[component] @ normal[:, columns]
    return shift


def _own(options: Array, chosen: Array) -> Array:
    """For each point, the last axis, the option that it has `chosen` along the first."""
    if xp.in_jax(options, chosen):
        is_chosen = xp.lift(np.arange(len(options))[:, None] == chosen, options.ndim - 1)
        return xp.where(is_chosen, options, 0.0).sum(axis=0)
    rows = np.arange(options[0].size).reshape(options.shape[1:])
    return options.take(chosen * rows.size + rows)


def draw(proposal: Proposal, normal: Array, uniform: Array) -> tuple[Array, Array]:
    """Rows of coordinates and the same warped, from (`ndim`, point) and (`UNIFORMS`, point) noise.

    Some may not be `is_inside`. They are draws all the same, at which the target counts as zero.
    """
    (count, ndim), cumulative = proposal.mean.shape, xp.cumsum(proposal.axis_share)
    chosen = (uniform[0] > (1 - cumulative[-1]) * xp.cumsum(proposal.share)[:, None]).sum(axis=0)
    along_axis, chosen = chosen == count, xp.minimum(chosen, count - 1)
    stretch = 1 / xp.sqrt(-xp.log(uniform[2]))
    shift = _shifts(proposal.root, chosen, normal)
    axis = xp.minimum(xp.count_below(cumulative, uniform[1] * cumulative[-1]), ndim - 1)
    slopes = (proposal.root[-1] @ proposal.root[-1].T) / _variances(proposal).T
    push = xp.where(along_axis, _own(shift, axis) * (_AXIS_SCALE * stretch - 1), 0.0)
    is_heavy = ~along_axis & (uniform[1] < xp.take(proposal.heavy_share, chosen))
    shift = xp.where(is_heavy, stretch, 1.0) * shift + push * xp.take(slopes, axis, axis=1)
    x = xp.take(proposal.mean.T, chosen, axis=1) + shift
    y = proposal.centre[:, None] + proposal.scale[:, None] * x
    if (periodic := proposal.periodic) is not None:
        own_widths = np.diagonal(proposal.root, axis1=1, axis2=2)[:, periodic][chosen].T
        turns = own_widths * normal[periodic] * np.where(is_heavy, stretch, 1.0)
        y[periodic] = np.where(abs(turns) < 0.5, y[periodic] % 1, np.nan)
    return _where_on_range(proposal.on_range, "ndtri", y).T, y.T
