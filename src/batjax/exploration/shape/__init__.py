"""Learning a posterior's shape: its coordinates, and a proposal that is fitted there.

MCMC, the compiled fit and the evidence use the names imported here. What the compiled fit uses
works on NumPy arrays and on tracers alike.
"""

from batjax.exploration.shape._adjustable import AdjustableSpace as AdjustableSpace
from batjax.exploration.shape._adjustable import Adjustment as Adjustment
from batjax.exploration.shape._centring import CentredSpace as CentredSpace
from batjax.exploration.shape._centring import Centring as Centring
from batjax.exploration.shape._centring import Hierarchy as Hierarchy
from batjax.exploration.shape._centring import has_hierarchy as has_hierarchy
from batjax.exploration.shape._centring import with_centring as with_centring
from batjax.exploration.shape._discrete import MixedSpace as MixedSpace
from batjax.exploration.shape._discrete import discrete_mask as discrete_mask
from batjax.exploration.shape._fitting import Frame as Frame
from batjax.exploration.shape._fitting import best_ranges as best_ranges
from batjax.exploration.shape._fitting import best_widened as best_widened
from batjax.exploration.shape._fitting import fit_proposal as fit_proposal
from batjax.exploration.shape._fitting import normal_proposal as normal_proposal
from batjax.exploration.shape._fitting import spanned as spanned
from batjax.exploration.shape._learning import MOST_DIMENSIONS as MOST_DIMENSIONS
from batjax.exploration.shape._learning import POOR_STEPS as POOR_STEPS
from batjax.exploration.shape._learning import Effort as Effort
from batjax.exploration.shape._learning import Trial as Trial
from batjax.exploration.shape._learning import affordable_components as affordable_components
from batjax.exploration.shape._learning import is_hard_to_refit as is_hard_to_refit
from batjax.exploration.shape._learning import is_out_of_reach as is_out_of_reach
from batjax.exploration.shape._learning import learn_proposal as learn_proposal
from batjax.exploration.shape._learning import pooled as pooled
from batjax.exploration.shape._learning import price_of as price_of
from batjax.exploration.shape._learning import refit_repays as refit_repays
from batjax.exploration.shape._learning import tail_stress as tail_stress
from batjax.exploration.shape._mixing import GRADIENT_COST as GRADIENT_COST
from batjax.exploration.shape._mixing import LocalCost as LocalCost
from batjax.exploration.shape._mixing import Mixing as Mixing
from batjax.exploration.shape._mixing import local_period as local_period
from batjax.exploration.shape._mixing import mixing_for as mixing_for
from batjax.exploration.shape._proposal import UNIFORMS as UNIFORMS
from batjax.exploration.shape._proposal import Height as Height
from batjax.exploration.shape._proposal import Proposal as Proposal
from batjax.exploration.shape._proposal import draw as draw
from batjax.exploration.shape._proposal import in_blocks as in_blocks
from batjax.exploration.shape._proposal import is_inside as is_inside
from batjax.exploration.shape._proposal import log_density as log_density
from batjax.exploration.shape._proposal import log_responsibilities as log_responsibilities
from batjax.exploration.shape._proposal import log_slopes as log_slopes
from batjax.exploration.shape._proposal import residuals as residuals
from batjax.exploration.shape._proposal import squared_residuals as squared_residuals
from batjax.exploration.shape._recentring import Surveyor as Surveyor
from batjax.exploration.shape._recentring import centred_for as centred_for
from batjax.exploration.shape._recentring import recentre as recentre
from batjax.exploration.shape._skew import Rows as Rows
from batjax.exploration.shape._skew import Skew as Skew
from batjax.exploration.shape._skew import SkewedSpace as SkewedSpace
from batjax.exploration.shape._skew import adjustable as adjustable
from batjax.exploration.shape._skew import best_skew as best_skew
from batjax.exploration.shape._tails import with_tails as with_tails
from batjax.exploration.shape._weights import Offers as Offers
from batjax.exploration.shape._weights import Points as Points
from batjax.exploration.shape._weights import emphasis as emphasis
from batjax.exploration.shape._weights import joined as joined
from batjax.exploration.shape._weights import kish_size as kish_size
from batjax.exploration.shape._weights import steps_per_sample as steps_per_sample
