"""Distributions made from others: shifted, cut, mixed or put side by side.

Other packages use the classes, and `Modified`, the base of those that change one distribution.
Priors also use `vector_of`, `charted` and `flat_elements`, and those that are fitted to samples an
`Autoregression` and its `Conditional`s.
"""

from batjax.distributions.combinators._affine import Affine as Affine
from batjax.distributions.combinators._autoregressive import Autoregression as Autoregression
from batjax.distributions.combinators._autoregressive import Conditional as Conditional
from batjax.distributions.combinators._convolved import Convolved as Convolved
from batjax.distributions.combinators._flat import Flat as Flat
from batjax.distributions.combinators._flat import charted as charted
from batjax.distributions.combinators._flat import flat_elements as flat_elements
from batjax.distributions.combinators._mixture import MixtureModel as MixtureModel
from batjax.distributions.combinators._modified import Modified as Modified
from batjax.distributions.combinators._normalized import Normalized as Normalized
from batjax.distributions.combinators._ordered import Ordered as Ordered
from batjax.distributions.combinators._product import Product as Product
from batjax.distributions.combinators._product import vector_of as vector_of
from batjax.distributions.combinators._truncated import Censored as Censored
from batjax.distributions.combinators._truncated import Truncated as Truncated
