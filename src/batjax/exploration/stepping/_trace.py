"""What a run of independence steps has seen: enough for the evidence and the modes' masses."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.shape import Offers
from batjax.exploration.stepping._jumps import Held

# A trace holds the first so many steps of all chains together, which bounds its memory.
_MOST_STEPS = 2**22
_HEAVIEST = 8


class Trace(NamedTuple):
    """Log-weights are relative to the frozen estimate of log Z."""

    # (jump, chain): the offers' log-weights, and the draws before each that missed the box.
    offered: np.ndarray
    misses: np.ndarray
    # (step, chain): the log-weights of the points held, and the component that accounts for each.
    held: np.ndarray
    component: np.ndarray
    # The points of largest weight that any chain has held, and their log-weights.
    heaviest: np.ndarray
    heaviest_log_weight: np.ndarray

    @staticmethod
    def of(offers: Offers, held: Held, position: np.ndarray, log_z: float) -> "Trace":
        log_weight = (held.log_weight - log_z).astype(np.float32)
        return Trace(
            (offers.log_weight - log_z).astype(np.float32),
            offers.misses.astype(np.int16),
            log_weight,
            held.component.astype(np.int16),
            *_heaviest(position.reshape(log_weight.size, -1), log_weight.ravel()),
        )

    @staticmethod
    def joined(parts: "list[Trace]") -> "Trace":
        *columns, position, log_weight = map(np.concatenate, zip(*parts, strict=True))
        steps = _MOST_STEPS // columns[0].shape[1]
        offered, misses, held, component = (column[:steps] for column in columns)
        return Trace(offered, misses, held, component, *_heaviest(position, log_weight))

    @property
    def all_log_weights(self) -> np.ndarray:
        """Those of all draws from the normalised proposal."""
        missed = np.full(self.misses.sum(dtype=int), -np.inf)
        return np.append(self.offered.astype(float), missed)


def _heaviest(position: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same points however the steps are cut into parts."""
    rows = np.flatnonzero(log_weight > 0)
    rows = rows[np.unique(log_weight[rows], return_index=True)[1][: -_HEAVIEST - 1 : -1]]
    return position[rows], log_weight[rows]
