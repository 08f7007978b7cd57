"""Distributions cut to a range: the rest is dropped, or piled on to the ends."""

from typing import Any

import numpy as np

from batjax.distributions.combinators._affine import Affine
from batjax.distributions.combinators._mixture import MixtureModel
from batjax.distributions.combinators._modified import Modified
from batjax.distributions.core import Distribution, DistributionLike, Family, Support, Tails
from batjax.errors import ModelError
from batjax.numerics import (
    LOG_2,
    complete_tails,
    log_add,
    log_around_peak,
    log_subtract,
    log_window,
    logsumexp,
)
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.quadrature import log_integral
from batjax.numerics.special import normal_score, normal_tails

# An interval that holds less than this share of the tail it lies in is too narrow to be measured
# as a difference of two tails.
_NARROW = np.log(0.03)
_HAIRLINE = np.log(2e-5)


def _rounding(log_tail: Array) -> Array:
    return 500 * xp.precision(log_tail).eps * (1 + abs(log_tail))


def _tails_at(d: Distribution, lower: Array, upper: Array) -> tuple[Tails, Tails]:
    if d.support.discrete or _never_finite(lower) or _never_finite(upper):
        return (
            (-np.inf, 0.0) if _never_finite(lower) else d._tails_before(lower),
            (0.0, -np.inf) if _never_finite(upper) else d._tails(upper),
        )
    if not (isinstance(d, Family) and xp.in_jax(lower, upper, *xp.leaves(d))):
        return d._tails_before(lower), d._tails(upper)
    # As one array, the two ends are traced and compiled once.
    ends = xp.stack_broadcast([xp.expand(end, d.batch_shape) for end in (lower, upper)])
    log_p, log_q = d._tails(ends)
    return (log_p[0], log_q[0]), (log_p[1], log_q[1])


def _log_difference(at_a: Tails, at_b: Tails) -> tuple[Array, Array]:
    """The smaller tail that holds an interval, and the interval as a difference of two tails."""
    lower = at_b[0] < at_a[1]
    tail = xp.where(lower, at_b[0], at_a[1])
    return tail, log_subtract(tail, xp.where(lower, at_a[0], at_b[1]))


def _log_between(d: Distribution, a: Array, at_a: Tails, b: Array, at_b: Tails) -> Array:
    tail, difference = _log_difference(at_a, at_b)
    if d.support.discrete or any(_never_finite(end) for end in (a, b)):
        return difference
    narrow = (difference < tail + _NARROW) & (a < b) & xp.isfinite(b - a)

    def integrated() -> Array:
        low, high = (xp.where(narrow, end, d._interior()) for end in (a, b))
        integral = log_integral(d._density, low, high, n=4)
        # A kink would spoil the rule, so it may only correct the difference's rounding.
        error = abs(xp.exp(integral - tail) - xp.exp(difference - tail))
        return xp.where(error < _rounding(tail), integral, difference)

    return xp.choose(narrow, integrated, lambda: difference)


def _is_integrated(d: Distribution, lower: Array, upper: Array) -> bool:
    """Whether integrating the density over the range alone is quicker than tracing the tails."""
    support, closed = d.support, d._has_tails() and not d._has_slow_tails
    if support.discrete or closed or not xp.in_jax(*xp.leaves(d)):
        return False
    if not d._overrides("_line") or xp.in_jax(lower, upper, support.lower, support.upper):
        return not (d._overrides("_line") and xp.in_jax(lower, upper))
    # The families with a continued fraction keep it at an end of their own, where a pole may lie.
    clear = (lower > support.lower) | np.isinf(support.lower)
    return bool(np.all(clear & ((upper < support.upper) | np.isinf(support.upper))))


def _is_closed(lower: Array, upper: Array) -> bool:
    return not xp.in_jax(lower, upper) and bool(np.isfinite(upper - lower).all())


def _own_log_mass(d: Distribution, lower: Array, upper: Array) -> Array | None:
    return d._log_window(lower, upper) if _is_closed(lower, upper) else None


def _log_mass(d: Distribution, lower: Array, upper: Array) -> Array:
    """The log-probability of the range, by the way that is quickest under a trace."""
    if (own := _own_log_mass(d, lower, upper)) is not None:
        return own
    if isinstance(d, MixtureModel) and d._has_tails():
        ends = xp.expand(xp.asarray(lower), np.shape(upper))
        log_weights, masses = d._weighted(lambda part: _log_mass(part, lower, upper), ends)
        return logsumexp(log_weights + masses)
    if isinstance(d, Affine) and _is_integrated(d.base, -np.inf, np.inf):
        integrated, whole = d.base.support.period is None, d.support
    else:
        integrated, whole = _is_integrated(d, lower, upper), d.support
    if not integrated:
        low, high = _tails_at(d, lower, upper)
        rough = _log_difference(low, high)[1]
        if d.support.discrete or not xp.in_jax(rough) or xp.precision(rough).bits < 64:
            return _log_between(d, lower, low, upper, high)
        # A narrow range's correction is only rounding, whose derivative is not worth compiling.
        exact = _log_between(*xp.stop_gradient((d, lower, low, upper, high)))
        return exact + xp.where(rough > -np.inf, rough - xp.stop_gradient(rough), 0.0)
    lower, upper = xp.maximum(lower, whole.lower), xp.minimum(upper, whole.upper)
    closed = _is_closed(lower, upper)
    if closed and np.all(lower < upper) and d._is_smooth_peak and (peak := d._peak()):
        centre, width = (xp.expand(part, d.batch_shape) for part in peak)
        return log_around_peak(d._density, centre, width, lower, upper)
    log_mass = log_window(
        lambda d, x: d._density(x),
        d,
        lower,
        xp.where(lower < upper, upper, lower + 1),
        shape=np.broadcast_shapes(d.batch_shape, np.shape(lower), np.shape(upper)),
        splits=16 if closed else 28,
    )
    return xp.where(lower < upper, log_mass, -np.inf)


class _Cut(Modified):
    def __init__(self, d: DistributionLike, lower: Array = None, upper: Array = None) -> None:
        self._take_base(d)
        self.lower = self._bound("lower", -np.inf if lower is None else lower)
        self.upper = self._bound("upper", np.inf if upper is None else upper)
        self._check()

    def _bound(self, name: str, value: Any) -> Array:
        bound = self._as_input(value)
        if xp.in_jax(bound):
            return bound
        if np.isnan(bound).any():
            raise ModelError(f"{type(self).__name__}: `{name}` is NaN. For no bound, give None.")
        return bound.copy()


class Truncated(_Cut):
    """`d`, given that it lies from `lower` to `upper`, both included.

    None is no bound. The attribute `base` holds `d`.
    """

    @property
    def support(self) -> Support:
        whole = self.base.support
        lower = xp.where(self.lower > whole.lower, self.lower, whole.lower)
        upper = xp.where(self.upper < whole.upper, self.upper, whole.upper)
        if whole.integer:
            lower, upper = xp.ceil(lower), xp.floor(upper)
        return Support(lower, upper, discrete=whole.discrete, integer=whole.integer)

    def _condition(self) -> tuple[Array, str]:
        # Tracing the tails once more would take long. A range without mass gives NaN by itself.
        traced = xp.in_jax(*xp.leaves((self.base, self.lower, self.upper)))
        if traced:
            whole = self.base.support
            holds = self._is_range() & (self.lower <= whole.upper) & (self.upper >= whole.lower)
        else:
            holds = self._ends()[2] > -np.inf
        return holds, "the range from `lower` to `upper` holds no probability"

    def _is_range(self) -> Array:
        return (self.lower <= self.upper) & (self.lower < np.inf) & (self.upper > -np.inf)

    def _ends(self) -> tuple[Tails, Tails, Array]:
        """The tails of `base` at each bound, and the log-probability between them."""

        def compute() -> tuple[Tails, Tails, Array]:
            low, high = _tails_at(self.base, self.lower, self.upper)
            if (log_mass := _own_log_mass(self.base, self.lower, self.upper)) is None:
                log_mass = self._log_between(self.lower, low, self.upper, high)
            return low, high, xp.where(self._is_range(), log_mass, -np.inf)

        return self._cached("ends", compute)

    def _log_between(self, a: Array, at_a: Tails, b: Array, at_b: Tails) -> Array:
        return _log_between(self.base, a, at_a, b, at_b)

    def _cancellation(self) -> Array:
        return 30 * (1 + abs(self._ends()[2]))

    def _logpdf(self, x: Array) -> Array:
        if not xp.in_jax(*xp.leaves(self)):
            return self.base._density(x) - self._ends()[2]
        log_mass = _log_mass(self.base, self.lower, self.upper)
        return self.base._density(x) - xp.where(log_mass > -np.inf, log_mass, np.nan)

    def _tails_given(self, x: Array, at_x: Tails) -> Tails:
        low, high, log_mass = self._ends()
        below = self._log_between(self.lower, low, x, at_x)
        above = self._log_between(x, at_x, self.upper, high)
        return complete_tails(xp.where(below < above, below, above) - log_mass, below < above)

    def _log_tails(self, x: Array) -> Tails:
        return self._tails_given(x, self.base._tails(x))

    def _tails_before(self, x: Array) -> Tails:
        return self._tails_given(x, self.base._tails_before(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        low, high, log_mass = self._ends()
        below, above = log_add(low[0], log_p + log_mass), log_add(high[1], log_q + log_mass)
        x = self.base._invert(*complete_tails(xp.where(below < above, below, above), below < above))
        support = self.support
        if not support.discrete:
            x = self._near_edge(x, self.lower, 1, xp.minimum(*low), log_p + log_mass, log_p < log_q)
            x = self._near_edge(
                x, self.upper, -1, xp.minimum(*high), log_q + log_mass, log_p >= log_q
            )
        x = xp.where(
            x < support.lower, support.lower, xp.where(x > support.upper, support.upper, x)
        )
        return xp.where(log_mass > -np.inf, x, np.nan)

    def _near_edge(
        self, x: Array, edge: Array, side: int, tail: Array, log_slice: Array, nearer: Array
    ) -> Array:
        """`x`, corrected where the slice between it and the edge is lost in the tail's rounding."""
        if _never_finite(tail):
            return x
        hairline = nearer & (log_slice < tail + _HAIRLINE)
        start = xp.where(hairline, edge, self._interior())
        gap, log_density = 0.0, 0.0
        for _ in range(3):
            log_density = self.base._density(start + 0.5 * side * gap)
            gap = xp.exp(xp.where(hairline, log_slice - log_density, -np.inf))
        corrected = start + side * gap
        allowed = _rounding(tail) * (xp.exp(tail - log_density) + abs(x))
        return xp.where(hairline & (abs(corrected - x) <= allowed), corrected, x)

    def _from_normal(self, z: Array) -> Array:
        if self.support.discrete:
            return self._invert(*normal_tails(z))
        # A heavy tail stops short of overflow, with room for its derivative.
        largest = float(xp.precision(z, *xp.leaves(self)).max) / 1e4
        if not xp.in_jax(z) or xp.in_jax(*xp.leaves(self)):
            x = self._invert(*normal_tails(z))
            return xp.where(xp.isinf(x) & xp.isfinite(z), xp.sign(z) * largest, x)
        line, chart = self._line()
        return chart.to_x(xp.clip(line._from_normal(z), -np.log(largest), np.log(largest)))

    def _nodes(self) -> tuple[Array, Array]:
        if self.support.integer or not self.support.discrete:
            return super()._nodes()
        x, log_weights = self._base_nodes()
        kept = (x >= self.lower) & (x <= self.upper)
        return x, xp.where(kept, log_weights - self._ends()[2], -np.inf)


def _never_finite(value: Array) -> bool:
    return not xp.in_jax(value) and not np.isfinite(value).any()


class Censored(_Cut):
    """`d` clipped to [lower, upper]. At a bound, `logpdf` is the log-probability of its atom.

    None is no bound. The attribute `base` holds `d`.
    """

    @property
    def support(self) -> Support:
        whole = self.base.support
        lower, upper = self._clip(whole.lower), self._clip(whole.upper)
        return Support(lower, upper, discrete=whole.discrete, integer=whole.integer)

    def _condition(self) -> tuple[Array, str]:
        holds = self.lower < self.upper
        if not self.base.support.integer:
            return holds, "`lower` must be below `upper`"
        whole = (self.lower == xp.floor(self.lower)) & (self.upper == xp.floor(self.upper))
        return holds & whole, "`lower` must be below `upper`, and both must be integers"

    def _clip(self, x: Array) -> Array:
        return xp.where(x < self.lower, self.lower, xp.where(x > self.upper, self.upper, x))

    def _on_atom(self, x: Array) -> Array:
        whole = self.base.support
        low = (x == self.lower) & (whole.lower < self.lower)
        high = (x == self.upper) & (whole.upper > self.upper)
        return whole.discrete or low | high | self.base._on_atom(x)

    def _log_atoms(self) -> tuple[Array, Array]:
        return self.base._tails(self.lower)[0], self.base._tails_before(self.upper)[1]

    def _logpdf(self, x: Array) -> Array:
        at_lower, at_upper = self._log_atoms()
        inside = self.base._density(x)
        return xp.where(x == self.lower, at_lower, xp.where(x == self.upper, at_upper, inside))

    def _ended(self, tails: Tails, below: Array, above: Array) -> Tails:
        return (
            xp.where(below, -np.inf, xp.where(above, 0.0, tails[0])),
            xp.where(below, 0.0, xp.where(above, -np.inf, tails[1])),
        )

    def _tails(self, x: Array) -> Tails:
        return self._ended(self.base._tails(x), x < self.lower, x >= self.upper)

    def _tails_before(self, x: Array) -> Tails:
        return self._ended(self.base._tails_before(x), x <= self.lower, x > self.upper)

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        return self._clip(self.base._invert(log_p, log_q))

    def _from_normal(self, z: Array) -> Array:
        return self._clip(self.base._from_normal(z))

    def _to_normal(self, x: Array) -> Array:
        pairs = zip(self._tails(x), self._tails_before(x), strict=True)
        return normal_score(*(log_add(*pair) - LOG_2 for pair in pairs))

    def _pieces(self) -> tuple[Array, Array, Distribution, Array]:
        """Of a continuous base: the two atoms, their log-probabilities, the rest and its own."""
        rest = Truncated(self.base, self.lower, self.upper)
        ends = [xp.where(xp.isfinite(end), end, 0.0) for end in (self.lower, self.upper)]
        atoms, log_atoms = (
            xp.stack([xp.expand(part, self.batch_shape) for part in pair])
            for pair in (ends, self._log_atoms())
        )
        return atoms, log_atoms, rest, rest._ends()[2]

    def _nodes(self) -> tuple[Array, Array]:
        if self.support.integer:
            return super()._nodes()
        if self.support.discrete:
            x, log_weights = self._base_nodes()
            return self._clip(x), log_weights
        atoms, log_atoms, rest, log_rest = self._pieces()
        x, log_weights = rest._nodes()
        return xp.concatenate([atoms, x]), xp.concatenate([log_atoms, log_weights + log_rest])

    def _cf(self, t: Array) -> Array:
        if self.support.discrete:
            return super()._cf(t)
        atoms, log_atoms, rest, log_rest = self._pieces()
        ends = sum(xp.exp(log_atoms[i] + 1j * t * atoms[i]) for i in range(2))
        return ends + xp.exp(log_rest) * rest._cf(t)
