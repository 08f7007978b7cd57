"""Special functions against mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest

from batjax.numerics.special import lower_score


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "compiled"])
def test_the_normal_score_of_a_logarithm_in_each_of_its_pieces(wrap):
    z = -np.concatenate([np.geomspace(1e-3, 60, 300), [1e3, 1e8, 1e100]])
    # SciPy's logarithms are off by up to seven units in the last place.
    with mp.workdps(30):
        log_p = np.array([float(mp.log(mp.ncdf(x))) for x in z])
    found = wrap(lower_score)(log_p)
    np.testing.assert_allclose(found, z, rtol=5e-15, atol=1e-15)
    np.testing.assert_array_equal(wrap(lower_score)(np.array([-np.inf, np.nan])), [-np.inf, np.nan])
