"""Checkpoints that another release, or another JAX, has written."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import batjax as bat
from batjax import distributions as dist
from batjax.execution import _identity
from batjax.exploration import sizing
from batjax.sampling.mcmc import _driver
from batjax.sampling.mcmc.saving import _saved
from reference_problems.checks import assert_identical, assert_moments

HERE = Path(__file__).parent
FORMAT_1 = bat.MCMCSampling(nchains=2, nsteps=200, init=bat.MCMCInit(nstarts=2))
FORMAT_2 = bat.MCMCSampling(nchains=2, nsteps=200, init=bat.MCMCInit(nstarts=4))


def sample(posterior, algorithm, path):
    return bat.bat_sample(posterior, algorithm, checkpoint=path, progress=False)


def assert_begins_with(longer, shorter):
    kept = longer[longer.info["stepno"] <= shorter.info["stepno"].max()]
    assert_identical(*(bat.DensitySampleVector(s.v, s.logd) for s in (kept, shorter)))


def line_moments():
    """By conjugacy. The offset's bounds are 3.5 widths away, which the callers allow for."""
    design = np.column_stack([np.arange(4.0), np.ones(4)])
    covariance = np.linalg.inv(design.T @ design + np.diag([0.25, 0]))
    mean = covariance @ design.T @ [0.1, 2.2, 3.9, 6.1]
    return {name: (mean[i], covariance[i, i] ** 0.5) for i, name in enumerate(["slope", "offset"])}


@pytest.fixture
def upgrade(monkeypatch):
    def to(name):
        for module in (_identity, _driver, _saved):
            monkeypatch.setattr(module, "build", lambda: name)

    return to


@pytest.mark.parametrize(
    ("name", "algorithm", "mean"),
    [("format_1", FORMAT_1, 1.9306001932868222), ("format_2", FORMAT_2, 1.8830178488881633)],
)
def test_a_frozen_run_keeps_its_samples_and_goes_on(line, name, algorithm, mean, tmp_path):
    path = shutil.copy(HERE / f"{name}.checkpoint", tmp_path)
    stored = sample(line(), algorithm, path)
    assert stored.result.mean()["slope"] == pytest.approx(mean, rel=1e-12)
    longer = sample(line(), replace(algorithm, nsteps=3000), path)
    assert longer.algorithm.mcalg == stored.algorithm.mcalg
    assert len(longer.result) == 6000
    assert_begins_with(longer.result, stored.result)
    assert_moments(longer.result, line_moments(), rounding=0.01)
    assert_identical(sample(line(), longer.algorithm, path).result, longer.result)
    with pytest.raises(bat.FileFormatError, match="data differ"):
        sample(line(y=(0.1, 2.2, 3.9, 6.2)), algorithm, path)


@pytest.mark.parametrize("share", [0.3, 0.9], ids=["in burn-in", "while sampling"])
def test_a_killed_run_of_format_1_goes_on(line, share, tmp_path):
    whole, path = (HERE / "format_1.checkpoint").read_bytes(), tmp_path / "killed"
    path.write_bytes(whole[: int(share * len(whole))])
    run = sample(line(), replace(FORMAT_1, nsteps=2000), path)
    assert_moments(run.result, line_moments(), rounding=0.01)
    assert path.read_bytes().startswith(b"batjax checkpoint 2\n")


@pytest.mark.slow
def test_format_1_of_a_circular_parameter_finds_its_seam_again(tmp_path):
    path = shutil.copy(HERE / "format_1_circular.checkpoint", tmp_path)
    prior = {"phase": dist.CircularUniform(-np.pi, np.pi)}
    posterior = bat.PosteriorDensity(lambda p: 4 * jnp.cos(p["phase"] - 3.0), prior)
    samples = sample(posterior, replace(FORMAT_1, nsteps=2000), path).result
    assert samples.v["phase"][samples.info["stepno"] < 150].sum() == pytest.approx(122.51589888799)
    cosine = bat.DensitySampleVector(np.cos(samples.v["phase"] - 3), None, info=samples.info)
    mean = special.i1(4) / special.i0(4)
    assert_moments(cosine, {"v": (mean, (1 - mean / 4 - mean**2) ** 0.5)})


def test_samples_outlive_several_upgrades(line, tmp_path, upgrade):
    runs = []
    for number, ess in enumerate([500, 1500, 1500, 4000]):
        upgrade(f"release {number}")
        algorithm = bat.MCMCSampling(target_ess=ess, storage=tmp_path / "folder")
        run = sample(line(), algorithm, tmp_path / "run")
        runs.append(run.result[np.argsort(run.result.info["chainid"], kind="stable")])
        assert run.info["ess"] >= ess
    assert_identical(runs[1], runs[2])
    for shorter in runs[:3]:
        assert_begins_with(runs[3], shorter)
    assert_moments(runs[3], line_moments(), rounding=0.01)


def test_a_default_that_has_changed_keeps_its_stored_value(line, tmp_path, upgrade, monkeypatch):
    monkeypatch.setattr(sizing, "default_ess", lambda target, ndim: 600)
    first = sample(line(), None, tmp_path / "run")
    upgrade("later")
    monkeypatch.setattr(sizing, "default_ess", lambda target, ndim: 6000)
    monkeypatch.setattr(bat.MCMCBurnin.__dataclass_fields__["min_cycles"], "default", 7)
    monkeypatch.setitem(bat.MCMCBurnin.__init__.__kwdefaults__, "min_cycles", 7)
    for algorithm in (None, bat.MCMCSampling(strict=False)):
        again = sample(line(), algorithm, tmp_path / "run")
        assert replace(again.algorithm, strict=True) == first.algorithm
        assert_identical(again.result, first.result)


def test_a_part_in_single_precision_may_round_differently(tmp_path, upgrade):
    def model(shift):
        return bat.PosteriorDensity(lambda x: -(jnp.float32(x + shift) ** 2), dist.Normal(0, 1))

    algorithm = bat.SobolSampler(nsamples=256)
    sample(model(1.0), algorithm, tmp_path / "run")
    with pytest.raises(bat.FileFormatError, match="data differ"):
        sample(model(1 + 2e-7), algorithm, tmp_path / "run")
    upgrade("another JAX")
    sample(model(1 + 2e-7), algorithm, tmp_path / "run")
    with pytest.raises(bat.FileFormatError, match="data differ") as caught:
        sample(model(1.001), algorithm, tmp_path / "run")
    assert "delete" not in str(caught.value)
