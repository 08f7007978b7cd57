"""Funnels that a mixture cannot follow. Their necks must keep their mass, or the run be loud."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [5, 6])
def test_a_neck_is_never_lost_in_silence(size, seed):
    density = bat.LogFuncDensity(
        lambda x: -(x[0] ** 2) / 2 + dist.Normal(0, jnp.exp(x[0])).loglikelihood(x[1:]),
        like=np.zeros(1 + size),
    )
    algorithm = bat.MCMCSampling(target_ess=10_000, nsteps=20_000, strict=False)
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        run = bat.bat_sample(density, algorithm, seed=seed, progress=False)
    found = np.average(run.result.v[:, 0] < -2, weights=run.result.weight)
    exact = stats.norm.cdf(-2)
    assert run.info["warnings"] or abs(found - exact) < 4 * (exact / run.info["ess"]) ** 0.5
