"""What JAX keeps for each thread and each process."""

import gc
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import jax

from batjax.staging._cache import hush_cache_faults
from batjax.staging._unstable import backend_is_running

# The process in which XLA's threads were running when it first forked.
_PARENT: list[int] = []
# The precision in which this process last traced a function.
_LAST_PRECISION: list[object] = []


def _before_fork() -> None:
    if not _PARENT and backend_is_running():
        _PARENT.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)


@contextmanager
def usable_jax() -> Iterator[None]:
    """NumPy's rules of promotion, on which batjax's arithmetic rests, and no hang after a fork."""
    if _PARENT and os.getpid() != _PARENT[0]:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Use spawn: "
            "multiprocessing.get_context('spawn').Pool(), or the same as an executor's mp_context."
        )
    hush_cache_faults()
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), exact_products():
        yield


def exact_products() -> AbstractContextManager[Any]:
    """A GPU multiplies float32 matrices with 10 bits of mantissa, unless it is asked for all 23.

    A precision that the user has chosen stays.
    """
    config: Any = jax.config
    if config.jax_enable_x64 or config.jax_default_matmul_precision:
        return nullcontext()
    return jax.default_matmul_precision("highest")


def forget_other_precisions(precision: object) -> None:
    """JAX converts a NumPy array once, and uses that in either precision while a cache holds it."""
    earlier, _LAST_PRECISION[:] = _LAST_PRECISION[:], [precision]
    if earlier and earlier != [precision]:
        jax.clear_caches()
        gc.collect()
