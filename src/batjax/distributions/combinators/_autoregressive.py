"""A mixture of normals in a box, written as a chain of conditional densities.

Each number's mixture, given the earlier ones, is cut to that number's range. So the joint density
is normalised, finite on its bounds, and a hierarchical prior as it stands. `Truncated` of a
`MixtureModel` is the same for one number, but takes many times as long to compile.
"""

from typing import NamedTuple

import numpy as np

from batjax.distributions.core import Distribution, Shape, Support
from batjax.numerics import LOG_2PI, logsumexp
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.special import SQRT_HALF, normal_score

# In standard deviations. It stands for an open end, and keeps derivatives finite.
_FAR = 1e6
_MOST_STEPS = 100


def _between(start: Array, end: Array) -> Array:
    """The probability of a standard normal, from the tail that keeps the digits."""
    side = xp.where(start > 0, SQRT_HALF, -SQRT_HALF)
    return 0.5 * xp.sign(side) * (xp.erfc(side * start) - xp.erfc(side * end))


def _reach(x: Array) -> float:
    """The standard scores up to which a normal tail does not underflow."""
    return 30.0 if xp.precision(x).bits > 32 else 9.0


class Mixtures(NamedTuple):
    """One for each number, with its bounds. Components are on the last axis."""

    log_weights: Array
    means: Array
    scales: Array
    lower: Array
    upper: Array

    def pulls(self, x: Array) -> Array:
        return (x[..., None] - self.means) / self.scales

    def mass(self, start: Array, end: Array) -> Array:
        return xp.sum(
            xp.exp(self.log_weights) * _between(self.pulls(start), self.pulls(end)), axis=-1
        )

    def log_uncut(self, x: Array) -> Array:
        terms = self.log_weights - 0.5 * (self.pulls(x) ** 2 + LOG_2PI) - xp.log(self.scales)
        return logsumexp(terms, axis=-1)

    def scores(self, x: Array) -> Array:
        below, above = self.mass(self.lower, x), self.mass(x, self.upper)
        return normal_score(xp.log(below / (below + above)), xp.log(above / (below + above)))

    def quantile(self, z: Array) -> Array:
        """Mirrored where `z` is positive, so that only lower tails are solved for."""
        sign = xp.where(z > 0, -1.0, 1.0)
        lower, upper = (xp.where(z > 0, -b, a) for a, b in (self[3:], self[:2:-1]))
        own = self._replace(means=sign[..., None] * self.means, lower=lower, upper=upper)
        tail = 0.5 * xp.erfc(SQRT_HALF * xp.minimum(-sign * z, _reach(z)))
        target = tail * own.mass(lower, upper)
        x = _lower_quantile(Mixtures(*map(xp.stop_gradient, own)), xp.stop_gradient(target))
        # One more Newton step, of no length, carries the derivatives.
        density = xp.stop_gradient(xp.exp(own.log_uncut(x)))
        step = (target - own.mass(lower, x)) / xp.where(density > 0, density, np.inf)
        return sign * (x + (step - xp.stop_gradient(step)))


def _lower_quantile(own: Mixtures, target: Array) -> Array:
    """Newton's method on the logarithm of the mass, within a bracket."""
    tolerance = 100 * xp.precision(target).eps

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, low, high, done = state
        mass = own.mass(own.lower, x)
        low, high = xp.where(mass < target, x, low), xp.where(mass < target, high, x)
        newton = x - xp.log(mass / target) * mass * xp.exp(-own.log_uncut(x))
        following = xp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return (
            count + 1,
            xp.where(done, x, following),
            low,
            high,
            done | (abs(following - x) < tolerance * (1 + abs(x))),
        )

    spread = 1.5 * _reach(target) * own.scales
    low = xp.maximum(own.lower, xp.min(own.means - spread, axis=-1))
    high = xp.minimum(own.upper, xp.max(own.means + spread, axis=-1))
    mean, margin = (
        xp.sum(xp.exp(own.log_weights) * own.means, axis=-1),
        xp.minimum((high - low) / 4, 0.3),
    )
    first = 0, xp.clip(mean, low + margin, high - margin), low, high, np.zeros(target.shape, bool)
    return xp.while_loop(
        lambda s: (s[0] < _MOST_STEPS) & ~xp.all(s[-1]), step, first, uses=(own, target)
    )[1]


class Autoregression(NamedTuple):
    """In units that give each number the mean 0 and the variance 1. The last axis is components.

    Number k of a component is normal around `offsets[k] + x[:k] @ slopes[k, :k]`.
    """

    log_weights: Array
    offsets: Array
    slopes: Array
    log_scales: Array

    def log_components(self, x: Array) -> tuple[Array, Array]:
        """Each number's mean and log-density in each component, with no bounds."""
        size = x.shape[-1]
        slopes = xp.swapaxes(self.slopes * np.tri(size, k=-1)[..., None], 0, 1).reshape(size, -1)
        means = self.offsets + (x @ slopes).reshape(*x.shape, -1)
        pulls = (x[..., None] - means) * xp.exp(-self.log_scales)
        return means, -0.5 * (pulls**2 + LOG_2PI) - self.log_scales

    def mixtures(self, x: Array, ends: np.ndarray, at: slice = slice(None)) -> Mixtures:
        """Of the numbers `at`, given those before each. `ends` has the bounds as two rows."""
        (means, terms), scales = self.log_components(x), xp.exp(self.log_scales[at])
        weights = self.log_weights + np.tri(x.shape[-1], k=-1)[at] @ terms
        lower, upper = np.clip(ends[:, at], -_FAR, _FAR)
        # After wild earlier numbers, a component would have no mass left within the bounds.
        reach = 0.7 * _reach(x) * scales
        means = xp.clip(means[..., at, :], lower[:, None] - reach, upper[:, None] + reach)
        return Mixtures(
            weights - logsumexp(weights, axis=-1)[..., None], means, scales, lower, upper
        )

    def log_density(self, x: Array, ends: np.ndarray, at: slice = slice(None)) -> Array:
        own = self.mixtures(x, ends, at)
        terms = own.log_uncut(x[..., at])
        if np.isfinite(ends[:, at]).any():
            terms -= xp.log(own.mass(own.lower, own.upper))
        return xp.sum(terms, axis=-1)

    def leading(self, size: int) -> "Autoregression":
        own = self.offsets[:size], self.slopes[:size, :size], self.log_scales[:size]
        return Autoregression(self.log_weights, *own)


class Conditional(Distribution):
    """The next numbers of a `model`, given the `earlier` ones, in the user's units.

    `frame` has rows of the centres, units, lower and upper bounds of all numbers up to its own.
    """

    batch_shape = ()
    _fills_box = _unguarded = True

    def __init__(
        self, model: Autoregression, frame: np.ndarray, earlier: Array, shape: Shape
    ) -> None:
        self.model, self.earlier = tuple(model.leading(frame.shape[1])), earlier
        self._frame, self._own_shape = tuple(map(tuple, frame.tolist())), shape

    def __repr__(self) -> str:
        return f"<{len(self.model[0])}-component normal mixture, fitted to samples>"

    @property
    def event_shape(self) -> Shape:
        return self._own_shape

    @property
    def _own(self) -> slice:
        return slice(len(self.earlier), None)

    @property
    def support(self) -> Support:
        return Support(*(x.reshape(self._own_shape) for x in np.array(self._frame)[2:, self._own]))

    def _flat(self, x: Array) -> Array:
        return x.reshape(*x.shape[: x.ndim - len(self._own_shape)], -1)

    def _standard(self, own: Array) -> tuple[Array, np.ndarray]:
        """All numbers and their bounds in the model's units."""
        centre, unit, *ends = np.array(self._frame)
        earlier = xp.expand(self.earlier, (*own.shape[:-1], len(self.earlier)))
        return (xp.concatenate([earlier, own], axis=-1) - centre) / unit, (ends - centre) / unit

    def _logpdf(self, x: Array) -> Array:
        x, (_, unit, lower, upper) = self._flat(x), np.array(self._frame)[:, self._own]
        outside = xp.any((x < lower) | (x > upper) | xp.isinf(x), axis=-1)
        found = Autoregression(*self.model).log_density(*self._standard(x), self._own)
        return xp.where(outside, -np.inf, found - np.log(unit).sum())

    def _to_normal(self, x: Array) -> Array:
        u, ends = self._standard(self._flat(x))
        own = Autoregression(*self.model).mixtures(u, ends, self._own)
        return own.scores(u[..., self._own]).reshape(x.shape)

    def _from_normal(self, z: Array) -> Array:
        scores, (centre, unit, lower, upper) = self._flat(z), np.array(self._frame)
        u, ends = self._standard(xp.zeros_like(scores) + centre[self._own])
        for k in range(first := len(self.earlier), u.shape[-1]):
            own = Autoregression(*self.model).mixtures(u, ends, slice(k, k + 1))
            u = xp.where(np.arange(u.shape[-1]) == k, own.quantile(scores[..., k - first, None]), u)
        x = centre + unit * u
        x = xp.where(x < lower, lower, xp.where(x > upper, upper, x))
        return x[..., self._own].reshape(z.shape)
