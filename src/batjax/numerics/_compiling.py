"""`jax.jit` for programs whose compilation takes longer than their run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

# Where XLA still has its older code generator for CPUs, that takes about 40% less time.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


@cache
def _are_options_known() -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(_OPTIONS)
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For functions that the host calls; XLA takes no options for one nested in another."""
    plain, quick = jax.jit(function), jax.jit(function, compiler_options=_OPTIONS)

    @wraps(function)
    def call(*args: Any) -> Any:
        return (quick if _are_options_known() else plain)(*args)

    return call
