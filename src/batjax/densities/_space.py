"""A transformed density as algorithms use it: staged for compilation, and in batches."""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from batjax.densities._posterior import shared_traces
from batjax.densities._protocol import AbstractDensity, Point
from batjax.densities._transformed import Coordinates
from batjax.densities._transforms import NoDensityTransform, PriorToGaussian, Transform
from batjax.densities._usercode import unknown_name
from batjax.errors import ModelError
from batjax.numerics import weighted
from batjax.staging import Staged, float_dtype, stage


class Space(Coordinates):
    """A transformed density with the compiled and host-side tools that algorithms need."""

    def __init__(
        self, density: AbstractDensity, trafo: Transform, turns: np.ndarray | None = None
    ) -> None:
        super().__init__(density, trafo, turns)
        reference = self.reference
        self.layout, self.periodic = reference.layout, reference.periodic
        self.discrete, self.has_prior = reference.discrete, reference.proper
        self.has_likelihood = self.model.has_likelihood
        self.has_seams = reference.circular.any() and not isinstance(trafo, NoDensityTransform)
        self.coordinate_layout = reference.normal_layout

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced graphs cannot be sent to another process; they are traced again there.
        return Space, (self.density, self.trafo, self.turns)

    def stage(
        self,
        function: Callable[[Any, jax.Array], Any],
        name: Hashable,
        size: int | None = None,
        data: Any = None,
    ) -> Staged:
        """Trace `function(data, z)`, where z is a vector of `ndim` or of `size` numbers.

        The fits of a batch share one trace for each `name`, so that must tell what the function is.
        """
        vector = jax.ShapeDtypeStruct((self.ndim if size is None else size,), float_dtype())
        data = self.data if data is None else data
        trace = partial(stage, function, data, vector)
        if (traces := shared_traces(self.density)) is None:
            return trace()
        key: tuple[object, ...] = name, type(self), self.trafo, self.turns is None
        return traces.get(key, data, trace)

    @cached_property
    def value(self) -> Staged:
        """z -> log-density."""
        return self.stage(self.logdensity, "value")

    @cached_property
    def value_and_gradient(self) -> Staged:
        """z -> (log-density, its gradient). A `ModelError` if JAX cannot differentiate it."""
        return self.differentiate(self.logdensity, "value")

    @property
    def has_flat_prior(self) -> bool:
        """Whether the prior is improper, so that there is no evidence."""
        return self.model.levels is not None and not self.has_prior

    @property
    def calls_host(self) -> bool:
        return self.value.graph.calls_host

    @cached_property
    def is_differentiable(self) -> bool:
        try:
            return bool(self.value_and_gradient)
        except ModelError:
            return False

    def _require_gradient(self) -> None:
        if self.discrete:
            raise ModelError(
                f"This algorithm needs a gradient, but {list(self.discrete)} are discrete. Use "
                "MetropolisHastings() or NelderMead(), or sum over them in the likelihood."
            )

    def differentiate(
        self, function: Callable[[Any, jax.Array], Any], name: Hashable, size: int | None = None
    ) -> Staged:
        self._require_gradient()
        try:
            return self.stage(jax.value_and_grad(function, argnums=1), ("gradient", name), size)
        except ModelError:
            raise
        except (ValueError, TypeError, NotImplementedError) as error:
            # A fault of the function itself goes to the user as it is.
            self.stage(function, name, size)
            raise ModelError(
                "This algorithm needs a gradient, but JAX cannot differentiate the density. Use "
                f"MetropolisHastings() or NelderMead(), or give an ExternalLikelihood its grad. "
                f"JAX said: {error}"
            ) from None

    @cached_property
    def parts(self) -> Staged:
        """z -> (log prior, log-likelihood); without a prior the first is the log-Jacobian."""
        return self.stage(self.log_parts, "parts")

    @cached_property
    def point_map(self) -> Staged:
        """z -> (the entries that are not constants, what turns z's log-density into `logd`)."""

        def to_point(data: Any, z: jax.Array) -> tuple[list[Any], jax.Array]:
            v, log_reference = self.to_user(data, z)
            values = zip(self.layout.names, self.layout.unpack(v), strict=True)
            varying = [value for name, value in values if name not in self.reference.constants]
            return varying, self.reference.logdensity(v) - log_reference

        return self.stage(to_point, "point")

    def points(self, z: np.ndarray) -> tuple[Point, np.ndarray]:
        """Rows of coordinates as a point of arrays, and the shift from their density to `logd`."""
        varying, shift = self.point_map.map(z)
        return self.with_constants(varying, len(z)), shift

    def with_constants(self, varying: list[np.ndarray], count: int) -> Point:
        constants, found = self.reference.constants, iter(varying)
        return self.layout.pack(
            np.broadcast_to(constants[name], (count, *shape)) if name in constants else next(found)
            for name, shape in zip(self.layout.names, self.layout.shapes, strict=True)
        )

    def point(self, z: np.ndarray) -> Point:
        columns = self.layout.unpack(self.points(np.asarray(z)[None])[0])
        return self.layout.pack(column[0].copy() for column in columns)

    def describe(self, z: np.ndarray) -> str:
        return self.layout.describe(self.point(z))

    def coordinates(self, v: Point) -> np.ndarray:
        """The coordinates of a point of arrays, such as the `v` of samples."""
        free = self.reference.free_layout
        missing = [n for n in free.names if free.named and not (isinstance(v, Mapping) and n in v)]
        if missing:
            raise ModelError(f"The samples do not belong to this density: they lack {missing}.")
        return self.stage(
            lambda data, x: self.from_user(data, free.unflatten(x)), "coordinates", free.size
        ).map(free.flatten(v))

    def locate(self, point: Point, role: str) -> np.ndarray:
        """The coordinates of one point that the user gave, checked name by name."""
        free = self.reference.free_layout
        if free.named:
            if not isinstance(point, Mapping):
                raise ModelError(f"The {role} must be a dict of {list(free.names)}, got {point!r}.")
            for name in point.keys() - set(self.layout.names):
                raise ModelError(f"In the {role}, {unknown_name(name, self.layout.names)}")
            if missing := [name for name in free.names if name not in point]:
                raise ModelError(f"The {role} lacks a value for {missing}.")
        for name, shape, value in zip(free.names, free.shapes, free.unpack(point), strict=True):
            if np.shape(value) != shape:
                raise ModelError(
                    f"In the {role}, {name!r} must have shape {shape}, got {np.shape(value)}."
                )

        def examine(data: Any, x: jax.Array) -> tuple[list[jax.Array], jax.Array]:
            v = free.unflatten(x)
            return self.reference.log_terms(v), self.from_user(data, v)

        terms, z = self.stage(examine, "locate", free.size).map(free.flatten(point)[None], width=1)
        for name, term, value in zip(free.names, terms, free.unpack(point), strict=True):
            if not term[0] > -np.inf:
                raise ModelError(
                    f"The {role} has {name} = {value}, which lies outside the support of {name!r}."
                )
        # A value right on a bound has no finite coordinate, so it moves just inside.
        return np.nan_to_num(z[0], posinf=5.0, neginf=-5.0)

    def from_standard_normal(self, normal: np.ndarray) -> np.ndarray:
        """Coordinates of draws from the prior; without one, of points around the example."""
        z = self.reference.centre + normal
        return z if isinstance(self.trafo, PriorToGaussian) else self._from_gaussian.map(z)

    @cached_property
    def _from_gaussian(self) -> Staged:
        return self.stage(
            lambda data, z: self.from_user(data, self.reference.from_normal(z)[0]),
            "from Gaussian",
        )

    def centred_on(self, v: Point, weight: np.ndarray | None = None) -> "Space":
        """This space with the seam of each circular parameter turned away from the points `v`."""
        if not self.has_seams:
            return self
        free, at = self.reference.free_layout, np.flatnonzero(self.reference.circular)
        to_unit = self.stage(
            lambda _, x: self.reference.to_unit(free.unflatten(x))[at], "to unit", free.size
        )
        u = to_unit.map(free.flatten(v))
        return Space(
            self.density, self.trafo, weighted.mean(weighted.unwrap(u, 1, weight), weight) - 0.5
        )
