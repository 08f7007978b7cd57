"""Cutting a request into rounds, between which the host is in touch."""

import time
from collections.abc import Callable

from batjax.exploration.budget import Budget, LimitError
from batjax.exploration.kernels import Rules
from batjax.exploration.stepping._requests import Request, Segment

# How long the host may be out of touch: progress, Ctrl-C and time limits wait for a round.
_ROUND_SECONDS = 0.25
# The records of one round hold no more numbers than this.
_MOST_NUMBERS = 2**22


class Rounds:
    """The clock sets the length of a round, which has no effect on the samples."""

    def __init__(self, budget: Budget, rules: Rules, substeps: int = 1) -> None:
        self._budget, self._rules, self._substeps, self._steps = budget, rules, substeps, 1

    def take(self, run: Callable[[Request], Segment], request: Request) -> tuple[Request, Segment]:
        """The first part of `request`, and its outcome. Even at its worst it fits the budget."""
        worst = len(request.keys) * self._substeps * self._rules.most_evaluations(request.tuning)
        if self._budget.left < worst:
            raise LimitError("maxevals")
        steps = int(min(self._steps, self._budget.left / worst))
        request = request._replace(stop=min(request.stop, request.start + steps))
        began = time.monotonic()
        segment = run(request)
        self._budget.spent += int(segment.totals.evaluations.sum())
        seconds, steps = time.monotonic() - began, request.stop - request.start
        growth = min(
            _ROUND_SECONDS / (seconds + 1e-6), _MOST_NUMBERS / (segment.records.size + 1), 50
        )
        # A round that its request cut short says little about how long one may be.
        self._steps = max(1, int(steps * growth), self._steps * (growth > 1))
        return request, segment
