"""bilby and cobaya in runs that are too long for the default tests."""

import subprocess
import sys

import bilby
import getdist
import numpy as np
import pytest
from cobaya.yaml import yaml_load_file

import batjax as bat

SCRIPT = """
import os, time, bilby

class Slow(bilby.Likelihood):
    def log_likelihood(self, parameters):
        time.sleep(1e-3)
        open(f"caller-{os.getpid()}", "w").close()
        return -0.5 * parameters["x"] ** 2

result = bilby.run_sampler(
    Slow(), {"x": bilby.prior.Gaussian(0, 1)}, sampler="batjax", npool=2, target_ess=200, seed=1
)
print("evidence", result.log_evidence, result.log_evidence_err)
"""


def test_npool_works_in_a_script_without_a_guard(tmp_path):
    (tmp_path / "fit.py").write_text(SCRIPT)
    done = subprocess.run([sys.executable, "fit.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (printed,) = [line for line in done.stdout.splitlines() if line.startswith("evidence")]
    log_z, error = map(float, printed.split()[1:])
    assert abs(log_z + 0.5 * np.log(2)) < 4 * error
    assert len(list(tmp_path.glob("caller-*"))) > 1


class Far(bilby.Likelihood):
    def log_likelihood(self, parameters):
        return -0.5 * (parameters["x"] - 22) ** 2


def test_a_posterior_beyond_the_unit_cube_is_refused(tmp_path):
    with pytest.raises(bat.ConvergenceError, match="x lies further in the tail"):
        bilby.run_sampler(
            Far(),
            {"x": bilby.prior.Gaussian(0, 1)},
            outdir=str(tmp_path),
            sampler="batjax",
            target_ess=300,
            seed=1,
        )


INPUT = """
params:
  x: {prior: {dist: norm, loc: 0, scale: 1}}
  angle: {prior: {dist: beta, a: 2, b: 2, loc: 0, scale: 1}, periodic: true}
  caller:
likelihood:
  slow.Slow: {python_path: .}
sampler:
  batjax.interop.CobayaSampler: {npool: 2, target_ess: 1e3, seed: [1, 2]}
output: chains/fit
"""
MODULE = """
import os, time
from cobaya.likelihood import Likelihood

class Slow(Likelihood):
    params = {"x": None, "angle": None, "caller": {"derived": True}}

    def logp(self, _derived, x, angle):
        time.sleep(1e-3)
        _derived["caller"] = os.getpid()
        return -0.5 * x**2
"""


def test_cobaya_runs_a_file_on_two_processes(tmp_path):
    (tmp_path / "fit.yaml").write_text(INPUT)
    (tmp_path / "slow.py").write_text(MODULE)
    command = [sys.executable, "-m", "cobaya", "run", "fit.yaml"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    evidence = yaml_load_file(str(tmp_path / "chains/fit.logZ"))
    assert abs(evidence["logZ"] + 0.5 * np.log(2)) < 4 * evidence["logZstd"]
    chains = getdist.loadMCSamples(str(tmp_path / "chains/fit"), no_cache=True)
    assert len(set(chains["caller"])) > 1
    # Beta(2, 2) has the variance 1/20, and its squared deviations a spread of 0.053.
    assert (
        abs(np.average((chains["angle"] - 0.5) ** 2, weights=chains.weights) - 0.05)
        < 4 * 0.053 / 1000**0.5
    )
