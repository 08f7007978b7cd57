"""The search for modes: climbs from the prior, hops from known summits, and a tempered population.

Each of them fails where another does not. Other folders use the names imported here.
"""

from batjax.exploration.search._landscape import OUTSIDE_COST as OUTSIDE_COST
from batjax.exploration.search._landscape import Landscape as Landscape
from batjax.exploration.search._landscape import periodic_coordinates as periodic_coordinates
from batjax.exploration.search._search import MOST_DIMENSIONS as MOST_DIMENSIONS
from batjax.exploration.search._search import Coverage as Coverage
from batjax.exploration.search._search import Found as Found
from batjax.exploration.search._search import Search as Search
from batjax.exploration.search._summits import RELEVANT as RELEVANT
from batjax.exploration.search._summits import Summits as Summits
from batjax.exploration.search._summits import local_normals as local_normals
from batjax.exploration.search._switches import switches_of as switches_of
