"""A distribution from any function that is not negative."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.distributions.core import Distribution, Frozen, Support, range_chart, run_foreign
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics import log_window, safe_log
from batjax.numerics.dispatch import Array
from batjax.staging import Doubt, Readings, check_at_result, float_dtype, stage

# Logits, which are even over a closed range.
_PLACES = np.log(np.arange(1, 512) / np.arange(511, 0, -1))


def _was_clipped(seen: Readings) -> Doubt:
    return Doubt(
        f"The function of a Normalized is negative in a part of its range {seen.where()}, and was "
        "taken as 0 there. Narrow the prior; or, if that is meant, write jnp.maximum(f, 0)."
    )


def range_of(owner: str, lower: Any, upper: Any, *, finite: bool) -> tuple[Array, Array]:
    """The two ends as numbers, checked unless they are traced."""
    wanted = f"{owner} needs two {'finite ' * finite}numbers with `lower` below `upper`"
    try:
        ends = xp.as_float(lower), xp.as_float(upper)
    except (TypeError, ValueError):
        raise ModelError(f"{wanted}; got {lower!r:.40} and {upper!r:.40}.") from None
    known = [end for end in ends if not xp.in_jax(end)]
    wrong = any(end.ndim for end in ends) or np.isnan(known).any()
    if wrong or (finite and np.isinf(known).any()) or (len(known) == 2 and known[0] >= known[1]):
        raise ModelError(f"{wanted}; got {lower!r:.40} and {upper!r:.40}.")
    return ends


class _Curve(Frozen):
    """The logarithm of the user's function. Traced values that it closes over become leaves."""

    shape = ()

    def __init__(self, f: Callable[[Array], Array], log: bool) -> None:
        try:
            staged = stage(lambda _, x: jnp.asarray(f(x), float), None, np.zeros((), float_dtype()))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
            raise ModelError(
                "The function of Normalized must be written with jax.numpy, and use jnp.where in "
                "place of `if`."
            ) from None
        if shape := jax.eval_shape(staged.bind(), np.zeros((), float_dtype())).shape:
            raise ModelError(
                f"The function of Normalized must give one number for one x; got shape {shape}."
            )
        self._traced = xp.is_traced(staged)
        self._function, self._log = staged if self._traced else f, bool(log)

    def _logarithm(self, x: jax.Array) -> jax.Array:
        function: Any = self._function
        one = function.bind() if self._traced else function
        values = jax.vmap(lambda x: jnp.asarray(one(x), float))(x.ravel()).reshape(x.shape)
        return values if self._log else safe_log(jnp.where(values < 0, 0.0, values))

    def __call__(self, x: Array) -> Array:
        curve: Any = self
        return run_foreign(curve, "logarithm", self._logarithm, x)


class Normalized(Distribution):
    """The density that is proportional to `f(x)` from `lower` to `upper`.

    `f` is a JAX function of one number, and may close over the parameters of a fit. Negative values
    count as 0, and a verb warns of them. With `log`, it gives the logarithm. The integral is
    adaptive, and finds a peak on a background if that is wider than about a thousandth of the
    range.
    """

    batch_shape = ()

    def __init__(
        self, f: Callable[[Array], Array], lower: Array, upper: Array, log: bool = False
    ) -> None:
        if not callable(f):
            raise ModelError(f"Normalized needs a function of x first; got {f!r:.80}.")
        self.f, self.log, self._curve = f, bool(log), _Curve(f, log)
        self.lower, self.upper = range_of("Normalized", lower, upper, finite=False)
        with np.errstate(all="ignore"):
            ends = self.lower, self.upper
            area = log_window(_Curve.__call__, self._curve, *ends, first=12, splits=24)
        if not xp.in_jax(area) and not np.isfinite(area):
            raise ModelError(
                f"The integral of the function from {lower} to {upper} must be positive and "
                f"finite, but came out as {np.exp(area)}. Look for NaN, a pole or many jumps."
            )
        if not self.log and xp.is_traced(area):
            self._check_sign()
        self._log_area = xp.where(xp.isfinite(area), area, np.nan)

    def _check_sign(self) -> None:
        x = range_chart(self.lower, self.upper).to_x(_PLACES)
        values = jax.vmap(lambda x: jnp.asarray(self.f(x), float))(jax.lax.stop_gradient(x))
        check_at_result(_was_clipped, jnp.nanmin(values) < -1e-6 * jnp.nanmax(values))

    @property
    def support(self) -> Support:
        return Support(self.lower, self.upper)

    def _logpdf(self, x: Array) -> Array:
        return self._curve(x) - self._log_area
