"""Line shapes and other families of particle physics."""

import math
from collections.abc import Iterator

import numpy as np

from batjax.distributions.core import Chart, Family, Moments, Positive, Real, Scaled, Support, Tails
from batjax.distributions.families.continuous._normal import from_raw_moments
from batjax.numerics import (
    LOG_2,
    LOG_2PI,
    complete_tails,
    log1mexp,
    log1p_square,
    log_add,
    log_subtract,
    polynomial,
    safe_log,
)
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.quadrature import log_integral
from batjax.numerics.special import (
    SQRT_HALF,
    gamma_tails,
    log_landau,
    log_ndtr,
    log_voigt,
    ndtr,
    normal_score,
)

_LANDAU_MODE = -0.222782981256408


class CrystalBall(Scaled):
    """A normal peak at `loc`, of width `scale`, with a tail on the left.

    From `alpha` widths below `loc` it is a power law of index `n`.
    """

    alpha: Positive
    n: Positive
    loc: Real = 0.0
    scale: Positive = 1.0
    support = Support()

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield self.n > 1, "`n` must exceed 1, or the tail has no finite area"

    def _areas(self) -> tuple[Array, Array]:
        """The logs of the tail's area and of the whole, where the peak has the height 1."""
        log_tail = xp.log(self.n / (self.alpha * (self.n - 1))) - 0.5 * self.alpha**2
        return log_tail, xp.log(xp.exp(log_tail) + math.sqrt(2 * math.pi) * ndtr(self.alpha))

    def _depth(self, y: Array) -> tuple[Array, Array]:
        """Whether `y` is in the tail, and there the log of the power law's argument."""
        in_tail = y < -self.alpha
        return in_tail, xp.log1p(xp.where(in_tail, -y - self.alpha, 0.0) * (self.alpha / self.n))

    def _log_height(self, y: Array) -> Array:
        in_tail, depth = self._depth(y)
        core = xp.where(in_tail, -self.alpha, y)
        return -0.5 * core * core - self.n * depth

    def _log_area(self, a: Array, b: Array) -> Array:
        """Between two standard values, where the peak has the height 1."""
        near, far = self._depth(b)[1], self._depth(a)[1]
        span = xp.where(far > near, far - near, 1.0)
        decay = (self.n - 1) * span
        steep = xp.maximum(decay, 1e-3)
        mean = xp.where(decay < 1e-3, decay * (decay / 24 - 0.5), log1mexp(-steep) - xp.log(steep))
        tail = xp.log(span * self.n / self.alpha) - 0.5 * self.alpha**2 - (self.n - 1) * near + mean
        low, high = (xp.where(y < -self.alpha, -self.alpha, y) for y in (a, b))
        end = xp.where(low < high, high, low + 1)
        ends = (xp.where(low + end > 0, -other, y) for y, other in ((end, low), (low, end)))
        core = 0.5 * LOG_2PI + log_subtract(*map(log_ndtr, ends))
        return log_add(xp.where(far > near, tail, -np.inf), xp.where(low < high, core, -np.inf))

    def _log_window(self, lower: Array, upper: Array) -> Array:
        return self._log_area(self._standardise(lower), self._standardise(upper)) - self._areas()[1]

    def _logpdf(self, x: Array) -> Array:
        return self._log_height(self._standardise(x)) - (self._areas()[1] + xp.log(self.scale))

    def _log_tails(self, x: Array) -> Tails:
        y = self._standardise(x)
        (in_tail, depth), (log_tail, log_total) = self._depth(y), self._areas()
        core = xp.where(in_tail, 0.0, y)
        area = xp.exp(log_tail) + math.sqrt(2 * math.pi) * (ndtr(core) - ndtr(-self.alpha))
        log_p = xp.where(in_tail, log_tail - (self.n - 1) * depth, xp.log(area))
        lower = y < 0
        return complete_tails(
            xp.where(lower, log_p, 0.5 * LOG_2PI + log_ndtr(-core)) - log_total, lower
        )

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        log_tail, log_total = self._areas()
        depth = (log_tail - log_total - log_p) / (self.n - 1)
        in_tail = depth > 0
        tail = -self.alpha - self.n / self.alpha * xp.expm1(xp.where(in_tail, depth, 0.0))
        below = (xp.exp(log_p + log_total) - xp.exp(log_tail)) / math.sqrt(2 * math.pi)
        below = xp.log(xp.where(in_tail, 0.25, below + ndtr(-self.alpha)))
        above = xp.where(in_tail, -0.25, log_q + log_total - 0.5 * LOG_2PI)
        return self._rescale(xp.where(in_tail, tail, normal_score(below, above)))

    def _moments(self) -> Moments:
        a, n = self.alpha, self.n
        log_tail, log_total = self._areas()
        edge = xp.exp(-0.5 * a * a)
        core = [math.sqrt(2 * math.pi) * ndtr(a), edge]
        for k in range(2, 5):
            core.append((k - 1) * core[k - 2] + (-a) ** (k - 1) * edge)
        # How far the tail lies beyond the joint follows a Lomax distribution.
        beyond = [1.0]
        for k in range(1, 5):
            beyond.append(beyond[-1] * k * n / (a * xp.where(n > k + 1, n - 1 - k, 1.0)))
        raw = []
        for k in range(1, 5):
            tail = sum(math.comb(k, j) * a ** (k - j) * beyond[j] for j in range(k + 1))
            moment = (xp.exp(log_tail) * tail + (-1) ** k * core[k]) * xp.exp(-log_total)
            raw.append(xp.where(n > k + 1, moment, np.inf))
        mirrored, var, skewness, kurtosis = from_raw_moments(*raw)
        return self._rescale(-mirrored), self.scale**2 * var, -skewness, kurtosis

    def _mode(self) -> Array:
        return self.loc


class DoubleCrystalBall(Scaled):
    """A normal peak at `loc`, of width `scale`, with a power-law tail on each side.

    The tails begin `alpha_below` and `alpha_above` widths from `loc`, and have the indices
    `n_below` and `n_above`.
    """

    alpha_below: Positive
    n_below: Positive
    alpha_above: Positive
    n_above: Positive
    loc: Real = 0.0
    scale: Positive = 1.0
    support = Support()

    def _relations(self) -> Iterator[tuple[Array, str]]:
        finite = (self.n_below > 1) & (self.n_above > 1)
        yield finite, "`n_below` and `n_above` must exceed 1, or a tail has no finite area"

    def _side(self, below: Array) -> CrystalBall:
        """The standard Crystal Ball whose left half is that side, mirrored if it is the upper."""
        alpha = xp.where(below, self.alpha_below, self.alpha_above)
        return CrystalBall._unchecked(alpha, xp.where(below, self.n_below, self.n_above), 0.0, 1.0)

    def _log_areas(self) -> tuple[Array, Array]:
        """Of the part below `loc` and of the whole, where the peak has the height 1."""
        halves = [
            xp.exp(side._areas()[0]) + math.sqrt(math.pi / 2) * xp.erf(SQRT_HALF * side.alpha)
            for side in map(self._side, (True, False))
        ]
        return xp.log(halves[0]), xp.log(halves[0] + halves[1])

    def _log_window(self, lower: Array, upper: Array) -> Array:
        a, b = self._standardise(lower), self._standardise(upper)
        halves = (
            self._side(below)._log_area(*(xp.where(y < 0, y, 0.0) for y in ends))
            for below, ends in ((True, (a, b)), (False, (-b, -a)))
        )
        return log_add(*halves) - self._log_areas()[1]

    def _logpdf(self, x: Array) -> Array:
        y = self._standardise(x)
        height = self._side(y < 0)._log_height(xp.where(y < 0, y, -y))
        return height - (self._log_areas()[1] + xp.log(self.scale))

    def _log_tails(self, x: Array) -> Tails:
        y = self._standardise(x)
        side = self._side(y < 0)
        log_tail = side._log_tails(xp.where(y < 0, y, -y))[0] + side._areas()[1]
        return complete_tails(log_tail - self._log_areas()[1], y < 0)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        log_half, log_total = self._log_areas()
        below = log_p < log_half - log_total
        side = self._side(below)
        log_tail = xp.where(below, log_p, log_q) + log_total - side._areas()[1]
        y = side._invert(log_tail, log1mexp(log_tail))
        return self._rescale(xp.where(below, y, -y))

    def _mode(self) -> Array:
        return self.loc


class BreitWigner(Family):
    """The relativistic resonance: density proportional to 1 / ((x² - mass²)² + mass² width²)."""

    mass: Positive
    width: Positive
    support = Support(0.0)
    _is_smooth_peak = True

    def _pole(self) -> tuple[Array, Array]:
        """The squared modulus and the real part of sqrt(mass² + i mass width)."""
        modulus = self.mass * xp.hypot(self.mass, self.width)
        return modulus, xp.sqrt(0.5 * (self.mass**2 + modulus))

    def _logpdf(self, x: Array) -> Array:
        modulus, real = self._pole()
        log_peak = xp.log(2 / math.pi * (modulus / self.mass) / (self.width * real))
        return log_peak - log1p_square((x - self.mass) / self.width * (x / self.mass + 1))

    def _moments(self) -> Moments:
        modulus, real = self._pole()
        mean = modulus / (math.pi * real) * xp.arctan2(self.width, -self.mass)
        return mean, modulus - mean**2, np.inf, np.inf

    def _mode(self) -> Array:
        return self.mass

    def _peak(self) -> tuple[Array, Array]:
        return self.mass, 0.5 * self.width


class Voigt(Family):
    """The sum of Normal(loc, sigma) and Cauchy(0, gamma) variates; `gamma` is a half width."""

    loc: Real = 0.0
    sigma: Positive = 1.0
    gamma: Positive = 1.0
    support = Support()
    _is_smooth_peak = True

    def _logpdf(self, x: Array) -> Array:
        unit = SQRT_HALF / self.sigma
        return log_voigt((x - self.loc) * unit, self.gamma * unit) - (
            xp.log(self.sigma) + 0.5 * LOG_2PI
        )

    def _peak(self) -> tuple[Array, Array]:
        return self.loc, self.sigma + self.gamma

    def _line(self) -> tuple[Family, Chart]:
        line, chart = Family._line(self._shared(0.0, 1.0, self.gamma / self.sigma))
        return line, Chart(
            lambda u: self.loc + self.sigma * chart.to_x(u),
            lambda x: chart.to_u((x - self.loc) / self.sigma),
        )

    def _moments(self) -> Moments:
        return np.nan, np.nan, np.nan, np.nan

    def _mode(self) -> Array:
        return self.loc

    def _cf(self, t: Array) -> Array:
        return xp.exp(1j * t * self.loc - 0.5 * (self.sigma * t) ** 2 - self.gamma * abs(t))


class Landau(Scaled):
    """Energy loss: loc + scale λ, with Landau's own λ. The mode is loc - 0.22278 scale."""

    loc: Real = 0.0
    scale: Positive = 1.0
    support = Support()

    def _logpdf(self, x: Array) -> Array:
        return log_landau(self._standardise(x)) - xp.log(self.scale)

    def _moments(self) -> Moments:
        return np.inf, np.inf, np.nan, np.nan

    def _mode(self) -> Array:
        return self._rescale(_LANDAU_MODE)

    def _cf(self, t: Array) -> Array:
        w = self.scale * t
        return xp.exp(
            1j * (t * self.loc - w * xp.log(xp.where(w == 0, 1.0, abs(w)))) - 0.5 * math.pi * abs(w)
        )


class Argus(Scaled):
    """The ARGUS background shape, with curvature `chi`, from 0 to the end point `scale`."""

    chi: Positive
    scale: Positive = 1.0
    _has_slow_tails = True

    @property
    def support(self) -> Support:
        return Support(0.0, self.scale)

    def _log_area(self) -> Array:
        """log P(3/2, chi² / 2), with no loop."""
        h = 0.5 * self.chi**2
        small = h < 0.5
        terms = [1 / math.gamma(2.5 + k) for k in range(15)]
        low, high = xp.where(small, h, 0.5), xp.where(small, 0.5, h)
        series = 1.5 * xp.log(low) - low + xp.log(polynomial(terms, low))
        closed = xp.erf(xp.sqrt(high)) - 2 * xp.sqrt(high / math.pi) * xp.exp(-high)
        return xp.where(small, series, xp.log(closed))

    def _room(self, x: Array) -> Array:
        """1 - (x / scale)²."""
        return (self.scale - x) / self.scale * (1 + x / self.scale)

    def _logpdf(self, x: Array) -> Array:
        room = self._room(x)
        log_norm = (
            3 * xp.log(self.chi) + LOG_2 - 0.5 * LOG_2PI - self._log_area() - 2 * xp.log(self.scale)
        )
        return (
            safe_log(x * xp.sqrt(xp.where(room == 0, 1.0, room)) * (room != 0))
            - 0.5 * self.chi**2 * room
            + log_norm
        )

    def _log_tails(self, x: Array) -> Tails:
        # chi² room / 2 is a Gamma(3/2) variate, truncated at chi² / 2.
        log_end = 2 * xp.log(self.chi) - LOG_2
        here, end = gamma_tails(1.5, log_end + xp.log(self._room(x))), gamma_tails(1.5, log_end)
        between = xp.where(
            log_end < 0, log_subtract(end[0], here[0]), log_subtract(here[1], end[1])
        )
        near = x / self.scale * xp.maximum(self.chi, 2.0) < 1
        start = xp.expand(xp.where(near, x, 0.5 * self.scale), self.batch_shape)
        log_p = xp.where(near, log_integral(self._logpdf, 0.0, start), between - end[0])
        lower = log_p < -LOG_2
        return complete_tails(xp.where(lower, log_p, here[0] - end[0]), lower)

    def _mode(self) -> Array:
        square = self.chi**2
        return self.scale * xp.sqrt(0.5 + 0.5 * square / (xp.sqrt(square**2 + 4) + 2))


class Kolmogorov(Family):
    """The limit of √n times the Kolmogorov-Smirnov distance."""

    support = Support(0.0)
    _open_below = True

    def _series(self, x: Array) -> tuple[Array, Array, Array]:
        """Whether x < 1, the log of the tail on that side, and the log-density."""
        small = x < 1
        # Below 1 the cdf is a theta series in exp(-π² / 8x²), above it the sf is one in exp(-2x²).
        low = xp.maximum(xp.where(small, x, 1.0), xp.precision(x).tiny ** 0.25)
        exponent = xp.where(small, math.pi**2 / 8 / low**2, 2 * xp.minimum(x, 1e15) ** 2)
        w = xp.exp(-xp.where(small, 8.0, 1.0) * exponent)
        cube = w**3
        tail = xp.where(small, 1 + w + cube, 1 - cube + w**8 - cube**5)
        slope = xp.where(small, 1 + 9 * w + 25 * cube, 1 - 4 * cube + 9 * w**8 - 16 * cube**5)
        factor = xp.where(small, math.sqrt(2 * math.pi) / low, 2.0)
        density = xp.where(small, (2 * exponent * slope - tail) / low, 4 * x * slope)
        return small, xp.log(factor * tail) - exponent, xp.log(factor * density) - exponent

    def _logpdf(self, x: Array) -> Array:
        return self._series(x)[2]

    def _log_tails(self, x: Array) -> Tails:
        small, log_tail, _ = self._series(x)
        return complete_tails(log_tail, small)
