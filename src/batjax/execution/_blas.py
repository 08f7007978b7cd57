"""One BLAS thread while a verb runs: its rounding, and so the samples, depend on the count."""

import contextlib
import ctypes
import sys
import threading
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

_LOCK = threading.Lock()
_LIMIT = contextlib.ExitStack()
_users = 0


@cache
def _load_blas_of_scipy() -> None:
    """JAX's linear algebra runs on it, and only a library that is loaded can be limited."""
    package = find_spec("scipy")
    assert package
    # That of the Linux wheels loads in a small part of the time that importing its modules takes.
    for library in Path(package.origin or "").parent.with_name("scipy.libs").glob("*openblas*.so"):
        with contextlib.suppress(OSError):
            ctypes.CDLL(str(library))
            return
    import_module("scipy.linalg")


@lru_cache(maxsize=1)
def _libraries(nmodules: int) -> Any:
    """The search takes milliseconds, so it is repeated only after further imports."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is global, so the last of several concurrent verbs restores it."""
    global _users
    with _LOCK:
        # The search holds the loader's lock and then waits for Python's, while an import does the
        # reverse. So it is left to the first user, whose workers have not begun.
        if not _users:
            _load_blas_of_scipy()
            libraries = _libraries(len(sys.modules)).select(user_api="blas")
            if any(library["num_threads"] != 1 for library in libraries.info()):
                _LIMIT.enter_context(libraries.limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
