"""Coordinates in which continuous parameters keep their gradients beside discrete ones.

Under the prior's transform a count jumps when its rate moves, so the density has steps in the rate.
Here a count with parents has a coordinate of its own, in which each value is a step of one length.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import AbstractDensity, Point, PriorToGaussian, Space, Transform
from batjax.distributions import Distribution
from batjax.exploration.shape._centring import CentredSpace, Kind, with_centring
from batjax.exploration.shape._learning import is_hard_to_refit
from batjax.numerics import LOG_2PI, Stream
from batjax.numerics.dispatch import Array
from batjax.staging import Staged, float_dtype

# So many draws from the prior tell where each count lies.
_DRAWS = 64


class Lattice(NamedTuple):
    """The value is `origin + scale * z`, rounded. Both follow the prior, so z is about standard."""

    origin: np.ndarray
    scale: np.ndarray
    # The range of the prior's draws.
    lowest: np.ndarray
    highest: np.ndarray


def discrete_mask(space: Space) -> np.ndarray:
    mask = np.zeros(space.ndim, bool)
    for name in space.discrete:
        mask[space.coordinate_layout.slices[name]] = True
    return mask


def _counts(plain: Space, names: list[str]) -> Staged:
    """The plain space's z -> these entries."""

    def counts(data: Any, z: jax.Array) -> list[jax.Array]:
        point = plain.to_user(data, z)[0]
        return [1.0 * point[name] for name in names]

    return plain.stage(counts, "counts")


def _lattices(plain: Space) -> dict[str, Lattice] | None:
    """For each discrete entry with parents; None if one of them is no array of whole numbers."""
    assert plain.model.levels
    entries = [plain.model.levels.entries[name] for name in plain.discrete]
    entries = [entry for entry in entries if entry.parents]
    if not all(entry.integer and entry.normal_shape == entry.shape for entry in entries):
        return None
    if not (names := [entry.name for entry in entries]):
        return {}
    z = plain.from_standard_normal(Stream.from_seed(0).normal((_DRAWS, plain.ndim)))
    lattices, draws = {}, _counts(plain, names).map(z.astype(float_dtype()), width=_DRAWS)
    for name, values in zip(names, draws, strict=True):
        ranks = np.nan_to_num(np.quantile(values, [0, 0.1, 0.5, 0.9, 1], axis=0), posinf=0)
        lattices[name] = Lattice(ranks[2], np.maximum(1.0, (ranks[3] - ranks[1]) / 2), *ranks[::4])
    return lattices


class MixedSpace(CentredSpace):
    """Its gradient is that in the continuous coordinates, and zero in the others."""

    def __init__(
        self,
        density: AbstractDensity,
        trafo: Transform,
        turns: np.ndarray | None,
        kinds: dict[str, Kind],
        lattices: dict[str, Lattice],
    ) -> None:
        super().__init__(density, trafo, turns, kinds)
        self.lattices, self.is_discrete = lattices, discrete_mask(self)

    @property
    def _arguments(self) -> tuple[Any, ...]:
        return *super()._arguments, self.lattices

    @property
    def starts_plain(self) -> bool:
        return super().starts_plain and not self.lattices

    def _require_gradient(self) -> None:
        pass

    def _uncentred(self, name: str, distribution: Distribution, z: Array) -> tuple[Array, Array]:
        if not (lattice := self.lattices.get(name)):
            return super()._uncentred(name, distribution, z)
        value, support = jnp.round(lattice.origin + lattice.scale * z), distribution.support
        log_prior = distribution.logpdf(value).sum() + np.log(lattice.scale).sum()
        # The likelihood is spared values that the prior rules out.
        inside = jax.lax.stop_gradient(jnp.clip(value, support.lower, support.upper))
        return inside, log_prior + 0.5 * jnp.sum(z * z + LOG_2PI)

    def _uncentred_pull(self, name: str, distribution: Distribution, x: Array) -> Array:
        if not (lattice := self.lattices.get(name)):
            return super()._uncentred_pull(name, distribution, x)
        return (x - lattice.origin) / lattice.scale

    def to_user(self, data: Any, z: jax.Array) -> tuple[Point, jax.Array]:
        return super().to_user(data, jnp.where(self.is_discrete, jax.lax.stop_gradient(z), z))

    def logdensity(self, data: Any, z: jax.Array) -> jax.Array:
        log_prior, log_likelihood = self.log_parts(data, z)
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, log_prior + log_likelihood)

    @cached_property
    def _prior_counts(self) -> Staged:
        if self is not self._first:
            return self._first._prior_counts  # noqa: SLF001
        return _counts(Space(self.density, self.trafo, self.turns), list(self.lattices))

    def from_standard_normal(self, normal: np.ndarray) -> np.ndarray:
        z = super().from_standard_normal(normal)
        if self.lattices and len(z):
            counts = self._prior_counts.map(z.astype(float_dtype()), width=_DRAWS)
            for (name, lattice), values in zip(self.lattices.items(), counts, strict=True):
                pulls = (values - lattice.origin) / lattice.scale
                z[:, self.coordinate_layout.slices[name]] = pulls.reshape(len(z), -1)
        return z


def mixed(plain: Space) -> Space:
    """A `MixedSpace` if there is one; else `plain`, which refuses to give a gradient."""
    # A few discrete parameters alone gain nothing over a random walk.
    if discrete_mask(plain).all() and not is_hard_to_refit(plain.ndim):
        return plain
    if not isinstance(plain.trafo, PriorToGaussian) or (lattices := _lattices(plain)) is None:
        return plain
    build = partial(MixedSpace, lattices=lattices)
    centred = with_centring(plain, has_gradient=True, build=build)
    return build(plain.density, plain.trafo, plain.turns, {}) if centred is plain else centred
