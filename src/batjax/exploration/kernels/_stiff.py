"""A few stiff parameters among many, which jumps move while trajectories hold them.

Such a parameter has walls or narrow valleys in a part of its range. Trajectories would need tiny
steps there, in all directions. A jump moves it with all others by their regression on it.
"""

import numpy as np

from batjax.exploration.kernels._kernel import Stiff, Tuning
from batjax.exploration.kernels._low_rank import LowRank
from batjax.exploration.kernels._records import Cycle, positions
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

JUMPS = 8
# With more, the cause is a funnel or a bend, which jumps do not follow.
_MOST = 4
# A parameter is stiff if a quarter of the chains meet slopes so many times those of another
# quarter, and the variance between the chains is this part of that within them.
_STEEPER, _APART, _FEW = 5.0, 0.5, 0.2
# The sizes of jumps, in the parameter's own width.
_SMALLEST, _LARGEST = 0.1, 3.0


def stiff_jump(stiff: Stiff, u: Array, turn: Array) -> Array:
    """For each chain, from its row of `u`."""
    own, direction = xp.take(u, turn, axis=1), xp.take(stiff.jumps, turn % len(stiff.axes))
    size = xp.sign(own - 0.5) * _SMALLEST * (_LARGEST / _SMALLEST) ** abs(2 * own - 1)
    return size[:, None] * direction


def with_stiff(tuning: Tuning, cycle: Cycle) -> Tuning:
    """For a dense factor. A parameter that has been found stiff stays so."""
    x, slopes = positions(cycle.records, cycle.ndim), cycle.gradient @ cycle.inverse_factor
    gentle, steep = np.quantile(np.sqrt((slopes**2).mean(axis=0)), [0.25, 0.75], axis=0)
    is_apart = x.mean(axis=0).var(axis=0) > _APART * x.var(axis=0).mean(axis=0)
    # While the chains disagree about much else, their slopes differ for that reason.
    is_apart &= is_apart.mean() < _FEW
    known = tuning.stiff.axes if tuning.stiff else np.zeros(0, int)
    axes = np.union1d(known, np.flatnonzero((steep > _STEEPER * gentle) & is_apart))
    if not len(axes := axes if len(axes) <= _MOST else known):
        return tuning
    rows = tuning.factor[axes]
    widths = np.maximum(x[..., axes].std(axis=(0, 1)), np.linalg.norm(rows, axis=1))
    jumps = widths[:, None] * (tuning.factor @ np.linalg.pinv(rows)).T
    held = LowRank(np.linalg.qr(rows.T)[0].T, np.zeros(len(axes)))
    return tuning._replace(stiff=Stiff(axes, jumps), low_rank=held)
