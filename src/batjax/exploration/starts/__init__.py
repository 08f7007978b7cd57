"""From the prior, or from given points, to chains that are ready for their first step.

The driver uses a `Launcher`, and the compiled fit `approach`.
"""

from batjax.exploration.starts._approach import approach as approach
from batjax.exploration.starts._init import MCMCInit as MCMCInit
from batjax.exploration.starts._init import find_starts as find_starts
from batjax.exploration.starts._launch import Launch as Launch
from batjax.exploration.starts._launch import Launcher as Launcher
from batjax.exploration.starts._launch import UnusableGradientError as UnusableGradientError
from batjax.exploration.starts._probes import improper_error as improper_error
from batjax.exploration.starts._probes import refuse_flat_ridge as refuse_flat_ridge
