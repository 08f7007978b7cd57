"""The two ways to run a program, behind one interface."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from batjax.errors import ModelError
from batjax.execution import Context
from batjax.ppl.engines._compiled import CompiledParticles
from batjax.ppl.engines._interpreter import Run
from batjax.ppl.engines._particles import InterpretedParticles, Machines
from batjax.ppl.engines._tape import Tape, checked_trace
from batjax.ppl.engines._tracing import Untraceable
from batjax.ppl.language import Batch, Mode, Noise

# The statements that may run before a search for a possible execution gives up.
_PATIENCE = {"compiled": 20_000_000, "interpreted": 300_000}
_BATCH = {"compiled": 16_384, "interpreted": 500}


class Particles(Protocol):
    """Executions that advance together, from one observation to the next."""

    @property
    def done(self) -> bool: ...
    def advance(self) -> np.ndarray: ...
    def select(self, rows: np.ndarray) -> None: ...
    def finish(self) -> Batch: ...


def never_possible(tries: int) -> ModelError:
    return ModelError(
        f"All {tries} executions of the program had zero weight: a condition is never met, or an "
        "observation lies outside its distribution's support. A continuous draw never equals a "
        "given value, so observe it instead. For a rare event, raise nsamples."
    )


class Engine:
    """Runs a program compiled if it can be traced, unless `compiled` says which way to take."""

    def __init__(
        self,
        program: Any,
        compiled: bool | None,
        mode: Mode = "posterior",
        longest: float = math.inf,
    ) -> None:
        self.program, self._mode = program, mode
        self.tape: Tape | None = None
        self.info: dict[str, Any] = {"path": "interpreted"}
        # Whether interpreted particles are duplicated by running the program again.
        self.replays = False
        self.tries = self.statements = 0
        self._machines: Machines | None = None
        if compiled is False:
            return
        try:
            self.tape = checked_trace(program, mode, math.inf if compiled else longest)
            self.info["path"] = "compiled"
        except Untraceable as reason:
            if compiled:
                raise ModelError(
                    f"The program cannot be compiled, because {reason}\nUse jax.numpy, with "
                    "jnp.where for a branch, or leave out compiled=True."
                ) from None
            self.info["interpreted_because"] = str(reason)

    @property
    def batch_size(self) -> int:
        return _BATCH[self.info["path"]]

    def spend(self, executions: int, statements: int) -> None:
        self.tries += executions
        self.statements += executions * max(statements, 1)

    def draw(self, count: int, noise: Noise) -> Batch:
        """Independent executions, each from start to end."""
        if self.tape:
            self.spend(count, len(self.tape.terms))
            return CompiledParticles(self.tape, count, noise.normals).finish()
        outcomes = []
        for _ in range(count):
            run = Run(self.program, noise, self._mode).finish()
            self.spend(1, run.statements)
            outcomes.append(run.outcome())
        return Batch.of(outcomes)

    def collect(self, count: int, noise: Noise, context: Context) -> Batch:
        batches = []
        for start in range(0, count, self.batch_size):
            batches.append(self.draw(min(self.batch_size, count - start), noise))
            context.progress("executions", start + len(batches[-1]), count)
        return Batch.join(batches)

    def check_patience(self) -> None:
        """To be called while no possible execution has been found."""
        if self.statements >= _PATIENCE[self.info["path"]]:
            raise never_possible(self.tries)

    def search(self, attempt: Callable[[], Any]) -> Any:
        """The first outcome of `attempt` that is not None."""
        while (found := attempt()) is None:
            self.check_patience()
        return found

    def particles(self, count: int, noise: Noise) -> Particles:
        if self.tape:
            self.spend(count, len(self.tape.terms))
            return CompiledParticles(self.tape, count, noise.normals)
        if self._machines is None:
            # One execution shows an endless loop or a repeated name sooner than all of them do.
            self.draw(1, noise)
            self._machines = Machines(self.program)
        self.spend(count, self.statements // self.tries)
        self.info["particles"] = "replayed" if self.replays else "resumed"
        machines = None if self.replays else self._machines
        return InterpretedParticles(self.program, count, noise, machines)
