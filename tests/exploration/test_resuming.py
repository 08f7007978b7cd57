"""Checkpoints of runs among several modes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.exploration.budget import Budget
from reference_problems.checks import assert_identical

SQUARED = bat.PosteriorDensity(lambda g: dist.Normal(g**2, 0.1).logpdf(1.0), dist.Normal(0.5, 1))
SHORT = bat.MCMCSampling(nchains=4, nsteps=200)


class Killed(BaseException):
    pass


def sample(algorithm=SHORT, path=None):
    return bat.bat_sample(SQUARED, algorithm, seed=1, checkpoint=path, progress=False)


def test_a_kill_during_exploration_loses_only_the_round_in_progress(tmp_path, monkeypatch):
    finished, limit, take_round = [], [np.inf], Budget.round

    def counted(budget, saved, key, compute, **options):
        def computed():
            outcome = compute()
            if len(finished) >= limit[0]:
                raise Killed
            finished.append(key)
            return outcome

        return take_round(budget, saved, key, computed, **options)

    monkeypatch.setattr(Budget, "round", counted)
    expected, rounds = sample(path=tmp_path / "whole"), finished.copy()
    assert len(rounds) > 8
    finished.clear()
    for limit[0] in range(2, len(rounds), 3):
        with pytest.raises(Killed):
            sample(path=tmp_path / "killed")
    limit[0] = np.inf
    resumed = sample(path=tmp_path / "killed")
    assert finished == rounds
    assert_identical(resumed.result, expected.result)
    assert resumed.info == expected.info


def test_a_frozen_run_keeps_its_samples_and_goes_on_in_both_modes(tmp_path):
    frozen = Path(__file__).with_name("format_2_modes.checkpoint")
    stored = sample(path=(path := shutil.copy(frozen, tmp_path))).result
    assert stored.mean() == pytest.approx(0.4383900779858412, rel=1e-12)
    run = sample(bat.MCMCSampling(nchains=4, nsteps=2000), path)
    kept = run.result[run.result.info["stepno"] < 200]
    assert_identical(*(bat.DensitySampleVector(s.v, s.logd) for s in (kept, stored)))
    g = np.linspace(-2, 2, 4001)
    density = np.exp(-0.5 * ((g**2 - 1) / 0.1) ** 2 - 0.5 * (g - 0.5) ** 2)
    mass = density[g < 0].sum() / density.sum()
    error = np.sqrt(mass * (1 - mass) / run.info["ess"])
    assert np.mean(run.result.v < 0) == pytest.approx(mass, abs=4 * error)
