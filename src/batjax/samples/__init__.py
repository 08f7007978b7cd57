"""Results and their statistics."""

from batjax.samples._comparison import Comparison, MarginalTests
from batjax.samples._convergence import (
    BrooksGelmanConvergence,
    GelmanRubinConvergence,
    RankNormalizedRhatConvergence,
)
from batjax.samples._ess import GeyerESS, SokalESS
from batjax.samples._evidence import Evidence, bayes_factor
from batjax.samples._marginal import BinnedModeEstimator, SampleMedianEstimator
from batjax.samples._result import Result, Target
from batjax.samples._summary import Summary
from batjax.samples._vector import DensitySampleVector

__all__ = [
    "BinnedModeEstimator",
    "BrooksGelmanConvergence",
    "Comparison",
    "DensitySampleVector",
    "Evidence",
    "GelmanRubinConvergence",
    "GeyerESS",
    "MarginalTests",
    "RankNormalizedRhatConvergence",
    "Result",
    "SampleMedianEstimator",
    "SokalESS",
    "Summary",
    "Target",
    "bayes_factor",
]
