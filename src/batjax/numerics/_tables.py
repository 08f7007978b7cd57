"""Piecewise polynomials, fitted on the host and evaluated in a few dozen operations under `jit`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.numerics import dispatch as xp
from batjax.numerics._logspace import polynomial
from batjax.numerics.dispatch import Array

_TERMS = 12
_MAX_PIECES = 400
_MAX_DEPTH = 40


class Table(NamedTuple):
    """A function of one variable for each element of a batch; linear beyond its outer edges."""

    edges: np.ndarray
    rows: np.ndarray  # (pieces, *batch, 2 + terms): centre, inverse half-width, coefficients

    def __call__(self, x: Array) -> Array:
        batch = self.rows.shape[1:-1]
        x = xp.clip(x, -1e9, 1e9)
        index = _piece_index(self.edges, xp.stop_gradient(x))
        if batch:
            columns = np.arange(np.prod(batch)).reshape(batch)
            index = index * columns.size + columns
        rows = self.rows.reshape(-1, self.rows.shape[-1])
        # One gather makes the shorter program; one a column saves a large array.
        if np.size(index) > 1000:
            piece = [xp.take(column, index) for column in rows.T]
        else:
            piece = xp.unstack(xp.take(rows, index), axis=-1)
        return (_on_piece if xp.in_jax(x) else _on_piece.fun)(x, piece)


def _piece_index(edges: np.ndarray, x: Array) -> Array:
    if xp.in_jax(x) and len(edges) <= 64 and np.size(x) > 256:
        # XLA vectorises these comparisons, but neither a bisection nor a sum over an axis.
        return sum((x >= edge).astype(np.int32) for edge in edges.tolist())
    return xp.count_below(edges, x)


@jax.custom_jvp
def _on_piece(x: Array, piece: Sequence[Array]) -> Array:
    centre, scale, *coefficients = piece
    return polynomial(coefficients, (x - centre) * scale)


@_on_piece.defjvp
def _with_slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # Left to itself, the derivative would store each partial sum of Horner's rule.
    x, (centre, scale, _, *coefficients) = primals
    slope = polynomial([n * c for n, c in enumerate(coefficients, 1)], (x - centre) * scale)
    return _on_piece(*primals), scale * slope * tangents[0]


@cache
def _transforms() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev-Lobatto nodes, and the maps from values to Chebyshev to monomial coefficients."""
    from numpy.polynomial import chebyshev

    nodes = -np.cos(np.pi * np.arange(_TERMS) / (_TERMS - 1))
    to_monomials = np.zeros((_TERMS, _TERMS))
    for degree in range(_TERMS):
        to_monomials[degree, : degree + 1] = chebyshev.cheb2poly([0] * degree + [1])
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, _TERMS - 1)).T, to_monomials


def tabulate(
    function: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    edges: np.ndarray,
    batch: tuple[int, ...] = (),
) -> Table:
    """Bisect the pieces between `edges` until polynomials match `function`.

    `function` takes points of shape (n, 1, ...) and returns values of shape (n, *batch) with the
    error allowed in each. When pieces run out, those nearest to 0 are served first.
    """
    nodes, to_chebyshev, to_monomials = _transforms()
    low, high = edges[:-1], edges[1:]
    starts: list[np.ndarray] = []
    rows: list[np.ndarray] = []
    for depth in range(_MAX_DEPTH + 1):
        centre, half = (low + high) / 2, (high - low) / 2
        points = (centre[:, None] + half[:, None] * nodes).reshape(-1)
        values, allowed = (
            np.moveaxis(part.reshape(-1, _TERMS, *batch), 1, -1)
            for part in function(xp.leading(points, len(batch)))
        )
        offset = values[..., _TERMS // 2, None]
        series = (values - offset) @ to_chebyshev
        error = abs(series[..., -1]) + 0.1 * abs(series[..., -2])
        split = (error > allowed.max(axis=-1)).reshape(len(low), -1).any(axis=1)
        room = _MAX_PIECES - sum(map(len, rows)) - len(low) if depth < _MAX_DEPTH else 0
        split[sorted(np.flatnonzero(split), key=lambda i: abs(centre[i]))[room:]] = False
        coefficients = series @ to_monomials
        coefficients[..., :1] += offset
        frame = (
            np.broadcast_to(xp.leading(v, offset.ndim - 1), offset.shape)
            for v in (centre, 1 / half)
        )
        rows.append(np.concatenate([*frame, coefficients], axis=-1)[~split])
        starts.append(low[~split])
        if not split.any():
            break
        low, high = np.append(low[split], centre[split]), np.append(centre[split], high[split])
    order = np.argsort(np.concatenate(starts))
    inner = np.concatenate(rows)[order]
    return Table(
        np.append(np.concatenate(starts)[order], edges[-1]),
        np.stack([_tangent(inner[0], -1.0), *inner, _tangent(inner[-1], 1.0)]),
    )


def _tangent(row: np.ndarray, end: float) -> np.ndarray:
    """The row of the straight line that continues a piece beyond one of its ends."""
    degrees = np.arange(_TERMS)
    line = np.zeros_like(row)
    line[..., 0], line[..., 1] = row[..., 0] + end / row[..., 1], row[..., 1]
    line[..., 2] = row[..., 2:] @ end**degrees
    line[..., 3] = row[..., 2:] @ (degrees * end ** (degrees + 1))
    return line
