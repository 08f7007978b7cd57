"""Samples in GetDist and in anesthetic."""

import sys

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy import stats

import batjax as bat
from batjax import distributions as dist

WIDTH = 0.02
PRIOR = {
    "a_b_c": dist.Uniform(0, 4),
    "phi": dist.CircularUniform(0, 2 * np.pi),
    "fixed": 2.0,
    "C": dist.Exponential(1).iid(1, 2),
}


@pytest.fixture(scope="module")
def nested():
    """Most weights underflow at first, and three quarters of the prior are impossible."""

    def log_likelihood(p):
        return jnp.where(p["y"] < 1, dist.Normal(1, WIDTH).logpdf(p["x"]), -jnp.inf)

    prior = {"x": dist.Uniform(-5, 5), "y": dist.Uniform(0, 4)}
    posterior = bat.PosteriorDensity(log_likelihood, prior)
    return bat.bat_sample(posterior, bat.NestedSampling(nlive=1000), seed=1)


@pytest.fixture(scope="module")
def chains():
    posterior = bat.PosteriorDensity(lambda p: 2 * jnp.cos(p["phi"]) - p["a_b_c"], PRIOR)
    samples = bat.bat_sample(posterior, bat.PriorImportanceSampler(nsamples=4000), seed=1).result
    samples.info["chainid"] = np.arange(len(samples)) % 2
    return samples.derive(lambda p: {"twice it": 2 * p["a_b_c"], "logP": -p["a_b_c"]})


def test_getdist_gets_weights_chains_ranges_and_periods(chains):
    made = chains.to_getdist(labels={"phi": r"$\phi$"})
    names = made.getParamNames()
    assert names.list() == ["a_b_c", "phi", "C[0,0]", "C[0,1]", "twice_it", "logP"]
    assert names.getDerivedNames() == ["twice_it", "logP"]
    assert names.parWithName("phi").label == r"\phi"
    for parameter in names.names:
        MathTextParser("path").parse(parameter.latexLabel())
    assert (made.getLower("a_b_c"), made.getUpper("a_b_c")) == (0, 4)
    assert (made.getLower("C[0,1]"), made.getUpper("C[0,1]")) == (0, None)
    assert (made.ranges.periodic, made.getUpper("phi")) == ({"phi"}, 2 * np.pi)
    assert made.ranges.fixedValueDict() == {"fixed": 2.0}
    first, second = made.getSeparateChains()
    np.testing.assert_array_equal(second.loglikes, -chains.logd[1::2])
    np.testing.assert_array_equal(first.weights, chains.weight[::2])
    exact = stats.truncexpon(4)
    error = exact.std() / made.getEffectiveSamples("a_b_c") ** 0.5
    assert abs(made.mean("a_b_c") - exact.mean()) < 4 * error
    # Without the range, the estimate would fall to a half at the bound.
    assert made.get1DDensity("a_b_c").Prob(0.0) > 0.9


def test_anesthetic_gets_weights_and_chains(chains):
    made = chains.to_anesthetic()
    assert made["a_b_c"].mean() == pytest.approx(chains.mean()["a_b_c"])
    assert made["phi"].std() == pytest.approx(chains.std()["phi"], rel=0.01)
    np.testing.assert_array_equal(made["logP"], chains.logd)
    np.testing.assert_array_equal(made["v/logP"], chains.v["logP"])
    assert set(made["chain"]) == {1, 2}


def test_the_birth_contours_give_anesthetic_the_exact_evidence(nested, tmp_path):
    bat.bat_write(tmp_path / "run.h5", nested)
    error = nested.info["evidence"].log_error
    for samples in (nested.result, bat.bat_read(tmp_path / "run.h5").result):
        made = samples.to_anesthetic()
        assert abs(made.logZ() - np.log(1 / 40)) < 4 * error
        # The same deaths give the same mass, but for terms of 1 / nlive in each round.
        gap = made.logZ() - nested.info["evidence"].log_value
        assert abs(gap) < 2 * (1 + nested.info["rounds"]) / 1000
        assert abs(made.D_KL() - (np.log(40) - stats.norm(0, WIDTH).entropy())) < 4 * error
    assert nested.result.to_getdist().sampler == "nested"


def test_a_part_of_a_nested_run_goes_without_contours(nested):
    with pytest.warns(bat.BATWarning, match="whole nested run"):
        made = nested.result[nested.result.v["x"] > 1].to_anesthetic()
    assert not hasattr(made, "logZ")


def test_mistakes_are_named(chains):
    with pytest.raises(bat.ModelError, match="Did you mean 'phi'"):
        chains.to_anesthetic(labels={"ph": "x"})
    with pytest.raises(bat.ModelError, match="both be 'a_b'"):
        bat.DensitySampleVector({"a b": np.arange(3), "a_b": np.arange(3)}, None).to_getdist()


@pytest.mark.parametrize("host", ["getdist", "anesthetic"])
def test_a_missing_package_names_its_extra(chains, host, monkeypatch):
    monkeypatch.setitem(sys.modules, host, None)
    with pytest.raises(ImportError, match=rf"batjax\[{host}\]"):
        getattr(chains, f"to_{host}")()
