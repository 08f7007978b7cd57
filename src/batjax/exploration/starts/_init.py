"""Where chains start."""

from dataclasses import dataclass

import numpy as np

from batjax.densities import Evaluator, Points, Space, Starts, draw_starts, given_starts
from batjax.numerics import Stream
from batjax.staging import Staged
from batjax.validation import require_count


@dataclass(frozen=True, kw_only=True)
class MCMCInit:
    """Starts at the given `points` (one, or a list), or else at draws from the prior.

    Burn-in runs `nstarts` chains, or all the chains if there are more: the spare ones reveal
    further modes. At most `max_draws` draws are tried for a finite density. Both default by the
    cost of the density.
    """

    points: Points | None = None
    nstarts: int | None = None
    max_draws: int | None = None

    def __post_init__(self) -> None:
        require_count(self, "nstarts", "max_draws")


def find_starts(
    init: MCMCInit,
    space: Space,
    function: Staged,
    count: int,
    stream: Stream,
    evaluator: Evaluator | None = None,
    spread: np.ndarray | float = 1.0,
) -> Starts:
    if init.points is not None:
        return given_starts(space, function, init.points, evaluator)
    return draw_starts(space, function, count, stream, init.max_draws, evaluator, spread)
