"""Poisson counts by inversion, for many draws around one set of means.

`jax.random.poisson` computes in single precision, refuses Philox keys, and loops until the last
element is accepted. Inversion also keeps the draws of nearby means close to each other.
"""

import jax
import jax.numpy as jnp
import numpy as np

from batjax.numerics._logspace import polynomial

# Below this mean a table of so many counts is searched. It reaches 15 standard deviations up.
_LARGE, _BITS = 100.0, 8


def poisson_at_score(mean: jax.Array, z: jax.Array) -> jax.Array:
    """The count, as a float, whose quantile is that of the standard-normal `z`.

    What depends on `mean` alone is most of the work, and `Staged.bind` does that only once.
    """
    small, k = jnp.where(mean < _LARGE, mean, 0.0).ravel(), np.arange(1.0, 2**_BITS)
    ratios = jnp.concatenate([jnp.exp(-small)[:, None], small[:, None] / k], axis=1)
    cdf = jnp.minimum(jnp.cumsum(jnp.cumprod(ratios, axis=1), axis=1), 1.0)
    scores = jax.scipy.special.ndtri(cdf).ravel()
    first = np.arange(small.size, dtype=np.int32) << _BITS
    at = jnp.asarray(first)
    for bit in reversed(range(_BITS)):
        below = scores.at[at + (2**bit - 1)].get(mode="promise_in_bounds") < z.ravel()
        at += jnp.where(below, np.int32(2**bit), np.int32(0))
    # The Cornish-Fisher series of the inverse of the incomplete gamma function.
    root = jnp.sqrt(jnp.maximum(mean, _LARGE))
    series = mean + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root)
    series += polynomial([-8 / 405, 7 / 810, 1 / 270], z * z) / root**2
    counts = jnp.where(mean < _LARGE, (at - first).reshape(z.shape), jnp.floor(series))
    return jnp.where(mean >= 0, counts, jnp.nan)


def draw_counts(key: jax.Array, mean: jax.Array) -> jax.Array:
    """NaN where the mean is negative."""
    return poisson_at_score(mean, jax.random.normal(key, jnp.shape(mean)))
