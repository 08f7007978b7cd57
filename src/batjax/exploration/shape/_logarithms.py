"""Gamma variates by their logarithm, which is near to normal and has a cheap density.

Their quantile is a table or the root of a series: slow to look up, and slower to differentiate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from batjax.distributions import Gamma, InverseGamma
from batjax.numerics import dispatch as xp
from batjax.numerics import log_gamma_kernel
from batjax.numerics.dispatch import Array


class OnLine(NamedTuple):
    """The law of the logarithm: about its mean and its width, and its exact log-density."""

    mean: Array
    width: Array
    logpdf: Callable[[Array], Array]


def suits_line(d: Any) -> bool:
    """A shape that may fall below 1 gives the logarithm a cliff, and a hierarchy a funnel."""
    is_gamma = type(d) in (Gamma, InverseGamma)
    return is_gamma and not xp.is_traced(d.alpha) and bool(np.min(d.alpha) >= 1)


def on_line(d: Any) -> OnLine:
    a, sign, origin = d.alpha, 1 if type(d) is Gamma else -1, jnp.log(d.scale)
    # Close to the digamma and the trigamma function.
    mean, variance = np.log(a + 0.5) - 1 / a, 1 / (a + 0.5) + 1 / a**2
    return OnLine(
        origin + sign * mean,
        np.sqrt(variance),
        lambda y: log_gamma_kernel(a, sign * (y - origin) - np.log(a)),
    )
