"""The spaces that algorithms work in."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from batjax.densities._protocol import Point
from batjax.densities._reference import Reference
from batjax.errors import ModelError


class Transform:
    """Maps flat coordinates to points; `_to_user` also gives the reference's log-density there."""

    def _check(self, reference: Reference) -> None:
        """Refuse a model that has no such coordinates."""

    def _to_user(self, reference: Reference, z: jax.Array) -> tuple[Point, jax.Array]:
        raise NotImplementedError

    def _from_user(self, reference: Reference, v: Point) -> jax.Array:
        raise NotImplementedError


@dataclass(frozen=True)
class PriorToGaussian(Transform):
    """Coordinates in which the prior is the standard normal. Without one, bounds are removed."""

    def _to_user(self, reference: Reference, z: jax.Array) -> tuple[Point, jax.Array]:
        return reference.from_normal(z)

    def _from_user(self, reference: Reference, v: Point) -> jax.Array:
        return reference.to_normal(v)


@dataclass(frozen=True)
class PriorToUniform(Transform):
    """Coordinates in which the prior is uniform on the unit cube."""

    def _to_user(self, reference: Reference, z: jax.Array) -> tuple[Point, jax.Array]:
        inside = (z > 0) & (z < 1)
        v, log_reference = reference.from_unit(jnp.where(inside, z, 0.5))
        return v, jnp.where(inside.all(), log_reference, -jnp.inf)

    def _from_user(self, reference: Reference, v: Point) -> jax.Array:
        return reference.to_unit(v)


@dataclass(frozen=True)
class NoDensityTransform(Transform):
    """The user's own parameters, without the constants, as one flat vector."""

    def _check(self, reference: Reference) -> None:
        free, normal = reference.free_layout, reference.normal_layout
        for name in free.names:
            if name in reference.discrete or free.slices[name] != normal.slices[name]:
                raise ModelError(
                    f"NoDensityTransform needs continuous, unconstrained parameters, but {name!r} "
                    "is discrete or its elements are tied to each other. Use PriorToGaussian()."
                )

    def _to_user(self, reference: Reference, z: jax.Array) -> tuple[Point, jax.Array]:
        free = reference.free_layout
        log_reference = reference.logdensity(free.unflatten(z))
        # The likelihood is only ever shown points inside the support.
        inside = self._from_user(reference, reference.from_normal(jnp.asarray(reference.centre))[0])
        z = jnp.where(log_reference > -jnp.inf, z, inside)
        return reference.complete(free.unflatten(z)), log_reference

    def _from_user(self, reference: Reference, v: Point) -> jax.Array:
        return reference.free_layout.flatten(v, jnp)
