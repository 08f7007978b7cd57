"""Running independent pieces of work side by side."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _available_cores() -> int:
    # A batch queue may grant fewer cores than the machine has.
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _call_with_precision(x64: bool, function: Callable[..., T], *args: Any) -> T:
    # JAX keeps this setting for each thread, so a worker would not inherit the caller's.
    with jax.enable_x64(x64):
        return function(*args)


class Workers:
    """Threads on all available cores, or the user's executor. Compiled code releases the GIL."""

    def __init__(self, executor: Executor | None) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
        self._executor = executor
        self._threads = ThreadPoolExecutor(_available_cores(), thread_name_prefix="batjax")

    def map(self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]) -> list[T]:
        """`[function(shared, task) for task in tasks]`, for a function defined in a module."""
        submit = (self._executor or self._threads).submit
        x64 = jax.config.read("jax_enable_x64")
        futures = [submit(_call_with_precision, x64, function, shared, task) for task in tasks]
        try:
            return [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()

    def in_background(self, function: Callable[..., T], *args: Any) -> Future[T]:
        """Start work on a local thread, such as a compilation that will be needed soon."""
        x64 = jax.config.read("jax_enable_x64")
        return self._threads.submit(_call_with_precision, x64, function, *args)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
