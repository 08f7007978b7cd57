import numpy as np
import pytest

import batjax as bat
from reference_problems import models
from reference_problems.checks import assert_moments


@pytest.mark.parametrize("kernel", [bat.MetropolisHastings(), bat.HamiltonianMC()], ids=repr)
@pytest.mark.parametrize("model", ["background", "signal"])
@pytest.mark.slow
def test_signal_search(model, kernel):
    algorithm = bat.MCMCSampling(kernel, target_ess=2000)
    run = bat.bat_sample(models.signal_search(model), algorithm, seed=1, progress=False)
    assert_moments(run.result, models.SIGNAL_SEARCH[model]["moments"], rounding=3e-4)


@pytest.mark.parametrize("name", models.POSTERIORDB)
@pytest.mark.slow
def test_posteriordb(name):
    posterior, moments = models.posteriordb(name)
    # A fifth of the default ESS is enough for these tolerances, and quicker.
    samples = bat.bat_sample(
        posterior, bat.MCMCSampling(target_ess=2000), seed=1, progress=False
    ).result
    mean, sd = (np.hstack(list(point.values())) for point in (samples.mean(), samples.std()))
    for label, (expected_mean, expected_sd) in moments.items():
        at = samples.labels.index(label)
        assert abs(mean[at] - expected_mean) < 0.1 * expected_sd, label
        assert sd[at] == pytest.approx(expected_sd, rel=0.1), label
