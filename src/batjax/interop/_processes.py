"""Worker processes for scripts that were written for a host, and so have no guard around main."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.context import SpawnContext, SpawnProcess


class _Worker(SpawnProcess):
    def start(self) -> None:
        """JAX does not survive a fork, and a spawned process would run the user's script again.

        It has no need to: what the script defines arrives by value, through cloudpickle.
        """
        script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _Context(SpawnContext):
    Process = _Worker


def _follow_parent() -> None:
    """The parent alone answers Ctrl-C, and a worker ends with it however it dies."""

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


@contextlib.contextmanager
def processes(npool: int | None) -> Iterator[ProcessPoolExecutor | None]:
    """None for a single one, which is this process."""
    if npool is not None and (not isinstance(npool, int) or npool < 1):
        raise ValueError(f"npool must be a positive whole number, got {npool!r}.")
    if npool in (None, 1):
        yield None
        return
    pool = ProcessPoolExecutor(npool, _Context(), initializer=_follow_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
