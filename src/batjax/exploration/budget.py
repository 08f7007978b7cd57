"""The count of a run's evaluations, and its limits on them and on time."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from batjax.execution import Section


class LimitError(Exception):
    """The next piece of work would pass the limit that is named `setting`."""

    def __init__(self, setting: str) -> None:
        super().__init__(setting)
        self.setting = setting


@dataclass
class Budget:
    """Work is paid for before it is done, so that `maxevals` is never passed."""

    maxevals: float = np.inf
    deadline: float = np.inf
    spent: int = 0
    # Those that only tell whether a checkpoint belongs to this model, which each job repeats.
    # They count against the cap, but a sampler's record is the same with a checkpoint or without.
    checks: int = 0

    @property
    def left(self) -> float:
        return self.maxevals - self.spent - self.checks

    def for_a_step(self, nchains: int) -> float:
        """The most that one chain's step may take. So much is held back, and may go unused."""
        return self.maxevals / (20 * nchains)

    def spend(self, evaluations: int) -> None:
        if evaluations > self.left:
            raise LimitError("maxevals")
        self.spent += int(evaluations)

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise LimitError("max_time")

    def round(
        self, saved: Section, key: object, compute: Callable[[], Any], *, is_timed: bool = True
    ) -> Any:
        """The outcome of one round of work, from the checkpoint if it is there.

        Only a new round looks at the clock, once it is saved, so each job gets further.
        """
        if (stored := saved.get(key)) is not None:
            self.spent += stored[0]
            return stored[1]
        before, outcome = self.spent, compute()
        saved.put(key, [self.spent - before, outcome])
        if is_timed:
            self.check_time()
        return outcome
