"""What a job meets on a cluster: other jobs, folders it cannot write to, full disks and queues."""

import errno
import os
import subprocess
import sys
import threading
import warnings

import jax
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.execution import _journal
from batjax.execution._journal import Journal
from batjax.execution._remote import Remote
from reference_problems.checks import assert_identical

MH = bat.MCMCSampling(bat.MetropolisHastings(), nchains=8, nsteps=3000)


@pytest.fixture
def forbid_writing(monkeypatch):
    """As file modes would, which do not hold for the administrator."""

    def refusing(path, mode, **options):
        if mode != "rb":
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return open(path, mode, **options)

    return lambda: monkeypatch.setattr(_journal, "open", refusing, raising=False)


def test_two_jobs_on_one_new_checkpoint(tmp_path):
    first, second, third = (Journal(tmp_path / "run") for _ in range(3))
    first.append("key", 1)
    with pytest.raises(bat.FileFormatError, match="in use by a running job"):
        second.append("key", 2)
    first.close()
    with pytest.raises(bat.FileFormatError, match="Another job has begun"):
        third.append("key", 3)
    third.close()


def test_a_read_only_checkpoint_opens_and_a_read_only_folder_is_named(
    line, tmp_path, forbid_writing
):
    first = bat.bat_sample(line(), MH, seed=1, checkpoint=tmp_path / "run")
    forbid_writing()
    assert_identical(bat.bat_sample(line(), MH, checkpoint=tmp_path / "run").result, first.result)
    with pytest.raises(PermissionError, match=r"checkpoint \S+new cannot be created"):
        bat.bat_sample(line(), MH, checkpoint=tmp_path / "new")


def test_a_failure_to_save_is_told_at_once_and_at_the_users_line(line, tmp_path, monkeypatch):
    append, told_in_time = Journal.append, []

    def filling(journal, key, value):
        if "attempt" in key:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        append(journal, key, value)

    close = Journal.close
    monkeypatch.setattr(Journal, "append", filling)
    with warnings.catch_warnings(record=True, action="always") as caught:
        monkeypatch.setattr(
            Journal, "close", lambda j: (told_in_time.append(len(caught)), close(j))
        )
        bat.bat_sample(line(), MH, seed=1, checkpoint=tmp_path / "run")
    assert [warning.filename for warning in caught] == [__file__]
    assert told_in_time[-1] == 1


@pytest.mark.slow
def test_a_full_disk_does_not_crash_the_process(tmp_path):
    pytest.importorskip("resource")
    script = f"""if True:
        import resource, numpy as np, batjax as bat, h5py
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
        try:
            bat.bat_write({str(tmp_path / "a.h5")!r}, bat.DensitySampleVector(np.ones(10**6), None))
        except OSError as error:
            print(error.errno)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, str(errno.EFBIG), "")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_dask_cluster_without_workers_is_waited_for(caplog):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **local) as cluster, Client(cluster) as client:
        queue = threading.Timer(1, cluster.scale, [1])
        queue.start()
        assert Remote(client).map(pow, 2, [3, 4]) == [8, 16]
        queue.join()
    assert "waiting for the first" in caplog.text


def test_products_in_float32_ask_for_full_precision():
    with jax.enable_x64(False):
        d = dist.MvNormal(np.zeros(20), np.eye(20) + 1)
        posterior = bat.PosteriorDensity(lambda p: -p["x"] @ p["x"], {"x": d})
        space = bat.densities.Space(posterior, bat.PriorToGaussian())
        for function in (space.value.bind(), d.from_normal):
            lines = jax.jit(function).lower(np.zeros(20)).as_text().splitlines()
            products = [line for line in lines if "dot_general" in line]
            assert products
            assert all("HIGHEST" in line for line in products)
