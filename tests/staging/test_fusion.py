"""A function of the parameters alone is not worked out again for each data point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from batjax.staging import stage


def likelihood(data, z):
    slope = jnp.polyval(np.arange(1.0, 8.0), z[0], unroll=8) * z[1] * z[1] * z[0] + z[1]
    return jnp.sum((data - slope) ** 2)


@pytest.mark.parametrize(("size", "is_kept"), [(3, False), (5000, True)])
def test_only_a_value_that_feeds_a_large_array_is_kept(size, is_kept):
    data, z = np.linspace(0, 1, size), np.array([0.3, -0.7])
    function = stage(likelihood, data, z).bind()
    assert ("optimization_barrier" in str(jax.make_jaxpr(function)(z))) == is_kept
    np.testing.assert_allclose(jax.grad(function)(z), jax.grad(likelihood, 1)(data, z))
