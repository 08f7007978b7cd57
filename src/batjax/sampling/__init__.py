"""Sampling algorithms: one a file, and one MCMC driver for all kernels."""

from batjax.sampling._burnin import MCMCBurnin
from batjax.sampling._iid import IIDSampling
from batjax.sampling._init import MCMCInit
from batjax.sampling._lockstep import MALA, LockstepHMC
from batjax.sampling._mcmc import MCMCSampling
from batjax.sampling._metropolis import MetropolisHastings
from batjax.sampling._nuts import HamiltonianMC
from batjax.sampling._resampling import OrderedResampling, RandResampling

__all__ = [
    "MALA",
    "HamiltonianMC",
    "IIDSampling",
    "LockstepHMC",
    "MCMCBurnin",
    "MCMCInit",
    "MCMCSampling",
    "MetropolisHastings",
    "OrderedResampling",
    "RandResampling",
]
