"""What the importance weights of fresh draws say about a proposal."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.shape._proposal import Proposal, log_density
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# The powers to which weights may be raised, until enough of them count.
_FLATTENINGS = np.array([1.0, 0.7, 0.5, 0.3, 0.15, 0.05, 0.01])


class Points(NamedTuple):
    """Rows of coordinates with their log-density, and weights that make them a posterior sample."""

    z: Array
    logp: Array
    weight: Array


class Offers(NamedTuple):
    """Draws from a proposal. One outside its box has -inf for both log-densities."""

    z: Array
    logp: Array
    logq: Array
    # The squared distance to the nearest component, and a uniform number to be accepted by.
    distance: Array
    u: Array
    # On the host: the component that accounts best for each, and how many draws before it fell
    # outside the box and were not evaluated.
    component: Array = None
    misses: Array = None

    @property
    def log_weight(self) -> Array:
        return xp.where(
            xp.isfinite(self.logp) & (self.logq > -np.inf), self.logp - self.logq, -np.inf
        )

    @property
    def evaluated(self) -> Array:
        """How many fell inside the box."""
        return (self.logq > -np.inf).sum()

    @property
    def level(self) -> Array:
        """The logarithm of the mean weight of those."""
        log_weight = self.log_weight
        top = xp.maximum(log_weight.max(), -1e30)
        return top + xp.log(xp.exp(log_weight - top).sum() / self.evaluated + 1e-30)

    @property
    def all_log_weights(self) -> np.ndarray:
        """With those of the misses, so that their mean is that of a normalised proposal."""
        return np.append(self.log_weight, np.full(self.misses.sum(), -np.inf))

    @property
    def log_z(self) -> float:
        return float(np.logaddexp.reduce(every := self.all_log_weights) - np.log(len(every)))

    def heaviest(self, count: int, above: float) -> np.ndarray:
        """The rows whose weights exceed the mean most, and by at least the factor `above`."""
        log_weight = self.log_weight
        rows = np.argsort(-log_weight, kind="stable")[:count]
        return rows[log_weight[rows] > self.log_z + np.log(above)]

    @property
    def is_near(self) -> Array:
        """Whether a normal component could have given it."""
        return self.distance < (self.z.shape[-1] ** 0.5 + 5) ** 2

    def as_points(self, centre: Array) -> Points:
        """Those that count for nothing are moved to `centre`, where they can do no harm."""
        log_weight, ndim = self.log_weight, self.z.shape[-1]
        z = xp.where((log_weight > -np.inf)[:, None], self.z, centre)
        return Points(z, self.logp, tamed(log_weight, min(5 * ndim + 20, len(z) / 8)))


def joined(*parts: Points) -> Points:
    return Points(*(xp.concatenate(columns) for columns in zip(*parts, strict=True)))


def kish_size(weight: Array) -> Array:
    return weight.sum(axis=-1) ** 2 / ((weight**2).sum(axis=-1) + 1e-30)


def tamed(log_weight: Array, enough: float) -> Array:
    """Weights to fit by, whose sum is about their worth in independent draws.

    They are flattened until they are worth `enough` draws, which leads a poor proposal part of
    the way, and then the few largest are cut down.
    """
    relative = log_weight - xp.maximum(log_weight.max(), -1e30)
    each = xp.exp(_FLATTENINGS[:, None] * relative)
    rung = xp.minimum((kish_size(each) < enough).sum(), len(_FLATTENINGS) - 1)
    weight = xp.minimum(each[rung], each[rung].sum() / len(relative) ** 0.5)
    worth = kish_size(weight) * xp.take(_FLATTENINGS, rung) ** 2
    return weight * worth / (weight.sum() + 1e-30)


def emphasis(z: Array, share: Array) -> Array:
    """How much each row matters to the errors of means and variances; `share` sums to one."""
    deviation = z - share @ z
    squares = deviation**2 / (share @ deviation**2 + xp.precision(z).tiny)
    return 1 + xp.minimum((squares - 1) ** 2, 400.0).mean(axis=1)


def steps_per_sample(proposal: Proposal, offers: Offers, visited: Points) -> Array:
    """About how many independence steps make one effective sample, judged on fresh `offers`.

    A chain stays at a point for as many steps as its weight is above the mean, so the largest
    weights decide. The points that local steps have `visited` show what the proposal misses.
    """
    log_weight, count, level = offers.log_weight, offers.evaluated, offers.level
    weight = xp.exp(log_weight - level)
    rejection = xp.maximum(weight - 1, 0.0).sum() / count
    share = weight / count
    share = share * emphasis(offers.as_points(visited.z[0]).z, share)
    stay = share @ xp.maximum(weight, 1.0) / (share.sum() + 1e-30)
    missed = visited.logp - log_density(proposal, visited.z)[0] - level
    stay = xp.maximum(stay, 0.5 * xp.exp(xp.minimum(missed, 60.0)).mean())
    # With few effective draws the largest weight is not known, as it cannot exceed their number.
    steps = (2 * stay + rejection - 1) / xp.maximum(1 - 2 / kish_size(weight), 1e-3)
    return xp.where(steps >= 1 - 1e-6, steps, np.inf)


def steps_by_other_draws(proposal: Proposal, offers: Offers) -> float:
    """The same for a proposal that these `offers` do not come from. For the host only."""
    log_weight, level = offers.log_weight, offers.level
    rows = log_weight > -np.inf
    if not rows.any():
        return 1.0
    z, share = offers.z[rows], np.exp(log_weight[rows] - level) / offers.evaluated
    share = share * emphasis(z, share)
    stay = np.exp(np.clip(offers.logp[rows] - log_density(proposal, z)[0] - level, 0, 60))
    return float(2 * share @ stay / share.sum() - 1)
