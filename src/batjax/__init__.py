"""batjax: Bayesian analysis on JAX. Everything is a density, and a few verbs act on any density."""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from batjax import distributions as distributions
from batjax.densities import *
from batjax.errors import *
from batjax.execution import *
from batjax.integration import *
from batjax.optimization import *
from batjax.samples import *
from batjax.sampling import *
from batjax.verbs import *

__version__ = "0.1.0"
