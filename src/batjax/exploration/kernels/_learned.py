"""The default kernel: independence steps from a proposal that burn-in fits, among local ones."""

from dataclasses import dataclass

import numpy as np

from batjax.exploration.kernels._kernel import Kernel, Rules
from batjax.exploration.kernels._lockstep import LockstepHMC
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.validation import require, require_kind


@dataclass(frozen=True, kw_only=True)
class LearnedProposal(Kernel):
    """Learns the posterior's modes and shape, and then proposes points from anywhere in it.

    Exploration searches the prior for modes, chooses how far each element of a hierarchy is
    centred, and fits a heavy-tailed mixture. Its draws are accepted by the Metropolis-Hastings
    rule, between steps of the `local` kernel. The poorer the mixture, the more steps are local, up
    to all. By default they are `LockstepHMC()`, or `MetropolisHastings()` if no gradient serves.

    The fit gets the effort that repays itself in a run to `planned_ess`, by default the run's own.
    """

    local: Kernel | None = None
    planned_ess: float | None = None

    def __post_init__(self) -> None:
        require_kind(self, "local", Kernel | None, "LockstepHMC()")
        require(self, "planned_ess", above=0)
        if isinstance(self.local, LearnedProposal):
            raise TypeError("LearnedProposal: local must take local steps, as LockstepHMC() does.")

    def _rules(self) -> Rules:
        return Rules.of(self.local or LockstepHMC())


def jump(present: Array, offered: Array, u: Array) -> tuple[Array, Array]:
    """Independence steps, from the log-weights of the chains' points and of (step, chain) offers.

    It gives the offer that each chain holds after each step, or -1 for the point it came with, and
    each step's probability of acceptance. A weight is the target's density over the proposal's.
    """
    offered = xp.where(offered < np.inf, offered, -np.inf)
    bar = offered - xp.log(u)

    def step(held: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return xp.where(row[1] > held, row[0], held), held

    before = xp.scan(step, present, (offered, bar))[1]
    taken = xp.where(bar > before, np.arange(len(offered), dtype=np.int32)[:, None], -1)
    return xp.running_maximum(taken), xp.exp(xp.minimum(offered - before, 0.0))
