"""The samples of a run: blocks in the user's space, where they are held, and when to stop.

The driver, the checkpoint and the compiled fit use the names imported here.
"""

from batjax.sampling.mcmc.production._blocks import Block as Block
from batjax.sampling.mcmc.production._blocks import Columns as Columns
from batjax.sampling.mcmc.production._blocks import as_block as as_block
from batjax.sampling.mcmc.production._blocks import selected as selected
from batjax.sampling.mcmc.production._blocks import step_columns as step_columns
from batjax.sampling.mcmc.production._production import Goal as Goal
from batjax.sampling.mcmc.production._production import Production as Production
from batjax.sampling.mcmc.production._rows import as_samples as as_samples
from batjax.sampling.mcmc.production._selection import Moments as Moments
from batjax.sampling.mcmc.production._selection import Selection as Selection
from batjax.sampling.mcmc.production._storage import claim_folder as claim_folder
