"""What a checkpoint holds of an MCMC run. docs/batch-jobs.md has the format.

The samples, the chains' points and the plan are in the user's terms, and any release goes on from
them. The exploration and the chains' inner state belong to the build that wrote them.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from batjax.execution import Section, build
from batjax.exploration import Exploration, Objection, Summary
from batjax.exploration.stepping import Chains, Totals, Trace
from batjax.sampling.mcmc.production import Block, Moments
from batjax.sampling.mcmc.saving._plan import Plan


class Standing(NamedTuple):
    """Where a run stood when it last froze an exploration, or gave one up."""

    summary: Summary
    # The entries that vary, for each chain.
    points: list[np.ndarray]
    # The stretches of samples that earlier builds drew.
    kept: list[str]
    # The name of the present exploration, and of its stretch of samples unless it was given up.
    epoch: str
    stretch: str | None
    # The cause of each restart so far.
    restarts: Sequence[str] = ()
    # None if another build wrote them.
    exploration: Exploration | None = None
    objection: Objection | None = None


def plan_in(section: Section) -> Plan | None:
    stored = section.get("plan")
    return stored and Plan.restored(stored)


class SavedRun:
    """One kernel's part of the file. Without a file it keeps nothing."""

    def __init__(self, section: Section, attempt: int, *, is_written: bool = True) -> None:
        self._whole, self._section = section, section.within("attempt", attempt)
        self._attempt, self._is_written = attempt, is_written

    def __bool__(self) -> bool:
        return bool(self._section) and self._is_written

    def for_reading(self) -> "SavedRun":
        return SavedRun(self._whole, self._attempt, is_written=False)

    def save_plan(self, plan: Plan) -> None:
        if self and plan_in(self._whole) != plan:
            self._whole.put("plan", plan.stored())

    def standing(self) -> Standing | None:
        if not (stored := self._section.get("standing")):
            return None
        summary = Summary(
            **{name: x for name, x in stored["summary"].items() if name in Summary._fields}
        )
        names = {"points", "kept", "epoch", "stretch", "restarts"} & stored.keys()
        public = Standing(summary, **{name: stored[name] for name in names})
        if stored["build"] != build():
            return public
        objection = stored["objection"] and Objection(*stored["objection"])
        return public._replace(
            exploration=Exploration.restored(stored["exploration"]), objection=objection
        )

    def save_standing(self, standing: Standing) -> None:
        private = {
            "build": standing.exploration and build(),
            "exploration": standing.exploration and standing.exploration.stored(),
        }
        self._section.put(
            "standing", standing._asdict() | {"summary": standing.summary._asdict()} | private
        )

    def rounds(self, epoch: str) -> Section:
        """For the rounds of one exploration, which a resumed run of the same build replays."""
        return self._section.within("rounds", epoch) if self else Section()

    def blocks(self, stretch: str) -> Iterator[tuple[Block, Any]]:
        """Each with the chains' inner state at its end."""
        section = self._section.within("samples", stretch)
        for start in sorted(map(int, section.names())):
            stored = section.get(start)
            fields = (stored[name] for name in ("stop", "columns", "counts"))
            trace = stored.get("trace") and Trace(*stored["trace"])
            moments = stored.get("moments") and Moments(*stored["moments"])
            block = Block(*fields, Totals(*stored["totals"]), stored["nan_example"], trace, moments)  # type: ignore[call-arg]
            yield block, stored["chains"]

    def save_block(self, stretch: str, start: int, block: Block, chains: Chains | None) -> None:
        if self:
            self._section.within("samples", stretch).put(
                start, block._asdict() | {"chains": chains}
            )
