"""Mathematics that knows nothing of densities: random streams, roots, tables, logarithms.

Other packages use the names imported here, the functions of `special`, and the modules without
an underscore as namespaces: `dispatch`, `weighted`, `autocorrelation`, `quadrature`, `chebyshev`.
"""

from batjax.numerics._binning import bin_edges as bin_edges
from batjax.numerics._differences import bending_lengths as bending_lengths
from batjax.numerics._differences import resolution as resolution
from batjax.numerics._logspace import LOG_2 as LOG_2
from batjax.numerics._logspace import LOG_2PI as LOG_2PI
from batjax.numerics._logspace import complete_tails as complete_tails
from batjax.numerics._logspace import log1mexp as log1mexp
from batjax.numerics._logspace import log1p_square as log1p_square
from batjax.numerics._logspace import log_add as log_add
from batjax.numerics._logspace import log_beta as log_beta
from batjax.numerics._logspace import log_beta_kernel as log_beta_kernel
from batjax.numerics._logspace import log_binomial as log_binomial
from batjax.numerics._logspace import log_cumsum as log_cumsum
from batjax.numerics._logspace import log_gamma_density as log_gamma_density
from batjax.numerics._logspace import log_gamma_kernel as log_gamma_kernel
from batjax.numerics._logspace import log_poisson as log_poisson
from batjax.numerics._logspace import log_poisson_peak as log_poisson_peak
from batjax.numerics._logspace import log_subtract as log_subtract
from batjax.numerics._logspace import logsumexp as logsumexp
from batjax.numerics._logspace import polynomial as polynomial
from batjax.numerics._logspace import safe_log as safe_log
from batjax.numerics._logspace import sinc as sinc
from batjax.numerics._logspace import softplus as softplus
from batjax.numerics._logspace import xlogy as xlogy
from batjax.numerics._poisson import draw_counts as draw_counts
from batjax.numerics._poisson import draw_normal as draw_normal
from batjax.numerics._poisson import poisson_at_score as poisson_at_score
from batjax.numerics._roots import first_integer as first_integer
from batjax.numerics._roots import increasing_root as increasing_root
from batjax.numerics._roots import refine_maximum as refine_maximum
from batjax.numerics._streams import Seed as Seed
from batjax.numerics._streams import Stream as Stream
from batjax.numerics._streams import as_key as as_key
from batjax.numerics._streams import record_seed as record_seed
from batjax.numerics._tables import Table as Table
from batjax.numerics._tables import tabulate as tabulate
from batjax.numerics._window import legendre_transform as legendre_transform
from batjax.numerics._window import log_around_peak as log_around_peak
from batjax.numerics._window import log_window as log_window
