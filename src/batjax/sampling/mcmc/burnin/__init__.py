"""Burn-in: its cycles, what it learns between them, and its state.

The driver uses `Burnin` and `Learner`. The compiled fit shares the functions of `between`.
"""

from batjax.sampling.mcmc.burnin._burnin import Burnin as Burnin
from batjax.sampling.mcmc.burnin._burnin import first_state as first_state
from batjax.sampling.mcmc.burnin._learner import Learner as Learner
from batjax.sampling.mcmc.burnin._settings import MCMCBurnin as MCMCBurnin
from batjax.sampling.mcmc.burnin._state import BurninState as BurninState
from batjax.sampling.mcmc.burnin._state import chains_from as chains_from
from batjax.sampling.mcmc.burnin._stragglers import any_lags as any_lags
from batjax.sampling.mcmc.burnin._stragglers import replacements as replacements
from batjax.sampling.mcmc.burnin._stragglers import stuck_chains as stuck_chains
