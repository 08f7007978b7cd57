"""One step of the chains, and the rules that tune it: a file for each kernel.

The driver and the compiled fit use the kernels, their `Rules` and the records imported here.
"""

from batjax.exploration.kernels._gibbs import with_discrete as with_discrete
from batjax.exploration.kernels._gradient_kernel import (
    DIVERGENCES_TOLERATED as DIVERGENCES_TOLERATED,
)
from batjax.exploration.kernels._kernel import PATTERN as PATTERN
from batjax.exploration.kernels._kernel import Density as Density
from batjax.exploration.kernels._kernel import Kernel as Kernel
from batjax.exploration.kernels._kernel import Move as Move
from batjax.exploration.kernels._kernel import Rules as Rules
from batjax.exploration.kernels._kernel import State as State
from batjax.exploration.kernels._kernel import Step as Step
from batjax.exploration.kernels._kernel import Tuning as Tuning
from batjax.exploration.kernels._kernel import displace as displace
from batjax.exploration.kernels._kernel import metropolis as metropolis
from batjax.exploration.kernels._kernel import whitened_state as whitened_state
from batjax.exploration.kernels._learned import LearnedProposal as LearnedProposal
from batjax.exploration.kernels._learned import jump as jump
from batjax.exploration.kernels._lockstep import MALA as MALA
from batjax.exploration.kernels._lockstep import LockstepHMC as LockstepHMC
from batjax.exploration.kernels._lockstep import LockstepRules as LockstepRules
from batjax.exploration.kernels._metric import DENSE_LIMIT as DENSE_LIMIT
from batjax.exploration.kernels._metric import Update as Update
from batjax.exploration.kernels._metric import compose as compose
from batjax.exploration.kernels._metropolis import MetropolisHastings as MetropolisHastings
from batjax.exploration.kernels._nuts import HamiltonianMC as HamiltonianMC
from batjax.exploration.kernels._records import FEW_DIMENSIONS as FEW_DIMENSIONS
from batjax.exploration.kernels._records import Cycle as Cycle
from batjax.exploration.kernels._records import Fault as Fault
from batjax.exploration.kernels._records import Note as Note
from batjax.exploration.kernels._records import positions as positions
