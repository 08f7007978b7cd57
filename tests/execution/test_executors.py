import multiprocessing
import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import cloudpickle
import pytest

import batjax as bat
from batjax.execution import _remote
from reference_problems.checks import assert_identical

MH = bat.MCMCSampling(bat.MetropolisHastings(), nchains=8, nsteps=3000)


class Inline(Executor):
    """Sends each task through pickle, as a worker process would get it, and counts payloads."""

    payloads = 0

    def submit(self, function, *args):
        function, args = cloudpickle.loads(cloudpickle.dumps((function, args)))
        self.payloads += args[1] is not None
        future = Future()
        future.set_result(function(*args))
        return future


@pytest.mark.parametrize("algorithm", [MH, bat.TemperedSMC(nsamples=200)], ids=["MH", "SMC"])
def test_any_executor_gives_the_local_samples_and_gets_the_model_once(line, algorithm):
    executor = Inline()
    local, sent = (bat.bat_sample(line(), algorithm, seed=1, executor=e) for e in (None, executor))
    assert_identical(local.result, sent.result)
    # A population's check for lost modes needs gradients, and sends a program of its own.
    assert executor.payloads == 1 + isinstance(algorithm, bat.TemperedSMC)


def test_a_forking_pool_is_refused(line):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        bat.bat_sample(line(), MH, executor=pool)


@pytest.mark.slow
def test_a_dask_worker_killed_in_mid_run_costs_only_time(line, monkeypatch):
    from distributed import Client, LocalCluster

    local, received = bat.bat_sample(line(), MH, seed=1), []
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):

        def kill_a_worker(context, stage, done, total=None, note=""):
            if "cycle 3" in note and not received:
                received.extend(client.run(lambda: len(_remote._RECEIVED)).values())
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)

        monkeypatch.setattr(bat.Context, "progress", kill_a_worker)
        assert_identical(bat.bat_sample(line(), MH, seed=1, executor=client).result, local.result)
    assert max(received) == 1
