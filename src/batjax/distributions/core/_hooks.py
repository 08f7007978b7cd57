"""The mathematics that a distribution may override, with defaults that are numerical."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from batjax.distributions.core import _lattice, _numerical
from batjax.distributions.core._primitives import Moments, Shape, Tails
from batjax.distributions.core._pytree import Frozen
from batjax.distributions.core._support import Chart, interior, outside
from batjax.errors import ModelError
from batjax.numerics import LOG_2, log1mexp, log_add
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.numerics.special import normal_score, normal_tails


class Hooks(Frozen):
    """The private half of `Distribution`, which is its only direct subclass."""

    # What the defaults use of the public half.
    support: Any
    shape: Any
    batch_shape: Any
    event_shape: Any
    normal_shape: Any
    variate_form: Any
    logpdf: Callable[..., Array]
    from_normal: Callable[..., Array]
    to_normal: Callable[..., Array]
    _overrides: Callable[..., bool]

    # logpdf is -inf at the lower bound itself.
    _open_below = False
    # `_logpdf` is right, and has finite gradients, for every input.
    _unguarded = False
    # The elements of an event are continuous, and limited by nothing but `support`.
    _fills_box: Any = False
    # The density has no detail finer than the width that `_peak` gives, and falls slowly.
    _is_smooth_peak = False
    # Its own tails take longer to compile than an integral of the density.
    _has_slow_tails = False
    # The density may be 0 between the bounds.
    _has_gaps = True
    # If not, tails and quantiles are those of the normalised density.
    _normalised = True

    def _lacks(self, method: str) -> ModelError:
        return ModelError(
            f"{type(self).__name__} is {self.variate_form} and has no `{method}`. Estimate what "
            f"you need from samples, or define `{method}` in a subclass."
        )

    def _valid(self) -> Array:
        """True, or a mask over the batch of where traced parameters are valid."""
        parts = [part for child in self._flatten()[0] for part in _distributions_in(child)]
        return all_of(part._valid() for part in parts)

    def _interior(self) -> Array:
        return xp.expand(interior(self.support), self.event_shape)

    def _outside(self, x: Array) -> Array:
        """A mask over the batch of the points that are no value of the variate."""
        beyond = outside(self.support, x, open_below=self._open_below)
        for _ in self.event_shape:
            beyond = xp.sum_last(beyond) > 0
        return beyond

    def _contains(self, x: Array) -> Array:
        """A mask over the batch of the points in the support."""
        if self._has_gaps or self.event_shape or self.support.discrete:
            return self._density(x) > -np.inf
        # Far out, a log-density may overflow to -inf.
        return xp.isfinite(x) & ~outside(self.support, x)

    def _log_window(self, lower: Array, upper: Array) -> Array | None:
        """The log-probability of a finite range, if a difference of tails may lose its digits."""
        return None

    def _on_atom(self, x: Array) -> Array:
        """Where `logpdf` is a probability and no density; a plain bool if that is so for all x."""
        return self.support.discrete

    def _logpdf(self, x: Array) -> Array:
        """The log-density inside the support."""
        return self.logpdf(x)

    def _density(self, x: Array) -> Array:
        """The log-density anywhere."""
        if self._overrides("logpdf"):
            return _numerical.foreign_logpdf(self, x)
        return self._logpdf(x) if self._unguarded else self._guarded(self._logpdf, x)

    def _guarded(self, logpdf: Callable[[Array], Array], x: Array) -> Array:
        beyond = self._outside(x)
        if not xp.in_jax(beyond) and not np.any(beyond):
            return logpdf(x)
        safe = xp.where(xp.leading(beyond, len(self.event_shape)), self._interior(), x)
        return xp.where(beyond, -np.inf, logpdf(safe))

    def _line(self) -> tuple[Any, Chart]:
        """A distribution on the whole line, and the chart that carries it to this one."""
        return self._cached("line", lambda: _numerical.line_of(self)), _numerical.chart_of(self)

    def _peak(self) -> tuple[Array, Array] | None:
        """The place and width of the peak, roughly, where they are quicker than the quartiles."""
        return None

    def _cancellation(self) -> Array:
        """How many rounding errors a log-probability may hold, if that is many."""
        return 0.0

    def _has_tails(self) -> bool:
        """Whether the tails are known without integrating the density."""
        return self._overrides("_log_tails") or self._overrides("_tails") or self._has_own_cdf()

    def _has_own_cdf(self) -> bool:
        return all(self._overrides(f) or self._overrides("log" + f) for f in ("cdf", "sf"))

    def _log_tails(self, x: Array) -> Tails:
        """(log cdf, log sf) inside the support."""
        if self.support.discrete:
            return _lattice.summed_tails(self, x)
        line, chart = self._line()
        tails = line._log_tails(chart.to_u(x))
        return tails if chart.increasing else tails[::-1]

    def _tails(self, x: Array) -> Tails:
        """(log cdf, log sf) anywhere."""
        if self._has_own_cdf():
            return _numerical.foreign_tails(self, x)
        support = self.support
        x = xp.floor(x) if support.integer else x
        below = x < support.lower if support.discrete else x <= support.lower
        below, above, unknown = below | (x == -np.inf), x >= support.upper, xp.isnan(x)
        log_p, log_q = self._log_tails(xp.where(below | above | unknown, self._interior(), x))
        return (
            xp.where(unknown, np.nan, xp.where(below, -np.inf, xp.where(above, 0.0, log_p))),
            xp.where(unknown, np.nan, xp.where(below, 0.0, xp.where(above, -np.inf, log_q))),
        )

    def _tails_before(self, x: Array) -> Tails:
        """(log P(X < x), log P(X >= x))."""
        if not self.support.discrete:
            return self._tails(x)
        return self._tails(xp.ceil(x) - 1 if self.support.integer else just_below(x))

    def _invert(self, log_p: Array, log_q: Array) -> Array:
        """The quantile with these tail probabilities, both of them above 0."""
        if self._overrides("from_normal") and self._overrides("to_normal"):
            return xp.as_float(self.from_normal(normal_score(log_p, log_q)))
        if self.support.discrete:
            return _lattice.search_quantile(self, log_p, log_q)
        line, chart = self._line()
        x = chart.to_x(line._invert(*((log_p, log_q) if chart.increasing else (log_q, log_p))))
        return self._settle(x, log_p, log_q)

    def _settle(self, x: Array, log_p: Array, log_q: Array) -> Array:
        """A quantile that was found as a root, put right where the cdf is level to rounding."""
        return x

    def _quantile(self, p: Array, *, from_above: bool) -> Array:
        inside = (p > 0) & (p < 1)
        safe = xp.where(inside, p, 0.5)
        near, far = xp.log(safe), xp.log1p(-safe)
        if self.support.discrete:
            # Rounding must not push quantile(cdf(k)) on to the next atom.
            slack = 32 * xp.precision(p, *xp.leaves(self)).eps * (1 - near)
            near = xp.minimum(near + slack, 0.5 * near) if from_above else near - slack
            far = log1mexp(near)
        x = self._invert(far, near) if from_above else self._invert(near, far)
        first, last = (1, 0) if from_above else (0, 1)
        edge = xp.where(
            p == first, self.support.lower, xp.where(p == last, self.support.upper, np.nan)
        )
        return xp.where(inside, x, edge)

    def _from_normal(self, z: Array) -> Array:
        if self._overrides("from_normal"):
            return xp.as_float(self.from_normal(z))
        if self.event_shape:
            raise self._lacks("from_normal")
        if self._overrides("_invert"):
            return self._invert(*normal_tails(z))
        if self.support.discrete:
            return _lattice.step_from_normal(self, z)
        line, chart = self._line()
        return chart.to_x(line._from_normal(z if chart.increasing else -z))

    def _to_normal(self, x: Array) -> Array:
        if self._overrides("to_normal"):
            return xp.as_float(self.to_normal(x))
        if self.event_shape:
            raise self._lacks("to_normal")
        tails = self._tails(x)
        if self.support.discrete:
            before = self._tails_before(x)
            tails = log_add(tails[0], before[0]) - LOG_2, log_add(tails[1], before[1]) - LOG_2
        return normal_score(*tails)

    def _sample(self, key: jax.Array, shape: Shape) -> Array:
        return self.from_normal(xp.as_float(jax.random.normal(key, shape + self.normal_shape)))

    def _nodes(self) -> tuple[Array, Array]:
        """Points and log-probabilities, along a first axis, that stand in for the distribution."""
        if self.event_shape:
            raise self._lacks("mean, var or entropy")
        return _lattice.nodes_of(self) if self.support.discrete else _numerical.nodes_of(self)

    def _smooth_nodes(self) -> tuple[Array, Array]:
        """`_nodes` for the mean of a smooth function, which need not visit every integer."""
        on_lattice = self.support.integer and not self.event_shape
        return (_lattice.thinned_nodes(self) if on_lattice else None) or self._nodes()

    def _moments(self) -> Moments:
        """Mean, variance, skewness and excess kurtosis."""
        if self.event_shape:
            raise self._lacks("moments")
        return _numerical.moments_of(*self._smooth_nodes())

    def _mean(self) -> Array:
        return self._moments()[0]

    def _var(self) -> Array:
        return self._moments()[1]

    def _cov(self) -> Array:
        raise self._lacks("cov")

    def _mode(self) -> Array:
        if self.event_shape:
            raise self._lacks("mode")
        return _numerical.mode_of(self)

    def _entropy(self) -> Array:
        x, log_weights = self._smooth_nodes()
        logpdf = self._density(x)
        return -xp.sum(xp.exp(log_weights) * xp.where(xp.isfinite(logpdf), logpdf, 0.0), axis=0)

    def _cf(self, t: Array) -> Array:
        if self.event_shape:
            raise self._lacks("cf")
        return _numerical.cf_of(self, t)


def _distributions_in(node: Any) -> list[Hooks]:
    parts = jax.tree.leaves(node, is_leaf=lambda part: isinstance(part, Hooks))
    return [part for part in parts if isinstance(part, Hooks)]


def all_of(masks: Any) -> Array:
    """The conjunction of masks, which is the object `True` if each of them is."""
    combined = True
    for mask in masks:
        if mask is not True:
            combined = mask if combined is True else combined & mask
    return combined


def just_below(x: Array) -> Array:
    """A number that lies below `x` by more than rounding, and by less than atoms lie apart."""
    info = xp.precision(x)
    return xp.where(xp.isinf(x), x, x - 64 * info.eps * abs(x) - info.tiny**0.5)
