"""The interface of every distribution.

Public methods convert their input, guard the edges of the support and mark invalid parameters.
The mathematics is in private hooks, whose defaults are numerical.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from batjax.distributions._pytree import Frozen, derived
from batjax.distributions._support import Chart, Support, interior, outside
from batjax.errors import ModelError
from batjax.numerics import _dispatch as xp
from batjax.numerics._dispatch import Array
from batjax.numerics._normal import normal_score, normal_tails
from batjax.numerics._special import LOG_2, log1mexp, log_add

Shape = tuple[int, ...]
Tails = tuple[Array, Array]
Moments = tuple[Array, Array, Array, Array]


@runtime_checkable
class Sampleable(Protocol):
    """Something that can be drawn from, though it may have no density."""

    def sample(self, key: jax.Array, shape: Shape = ()) -> Array: ...


def as_shape(shape: Any) -> Shape:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(n, int | np.integer) and n >= 0 for n in sizes):
        raise ModelError(f"A shape is made of concrete, non-negative integers; got {shape!r}.")
    return tuple(map(int, sizes))


class Distribution(Frozen):
    """A probability distribution: an immutable pytree.

    A subclass needs a `logpdf` written in JAX and a `support`; for a univariate one the rest is
    then computed numerically. A multivariate one also sets `event_shape`, and overrides
    `from_normal` and `to_normal` to be sampled or to serve as a prior.

    Methods return NumPy values, and compile nothing, unless they are given a JAX array.
    """

    support: Any
    # logpdf is -inf at the lower bound itself.
    _open_below = False
    # `_logpdf` is right, and has finite gradients, for every input.
    _unguarded = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "logpdf" in vars(cls):
            cls.logpdf = _confined(cls.logpdf)  # type: ignore[method-assign]

    def _freeze(self) -> None:
        name = type(self).__name__
        if not (self._overrides("logpdf") or self._overrides("_logpdf")):
            raise ModelError(f"{name} needs a method `logpdf(self, x)`.")
        support = vars(self).get("support", getattr(type(self), "support", None))
        if not (isinstance(support, Support) or hasattr(support, "__get__")):
            raise ModelError(
                f"{name} needs a `support`, such as `support = Support(0, inf)`; got {support!r}."
            )
        super()._freeze()

    def _overrides(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Distribution, method)

    @derived
    def event_shape(self) -> Shape:
        """The shape of the variate that one value of `logpdf` belongs to."""
        return ()

    @derived
    def batch_shape(self) -> Shape:
        """The shape of the array of independent components."""
        point = jax.ShapeDtypeStruct(self.event_shape, jnp.result_type(float))
        return self._cached("batch", lambda: jax.eval_shape(lambda x: self.logpdf(x), point).shape)

    @derived
    def shape(self) -> Shape:
        """The shape of one draw."""
        return (*self.batch_shape, *self.event_shape)

    @derived
    def normal_shape(self) -> Shape:
        """The shape of the standard-normal array that `from_normal` maps to one draw."""
        return self.shape

    @property
    def variate_form(self) -> str:
        """One of "univariate", "multivariate" and "matrix"."""
        return ("univariate", "multivariate", "matrix")[min(len(self.event_shape), 2)]

    @derived
    def params(self) -> tuple[Any, ...]:
        """The constructor's arguments: `type(d)(*d.params)` rebuilds `d`."""
        names = list(inspect.signature(type(self).__init__).parameters.values())[1:]
        return tuple(self._argument(p.name) for p in names if p.kind <= p.POSITIONAL_OR_KEYWORD)

    def _argument(self, name: str) -> Any:
        """The value that is kept of the constructor's argument `name`."""
        return getattr(self, name)

    def __repr__(self) -> str:
        try:
            return f"{type(self).__name__}({', '.join(map(describe, self.params))})"
        except AttributeError:
            return f"{type(self).__name__}(...)"

    def iid(self, *shape: Any) -> "Distribution":
        """Independent copies, along new leading batch axes: `.iid(5)` or `.iid(2, 3)`."""
        from batjax.distributions._repeated import Repeated

        return Repeated(self, as_shape(shape[0] if len(shape) == 1 else shape))

    def logpdf(self, x: Array) -> Array:
        """The log-density (or log-probability) of each component; -inf outside the support."""
        return self._apply(lambda d, x: d._density(x), x, takes=self.event_shape)

    def pdf(self, x: Array) -> Array:
        return self._apply(lambda d, x: xp.exp(d.logpdf(x)), x, takes=self.event_shape)

    def loglikelihood(self, x: Array, *, mask: Array = None) -> Array:
        """The sum of `logpdf` over the data, or over those for which `mask` is true."""
        from batjax.distributions._likelihood import summed_logpdf

        return summed_logpdf(self, x, mask)

    def logcdf(self, x: Array) -> Array:
        return self._univariate("logcdf", lambda d, x: d._tails(x)[0], x)

    def logsf(self, x: Array) -> Array:
        return self._univariate("logsf", lambda d, x: d._tails(x)[1], x)

    def cdf(self, x: Array) -> Array:
        """P(X <= x)."""
        return self._univariate("cdf", lambda d, x: xp.exp(d.logcdf(x)), x)

    def sf(self, x: Array) -> Array:
        """P(X > x)."""
        return self._univariate("sf", lambda d, x: xp.exp(d.logsf(x)), x)

    def quantile(self, p: Array) -> Array:
        """The smallest x with `cdf(x) >= p`; NaN unless 0 <= p <= 1."""
        return self._univariate("quantile", lambda d, p: d._quantile(p, from_above=False), p)

    def isf(self, q: Array) -> Array:
        """`quantile(1 - q)`, precise for tiny `q`."""
        return self._univariate("isf", lambda d, q: d._quantile(q, from_above=True), q)

    def from_normal(self, z: Array) -> Array:
        """Map standard-normal values of shape (..., *normal_shape) to draws."""
        takes = self.normal_shape[len(self.batch_shape) :] if self.event_shape else ()
        gives = self.event_shape
        return self._apply(lambda d, z: d._from_normal(z), z, takes=takes, gives=gives)

    def to_normal(self, x: Array) -> Array:
        """The inverse of `from_normal`; for a discrete variate, the middle of its step."""
        gives = self.normal_shape[len(self.batch_shape) :] if self.event_shape else ()
        return self._apply(lambda d, x: d._to_normal(x), x, takes=self.event_shape, gives=gives)

    def sample(self, key: jax.Array, shape: Shape | int = ()) -> jax.Array:
        """Draws of shape (*shape, *self.shape); integers if the support is."""
        if not isinstance(key, jax.Array | np.ndarray):
            raise ModelError(f"`sample` takes a JAX key, such as jax.random.key(1); got {key!r}.")
        with np.errstate(all="ignore"):
            x = self._on_host()._sample(key, as_shape(shape))
            if self.support.integer:
                # An integer cannot be NaN, so invalid parameters give the least plausible one.
                x = xp.where(xp.isnan(x), float(np.iinfo(np.int32).min), x).astype(int)
        return x if xp.in_jax(x) else jax.device_put(x)

    def mean(self) -> Array:
        return self._statistic(lambda d: d._mean(), self.event_shape)

    def var(self) -> Array:
        """The variance of each element."""
        return self._statistic(lambda d: d._var(), self.event_shape)

    def std(self) -> Array:
        return xp.sqrt(self.var())

    def cov(self) -> Array:
        """The covariance of the event's elements, in row-major order; the variance of a scalar."""
        if not self.event_shape:
            return self.var()
        return self._statistic(lambda d: d._cov(), (int(np.prod(self.event_shape)),) * 2)

    def skewness(self) -> Array:
        return self._statistic(lambda d: d._moments()[2], self.event_shape)

    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return self._statistic(lambda d: d._moments()[3], self.event_shape)

    def median(self) -> Array:
        return self.quantile(0.5)

    def mode(self) -> Array:
        return self._statistic(lambda d: d._mode(), self.event_shape)

    def entropy(self) -> Array:
        """The entropy in nats."""
        return self._statistic(lambda d: d._entropy(), ())

    def cf(self, t: Array) -> Array:
        """The characteristic function, E exp(i t·X)."""
        return self._apply(lambda d, t: d._cf(t) + 0j, t, takes=self.event_shape)

    def _apply(
        self, hook: Callable[[Any, Array], Array], x: Array, takes: Shape = (), gives: Shape = ()
    ) -> Array:
        given_jax, x = isinstance(x, jax.Array), self._as_input(x)
        lead = x.shape[: x.ndim - len(takes)]
        try:
            batch = np.broadcast_shapes(lead, self.batch_shape)
        except ValueError:
            batch = None
        if batch is None or x.shape[len(lead) :] != takes:
            raise ModelError(
                f"{type(self).__name__} expected an array whose last axes have the shape "
                f"{(*self.batch_shape, *takes)}; got shape {x.shape}."
            )
        with np.errstate(all="ignore"):
            value = self._finish(hook(self._on_host(), x), batch, gives)
        return jax.device_put(value) if given_jax and not xp.in_jax(value) else value

    def _as_input(self, x: Any) -> Array:
        try:
            return xp.as_float(x)
        except (TypeError, ValueError):
            raise ModelError(f"{type(self).__name__} expected numbers; got {x!r:.80}.") from None

    def _univariate(self, method: str, hook: Callable[[Any, Array], Array], x: Array) -> Array:
        if self.event_shape:
            raise self._lacks(method)
        return self._apply(hook, x)

    def _statistic(self, hook: Callable[[Any], Array], gives: Shape) -> Array:
        with np.errstate(all="ignore"):
            return self._finish(xp.as_float(hook(self._on_host())), self.batch_shape, gives)

    def _finish(self, value: Array, batch: Shape, event: Shape) -> Array:
        valid = self._valid()
        if valid is not True:
            value = xp.where(xp.leading(xp.asarray(valid), len(event)), value, np.nan)
        value = xp.expand(value, batch + event)
        return value if xp.in_jax(value) else np.asarray(value)[()]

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

    def _logpdf(self, x: Array) -> Array:
        """The log-density inside the support."""
        return self.logpdf(x)

    def _density(self, x: Array) -> Array:
        """The log-density anywhere."""
        if self._overrides("logpdf"):
            return _numerical().foreign_logpdf(self, x)
        return self._logpdf(x) if self._unguarded else self._guarded(self._logpdf, x)

    def _guarded(self, logpdf: Callable[[Array], Array], x: Array) -> Array:
        beyond = self._outside(x)
        if not xp.in_jax(beyond) and not np.any(beyond):
            return logpdf(x)
        safe = xp.where(xp.leading(beyond, len(self.event_shape)), self._interior(), x)
        return xp.where(beyond, -np.inf, logpdf(safe))

    def _line(self) -> tuple[Any, Chart]:
        """A distribution on the whole line, and the chart that carries it to this one."""
        return self._cached("line", lambda: _numerical().line_of(self)), _numerical().chart_of(self)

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
            return _lattice().summed_tails(self, x)
        line, chart = self._line()
        tails = line._log_tails(chart.to_u(x))
        return tails if chart.increasing else tails[::-1]

    def _tails(self, x: Array) -> Tails:
        """(log cdf, log sf) anywhere."""
        if self._has_own_cdf():
            return _numerical().foreign_tails(self, x)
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
            return _lattice().search_quantile(self, log_p, log_q)
        line, chart = self._line()
        return chart.to_x(line._invert(*((log_p, log_q) if chart.increasing else (log_q, log_p))))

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
            return _lattice().step_from_normal(self, z)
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
        return (_lattice() if self.support.discrete else _numerical()).nodes_of(self)

    def _moments(self) -> Moments:
        """Mean, variance, skewness and excess kurtosis."""
        if self.event_shape:
            raise self._lacks("moments")
        return _numerical().moments_of(*self._nodes())

    def _mean(self) -> Array:
        return self._moments()[0]

    def _var(self) -> Array:
        return self._moments()[1]

    def _cov(self) -> Array:
        raise self._lacks("cov")

    def _mode(self) -> Array:
        if self.event_shape:
            raise self._lacks("mode")
        return _numerical().mode_of(self)

    def _entropy(self) -> Array:
        x, log_weights = self._nodes()
        logpdf = self._density(x)
        return -xp.sum(xp.exp(log_weights) * xp.where(xp.isfinite(logpdf), logpdf, 0.0), axis=0)

    def _cf(self, t: Array) -> Array:
        if self.event_shape:
            raise self._lacks("cf")
        return _numerical().cf_of(self, t)


def _numerical() -> Any:
    from batjax.distributions import _numerical

    return _numerical


def _lattice() -> Any:
    from batjax.distributions import _lattice

    return _lattice


def _confined(logpdf: Callable[..., Array]) -> Callable[..., Array]:
    """A subclass's own `logpdf`, made -inf outside its support."""

    @wraps(logpdf)
    def confined(self: Distribution, x: Array) -> Array:
        x = x if isinstance(x, jax.Array) else self._as_input(x)
        with np.errstate(all="ignore"):
            value = self._guarded(lambda inside: logpdf(self, inside), x)
        return value[()] if isinstance(value, np.ndarray) else value

    return confined


def _distributions_in(node: Any) -> list[Distribution]:
    parts = jax.tree.leaves(node, is_leaf=lambda part: isinstance(part, Distribution))
    return [part for part in parts if isinstance(part, Distribution)]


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


def describe(value: Any) -> str:
    """A parameter, briefly."""
    if isinstance(value, tuple | list):
        shown = [describe(item) for item in value[:6]] + ["..."] * (len(value) > 6)
        return f"[{', '.join(shown)}]"
    if isinstance(value, np.ndarray | np.floating | jax.Array) and not xp.is_traced(value):
        formatter: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=formatter)
        return " ".join(text.split())
    return repr(value)
