"""Sampling algorithms: one a file, and one MCMC driver for all kernels."""

from batjax.sampling._burnin import MCMCBurnin
from batjax.sampling._iid import IIDSampling
from batjax.sampling._init import MCMCInit
from batjax.sampling._lockstep import MALA, LockstepHMC
from batjax.sampling._mcmc import MCMCSampling
from batjax.sampling._metropolis import MetropolisHastings
from batjax.sampling._nested import NestedSampling
from batjax.sampling._nuts import HamiltonianMC
from batjax.sampling._resampling import OrderedResampling, RandResampling
from batjax.sampling._smc import TemperedSMC
from batjax.sampling._weighting import GridSampler, PriorImportanceSampler, SobolSampler

__all__ = [
    "MALA",
    "GridSampler",
    "HamiltonianMC",
    "IIDSampling",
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
