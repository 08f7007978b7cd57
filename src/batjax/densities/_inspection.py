"""What a verb asks of a model apart from its values: is it a function, and do its checks pass?"""

import copy
from typing import Any

import jax
import numpy as np

from batjax.densities._model import Model
from batjax.densities._posterior import Composite, PosteriorDensity
from batjax.densities._protocol import AbstractDensity, Point
from batjax.errors import ModelError
from batjax.staging import Checks, Doubt


class Inspection:
    """True if the model has checks to be made at a result."""

    def __init__(self, density: AbstractDensity) -> None:
        model = Model(density)
        reference, self.free = model.reference, model.reference.free_layout

        def log_likelihood(data: list[Any], x: jax.Array) -> tuple[jax.Array, list[Any]]:
            # Completing a point calls the functions in a hierarchical prior.
            v = reference.complete(self.free.unflatten(x))
            return model.log_likelihood(data, v), reference.layout.unpack(v)

        self._checks = Checks(log_likelihood, model.data, self.free.size)

    def __bool__(self) -> bool:
        return bool(self._checks)

    def require_repeatable(self) -> None:
        if not self._checks.is_repeatable():
            raise ModelError(
                "The likelihood differs from call to call, as it does if it draws random numbers "
                "with NumPy, or changes a variable outside. It is called only to be compiled, so "
                "one draw would stand for all. Draw once, outside the function; or make the random "
                "quantity a parameter, with its distribution as the prior."
            )

    def suspects(self, datasets: list[np.ndarray], points: list[Point]) -> np.ndarray:
        """Which of many fits may have `doubts`. Their data's arrays are stacked in `datasets`."""
        rows = np.array([np.atleast_2d(self.free.flatten(v)) for v in points])
        return self._checks.tripped(datasets, rows)

    def doubts(self, density: AbstractDensity, v: Point) -> list[Doubt]:
        """At a point, or at a point of arrays. `density` may have another data set."""
        rows = np.atleast_2d(self.free.flatten(v))
        return self._checks.doubts(Model(density).data, rows)


def mended(density: Any, doubts: list[Doubt]) -> Any:
    """With the likelihoods that these doubts offer in place of its own; else `density` itself."""
    if not isinstance(density, PosteriorDensity):
        return density
    likelihood: Any = density.log_likelihood
    prior = mended(density.prior, doubts)
    for doubt in doubts:
        if doubt.mend:
            is_composite = isinstance(likelihood, Composite)
            likelihood = likelihood.mended(doubt.mend) if is_composite else doubt.mend(likelihood)
    if likelihood is density.log_likelihood and prior is density.prior:
        return density
    other = copy.copy(density)
    other.log_likelihood, other.prior = likelihood, prior
    return other
