"""A distribution shifted and stretched."""

from typing import Any

import numpy as np

from batjax.distributions.combinators._modified import Modified
from batjax.distributions.core import REAL, DistributionLike, Moments, Support, Tails, parameter
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array


class Affine(Modified):
    """loc + scale X, where X follows `d`, which is kept as `base`. A negative `scale` mirrors."""

    _unguarded = True

    def __init__(self, d: DistributionLike, loc: Array = 0.0, scale: Array = 1.0) -> None:
        self._take_base(d)
        self.loc = parameter("Affine", "loc", loc, REAL)
        self.scale = parameter("Affine", "scale", scale, REAL)
        self._check()

    def _condition(self) -> tuple[Array, str]:
        return abs(self.scale) > 0, "`scale` must not be 0"

    def _oriented(self, same: Any, mirrored: Any) -> tuple[Array, Array]:
        """One of two pairs, by the sign of the scale. Each is given as a function."""
        rising = self.scale > 0
        if not xp.in_jax(rising) and (rising.all() or not rising.any()):
            return same() if rising.all() else mirrored()
        first, second = (xp.where(rising, *pair) for pair in zip(same(), mirrored(), strict=True))
        return first, second

    def _forward(self, y: Array) -> Array:
        return self.loc + self.scale * y

    def _forward_bound(self, y: Array) -> Array:
        # An infinite bound must not put inf times 0 into the gradient of the scale.
        finite = xp.isfinite(y)
        return xp.where(
            finite, self._forward(xp.where(finite, y, 0.0)), xp.where(self.scale > 0, y, -y)
        )

    @property
    def support(self) -> Support:
        inner = self.base.support
        ends = self._forward_bound(inner.lower), self._forward_bound(inner.upper)
        period = None if inner.period is None else abs(self.scale) * inner.period
        bounds = self._oriented(lambda: ends, lambda: ends[::-1])
        return Support(*bounds, discrete=inner.discrete, integer=False, period=period)

    def _interior(self) -> Array:
        return xp.stop_gradient(self._forward(self.base._interior()))

    def _backward(self, x: Array) -> Array:
        """The value of the base, put back on to an atom or bound that rounding took it off."""
        y, inner = (x - self.loc) / self.scale, self.base.support
        marks = [inner.lower, inner.upper]
        if inner.integer:
            marks = [xp.round(y)]
        elif inner.discrete:
            atoms = self._base_nodes()[0]
            above = xp.count_below(atoms, y)
            marks = [xp.pick(atoms, above - 1), xp.pick(atoms, above)]
        slack = 4 * xp.precision(y).eps * (abs(x) + abs(self.loc)) if inner.discrete else 0.0
        for mark in marks:
            if xp.in_jax(mark) or xp.any(xp.isfinite(mark)):
                hit = xp.isfinite(x) & (abs(self._forward_bound(mark) - x) <= slack)
                y = xp.where(hit, mark, y)
        return y

    def _log_stretch(self) -> Array:
        return 0.0 if self.base.support.discrete else xp.log(abs(self.scale))

    def _logpdf(self, x: Array) -> Array:
        y = self._backward(x)
        return self.base._density(y) - xp.where(self.base._on_atom(y), 0.0, self._log_stretch())

    def _on_atom(self, x: Array) -> Array:
        always = self.base._on_atom(self.base._interior())
        return always if isinstance(always, bool) else self.base._on_atom(self._backward(x))

    def _tails(self, x: Array) -> Tails:
        y = self._backward(x)
        return self._oriented(lambda: self.base._tails(y), lambda: self.base._tails_before(y)[::-1])

    def _tails_before(self, x: Array) -> Tails:
        y = self._backward(x)
        return self._oriented(lambda: self.base._tails_before(y), lambda: self.base._tails(y)[::-1])

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        tails = self._oriented(lambda: (log_p, log_q), lambda: (log_q, log_p))
        return self._forward(self.base._invert(*tails))

    def _quantile(self, p: Array, *, from_above: bool) -> Array:
        x, rising = super()._quantile(p, from_above=from_above), self.scale > 0
        has_gaps = self.base._has_gaps and not self.base.support.discrete
        if not has_gaps or (not xp.in_jax(rising) and rising.all()):
            return x
        # The base gives the start of a gap, which a mirror turns into its end. The slack exceeds
        # that within which a mixture takes a level for that of a gap.
        slack = 256 * xp.precision(x).eps * (1 - xp.log(xp.where(p > 0, p, 1.0)))
        nudged = xp.where(p < 1, p * (1 + slack if from_above else 1 - slack), p)
        earlier = super()._quantile(nudged, from_above=from_above)
        return xp.where(self._density(0.5 * (x + earlier)) == -np.inf, earlier, x)

    def _from_normal(self, z: Array) -> Array:
        return self._forward(self.base._from_normal(xp.where(self.scale > 0, z, -z)))

    def _nodes(self) -> tuple[Array, Array]:
        y, log_weights = self._base_nodes()
        x = self._forward(y)
        return self._oriented(lambda: (x, log_weights), lambda: (x[::-1], log_weights[::-1]))

    def _moments(self) -> Moments:
        mean, var, skewness, kurtosis = self.base._moments()
        return self._forward(mean), self.scale**2 * var, xp.sign(self.scale) * skewness, kurtosis

    def _mode(self) -> Array:
        return self._forward(self.base.mode())

    def _entropy(self) -> Array:
        return self.base.entropy() + self._log_stretch()

    def _cf(self, t: Array) -> Array:
        return xp.exp(1j * t * self.loc) * self.base.cf(self.scale * t)
