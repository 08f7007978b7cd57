"""What a verb lends to an algorithm for one run."""

import copy
import os
from typing import Any

import jax

from batjax.execution._progress import Progress
from batjax.execution._workers import Workers
from batjax.numerics._streams import Stream, record_seed


class Context:
    """Random keys, a progress display, and a place to report doubts about the result."""

    def __init__(
        self,
        title: str,
        *,
        seed: Any = None,
        progress: bool | None = False,
        executor: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        if checkpoint is not None:
            raise NotImplementedError("Checkpoints are not available yet.")
        self._seed = record_seed(seed)
        self._stream = Stream.from_seed(self._seed)
        self._progress = Progress(progress, title)
        self._workers = Workers(executor)
        self._warnings: list[str] = []
        self._failures: list[str] = []

    def key(self, *position: int | str) -> jax.Array:
        """The Philox key of a position in the computation, such as `key("proposal", step)`."""
        return self._stream.at(*position).key()

    def progress(self, stage: str, done: float, total: float | None = None, note: str = "") -> None:
        self._progress.update(stage, done, total, note)

    def report(self, message: str, *, fatal: bool = False) -> None:
        """Record a doubt. The verb warns of it, or if it is fatal raises a `ConvergenceError`."""
        (self._failures if fatal else self._warnings).append(message)

    def _at(self, *position: int | str) -> "Context":
        """The context for a part of the work, with streams of its own and the same reports."""
        part = copy.copy(self)
        part._stream = self._stream.at(*position)
        return part

    def _close(self) -> None:
        self._progress.close()
        self._workers.close()
