"""The constraint terms as a prior, computed for all parameters at once.

A dict prior is traced entry by entry, and a hundred truncated normals would take a minute to
compile. Here they are one vector.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Constraint, Layout, NamedTupleDist, Point, unknown_name
from batjax.distributions import Distribution, Flat, Gamma, Normal, Support, Truncated, Uniform
from batjax.distributions.core import is_distribution_like
from batjax.errors import ModelError
from batjax.histfactory._gamma import log_quantile, quantile_table
from batjax.histfactory._parameters import Elements, Parameters
from batjax.numerics import log_gamma_density, log_subtract
from batjax.numerics.special import (
    largest_score,
    log_ndtr,
    lower_score,
    ndtr,
    normal_logpdf,
    normal_score,
)


@jax.custom_jvp
def _cut_normal(z: jax.Array, below: jax.Array, inside: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The score y with Φ(y) = exp(below) + exp(inside) Φ(z), and Φ(y), for y up to 0.

    Φ(z) must not underflow.
    """
    level = jnp.maximum(below, inside)
    log_tail = level + jnp.log(jnp.exp(below - level) + jnp.exp(inside - level) * ndtr(z))
    return lower_score(log_tail), jnp.exp(log_tail)


@_cut_normal.defjvp
def _cut_normal_slopes(primals: Any, tangents: Any) -> Any:
    # Written out, this compiles far quicker. The other two arguments are constants.
    (z, _, inside), (score, tail) = primals, _cut_normal(*primals)
    slopes = jnp.exp(inside + 0.5 * (score - z) * (score + z)), jnp.exp(inside + normal_logpdf(z))
    return (score, tail), tuple(slope * tangents[0] for slope in slopes)


class _Terms:
    """Independent priors: each element's constraint cut to its bounds, or else uniform in them.

    Each is a function of a standard normal score that is cut to a range. Fixed elements keep their
    start, whatever is given for them.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self._varying = np.flatnonzero(~elements.fixed)
        self._own = own = elements.take(self._varying)
        self.size = len(self._varying)
        self._gammas = np.flatnonzero(own.poisson)
        self._uniform = ~own.constrained
        self._origin = np.where(self._uniform, own.lower, own.auxdata)
        self._unit = np.where(self._uniform, own.upper - own.lower, own.scale)
        # As a function of the parameter, a Poisson constraint is a gamma density.
        self._shape, self._rate = own.auxdata[self._gammas] + 1, own.scale[self._gammas]

    @cached_property
    def _tails(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-probabilities below, above and within the bounds, had there been none."""
        ends = np.array([self._own.lower, self._own.upper])
        with np.errstate(all="ignore"):
            scores = np.where(
                self._uniform, [[-np.inf], [np.inf]], (ends - self._origin) / self._unit
            )
            if len(self._gammas):
                scores[:, self._gammas] = self._gamma_scores(ends[:, self._gammas])
            # Far beyond any probability that counts, but with finite derivatives.
            low, high = np.clip(scores, -1e4, 1e4)
            near, far = np.where(low > 0, [-low, -high], [high, low])
            return log_ndtr(low), log_ndtr(-high), log_subtract(log_ndtr(near), log_ndtr(far))

    @cached_property
    def _middle(self) -> np.ndarray:
        """The z that maps to a score of 0. Each side is found from its own tail, to keep digits."""
        below, above, inside = self._tails
        with np.errstate(all="ignore"):
            middle = normal_score(*(np.log(0.5 - np.exp(tail)) - inside for tail in (below, above)))
        return np.select([below >= np.log(0.5), above >= np.log(0.5)], [-np.inf, np.inf], middle)

    @cached_property
    def _table(self) -> np.ndarray:
        return quantile_table(self._shape)

    def _gamma_scores(self, x: Any) -> Any:
        return Gamma(self._shape, 1 / self._rate).to_normal(x)

    def _with_gammas(self, values: jax.Array, function: Any, argument: jax.Array) -> jax.Array:
        if not len(at := self._gammas):
            return values
        return values.at[..., at].set(function(argument[..., at]), unique_indices=True)

    def from_normal(self, z: jax.Array) -> jax.Array:
        own, (below, above, inside) = self._own, self._tails
        if not self.size:
            return jnp.broadcast_to(self.elements.start, (*z.shape[:-1], len(self.elements.start)))
        low = z < self._middle
        sign = jnp.where(low, 1.0, -1.0)
        reach = largest_score(z.dtype)
        near = jnp.where(sign * z < -reach, -reach, sign * z)
        score, tail = _cut_normal(near, jnp.where(low, below, above), jnp.asarray(inside))
        # Further out the score follows z, until the bound stops it.
        score, gap = sign * (score + (sign * z - near)), self._unit * tail
        flat = jnp.where(low, own.lower + gap, own.upper - gap)
        x = jnp.where(self._uniform, flat, self._origin + self._unit * score)
        mean = self._shape / self._rate
        x = self._with_gammas(x, lambda y: mean * jnp.exp(log_quantile(self._table, y)), score)
        x = jnp.where(x < own.lower, own.lower, jnp.where(x > own.upper, own.upper, x))
        if not (fixed := self.elements.fixed).any():
            return x
        return jnp.where(fixed, self.elements.start, x[..., np.maximum(np.cumsum(~fixed) - 1, 0)])

    def to_normal(self, theta: jax.Array) -> jax.Array:
        x, own, (below, above, inside) = theta[..., self._varying], self._own, self._tails
        score = self._with_gammas((x - self._origin) / self._unit, self._gamma_scores, x)
        tails = []
        for sign, gap, beyond in ((1, x - own.lower, below), (-1, own.upper - x, above)):
            cut = log_subtract(jnp.maximum(log_ndtr(sign * score), beyond), beyond) - inside
            tail = jnp.where(self._uniform, jnp.log(gap / self._unit), cut)
            tails.append(jnp.where(gap > 0, tail, -jnp.inf))
        ends = jnp.where(tails[0] < tails[1], -jnp.inf, jnp.inf)
        return jnp.where(jnp.minimum(*tails) == -jnp.inf, ends, normal_score(*tails))

    def logpdf(self, theta: jax.Array) -> jax.Array:
        x, own = theta[..., self._varying], self._own
        terms = jnp.where(self._uniform, 0.0, normal_logpdf((x - self._origin) / self._unit))
        terms = self._with_gammas(
            terms - np.log(self._unit),
            lambda y: log_gamma_density(self._shape, self._rate * y) + np.log(self._rate),
            x,
        )
        outside = (x < own.lower) | (x > own.upper)
        return jnp.sum(jnp.where(outside, -jnp.inf, terms - self._tails[2]), axis=-1)


class BinConstraints(Distribution):
    """The prior of a per-bin modifier, of which some bins may be fixed."""

    def __init__(self, elements: Elements) -> None:
        self._terms = _Terms(elements)
        lower = np.where(elements.fixed, -np.inf, elements.lower)
        self.support = Support(lower, np.where(elements.fixed, np.inf, elements.upper))

    batch_shape = ()
    _fills_box = True

    @property
    def event_shape(self) -> tuple[int, ...]:
        return self._terms.elements.start.shape

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return (self._terms.size,)

    def _measurements(self) -> dict[str, np.ndarray]:
        """Each bin's range and auxiliary measurement, for frequentist tests."""
        own = self._terms.elements
        return {
            "lower": np.where(own.fixed, own.start, own.lower),
            "upper": np.where(own.fixed, own.start, own.upper),
            "normal": own.normal & ~own.fixed,
            "poisson": own.poisson & ~own.fixed,
            "value": own.auxdata,
            "scale": own.scale,
        }

    def logpdf(self, x: Any) -> jax.Array:
        return self._terms.logpdf(jnp.asarray(x, float))

    def from_normal(self, z: Any) -> jax.Array:
        return self._terms.from_normal(jnp.asarray(z, float))

    def to_normal(self, x: Any) -> jax.Array:
        return self._terms.to_normal(jnp.asarray(x, float))


class _Declared(Constraint):
    _owner = "this workspace"


def _entry(name: str, elements: Elements, scalar: bool, made: dict[Any, Any]) -> Any:
    if elements.fixed.all():
        return float(elements.start[0]) if scalar else elements.start
    if not scalar:
        bins = BinConstraints(elements)
        return _Declared(bins) if elements.constrained.any() else bins
    own = elements.take(0)
    if own not in made:
        bounds = own.lower, own.upper
        normal = Normal(own.auxdata, own.scale)
        made[own] = _Declared(Truncated(normal, *bounds)) if own.normal else Uniform(*bounds)
    return made[own]


def _flat_entries(parameters: Parameters, replaced: Mapping[str, Any]) -> dict[str, Flat]:
    """For the free parameters whose range is infinite, and which the user has given no prior."""
    layout, found = parameters.layout, {}
    for (name, at), shape in zip(layout.slices.items(), layout.shapes, strict=True):
        own = parameters.elements.take(at)
        is_open = np.isinf(own.upper - own.lower) & ~own.constrained & ~own.fixed
        if name in replaced or not is_open.any():
            continue
        if (own.fixed | own.constrained).any():
            raise ModelError(
                f"{name!r} has an infinite range, but only some of its bins are free. Give it a "
                f"prior: posterior(prior={{{name!r}: ...}})."
            )
        found[name] = Flat(own.lower.reshape(shape), own.upper.reshape(shape))
    return found


def _is_dependent(entry: Any) -> bool:
    return callable(entry) and not is_distribution_like(entry)


class WorkspacePrior(NamedTupleDist):
    """A dict prior of the constraints, in which the user's entries replace some by name."""

    def __init__(self, parameters: Parameters, replaced: Mapping[str, Any]) -> None:
        layout, made = parameters.layout, dict[Any, Any]()
        for name in replaced:
            if name not in layout.slices:
                raise ModelError(f"In the prior, {unknown_name(name, layout.names)}")
        replaced = {**_flat_entries(parameters, replaced), **replaced}
        shapes = dict(zip(layout.names, layout.shapes, strict=True))
        entries = {
            name: _shaped(replaced[name], shapes[name])
            if name in replaced
            else _entry(name, parameters.elements.take(at), not shapes[name], made)
            for name, at in layout.slices.items()
        }
        # An entry that is a function of others has to come after them.
        for name in (name for name in replaced if _is_dependent(replaced[name])):
            entries[name] = entries.pop(name)
        super().__init__(entries)
        for name, found in zip(entries, Layout.of(self.varshape).shapes, strict=True):
            if found != shapes[name]:
                raise ModelError(
                    f"The prior of {name!r} must have the shape {shapes[name]}, got {found}."
                )
        self._replacements = {name: entries[name] for name in entries if name in replaced}
        self._kept: Layout = layout.select([n for n in layout.names if n not in replaced])
        self._terms = _Terms(parameters.elements.take(~parameters.mask(replaced)))
        # Which normal coordinates belong to the entries that are kept.
        kept: list[bool] = []
        for name, entry in entries.items():
            if name not in replaced:
                kept += [True] * int(np.sum(~parameters.elements.fixed[layout.slices[name]]))
            elif not _is_dependent(entry):
                kept += [False] * NamedTupleDist({name: entry}).normal_shape[0]
        self._is_kept = np.array(kept + [False] * (self.normal_shape[0] - len(kept)), bool)

    def _split(self, theta: jax.Array) -> dict[str, jax.Array]:
        # The derivative of one split is one concatenation; that of many slices is a long sum.
        sizes = [at.stop - at.start for at in self._kept.slices.values()]
        parts = jax.lax.split(theta, sizes) if sizes else []
        return self._kept.pack(map(jax.lax.reshape, parts, self._kept.shapes))

    def _rest(self, kept: Mapping[str, Any]) -> NamedTupleDist:
        """The prior of the user's entries, given the values of the others."""
        return NamedTupleDist({**kept, **self._replacements})

    def _vector(self, v: Point) -> tuple[jax.Array, dict[str, Any]]:
        """The kept entries of a point, in a vector and by name. Constants may be left out."""
        kept, elements = {}, self._terms.elements
        for (name, at), shape in zip(self._kept.slices.items(), self._kept.shapes, strict=True):
            if elements.fixed[at].all():
                kept[name] = elements.start[at].reshape(shape)
            elif not isinstance(v, Mapping) or name not in v:
                raise ModelError(f"A point must be a dict that has {name!r}, got {v!r:.200}.")
            elif np.shape(v[name]) != shape:
                raise ModelError(f"{name!r} must have shape {shape}, got {np.shape(v[name])}.")
            else:
                kept[name] = v[name]
        return self._kept.flatten(kept, jnp), kept

    def logdensity(self, v: Point) -> jax.Array:
        theta, kept = self._vector(v)
        total = self._terms.logpdf(theta)
        if not self._replacements:
            return total
        return jnp.where(total == -jnp.inf, total, total + self._rest(kept).logdensity(v))

    def from_normal(self, z: Any) -> Point:
        z = jnp.asarray(z, float)
        if not self._replacements:
            return self._split(self._terms.from_normal(z))
        kept = self._split(self._terms.from_normal(z[self._is_kept]))
        point = self._rest(kept).from_normal(z[~self._is_kept])
        return {name: point[name] for name in self.varshape}

    def to_normal(self, v: Point) -> jax.Array:
        theta, kept = self._vector(v)
        z = self._terms.to_normal(theta)
        if not self._replacements:
            return z
        order = np.argsort(np.argsort(~self._is_kept, kind="stable"))
        return jnp.concatenate([z, self._rest(kept).to_normal(v)])[order]


def _shaped(entry: Any, shape: tuple[int, ...]) -> Any:
    """One number, or one scalar distribution, stands for every bin of a per-bin modifier."""
    if shape and isinstance(entry, int | float):
        return np.full(shape, float(entry))
    if shape and isinstance(entry, Distribution) and not entry.shape:
        return entry.iid(shape)
    return entry
