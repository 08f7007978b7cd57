"""A posterior as a likelihood with bounds and auxiliary measurements, and its fits on the host.

An `Experiment` is the likelihood, and a `Fitter` fits one `DataSet` of it. A likelihood with many
parameters of single bins, or with several branches, may describe its `Structure`.
"""

from batjax.frequentist.fits._experiment import DataSet as DataSet
from batjax.frequentist.fits._experiment import Experiment as Experiment
from batjax.frequentist.fits._fitter import RESTARTS as RESTARTS
from batjax.frequentist.fits._fitter import Bounds as Bounds
from batjax.frequentist.fits._fitter import Fitter as Fitter
from batjax.frequentist.fits._fitter import best_fit as best_fit
from batjax.frequentist.fits._fitter import fitting as fitting
from batjax.frequentist.fits._fitter import holding as holding
from batjax.frequentist.fits._frame import Information as Information
from batjax.frequentist.fits._minimize import Minimum as Minimum
from batjax.frequentist.fits._simulate import Simulate as Simulate
from batjax.frequentist.fits._structure import Structure as Structure
