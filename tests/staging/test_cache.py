"""The compilation cache spares a second run its compilations, and no state of it does harm."""

import json
import os
import subprocess
import sys
import zlib

import pytest

from batjax.staging._cache import tidy

SCRIPT = """
import json, warnings
import jax, batjax as bat
from batjax import distributions as dist

warnings.simplefilter("error")
events = []
jax.monitoring.register_event_listener(lambda name, **more: events.append(name.split("/")[-1]))
posterior = bat.PosteriorDensity(lambda p: -(p["a"] - 1) ** 2, {"a": dist.Normal(0, 1)})
run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=200), seed=1, progress=False)
asked, hits = events.count("compile_requests_use_cache"), events.count("cache_hits")
print(json.dumps([asked - hits, hits, run.result.v["a"].sum()]))
"""
FOLDER = "import jax, batjax; print(jax.config.jax_compilation_cache_dir)"


def output(script, home, **settings):
    others = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment = others | {"XDG_CACHE_HOME": str(home)} | settings
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def test_a_second_run_compiles_nothing_and_damage_is_mended(tmp_path):
    compiled, hits, first = json.loads(output(SCRIPT, tmp_path))
    assert (compiled > 0, hits) == (True, 0)
    assert (tmp_path / "batjax").stat().st_mode & 0o077 == 0
    largest = max(tmp_path.glob("batjax/*/*-cache"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:-20])
    assert json.loads(output(SCRIPT, tmp_path)) == [1, compiled - 1, first]
    assert json.loads(output(SCRIPT, tmp_path)) == [0, compiled, first]


@pytest.mark.parametrize("case", ["shared", "no folder", "off", "own"])
def test_where_the_folder_is_not_used(case, tmp_path):
    settings = {
        "off": {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        "own": {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")},
    }.get(case, {})
    if case == "shared":
        (tmp_path / "batjax").mkdir()
        (tmp_path / "batjax").chmod(0o777)
    elif case == "no folder":
        (tmp_path / "batjax").touch()
    assert output(FOLDER, tmp_path, **settings) == str(tmp_path / "own" if case == "own" else None)
    assert not list(tmp_path.glob("batjax/*"))


def test_the_longest_unused_entries_of_any_processor_go_first(tmp_path):
    content = zlib.compress(b"x" * 100)
    for age, name in enumerate(["ours/a", "theirs/b", "ours/c", "theirs/d"]):
        (path := tmp_path / f"{name}-cache").parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        os.utime(path, (1000 - age,) * 2)
    tidy(tmp_path / "ours", 2 * len(content))
    assert sorted(path.name for path in tmp_path.glob("*/*-cache")) == ["a-cache", "b-cache"]
