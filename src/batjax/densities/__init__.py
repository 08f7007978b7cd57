"""The density protocol, priors, posteriors, parameter shapes and transforms.

Users get `__all__`. Algorithms see a density as a `Space`, and a prior as its `Levels`. They also
use `Layout`, the search for starts, and the calls into users' code that are imported here.
Frequentist tests see a posterior as its `Factor`s, and a likelihood as its `Outcomes`.
"""

from batjax.densities._byproducts import Byproducts as Byproducts
from batjax.densities._byproducts import Derived as Derived
from batjax.densities._combine import Factor as Factor
from batjax.densities._combine import combine
from batjax.densities._combine import factors_of as factors_of
from batjax.densities._constraint import Constraint
from batjax.densities._convert import DensityLike as DensityLike
from batjax.densities._convert import as_density
from batjax.densities._cut import Cut as Cut
from batjax.densities._cut import constrained
from batjax.densities._external import SPREADER as SPREADER
from batjax.densities._external import ExternalLikelihood
from batjax.densities._external import OutsideCalls as OutsideCalls
from batjax.densities._external import Spreader as Spreader
from batjax.densities._external import keeping as keeping
from batjax.densities._external import original_exceptions as original_exceptions
from batjax.densities._external import spreading as spreading
from batjax.densities._external import tracing_calls as tracing_calls
from batjax.densities._inspection import Inspection as Inspection
from batjax.densities._inspection import mended as mended
from batjax.densities._layout import UNNAMED as UNNAMED
from batjax.densities._layout import Layout as Layout
from batjax.densities._logfunc import LogFuncDensity
from batjax.densities._mistakes import likelihood_mistake as likelihood_mistake
from batjax.densities._model import Model as Model
from batjax.densities._outcomes import Outcomes as Outcomes
from batjax.densities._outcomes import outcomes_of as outcomes_of
from batjax.densities._posterior import PosteriorDensity
from batjax.densities._posterior import as_traced as as_traced
from batjax.densities._posterior import evaluate as evaluate
from batjax.densities._posterior import require_proper as require_proper
from batjax.densities._posterior import root_prior as root_prior
from batjax.densities._posterior import share_traces as share_traces
from batjax.densities._posterior import with_arrays as with_arrays
from batjax.densities._posterior import with_converted_data as with_converted_data
from batjax.densities._prior import Entry as Entry
from batjax.densities._prior import Levels as Levels
from batjax.densities._prior import NamedTupleDist
from batjax.densities._prior import describe_entry as describe_entry
from batjax.densities._protocol import AbstractDensity
from batjax.densities._protocol import Point as Point
from batjax.densities._protocol import Points as Points
from batjax.densities._protocol import VarShape as VarShape
from batjax.densities._reference import PriorReference as PriorReference
from batjax.densities._space import Space as Space
from batjax.densities._starts import Evaluator as Evaluator
from batjax.densities._starts import Starts as Starts
from batjax.densities._starts import draw_starts as draw_starts
from batjax.densities._starts import evaluate_rows as evaluate_rows
from batjax.densities._starts import far_from_unit as far_from_unit
from batjax.densities._starts import given_starts as given_starts
from batjax.densities._starts import gradient_guides as gradient_guides
from batjax.densities._starts import has_usable_gradient as has_usable_gradient
from batjax.densities._starts import infinity_error as infinity_error
from batjax.densities._starts import nan_message as nan_message
from batjax.densities._starts import nan_words as nan_words
from batjax.densities._starts import only_point as only_point
from batjax.densities._starts import resolution_message as resolution_message
from batjax.densities._transformed import TransformedDensity as TransformedDensity
from batjax.densities._transformed import log_standard_normal as log_standard_normal
from batjax.densities._transforms import NoDensityTransform, PriorToGaussian, PriorToUniform
from batjax.densities._transforms import Transform as Transform
from batjax.densities._usercode import call_user as call_user
from batjax.densities._usercode import unknown_name as unknown_name
from batjax.densities._usercode import users_line as users_line

__all__ = [
    "AbstractDensity",
    "Constraint",
    "ExternalLikelihood",
    "LogFuncDensity",
    "NamedTupleDist",
    "NoDensityTransform",
    "PosteriorDensity",
    "PriorToGaussian",
    "PriorToUniform",
    "as_density",
    "combine",
    "constrained",
]
