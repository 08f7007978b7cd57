"""Exploring a posterior: its modes, its coordinates, a proposal, and the kernel's tuning.

An `Explorer` does that for MCMC, and a `Guide` for the algorithms that only need its outcome, an
`Exploration`. `search` finds summits, `mixture` grows a proposal around them, and `burnin` with
`shape` serves the posterior that has one simple mode. `starts`, `kernels` and `stepping` place and
move chains, here and in sampling.
"""

from batjax.exploration._explorer import Brief as Brief
from batjax.exploration._explorer import Explorer as Explorer
from batjax.exploration._explorer import is_searched as is_searched
from batjax.exploration._frozen import Concern as Concern
from batjax.exploration._frozen import Doubt as Doubt
from batjax.exploration._frozen import Exploration as Exploration
from batjax.exploration._frozen import Objection as Objection
from batjax.exploration._frozen import Summary as Summary
from batjax.exploration._guide import Explored as Explored
from batjax.exploration._guide import Guide as Guide
from batjax.exploration._guide import journal_of as journal_of
from batjax.exploration._tools import Tools as Tools
