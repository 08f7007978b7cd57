"""One step of the chains, and the rules that tune it: a file for each kernel.

The driver and the compiled fit use the kernels, their `Rules` and the records imported here.
"""

from batjax.sampling.mcmc.kernels._gradient_kernel import (
    DIVERGENCES_TOLERATED as DIVERGENCES_TOLERATED,
)
from batjax.sampling.mcmc.kernels._kernel import PATTERN as PATTERN
from batjax.sampling.mcmc.kernels._kernel import Density as Density
from batjax.sampling.mcmc.kernels._kernel import Kernel as Kernel
from batjax.sampling.mcmc.kernels._kernel import Move as Move
from batjax.sampling.mcmc.kernels._kernel import Rules as Rules
from batjax.sampling.mcmc.kernels._kernel import State as State
from batjax.sampling.mcmc.kernels._kernel import Step as Step
from batjax.sampling.mcmc.kernels._kernel import Tuning as Tuning
from batjax.sampling.mcmc.kernels._kernel import displace as displace
from batjax.sampling.mcmc.kernels._kernel import metropolis as metropolis
from batjax.sampling.mcmc.kernels._kernel import whitened_state as whitened_state
from batjax.sampling.mcmc.kernels._learned import LearnedProposal as LearnedProposal
from batjax.sampling.mcmc.kernels._learned import jump as jump
from batjax.sampling.mcmc.kernels._lockstep import MALA as MALA
from batjax.sampling.mcmc.kernels._lockstep import LockstepHMC as LockstepHMC
from batjax.sampling.mcmc.kernels._lockstep import LockstepRules as LockstepRules
from batjax.sampling.mcmc.kernels._metric import DENSE_LIMIT as DENSE_LIMIT
from batjax.sampling.mcmc.kernels._metric import Update as Update
from batjax.sampling.mcmc.kernels._metric import compose as compose
from batjax.sampling.mcmc.kernels._metropolis import MetropolisHastings as MetropolisHastings
from batjax.sampling.mcmc.kernels._nuts import HamiltonianMC as HamiltonianMC
from batjax.sampling.mcmc.kernels._records import FEW_DIMENSIONS as FEW_DIMENSIONS
from batjax.sampling.mcmc.kernels._records import Cycle as Cycle
from batjax.sampling.mcmc.kernels._records import Fault as Fault
from batjax.sampling.mcmc.kernels._records import Note as Note
from batjax.sampling.mcmc.kernels._records import positions as positions
