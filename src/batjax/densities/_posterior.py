"""The product of a likelihood and a prior."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities._convert import DensityLike, as_density
from batjax.densities._external import ExternalLikelihood, call_outside
from batjax.densities._prior import Levels, NamedTupleDist
from batjax.densities._protocol import AbstractDensity, Point, VarShape
from batjax.densities._usercode import call_log_density, with_true_zeros
from batjax.distributions import Distribution
from batjax.errors import ModelError
from batjax.staging import Traces, in_present_precision, is_traceable


def with_arrays(data: Any) -> Any:
    """Tables and lists of numbers as arrays, which is how a likelihood wants to read them."""
    if hasattr(data, "columns") and hasattr(data, "items"):
        data = dict(data.items())
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        return {name: with_arrays(value) for name, value in data.items()}
    if isinstance(data, list):
        items = [with_arrays(item) for item in data]
        plain = all(isinstance(item, int | float | np.number | list) for item in data)
        numeric = plain and all(map(is_traceable, items)) and len(set(map(np.shape, items))) < 2
        return np.asarray(items) if numeric else items
    if type(data) is tuple:
        return tuple(map(with_arrays, data))
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan) if data.mask.any() else data.data
    if hasattr(data, "__array__") and not isinstance(data, jax.Array):
        array = np.asarray(data)
        # FITS and ROOT files are big-endian, which JAX refuses.
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    return data


def as_traced(data: Any) -> Any:
    """With JAX arrays for its numbers, as a likelihood gets it."""
    data = jax.tree.map(in_present_precision, data)
    return jax.tree.map(lambda x: jnp.asarray(x) if is_traceable(x) else x, data)


class Composite:
    """A likelihood that is made of others, some of which may be outside code."""

    def evaluate(self, root: AbstractDensity | None, v: Point, data: Any) -> jax.Array:
        """`root` is the prior, within whose support outside code has to stay."""
        raise NotImplementedError

    def mended(self, mend: Callable[[Any], Any]) -> "Composite":
        """With `mend` applied to each part; itself if that changes none."""
        raise NotImplementedError

    def __call__(self, p: Point, data: Any = None) -> jax.Array:
        return self.evaluate(None, p, data)


class PosteriorDensity:
    """The unnormalised posterior: likelihood times prior.

    `log_likelihood(p)` takes the parameters as a dict. With `data` it is called as
    `log_likelihood(p, data)`, and the numbers in `data` are traced, so that another data set of
    the same shapes compiles nothing. `prior` is anything `as_density` takes, a posterior too.
    """

    # Within a batch of fits: what has been traced for other data sets like this one.
    _traces: Traces | None = None

    def __init__(
        self, log_likelihood: Callable[..., Any], prior: DensityLike, *, data: Any = None
    ) -> None:
        if not callable(log_likelihood):
            log_likelihood = getattr(log_likelihood, "logdensity", log_likelihood)
        if not callable(log_likelihood):
            raise ModelError(
                "PosteriorDensity(log_likelihood, prior) needs a function of the parameters "
                f"first, got {type(log_likelihood).__name__}."
            )
        self.log_likelihood = log_likelihood
        self.prior = as_density(prior)
        self.data = with_arrays(data)

    def with_data(self, data: Any) -> "PosteriorDensity":
        """The same model for another data set."""
        other = copy.copy(self)
        other.data = with_arrays(data)
        return other

    @property
    def varshape(self) -> VarShape:
        """The names and shapes of the prior's parameters."""
        return self.prior.varshape

    def logdensity(self, v: Point) -> jax.Array:
        """The log-likelihood plus the log-prior at the point `v`."""
        if isinstance(root := root_prior(self), NamedTupleDist):
            v = Levels.of(root).complete(v)
        log_prior = self.prior.logdensity(v)
        total = log_prior + likelihood_term(self, v, as_traced(self.data))
        return jnp.where(log_prior == -jnp.inf, -jnp.inf, total)

    def __repr__(self) -> str:
        name = getattr(self.log_likelihood, "__name__", type(self.log_likelihood).__name__)
        return f"PosteriorDensity({name}, {self.prior!r})"


def root_prior(density: AbstractDensity) -> AbstractDensity:
    """The prior at the bottom of posteriors that serve as each other's priors."""
    return root_prior(density.prior) if isinstance(density, PosteriorDensity) else density


def require_proper(density: Any, purpose: str) -> None:
    """A `ModelError` if `density`, converted or not, rests on a `Flat` prior."""
    root = root_prior(density)
    if isinstance(root, Mapping | Distribution):
        root = as_density(root)
    if isinstance(root, NamedTupleDist):
        Levels.of(root).require_proper(purpose)


def evaluate(
    function: Callable[..., Any],
    root: AbstractDensity | None,
    v: Point,
    data: Any,
    local: Callable[[Point], Point] = lambda v: v,
) -> jax.Array:
    """A log-likelihood of `local(v)`, where `v` is a point of the prior `root`."""
    if isinstance(function, Composite):
        return function.evaluate(root, v, data)
    extra = () if data is None else (data,)
    if isinstance(function, ExternalLikelihood):
        # On a bound, log(0) would be an exception in outside code, not a rejection.
        v = Levels.of(root).off_the_bounds(v) if isinstance(root, NamedTupleDist) else v
        inside = root is None or root.logdensity(v) > -jnp.inf
        return with_true_zeros(call_outside(function, inside, local(v), *extra))
    return call_log_density("log-likelihood", function, local(v), *extra)


def likelihood_term(posterior: PosteriorDensity, v: Point, data: Any) -> jax.Array:
    """The posterior's own log-likelihood, with `data` in place of its data."""
    return evaluate(posterior.log_likelihood, root_prior(posterior), v, data)


def with_converted_data(posterior: PosteriorDensity, data: Any) -> PosteriorDensity:
    """`with_data`, in a fraction of the time, for data that `with_arrays` has been applied to."""
    other = object.__new__(type(posterior))
    vars(other).update(vars(posterior), data=data)
    return other


def share_traces(posterior: PosteriorDensity, traces: Traces) -> None:
    """Let each `Space` of this posterior use what has been traced for data sets like its own."""
    posterior._traces = traces  # noqa: SLF001


def shared_traces(density: AbstractDensity) -> Traces | None:
    return density._traces if isinstance(density, PosteriorDensity) else None  # noqa: SLF001
