"""A mixture of normals in a box, written as a chain of conditional densities.

Each number's mixture, given the earlier ones, is cut to that number's range. So the joint density
is normalised, finite on its bounds, and a hierarchical prior as it stands.
"""

from typing import Any, NamedTuple

import numpy as np

from batjax.distributions.core import Distribution, Shape, Support, range_chart, range_log_jacobian
from batjax.numerics import LOG_2PI, increasing_root, log_subtract, logsumexp
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.special import log_ndtr, normal_score

# In standard deviations. It stands for an open end, and keeps derivatives finite.
_FAR = 1e6


def _log_between(low: Array, high: Array) -> Array:
    """Of a standard normal, from the tail that keeps the digits."""
    above = low > 0
    return log_subtract(
        log_ndtr(xp.where(above, -low, high)), log_ndtr(xp.where(above, -high, low))
    )


def _over_components(terms: Array) -> Array:
    return logsumexp(xp.moveaxis(terms, -2, 0))


class Autoregression(NamedTuple):
    """In units that give each number the mean 0 and the variance 1. The first axis is components.

    A component's number k is normal around `offsets[k] + slopes[k] @ x`, with only earlier numbers
    counted.
    """

    log_weights: Array
    offsets: Array
    slopes: Array
    log_scales: Array

    def mixtures(self, x: Array) -> tuple[Array, Array, Array]:
        """Each number's log-weights, means and log-densities, with components on axis -2."""
        slopes = self.slopes * np.tri(x.shape[-1], k=-1)
        means = self.offsets + xp.einsum("ckj,...j->...ck", slopes, x)
        pulls = (x[..., None, :] - means) * xp.exp(-self.log_scales)
        terms = -0.5 * (pulls**2 + LOG_2PI) - self.log_scales
        weights = self.log_weights[:, None] + terms @ np.tri(x.shape[-1], k=-1).T
        return weights - _over_components(weights)[..., None, :], means, terms

    def log_mass(self, weights: Array, means: Array, lower: Array, upper: Array, at: Any) -> Array:
        """Of the mixtures of the numbers `at`, which the other arguments are of already."""
        unit = xp.exp(-self.log_scales[:, at])
        return _over_components(
            weights + _log_between((lower - means) * unit, (upper - means) * unit)
        )

    def log_densities(self, x: Array, ends: np.ndarray) -> Array:
        """Of each number, given those before it. `ends` has the bounds as two rows."""
        weights, means, terms = self.mixtures(x)
        found = _over_components(weights + terms)
        if not len(at := np.flatnonzero(np.isfinite(ends).any(axis=0))):
            return found
        lower, upper = np.clip(ends[:, at], -_FAR, _FAR)
        masses = self.log_mass(weights[..., at], means[..., at], lower, upper, at)
        return found - masses @ np.eye(x.shape[-1])[at]

    def leading(self, size: int) -> "Autoregression":
        own = self.offsets[:, :size], self.slopes[:, :size, :size], self.log_scales[:, :size]
        return Autoregression(self.log_weights, *own)


class Conditional(Distribution):
    """The next numbers of a `model`, given the `earlier` ones, in the user's units.

    `frame` has rows of the centres, units, lower and upper bounds of all numbers up to its own.
    """

    batch_shape = ()
    _fills_box = True

    def __init__(
        self, model: Autoregression, frame: np.ndarray, earlier: Array, shape: Shape
    ) -> None:
        self.model, self.earlier = tuple(model.leading(frame.shape[1])), earlier
        self._frame, self._own_shape = tuple(map(tuple, frame.tolist())), shape

    def __repr__(self) -> str:
        return f"<a mixture of {len(self.model[0])} normals, fitted to samples>"

    @property
    def event_shape(self) -> Shape:
        return self._own_shape

    @property
    def support(self) -> Support:
        ends = np.array(self._frame)[2:, len(self.earlier) :]
        return Support(*(end.reshape(self._own_shape) for end in ends))

    def _flat(self, x: Array) -> Array:
        return x.reshape(*x.shape[: x.ndim - len(self._own_shape)], -1)

    def _standard(self, own: Array) -> tuple[Array, np.ndarray]:
        """All numbers and their bounds in the model's units."""
        centre, unit, *ends = np.array(self._frame)
        earlier = xp.expand(self.earlier, (*own.shape[:-1], len(self.earlier)))
        return (xp.concatenate([earlier, own], axis=-1) - centre) / unit, (ends - centre) / unit

    def _logpdf(self, x: Array) -> Array:
        terms = Autoregression(*self.model).log_densities(*self._standard(self._flat(x)))
        return xp.sum((terms - np.log(self._frame[1]))[..., len(self.earlier) :], axis=-1)

    def _scores(self, weights: Array, means: Array, x: Array, ends: np.ndarray, at: slice) -> Array:
        """The normal scores of the numbers `at`, whose values `x` are."""
        model, (lower, upper) = Autoregression(*self.model), np.clip(ends[:, at], -_FAR, _FAR)
        own = weights[..., at], means[..., at]
        below = model.log_mass(*own, lower, x[..., None, :], at)
        above = model.log_mass(*own, x[..., None, :], upper, at)
        whole = xp.logaddexp(below, above)
        return normal_score(below - whole, above - whole)

    def _to_normal(self, x: Array) -> Array:
        (u, ends), at = self._standard(self._flat(x)), slice(len(self.earlier), None)
        weights, means, _ = Autoregression(*self.model).mixtures(u)
        return self._scores(weights, means, u[..., at], ends, at).reshape(x.shape)

    def _from_normal(self, z: Array) -> Array:
        scores, (centre, unit, lower, upper) = self._flat(z), np.array(self._frame)
        u, ends = self._standard(0 * scores)
        for k in range(first := len(self.earlier), u.shape[-1]):
            found = self._quantile_at(u, ends, k, scores[..., k - first, None])
            u = xp.where(np.arange(u.shape[-1]) == k, found, u)
        x = centre + unit * u
        return xp.where(x < lower, lower, xp.where(x > upper, upper, x))[..., first:].reshape(
            z.shape
        )

    def _quantile_at(self, u: Array, ends: np.ndarray, k: int, z: Array) -> Array:
        """Number `k` at the score `z`, solved in a coordinate that has no bounds."""
        model, at = Autoregression(*self.model), slice(k, k + 1)
        chart, (lower, upper) = range_chart(*ends[:, k]), np.clip(ends[:, k], -_FAR, _FAR)
        weights, means, _ = model.mixtures(u)
        # Further out, a value is its bound to within rounding.
        z = xp.clip(z, -7.0 if lower > -_FAR else -30.0, 7.0 if upper < _FAR else 30.0)

        def excess(weights: Array, means: Array, z: Array, t: Array) -> tuple[Array, Array]:
            x = chart.to_x(t)
            score, log_scales = self._scores(weights, means, x, ends, at), model.log_scales[:, at]
            pulls = (x[..., None, :] - means[..., at]) * xp.exp(-log_scales)
            log_slope = _over_components(weights[..., at] - 0.5 * pulls**2 - log_scales)
            log_slope -= model.log_mass(weights[..., at], means[..., at], lower, upper, at)
            log_slope += 0.5 * score**2 + range_log_jacobian(*ends[:, k], t)
            return score - z, xp.exp(log_slope)

        held = tuple(map(xp.stop_gradient, (weights, means, z)))
        mean = xp.sum(xp.exp(held[0]) * held[1], axis=-2)[..., at]
        margin = min(0.1, (upper - lower) / 4)
        guess = chart.to_u(xp.clip(mean + 0 * held[2], lower + margin, upper - margin))
        t = increasing_root(lambda t: excess(*held, t), guess, held)
        # One more Newton step carries the derivatives.
        value, slope = excess(weights, means, z, t)
        return chart.to_x(t - value / xp.stop_gradient(slope))
