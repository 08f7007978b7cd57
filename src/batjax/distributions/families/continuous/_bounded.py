"""Families on a finite interval."""

import math
from collections.abc import Iterator

from batjax.distributions.core import (
    Chart,
    Family,
    Moments,
    NonNegative,
    Positive,
    Real,
    Support,
    Tails,
    wrap,
)
from batjax.numerics import LOG_2PI, complete_tails, log_add, safe_log, sinc, xlogy
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.special import SQRT_HALF, normal_tails

# As single precision has it.
_PI_ROUNDED_UP = 3.1415928


def _tails_from_lengths(before: Array, after: Array) -> Tails:
    lower = before < after
    return complete_tails(xp.log(xp.where(lower, before, after) / (before + after)), lower)


def _nearer_tail(z: Array) -> Array:
    """Φ(-|z|), with the derivative of the branch z >= 0 at 0."""
    return 0.5 * xp.erfc(SQRT_HALF * xp.where(z < 0, -z, z))


class _Interval(Family):
    """A family that is placed by its two ends. Each half is measured from its own end."""

    lower: Array
    upper: Array

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield (
            self.lower < self.upper,
            "`lower` must be below `upper`; for a fixed value give a number",
        )

    def _inward(self, from_lower: Array, tail: Array) -> Array:
        """The point that cuts off the probability `tail` at one end."""
        raise NotImplementedError

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._inward(log_p < log_q, xp.exp(xp.where(log_p < log_q, log_p, log_q)))

    def _from_normal(self, z: Array) -> Array:
        return self._inward(z < 0, _nearer_tail(z))


class Uniform(_Interval):
    """Constant density from `lower` to `upper`."""

    lower: Real = 0.0
    upper: Real = 1.0
    _unguarded = True

    def _logpdf(self, x: Array) -> Array:
        inside = xp.where(xp.isnan(x), math.nan, -xp.log(self.upper - self.lower))
        return xp.where((x < self.lower) | (x > self.upper), -math.inf, inside)

    def _log_tails(self, x: Array) -> Tails:
        return _tails_from_lengths(x - self.lower, self.upper - x)

    def _inward(self, from_lower: Array, tail: Array) -> Array:
        gap = (self.upper - self.lower) * tail
        return xp.where(from_lower, self.lower + gap, self.upper - gap)

    def _moments(self) -> Moments:
        return self._mode(), (self.upper - self.lower) ** 2 / 12, 0.0, -1.2

    def _mode(self) -> Array:
        return 0.5 * (self.lower + self.upper)

    def _entropy(self) -> Array:
        return xp.log(self.upper - self.lower)

    def _cf(self, t: Array) -> Array:
        return xp.exp(1j * t * self._mode()) * sinc(0.5 * t * (self.upper - self.lower))


class CircularUniform(Uniform):
    """A uniform phase: `lower` and `upper` are the same point of a circle."""

    lower: Real = -math.pi
    upper: Real = math.pi

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper, period=self.upper - self.lower)


class LogUniform(_Interval):
    """Density proportional to 1 / x from `lower` to `upper`."""

    lower: Positive
    upper: Positive

    def _span(self) -> Array:
        return _log_ratio(self.upper, self.lower)

    def _logpdf(self, x: Array) -> Array:
        return -xp.log(x) - xp.log(self._span())

    def _log_tails(self, x: Array) -> Tails:
        return _tails_from_lengths(_log_ratio(x, self.lower), _log_ratio(self.upper, x))

    def _inward(self, from_lower: Array, tail: Array) -> Array:
        gap = self._span() * tail
        return xp.where(from_lower, self.lower, self.upper) * xp.exp(
            xp.where(from_lower, gap, -gap)
        )

    def _mean(self) -> Array:
        return (self.upper - self.lower) / self._span()

    def _mode(self) -> Array:
        return self.lower

    def _entropy(self) -> Array:
        return xp.log(self.lower) + 0.5 * self._span() + xp.log(self._span())


class PowerLaw(_Interval):
    """Density proportional to x^alpha from `lower` to `upper`.

    `lower` may be 0 if `alpha` is above -1. A distance that is uniform in volume has `alpha` 2.
    """

    alpha: Real
    lower: NonNegative
    upper: Positive

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield from super()._relations()
        yield (self.lower > 0) | (self.alpha > -1), "from 0 it needs an `alpha` above -1"

    def _log_area(self, start: Array, end: Array) -> Array:
        """Of the integral of (x / upper)^alpha dx / upper, measured from its heavier end."""
        power, from_zero = self.alpha + 1, start <= 0
        span = _log_ratio(end, xp.where(from_zero, end / 2, start))
        heavy = xp.where(power > 0, end, xp.where(from_zero, end, start))
        # At a power of 0, the derivative has to be that of the branch that `heavy` takes.
        decay = xp.where(power > 0, power, -power) * span
        is_slight = decay < 1e-5
        fall = -xp.expm1(-decay) / xp.where(is_slight, 1.0, abs(power))
        share = xp.where(is_slight, span * (1 - decay / 2 * (1 - decay / 3)), fall)
        share = xp.where(from_zero, 1 / xp.where(from_zero, power, 1.0), share)
        return power * xp.log(heavy / self.upper) + xp.log(share)

    def _logpdf(self, x: Array) -> Array:
        log_norm = xp.log(self.upper) + self._log_area(self.lower, self.upper)
        return xlogy(self.alpha, x / self.upper) - log_norm

    def _log_tails(self, x: Array) -> Tails:
        below, above = self._log_area(self.lower, x), self._log_area(x, self.upper)
        smaller = xp.where(below < above, below, above) - self._log_area(self.lower, self.upper)
        return complete_tails(smaller, below < above)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        # x^power is the mean of its values at the two ends, weighted by the opposite tails.
        power, from_zero = self.alpha + 1, self.lower <= 0
        span = _log_ratio(self.upper, xp.where(from_zero, self.upper / 2, self.lower))
        decay, rising = xp.where(power > 0, power, -power) * span, power > 0
        is_slight = (decay < 1e-8) & ~from_zero
        log_near, log_far = xp.where(rising, log_q, log_p), xp.where(rising, log_p, log_q)
        near = xp.exp(log_near)
        drop = near * xp.where(from_zero, 1.0, -xp.expm1(-decay))
        deep = xp.where(from_zero, log_far, log_add(log_far, log_near - decay))
        log_share = xp.where(drop < 0.5, xp.log1p(-xp.where(drop < 0.5, drop, 0.0)), deep)
        slight = xp.where(rising, -span, span) * near * (1 - decay * (1 - near) / 2)
        step = xp.where(is_slight, slight, log_share / xp.where(is_slight, 1.0, power))
        x = xp.where(rising, self.upper, self.lower) * xp.exp(step)
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def _from_normal(self, z: Array) -> Array:
        return self._invert(*normal_tails(z))

    def _mode(self) -> Array:
        return xp.where(self.alpha > 0, self.upper, self.lower)


class Sine(_Interval):
    """Density proportional to sin(x) from `lower` to `upper`: an isotropic polar angle."""

    lower: NonNegative = 0.0
    upper: Positive = math.pi

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield from super()._relations()
        yield self.upper <= _PI_ROUNDED_UP, "`upper` must be at most π, as angles are in radians"

    @staticmethod
    def _area(start: Array, end: Array) -> Array:
        """cos(start) - cos(end), which keeps its digits for a short range and near π."""
        middle = xp.minimum(start + end, (math.pi - start) + (math.pi - end)) / 2
        return 2 * abs(xp.sin(middle)) * xp.sin((end - start) / 2)

    def _logpdf(self, x: Array) -> Array:
        return safe_log(xp.sin(x) / self._area(self.lower, self.upper))

    def _log_tails(self, x: Array) -> Tails:
        return _tails_from_lengths(self._area(self.lower, x), self._area(x, self.upper))

    def _inward(self, from_lower: Array, tail: Array) -> Array:
        # The squared sine and cosine of half the angle are both linear in the probability.
        p, q = xp.where(from_lower, tail, 1 - tail), xp.where(from_lower, 1 - tail, tail)
        half = self._area(self.lower, self.upper) / 2
        sine = xp.sqrt(xp.sin(self.lower / 2) ** 2 + p * half)
        cosine = xp.sqrt(xp.sin((math.pi - self.upper) / 2) ** 2 + q * half)
        x = 2 * xp.arctan2(sine, cosine)
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def _mode(self) -> Array:
        return xp.clip(math.pi / 2, self.lower, self.upper)


def _log_ratio(larger: Array, smaller: Array) -> Array:
    near = larger < 2 * smaller
    excess = xp.where(near, larger - smaller, 0.0) / smaller
    return xp.where(near, xp.log1p(excess), xp.log(larger) - xp.log(smaller))


class Triangular(Family):
    """A density that rises linearly from `lower` to `peak` and falls to `upper`.

    The peak is midway unless it is given.
    """

    lower: Real
    upper: Real
    peak: Real = None

    def __init__(self, lower: Array, upper: Array, peak: Array = None) -> None:
        if peak is None:
            peak = Uniform(lower, upper)._mode()
        super().__init__(lower, upper, peak)

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield self.lower < self.upper, "`lower` must be below `upper`"
        yield (
            (self.lower <= self.peak) & (self.peak <= self.upper),
            "`peak` must lie between the ends",
        )

    def _sides(self, rising: Array) -> tuple[Array, Array]:
        """The lengths of the chosen side and of the other."""
        left, right = self.peak - self.lower, self.upper - self.peak
        return xp.where(rising, left, right), xp.where(rising, right, left)

    def _locate(self, x: Array) -> tuple[Array, Array]:
        rising = (x < self.peak) | (self.peak == self.upper)
        return rising, xp.where(rising, x - self.lower, self.upper - x)

    def _logpdf(self, x: Array) -> Array:
        rising, gap = self._locate(x)
        return safe_log(2 * gap / (self._sides(rising)[0] * (self.upper - self.lower)))

    def _log_tails(self, x: Array) -> Tails:
        rising, gap = self._locate(x)
        side, other = self._sides(rising)
        width, rest = self.upper - self.lower, xp.where(rising, self.peak - x, x - self.peak)
        outer = xp.log(gap / side) + xp.log(gap / width)
        inner = xp.log((other + rest * (1 + gap / side)) / width)
        return complete_tails(xp.where(outer < inner, outer, inner), rising == (outer < inner))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        width = self.upper - self.lower
        rising = log_p - log_q < xp.log((self.peak - self.lower) / (self.upper - self.peak))
        side, other = self._sides(rising)
        log_outer, log_inner = xp.where(rising, log_p, log_q), xp.where(rising, log_q, log_p)
        gap = xp.sqrt(side * width) * xp.exp(0.5 * log_outer)
        rest = side * (width * xp.exp(log_inner) - other) / (side + gap)
        from_end = xp.where(rising, self.lower + gap, self.upper - gap)
        return xp.where(gap < rest, from_end, self.peak + xp.where(rising, -rest, rest))

    def _moments(self) -> Moments:
        a, b = self.peak - self.lower, self.upper - self.peak
        spread = a * a + a * b + b * b
        skewness = math.sqrt(2) / 5 * (b - a) * (2 * a + b) * (a + 2 * b) / spread**1.5
        return self.peak + (b - a) / 3, spread / 18, skewness, -0.6

    def _mode(self) -> Array:
        return self.peak

    def _entropy(self) -> Array:
        return 0.5 + xp.log(0.5 * (self.upper - self.lower))

    def _cf(self, t: Array) -> Array:
        def side(length: Array) -> Array:
            # The integral of (1 - s) exp(i w s) over [0, 1].
            w = t * length
            small = abs(w) < 0.03
            safe = xp.where(small, 1.0, w)
            series = w / 6 * (1 - w * w / 20 * (1 - w * w / 42))
            return 0.5 * sinc(0.5 * w) ** 2 + 1j * xp.where(small, series, (1 - sinc(safe)) / safe)

        a, b = self.peak - self.lower, self.upper - self.peak
        return 2 * xp.exp(1j * t * self.peak) * (a * side(-a) + b * side(b)) / (a + b)


class VonMises(Family):
    """The circular normal: density proportional to exp(kappa cos(x - loc)) within π of `loc`."""

    loc: Real = 0.0
    kappa: NonNegative = 1.0

    @property
    def support(self) -> Support:
        return Support(self.loc - math.pi, self.loc + math.pi, period=2 * math.pi)

    def _logpdf(self, x: Array) -> Array:
        log_norm = LOG_2PI + xp.log(xp.i0e(self.kappa))
        return -2 * self.kappa * xp.sin(0.5 * (x - self.loc)) ** 2 - log_norm

    def _line(self) -> tuple[Family, Chart]:
        line, chart = Family._line(self._shared(0.0, self.kappa))
        support = self.support

        def to_u(x: Array) -> Array:
            return xp.log(x - support.lower) - xp.log(support.upper - x)

        return line, Chart(lambda u: self.loc + chart.to_x(u), to_u)

    def _mean(self) -> Array:
        return self.loc

    _mode = _mean

    def _entropy(self) -> Array:
        scaled = xp.i0e(self.kappa)
        return LOG_2PI + xp.log(scaled) + self.kappa * (1 - xp.i1e(self.kappa) / scaled)


class VonMisesOnTurn(VonMises):
    """A `VonMises` that lives on the turn from `lower`, as a fit to angles on that turn must."""

    lower = -math.pi
    _stackable = False

    def __init__(self, loc: Array = 0.0, kappa: Array = 1.0, *, lower: Array = -math.pi) -> None:
        self.lower = lower
        super().__init__(loc=wrap(self.support, xp.as_float(loc)), kappa=kappa)

    @property
    def support(self) -> Support:
        return Support(self.lower, self.lower + 2 * math.pi, period=2 * math.pi)

    def _line(self) -> tuple[Family, Chart]:
        return Family._line(self)

    def _mean(self) -> Array:
        return self._moments()[0]
