"""Results and their statistics, and the `Target` that a verb hands to an algorithm.

Users get `__all__`. Other packages read samples through `SampleTable.of(samples)` and a target
through `Given.of(target)`, and use the functions of a table that are imported here.
"""

from batjax.samples._anesthetic import nested_record as nested_record
from batjax.samples._comparison import Comparison, MarginalTests
from batjax.samples._comparison import ExactMarginal as ExactMarginal
from batjax.samples._comparison import columns_of as columns_of
from batjax.samples._comparison import compare_marginal as compare_marginal
from batjax.samples._convergence import (
    BrooksGelmanConvergence,
    GelmanRubinConvergence,
    RankNormalizedRhatConvergence,
)
from batjax.samples._convergence import ChainRows as ChainRows
from batjax.samples._convergence import Convergence as Convergence
from batjax.samples._convergence import ConvergenceTest as ConvergenceTest
from batjax.samples._convergence import chains_of as chains_of
from batjax.samples._convergence import judge as judge
from batjax.samples._convergence import stands_still as stands_still
from batjax.samples._convergence import worst_direction as worst_direction
from batjax.samples._derived import likelihood_of as likelihood_of
from batjax.samples._derived import seam_doubts as seam_doubts
from batjax.samples._ess import EssEstimator as EssEstimator
from batjax.samples._ess import GeyerESS, SokalESS
from batjax.samples._ess import effective_sizes as effective_sizes
from batjax.samples._estimate import estimate_of as estimate_of
from batjax.samples._evidence import BayesFactor as BayesFactor
from batjax.samples._evidence import Evidence, bayes_factor
from batjax.samples._exchange import equal_chains as equal_chains
from batjax.samples._exchange import flat_columns as flat_columns
from batjax.samples._exchange import optional as optional
from batjax.samples._intervals import check_level as check_level
from batjax.samples._intervals import ends_sharply as ends_sharply
from batjax.samples._likelihoods import Events as Events
from batjax.samples._likelihoods import Observed as Observed
from batjax.samples._likelihoods import events_of as events_of
from batjax.samples._marginal import BinnedModeEstimator, SampleMedianEstimator
from batjax.samples._marginal import marginal_modes as marginal_modes
from batjax.samples._marginal import marginal_of as marginal_of
from batjax.samples._mode import Mode as Mode
from batjax.samples._paper import Fits as Fits
from batjax.samples._paper import labels_among as labels_among
from batjax.samples._paper import parameter_table
from batjax.samples._paper import tables_of as tables_of
from batjax.samples._printing import percent as percent
from batjax.samples._result import Given as Given
from batjax.samples._result import Result, Target
from batjax.samples._result import SamplesLike as SamplesLike
from batjax.samples._result import TargetLike as TargetLike
from batjax.samples._summary import Summary
from batjax.samples._summary import global_mode as global_mode
from batjax.samples._table import Origin as Origin
from batjax.samples._table import SampleTable as SampleTable
from batjax.samples._vector import DensitySampleVector
from batjax.samples._vector import vector_of as vector_of
from batjax.samples._vector import with_origin as with_origin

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
    "parameter_table",
]
