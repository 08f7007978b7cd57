"""Learning from burn-in's points how much the data says about each element of a hierarchy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from batjax.densities import Space
from batjax.exploration.shape._centring import (
    Centring,
    Hierarchy,
    Kind,
    Survey,
    has_hierarchy,
)
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.staging import float_dtype

# The least ratio of the data's precision to the prior's that is acted on: for a family that is
# only near to normal, and for an estimate made without gradients.
_LEAST_IF_LINEARISED, _LEAST_IF_NOISY = 1.0, 3.0
# New coordinates are taken if they move the points by this many widths: all of them, or any one.
_ALL_MOVED, _ONE_MOVED = 0.15, 0.5

# The survey of all rows under a new centring.
Surveyor = Callable[[Centring], Survey]


class Recentred(NamedTuple):
    centring: Centring
    # The rows in the new coordinates, and whether those differ enough to be worth a change.
    position: Array
    is_new: Array


def _regressed(found: Survey, least: np.ndarray, has_gradient: bool) -> tuple[Array, Array]:
    """The straight line through the likelihood's slopes: its height at the anchor, and its fall."""
    tiny = xp.precision(found.variance).tiny
    typical = xp.exp(xp.log(found.variance + tiny).mean(axis=0))
    # Where the prior is very narrow, a slope has few digits left.
    weight = found.variance / (found.variance + typical + tiny)
    weight = weight / (weight.sum(axis=0) + tiny)
    slope = xp.where(weight > 0, found.slope, 0.0)
    centre, height = (weight * found.distance).sum(axis=0), (weight * slope).sum(axis=0)
    deviation = found.distance - centre
    # A posterior's slope and its points have the covariance -1, which stands in for gradients.
    fall = (0.0 if has_gradient else 1.0) - (weight * deviation * slope).sum(axis=0)
    precision = fall / ((weight * deviation**2).sum(axis=0) + tiny)
    useful = (precision * typical > least) & xp.isfinite(precision * (height + centre))
    return xp.where(useful, height + precision * centre, 0.0), xp.where(useful, precision, 0.0)


def recentre(
    hierarchy: Hierarchy, old: Centring, position: Array, survey: Surveyor, *, has_gradient: bool
) -> Recentred:
    """The centring that the rows `position` suggest; `survey` knows them and their gradients."""
    least = np.where(hierarchy.mask(Kind.OTHER), _LEAST_IF_LINEARISED, 0.0)
    least = least if has_gradient else np.full(hierarchy.ndim, _LEAST_IF_NOISY)

    # Three looks: for the anchors, for the slopes about those, and for the new coordinates.
    def look(turn: Array, carry: tuple[Centring, Array]) -> tuple[Centring, Array]:
        new, found = carry[0], survey(carry[0])
        anchor = xp.where(turn == 0, found.value.mean(axis=0), new.anchor)
        fitted = Centring(anchor, *_regressed(found, least, has_gradient))
        return xp.either(xp.asarray(turn < 2), fitted, new), found.position

    new, moved = xp.for_loop(3, look, (old, position))
    inner = hierarchy.mask()
    shift = (moved - position).var(axis=0)[inner] / (moved.var(axis=0)[inner] + 1e-30)
    is_new = ((shift.mean() > _ALL_MOVED**2) | (shift.max() > _ONE_MOVED**2)) & xp.isfinite(
        moved
    ).all()
    for start, stop, kind in hierarchy.entries:
        if kind is Kind.OTHER:
            # An entry that stays as its prior has it is spared its linearisation.
            own = np.zeros(hierarchy.ndim, bool)
            own[start:stop] = True
            new = new._replace(anchor=xp.where(own & ~new.precision[own].any(), 0.0, new.anchor))
    return Recentred(new, moved, is_new)


def centred_for(
    space: Space, z: np.ndarray, rows: np.ndarray, *, has_gradient: bool
) -> tuple[Centring, np.ndarray] | None:
    """The centring that suits these `rows` of the plain space's `z`, and `z` in it.

    None unless `space` has a hierarchy.
    """
    if not has_hierarchy(space):
        return None
    if not space.starts_plain:
        z = space.coordinates(Space(space.density, space.trafo, space.turns).points(z)[0])
    typical, gradient, old = z[rows], np.zeros(z[rows].shape), space.neutral
    if has_gradient:
        gradient = space.value_and_gradient.map(typical.astype(float_dtype()), width=32)[1]
    survey = partial(space.surveyed, old, typical, np.nan_to_num(gradient))
    with np.errstate(all="ignore"):
        found = recentre(Hierarchy.of(space), old, typical, survey, has_gradient=has_gradient)
    moved = space.surveyed(old, z, 0 * z, found.centring).position
    return (found.centring, moved) if found.is_new and np.isfinite(moved).all() else (old, z)
