"""Giving a proposal's heavy tails to the coordinates that need them.

A tail of one part in ten thousand shows in no draw of burn-in, and yet one long stay there spoils
a variance. But the log-density is known without noise, and its cubic and quartic terms near the
centre tell which coordinates depart from a normal.
"""

import numpy as np

from batjax.exploration.shape._fitting import SPANNING_SHARE, lower_root, share_along_axes
from batjax.exploration.shape._proposal import Proposal, warp, warp_slope
from batjax.exploration.shape._weights import Points
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# So many coordinates at most are widened together in the last component, and by this factor.
_MOST_SUSPECTS, _WIDENING = 4, 1.5
# The part of the draws along the axes that all coordinates share evenly.
_EVEN_PART = 0.25


def _suspicion(proposal: Proposal, points: Points) -> Array:
    """For each coordinate, the most of the misfit that one of its higher terms explains."""
    root, share = proposal.root[-1], points.weight / points.weight.sum()
    x = (warp(proposal.on_range, points.z) - proposal.centre) / proposal.scale
    misfit = (
        points.logp
        - warp_slope(proposal, points.z)
        + 0.5 * ((x @ proposal.inverse[-1].T) ** 2).sum(axis=1)
    )
    misfit = xp.where(share > 0, misfit, 0.0)
    misfit = xp.clip(misfit - share @ misfit, -5.0, 5.0)
    misfit = share * misfit / xp.sqrt(share @ misfit**2 + 0.01)
    x = xp.clip(x / xp.sqrt((root**2).sum(axis=1)), -3.5, 3.5)
    squares = x**2 - 1
    mixed = ((x.T * misfit) @ squares) ** 2 / 2 * (1 - np.eye(len(root)))
    own = (misfit @ (x * (squares - 2))) ** 2 / 6 + (
        misfit @ (squares * (squares - 4) - 2)
    ) ** 2 / 24
    noise = 4 * np.log(1 + len(root)) * (share**2).sum()
    return xp.maximum(xp.maximum(own, xp.maximum(mixed, mixed.T).max(axis=1)) - noise, 0.0)


def with_tails(proposal: Proposal, points: Points) -> Proposal:
    """For a proposal as it is fitted, whose last component has the posterior's covariance."""
    suspicion, ndim = _suspicion(proposal, points) ** 0.75, len(proposal.scale)
    suspect = 1.0 * (
        suspicion > xp.sort(xp.append(suspicion, np.zeros(_MOST_SUSPECTS)))[-1 - _MOST_SUSPECTS]
    )
    if not xp.in_jax(suspect) and not suspect.any():
        return proposal
    even = suspicion.sum() * _EVEN_PART / (1 - _EVEN_PART) / ndim + 1e-6
    covariance = proposal.root[-1] @ proposal.root[-1].T
    across = covariance * suspect
    among = suspect[:, None] * across + xp.diag(1 - suspect + 1e-6 * xp.diagonal(covariance))
    root = lower_root(covariance + (_WIDENING**2 - 1) * across @ xp.linalg_inv(among) @ across.T)
    kept = slice(max(1, len(proposal.share) - 1))
    share = proposal.share[kept] * (1 - SPANNING_SHARE) / proposal.share[kept].sum()
    return proposal._replace(
        share=xp.append(share, SPANNING_SHARE),
        heavy_share=xp.append(proposal.heavy_share[kept], 0.5),
        mean=xp.concatenate([proposal.mean[kept], np.zeros((1, ndim))]),
        root=xp.concatenate([proposal.root[kept], root[None]]),
        inverse=xp.concatenate([proposal.inverse[kept], xp.linalg_inv(root)[None]]),
        axis_share=share_along_axes(ndim) * (suspicion + even) / (suspicion + even).sum(),
    )
