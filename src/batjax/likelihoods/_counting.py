"""The probability of a bin's content: plain counts, sums of weights, and uncertain templates."""

from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from batjax.distributions.core import UhiHistogram
from batjax.errors import ModelError
from batjax.numerics import LOG_2PI, log_poisson, log_poisson_peak


def is_histogram(x: object) -> TypeGuard[UhiHistogram]:
    return hasattr(x, "axes") and callable(getattr(x, "values", None))


def contents_of(role: str, histogram: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values of a histogram, and their variances if it knows them."""
    if getattr(histogram, "kind", "COUNT") != "COUNT":
        raise ModelError(
            f"{role} is a profile, whose bins hold means and no counts. Fit its values and "
            "variances with Gaussian."
        )
    values = np.array(histogram.values(), float)
    variances = histogram.variances() if hasattr(histogram, "variances") else None
    return values, None if variances is None else np.array(variances, float)


def log_counts(counts: Any, expected: jax.Array) -> jax.Array:
    """The Poisson log-probability of counts that need not be whole; -inf below no expectation."""
    terms = log_poisson(counts, jnp.where(expected < 0, 1.0, expected), whole=False)
    return jnp.where(expected < 0, -jnp.inf, terms)


def log_smeared_counts(counts: Any, expected: jax.Array, variance: jax.Array) -> jax.Array:
    """As `log_counts`, averaged over a gamma-distributed expectation of this `variance`.

    That is a negative binomial, here written around the most probable factor to keep its digits.
    """
    uncertain = (expected > 0) & (variance > jnp.finfo(expected.dtype).eps * expected)
    mean = jnp.where(uncertain, expected, 1.0)
    shape = mean**2 / jnp.where(uncertain, variance, 1.0)
    shift = jnp.where(uncertain, (counts - mean) / (mean + shape), 0.0)
    penalty = shape * (jnp.log1p(shift) - shift) - jnp.log1p(counts / shape)
    penalty += log_poisson_peak(shape) - log_poisson_peak(counts + shape)
    return log_counts(counts, expected * (1 + shift)) + jnp.where(uncertain, penalty, 0.0)


class Weights(NamedTuple):
    """A sum of weights is `scale` times a Poisson count (Bohm and Zech, 2014).

    Where weights of both signs `cancel` to less than one effective event, it is normal instead.
    """

    variances: np.ndarray
    scale: np.ndarray
    cancel: np.ndarray

    @staticmethod
    def of(values: np.ndarray, variances: np.ndarray | None) -> "Weights | None":
        """None for plain counts."""
        from scipy.ndimage import distance_transform_edt

        if variances is None or np.allclose(values, variances, rtol=1e-9, atol=0, equal_nan=True):
            return None
        if np.any((variances < 0) | np.isinf(variances) | ((variances == 0) & (abs(values) > 0))):
            raise ModelError(
                "The variances of counts must be finite, and positive in each bin that is not "
                "empty. For plain counts, pass the histogram's values()."
            )
        cancel = (variances > 0) & (values < (1 - 1e-6) * np.sqrt(variances))
        filled = (variances > 0) & (values > 0) & ~cancel
        scale = np.where(filled, variances / np.where(filled, values, 1), np.sqrt(variances))
        # An empty bin takes the weights of the nearest one that has events.
        empty = ~(filled | cancel)
        nearest = distance_transform_edt(empty, return_distances=False, return_indices=True)
        return Weights(variances, scale[tuple(nearest)], cancel)

    def log_density(self, sums: Any, expected: jax.Array, variance: jax.Array | None) -> jax.Array:
        """`variance` is that of the expectation, if it has one."""
        counts = jnp.where(self.cancel, 1.0, sums / self.scale)
        mean = jnp.where(self.cancel, 1.0, expected / self.scale)
        spread = np.where(self.cancel, self.variances, 1.0)
        if variance is None:
            scaled = log_counts(counts, mean)
        else:
            scaled = log_smeared_counts(counts, mean, variance / self.scale**2)
            spread = spread + variance
        normal = -0.5 * ((sums - expected) ** 2 / spread + jnp.log(spread) + LOG_2PI)
        return jnp.where(self.cancel, normal, scaled - np.log(self.scale))
