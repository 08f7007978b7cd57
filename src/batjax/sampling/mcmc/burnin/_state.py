"""All that burn-in knows between two cycles, which is what a checkpoint keeps of it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from batjax.sampling.mcmc.kernels import State, Tuning
from batjax.sampling.mcmc.stepping import Chains
from batjax.sampling.shape import Adjustment, Centring, Mixing, Proposal, Skew


def chains_from(stored: Any) -> Chains:
    state, *rest = stored
    return Chains(State(*state), *rest)


@dataclass
class BurninState:
    chains: Chains
    tuning: Tuning
    # Which start each chain descends from, and any doubt that the search for them raised.
    ancestors: np.ndarray
    doubt: str | None
    evaluations: int
    # The metric's width in each coordinate at the start.
    first_widths: np.ndarray
    adjustment: Adjustment | None = None
    # None unless a proposal has been learned.
    mixing: Mixing | None = None
    cycle: int = 0
    steps: int = 0
    replaced: int = 0
    done: bool = False
    separate_modes: bool = False
    # Why the chains are not ready; None once they are.
    amiss: str | None = "not one cycle was completed"
    # How many cycles in a row the chains have agreed, or have sat in separate modes.
    converged_cycles: int = 0
    separate_cycles: int = 0
    # The first cycle after which a proposal may be tried again.
    next_trial: int = 2
    # From this cycle on, burn-in is long enough to repay compiling the loop.
    long_from: int = 8
    # How often burn-in was opened again, and how often a long stretch of samples was lost to that.
    reopened: int = 0
    late_reopened: int = 0

    def stored(self) -> dict[str, Any]:
        stored = {field.name: getattr(self, field.name) for field in fields(self)}
        return stored | {"adjustment": self.adjustment and self.adjustment._asdict()}

    @staticmethod
    def restored(stored: dict[str, Any]) -> "BurninState":
        state = BurninState(**stored)
        state.chains, state.tuning = chains_from(stored["chains"]), Tuning(*stored["tuning"])
        if arrays := stored["adjustment"]:
            state.adjustment = (Skew if arrays.keys() == set(Skew._fields) else Centring)(**arrays)
        if stored["mixing"]:
            proposal, *rates = stored["mixing"]
            state.mixing = Mixing(Proposal(*proposal), *rates)
        return state
