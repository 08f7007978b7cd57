"""What a verb lends to an algorithm for one run."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import jax

from batjax.errors import warn
from batjax.execution._blas import single_threaded_blas
from batjax.execution._checkpoint import Checkpoint, Section
from batjax.execution._identity import ModelIdentity
from batjax.execution._progress import Progress
from batjax.execution._workers import Executor, Workers
from batjax.numerics import Seed, Stream, record_seed


class Context:
    """Random keys, a progress display, and a place to report doubts about the result.

    A verb makes it from its own arguments, under its name as the `title`, and hands it to the
    algorithm.
    """

    def __init__(
        self,
        title: str,
        *,
        seed: Seed | None = None,
        progress: bool | None = False,
        executor: Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        algorithm: object = None,
    ) -> None:
        self._run = Run.start(title, seed, progress, executor, checkpoint, algorithm)

    def key(self, *position: int | str) -> jax.Array:
        """The Philox key of a position in the computation, such as `key("proposal", step)`."""
        return self._run.stream.at(*position).key()

    def progress(self, stage: str, done: float, total: float | None = None, note: str = "") -> None:
        """Show that `done` of `total` units of the named `stage` are over, with a short `note`."""
        self._run.progress(stage, done, total, note)

    def report(self, message: str, *, fatal: bool = False) -> None:
        """Record a doubt. The verb warns of it, or if it is fatal raises a `ConvergenceError`."""
        self._run.report(message, fatal=fatal)


class Display(Protocol):
    def __call__(
        self, stage: str, done: float, total: float | None = None, note: str = ""
    ) -> None: ...


@dataclass(eq=False)
class Run:
    """All that a `Context` holds, for batjax's own algorithms: `Run.of(context)`."""

    seed: int
    stream: Stream
    workers: Workers
    checkpoint: Checkpoint | None
    progress: Display
    close: Callable[[], None]
    warnings: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    # The warnings that did not wait for the end of the run.
    announced: list[str] = field(default_factory=list)
    # False for one fit among many, whose doubts are gathered.
    announces: bool = True

    @staticmethod
    def of(context: Context) -> "Run":
        return context._run  # noqa: SLF001

    @staticmethod
    def start(
        title: str,
        seed: Seed | None,
        progress: bool | None,
        executor: Executor | None,
        path: str | os.PathLike[str] | None,
        algorithm: object,
    ) -> "Run":
        """Take up the display, the checkpoint and the workers, which `close` gives back."""
        number, display, checkpoint = record_seed(seed), Progress(progress, title), None
        with ExitStack() as resources:
            resources.callback(display.close)
            if path is not None:
                checkpoint = Checkpoint(path, algorithm)
                resources.callback(checkpoint.close)
                number = checkpoint.settle_seed(None if seed is None else number, number)
            resources.enter_context(single_threaded_blas())
            workers = Workers(executor)
            resources.callback(workers.close)
            close = resources.pop_all().close
        stream = Stream.from_seed(number)
        run = Run(number, stream, workers, checkpoint, display.update, close)
        if checkpoint:
            checkpoint.on_failure = run.alert
        return run

    def as_context(self) -> Context:
        """This run in the form that an algorithm takes."""
        context = object.__new__(Context)
        context._run = self
        return context

    def report(self, message: str, *, fatal: bool = False) -> None:
        (self.failures if fatal else self.warnings).append(message)

    def alert(self, message: str | None) -> None:
        """Warn at once, since the run that follows may be long and in vain."""
        if message and message not in self.warnings:
            self.report(message)
            if self.announces:
                self.announced.append(message)
                warn(message)

    @property
    def unannounced(self) -> list[str]:
        return [message for message in self.warnings if message not in self.announced]

    def at(self, *position: int | str) -> "Run":
        """The run of a part of the work, with streams of its own and the same reports."""
        return replace(self, stream=self.stream.at(*position))

    def journal(self, identity: ModelIdentity | Mapping[str, Any], role: str = "batch") -> Section:
        """Where this part of the work is saved; false and forgetful without a checkpoint.

        A file whose stored `identity` differs is refused. A mapping holds text and numbers.
        """
        if self.checkpoint is None:
            return Section()
        return self.checkpoint.section(self._section_name(role), identity)

    def peek(self, role: str) -> Section:
        """That section before its identity is checked, and so for reading only."""
        return Section(self.checkpoint, self._section_name(role))

    def _section_name(self, role: str) -> str:
        return f"{role}-{self.stream.words[0]:08x}"
