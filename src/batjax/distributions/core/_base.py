"""The interface of every distribution.

Public methods convert their input, guard the edges of the support and mark invalid parameters.
The mathematics is in the private methods of `Hooks`.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from batjax.distributions.core._hooks import Hooks
from batjax.distributions.core._likelihood import summed_logpdf
from batjax.distributions.core._primitives import Shape
from batjax.distributions.core._pytree import derived
from batjax.distributions.core._support import Support
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.staging import exact_products
from batjax.validation import require_plain


@runtime_checkable
class Sampleable(Protocol):
    """Something that can be drawn from, though it may have no density."""

    def sample(self, key: jax.Array, shape: Shape = ()) -> Array:
        """Draws from the JAX `key`, with the leading axes `shape`."""


def as_shape(shape: Any) -> Shape:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(n, int | np.integer) and n >= 0 for n in sizes):
        raise ModelError(f"A shape is made of concrete, non-negative integers; got {shape!r}.")
    return tuple(map(int, sizes))


def _support(d: Any) -> Support:
    """The bounds of the variate, and whether it is discrete or circular."""
    raise AttributeError(f"{type(d).__name__} has no `support` yet.")


class Distribution(Hooks):
    """A probability distribution: an immutable pytree.

    A subclass needs a `logpdf` written in JAX and a `support`; for a univariate one the rest is
    then computed numerically. A multivariate one also sets `event_shape`, and overrides
    `from_normal` and `to_normal` to be sampled or to serve as a prior.

    Methods return NumPy values, and compile nothing, unless they are given a JAX array.
    """

    support: Any = derived(_support)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "logpdf" in vars(cls):
            cls.logpdf = _confined(cls.logpdf)  # type: ignore[method-assign]

    def _freeze(self) -> None:
        name = type(self).__name__
        if not (self._overrides("logpdf") or self._overrides("_logpdf")):
            raise ModelError(f"{name} needs a method `logpdf(self, x)`.")
        support = vars(self).get("support", type(self).support)
        support = None if support is Distribution.support else support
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

    def iid(self, *shape: int | Sequence[int]) -> "Distribution":
        """Independent copies, along new leading batch axes: `.iid(5)` or `.iid(2, 3)`."""
        return Repeated(self, as_shape(shape[0] if len(shape) == 1 else shape))

    def logpdf(self, x: Array) -> Array:
        """The log-density (or log-probability) of each component; -inf outside the support."""
        return self._apply(lambda d, x: d._density(x), x, takes=self.event_shape)

    def pdf(self, x: Array) -> Array:
        """The density (or probability) of each component; 0 outside the support."""
        return self._apply(lambda d, x: xp.exp(d.logpdf(x)), x, takes=self.event_shape)

    def insupport(self, x: Array) -> Array:
        """Whether each component's value lies in the support, of which the ends are part."""
        return self._apply(lambda d, x: 1.0 * d._contains(x), x, takes=self.event_shape) > 0

    def loglikelihood(self, x: Array, *, mask: Array = None) -> Array:
        """The sum of `logpdf` over the data, or over those for which `mask` is true."""
        return summed_logpdf(self, x, mask)

    def logcdf(self, x: Array) -> Array:
        """log P(X <= x), precise far into the tail."""
        return self._univariate("logcdf", lambda d, x: d._tails(x)[0], x)

    def logsf(self, x: Array) -> Array:
        """log P(X > x), precise far into the tail."""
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
        """Draws from the JAX `key`, of shape (*shape, *self.shape); integers if the support is."""
        if not isinstance(key, jax.Array | np.ndarray):
            raise ModelError(f"`sample` takes a JAX key, such as jax.random.key(1); got {key!r}.")
        with np.errstate(all="ignore"):
            x = self._on_host()._sample(key, as_shape(shape))
            if self.support.integer:
                # An integer cannot be NaN, so invalid parameters give the least plausible one.
                x = xp.where(xp.isnan(x), float(np.iinfo(np.int32).min), x).astype(int)
        return x if xp.in_jax(x) else jax.device_put(x)

    def mean(self) -> Array:
        """The mean of each element; NaN or inf where it does not exist."""
        return self._statistic(lambda d: d._mean(), self.event_shape)

    def var(self) -> Array:
        """The variance of each element."""
        return self._statistic(lambda d: d._var(), self.event_shape)

    def std(self) -> Array:
        """The standard deviation of each element."""
        return xp.sqrt(self.var())

    def cov(self) -> Array:
        """The covariance of the event's elements, in row-major order; the variance of a scalar."""
        if not self.event_shape:
            return self.var()
        return self._statistic(lambda d: d._cov(), (int(np.prod(self.event_shape)),) * 2)

    def skewness(self) -> Array:
        """The third standardised moment of each element."""
        return self._statistic(lambda d: d._moments()[2], self.event_shape)

    def kurtosis(self) -> Array:
        """The excess kurtosis, which is 0 for a normal distribution."""
        return self._statistic(lambda d: d._moments()[3], self.event_shape)

    def median(self) -> Array:
        """`quantile(0.5)`."""
        return self.quantile(0.5)

    def mode(self) -> Array:
        """The value of highest density, or of highest probability."""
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
        with np.errstate(all="ignore"), exact_products():
            value = self._finish(hook(self._on_host(), x), batch, gives)
        return jax.device_put(value) if given_jax and not xp.in_jax(value) else value

    def _as_input(self, x: Any) -> Array:
        require_plain(type(self).__name__, x)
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


def _confined(logpdf: Callable[..., Array]) -> Callable[..., Array]:
    """A subclass's own `logpdf`, made -inf outside its support."""

    @wraps(logpdf)
    def confined(self: Distribution, x: Array) -> Array:
        x = x if isinstance(x, jax.Array) else self._as_input(x)
        with np.errstate(all="ignore"):
            value = self._guarded(lambda inside: logpdf(self, inside), x)
        return value[()] if isinstance(value, np.ndarray) else value

    return confined


def describe(value: Any) -> str:
    """A parameter, briefly."""
    if isinstance(value, tuple | list):
        shown = [describe(item) for item in value[:6]] + ["..."] * (len(value) > 6)
        return f"[{', '.join(shown)}]"
    if isinstance(value, np.ndarray | np.floating | jax.Array) and not xp.is_traced(value):
        formatter: Any = {"float_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", threshold=12, formatter=formatter)
        return " ".join(text.split())
    return value.__name__ if inspect.isfunction(value) else repr(value)


def _forwarded(hook: str) -> Callable[..., Any]:
    return lambda self, *args: getattr(self.base, hook)(*args)


def _forwarded_statistic(method: str) -> Callable[..., Any]:
    def statistic(self: "Repeated") -> Array:
        value = getattr(self.base, method)()
        return xp.expand(value, self._copies + value.shape)

    return statistic


class Repeated(Distribution):
    """What `.iid` returns. The copies share the parameters of `base`, which are not broadcast."""

    def __init__(self, base: Distribution, copies: Shape) -> None:
        self.base, self._copies = base, tuple(copies)

    def __repr__(self) -> str:
        return f"{self.base!r}.iid({', '.join(map(str, self._copies))})"

    @property
    def support(self) -> Support:
        return self.base.support

    @property
    def event_shape(self) -> Shape:
        return self.base.event_shape

    @property
    def batch_shape(self) -> Shape:
        return self._copies + self.base.batch_shape

    @property
    def normal_shape(self) -> Shape:
        return self._copies + self.base.normal_shape

    def _sample(self, key: jax.Array, shape: Shape) -> Array:
        return self.base.sample(key, shape + self._copies)

    def _nodes(self) -> tuple[Array, Array]:
        x, log_weights = self.base._nodes()
        return xp.lift(x, len(self.batch_shape)), xp.lift(log_weights, len(self.batch_shape))

    _density = _logpdf = _forwarded("_density")
    _interior = _forwarded("_interior")
    _on_atom = _forwarded("_on_atom")
    _contains = _forwarded("_contains")
    _tails = _forwarded("_tails")
    _tails_before = _forwarded("_tails_before")
    _invert = _forwarded("_invert")
    _from_normal = _forwarded("_from_normal")
    _to_normal = _forwarded("_to_normal")
    _moments = _forwarded("_moments")
    _cf = _forwarded("cf")
    mean = _forwarded_statistic("mean")
    var = _forwarded_statistic("var")
    cov = _forwarded_statistic("cov")
    mode = _forwarded_statistic("mode")
    entropy = _forwarded_statistic("entropy")
