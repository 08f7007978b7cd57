import numpy as np

import batjax as bat
from batjax import distributions as dist


def test_a_batch_keeps_what_outside_code_derives():
    def log_likelihood(p, y):
        return -0.5 * (p["a"] - y) ** 2, {"residual": p["a"] - y}

    likelihood = bat.ExternalLikelihood(log_likelihood, vectorized=True)
    posterior = bat.PosteriorDensity(likelihood, {"a": dist.Normal(0, 1)})
    runs = bat.bat_batch(bat.bat_sample, posterior, [0.0, 2.0], seed=1)
    for run, y in zip(runs, [0.0, 2.0], strict=True):
        np.testing.assert_allclose(run.result.v["residual"], run.result.v["a"] - y, atol=1e-12)
