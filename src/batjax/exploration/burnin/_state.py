"""All that burn-in knows between two cycles."""

from dataclasses import dataclass

import numpy as np

from batjax.exploration.kernels import Tuning
from batjax.exploration.shape import Adjustment, Mixing, Offers
from batjax.exploration.starts import Launch
from batjax.exploration.stepping import Chains


def widths_of(factor: np.ndarray) -> np.ndarray:
    return factor if factor.ndim == 1 else np.linalg.norm(factor, axis=1)


@dataclass
class BurninState:
    chains: Chains
    tuning: Tuning
    # Which start each chain descends from, and any doubt that the search for them raised.
    ancestors: np.ndarray
    doubt: str | None
    # The metric's width in each coordinate at the start, and some rows of the last cycle.
    first_widths: np.ndarray
    visited: np.ndarray
    adjustment: Adjustment | None = None
    cycle: int = 0
    steps: int = 0
    replaced: int = 0
    # None unless a proposal has been learned; and the draws that it was judged by.
    mixing: Mixing | None = None
    offers: Offers | None = None
    done: bool = False
    separate_modes: bool = False
    not_ready_reason: str | None = "not one cycle was completed"
    # How many cycles in a row the chains have agreed, or have sat in separate modes.
    converged_cycles: int = 0
    separate_cycles: int = 0
    # The first cycle after which a proposal may be tried again.
    next_trial: int = 2
    # From this cycle on, burn-in is long enough to repay compiling the loop.
    long_from: int = 8

    @staticmethod
    def of(launch: Launch) -> "BurninState":
        chains, tuning, ancestors, doubt, _ = launch
        state = BurninState(
            chains, tuning, ancestors, doubt, widths_of(tuning.factor), chains.state.position
        )
        state.replaced = len(ancestors) - len(set(ancestors.tolist()))
        return state

    @staticmethod
    def resumed(
        chains: Chains, tuning: Tuning, adjustment: Adjustment | None, *counts: int
    ) -> "BurninState":
        """`counts` are the cycles, the steps and the replaced chains so far."""
        state = BurninState.of(Launch(chains, tuning, np.arange(len(chains.log_step)), None, 1.0))
        state.adjustment, (state.cycle, state.steps, state.replaced) = adjustment, counts
        state.long_from = 0
        return state
