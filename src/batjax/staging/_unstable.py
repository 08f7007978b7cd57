"""All that batjax assumes of JAX beyond its documented interface.

tests/staging/test_unstable.py tests each assumption, so a new JAX that breaks one names it.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import jax

Option = tuple[str, Any]

# XLA's options, each of which is used only where that version knows it. Its older code generator
# for CPUs takes about 40% less time, and is gone from JAX 0.12.
OLD_GENERATOR: tuple[Option, ...] = (("xla_cpu_use_fusion_emitters", False),) * (
    jax.__version_info__ < (0, 12)
)
LESS_OPTIMISED: Option = ("xla_backend_optimization_level", 1)
# For a program of many small operations, on a core of its own: a library's kernels take longer to
# start than such an operation to run, and other threads have work of their own.
MANY_SMALL: tuple[Option, ...] = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
)


def chosen_device() -> Any:
    """What `jax.default_device` has set for this thread, or None."""
    return jax.default_device.value


def transfer_guard() -> Any:
    """The level of this thread's guard on transfers to a device."""
    return jax.transfer_guard_host_to_device.value


def outside_any_trace() -> AbstractContextManager[Any]:
    """Within it, a compiled function of concrete arrays runs at once, even under `jit`."""
    return jax.core.eval_context()


def backend_is_running() -> bool:
    """Whether XLA has started its threads. False if this JAX does not tell."""
    try:
        from jax._src.xla_bridge import backends_are_initialized
    except ImportError:
        return False
    return backends_are_initialized()


def open_jaxpr(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """The equations' holder and the constants; JAX 0.12 merged the open and closed types."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def apply_equation(equation: Any, inputs: Sequence[Any]) -> Sequence[Any]:
    """The outputs of one equation of a jaxpr for other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def nested_jit(equation: Any) -> Any:
    """The jaxpr that the equation calls, if it is a `jit`; else None."""
    return equation.params["jaxpr"] if equation.primitive.name == "jit" else None


def host_callback(equation: Any) -> Any:
    """The Python function that the equation calls when it runs, or None."""
    return equation.params.get("callback")


def has_derivative_rules(equation: Any) -> bool:
    """Whether the functions among its parameters serve differentiation alone."""
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "remat", "checkpoint"))


def _high_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """The upper word of an integer product, from products of half words."""
    half = a.dtype.itemsize * 4
    mask = (1 << half) - 1
    lower = jax.lax.shift_right_logical((a & mask) * (b & mask), a.dtype.type(half))
    middle = (a >> half) * (b & mask) + lower
    carry = (a & mask) * (b >> half) + (middle & mask)
    return (a >> half) * (b >> half) + (middle >> half) + (carry >> half)


@cache
def make_philox_shardable() -> None:
    """JAX 0.10 cannot partition a program with `mulhi` in it, which every Philox draw has."""
    if jax.__version_info__ < (0, 12):
        from jax.interpreters import mlir

        mlir.register_lowering(jax.lax.mulhi_p, mlir.lower_fun(_high_product, False))
