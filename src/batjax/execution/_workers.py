"""Running independent pieces of work side by side."""

from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import jax

from batjax.densities import SPREADER, spreading
from batjax.execution._remote import Remote
from batjax.execution._resources import available_cores
from batjax.staging import chosen_device, transfer_guard, usable_jax, uses_x64

T = TypeVar("T")


class Executor(Protocol):
    """A `concurrent.futures.Executor`, a Dask client, or whatever else submits as they do."""

    def submit(self, function: Callable[..., Any], /, *args: Any) -> Any:
        """Start `function(*args)`, and give its future."""


def submit_with_settings(threads: Executor, function: Callable[..., T], *args: Any) -> Future[T]:
    """JAX keeps its settings for each thread, so those of the caller are handed on."""
    x64, device, guard, spreader = uses_x64(), chosen_device(), transfer_guard(), SPREADER.get()

    def call() -> T:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.transfer_guard(guard),
            usable_jax(),
            spreading(spreader),
        ):
            return function(*args)

    return threads.submit(call)


def _map_on(
    threads: Executor, function: Callable[..., T], shared: Any, tasks: Sequence[Any]
) -> list[T]:
    futures = [submit_with_settings(threads, function, shared, task) for task in tasks]
    try:
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


class Workers:
    """Threads on all available cores, or the user's executor. Compiled code releases the GIL."""

    def __init__(self, executor: Any) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor or Dask client, got {executor!r}."
            )
        self._executor, self._busy = executor, False
        local = executor is None or isinstance(executor, ThreadPoolExecutor)
        self._remote = None if local else Remote(executor)
        self._threads = ThreadPoolExecutor(available_cores(), thread_name_prefix="batjax")
        self._spare_thread = ThreadPoolExecutor(1, thread_name_prefix="batjax-spare")

    def map(self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]) -> list[T]:
        """`[function(shared, task) for task in tasks]`; `shared` goes to each worker once."""
        # Outside code is spread point by point instead, which uses more workers than tasks would.
        if self._executor is None or getattr(shared, "calls_host", False):
            return _map_on(self._threads, function, shared, tasks)
        self._busy = True
        try:
            return self._on_executor(function, shared, tasks)
        finally:
            self._busy = False

    def on_threads(self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]) -> list[T]:
        """`map` for tasks too brief to be sent to an executor. The first runs on this thread."""
        others = [self.in_background(function, shared, task) for task in tasks[1:]]
        return [function(shared, tasks[0]), *(job.result() for job in others)]

    def _on_executor(
        self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]
    ) -> list[T]:
        if self._remote:
            return self._remote.map(function, shared, tasks)
        return _map_on(self._executor, function, shared, tasks)

    def spread(
        self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]
    ) -> list[T] | None:
        """`map` on the executor; None while it is busy, as its tasks cannot wait for their like."""
        return None if self._busy else self._on_executor(function, shared, tasks)

    def as_finished(
        self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]
    ) -> Generator[tuple[int, T]]:
        """As `map`, but each result comes with its index as soon as it is there."""
        self._busy = True
        futures: dict[Future[T], int] = {}
        try:
            if self._remote:
                yield from self._remote.as_finished(function, shared, tasks)
                return
            threads = self._executor or self._threads
            for index, task in enumerate(tasks):
                futures[submit_with_settings(threads, function, shared, task)] = index
            for future in as_completed(futures):
                yield futures.pop(future), future.result()
        finally:
            self._busy = False
            for future in futures:
                future.cancel()

    def in_background(self, function: Callable[..., T], *args: Any) -> Future[T]:
        """Start work on a local thread, such as a compilation that will be needed soon."""
        return submit_with_settings(self._threads, function, *args)

    def in_sequence(self, jobs: Iterable[Callable[[], T]]) -> list[Future[T]]:
        """Start jobs one after another on one further thread, which leaves the others free."""
        return [submit_with_settings(self._spare_thread, job) for job in jobs]

    def close(self) -> None:
        self._spare_thread.shutdown(cancel_futures=True)
        self._threads.shutdown(cancel_futures=True)


class InTurn(Workers):
    """For work that already has a worker to itself: all of it stays on the calling thread."""

    def __init__(self) -> None:
        super().__init__(None)

    def map(self, function: Callable[..., T], shared: Any, tasks: Sequence[Any]) -> list[T]:
        return [function(shared, task) for task in tasks]

    def in_background(self, function: Callable[..., T], *args: Any) -> Any:
        """Put off until the result is asked for, since working ahead would gain nothing."""
        return SimpleNamespace(result=cache(partial(function, *args)))

    def in_sequence(self, jobs: Iterable[Callable[[], T]]) -> list[Any]:
        """Such jobs only prepare later ones, so they are left out."""
        return [SimpleNamespace(result=lambda: None, done=lambda: True) for _ in jobs]
