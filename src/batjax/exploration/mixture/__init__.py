"""A proposal of many components, grown from summits, and the modes that they make up.

Other folders use the names imported here.
"""

from batjax.exploration.mixture._components import fitted_proposal as fitted_proposal
from batjax.exploration.mixture._judging import THIN as THIN
from batjax.exploration.mixture._judging import coverage_of as coverage_of
from batjax.exploration.mixture._modes import Modes as Modes
from batjax.exploration.mixture._modes import modes_of as modes_of
from batjax.exploration.mixture._refiner import Refiner as Refiner
