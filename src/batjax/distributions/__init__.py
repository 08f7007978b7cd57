"""Probability distributions. Names and parameter order follow Distributions.jl."""

from batjax.distributions._base import Distribution, Sampleable
from batjax.distributions._bounded import CircularUniform, LogUniform, Triangular, Uniform, VonMises
from batjax.distributions._convert import as_distribution
from batjax.distributions._counts import (
    Bernoulli,
    Binomial,
    DiscreteUniform,
    Geometric,
    Hypergeometric,
    NegativeBinomial,
    Poisson,
)
from batjax.distributions._elliptical import MvNormal, MvStudentT
from batjax.distributions._extreme import Exponential, Frechet, Gumbel, Pareto, Rayleigh, Weibull
from batjax.distributions._gamma import (
    Beta,
    Chi,
    Chisq,
    FDist,
    Gamma,
    InverseGamma,
    InverseGaussian,
)
from batjax.distributions._normal import (
    HalfNormal,
    Levy,
    LogNormal,
    Normal,
    SkewNormal,
    SplitNormal,
)
from batjax.distributions._support import Support
from batjax.distributions._symmetric import Cauchy, HalfCauchy, Laplace, Logistic, StudentT

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "Cauchy",
    "Chi",
    "Chisq",
    "CircularUniform",
    "DiscreteUniform",
    "Distribution",
    "Exponential",
    "FDist",
    "Frechet",
    "Gamma",
    "Geometric",
    "Gumbel",
    "HalfCauchy",
    "HalfNormal",
    "Hypergeometric",
    "InverseGamma",
    "InverseGaussian",
    "Laplace",
    "Levy",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "MvNormal",
    "MvStudentT",
    "NegativeBinomial",
    "Normal",
    "Pareto",
    "Poisson",
    "Rayleigh",
    "Sampleable",
    "SkewNormal",
    "SplitNormal",
    "StudentT",
    "Support",
    "Triangular",
    "Uniform",
    "VonMises",
    "Weibull",
    "as_distribution",
]
