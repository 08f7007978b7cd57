import jax
import numpy as np
import pytest

from batjax import distributions as dist


@pytest.mark.parametrize("method", ["logpdf", "cdf", "quantile"])
def test_a_power_law_is_smooth_where_it_becomes_log_uniform(method):
    def value(alpha):
        return getattr(dist.PowerLaw(alpha, 0.1, 10.0), method)(0.3)

    assert value(-1.0) == pytest.approx(getattr(dist.LogUniform(0.1, 10.0), method)(0.3))
    slope = (value(-0.9999) - value(-1.0001)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.grad(value))(-1.0), slope, rtol=1e-6)
