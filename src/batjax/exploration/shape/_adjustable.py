"""A space whose coordinates depend on arrays that burn-in may change, which compiles nothing."""

from functools import cached_property
from typing import Any, Self

import jax
import numpy as np

from batjax.densities import AbstractDensity, Space, Transform
from batjax.staging import Staged

# A `Centring` or a `Skew`: a tuple of vectors.
Adjustment = Any


class AdjustableSpace(Space):
    """With its `neutral` adjustment, the coordinates are the plain space's, or near to those.

    The adjustment is the last entry of `data`.
    """

    neutral: Adjustment

    def __init__(
        self, density: AbstractDensity, trafo: Transform, turns: np.ndarray | None
    ) -> None:
        super().__init__(density, trafo, turns)
        self._first: Any = self
        self._adjustment: Adjustment = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self._adjustment is None:
            return type(self), self._arguments
        return type(self).adjusted, (self._first, self._adjustment)

    @property
    def _arguments(self) -> tuple[Any, ...]:
        return self.density, self.trafo, self.turns

    @property
    def data(self) -> Any:
        return *super().data, self._adjustment or self.neutral

    @property
    def starts_plain(self) -> bool:
        """Whether they are exactly the plain space's."""
        return True

    def adjusted(self, adjustment: Adjustment) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self._first).copy(), _adjustment=adjustment)
        for name in ("value", "value_and_gradient", "point_map", "parts"):
            vars(other).pop(name, None)
        return other

    def _shared(self, name: str) -> Staged:
        if self._adjustment is None:
            return getattr(Space, name).func(self)
        return getattr(self._first, name).with_last(jax.device_put(list(self._adjustment)))

    @cached_property
    def value(self) -> Staged:
        return self._shared("value")

    @cached_property
    def value_and_gradient(self) -> Staged:
        return self._shared("value_and_gradient")

    @cached_property
    def point_map(self) -> Staged:
        return self._shared("point_map")
