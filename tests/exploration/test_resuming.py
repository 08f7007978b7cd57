"""Checkpoints of runs among several modes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import batjax as bat
from batjax.exploration.budget import Budget
from reference_problems import landscapes
from reference_problems.checks import assert_identical

PROBLEM = landscapes.hills(2, (0.7, 0.3), (0.5, 0.3), 0)
SHORT = bat.MCMCSampling(nchains=4, nsteps=200)


class Killed(BaseException):
    pass


def sample(algorithm=SHORT, path=None):
    return bat.bat_sample(PROBLEM.posterior, algorithm, seed=1, checkpoint=path, progress=False)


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
    assert stored.mean()["x"] == pytest.approx([-3.124914791728801, -2.1168220059838], rel=1e-12)
    run = sample(bat.MCMCSampling(nchains=4, nsteps=2000), path)
    kept = run.result[run.result.info["stepno"] < 200]
    assert_identical(*(bat.DensitySampleVector(s.v, s.logd) for s in (kept, stored)))
    held = np.average(PROBLEM.region(run.result.v), weights=run.result.weight)
    assert held == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / run.info["ess"]))
