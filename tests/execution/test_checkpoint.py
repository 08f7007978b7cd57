import errno
import inspect
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.execution._journal import Journal
from batjax.exploration.stepping import Rounds
from batjax.sampling.mcmc.production import _rows
from reference_problems.checks import assert_identical

MH = bat.MCMCSampling(bat.MetropolisHastings(), nchains=8, nsteps=3000)
HMC = bat.MCMCSampling(target_ess=800)
IMPORTANCE = bat.AdaptiveImportanceSampling(
    rtol=0.1, maxevals=5000, ncomponents=1, sampler=bat.GridSampler(nsamples=2500)
)
FIXTURE = Path(__file__).with_name("format_1.checkpoint")
FIXTURE_SETTINGS = bat.MCMCSampling(nchains=2, nsteps=200, init=bat.MCMCInit(nstarts=2))


def sample(posterior, algorithm, path=None, seed=1):
    return bat.bat_sample(posterior, algorithm, seed=seed, checkpoint=path, progress=False)


@pytest.fixture
def steps_taken(monkeypatch):
    taken, take = [], Rounds.take

    def counted(*arguments):
        request, segment = take(*arguments)
        taken.append(request.stop - request.start)
        return request, segment

    monkeypatch.setattr(Rounds, "take", counted)
    return taken


@pytest.mark.parametrize(
    "algorithm",
    [MH, HMC, bat.NestedSampling(nlive=200), bat.TemperedSMC(nsamples=200)],
    ids=["MH", "default", "nested", "SMC"],
)
@pytest.mark.slow
def test_a_file_cut_off_anywhere_resumes_to_the_same_samples(line, algorithm, tmp_path):
    path, expected = tmp_path / "run", sample(line(), algorithm)
    assert_identical(sample(line(), algorithm, path).result, expected.result)
    whole = path.read_bytes()
    for size in [0, 25, 2000, *np.random.default_rng(0).integers(len(whole), size=4), len(whole)]:
        path.write_bytes(whole[:size])
        resumed = sample(line(), algorithm, path, seed=None if size > 1000 else 1)
        assert_identical(resumed.result, expected.result)
        assert (resumed.seed, resumed.info) == (1, expected.info)
    assert path.read_bytes() == whole


def test_damage_costs_only_what_follows_it(line, tmp_path, steps_taken):
    path = tmp_path / "run"
    expected, full = sample(line(), MH, path), sum(steps_taken)
    content = bytearray(path.read_bytes())
    content[-100] ^= 1
    path.write_bytes(content)
    steps_taken.clear()
    assert_identical(sample(line(), MH, path).result, expected.result)
    assert 0 < sum(steps_taken) < full


def test_a_finished_run_is_extended(line, tmp_path, steps_taken):
    sample(line(), MH, tmp_path / "steps")
    steps_taken.clear()
    longer = sample(line(), replace(MH, nsteps=5000), tmp_path / "steps")
    assert sum(steps_taken) == 2000
    assert_identical(longer.result, sample(line(), replace(MH, nsteps=5000)).result)
    short = sample(line(), HMC, tmp_path / "ess")
    longer = sample(line(), replace(HMC, target_ess=5000), tmp_path / "ess")
    assert longer.algorithm.nchains == short.algorithm.nchains
    assert_identical(longer.result, sample(line(), longer.algorithm).result)


def test_another_fit_is_refused_and_the_file_left_alone(line, tmp_path):
    path = tmp_path / "run"
    sample(line(), MH, path)
    # A torn end must not be tidied away either.
    path.write_bytes(before := path.read_bytes() + b"torn")
    for posterior, algorithm, seed, reason in [
        (line(y=(0.1, 2.2, 3.9, 6.100001)), MH, 1, "likelihood, prior or data"),
        (line(prior_width=2.1), MH, 1, "likelihood, prior or data"),
        (line(), MH, 2, "seed 1, but this run has 2"),
        (line(), replace(MH, thin=2), 1, "thin = 1"),
        (line(), replace(MH, nchains=7), 1, "nchains = 8"),
        (
            line(),
            replace(MH, mcalg=bat.MetropolisHastings(target_acceptance=(0.2, 0.3))),
            1,
            "acceptance",
        ),
        (line(), replace(MH, mcalg=bat.LockstepHMC()), 1, "mcalg = MetropolisHastings"),
        (line(), bat.TemperedSMC(), 1, "MCMCSampling"),
    ]:
        with pytest.raises(bat.FileFormatError, match=reason):
            sample(posterior, algorithm, path, seed)
        assert path.read_bytes() == before


def test_huge_numbers_in_a_model_neither_block_a_resume_nor_hide_a_change(tmp_path):
    def model(centre):
        table = np.array([np.finfo(float).max, centre])
        return bat.PosteriorDensity(lambda x: -jnp.min(abs(table - x)), dist.Normal(0, 1))

    algorithm = bat.SobolSampler(nsamples=256)
    first, again = (sample(model(1.0), algorithm, tmp_path / "run") for _ in range(2))
    assert_identical(first.result, again.result)
    with pytest.raises(bat.FileFormatError, match="data differ"):
        sample(model(1.001), algorithm, tmp_path / "run")


def test_foreign_newer_and_busy_files_are_refused(line, tmp_path):
    path = tmp_path / "run"
    for content, reason in [(b"my thesis", "not a batjax"), (b"batjax checkpoint 3\n", "newer")]:
        path.write_bytes(content)
        with pytest.raises(bat.FileFormatError, match=reason):
            sample(line(), MH, path)
        assert path.read_bytes() == content
    running = Journal(tmp_path / "busy")
    running.append("key", 1)
    with pytest.raises(bat.FileFormatError, match="in use"):
        sample(line(), MH, running.path)
    running.close()


def test_a_full_disk_leaves_the_last_good_checkpoint(line, tmp_path, steps_taken):
    resource = pytest.importorskip("resource")
    path, expected = tmp_path / "run", sample(line(), MH)
    full, limits = sum(steps_taken), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        with pytest.warns(bat.BATWarning, match=os.strerror(errno.EFBIG)):
            assert_identical(sample(line(), MH, path).result, expected.result)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    steps_taken.clear()
    assert_identical(sample(line(), MH, path).result, expected.result)
    assert 0 < sum(steps_taken) < full


@pytest.mark.slow
def test_a_job_killed_by_signals_resumes(line, tmp_path):
    path, source = tmp_path / "run", inspect.getsource(line)
    script = "import numpy as np, batjax as bat, batjax.distributions as dist, signal\n"
    script += "signal.signal(signal.SIGINT, signal.default_int_handler)\n" + inspect.cleandoc(
        "\n" + source
    )
    endless = "bat.MCMCSampling(bat.MetropolisHastings(), nchains=8, nsteps=10**9, thin=20)"
    script += f"\nbat.bat_sample(make(), {endless}, checkpoint={str(path)!r}, seed=1)"
    for number in (signal.SIGKILL, signal.SIGINT):
        size = path.stat().st_size if path.exists() else 10**5
        with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as job:
            while job.poll() is None and not (path.exists() and path.stat().st_size > size + 10**5):
                time.sleep(0.01)
            job.send_signal(number)
        assert job.returncode == -number
    algorithm = replace(MH, nsteps=100_000, thin=20)
    assert_identical(sample(line(), algorithm, path).result, sample(line(), algorithm).result)


def test_format_1_resumes_with_no_step_taken_again(line, tmp_path, steps_taken):
    run = sample(line(), FIXTURE_SETTINGS, shutil.copy(FIXTURE, tmp_path), seed=None)
    assert not steps_taken
    assert (run.seed, len(run.result)) == (1, 400)
    assert run.result.mean()["slope"] == pytest.approx(1.9306001932868222, rel=1e-12)


def test_an_algorithm_that_cannot_save_says_so(line, tmp_path):
    with pytest.warns(bat.BATWarning, match="IIDSampling saves no checkpoint"):
        sample(line().prior, bat.IIDSampling(nsamples=5), tmp_path / "run")


@pytest.mark.parametrize(
    "algorithm",
    [MH, replace(HMC, nchains=8, nsteps=3000, target_ess=None, thin=2)],
    ids=["MH", "thinned"],
)
def test_streamed_samples_are_those_held_in_memory(line, algorithm, tmp_path, monkeypatch):
    monkeypatch.setattr(_rows, "_BLOCK_SIZE", 2**14)
    monkeypatch.setattr(_rows, "_OVERVIEW_SIZE", 2**14)
    held, streamed = (
        sample(line(), replace(algorithm, storage=folder)) for folder in (None, tmp_path)
    )
    assert isinstance(streamed.result.logd.base, np.memmap)
    ordered = streamed.result[np.argsort(streamed.result.info["chainid"], kind="stable")]
    np.testing.assert_array_equal(
        *(np.repeat(s.v["slope"], s.weight) for s in (held.result, ordered))
    )
    assert 0.5 * held.info["ess"] < streamed.info["ess"] < 1.2 * held.info["ess"]
    again = sample(line(), replace(algorithm, storage=tmp_path))
    assert_identical(again.result, streamed.result)
    with pytest.raises(FileExistsError, match="something else"):
        sample(line(y=(1, 1, 1, 1)), replace(algorithm, storage=tmp_path))


@pytest.mark.parametrize(
    ("name", "algorithm", "log_z"),
    [
        ("1_nested", bat.NestedSampling(nlive=100), -7.07960401803),
        ("1_smc", bat.TemperedSMC(nsamples=100), -7.21793337389),
        ("2_smc", bat.TemperedSMC(nsamples=100), -6.88918855533),
    ],
)
def test_a_frozen_evidence_resumes_and_adds_only_its_audit(line, name, algorithm, log_z, tmp_path):
    frozen = FIXTURE.with_name(f"format_{name}.checkpoint")
    path = Path(shutil.copy(frozen, tmp_path))
    run = bat.bat_integrate(line(), algorithm, checkpoint=path, progress=False)
    assert (run.seed, run.result.log_value) == (1, pytest.approx(log_z, rel=1e-9))
    old, grown = frozen.read_bytes().partition(b"\n")[2], path.read_bytes()
    assert grown.partition(b"\n")[2].startswith(old)
    added = re.findall(rb'{"key": ?"(\w+)', grown.partition(b"\n")[2][len(old) :])
    assert set(added) == {b"audit"}
    again = bat.bat_integrate(line(), algorithm, checkpoint=path, progress=False)
    assert (again.result, path.read_bytes()) == (run.result, grown)


@pytest.mark.parametrize("version", [1, 2])
def test_a_frozen_importance_run_draws_afresh_and_agrees(line, version, tmp_path):
    frozen = FIXTURE.with_name(f"format_{version}_importance.checkpoint")
    path = Path(shutil.copy(frozen, tmp_path))
    run = bat.bat_integrate(line(), IMPORTANCE, checkpoint=path, progress=False)
    assert run.seed == 1
    # The release's own estimate has about the same error.
    assert abs(run.result.log_value + 7.24766008645) < 4 * np.sqrt(2) * run.result.log_error
