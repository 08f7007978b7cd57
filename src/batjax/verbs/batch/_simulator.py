"""How a user's `simulate` is called."""

import inspect
from typing import Any

import jax
import numpy as np

from batjax.densities import Point
from batjax.errors import ModelError


class Simulator:
    """`simulate` as a function of the two words of a stream, and of the parameters."""

    def __init__(self, simulate: Any) -> None:
        try:
            signature = inspect.signature(simulate)
            signature.bind(None, None)
        except TypeError:
            raise ModelError(
                "simulate must be a function of a JAX key and the parameters, simulate(key, p), or "
                f"of a NumPy generator and the parameters, simulate(rng, p); got {simulate!r}."
            ) from None
        names = list(signature.parameters)[:2]
        self._simulate, self._point_first = simulate, names[1:] in (["key"], ["rng"])
        self.takes_generator = "rng" in names

    def __call__(self, words: Any, p: Point) -> Any:
        source: Any
        if self.takes_generator:
            source = np.random.default_rng(words)
        else:
            # jax.random.poisson takes no other kind of key.
            source = jax.random.wrap_key_data(words, impl="threefry2x32")
        try:
            return self._simulate(p, source) if self._point_first else self._simulate(source, p)
        except AttributeError as error:
            if not self.takes_generator and hasattr(np.random.Generator, error.name or ""):
                error.add_note("simulate gets a JAX key, unless that argument is named rng.")
            raise
