"""One BLAS thread while a verb runs: its rounding, and so the samples, depend on the count."""

import contextlib
import threading
from collections.abc import Iterator

_LOCK = threading.Lock()
_LIMIT = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is global, so the last of several concurrent verbs restores it."""
    global _users
    from threadpoolctl import threadpool_limits

    with _LOCK:
        if not _users:
            _LIMIT.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
