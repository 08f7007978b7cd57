"""Runs that share a process, or that meet JAX in an unusual state."""

import multiprocessing
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax.execution._resources import available_cores, available_memory

QUICK = bat.MCMCSampling(target_ess=300)


def together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as threads:
        return [future.result() for future in [threads.submit(job) for job in jobs]]


def test_verbs_in_threads_get_the_bits_and_warnings_that_each_gets_alone(line):
    def with_nan(p):
        return -0.5 * (p["x"] - 1) ** 2 + 0 * jnp.log(p["x"] + 1)

    def flawed():
        posterior = bat.PosteriorDensity(with_nan, {"x": stats.norm(0, 1)})
        return bat.bat_sample(posterior, bat.SobolSampler(nsamples=1000), seed=4)

    def essence(run):
        numbers = run.samples and (run.samples.v, run.samples.weight)
        value = getattr(run.result, "log_value", None if numbers else run.result)
        return [x.tobytes() for x in map(np.asarray, jax.tree.leaves((numbers, value)))]

    jobs = [
        lambda: bat.bat_sample(line(), QUICK, seed=1),
        lambda: bat.bat_findmode(line(prior_width=3.0), seed=2),
        lambda: bat.bat_integrate(line(), bat.NestedSampling(nlive=200), seed=3),
        flawed,
    ]
    with warnings.catch_warnings(record=True, action="always") as heard:
        filters = list(warnings.filters)
        at_once = together(*jobs)
        assert warnings.filters == filters
        messages = [str(x.message) for x in heard]
        alone = [job() for job in jobs]
    assert list(map(essence, at_once)) == list(map(essence, alone))
    assert [run.info["warnings"] for run in at_once] == [run.info["warnings"] for run in alone]
    assert messages == list(alone[-1].info["warnings"])
    assert "NaN" in messages[0]


def test_outside_code_never_gets_the_executor_of_another_run():
    threads, began, ended = {"own": set(), "other": set()}, threading.Event(), threading.Event()

    def slow(name):
        def log_likelihood(p):
            threads[name].add(threading.current_thread().name.startswith("lent"))
            time.sleep(1e-4)
            return -0.5 * p["x"] ** 2

        return bat.PosteriorDensity(bat.ExternalLikelihood(log_likelihood), {"x": stats.norm()})

    class Waiting:
        def sample(self, target, context):
            result = bat.SobolSampler(nsamples=1024).sample(target, context)
            began.set()
            assert ended.wait(20)
            return result

    def with_executor():
        with ThreadPoolExecutor(4, thread_name_prefix="lent") as executor:
            bat.bat_sample(slow("own"), Waiting(), seed=1, executor=executor)

    def without():
        assert began.wait(20)
        bat.bat_sample(slow("other"), bat.SobolSampler(nsamples=1024), seed=1)
        ended.set()

    together(with_executor, without)
    assert True in threads["own"]
    assert threads["other"] == {False}


@pytest.mark.slow
def test_all_verbs_work_under_strict_promotion(line):
    def log_likelihood(p):
        return dist.Poisson(p["rate"]).loglikelihood(np.array([3, 5]))

    settings = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
    earlier = {name: getattr(jax.config, name) for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        prior = {
            "rate": dist.Gamma(2, 1),
            "unused": lambda rate: dist.Normal(rate, np.ones(2)).iid(3),
        }
        posterior = bat.PosteriorDensity(log_likelihood, prior)
        run = bat.bat_sample(posterior, QUICK, seed=1)
        evidence, rate = bat.bat_integrate(run, seed=1).result, run.result.summary()["rate"]
        best = bat.bat_findmode(line(), seed=1).result
    finally:
        for name, value in earlier.items():
            jax.config.update(name, value)
    assert rate.mean == pytest.approx(10 / 3, abs=4 * rate.mcse)
    assert evidence.log_value == pytest.approx(np.log(504 / 3**10), abs=4 * evidence.log_error)
    assert best == pytest.approx(bat.bat_findmode(line(), seed=1).result)


def test_one_posterior_in_float64_and_then_in_float32():
    y, widths, offset = jnp.array([0.5, 1.5]), jnp.ones(2), np.array(0.1)
    prior = {"x": dist.Normal(jnp.zeros(()), 1.0), "fixed": jnp.full(2, 3.0)}
    posterior = bat.PosteriorDensity(
        lambda p, y: dist.Normal(p["x"], widths).loglikelihood(y) + p["x"] * offset, prior, data=y
    )
    exact = stats.norm.logpdf([0.7, -0.2, 0.8]).sum() + 0.07
    for x64 in (True, False):
        with jax.enable_x64(x64):
            run = bat.bat_sample(posterior, QUICK, seed=1)
            best = bat.bat_findmode(posterior, seed=1).result
        x = run.result.summary()["x"]
        assert x.mean == pytest.approx(0.7, abs=4 * x.mcse)
        assert best["x"] == pytest.approx(0.7, abs=1e-3)
    # No constant is left in float32.
    assert bat.bat_findmode(posterior, seed=1).info["logd"] == pytest.approx(exact, abs=1e-12)


def fit_a_normal():
    bat.bat_findmode({"x": dist.Normal(0, 1)}, seed=1)


@pytest.mark.skipif(sys.platform != "linux", reason="only there is fork the default")
@pytest.mark.filterwarnings("ignore:.*fork", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_forked_process_is_told_to_use_spawn():
    fit_a_normal()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        answer = pool.apply_async(bat.bat_sample, ({"x": dist.Normal(0, 1)},))
        with pytest.raises(RuntimeError, match="Use spawn"):
            answer.get(timeout=60)


def test_the_blas_of_a_first_cholesky_has_one_thread():
    code = """
import jax.numpy as jnp, threadpoolctl
from batjax.execution import single_threaded_blas
with single_threaded_blas():
    jnp.linalg.cholesky(jnp.eye(150))
    print({x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"})
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{1}"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/\n", {"cpu.max": "200000 100000", "memory.max": "4096"}),
        (
            "0::/job/step\n",
            {
                "job/cpu.max": "150000 100000",
                "job/memory.max": "4096",
                "job/step/cpu.max": "max 100000",
            },
        ),
        (
            "3:cpu,cpuacct:/job\n2:memory:/job\n",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "200000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "4096",
            },
        ),
    ],
    ids=["container", "nested", "version 1"],
)
def test_a_control_group_limits_cores_and_memory(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert available_cores(tmp_path) == 64
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (available_cores(tmp_path), available_memory(tmp_path)) == (2, 4096)
