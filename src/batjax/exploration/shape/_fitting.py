"""Fitting a proposal to weighted points. Nothing here is trained, so nothing has to compile."""

from typing import Any, NamedTuple

import numpy as np

import batjax.exploration.shape.circles as circles
from batjax.densities import PriorToGaussian, Space
from batjax.exploration.shape._centring import Hierarchy
from batjax.exploration.shape._proposal import (
    Proposal,
    distances,
    log_heights,
    log_slopes,
    mixture_terms,
    standardised,
    warp,
    warp_slope,
)
from batjax.exploration.shape._weights import Points, emphasis
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# The share of the component that spans all the others.
SPANNING_SHARE = 0.04
_HEAVY_SHARES = (0.03, 0.12, 0.4)
# In units of one over the root of the dimension.
_WIDENINGS = (0.0, 0.1, 0.25)
# The box reaches this many prior widths, or as many of the posterior's beyond its centre; without
# a prior, so many of the posterior's.
_REACH, _REACH_WITHOUT_PRIOR = 6.5, 1000.0
# A coordinate may go on its range if the posterior is this wide in the prior's cdf.
_WIDE_ON_RANGE = 1e-3


class Frame(NamedTuple):
    """What is known of the coordinates before any sample."""

    # Those in which the prior is a standard normal.
    standard: np.ndarray
    # Those of them whose parameter has a bound.
    bounded: np.ndarray

    @staticmethod
    def of(space: Space) -> "Frame":
        standard = space.reference.standard & isinstance(space.trafo, PriorToGaussian)
        return Frame(standard, standard & space.reference.bounded & ~Hierarchy.of(space).mask())


def share_along_axes(ndim: int) -> float:
    """Of all draws, those that are heavy in one coordinate."""
    return min(0.02 + 0.02 * ndim, 0.16)


def _moments(x: Array, share: Array) -> tuple[Array, Array, Array]:
    """The means, the standard deviations and the standardised rows."""
    origin = x[xp.argmax(share)]
    offset = share @ (x - origin)
    scale = xp.sqrt(share @ (x - origin - offset) ** 2) + xp.precision(x).tiny ** 0.5
    return origin + offset, scale, (x - origin - offset) / scale


def lower_root(covariance: Array) -> Array:
    ridge = 100 * xp.precision(covariance).eps * np.eye(covariance.shape[-1])
    return xp.linalg_cholesky(covariance + ridge * covariance + ridge**2)


def _assembled(
    frame: Frame,
    spread: tuple[Array, Array],
    coordinates: tuple[Array, Array, Array],
    components: tuple[Array, Array, Array, Array],
) -> Proposal:
    """`spread` is the centre and the width of the posterior before any warp."""
    centre, width = spread
    reach = np.where(frame.standard, _REACH, _REACH_WITHOUT_PRIOR) * width
    prior_reach = np.where(frame.standard, _REACH, -np.inf)
    box = xp.minimum(centre - reach, -prior_reach), xp.maximum(centre + reach, prior_reach)
    axis_share = np.full(len(centre), share_along_axes(len(centre)) / len(centre))
    return Proposal(*coordinates, *components, xp.linalg_inv(components[-1]), axis_share, *box)


def normal_proposal(
    frame: Frame, centre: Array, factor: Array, heavy_share: float, copies: int = 1
) -> Proposal:
    """One component, or `copies` of it. `factor` maps standard-normal vectors to displacements."""
    scale = xp.sqrt((factor**2).sum(axis=1))
    unit = factor / scale[:, None]
    one, ndim = np.ones(copies), len(scale)
    return _assembled(
        frame,
        (centre, scale),
        (np.zeros(ndim, bool), centre, scale),
        (
            one / copies,
            heavy_share * one,
            np.zeros((copies, ndim)),
            lower_root(unit @ unit.T) * one[:, None, None],
        ),
    )


def spanned(
    frame: Frame, periodic: np.ndarray, share: np.ndarray, mean: np.ndarray, root: np.ndarray
) -> Proposal:
    """These components, which wrap around the `periodic` coordinates, and one that spans them."""
    ndim, centre, unrooted = len(periodic), share @ mean, np.sqrt(share)[:, None]
    columns = np.hstack([*(unrooted[..., None] * root), (unrooted * (mean - centre)).T])
    # An angle's mean says nothing of where the others lie.
    columns = np.hstack([columns * ~periodic[:, None], 0.3 * np.diag(periodic)])
    root = np.concatenate([root, circles.triangular(columns, periodic)[None]])
    mean, widths = np.vstack([mean, centre]), np.linalg.norm(root, axis=2)
    reach = np.where(frame.standard, _REACH, _REACH_WITHOUT_PRIOR) * widths
    prior_reach = np.where(frame.standard, _REACH, -np.inf)
    return Proposal(
        periodic,
        np.zeros(ndim),
        np.ones(ndim),
        np.append((1 - SPANNING_SHARE / 2) * share, SPANNING_SHARE / 2),
        np.append(np.full(len(share), _HEAVY_SHARES[1]), 0.5),
        mean,
        root,
        circles.inverted(root),
        np.zeros(ndim),
        np.minimum((mean - reach).min(axis=0), -prior_reach),
        np.maximum((mean + reach).max(axis=0), prior_reach),
        periodic if periodic.any() else None,
    )


def best_ranges(frame: Frame, points: Points) -> Array:
    """Which coordinates are nearer to normal on their range, each given all the others."""
    if not frame.bounded.any():
        return frame.bounded
    share, ndim = points.weight / points.weight.sum(), len(frame.bounded)
    _, width, x = _moments(xp.hstack([points.z, warp(frame.bounded, points.z)]), share)
    correlation = (x.T * share) @ x
    # What the change of coordinates alone adds to the mean log-density of a fitted normal. Draws
    # that fall outside the range cost no evaluation, which is worth a little more.
    gain = (
        share @ log_slopes(points.z) + xp.log(width[:ndim] / width[ndim:]) + 0.3 * width[ndim:] ** 2
    )
    allowed = frame.bounded & (width[ndim:] > _WIDE_ON_RANGE)
    # Going back needs a choice to go back from, so the search starts with all on their range.
    on_range = allowed
    for _ in range(2):
        present = np.arange(ndim) + ndim * on_range
        other = np.arange(ndim) + ndim * ~on_range
        among = correlation[present][:, present] + 1e-6 * np.eye(ndim)
        precision, cross = xp.linalg_inv(among), correlation[present][:, other]
        diagonal, slopes = xp.diagonal(precision), precision @ cross
        # The variances that the others leave unexplained: of each as it is, and in its other form.
        kept = 1 / diagonal
        flipped = 1 + 1e-6 - (cross * slopes).sum(axis=0) + xp.diagonal(slopes) ** 2 / diagonal
        change = 0.5 * xp.log(kept / xp.maximum(flipped, 1e-6))
        on_range = allowed & (gain + xp.where(on_range, -change, change) > 0)
    return on_range


def _seeded(x: Array, share: Array, uniform: Array) -> Array:
    """(component, point): each belongs to the nearest of centres chosen as in k-means++."""

    def add_centre(chance: Array, u: Array) -> tuple[Array, Array]:
        cumulative = xp.cumsum(share * chance)
        centre = xp.take(x, (cumulative < u * cumulative[-1]).sum(), axis=1)
        squared = ((x - centre[:, None]) ** 2).sum(axis=0)
        return xp.minimum(chance, squared), squared

    squared = xp.scan(add_centre, 0 * share + 4.0 * len(x) + 20, uniform)[1]
    nearest = squared == squared.min(axis=0)
    return nearest / nearest.sum(axis=0)


def _expectation_maximisation(
    x: Array, share: Array, worth: Array, uniform: Array, iterations: int
) -> tuple[Array, Array, Array]:
    """The shares, means and covariances of a normal mixture of the columns `x`."""
    ndim, identity = len(x), np.eye(len(x))
    first, second = np.triu_indices(ndim)
    pair = np.zeros((ndim, ndim), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    # With these, each half of an iteration is one matrix product.
    powers = xp.vstack([xp.ones_like(x[:1]), x, x[first] * x[second]])

    def iterate(carry: tuple[Array, Any], _: Array) -> tuple[tuple[Array, Any], None]:
        sums = (carry[0] * share) @ powers.T
        mass = sums[:, 0] + 1e-12
        mean, products = sums[:, 1 : ndim + 1] / mass[:, None], sums[:, ndim + 1 :] / mass[:, None]
        covariance = products[:, pair] - mean[:, :, None] * mean[:, None]
        # A component with few points is made wider and rounder than they are.
        doubt = ((ndim + 2) / (ndim + 2 + mass * worth))[:, None, None]
        rounding = 1e3 * xp.precision(x).eps * (1 + (mean**2).sum(axis=1))[:, None, None]
        padding = doubt**2 * abs(covariance) + 0.3 * doubt**4 + rounding
        covariance = (1 + doubt - doubt**2) * covariance + padding * identity
        precision = xp.linalg_inv(covariance)
        linear = (precision * mean[:, None]).sum(axis=-1)
        volume = xp.log(xp.diagonal(xp.linalg_cholesky(covariance), axis1=1, axis2=2)).sum(axis=1)
        constant = xp.log(mass) - volume - 0.5 * (linear * mean).sum(axis=1)
        quadratic = precision[:, first, second] * np.where(first == second, -0.5, -1.0)
        terms = xp.hstack([constant[:, None], linear, quadratic]) @ powers
        terms = xp.exp(xp.maximum(terms - terms.max(axis=0), -60.0))
        return (terms / terms.sum(axis=0), (mass, mean, covariance)), None

    unfitted = tuple(np.zeros((len(uniform), *shape)) for shape in ((), (ndim,), (ndim, ndim)))
    return xp.scan(iterate, (_seeded(x, share, uniform), unfitted), np.zeros(iterations))[0][1]


def fit_proposal(
    frame: Frame,
    points: Points,
    on_range: Array,
    uniform: Array,
    iterations: int,
    split: Array = True,
) -> Proposal:
    """A component for each of the `uniform` numbers, and one that spans them if those are several.

    The sum of the weights is the worth of the points in independent draws. Unless `split`, the
    components are all the same, which is how one of them looks in a program of fixed shapes.
    """
    worth, ndim, count = points.weight.sum(), points.z.shape[1], len(uniform)
    share = points.weight / worth
    centre, scale, x = _moments(warp(on_range, points.z), share)
    doubt = (ndim + 2) / (ndim + 2 + worth)
    overall = (1 + doubt - doubt**2) * (x.T * share) @ x + doubt**2 * np.eye(ndim)
    mass, heavy, mean, covariance = np.ones(1), np.zeros(1), np.zeros((1, ndim)), overall[None]
    if count > 1:
        mass, found, within = xp.branch(
            split,
            lambda: _expectation_maximisation(x.T, share, worth, uniform, iterations),
            lambda: (np.ones(count), np.zeros((count, ndim)), xp.stack([overall] * count)),
        )
        mass = xp.append((1 - SPANNING_SHARE) * mass / mass.sum(), SPANNING_SHARE)
        heavy, mean = np.append(np.zeros(count), 0.5), xp.concatenate([found, mean])
        covariance = xp.concatenate([within, covariance])
    spread = _moments(points.z, share)[:2]
    return _assembled(
        frame, spread, (on_range, centre, scale), (mass, heavy, mean, lower_root(covariance))
    )


def best_widened(proposal: Proposal, points: Points) -> tuple[Proposal, Array]:
    """Widened, and given the heavy share, under which the points have the least mean weight.

    Also the logarithm of that mean, by which proposals for the same points can be compared.
    """
    ndim = len(proposal.scale)
    squared, heights = (
        distances(proposal, standardised(proposal, warp(proposal.on_range, points.z))),
        log_heights(proposal),
    )
    share = points.weight / points.weight.sum()
    level = points.logp - warp_slope(proposal, points.z)
    level = level + xp.log(share * emphasis(points.z, share) + xp.precision(share).tiny)
    level = xp.where(share > 0, level, -np.inf)

    widenings = 1 + np.array(_WIDENINGS)[:, None, None] / ndim**0.5
    heavies = xp.maximum(proposal.heavy_share, np.array(_HEAVY_SHARES)[:, None])
    top, normal, heavy = mixture_terms(
        heights - ndim * np.log(widenings), squared / widenings**2, ndim
    )
    highest = (level - top).max()
    mixed = (1 - heavies) @ normal + heavies @ heavy
    scores = (xp.exp(level - top - highest)[:, None] / mixed).sum(axis=-1)
    row, column = xp.divmod(xp.argmin(scores), len(_HEAVY_SHARES))
    widening = xp.take(widenings.ravel(), row)
    tuned = proposal._replace(
        heavy_share=xp.take(heavies, column),
        root=proposal.root * widening,
        inverse=proposal.inverse / widening,
    )
    return tuned, highest + xp.log(scores.min())
