"""Polynomial backgrounds on a range."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np

from batjax.distributions.core import Domain, Family, Real, Support, Tails, Vector
from batjax.numerics import complete_tails, safe_log
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.quadrature import gauss_legendre
from batjax.staging import Doubt, Readings, check_at_result

_Weights = Annotated[
    Any,
    Domain(
        "positive",
        "a vector of numbers that are not negative, and not all 0",
        lambda c: xp.all(c >= 0, axis=-1) & xp.any(c > 0, axis=-1),
        1,
    ),
]


class _Polynomial(Family):
    coefficients: Array
    lower: Array
    upper: Array
    # Vectors of different lengths cannot be stacked.
    _stackable = False

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield self.lower < self.upper, "`lower` must be below `upper`"

    def _height(self, before: Array, after: Array) -> Array:
        """The polynomial where these shares of the range lie before and after x."""
        raise NotImplementedError

    def _area(self) -> Array:
        """Its mean over the range."""
        raise NotImplementedError

    def _shares(self, x: Array) -> tuple[Array, Array]:
        length = self.upper - self.lower
        return (x - self.lower) / length, (self.upper - x) / length

    def _logpdf(self, x: Array) -> Array:
        height = self._height(*self._shares(x))
        return safe_log(xp.where(height < 0, 0.0, height)) - xp.log(
            self._area() * (self.upper - self.lower)
        )

    def _log_tails(self, x: Array) -> Tails:
        # Gauss's rule is exact here, and its terms are positive, so a tail keeps its digits.
        before, after = (xp.expand(share, self.batch_shape) for share in self._shares(x))
        rule = gauss_legendre(self.coefficients.shape[-1] // 2 + 1)
        nodes, weights = (xp.leading(part, before.ndim) for part in rule)
        below = before * xp.sum(weights * self._height(before * nodes, 1 - before * nodes), axis=0)
        above = after * xp.sum(weights * self._height(1 - after * nodes, after * nodes), axis=0)
        lower = below < above
        return complete_tails(safe_log(xp.where(lower, below, above) / (below + above)), lower)


class Bernstein(_Polynomial):
    """A sum of the Bernstein polynomials on the range, which cannot turn negative.

    n + 1 `coefficients` give the degree n. Only their ratios matter, so fix one of them in a fit.
    """

    coefficients: _Weights
    lower: Real = 0.0
    upper: Real = 1.0

    def _height(self, before: Array, after: Array) -> Array:
        degree = self.coefficients.shape[-1] - 1
        terms = (
            math.comb(degree, k) * self.coefficients[..., k] * (before**k * after ** (degree - k))
            for k in range(degree + 1)
        )
        return sum(terms)

    def _area(self) -> Array:
        return xp.mean(self.coefficients, axis=-1)


def _was_clipped(seen: Readings) -> Doubt:
    return Doubt(
        f"A Chebyshev polynomial is negative in a part of its range {seen.where()}, and was taken "
        "as 0 there. Narrow the coefficients' prior, or take Bernstein, which stays positive."
    )


class Chebyshev(_Polynomial):
    """Density proportional to 1 + c₁ T₁ + c₂ T₂ + ..., with the range mapped on to [-1, 1].

    The `coefficients` begin with c₁, as in RooFit. Concrete ones must keep the sum from turning
    negative. So that a fit may pass through, traced ones give the density of its positive part,
    and NaN for the cdf; a verb warns if its result lies there.
    """

    coefficients: Vector
    lower: Real = -1.0
    upper: Real = 1.0

    def _relations(self) -> Iterator[tuple[Array, str]]:
        yield from super()._relations()
        if not xp.in_jax(self.coefficients):
            remedy = "narrow the coefficients' prior, or take Bernstein, which cannot"
            yield (
                self._samples()[0].min(axis=0) > -1e-14,
                f"the polynomial turns negative; {remedy}",
            )

    def _samples(self) -> tuple[Array, Array]:
        """The polynomial at many places, the ends among them, and weights that integrate it."""
        angles = np.linspace(0, np.pi, 64 * self.coefficients.shape[-1] + 1)
        terms = np.cos(np.outer(angles, 1 + np.arange(self.coefficients.shape[-1])))
        heights = 1 + xp.tensordot(terms, self.coefficients, axes=(1, -1))
        return heights, xp.leading(np.sin(angles) / np.sin(angles).sum(), heights.ndim - 1)

    def _height(self, before: Array, after: Array) -> Array:
        t = before - after
        total, last, current = 1.0, 1.0, t
        for k in range(self.coefficients.shape[-1]):
            total = total + self.coefficients[..., k] * current
            last, current = current, 2 * t * current - last
        return total

    def _area(self) -> Array:
        orders = range(1, self.coefficients.shape[-1] + 1)
        means = np.array([0.0 if k % 2 else 1 / (1 - k * k) for k in orders])
        area = 1 + xp.sum(self.coefficients * means, axis=-1)
        if not xp.in_jax(self.coefficients):
            return area
        heights, weights = self._samples()
        clipped = -xp.sum(weights * xp.where(heights < 0, heights, 0.0), axis=0)
        check_at_result(_was_clipped, xp.any(clipped > 0))
        return area + clipped

    def _log_tails(self, x: Array) -> Tails:
        log_p, log_q = super()._log_tails(x)
        negative = self._samples()[0].min(axis=0) <= -1e-14
        return xp.where(negative, np.nan, log_p), xp.where(negative, np.nan, log_q)
