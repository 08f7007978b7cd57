"""Single events."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from batjax.densities import Outcomes, Point
from batjax.distributions import Distribution, as_distribution
from batjax.distributions.core import is_distribution_like
from batjax.errors import ModelError
from batjax.likelihoods._base import Likelihood, Observations, Source, unmasked, with_data
from batjax.likelihoods._counting import log_counts
from batjax.likelihoods._negative import check_density, is_negative
from batjax.numerics import draw_normal, poisson_at_score
from batjax.samples import Events


def _log_density(model: Any, x: Any) -> jax.Array:
    d = as_distribution(model)
    if d.event_shape != x.shape[1:] or d.batch_shape not in ((), x.shape[:1]):
        raise ModelError(
            f"Events of shape {x.shape} need a distribution of shape {x.shape[1:]}, or one for "
            f"each event; got a {type(d).__name__} with the batch shape {d.batch_shape} and the "
            f"event shape {d.event_shape}."
        )
    return jnp.asarray(d.logpdf(x))


class Unbinned(Likelihood):
    """Independent events `x` from the distribution `model(p)`; their number tells nothing.

    Events where `mask` is false are left out, so data sets can be padded to one length. An array
    may be given as a string that names it in the posterior's `data`, and a function that has one
    more argument is handed that data.
    """

    def __init__(self, model: Callable[..., Any], x: Source, *, mask: Source | None = None) -> None:
        self._model, self._observed = (
            with_data("model", model),
            Observations("x", x, mask, rows=True),
        )

    def distribution(self, p: Point, data: Any = None) -> Distribution:
        """The distribution of a data set of as many events."""
        d = as_distribution(self._model(p, data))
        return d if d.batch_shape else d.iid(len(self._observed.resolve(data)[0]))

    def _events(self) -> Events:
        def components(p: Point, data: Any) -> list[Any]:
            return [(len(self._observed.present(data)), as_distribution(self._model(p, data)))]

        return Events(self._observed.present, components, extended=False)

    def _outcomes(self, data: Any) -> list[Outcomes]:
        def draw(key: jax.Array, p: Point, _: int) -> jax.Array:
            d = self.distribution(p, data)
            return d.from_normal(draw_normal(key, d.normal_shape))

        return [self._redrawn(data, draw=draw)]

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        x, mask = self._observed.resolve(data)
        return unmasked(_log_density(self._model(p, data), x), mask)


class ExtendedUnbinned(Likelihood):
    """A Poisson number of events `x` from `components(p)`, a list of `(yield, distribution)`.

    Each distribution must be normalised over the range in which events are kept: see `Truncated`.
    A yield may be negative while the total density at each event stays positive. A verb warns if
    it is negative between the events, which `nonnegative` gives the probability 0. The value
    includes -log N!, and `pointwise` has the term of the number of events last. Other arguments
    are as for `Unbinned`.
    """

    def __init__(
        self,
        components: Callable[..., Any],
        x: Source,
        *,
        mask: Source | None = None,
        nonnegative: bool = False,
    ) -> None:
        self._components, self._nonnegative = with_data("components", components), nonnegative
        self._observed = Observations("x", x, mask, rows=True)

    def _pairs(self, p: Point, data: Any) -> list[Any]:
        pairs = self._components(p, data)
        single = isinstance(pairs, tuple) and len(pairs) == 2 and is_distribution_like(pairs[1])
        pairs = [pairs] if single else pairs
        if not (
            isinstance(pairs, list | tuple)
            and pairs
            and all(isinstance(x, list | tuple) and len(x) == 2 for x in pairs)
            and all(is_distribution_like(d) and not jnp.ndim(count) for count, d in pairs)
        ):
            raise ModelError(
                "components must give a list of (yield, distribution) pairs, each yield one "
                f"number; got {pairs!r:.120}."
            )
        return [(count, as_distribution(d)) for count, d in pairs]

    def _events(self) -> Events:
        return Events(self._observed.present, self._pairs, extended=True)

    def _outcomes(self, data: Any) -> list[Outcomes]:
        x, mask = self._observed.resolve(data)

        def nevents(p: Point) -> jax.Array:
            return jnp.asarray(sum(count for count, _ in self._pairs(p, data)), float)

        def draw(key: jax.Array, p: Point, length: int) -> tuple[jax.Array, jax.Array]:
            pairs, places = self._pairs(p, data), jnp.arange(length)
            if any(d.batch_shape for _, d in pairs):
                raise ModelError(
                    "Toys cannot be drawn from a distribution for each observed event, since their "
                    "number varies. Pass simulate=, with the events and their mask in `data`."
                )
            # A place holds an event of one component only, so all can use the same scores.
            sizes = [math.prod(d.normal_shape) for _, d in pairs]
            z = draw_normal(key, (len(pairs) + length * max(sizes),))
            yields = jnp.stack([jnp.asarray(count, float) for count, _ in pairs])
            ends = jnp.cumsum(poisson_at_score(yields, z[: len(pairs)]))
            scores = z[len(pairs) :].reshape(length, -1)
            events: Any = None
            for (_, d), size, end in reversed(list(zip(pairs, sizes, ends, strict=True))):
                drawn = d.from_normal(scores[:, :size].reshape(length, *d.normal_shape))
                taken = (places < end).reshape(-1, *[1] * (x.ndim - 1))
                drawn = jax.lax.optimization_barrier(drawn)
                events = drawn if events is None else jnp.where(taken, drawn, events)
            # A negative yield, or more events than there is room for, must not pass as a toy.
            return jnp.where(ends[-1] <= length, events, jnp.nan), places < jnp.nan_to_num(
                ends[-1], nan=1
            )

        outcomes = Outcomes(
            observed=(x, jnp.ones(len(x), bool) if mask is None else mask),
            log_likelihood=lambda p, drawn: self._observing(*drawn)(p, data),
            draw=draw,
            nevents=nevents,
        )
        return [outcomes]

    def __call__(self, p: Point, data: Any = None) -> jax.Array:
        events, number = self._terms(p, data)
        return jnp.sum(events) + number

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        return jnp.append(*self._terms(p, data))

    def _terms(self, p: Point, data: Any) -> tuple[jax.Array, jax.Array]:
        """Those of the events, and that of their number."""
        (x, mask), pairs = self._observed.resolve(data), self._pairs(p, data)
        yields = [jnp.asarray(count, float) for count, _ in pairs]
        # These stay apart, since XLA is slow to reduce over a leading axis.
        terms = list(zip(yields, (_log_density(d, x) for _, d in pairs), strict=True))
        # The largest density is taken out, so that an event far in the tails does not underflow.
        present = (jnp.where(n != 0, logs, -jnp.inf) for n, logs in jax.lax.stop_gradient(terms))
        shift = reduce(jnp.maximum, present)
        shift = jnp.where(jnp.isfinite(shift), shift, 0.0)
        ceiling = jnp.log(jnp.finfo(shift.dtype).max) / 2
        rate = reduce(
            jnp.add, (n * jnp.exp(jnp.minimum(logs - shift, ceiling)) for n, logs in terms)
        )
        total = reduce(jnp.add, yields)
        impossible = (rate <= 0) | (total <= 0)
        share = jnp.where(impossible, 1.0, rate) / jnp.where(total <= 0, 1.0, total)
        events = jnp.where(impossible, -jnp.inf, jnp.log(share) + shift)
        count = jnp.asarray(len(x) if mask is None else mask.sum(), float)
        number = log_counts(count, total)
        if self._nonnegative:
            number = jnp.where(is_negative(pairs), -jnp.inf, number)
        elif len(pairs) > 1:
            check_density(pairs)
        return unmasked(events, mask), number
