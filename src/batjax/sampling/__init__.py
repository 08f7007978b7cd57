"""Sampling algorithms: `mcmc` for chains, `populations` for nested sampling and SMC, and `direct`.

Users get the algorithms in `__all__`. The integrators also use `Integrand`, which evaluates a
density in batches.
"""

from batjax.exploration.burnin import MCMCBurnin
from batjax.exploration.kernels import (
    MALA,
    HamiltonianMC,
    LearnedProposal,
    LockstepHMC,
    MetropolisHastings,
)
from batjax.exploration.starts import MCMCInit
from batjax.sampling._integrand import Integrand as Integrand
from batjax.sampling._integrand import NowhereError as NowhereError
from batjax.sampling._integrand import default_budget as default_budget
from batjax.sampling._integrand import evaluate_batch as evaluate_batch
from batjax.sampling.direct import (
    GridSampler,
    IIDSampling,
    OrderedResampling,
    PriorImportanceSampler,
    RandResampling,
    SobolSampler,
)
from batjax.sampling.mcmc import MCMCSampling
from batjax.sampling.populations import NestedSampling, TemperedSMC

__all__ = [
    "MALA",
    "GridSampler",
    "HamiltonianMC",
    "IIDSampling",
    "LearnedProposal",
    "LockstepHMC",
    "MCMCBurnin",
    "MCMCInit",
    "MCMCSampling",
    "MetropolisHastings",
    "NestedSampling",
    "OrderedResampling",
    "PriorImportanceSampler",
    "RandResampling",
    "SobolSampler",
    "TemperedSMC",
]
