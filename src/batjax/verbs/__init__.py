"""The verbs: convert the target, choose the default, delegate, record.

`batch` has those that fit many data sets. Users and other packages get `__all__`.
"""

from batjax.verbs._compare import bat_compare
from batjax.verbs._defaults import bat_default
from batjax.verbs._main import bat_findmode, bat_integrate, bat_sample
from batjax.verbs._prior_from import prior_from
from batjax.verbs._reweight import bat_reweight
from batjax.verbs._small import (
    bat_convergence,
    bat_eff_sample_size,
    bat_findmedian,
    bat_initval,
    bat_marginalmode,
    bat_transform,
)
from batjax.verbs.batch import Calibration, bat_batch, bat_calibrate

__all__ = [
    "Calibration",
    "bat_batch",
    "bat_calibrate",
    "bat_compare",
    "bat_convergence",
    "bat_default",
    "bat_eff_sample_size",
    "bat_findmedian",
    "bat_findmode",
    "bat_initval",
    "bat_integrate",
    "bat_marginalmode",
    "bat_reweight",
    "bat_sample",
    "bat_transform",
    "prior_from",
]
