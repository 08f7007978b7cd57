"""The Monte Carlo error of limits must not widen the band that toys give for them."""

import numpy as np
from scipy import stats

import batjax as bat
from batjax import distributions as dist


def test_the_lower_bands_of_a_search_with_almost_no_background():
    posterior = bat.PosteriorDensity(
        lambda p, n: dist.Poisson(p["s"] + 0.45).logpdf(n), {"s": dist.Uniform(0, 50)}
    )
    runs = bat.bat_batch(
        bat.bat_sample,
        posterior,
        np.random.default_rng(1).poisson(0.45, 2000),
        bat.MCMCSampling(target_ess=10_000),
        seed=1,
        keep=lambda run: run.result.upper_limit("s", 0.9),
    )
    # Nearly two thirds of the toys have no event, and then the limit is log 10.
    bands = np.quantile([run.result for run in runs], stats.norm.cdf([-2, -1, 0]))
    np.testing.assert_allclose(bands, np.log(10), rtol=0.03)
