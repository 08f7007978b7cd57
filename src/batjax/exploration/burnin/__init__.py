"""Burn-in: its cycles, what it learns between them, and its state.

The explorer uses `Burnin` and `Learner`. The compiled fit shares the functions of `between`.
"""

from batjax.exploration.burnin._burnin import Burnin as Burnin
from batjax.exploration.burnin._learner import Learner as Learner
from batjax.exploration.burnin._settings import MCMCBurnin as MCMCBurnin
from batjax.exploration.burnin._state import BurninState as BurninState
from batjax.exploration.burnin._stragglers import any_lags as any_lags
from batjax.exploration.burnin._stragglers import few_survive as few_survive
from batjax.exploration.burnin._stragglers import replacements as replacements
from batjax.exploration.burnin._stragglers import stuck_chains as stuck_chains
