"""A Python function as a target of the verbs."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from batjax.densities import PosteriorDensity
from batjax.errors import ModelError
from batjax.ppl._density import density_of, outputs_at
from batjax.samples import DensitySampleVector, Result, Target


class Program:
    """The model `function(*args, **kwargs)`, which calls `sample`, `observe` and the like.

    The function runs many times. It must take all its randomness from `sample`, and change nothing
    outside itself. An execution of more than `max_statements` statements is taken to be endless.
    """

    max_statements: int = 200_000

    def __init__(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        if not callable(function):
            raise ModelError(
                f"Program(model, *args) needs the model function itself, got {function!r:.80}."
            )
        if inspect.isgeneratorfunction(function) or inspect.iscoroutinefunction(function):
            raise ModelError("A model is an ordinary function: write it without yield or async.")
        self.function, self.args, self.kwargs = function, args, kwargs
        try:
            inspect.signature(function, follow_wrapped=False).bind(*args, **kwargs)
        except TypeError as error:
            raise ModelError(f"{self!r} cannot call its model: {error}.") from None

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Program({name}{', ...' if self.args or self.kwargs else ''})"

    def as_density(self) -> PosteriorDensity:
        """The posterior of the named draws, if the program has a fixed structure."""
        return density_of(self)

    def _default_algorithm(self, verb: str, target: Target) -> Any:
        from batjax.ppl._defaults import default_algorithm

        return default_algorithm(self, verb, target)

    def _present(self, result: Result, target: Target) -> Result:
        """After an algorithm for densities: the outputs, with the draws kept in `.samples`."""
        if "path" in result.info or not target._was_converted:
            return result
        value = result.result
        if isinstance(value, DensitySampleVector) and not value._is_derived:
            value = outputs_at(self, value)
        return replace(result, result=value, info={**result.info, "path": "compiled"})
