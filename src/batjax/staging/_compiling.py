"""`jax.jit` for programs whose compilation takes longer than their run."""

from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

import jax
import numpy as np

from batjax.staging._devices import on_accelerator
from batjax.staging._unstable import LESS_OPTIMISED, MANY_SMALL, OLD_GENERATOR, Option


@cache
def _known(*options: Option) -> dict[str, Any]:
    """Those that this version of XLA takes."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        singly = map(_known, options) if len(options) > 1 else ()
        return {name: value for known in singly for name, value in known.items()}
    return dict(options)


class QuickJit:
    """Called like `jax.jit(function, **settings)`.

    On a CPU it has XLA's options for small arrays, unless an argument's `is_small` is false.
    """

    def __init__(self, function: Callable[..., Any], **settings: Any) -> None:
        self._plain = jax.jit(function, **settings)

        @cache
        def with_options(*options: Option) -> Callable[..., Any]:
            known = _known(*OLD_GENERATOR, *options)
            return jax.jit(function, compiler_options=known, **settings)

        self._with_options = with_options
        update_wrapper(self, function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        small = all(getattr(argument, "is_small", True) for argument in args)
        # XLA takes no options for a function that is nested in another.
        nested = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))
        suits = small and not nested and not on_accelerator()
        return (self._with_options(*MANY_SMALL) if suits else self._plain)(*args, **keywords)

    def hasty(self, *args: Any) -> Any:
        """Compiled in about three quarters of the time, to code that may be half as quick."""
        return self._with_options(*MANY_SMALL, LESS_OPTIMISED)(*args)
