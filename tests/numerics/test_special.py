"""Special functions against SciPy."""

import jax
import numpy as np
import pytest
import scipy.special

from batjax.numerics.special import lower_score


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "compiled"])
def test_the_normal_score_of_a_logarithm_in_each_of_its_pieces(wrap):
    z = -np.concatenate([np.geomspace(1e-3, 60, 300), [1e3, 1e8, 1e100]])
    found = wrap(lower_score)(scipy.special.log_ndtr(z))
    np.testing.assert_allclose(found, z, rtol=5e-15, atol=1e-15)
    np.testing.assert_array_equal(wrap(lower_score)(np.array([-np.inf, np.nan])), [-np.inf, np.nan])
