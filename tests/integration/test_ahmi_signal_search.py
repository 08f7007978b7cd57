import pytest

import batjax as bat
from tests.models import SIGNAL_SEARCH, signal_search


@pytest.mark.parametrize("model", SIGNAL_SEARCH)
@pytest.mark.parametrize("kernel", [bat.MetropolisHastings(), bat.HamiltonianMC()], ids=repr)
def test_signal_search_at_default_sample_sizes(model, kernel):
    run = bat.bat_sample(signal_search(model), bat.MCMCSampling(kernel), seed=1, progress=False)
    evidence = bat.bat_integrate(run, bat.AHMIntegration(), seed=1, progress=False).result
    assert evidence.log_error <= 0.05
    assert abs(evidence.log_value - SIGNAL_SEARCH[model]["log_z"]) < 3 * evidence.log_error
