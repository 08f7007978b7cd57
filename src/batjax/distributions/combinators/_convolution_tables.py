"""The convolution of two single peaks, as a table.

It is integrated at a few hundred places and interpolated between them, so its cost hardly depends
on the number of events.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from batjax.distributions.combinators._affine import Affine
from batjax.distributions.combinators._mixture import MixtureModel
from batjax.distributions.combinators._truncated import Truncated
from batjax.distributions.core import Family
from batjax.numerics import dispatch as xp
from batjax.numerics import legendre_transform, logsumexp, polynomial, safe_log
from batjax.numerics.dispatch import Array
from batjax.numerics.quadrature import gauss_legendre, place

_TABLE_NODES, _INTEGRAL_NODES = 12, 16
# In widths: where the core of a peak ends, and how far the product of two tails is followed.
_CORE, _REACH = 4.5, 300.0
_DEEPEST = 1e4


class _Part(NamedTuple):
    """A component with one peak, which counts from `lower` to `upper`."""

    log_weight: Array
    d: Any
    lower: Array
    upper: Array


def parts_of(d: Any) -> list[_Part]:
    """One grid cannot be fine at several peaks, and would miss a narrow one altogether."""
    if isinstance(d, MixtureModel):
        return [
            part._replace(log_weight=part.log_weight + safe_log(d.weights[k]))
            for k, component in enumerate(d.components)
            for part in parts_of(component)
        ]
    if not (isinstance(d, Truncated | Affine) and len(inner := parts_of(d.base)) > 1):
        return [_Part(0.0, d, d.support.lower, d.support.upper)]
    if isinstance(d, Truncated):
        return [
            _Part(w - d._ends()[2], part, *(within(x, d.lower, d.upper) for x in ends))
            for w, part, *ends in inner
        ]
    ends = ([d._forward_bound(part.lower), d._forward_bound(part.upper)] for part in inner)
    return [
        _Part(part.log_weight, Affine(part.d, d.loc, d.scale), xp.minimum(*x), xp.maximum(*x))
        for part, x in zip(inner, ends, strict=True)
    ]


def _bulk(d: Any) -> tuple[Array, Array]:
    """Where the sharpest feature lies, and about how wide it is."""
    if isinstance(d, Affine):
        centre, width = _bulk(d.base)
        return d.loc + d.scale * centre, abs(d.scale) * width
    if isinstance(d, Truncated):
        centre, width = _bulk(d.base)
        return xp.clip(centre, d.lower, d.upper), xp.minimum(width, d.upper - d.lower)
    if (known := d._peak()) is not None:
        return known
    low, middle, high = d._quantile(np.array([0.25, 0.5, 0.75]), from_above=False)
    return d._mode() if d._overrides("_mode") else middle, (high - low) / 1.35


def has_known_peak(d: Any) -> bool:
    """Whether it is of a family with one peak, and not just any shape."""
    if isinstance(d, Affine | Truncated):
        return has_known_peak(d.base)
    return isinstance(d, Family)


def within(x: Array, low: Array, high: Array) -> Array:
    """Unlike `clip`, it gives all the derivative to a bound that `x` is equal to."""
    x = xp.where(x <= low, low, x)
    return xp.where(x >= high, high, x)


def _log_convolution(
    line: _Part, smear: _Part, bulks: list[tuple[Array, Array]], x: Array, nodes: int
) -> Array:
    """At a vector of x. The integrand has a peak of each factor, and each gets half the line."""
    d, resolution = line.d, smear.d
    (own, own_width), (shift, other_width) = bulks
    centres = xp.stack_broadcast([own, xp.stop_gradient(x) - shift])
    widths = xp.stack_broadcast([own_width, other_width])[:, None]
    distance, middle = abs(centres[0] - centres[1]), 0.5 * (centres[0] + centres[1])
    reach = _REACH * (distance + own_width + other_width)
    widths = xp.minimum(widths, distance + widths[::-1])
    left = xp.stack([centres[0] <= centres[1], centres[0] > centres[1]])
    low, high = xp.where(left, middle - reach, middle), xp.where(left, middle, middle + reach)
    inner = within(centres + widths * xp.leading(np.array([-_CORE, 0, _CORE]), 2), low, high)
    edges = xp.concatenate([low[None], inner, high[None]])
    edges = within(edges, line.lower, line.upper)
    edges = within(edges, x - smear.upper, x - smear.lower)
    edges = xp.arcsinh((edges - centres) / widths)
    u, log_weights = place(gauss_legendre(nodes), edges[:-1], edges[1:])
    growth = xp.exp(u)
    t = centres + 0.5 * widths * (growth - 1 / growth)
    t = xp.where(edges[1:] > edges[:-1], t, d._interior())
    terms = d._density(t) + resolution._density(x - t) + log_weights
    terms = terms + xp.log(0.5 * widths * (growth + 1 / growth))
    return logsumexp(xp.where(edges[1:] > edges[:-1], terms, -np.inf), axis=(0, 1, 2))


@cache
def _to_powers() -> np.ndarray:
    """From Legendre coefficients to those of 1, s, s², ..."""
    from numpy.polynomial import legendre

    columns = map(legendre.leg2poly, np.eye(_TABLE_NODES))
    return np.array([np.pad(column, (0, _TABLE_NODES - len(column))) for column in columns]).T


class _Grid(NamedTuple):
    """Panels from `lower` on, of equal length in arcsinh((x - centre) / width)."""

    lower: Array
    centre: Array
    start: Array
    step: Array


class _Table(NamedTuple):
    """One part smeared by another, with a grid around its peak and around each of its edges."""

    grids: list[_Grid]
    width: Array
    upper: Array
    # For each panel of each grid, a polynomial and then its ceiling.
    rows: Array

    def log_density(self, x: Array, panels: int) -> Array:
        grid, first = self.grids[0], 0.0
        for number, later in enumerate(self.grids[1:], 1):
            reached = (x >= later.lower) & (later.step > 0)
            grid = _Grid(*(xp.where(reached, *pair) for pair in zip(later, grid, strict=True)))
            first = xp.where(reached, number * panels, first)
        stretched = xp.arcsinh((x - grid.centre) / self.width)
        position = (stretched - grid.start) / xp.where(grid.step > 0, grid.step, 1.0)
        panel = xp.clip(xp.floor(xp.stop_gradient(position)), 0, panels - 1)
        *powers, ceiling = xp.unstack(xp.take(self.rows, xp.to_index(first + panel)), axis=-1)
        return xp.minimum(polynomial(powers, 2 * (position - panel) - 1), ceiling)


def _may_show(edge: Array, lower: Array, upper: Array) -> bool:
    if xp.in_jax(edge):
        return True
    near = xp.in_jax(lower, upper) or abs(edge - 0.5 * (lower + upper)) < 0.6 * (upper - lower)
    return bool(np.isfinite(edge) and near)


def tabulated(
    line: _Part, smear: _Part, lower: Array, upper: Array, panels: int, finer: int = 1
) -> tuple[_Table, Array, Array]:
    """The table of their normalised sum on the range, its log-probability, and its error."""
    bulks = [_bulk(xp.stop_gradient(part.d)) for part in (line, smear)]
    (peak, _), (shift, width) = bulks
    marks = [peak, *(x for x in (line.lower, line.upper) if _may_show(x, lower, upper))]
    low, high = (within(a + b, lower, upper) for a, b in zip(line[2:], smear[2:], strict=True))
    centres = xp.stop_gradient(xp.stack_broadcast(marks) + shift)
    ends = xp.stack_broadcast([low, high])
    if len(marks) > 1:
        centres = xp.sort(xp.clip(centres, *xp.stop_gradient((low, high))))
        between = within(0.5 * (centres[1:] + centres[:-1]), low, high)
        ends = xp.concatenate([ends[:1], between, ends[1:]])
    start, stop = (xp.arcsinh((x - centres) / width) for x in (ends[:-1], ends[1:]))
    step, (nodes, weights) = (stop - start) / panels, gauss_legendre(_TABLE_NODES)
    own = np.arange(len(marks)).repeat(panels)
    u = start[own] + step[own] * (nodes[:, None] + np.tile(np.arange(panels), len(marks)))
    x = centres[own] + width * xp.sinh(u)
    values = _log_convolution(line, smear, bulks, x.ravel(), finer * _INTEGRAL_NODES).reshape(
        u.shape
    )
    top = xp.maximum(xp.max(xp.stop_gradient(values)), -1e30)
    values = xp.maximum(values - top, -_DEEPEST)
    # An empty grid is given a length that counts for nothing.
    lengths = xp.where(step > 0, step, xp.precision(step).eps ** 2)[own]
    masses = logsumexp(values + xp.log(weights[:, None] * lengths * width * xp.cosh(u)))
    total = logsumexp(masses)
    series = legendre_transform(_TABLE_NODES) @ (values - total)
    error = xp.sum(xp.exp(masses - total) * (abs(series[-1]) + abs(series[-2])))
    # Far down a tail the polynomial may swing.
    ceiling = xp.max(xp.stop_gradient(values - total), axis=0) + 5
    grids = [_Grid(ends[k], centres[k], start[k], step[k]) for k in range(len(marks))]
    rows = xp.concatenate([_to_powers() @ series, ceiling[None]]).T
    log_mass = xp.where(low < high, line.log_weight + smear.log_weight + top + total, -np.inf)
    return _Table(grids, width, high, rows), log_mass, error
