"""A hierarchy whose shape is free, and may come near 0. It compiles for too long to be a test."""

import numpy as np
from scipy import stats

import batjax as bat
from batjax import distributions as dist


def test_small_shapes_keep_their_mass_where_the_data_says_little():
    exposure, counts, a = 1e-3, np.zeros(12, int), np.linspace(1e-3, 40, 40_000)
    prior = {"a": dist.Exponential(2), "rate": lambda a: dist.Gamma(a, 1 / a).iid(len(counts))}
    posterior = bat.PosteriorDensity(
        lambda p: dist.Poisson(exposure * p["rate"]).loglikelihood(counts), prior
    )
    run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=4000), seed=1, progress=False)
    level = stats.nbinom.logpmf(counts, a[:, None], a[:, None] / (a[:, None] + exposure))
    weight = np.exp(level.sum(axis=1) - a / 2)
    exact = weight[a < 0.1].sum() / weight.sum()
    found = np.average(run.result.v["a"] < 0.1, weights=run.result.weight)
    assert abs(found - exact) < 4 * (exact / run.info["ess"]) ** 0.5
