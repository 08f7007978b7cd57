"""Algorithms that find the mode: a file for each, and the search that the local ones share.

Users get the algorithms in `__all__`. Files also store a `Profile`, and the default is chosen by
`gradient_leads`. `climbing` maximises any function, and `profiles` holds parameters while it does.
`tabulate` evaluates a function for them.
"""

from batjax.optimization._best_sample import MaxDensitySampleSearch
from batjax.optimization._lbfgs import LBFGS
from batjax.optimization._nelder_mead import NelderMead
from batjax.optimization._newton import Newton
from batjax.optimization._problem import gradient_leads as gradient_leads
from batjax.optimization._problem import tabulate as tabulate
from batjax.optimization.profiles import Profile as Profile

__all__ = ["LBFGS", "MaxDensitySampleSearch", "NelderMead", "Newton"]
