"""batjax: Bayesian analysis on JAX. Everything is a density, and a few verbs act on any density."""

import importlib as _importlib
import os as _os
import types as _types
import typing as _typing

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from batjax import distributions as distributions
from batjax._renamed import hint as _hint
from batjax.densities import *
from batjax.errors import *
from batjax.execution import *
from batjax.integration import *
from batjax.io import bat_read as bat_read
from batjax.io import bat_write as bat_write
from batjax.optimization import *
from batjax.samples import *
from batjax.sampling import *
from batjax.staging import use_cache as _use_cache
from batjax.verbs import *

if _typing.TYPE_CHECKING:
    from batjax import algebra as algebra
    from batjax import fitting as fitting
    from batjax import frequentist as frequentist
    from batjax import histfactory as histfactory
    from batjax import interop as interop
    from batjax import likelihoods as likelihoods
    from batjax import plot as plot
    from batjax import ppl as ppl

_use_cache()

__version__ = "0.1.0"
__all__ = sorted(
    name
    for name, value in globals().items()
    if not name.startswith("_") and not isinstance(value, _types.ModuleType)
)

_LOADED_ON_USE = (
    "algebra",
    "fitting",
    "frequentist",
    "histfactory",
    "interop",
    "likelihoods",
    "plot",
    "ppl",
)


def __getattr__(name: str) -> _types.ModuleType:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module 'batjax' has no attribute {name!r}{_hint(name)}")
    return _importlib.import_module(f"batjax.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_LOADED_ON_USE})
