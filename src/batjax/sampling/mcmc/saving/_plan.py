"""The choices that a run made for itself, which a resumed run keeps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from batjax.exploration.kernels import (
    MALA,
    HamiltonianMC,
    Kernel,
    LearnedProposal,
    LockstepHMC,
    MetropolisHastings,
)

KERNELS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (MALA, HamiltonianMC, LearnedProposal, LockstepHMC, MetropolisHastings)
}


def _described(kernel: Any) -> dict[str, Any]:
    values = {field.name: getattr(kernel, field.name) for field in dataclasses.fields(kernel)}
    settings = {name: _described(x) if isinstance(x, Kernel) else x for name, x in values.items()}
    return {"kind": type(kernel).__name__, "settings": settings}


def built(described: dict[str, Any]) -> Any:
    """Settings that the kernel no longer has are dropped, and new ones take their defaults."""
    kind, given = KERNELS[described["kind"]], described["settings"]
    names = {field.name for field in dataclasses.fields(kind)} & given.keys()
    return kind(
        **{
            name: built(given[name]) if isinstance(given[name], dict) else given[name]
            for name in names
        }
    )


class Plan(NamedTuple):
    kernel: Kernel
    nchains: int
    # The goal that was chosen for a script that gave none.
    default_ess: float | None
    # Whether another kernel is to take over if this one fails.
    tentative: bool
    # How many kernels were given up before this one, and the evaluations that they took.
    attempt: int = 0
    abandoned: int = 0
    # Why their samples were given up; and whether exploration may still choose more chains.
    restarts: tuple[str, ...] = ()
    is_flexible: bool = False
    # The names that its samples have, unless they have all.
    store: Sequence[str] | None = None

    def stored(self) -> dict[str, Any]:
        return self._asdict() | {"kernel": _described(self.kernel)}

    @staticmethod
    def restored(stored: dict[str, Any]) -> "Plan":
        plan = Plan(**stored)
        restarts, store = tuple(plan.restarts), plan.store and tuple(plan.store)
        return plan._replace(kernel=built(stored["kernel"]), restarts=restarts, store=store)
