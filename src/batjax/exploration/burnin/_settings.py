"""The limits of burn-in."""

from dataclasses import dataclass

from batjax.validation import require, require_count


@dataclass(frozen=True, kw_only=True)
class MCMCBurnin:
    """Burn-in takes `min_cycles` to `max_cycles` cycles, and at most `max_time` seconds.

    Fitting a `LearnedProposal` counts as two cycles.
    """

    min_cycles: int = 5
    max_cycles: int = 30
    max_time: float | None = None

    def __post_init__(self) -> None:
        require_count(self, "min_cycles", "max_cycles")
        require(self, "max_time", above=0)
