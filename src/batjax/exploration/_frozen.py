"""All that exploration has learnt, as one immutable object."""

from enum import Flag, auto
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.exploration.kernels import Tuning
from batjax.exploration.mixture import Modes
from batjax.exploration.search import Summits
from batjax.exploration.shape import POOR_STEPS, Adjustment, Centring, Mixing, Proposal, Skew
from batjax.exploration.stepping import Chains, chains_from


class Concern(Flag):
    """What a doubt is about, for code that has to act on it."""

    OTHER = 0
    # A mode may be missing, or have the wrong mass.
    MODES = auto()
    # Another local kernel might do better.
    KERNEL = auto()


class Doubt(NamedTuple):
    message: str
    # Whether it makes the samples unusable.
    fatal: bool = False
    concern: Concern = Concern.OTHER


INCOMPLETE = Doubt(
    "The search for modes ran out of evaluations while its last rounds still found new mass, so a "
    "mode may be missing. Compare several seeds, or narrow the prior.",
    concern=Concern.MODES,
)


class Summary(NamedTuple):
    """What the diagnostics say of exploration."""

    evaluations: int = 0
    cycles: int = 0
    steps: int = 0
    replaced: int = 0
    step_size: float = np.nan
    # The fewest steps, of all chains together, that one effective sample is thought to take.
    steps_per_sample: float = 1.5
    # The share of the steps that are independence steps.
    independence: float = 0.0


class Objection(NamedTuple):
    """How sampling has shown an exploration to be wrong, and the rows at which it has."""

    cause: str
    position: np.ndarray


class Exploration(NamedTuple):
    # The coordinates: where the seams of circular parameters lie, and any centring or skew.
    turns: np.ndarray | None
    adjustment: Adjustment | None
    # The kernel, with `mixing` if there is a proposal, and the chains that are to begin with it.
    tuning: Tuning
    mixing: Mixing | None
    chains: Chains
    # In turns for circular parameters; there are none if the density was not searched.
    summits: Summits
    modes: Modes
    doubts: tuple[Doubt, ...]
    summary: Summary

    def frozen(self) -> "Exploration":
        """With arrays of its own, which cannot be written to."""

        def locked(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray):
                (leaf := leaf.copy()).flags.writeable = False
            return leaf

        return jax.tree.map(locked, self)

    def doubts_modes(self) -> bool:
        return any(Concern.MODES in doubt.concern for doubt in self.doubts)

    @property
    def is_exhausted(self) -> bool:
        """Whether it ran out of evaluations with an open search and a very poor proposal."""
        is_poor = self.mixing and self.mixing.steps_per_sample > 4 * POOR_STEPS
        return bool(is_poor) and INCOMPLETE in self.doubts

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {
            "adjustment": self.adjustment and self.adjustment._asdict(),
            "doubts": [(*doubt[:2], doubt.concern.value) for doubt in self.doubts],
        }

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Exploration":
        arrays, mixing = stored["adjustment"], stored["mixing"]
        return Exploration(
            stored["turns"],
            arrays and (Skew if arrays.keys() == set(Skew._fields) else Centring)(**arrays),
            Tuning.restored(stored["tuning"]),
            mixing and Mixing(Proposal(*mixing[0]), *mixing[1:]),
            chains_from(stored["chains"]),
            Summits(*stored["summits"]),
            Modes(*stored["modes"]),
            tuple(Doubt(text, fatal, Concern(kind)) for text, fatal, kind in stored["doubts"]),
            Summary(*stored["summary"]),
        ).frozen()
