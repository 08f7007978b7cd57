"""Funnels keep the mass of their necks and of their mouths."""

import warnings

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from reference_problems import local

EDGE = stats.norm.ppf(0.99)


def tails(run, spread):
    pulls, weight = run.result.v["x"][:, 0] / spread, run.result.weight
    return [np.average(side * pulls > EDGE, weights=weight) for side in (-1, 1)]


@pytest.mark.parametrize(("ndim", "spread", "seeds"), [(10, 1.5, 20), (10, 3, 20), (30, 1.5, 10)])
def test_both_tails_of_a_bare_funnel(ndim, spread, seeds):
    density, algorithm = local.bare_funnel(ndim, spread), bat.MCMCSampling(target_ess=1000)
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        runs = [bat.bat_sample(density, algorithm, seed=x, progress=False) for x in range(seeds)]
    assert spread > 1.5 or not any(run.info["warnings"] for run in runs)
    found = np.mean([tails(run, spread) for run in runs], axis=0)
    assert found == pytest.approx([0.01, 0.01], rel=0.15 * (20 / seeds) ** 0.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_funnel_in_a_box_and_its_evidence(seed):
    posterior, log_z = local.funnel_in_box(7, 2.0)
    run = bat.bat_sample(posterior, seed=seed, progress=False)
    evidence = run.info["evidence"]
    assert abs(evidence.log_value - log_z) < 4 * evidence.log_error < 0.08
    assert tails(run, 2.0) == pytest.approx([0.01, 0.01], abs=4 * (0.01 / run.info["ess"]) ** 0.5)
    assert run.info["evaluations"] < 5e6
