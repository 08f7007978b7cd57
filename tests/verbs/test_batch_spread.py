"""Batches over processes, clusters and devices, some of which die."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import batjax as bat
from reference_problems.checks import assert_identical
from tests.verbs import toys

ROOT, COUNT = Path(__file__).parents[2], 96


def first_draws(run):
    return run.result.v["mu"][::97]


def batch(count=COUNT, **options):
    options = {"seed": 1, "progress": False, "keep": first_draws} | options
    return bat.bat_batch(bat.bat_sample, toys.posterior(), toys.datasets(count), **options)


def assert_same(runs, others):
    np.testing.assert_equal(*([(run.result, run.info) for run in x] for x in (runs, others)))


@pytest.mark.slow
def test_a_batch_killed_in_mid_run_resumes_to_the_same_bits(tmp_path):
    path = tmp_path / "toys.ckpt"
    script = (
        f"from tests.verbs.test_batch_spread import batch; batch(10_000, checkpoint={str(path)!r})"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as job:
        while job.poll() is None and not (path.exists() and path.stat().st_size > 110_000):
            time.sleep(0.01)
        job.send_signal(signal.SIGKILL)
    assert job.returncode == -signal.SIGKILL
    size = path.stat().st_size
    count = 64 + int(size - 60_000) // 150
    assert_same(batch(count, checkpoint=path, seed=None), batch(count))
    assert path.stat().st_size > size


@pytest.mark.slow
def test_a_dask_worker_that_dies_costs_only_time(monkeypatch):
    from distributed import Client, LocalCluster

    local, killed = batch(), []
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):

        def kill_a_worker(context, stage, done, total=None, note=""):
            if done and not killed:
                killed.append(done)
                os.kill(worker, signal.SIGKILL)

        worker = min(client.run(os.getpid).values())
        monkeypatch.setattr(bat.Context, "progress", kill_a_worker)
        assert_same(batch(executor=client), local)
    assert killed[0] < COUNT


def test_worker_processes_give_the_same_ordinary_fits():
    algorithm = bat.PriorImportanceSampler(nsamples=4000)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        sent, local = (batch(3, algorithm=algorithm, keep=None, executor=e) for e in (pool, None))
    for first, second in zip(sent, local, strict=True):
        assert_identical(first.result, second.result)


def test_format_2_resumes_with_no_fit_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr("batjax.verbs.batch._batch.run_task", None)
    path = shutil.copy(Path(__file__).with_name("format_2.checkpoint"), tmp_path)
    data = [{"y": np.arange(8.0).reshape(4, 2) / n} for n in (8, 16)]
    algorithm = bat.PriorImportanceSampler(nsamples=1000)
    options = {"checkpoint": path, "progress": False, "keep": lambda run: run.result.mean()}
    runs = bat.bat_batch(bat.bat_sample, toys.posterior(), data, algorithm, **options)
    for run, own in zip(runs, data, strict=True):
        error = toys.WIDTH / run.info["ess"] ** 0.5
        assert run.result["mu"] == pytest.approx(toys.exact_mean(own), abs=4 * error)
        assert (run.algorithm, run.info["batch_seed"]) == (algorithm, 1)
