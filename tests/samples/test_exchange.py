import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import Gaussian
from tests.results import chains, odd_names


@pytest.fixture(scope="module")
def az():
    pyplot.switch_backend("agg")
    with warnings.catch_warnings(action="ignore"):  # ArviZ 0.23 announces its successor
        return pytest.importorskip("arviz")


def test_arviz_gets_real_chains(az):
    samples = chains(2000)
    data = samples.to_arviz()
    expanded = np.repeat(samples.v["B"], samples.weight, axis=0)
    np.testing.assert_array_equal(data.posterior["B"], expanded.reshape(4, 1000, 2))
    assert set(data.sample_stats.data_vars) == {"lp", "diverging", "energy"}
    table = az.summary(data, round_to=8)
    assert list(table.index) == ["mu", "B[0]", "B[1]", "phi"]
    assert table.loc["phi", "mean"] == pytest.approx(samples.mean()["phi"])
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        az.plot_trace(data, var_names=["mu"])
    assert max(len(ax.lines) for ax in pyplot.gcf().axes) >= 4
    pyplot.close("all")


def test_samples_come_back_from_arviz(az):
    samples = chains(400)
    back = bat.DensitySampleVector.from_arviz(samples.to_arviz())
    for name, values in samples.v.items():
        np.testing.assert_allclose(back.v[name], np.repeat(values, samples.weight, axis=0))
    np.testing.assert_array_equal(back.logd, np.repeat(samples.logd, samples.weight))
    assert back.std()["phi"] == pytest.approx(samples.std()["phi"])
    assert bat.DensitySampleVector.from_arviz(odd_names().to_arviz()).labels == odd_names().labels


def test_another_samplers_lp_is_not_taken_unasked(az):
    data = chains(8).to_arviz()
    data.posterior.attrs["inference_library"] = "other"
    assert np.isnan(bat.DensitySampleVector.from_arviz(data).logd).all()
    assert np.isfinite(bat.DensitySampleVector.from_arviz(data, logd="lp").logd).all()


def test_loo_from_importance_weights_matches_the_closed_form(az):
    y = np.random.default_rng(0).normal(size=20)
    mu = np.random.default_rng(1).uniform(-1.5, 1.5, 20_000)
    samples = bat.DensitySampleVector({"mu": mu}, None, stats.norm(y.mean(), 20**-0.5).pdf(mu))
    likelihood = Gaussian(lambda p: p["mu"], "y", sigma=1)
    posterior = bat.PosteriorDensity(likelihood, {"mu": dist.Uniform(-9, 9)}, data={"y": y})
    loo = az.loo(samples.to_arviz(log_likelihood=posterior))
    exact = stats.norm((y.sum() - y) / 19, np.sqrt(1 + 1 / 19)).logpdf(y).sum()
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)
    with pytest.raises(bat.ModelError, match="Leave out the sum"):
        samples.to_arviz(log_likelihood=lambda p: p["mu"])


def test_pandas():
    pytest.importorskip("pandas")
    frame = chains(8).to_pandas()
    assert list(frame)[:8] == ["mu", "B[0]", "B[1]", "width", "phi", "logd", "weight", "chainid"]
    np.testing.assert_array_equal(frame["B[1]"], chains(8).v["B"][:, 1])
    np.testing.assert_array_equal(odd_names().to_pandas()["v/weight"], odd_names().v["weight"])
