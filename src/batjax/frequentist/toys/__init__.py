"""Pseudo-experiments: drawn and fitted twice by one compiled program, in chunks.

`Toys` runs `Test`s on a run's workers and saves them. A `Workshop` holds what each process
compiles. A `Scan` covers the parameters along which a fit has many minima.
"""

from batjax.frequentist.toys._ensembles import Test as Test
from batjax.frequentist.toys._ensembles import Toys as Toys
from batjax.frequentist.toys._scan import Scan as Scan
from batjax.frequentist.toys._scan import searched as searched
from batjax.frequentist.toys._workshop import Fitted as Fitted
from batjax.frequentist.toys._workshop import Workshop as Workshop
