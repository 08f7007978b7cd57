"""Coordinates that are each stretched on one side, so that a curved posterior lies straighter.

Where precise data fixes a sum of terms that each depend on one parameter, the posterior is a thin,
bent sheet, which no linear metric follows. In the terms themselves it would be flat. The map is one
to one and its Jacobian is counted, so only the efficiency depends on it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import Point, PriorToGaussian, Space
from batjax.exploration.shape._adjustable import AdjustableSpace
from batjax.exploration.shape._centring import with_centring
from batjax.exploration.shape._discrete import mixed
from batjax.exploration.shape._learning import MOST_DIMENSIONS, is_hard_to_refit
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# The bend is spread over so many standard deviations, and the slope stays this near to 1.
_WIDTH, _STRONGEST = 3.0, 0.8
_ITERATIONS = 6
# In the units of the misfit: what a strength of 1 has to gain, against the noise of few points.
_RIDGE = 0.5
# A skew is taken only if the worst direction's misfit is above this, and falls to this part.
_CURVED, _GAIN = 2.0, 0.9


class Skew(NamedTuple):
    """w = z + strength (hypot(z - centre, width) - width), for each plain coordinate z."""

    centre: Array
    width: Array
    strength: Array

    def to_plain(self, w: Array) -> Array:
        centre, width, strength = self
        y, flatness = w - centre + strength * width, 1 - strength**2
        return centre + (y - strength * xp.sqrt(y * y + flatness * width**2)) / flatness

    def bend(self, z: Array) -> tuple[Array, Array, Array]:
        """What the strength multiplies, with two derivatives."""
        x = z - self.centre
        root = xp.sqrt(x * x + self.width**2)
        return x * x / (root + self.width), x / root, self.width**2 / (root * root * root)


class Rows(NamedTuple):
    """Points of a density in some coordinates, with its logarithm and the gradient of that."""

    position: np.ndarray
    logp: np.ndarray
    gradient: np.ndarray

    def skewed(self, skew: Skew) -> "Rows":
        shift, slope, curve = (skew.strength * x for x in skew.bend(self.position))
        gradient = (self.gradient - curve / (1 + slope)) / (1 + slope)
        return Rows(self.position + shift, self.logp - np.log1p(slope).sum(axis=-1), gradient)

    def unskewed(self, skew: Skew) -> "Rows":
        z = skew.to_plain(self.position)
        _, slope, curve = (skew.strength * x for x in skew.bend(z))
        gradient = self.gradient * (1 + slope) + curve / (1 + slope)
        return Rows(z, self.logp + np.log1p(slope).sum(axis=-1), gradient)


class SkewedSpace(AdjustableSpace):
    @property
    def neutral(self) -> Skew:
        return Skew(np.zeros(self.ndim), np.ones(self.ndim), np.zeros(self.ndim))

    def to_user(self, data: Any, z: jax.Array) -> tuple[Point, jax.Array]:
        skew = data[2]
        plain = skew.to_plain(z)
        point, log_reference = super().to_user(data, plain)
        return point, log_reference - xp.log(1 + skew.strength * skew.bend(plain)[1]).sum()


def adjustable(space: Space, *, has_gradient: bool) -> Space:
    """`space` in the form whose coordinates burn-in can choose, if there is one for it."""
    if space.discrete and has_gradient:
        return mixed(space)
    centred = with_centring(space, has_gradient=has_gradient)
    # In fewer dimensions a mixture follows any bend.
    many = is_hard_to_refit(space.ndim) and space.ndim <= MOST_DIMENSIONS
    if centred is space and many and has_gradient and isinstance(space.trafo, PriorToGaussian):
        return SkewedSpace(space.density, space.trafo, space.turns)
    return centred


def _best_metric(w: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For centred positions and gradients: the misfits, the metric, and its inverse.

    A misfit is a direction's width times the size of its gradient, which is 1 for a normal.
    """
    lower = np.linalg.cholesky(w.T @ w / len(w))
    pulled = h @ lower
    squares, vectors = np.linalg.eigh(pulled.T @ pulled / len(w))
    misfits = np.sqrt(np.maximum(squares, 1e-6))
    forth, back = lower @ vectors, np.linalg.solve(lower.T, vectors)
    return misfits, (forth / misfits) @ forth.T, (back * misfits) @ back.T


def best_skew(plain: Rows, present: Skew) -> Skew | None:
    """The one with the least sum of misfits, or None if that is little better than the `present`.

    That sum is the Fisher divergence from the nearest normal. Gauss-Newton steps for the strengths
    alternate with the best metric, which has a closed form.
    """
    centre, scale = plain.position.mean(axis=0), plain.position.std(axis=0)
    plain = Rows((plain.position - centre) / scale, plain.logp, plain.gradient * scale)
    skew = Skew(0.0, _WIDTH, present.strength)
    shift, slope, curve = skew.bend(plain.position)
    shift, count, found = shift - shift.mean(axis=0), len(shift), []
    while True:
        w, _, h = plain.skewed(skew)
        w, stretch = w - w.mean(axis=0), 1 + skew.strength * slope
        misfits, metric, inverse = _best_metric(w, h - h.mean(axis=0))
        found.append((misfits.sum(), misfits.max(), skew.strength))
        if found[0][1] < _CURVED:
            return None
        if len(found) == _ITERATIONS:
            break
        change = -(h * slope + curve / stretch**2) / stretch
        change -= change.mean(axis=0)
        pull = ((w @ inverse) * shift + (h @ metric) * change).mean(axis=0)
        stiffness = (inverse * (shift.T @ shift) + metric * (change.T @ change)) / count
        step = np.linalg.solve(
            stiffness + _RIDGE * np.eye(len(pull)), pull + _RIDGE * skew.strength
        )
        skew = skew._replace(strength=np.clip(skew.strength - step, -_STRONGEST, _STRONGEST))
    _, worst, strength = min(found, key=lambda trial: trial[0])
    return Skew(centre, _WIDTH * scale, strength) if worst < _GAIN * found[0][1] else None
