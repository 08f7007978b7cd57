"""Poisson counts by inversion, for many draws around one set of means.

`jax.random.poisson` computes in single precision, refuses Philox keys, and loops until the last
element is accepted. Inversion also keeps the draws of nearby means close to each other.
"""

import jax
import jax.numpy as jnp
import numpy as np

from batjax.numerics._logspace import polynomial

# Below this mean a table of counts is searched, in two steps. It reaches 15 standard deviations up.
_LARGE, _STEP = 100.0, 16


def poisson_at_score(mean: jax.Array, z: jax.Array) -> jax.Array:
    """The count, as a float, whose quantile is that of the standard-normal `z`.

    What depends on `mean` alone is most of the work, and `Staged.bind` does that only once.
    """
    small, k = jnp.where(mean < _LARGE, mean, 0.0).reshape(-1, 1), np.arange(_STEP**2)
    log_pmf = k * jnp.log(jnp.maximum(small, 1e-30)) - small - np.cumsum(np.log(np.maximum(k, 1)))
    cdf = jnp.matmul(jnp.exp(log_pmf), 1.0 * (k[:, None] <= k), precision="highest")
    cdf = cdf.reshape(-1, _STEP, _STEP)
    share = jax.lax.optimization_barrier(0.5 * jax.lax.erfc(-(0.5**0.5) * z)).reshape(-1, 1)
    block = jnp.sum(cdf[:, :-1, -1] < share, axis=1)
    rest = jnp.sum(cdf.at[np.arange(len(cdf)), block].get(mode="promise_in_bounds") < share, axis=1)
    # The Cornish-Fisher series of the inverse of the incomplete gamma function.
    root = jnp.sqrt(jnp.maximum(mean, _LARGE))
    series = mean + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root)
    series += polynomial([-8 / 405, 7 / 810, 1 / 270], z * z) / root**2
    series += z * polynomial([671 / 38880, -137 / 38880, -23 / 17280], z * z) / root**3
    counts = jnp.where(mean < _LARGE, (_STEP * block + rest).reshape(z.shape), jnp.floor(series))
    return jnp.where(mean >= 0, counts, jnp.nan)


def draw_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """From 32-bit words, since versions of JAX differ in how they join Philox's into 64 bits."""
    high, low = jax.random.bits(key, (2, *shape), np.uint32)
    share = (high.astype(float) + ((low >> 12).astype(float) + 0.5) * 2.0**-20) * 2.0**-32
    # Without the barrier, XLA would compile the generator into all that reads these numbers.
    return jax.lax.optimization_barrier(2**0.5 * jax.lax.erf_inv(2 * share - 1))


def draw_counts(key: jax.Array, mean: jax.Array) -> jax.Array:
    """NaN where the mean is negative."""
    return poisson_at_score(mean, draw_normal(key, jnp.shape(mean)))
