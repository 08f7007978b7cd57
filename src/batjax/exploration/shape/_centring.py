"""Coordinates in which each element of a hierarchy is as centred as its data makes it.

The prior's transform is right where the data says little about an element, and wrong where the data
pins it down. So the likelihood is stood in for by one normal observation of each element. Given
its parents an element is then normal, and its coordinate is its pull in that normal: the prior's
own without data, and the centred one with much. This follows Kleppe (2019). Whatever the stand-in,
the map is one to one and its Jacobian is counted, so only the efficiency depends on it.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import (
    AbstractDensity,
    Levels,
    Point,
    PriorReference,
    PriorToGaussian,
    Space,
    Transform,
)
from batjax.distributions import Distribution, LogNormal, MvNormal, Normal
from batjax.distributions.core import Repeated
from batjax.errors import ModelError
from batjax.exploration.shape._adjustable import AdjustableSpace
from batjax.exploration.shape._logarithms import on_line, suits_line
from batjax.numerics import LOG_2PI
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.staging import Staged, float_dtype

# Each evaluation takes one more Cholesky factor of this size at most.
_LARGEST_VECTOR = 200
# For more elements, looking up their quantiles takes longer than most likelihoods do.
_LONGEST_TABULATED = 500


class Centring(NamedTuple):
    """For each coordinate: the log-likelihood `slope δ - precision δ² / 2`, δ from `anchor`."""

    anchor: Array
    slope: Array
    precision: Array


class Kind(Enum):
    NORMAL = auto()
    LOG_NORMAL = auto()
    VECTOR = auto()
    # Near to normal in a logarithm, whose pull stands in for the normal score.
    ON_LINE = auto()
    OTHER = auto()


class Hierarchy(NamedTuple):
    """The entries that can be centred: the first coordinate of each, its end, and its kind."""

    ndim: int
    entries: tuple[tuple[int, int, Kind], ...] = ()

    @staticmethod
    def of(space: Space) -> "Hierarchy":
        kinds, slices = (
            space.kinds if isinstance(space, CentredSpace) else {},
            space.coordinate_layout.slices,
        )
        return Hierarchy(
            space.ndim, tuple((slices[n].start, slices[n].stop, kinds[n]) for n in kinds)
        )

    def mask(self, *kinds: Kind) -> np.ndarray:
        """The coordinates of the entries of these kinds, or of any."""
        mask = np.zeros(self.ndim, bool)
        for start, stop, kind in self.entries:
            mask[start:stop] = kind in kinds or not kinds
        return mask


class Survey(NamedTuple):
    """What one point says about the stand-in, for each coordinate; zero outside the hierarchy."""

    value: Array
    distance: Array
    # The likelihood's slope in that distance, and the squared width of the conditional prior.
    slope: Array
    variance: Array
    # The point's coordinates under the new centring.
    position: Array


def _solved(lower: Array, x: Array, *, transposed: bool = False) -> Array:
    # Importing jax.scipy.linalg would add a tenth to batjax's own import.
    return jax.lax.linalg.triangular_solve(
        lower, x[:, None], left_side=True, lower=True, transpose_a=transposed
    )[:, 0]


def _base(distribution: Distribution) -> Any:
    return _base(distribution.base) if isinstance(distribution, Repeated) else distribution


def _kind(distribution: Distribution) -> Kind | None:
    base, support = _base(distribution), distribution.support
    is_long = math.prod(distribution.shape) > _LONGEST_TABULATED
    if suits_line(base) and (is_long or xp.is_traced(distribution)):
        return Kind.ON_LINE
    if not xp.is_traced(distribution) or support.discrete or support.period is not None:
        return None
    if type(base) is MvNormal:
        fits = len(distribution.shape) == 1 and distribution.shape[0] <= _LARGEST_VECTOR
        return Kind.VECTOR if fits else None
    if distribution.event_shape or xp.is_traced(support):
        return None
    return {Normal: Kind.NORMAL, LogNormal: Kind.LOG_NORMAL}.get(type(base), Kind.OTHER)


def _linearised(kind: Kind, distribution: Distribution, stand_in: Centring) -> tuple[Array, Array]:
    """The distance from the anchor is about `offset + width * z`; for a vector, `width @ z`."""
    base, anchor = _base(distribution), stand_in.anchor
    if kind is Kind.NORMAL:
        return base.loc - anchor, base.scale + jnp.zeros_like(anchor)
    if kind is Kind.LOG_NORMAL:
        return base.mu - anchor, base.sigma + jnp.zeros_like(anchor)
    if kind is Kind.ON_LINE:
        line = on_line(base)
        return line.mean - anchor, line.width + jnp.zeros_like(anchor)
    if kind is Kind.VECTOR:
        return base.loc - anchor, jax.jacfwd(base.from_normal)(jnp.zeros_like(anchor))

    def at_anchor() -> tuple[Array, Array]:
        z, rate = jax.jvp(distribution.to_normal, (anchor,), (jnp.ones_like(anchor),))
        usable = jnp.isfinite(z) & (rate > 0) & (rate < jnp.inf)
        width = jnp.where(usable, 1 / jnp.where(usable, rate, 1.0), 0.0)
        return -width * jnp.where(usable, z, 0.0), width

    # Without an anchor this costs nothing, and cannot fail.
    return jax.lax.cond(anchor.any(), at_anchor, lambda: (jnp.zeros_like(anchor),) * 2)


def _placed(kind: Kind, distribution: Distribution, z: Array) -> tuple[Array, Array]:
    """The entry at the pulls `z`, and their prior's log-density over the standard normal's peak."""
    if kind is not Kind.ON_LINE:
        return distribution.from_normal(z), -0.5 * jnp.sum(z**2)
    line = on_line(_base(distribution))
    y = line.mean + line.width * z
    return jnp.exp(y), jnp.sum(line.logpdf(y) + jnp.log(line.width) + 0.5 * LOG_2PI)


class _Conditional(NamedTuple):
    """The normal of z given the parents: `root.T @ z - shift` is standard."""

    root: Array
    shift: Array
    is_matrix: bool

    @staticmethod
    def of(kind: Kind, offset: Array, width: Array, stand_in: Centring) -> "_Conditional":
        pull = stand_in.slope - stand_in.precision * offset
        if kind is not Kind.VECTOR:
            root = jnp.sqrt(1 + stand_in.precision * width**2)
            return _Conditional(root, width * pull / root, False)
        root = jnp.linalg.cholesky(jnp.eye(len(pull)) + (width.T * stand_in.precision) @ width)
        return _Conditional(root, _solved(root, pull @ width), True)

    def to_prior(self, w: Array) -> Array:
        if self.is_matrix:
            return _solved(self.root, w + self.shift, transposed=True)
        return (w + self.shift) / self.root

    def from_prior(self, z: Array) -> Array:
        return (z @ self.root if self.is_matrix else z * self.root) - self.shift

    @property
    def log_volume(self) -> Array:
        return -jnp.log(jnp.diagonal(self.root) if self.is_matrix else self.root).sum()


class CentredSpace(AdjustableSpace):
    """A space whose hierarchy can be centred anew."""

    def __init__(
        self,
        density: AbstractDensity,
        trafo: Transform,
        turns: np.ndarray | None,
        kinds: dict[str, Kind],
    ) -> None:
        super().__init__(density, trafo, turns)
        self.kinds, self.neutral = kinds, Centring(*np.zeros((3, self.ndim)))
        assert self.model.levels
        self._levels = self.model.levels

    @property
    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments, self.kinds

    def _parts(self, flat: Any) -> dict[str, Any]:
        """By name: the pieces of a vector, or of each vector of a centring."""
        layout = self.coordinate_layout
        if isinstance(flat, Centring):
            return {name: Centring(*(self._parts(x)[name] for x in flat)) for name in self.kinds}
        return dict(zip(layout.names, layout.unpack(layout.unflatten(flat)), strict=True))

    def _uncentred(self, name: str, distribution: Distribution, z: Array) -> tuple[Array, Array]:
        """Any other entry, and its prior's log-density in `z` over that of a standard normal."""
        return distribution.from_normal(z), 0.0

    def _uncentred_pull(self, name: str, distribution: Distribution, x: Array) -> Array:
        return distribution.to_normal(x)

    def to_user(self, data: Any, z: jax.Array) -> tuple[Point, jax.Array]:
        parts, stand_ins = self._parts(z), self._parts(data[2])
        turned = parts if data[1] is None else self._parts(self.turned(z, data[1]))
        known, terms = self._levels.alike(z), []

        def choose(name: str, distribution: Distribution) -> Array:
            pull = parts[name]
            if kind := self.kinds.get(name):
                line = _linearised(kind, distribution, stand_ins[name])
                conditional = _Conditional.of(kind, *line, stand_ins[name])
                value, log_prior = _placed(kind, distribution, conditional.to_prior(pull))
                terms.append(conditional.log_volume + log_prior)
                return value
            if name in known:
                return known[name]
            value, correction = self._uncentred(name, distribution, turned[name])
            terms.append(correction)
            return value

        point = self._levels.walk(choose)
        assert isinstance(self.reference, PriorReference)
        others = jnp.where(Hierarchy.of(self).mask(), 0.0, z)
        return point, sum(terms, self.reference.log_normal(others, point))

    @property
    def starts_plain(self) -> bool:
        return Kind.ON_LINE not in self.kinds.values()

    def from_user(self, data: Any, v: Point) -> jax.Array:
        """For the neutral centring only."""
        if self.starts_plain:
            return super().from_user(data, v)
        names = iter(self.coordinate_layout.names)

        def pull(distribution: Distribution, x: Array) -> Array:
            if self.kinds.get(name := next(names)) is not Kind.ON_LINE:
                return self._uncentred_pull(name, distribution, x)
            line = on_line(_base(distribution))
            return (jnp.log(x) - line.mean) / line.width

        z = jnp.concatenate([jnp.ravel(part) for part in self._levels.visit(v, pull)[1]])
        return z if data[1] is None else self.turned(z, -data[1])

    def _survey(self, data: Any, both: jax.Array) -> Survey:
        """`both` holds a position and its gradient; `data` the present and the new centring."""
        (_, turns, old), new = data
        w, gradient = jnp.split(both, 2)
        parts, scores = self._parts(w), self._parts(gradient)
        turned = parts if turns is None else self._parts(self.turned(w, turns))
        known = self._levels.alike(w)
        before, after, found = self._parts(old), self._parts(new), []

        def choose(name: str, distribution: Distribution) -> Array:
            if not (kind := self.kinds.get(name)):
                zero = jnp.zeros_like(parts[name])
                found.append(Survey(zero, zero, zero, zero, parts[name]))
                if name in known:
                    return known[name]
                return self._uncentred(name, distribution, turned[name])[0]
            line = _linearised(kind, distribution, before[name])
            conditional = _Conditional.of(kind, *line, before[name])
            z = conditional.to_prior(parts[name])
            value = _placed(kind, distribution, z)[0]
            offset, width = _linearised(kind, distribution, after[name])
            position = _Conditional.of(kind, offset, width, after[name]).from_prior(z)
            if kind is Kind.VECTOR:
                score = conditional.root @ scores[name] + z
                slope = _solved(width, score, transposed=True)
                found.append(Survey(value, offset + width @ z, slope, (width**2).sum(1), position))
            else:
                slope = (conditional.root * scores[name] + z) / width
                in_logarithm = kind in (Kind.LOG_NORMAL, Kind.ON_LINE)
                measured = after[name].anchor + offset + width * z if in_logarithm else value
                found.append(Survey(measured, offset + width * z, slope, width**2, position))
            return value

        self._levels.walk(choose)
        return jax.tree.map(lambda *x: jnp.concatenate([jnp.ravel(part) for part in x]), *found)

    @cached_property
    def survey(self) -> Staged:
        """[position, gradient] -> `Survey`. Its last arrays are the old and the new centring."""
        if self is not self._first:
            return self._first.survey
        return self.stage(self._survey, "survey", 2 * self.ndim, data=(self.data, self.neutral))

    def surveyed(self, old: Centring, position: Array, gradient: Array, new: Centring) -> Survey:
        """`survey` of rows on the host."""
        rows = np.hstack([position, gradient]).astype(float_dtype())
        found = self.survey.with_last(jax.device_put([*old, *new])).map(rows, width=32, hasty=True)
        return jax.tree.map(lambda x: x.astype(float), found)


def has_hierarchy(space: Space) -> TypeGuard[CentredSpace]:
    return isinstance(space, CentredSpace) and bool(space.kinds)


def with_centring(
    space: Space, *, has_gradient: bool, build: Callable[..., CentredSpace] = CentredSpace
) -> Space:
    """What `build` makes if there is a hierarchy that can be centred; else `space` as it is."""
    levels: Levels | None = space.model.levels
    if levels is None or not isinstance(space.trafo, PriorToGaussian):
        return space
    random = [e for e in levels.entries.values() if e.normal_shape is not None]
    if not any(e.parents or math.prod(e.shape) > _LONGEST_TABULATED for e in random):
        return space
    kinds: dict[str, Kind] = {}

    def walk(z: jax.Array) -> None:
        def choose(name: str, distribution: Distribution) -> Array:
            kind = None if levels.entries[name].flat else _kind(distribution)
            # Only gradients tell what the data says about each element of a correlated vector.
            if kind and (has_gradient or kind is not Kind.VECTOR):
                kinds[name] = kind
            return z + jnp.zeros(distribution.shape)

        levels.walk(choose)

    jax.eval_shape(walk, 0.0)
    centred = build(space.density, space.trafo, space.turns, kinds)
    if Kind.OTHER in kinds.values():
        try:
            _ = centred.value_and_gradient if has_gradient else centred.value
        except (ModelError, TypeError, ValueError, NotImplementedError):
            # A user's own family need not have the derivatives that linearising it takes.
            kinds = {name: kind for name, kind in kinds.items() if kind is not Kind.OTHER}
            centred = build(space.density, space.trafo, space.turns, kinds)
    return centred if kinds else space
