"""Planets and a merger, on default settings."""

import os
import warnings

import numpy as np
import pytest

import batjax as bat
from reference_problems import astronomy
from reference_problems.checks import mean_and_error

needs_data = pytest.mark.skipif(
    "BATJAX_REFERENCE_DATA" not in os.environ, reason="BATJAX_REFERENCE_DATA is not set"
)


@needs_data
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", astronomy.PLANET_EVIDENCES, ids=str)
def test_the_evidence_of_planets(case, seed):
    run = bat.bat_sample(astronomy.planets(*case), seed=seed, progress=False)
    found, (exact, error) = (
        bat.bat_integrate(run, seed=seed).result,
        astronomy.PLANET_EVIDENCES[case],
    )
    assert found.log_error <= (0.02, 0.05)[case[1] - 1]
    assert abs(found.log_value - exact) < 4 * np.hypot(found.log_error, error)
    if case[1] == 2:
        assert [mode.mass for mode in run.info["modes"][:2]] == pytest.approx([0.5, 0.5], abs=0.025)


@needs_data
def test_three_planets_agree_or_are_loud():
    posterior, silent = astronomy.planets(1, 3), []
    for seed in range(5):
        with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
            algorithm = bat.MCMCSampling(strict=False)
            run = bat.bat_sample(posterior, algorithm, seed=seed, progress=False)
        if not run.info["warnings"]:
            silent.append((run.info["evidence"].log_value, run.info["evidence"].log_error))
    for value, error in silent:
        assert all(abs(value - other) <= 4 * np.hypot(error, its) for other, its in silent)


@pytest.mark.parametrize("seed", range(2))
def test_the_merger_has_its_symmetries_and_its_evidence(seed):
    posterior = astronomy.merger(seed)
    run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=1000), seed=seed, progress=False)
    samples, found = run.result, run.info["evidence"]
    for name, middle in (("phase", np.pi), ("polarisation", np.pi / 2)):
        below = bat.DensitySampleVector(1.0 * (samples.v[name] < middle), None, info=samples.info)
        mass, error = mean_and_error(below)
        assert abs(mass - 0.5) < 4 * error < 0.1
    reference = bat.bat_integrate(astronomy.without_phase(posterior), seed=seed).result
    assert abs(found.log_value - reference.log_value) < 4 * np.hypot(
        found.log_error, reference.log_error
    )
    assert found.log_error <= 0.1
