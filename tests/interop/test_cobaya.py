"""batjax as a sampler of cobaya."""

import subprocess
import sys

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load, yaml_load_file
from scipy import stats

import batjax as bat

INPUT = """
params:
  x: {prior: {dist: norm, loc: 0, scale: 2}, ref: 1, proposal: 0.5}
  phi: {prior: {min: 0, max: 6.283185307179586}, periodic: true, latex: \\phi}
  y: {prior: {min: 0, max: 1}}
  width: 0.5
  square: {derived: "lambda x: x**2"}
  pull:
prior:
  rising: "lambda y: np.log(2 * y)"
likelihood:
  angle: "lambda phi, y: 20 * np.cos(phi) - np.log(2 * np.pi * np.i0(20)) + 0 * y"
sampler:
  batjax.interop.CobayaSampler: {target_ess: 500, seed: 1, progress: false}
"""
NAME = "batjax.interop.CobayaSampler"
CALLS = []


def line(x, width):
    CALLS.append(x)
    return -0.5 * ((x - 1) / width) ** 2 - np.log(width * np.sqrt(2 * np.pi)), {"pull": x - 1}


def run(output, sampler=(), **options):
    info = yaml_load(INPUT)
    info["likelihood"]["line"] = {"external": line, "output_params": ["pull"]}
    info["sampler"][NAME].update(sampler)
    CALLS.clear()
    return cobaya.run(info, output=output, **options)[1]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    root = str(tmp_path_factory.mktemp("cobaya") / "fit")
    return root, run(root).products(), len(CALLS)


def test_getdist_opens_chains_of_the_exact_posterior(whole):
    root, products, _ = whole
    exact = stats.norm(0, np.hypot(2, 0.5)).logpdf(1) - np.log(2 * np.pi)
    assert abs(products["logZ"] - exact) < 4 * products["logZstd"] < 0.4
    assert yaml_load_file(root + ".logZ")["logZ"] == products["logZ"]
    chains = getdist.loadMCSamples(root, no_cache=True)
    assert chains.ranges.periodic == {"phi"}
    for name, marginal in {"x": stats.norm(16 / 17, 2 / 17**0.5), "y": stats.beta(2, 1)}.items():
        assert abs(chains.mean(name) - marginal.mean()) < 4 * marginal.std() / 500**0.5
    x, rows = chains["x"], products["sample"]
    np.testing.assert_allclose(chains["square"], x**2, atol=1e-6)
    np.testing.assert_allclose(chains["pull"], x - 1, atol=1e-6)
    np.testing.assert_allclose(rows["minuslogprior__rising"], -np.log(2 * rows["y"]), atol=1e-9)
    np.testing.assert_allclose(rows["chi2__line"], -2 * stats.norm(1, 0.5).logpdf(rows["x"]))
    logd = products["run"].result.logd
    np.testing.assert_allclose(np.sort(-rows["minuslogpost"]), np.sort(logd))
    assert len(cobaya.load_samples(root)[0]) == len(rows)


def test_a_run_is_resumed_only_on_request_and_may_be_extended(whole):
    root, products, calls = whole
    with pytest.raises(LoggedError, match="resum"):
        run(root)
    again = run(root, resume=True).products()
    assert len(CALLS) < calls / 10
    np.testing.assert_array_equal(again["sample"].data, products["sample"].data)
    longer = run(root, {"target_ess": 1500}, resume=True).samples()
    assert len(cobaya.load_samples(root)[0]) == len(longer) > len(products["sample"])


def test_options_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match=r"nlive is no setting.*NestedSampling"):
        run(False, {"nlive": 100}, test=True)
    with pytest.raises(ValueError, match="algorithm must be one of"):
        run(False, {"algorithm": "nested"}, test=True)


def test_a_missing_host_names_its_extra(monkeypatch):
    for host in ("cobaya", "numpyro"):
        monkeypatch.setitem(sys.modules, host, None)
    with pytest.raises(ImportError, match=r"batjax\[cobaya\]"):
        _ = bat.interop.CobayaSampler
    with pytest.raises(ImportError, match=r"batjax\[numpyro\]"):
        bat.interop.from_numpyro(print)


@pytest.mark.slow
def test_importing_loads_no_host():
    hosts = {"anesthetic", "bilby", "cobaya", "getdist", "numpyro"}
    code = f"import sys, batjax.interop; print({hosts} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
