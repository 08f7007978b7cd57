"""A prior read as frequentists do: bounds, and auxiliary measurements."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Entry, Levels, Point, unknown_name
from batjax.distributions import (
    Distribution,
    Flat,
    Gamma,
    LogNormal,
    MvNormal,
    Normal,
    Product,
    Truncated,
    Uniform,
)
from batjax.distributions.core import Repeated
from batjax.errors import ModelError
from batjax.numerics import draw_normal, poisson_at_score


class Columns(NamedTuple):
    """For each number x: its range, and what measures it.

    `value` is Normal(x, scale), Normal(log x, scale), or Poisson(x * scale).
    """

    lower: Any
    upper: Any
    normal: Any = False
    lognormal: Any = False
    poisson: Any = False
    value: Any = 0.0
    scale: Any = 1.0
    periodic: Any = False

    def flat(self, shape: tuple[int, ...]) -> "Columns":
        return Columns(*(np.broadcast_to(column, shape).ravel() for column in self))


def _columns(d: Distribution) -> Columns | None:
    ends = d.support.lower, d.support.upper
    if isinstance(d, Uniform | Flat):
        return Columns(*ends, periodic=d.support.period is not None)
    if type(d) is Normal:
        return Columns(*ends, normal=True, value=d.loc, scale=d.scale)
    if type(d) is MvNormal and not d.batch_shape:
        return Columns(*ends, normal=True, value=d.mean(), scale=d.std())
    if type(d) is LogNormal:
        return Columns(*ends, lognormal=True, value=d.mu, scale=d.sigma)
    if type(d) is Gamma and np.all(d.alpha >= 1):
        return Columns(*ends, poisson=True, value=d.alpha - 1, scale=1 / d.scale)
    if isinstance(d, Truncated | Repeated) and not d.event_shape:
        inner = _columns(d.base)
        return inner and inner._replace(lower=ends[0], upper=ends[1])
    if isinstance(d, Product) and all(parts := list(map(_columns, d.components))):
        shaped = ([np.broadcast_to(x, d.batch_shape) for x in part] for part in parts)  # type: ignore[union-attr]
        return Columns(*(np.stack(column, axis=-1) for column in zip(*shaped, strict=True)))
    own = getattr(d, "_measurements", None)
    return Columns(**own()) if own else None


def _read(entry: Entry) -> Columns:
    if entry.parents is None and (columns := _columns(entry.source)):
        return columns.flat(entry.shape)
    prior = "a function of other parameters" if entry.parents else f"{entry.source!r:.80}"
    raise ModelError(
        f"The prior of {entry.name!r} is {prior}, which has no frequentist meaning. Give Uniform "
        "or Flat for bounds alone; or Normal, MvNormal, LogNormal or Gamma (of shape 1 or more), "
        "cut by Truncated or not, for an auxiliary measurement. Any other measurement belongs in "
        "the likelihood and its data."
    )


class Parameters:
    """All free numbers of a prior as one vector."""

    def __init__(self, levels: Levels) -> None:
        self.levels, self.layout = levels, levels.layout.select(levels.normal_layout.names)
        if not self.layout.size:
            raise ModelError("All parameters of this posterior are constants: nothing is fitted.")
        entries = [levels.entries[name] for name in self.layout.names]
        self.columns = own = Columns(*map(np.concatenate, zip(*map(_read, entries), strict=True)))
        self.is_measured = own.normal | own.lognormal | own.poisson
        # The Cholesky factor of the correlations, for each entry that has some.
        self._factors = {
            e.name: np.linalg.cholesky(e.source.cov() / np.outer(e.source.std(), e.source.std()))
            for e in entries
            if type(e.source) is MvNormal
        }
        # A phase has no bounds in a fit.
        self.limits = np.where(own.periodic, [[-np.inf], [np.inf]], [own.lower, own.upper])
        self.is_open = np.isinf(own.upper - own.lower) & ~self.is_measured
        self.centre, self.unit = self._centre_and_unit()

    @np.errstate(all="ignore")
    def _centre_and_unit(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each number is expected, and within what distance, before any fit."""
        own = self.columns
        median, counts = np.exp(own.value), np.maximum(own.value, 1)
        width, end = own.upper - own.lower, np.where(np.isinf(own.lower), own.upper, own.lower)
        open_unit = np.where(np.isfinite(end) & (end != 0), abs(end), 1.0)
        beside = np.where(
            np.isfinite(end), end + np.where(np.isinf(own.lower), -1, 1) * open_unit, 0
        )
        kinds = [own.normal, own.lognormal, own.poisson, np.isfinite(width)]
        centre = np.select(
            kinds, [own.value, median, counts / own.scale, own.lower + width / 2], beside
        )
        unit = np.select(
            kinds, [own.scale, median * own.scale, counts**0.5 / own.scale, width / 3], open_unit
        )
        return np.clip(centre, own.lower, own.upper), np.where(
            width > 0, np.minimum(unit, width), 1.0
        )

    def remeasure(self, name: str, value: Any, scale: Any) -> None:
        at = self.layout.slices[name]
        self.columns.value[at], self.columns.scale[at] = np.ravel(value), np.ravel(scale)
        self.centre, self.unit = self._centre_and_unit()

    def positions(self, name: Any) -> list[int]:
        """Of a parameter's numbers, or of the one that a label such as "B[0]" names."""
        if isinstance(name, str) and name in self.layout.slices:
            return list(range(self.layout.size))[self.layout.slices[name]]
        if name in self.layout.labels:
            return [self.layout.labels.index(name)]
        if isinstance(name, str) and name in self.levels.entries:
            raise ModelError(
                f"{name!r} is a constant or is derived, but has to be fitted. Give it a range: "
                "Uniform(lower, upper)."
            )
        raise ModelError(unknown_name(name, self.layout.names))

    def of_interest(self, name: Any) -> list[int]:
        at, own = self.positions(name), self.columns
        entry = next(e for e, s in self.layout.slices.items() if s.start <= at[0] < s.stop)
        if self.is_measured[at].any() and not self.levels.entries[entry].constraint:
            raise ModelError(
                f"{name!r} is the parameter of interest, so its prior can only give bounds, but it "
                f"is {self.levels.entries[entry].source!r:.80}. Use Uniform or Flat; or, if that "
                "prior is a measurement, declare it as bat.Constraint(...)."
            )
        if np.any(own.lower[at] == own.upper[at]):
            raise ModelError(f"{name!r} is fixed, but has to be fitted.")
        return at

    def one_of_interest(self, name: Any) -> int:
        if len(at := self.of_interest(name)) > 1:
            raise ModelError(
                f"{name!r} has {len(at)} numbers. Name one, such as {self.layout.labels[at[0]]!r}."
            )
        return at[0]

    def wrapped(self, x: Any) -> Any:
        own, xp = self.columns, jnp if isinstance(x, jax.Array) else np
        if not own.periodic.any():
            return x
        start, turn = np.where(own.periodic, [own.lower, own.upper - own.lower], [[0.0], [1.0]])
        return xp.where(own.periodic, start + (x - start) % turn, x)

    def point(self, x: Any) -> Point:
        """With constants and derived values, as the likelihood takes it."""
        if isinstance(x := self.wrapped(x), np.ndarray):
            parts = self.layout.unpack(self.layout.unflatten(x.copy()))
        else:
            # The derivative of one split is one concatenation; that of many slices is a long sum.
            cuts = jax.lax.split(x, list(map(math.prod, self.layout.shapes)))
            parts = list(map(jax.lax.reshape, cuts, self.layout.shapes))
        values: Mapping[str, Any] = dict(zip(self.layout.names, parts, strict=True))
        return self.levels.walk(lambda name, _: values[name])

    def expected(self, x: Any) -> Any:
        """The mean of each auxiliary measurement."""
        own, xp = self.columns, jnp if isinstance(x, jax.Array) else np
        if own.lognormal.any():
            x = xp.where(own.lognormal, xp.log(xp.where(own.lognormal, x, 1.0)), x)
        return x * np.where(own.poisson, own.scale, 1.0) if own.poisson.any() else x

    def _correlated(self, z: jax.Array, *, inverse: bool) -> jax.Array:
        for name, factor in self._factors.items():
            at = self.layout.slices[name]
            z = z.at[at].set((np.linalg.inv(factor) if inverse else factor) @ z[at])
        return z

    def draw(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """New auxiliary measurements. A cut bounds the parameter, and not its measurement."""
        own, mean = self.columns, self.expected(x)
        if not self.is_measured.any():
            return mean
        z = draw_normal(key, x.shape)
        drawn = mean + own.scale * self._correlated(z, inverse=False)
        if len(at := np.flatnonzero(own.poisson)):
            drawn = drawn.at[at].set(poisson_at_score(mean[at], z[at]))
        return drawn

    def log_likelihood(self, x: jax.Array, measured: jax.Array) -> jax.Array:
        """Of the auxiliary measurements; 0 where each is met exactly."""
        own, total, mean = self.columns, jnp.zeros(()), self.expected(x)
        if (gaussian := own.normal | own.lognormal).any():
            pulls = self._correlated((mean - measured) * (gaussian / own.scale), inverse=True)
            total -= 0.5 * jnp.sum(pulls**2)
        if own.poisson.any():
            counted = own.poisson & (measured > 0)
            counts = jnp.where(counted, measured, 0.0)
            ratio = jnp.where(counted, mean / jnp.where(counted, measured, 1.0), 1.0)
            total += jnp.sum(jnp.where(own.poisson, counts * (1 + jnp.log(ratio)) - mean, 0.0))
        return total
