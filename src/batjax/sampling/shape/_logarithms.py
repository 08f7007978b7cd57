"""Gamma and beta elements of a hierarchy, by their logarithm or their logit.

With a shape that depends on other parameters, their quantile is the root of a series, which takes
many seconds to compile. On these lines they are near enough to normal, and their density is cheap.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from batjax.distributions import Beta, Gamma, InverseGamma
from batjax.numerics import log_beta_kernel, log_gamma_kernel
from batjax.numerics.dispatch import Array

FAMILIES = (Gamma, InverseGamma, Beta)


class OnLine(NamedTuple):
    """The law of y: about its mean and its width, its exact log-density, and the maps to x."""

    mean: Array
    width: Array
    logpdf: Callable[[Array], Array]
    to_x: Callable[[Array], Array]
    from_x: Callable[[Array], Array]


def _log_gamma_moments(a: Array) -> tuple[Array, Array]:
    """Close to the digamma and the trigamma function, for any shape."""
    return jnp.log(a + 0.5) - 1 / a, 1 / (a + 0.5) + 1 / a**2


def on_line(d: Any) -> OnLine:
    mean, variance = _log_gamma_moments(d.alpha)
    if type(d) is Beta:
        other_mean, other_variance = _log_gamma_moments(d.beta)
        return OnLine(
            mean - other_mean,
            jnp.sqrt(variance + other_variance),
            lambda y: log_beta_kernel(d.alpha, d.beta, y),
            jax.nn.sigmoid,
            lambda x: jnp.log(x) - jnp.log1p(-x),
        )
    sign, origin = 1 if type(d) is Gamma else -1, jnp.log(d.scale)
    return OnLine(
        origin + sign * mean,
        jnp.sqrt(variance),
        lambda y: log_gamma_kernel(d.alpha, sign * (y - origin) - jnp.log(d.alpha)),
        jnp.exp,
        jnp.log,
    )
