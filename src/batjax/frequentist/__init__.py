"""Tests and intervals from the profile likelihood ratio of any posterior.

Users get the functions in `__all__`. `fits` holds a posterior as a likelihood and fits it on the
host, and `toys` draws and fits pseudo-experiments in compiled chunks. Workspaces keep their
`Asymptotics`, and plots read the results that are imported here.
"""

from batjax.frequentist._analysis import Analysis as Analysis
from batjax.frequentist._asymptotic import Asymptotics as Asymptotics
from batjax.frequentist._goodness import goodness_of_fit
from batjax.frequentist._impacts import impacts
from batjax.frequentist._intervals import feldman_cousins
from batjax.frequentist._limits import cls, cls_limit
from batjax.frequentist._results import CLs as CLs
from batjax.frequentist._results import Impacts as Impacts
from batjax.frequentist._results import Significance as Significance
from batjax.frequentist._significance import significance

__all__ = ["cls", "cls_limit", "feldman_cousins", "goodness_of_fit", "impacts", "significance"]
