"""The coordinates of a search: the user's own parameters, wherever their range is a box.

A maximum then lies exactly on its bound, and keeps all its digits. Only an entry that is discrete,
tied (a simplex) or bounded by other entries goes through its prior's transform.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Layout, Levels, Point, Space, evaluate_rows
from batjax.distributions import Distribution
from batjax.distributions.core import Internals, wrap
from batjax.numerics import Stream, log1mexp
from batjax.numerics import dispatch as xp
from batjax.numerics.special import largest_score, log_ndtr, ndtr, normal_score
from batjax.optimization.climbing import Box
from batjax.staging import Staged, float_dtype

_TAILS = np.array([2.5, 3, 4, 6])
_EVEN = (np.arange(24) + 0.5) / 24


@dataclass(frozen=True)
class _Piece:
    """The coordinates of one entry. Unless they are its `own` values, they stand for normal scores.

    Those are probabilities between two bounds, and exponential variates beside one, so that the
    bound stays within reach.
    """

    shape: tuple[int, ...]
    own: bool
    lower: Any
    upper: Any
    discrete: bool = False
    period: float = math.inf

    @staticmethod
    def of(d: Distribution) -> "_Piece":
        support = d.support
        if support.period is not None and not d.event_shape:
            period = math.inf if xp.is_traced(support.period) else float(np.min(support.period))
            return _Piece(d.shape, True, -np.inf, np.inf, period=period)
        if Internals.of(d).fills_box() and not xp.is_traced(support):
            return _Piece(d.shape, True, np.asarray(support.lower), np.asarray(support.upper))
        return _Piece(d.normal_shape, False, -np.inf, np.inf, support.discrete)

    def bounded_like(self, d: Distribution) -> "_Piece":
        below, above = (np.isfinite(end).all() for end in (d.support.lower, d.support.upper))
        if self.own or self.discrete or (d.event_shape and below != above):
            return self
        lower = 0.0 if below else -np.inf
        return _Piece(self.shape, False, lower, float(below) if above else np.inf)

    def score(self, t: Any) -> Any:
        if self.upper == 1:
            return normal_score(xp.log(t), xp.log1p(-t))
        if self.lower == 0:
            return normal_score(log1mexp(-t), -t)
        return normal_score(t, log1mexp(t)) if self.upper == 0 else t

    def from_score(self, z: np.ndarray) -> np.ndarray:
        if self.upper == 1:
            return ndtr(z)
        return -log_ndtr(-z) if self.lower == 0 else log_ndtr(z) if self.upper == 0 else z


def _pieces(levels: Levels) -> dict[str, _Piece]:
    pieces: dict[str, _Piece] = {}

    def classify(name: str, d: Distribution) -> Any:
        pieces[name] = _Piece.of(d)
        return (jnp if hierarchical else np).zeros(d.shape)

    def find_bounds(name: str, d: Distribution) -> Any:
        pieces[name] = pieces[name].bounded_like(d)
        return d.from_normal(np.zeros(d.normal_shape))

    if hierarchical := any(entry.parents is not None for entry in levels.entries.values()):
        jax.eval_shape(lambda: levels.walk(classify))
    else:
        levels.walk(classify)
    if not all(piece.own or piece.discrete for piece in pieces.values()):
        levels.walk(find_bounds)
    return pieces


class Chart:
    """`space` is in Gaussian coordinates, whose draws give the starts and the expected ranges."""

    def __init__(self, space: Space) -> None:
        self.space, reference = space, space.reference
        self._levels: Levels | None = getattr(reference, "levels", None)
        if self._levels:
            self._pieces = _pieces(self._levels)
        else:
            free = reference.free_layout
            lower, upper = (free.unpack(free.unflatten(end)) for end in reference.bounds)  # type: ignore[union-attr]
            parts = zip(free.names, free.shapes, lower, upper, strict=True)
            self._pieces = {name: _Piece(shape, True, *ends) for name, shape, *ends in parts}
        self.layout = Layout.of({name: piece.shape for name, piece in self._pieces.items()})
        self.size = self.layout.size
        self.own, self.discrete, self.period = map(self._each, ("own", "discrete", "period"))
        self.limits = np.array([self._each("lower"), self._each("upper")], float)
        # Whether every number of a point is a coordinate or a constant.
        known = self._pieces.keys() | reference.constants.keys()
        self.is_plain = self.own.all() and known == set(space.layout.names)

    def _each(self, field: str) -> np.ndarray:
        pieces = self._pieces.values()
        return np.concatenate([np.broadcast_to(getattr(p, field), p.shape).ravel() for p in pieces])

    def to_user(self, x: jax.Array) -> Point:
        # The derivative of one split is one concatenation; that of many slices is a long sum.
        cuts = jax.lax.split(x, [math.prod(shape) for shape in self.layout.shapes])
        parts = self.layout.pack(map(jax.lax.reshape, cuts, self.layout.shapes))
        if self._levels is None:
            return self.space.layout.pack(parts.values())

        def choose(name: str, d: Distribution) -> Any:
            piece, t = self._pieces[name], parts[name]
            if not piece.own:
                return d.from_normal(piece.score(t))
            circular = np.all(piece.upper == np.inf) and d.support.period is not None
            return wrap(d.support, t) if circular else t

        return self._levels.walk(choose)

    def _joined(self, v: Point, z: np.ndarray | None, count: int) -> np.ndarray:
        """Rows of coordinates from rows of points and of their normal scores."""
        free, normal = self.space.reference.free_layout, self.space.coordinate_layout
        parts = [
            np.reshape(value, (count, -1))
            if piece.own or z is None
            else piece.from_score(z[:, normal.slices[name]])
            for (name, piece), value in zip(self._pieces.items(), free.unpack(v), strict=True)
        ]
        return np.hstack(parts, dtype=float)

    @cached_property
    def _from_normal(self) -> Staged | None:
        """None if NumPy can do it, which saves a compilation."""
        reference, free = self.space.reference, self.space.reference.free_layout
        if self._levels and all(
            e.parents is None and type(e.source).__module__.startswith("batjax.distributions")
            for e in map(self._levels.entries.get, free.names)
            if e
        ):
            return None
        return self.space.stage(
            lambda _, z: free.flatten(reference.from_normal(z)[0], jnp), "free values"
        )

    @np.errstate(all="ignore")
    def from_normal(self, z: np.ndarray) -> np.ndarray:
        """The coordinates of rows of the space's own."""
        free, scores = self.space.reference.free_layout, self.space.coordinate_layout.unflatten(z)
        if self._from_normal is not None:
            return self._joined(free.unflatten(evaluate_rows(self._from_normal, z)), z, len(z))
        entries = self._levels.entries if self._levels else {}
        v = free.pack(entries[name].source.from_normal(scores[name]) for name in free.names)
        return self._joined(v, z, len(z))

    @np.errstate(all="ignore")
    def from_user(self, v: Point) -> np.ndarray:
        """The coordinates of a point of arrays."""
        free = self.space.reference.free_layout
        complete = not free.named or (isinstance(v, Mapping) and v.keys() >= set(free.names))
        z = None if complete and self.own.all() else self.space.coordinates(v)
        z = z if z is None else np.nan_to_num(z, posinf=8, neginf=-8)
        return self._joined(v, z, len(free.unpack(v)[0]))

    @cached_property
    def _spread(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centre, the quantiles of `grid`, and some draws that are the same in every run."""
        scores = np.sort([*normal_score(np.log(_EVEN), np.log1p(-_EVEN)), *_TAILS, *-_TAILS])
        normal = Stream.from_seed(0).at("ranges").normal((63, self.space.ndim))
        rows = np.vstack([np.append(0, scores)[:, None] * np.ones(self.space.ndim), normal])
        centre, quantiles, draws = np.split(
            self.from_normal(self.space.from_standard_normal(rows)), [1, 1 + len(scores)]
        )
        return centre[0], quantiles, draws

    @property
    def draws(self) -> np.ndarray:
        return self.box.clip(self._spread[2])

    @cached_property
    @np.errstate(all="ignore")
    def box(self) -> Box:
        """Its bounds lie just inside the true ones, where a density is often undefined."""
        (centre, quantiles, draws), (lower, upper) = self._spread, self.limits
        low, high = np.quantile(np.nan_to_num(draws), [0.16, 0.84], axis=0)
        unit = np.where(high > low, high - low, np.ptp(quantiles, axis=0)) / 2
        fixed = (unit == 0) & self._may_be_fixed()
        if not self.space.has_prior:
            # The example point is all that tells the scale of an open range.
            unit = np.where(np.isinf(lower) & np.isinf(upper) & (centre != 0), abs(centre), unit)
        unit = np.where((unit > 0) & (unit < np.inf), unit, np.where(centre, abs(centre), 1.0))
        info = np.finfo(float_dtype())
        least = np.maximum(info.eps**2 * np.minimum(unit, abs(centre - self.limits)), info.tiny)
        inset = np.maximum(info.eps * abs(self.limits), least)
        ends = np.where(np.isfinite(self.limits), self.limits + [[1], [-1]] * inset, self.limits)
        edge = largest_score(info.dtype)
        ends = np.where(self.own, ends, np.clip(ends, -edge, edge))
        lower, upper = ends.astype(info.dtype).astype(float)
        box = Box(lower, upper, centre, unit)
        return box.holding(fixed, centre.astype(info.dtype).astype(float))

    def _may_be_fixed(self) -> np.ndarray:
        """The elements of entries that have fewer normal scores than numbers."""
        normal = self.space.coordinate_layout
        sizes = [math.prod(shape) for shape in self.layout.shapes]
        return np.repeat(np.greater(sizes, list(map(math.prod, normal.shapes))), sizes)

    @cached_property
    def grid(self) -> np.ndarray:
        """For each coordinate a column of places all over its range."""
        quantiles, box = self._spread[1], self.box
        # Equal scores in all coordinates may cancel in an entry that mixes them.
        covers = np.ptp(quantiles, axis=0) > 2 * box.unit
        rising = np.all(np.diff(quantiles, axis=0) >= 0, axis=0) & np.isfinite(quantiles).all(
            axis=0
        )
        even = box.centre + np.linspace(-3, 3, len(quantiles))[:, None] * box.unit
        return box.clip(np.where(covers & rising, quantiles, even))

    def on_bounds(self, x: Any, pinned: Any) -> Any:
        """`x` with its pinned values exactly on their bounds."""
        lower, upper = self.limits
        nearer = xp.where(x - lower < upper - x, lower, upper)
        return xp.where(pinned & self.own & xp.isfinite(nearer), nearer, x)

    @cached_property
    def numbers(self) -> Staged:
        """x -> the entries of its point, and the derivatives of all their numbers by x."""
        layout = self.space.layout

        def flat(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            v = self.to_user(x)
            return layout.flatten(v, jnp), list(map(jnp.asarray, layout.unpack(v)))

        return self.space.stage(
            lambda _, x: jax.jacfwd(flat, has_aux=True)(x)[::-1], "numbers", self.size
        )

    @cached_property
    def columns(self) -> np.ndarray:
        """For each of its `own` coordinates, the place among all numbers of a point; else -1."""
        slices = self.space.layout.slices
        parts = [
            np.r_[slices[name]] if piece.own else np.full(math.prod(piece.shape), -1)
            for name, piece in self._pieces.items()
        ]
        return np.concatenate(parts)

    def points(self, rows: np.ndarray) -> tuple[Point, np.ndarray]:
        """Rows of coordinates as a point of arrays, and each row's Jacobian."""
        space, rows = self.space, rows.astype(float_dtype())
        if self.is_plain and not space.reference.circular.any():
            varying = self.layout.unpack(self.layout.unflatten(rows))
            jacobian = 1.0 * (np.arange(space.layout.size)[:, None] == self.columns)
            return space.with_constants(varying, len(rows)), jacobian[None]
        entries, jacobians = self.numbers.map(rows, width=1)
        named = zip(space.layout.names, entries, strict=True)
        varying = [entry for name, entry in named if name not in space.reference.constants]
        return space.with_constants(varying, len(rows)), jacobians
