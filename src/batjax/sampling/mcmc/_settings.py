"""The settings of an MCMC run."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from batjax.densities import Points, PriorToGaussian, Transform
from batjax.exploration.burnin import MCMCBurnin
from batjax.exploration.kernels import Kernel
from batjax.exploration.starts import MCMCInit
from batjax.samples import BrooksGelmanConvergence, ConvergenceTest
from batjax.sampling.mcmc._limits import MOST_STEPS
from batjax.validation import require, require_count, require_kind


@dataclass(frozen=True)
class Settings:
    """The fields of `MCMCSampling`, which documents them."""

    mcalg: Kernel | None = None
    _: KW_ONLY
    nchains: int | None = None
    nsteps: int | None = None
    target_ess: float | None = None
    max_time: float | None = None
    maxevals: int | None = None
    thin: int = 1
    store: Sequence[str] | None = None
    storage: str | None = None
    trafo: Transform = field(default_factory=PriorToGaussian)
    init: MCMCInit | Points | None = field(default_factory=MCMCInit)
    burnin: MCMCBurnin = field(default_factory=MCMCBurnin)
    convergence: ConvergenceTest = field(default_factory=BrooksGelmanConvergence)
    schedule: Literal["adaptive", "fixed"] | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        require_count(self, "nchains", "nsteps", "thin", "maxevals")
        require(self, "target_ess", "max_time", above=0)
        for name in ("nsteps", "target_ess"):
            if (getattr(self, name) or 0) > MOST_STEPS:
                raise ValueError(
                    f"MCMCSampling: {name} can be at most {MOST_STEPS}, the steps that a chain can "
                    f"count, got {getattr(self, name):g}."
                )
        require_kind(self, "mcalg", Kernel | None, "MetropolisHastings()")
        require_kind(self, "trafo", Transform, "PriorToGaussian()")
        require_kind(self, "burnin", MCMCBurnin, "MCMCBurnin(max_cycles=50)")
        require_kind(self, "convergence", ConvergenceTest, "BrooksGelmanConvergence()")
        if self.schedule not in (None, "adaptive", "fixed"):
            raise ValueError(
                f'MCMCSampling: schedule must be "adaptive" or "fixed", got {self.schedule!r}.'
            )
        if self.store is not None:
            is_several = isinstance(self.store, Iterable) and not isinstance(self.store, str)
            names = list(self.store) if is_several else [self.store]
            if not (names and all(isinstance(name, str) for name in names)):
                raise TypeError(
                    'MCMCSampling: store must be the names to keep, such as ["mass", "width"], got '
                    f"{self.store!r}."
                )
            object.__setattr__(self, "store", tuple(sorted(set(names))))
        if self.storage is not None:
            object.__setattr__(self, "storage", os.fspath(self.storage))
        if not isinstance(self.init, MCMCInit):
            object.__setattr__(self, "init", MCMCInit(points=self.init))


def starts_of(settings: Settings) -> MCMCInit:
    """`init`, which is an `MCMCInit` however it was given."""
    assert isinstance(settings.init, MCMCInit)
    return settings.init
