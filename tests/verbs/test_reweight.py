"""Samples carried over to another posterior: by weights, or as a fitted prior."""

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax.samples import Result

SIZE = 10_000


def posterior(prior, y=0.5):
    return bat.PosteriorDensity(lambda p: dist.Normal(p["a"], 1).logpdf(y), {"a": prior})


@pytest.fixture(scope="module")
def run():
    a = stats.truncnorm(-0.5, 9.5, 0.5).rvs(SIZE, random_state=1)
    samples = bat.DensitySampleVector({"a": a}, stats.norm.logpdf(0.5, a) - np.log(10))
    return Result(samples, density=posterior(dist.Uniform(0, 10)))


def test_another_prior_and_the_change_of_the_evidence(run):
    found, exact = bat.bat_reweight(run, posterior(dist.Exponential(2))), stats.halfnorm()
    error = exact.std() / np.sqrt(found.info["ess"])
    assert found.result.mean()["a"] == pytest.approx(exact.mean(), abs=4 * error)
    change, log_ratio = found.info["bayes_factor"], np.log(2.5 / stats.norm.cdf(0.5)) - 0.125
    assert change.log_value == pytest.approx(log_ratio, abs=4 * change.log_error)
    assert change.log_error < 0.005


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (posterior(dist.Uniform(-0.5, 10)), "do not cover the new support"),
        (posterior(dist.Uniform(0, 10), y=4.5), "weights are too uneven"),
        (posterior(dist.Uniform(8, 9)), "zero at every sample"),
        (posterior(dist.Uniform(0, 10).iid(1)), r"\['a'\] differ"),
    ],
)
def test_reweighting_refuses(run, other, message):
    with pytest.raises(bat.BATError, match=message):
        bat.bat_reweight(run, other)


def test_a_fitted_prior_keeps_modes_and_correlations_and_is_normalised():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(SIZE, 2)) * [0.5, 0.3] + np.outer(rng.random(SIZE) < 0.3, [4, -3])
    prior = bat.as_density(
        bat.prior_from(bat.DensitySampleVector({"u": x[:, 0], "v.w": x[:, 1]}, None))
    )
    entries = bat.densities.Levels.of(prior).entries
    first = entries["u"].source
    assert np.trapezoid(first.pdf(u := np.linspace(-5, 9, 500)), u) == pytest.approx(1, abs=1e-9)
    assert np.mean(
        first.from_normal(stats.norm.ppf((np.arange(999) + 0.5) / 999)) > 2
    ) == pytest.approx(0.3, abs=0.02)
    second = entries["v.w"].resolve({"u": 4.0})
    np.testing.assert_allclose(second.from_normal([-1.0, 1.0]), [-3.3, -2.7], atol=0.04)
    np.testing.assert_allclose(
        second.to_normal(second.from_normal(z := np.linspace(-8, 8, 9))), z, atol=1e-7
    )


@pytest.mark.slow
def test_a_fitted_prior_is_finite_on_its_bound(run):
    fitted, exact = bat.prior_from(run)["a"], stats.truncnorm(-0.5, 9.5, 0.5)
    np.testing.assert_allclose(fitted.pdf([-0.01, 0, 1, 2]), exact.pdf([-0.01, 0, 1, 2]), rtol=0.06)


def test_prior_from_refuses():
    x = np.random.default_rng(1).normal(size=500)
    samples = bat.DensitySampleVector({"a": x, "b": 2 * x, "n": (x > 0).astype(int)}, None)
    for given, names, message in (
        (samples, ["a", "b"], "tied to each other"),
        (samples, "n", "discrete"),
        (samples, "c", "'c' is not a parameter"),
        (samples[:20], "a", "effective sample size"),
    ):
        with pytest.raises(bat.ModelError, match=message):
            bat.prior_from(given, names)
