"""The density protocol, posteriors, parameter shapes and transforms."""

from batjax.densities._convert import as_density
from batjax.densities._external import ExternalLikelihood
from batjax.densities._logfunc import LogFuncDensity
from batjax.densities._posterior import PosteriorDensity
from batjax.densities._prior import NamedTupleDist
from batjax.densities._protocol import AbstractDensity
from batjax.densities._transforms import NoDensityTransform, PriorToGaussian, PriorToUniform

__all__ = [
    "AbstractDensity",
    "ExternalLikelihood",
    "LogFuncDensity",
    "NamedTupleDist",
    "NoDensityTransform",
    "PosteriorDensity",
    "PriorToGaussian",
    "PriorToUniform",
    "as_density",
]
