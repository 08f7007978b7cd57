"""An MCMC run in a checkpoint, and the migration of older ones. The driver uses these names."""

from batjax.sampling.mcmc.saving._format_1 import migrate_format_1 as migrate_format_1
from batjax.sampling.mcmc.saving._format_1 import plan_of_format_1 as plan_of_format_1
from batjax.sampling.mcmc.saving._plan import Plan as Plan
from batjax.sampling.mcmc.saving._saved import SavedRun as SavedRun
from batjax.sampling.mcmc.saving._saved import Standing as Standing
from batjax.sampling.mcmc.saving._saved import plan_in as plan_in
