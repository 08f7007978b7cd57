"""Running tasks in other processes, with what they share sent once to each."""

import logging
import multiprocessing
import pickle
import secrets
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from itertools import count
from queue import SimpleQueue
from typing import Any

import jax

from batjax.execution._blas import single_threaded_blas
from batjax.staging import usable_jax, uses_x64

# In a worker: the shared objects of the latest runs, each with its traced functions.
_RECEIVED: OrderedDict[str, Any] = OrderedDict()
_RECEIVING = threading.Lock()
_KEPT = 8
_ATTEMPTS = 3
_MOST_IN_FLIGHT = 1024


def _run_task(token: str, payload: bytes | None, task: bytes) -> bytes | None:
    """None asks for the task again, together with the payload."""
    import cloudpickle

    x64, function, argument = pickle.loads(task)
    with jax.enable_x64(x64), usable_jax():
        with _RECEIVING:
            if token not in _RECEIVED:
                if payload is None:
                    return None
                _RECEIVED[token] = pickle.loads(payload)
                while len(_RECEIVED) > _KEPT:
                    _RECEIVED.popitem(last=False)
            shared = _RECEIVED[token]
        with single_threaded_blas():
            return cloudpickle.dumps(function(shared, argument))


def _refuse_forking(executor: Any) -> None:
    context = getattr(executor, "_mp_context", None)
    forks = (
        isinstance(context, multiprocessing.context.BaseContext)
        and context.get_start_method() == "fork"
    )
    if isinstance(executor, ProcessPoolExecutor) and forks:
        raise ValueError(
            "JAX hangs in a forked process. Create the executor as "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


class Remote:
    """A `concurrent.futures.Executor` or a Dask client. Closures travel by cloudpickle."""

    def __init__(self, executor: Any) -> None:
        _refuse_forking(executor)
        self._executor, self._is_dask = executor, hasattr(executor, "scatter")
        # By id: the object, which keeps that id taken; its token; and its bytes, or Dask's handle.
        self._shipped: dict[int, tuple[Any, str, Any]] = {}

    def _ship(self, shared: Any) -> tuple[str, Any]:
        import cloudpickle

        if id(shared) not in self._shipped:
            try:
                payload = cloudpickle.dumps(shared)
            except (TypeError, ValueError, pickle.PicklingError) as error:
                raise TypeError(
                    f"The model cannot be sent to other processes: {error}. Open files and load "
                    "libraries inside a function of an importable module, or use threads."
                ) from error
            if self._is_dask:
                self._await_worker()
                payload = self._executor.scatter(payload, broadcast=True, hash=False)
            self._shipped[id(shared)] = shared, secrets.token_hex(16), payload
        return self._shipped[id(shared)][1:]

    def _await_worker(self) -> None:
        """Dask gives up sending data after some seconds, while a batch queue may take hours."""
        if not self._executor.nthreads():
            # No doubt about the result, so no `BATWarning`, which a job may have made fatal.
            logging.getLogger("batjax").warning(
                "batjax: the Dask cluster has no worker yet; waiting for the first to start."
            )
            # Unlike `wait_for_workers`, a task makes an adaptive cluster ask for one.
            self._executor.submit(int, pure=False).result()

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any]) -> list[Any]:
        results = dict(self.as_finished(function, shared, tasks))
        return [results[index] for index in range(len(tasks))]

    def as_finished(
        self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        remaining = dict(enumerate(tasks))
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                yield from self._gather(function, *self._ship(shared), remaining)
                return
            except CancelledError:
                # Dask cancels tasks whose input died with its last worker.
                if not self._is_dask or attempt == _ATTEMPTS:
                    raise
                self._shipped.pop(id(shared), None)

    def _gather(
        self, function: Callable[..., Any], token: str, payload: Any, remaining: dict[int, Any]
    ) -> Iterator[tuple[int, Any]]:
        """Takes each task out of `remaining` as it gives its result."""
        import cloudpickle

        x64 = uses_x64()
        waiting, tickets, latest_delivery = deque(remaining), count(), -1
        running: dict[int, tuple[int, Any]] = {}
        ended: SimpleQueue[int] = SimpleQueue()

        def submit(index: int, *, full: bool) -> int:
            task, ticket = cloudpickle.dumps((x64, function, remaining[index])), next(tickets)
            if self._is_dask:
                future = self._executor.submit(_run_task, token, payload, task, pure=False)
            else:
                future = self._executor.submit(_run_task, token, payload if full else None, task)
            running[ticket] = index, future
            future.add_done_callback(lambda _: ended.put(ticket))
            return ticket

        try:
            while remaining:
                while waiting and len(running) < _MOST_IN_FLIGHT:
                    submit(waiting.popleft(), full=False)
                index, future = running.pop(ticket := ended.get())
                if (result := future.result()) is not None:
                    del remaining[index]
                    yield index, pickle.loads(result)
                elif ticket > latest_delivery:
                    latest_delivery = submit(index, full=True)
                else:
                    # The payload that has been sent meanwhile may serve the worker that asked.
                    submit(index, full=False)
        finally:
            for _, future in running.values():
                future.cancel()
