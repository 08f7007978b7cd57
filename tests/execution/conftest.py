import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist


@pytest.fixture(scope="session")
def line():
    """Makes the posterior of a straight line, whose data is captured in a closure."""

    def make(y=(0.1, 2.2, 3.9, 6.1), prior_width=2.0):
        x, y = np.arange(4.0), np.array(y)
        prior = {"slope": dist.Normal(0, prior_width), "offset": dist.Uniform(-3, 3)}
        return bat.PosteriorDensity(
            lambda p: dist.Normal(p["slope"] * x + p["offset"], 1).loglikelihood(y), prior
        )

    return make
