"""What weighted draws say of a mixture: its worth, what it serves, its strays and its tails."""

from collections.abc import Callable

import numpy as np

from batjax.exploration.mixture._components import Components
from batjax.exploration.search import Coverage, Landscape
from batjax.exploration.shape import Offers, Proposal, circles, emphasis, kish_size, log_density

# The proposal is thin where a weight exceeds the mean by this factor.
THIN = 50.0
# A chain rests for no longer than this, since local steps take it away.
_LONGEST_STAY = 300.0
# A component may be a stray if it has less than this share of the mass, and of its draws count.
_STRAY = 0.03
# A tail recedes if this share of the mass lies beyond all earlier draws of so much weight.
_RECEDING, _COUNTING = 3e-4, 0.03


def coverage_of(landscape: Landscape, proposal: Proposal, log_z: float) -> Coverage:
    @np.errstate(all="ignore")
    def serves(y: np.ndarray, logp: np.ndarray) -> np.ndarray:
        z = landscape.to_space(y)
        logp = logp + circles.log_slopes(landscape.periodic, z).sum(axis=1)
        return logp - log_density(proposal, z).logq < log_z + np.log(THIN)

    return Coverage(serves, log_z)


def steps_per_sample(z: np.ndarray, drawn: np.ndarray, held: np.ndarray) -> float:
    """From the weights, relative to their mean, of the draws `z` and of the walkers' points."""
    stay = np.clip(held, 1, _LONGEST_STAY).mean()
    if len(z):
        share = drawn * emphasis(z, drawn / drawn.sum())
        stay = np.fmax(stay, share @ np.clip(drawn, 1, _LONGEST_STAY) / share.sum())
    return float(np.fmin(2 * stay - 1, 2 * _LONGEST_STAY))


def without_strays(
    components: Components,
    offers: Offers,
    periodic: np.ndarray,
    values: Callable[[np.ndarray], np.ndarray],
) -> Components:
    """A light component that lies across a bend wastes its draws, and takes points from those
    that could follow it. Its centre is off the posterior, and few of its draws count."""
    count, weight = len(components.share), np.exp(offers.log_weight - offers.log_z)
    draws, mass, squares = (
        np.bincount(offers.component, x, count) for x in (None, weight, weight**2)
    )
    suspects = np.flatnonzero(
        (mass**2 <= _STRAY * draws * squares) & (mass < _STRAY * mass.sum()) & (draws > 0)
    )
    logp = offers.logp - circles.log_slopes(periodic, offers.z).sum(axis=1)
    best = [np.nanmax(logp[offers.component == k], initial=-np.inf) for k in suspects]
    is_stray = values(components.mean[suspects]) < np.array(best) - 5
    return components.rows(np.setdiff1d(np.arange(count), suspects[is_stray]))


class Reach:
    """The furthest draws that counted, up to each of the last two rounds."""

    def __init__(self, ndim: int) -> None:
        self._furthest, self._worth = [np.full(2 * ndim, -np.inf)] * 2, 0.0

    def extended_by(self, z: np.ndarray, share: np.ndarray) -> np.ndarray:
        """Notes a round's draws, and tells in which coordinates mass lies beyond the older ones."""
        counts = share > _COUNTING / max(len(z), 1)
        sides, share = np.hstack([z, -z])[counts], share[counts]
        self._worth += kish_size(share)
        older, last = self._furthest
        self._furthest = [last, np.vstack([sides, last]).max(axis=0)]
        beyond = share @ (sides > older) > max(_RECEDING, 4 / (self._worth + 1))
        return beyond.reshape(2, -1).any(axis=0)
