"""Maxima with some parameters held: on a user's grid, or where they have fallen by a given amount.

A `Profiler` finds each such maximum, for `profile`, `interval` and `contour`.
"""

from batjax.optimization.profiles._crossings import contour as contour
from batjax.optimization.profiles._crossings import interval as interval
from batjax.optimization.profiles._grid import Profile as Profile
from batjax.optimization.profiles._grid import profile as profile
from batjax.optimization.profiles._pieces import pieces as pieces
from batjax.optimization.profiles._profiler import Profiler as Profiler
