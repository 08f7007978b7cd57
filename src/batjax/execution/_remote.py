"""Running tasks in other processes, with what they share sent once to each."""

import multiprocessing
import pickle
import secrets
from collections import OrderedDict
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ProcessPoolExecutor
from typing import Any

import jax

# In a worker: the shared objects of the latest runs, each with its traced functions.
_RECEIVED: OrderedDict[str, Any] = OrderedDict()
_KEPT = 8
_ATTEMPTS = 3


def _run_task(token: str, payload: bytes | None, task: bytes) -> bytes | None:
    """None asks for the task again, together with the payload."""
    import cloudpickle

    x64, function, argument = pickle.loads(task)
    with jax.enable_x64(x64):
        if token not in _RECEIVED:
            if payload is None:
                return None
            _RECEIVED.setdefault(token, pickle.loads(payload))
            while len(_RECEIVED) > _KEPT:
                _RECEIVED.popitem(last=False)
        return cloudpickle.dumps(function(_RECEIVED[token], argument))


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
                payload = self._executor.scatter(payload, broadcast=True, hash=False)
            self._shipped[id(shared)] = shared, secrets.token_hex(16), payload
        return self._shipped[id(shared)][1:]

    def map(self, function: Callable[..., Any], shared: Any, tasks: Sequence[Any]) -> list[Any]:
        import cloudpickle

        x64 = jax.config.read("jax_enable_x64")
        packed = [cloudpickle.dumps((x64, function, task)) for task in tasks]
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._gather(*self._ship(shared), packed)
            except CancelledError:
                # Dask cancels tasks whose input died with its last worker.
                if not self._is_dask:
                    raise
                self._shipped.pop(id(shared), None)
        return self._gather(*self._ship(shared), packed)

    def _gather(self, token: str, payload: Any, packed: list[bytes]) -> list[Any]:
        def submit(task: bytes, *, full: bool) -> Any:
            if self._is_dask:
                return self._executor.submit(_run_task, token, payload, task, pure=False)
            return self._executor.submit(_run_task, token, payload if full else None, task)

        futures = [submit(task, full=False) for task in packed]
        try:
            for index, task in enumerate(packed):
                if futures[index].result() is None:
                    # The worker may have been served meanwhile, on behalf of an earlier task.
                    futures[index] = submit(task, full=False)
                if futures[index].result() is None:
                    futures[index] = submit(task, full=True)
            return [pickle.loads(future.result()) for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
