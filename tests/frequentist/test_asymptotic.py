"""Asymptotic results against closed forms and pyhf, and what is refused."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import batjax as bat
from batjax import distributions as dist
from batjax import frequentist
from batjax.histfactory import read_workspace
from batjax.likelihoods import BinnedPoisson, Gaussian
from reference_problems import searches
from reference_problems.workspaces import modifier, one_channel


def measurement(y, lower=0.0, **prior):
    """y = mu + a + b with an error of 0.8. With the constraints, mu has an error of 1."""
    errors = {"a": dist.Normal(0, 0.48), "b": dist.Normal(0, 0.36)}
    likelihood = Gaussian(lambda p: p["mu"] + p["a"] + p["b"], "y", sigma=0.8)
    prior = {"mu": dist.Uniform(lower, 20), **errors, **prior}
    return bat.PosteriorDensity(likelihood, prior, data={"y": np.array([y])})


@pytest.mark.parametrize(("y", "lower", "p"), [(3, 0, 1), (3, -20, 2), (-1, -20, 2), (19, 0, 1)])
def test_a_null_on_its_bound_is_one_sided(y, lower, p):
    found = frequentist.significance(measurement(1.0 * y, lower), {"mu": 0}).result
    assert found.p_value == pytest.approx(p * stats.norm.sf(abs(y)), rel=1e-5)
    assert found.z == pytest.approx(stats.norm.isf(p * stats.norm.sf(abs(y))), rel=1e-6)


@pytest.mark.parametrize(
    ("y", "interval"),
    [(-2.0, (0, 0.40)), (0.0, (0, 1.64)), (1.5, (0.22, 3.14)), (3.0, (1.37, 4.64))],
)
def test_feldman_and_cousins_table_for_a_normal_mean(y, interval):
    (found,) = frequentist.feldman_cousins(measurement(y), "mu").result
    assert found == pytest.approx(interval, abs=0.011)


def test_the_limit_of_a_normal_mean_and_its_band():
    run = frequentist.cls_limit(measurement(0.5), "mu")
    exact = [y + stats.norm.isf(0.05 * stats.norm.cdf(y)) for y in (0.5, -2, -1, 0, 1, 2)]
    assert run.result.observed == pytest.approx(exact[0], rel=1e-5)
    # The background's fit moves the nuisance parameters, and their measurements with them.
    np.testing.assert_allclose(run.result.expected, exact[1:], rtol=1e-5)
    x, cls = bat.plot.cls(run, ax=Figure().subplots()).lines[1].get_data()
    x, cls = x[x > 0.5], cls[x > 0.5]
    np.testing.assert_allclose(cls, stats.norm.cdf(0.5 - x) / stats.norm.cdf(0.5), rtol=1e-4)
    with pytest.warns(bat.BATWarning, match="beyond its bound of 20"):
        assert frequentist.cls_limit(measurement(19.5), "mu").result.observed > 21


def test_impacts_of_a_linear_model():
    run = frequentist.impacts(measurement(5.0), "mu", {"both": ["a", "b"], "one": "b"})
    found = run.result
    assert (found.value, found.error) == pytest.approx((5, 1), abs=1e-4)
    assert list(found.shifts) == ["a", "b"]
    assert found.shifts["a"] == pytest.approx((0.48, -0.48), abs=1e-4)
    assert found.pulls["b"] == pytest.approx((0, 1), abs=1e-4)
    assert found.groups == pytest.approx({"both": 0.6, "one": 0.36}, abs=1e-4)
    ax = bat.plot.impacts(run, ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a", "b"]
    with pytest.raises(bat.ModelError, match="on its bound"):
        frequentist.impacts(measurement(-1.0), "mu")


def test_every_kind_of_auxiliary_measurement():
    cov, counts = np.array([[4.0, 1.0], [1.0, 1.0]]), np.array([90.0, 31.0, 48.0])

    def expected(s, k, b, c):
        return s * np.array([1, 0.2, 0]) + k * b + np.array([[1, 0], [0, 0], [1, 1]]) @ c

    def loss(x):
        k, b, c = x[1], x[2], x[3:]
        terms = stats.poisson.logpmf(counts, expected(x[0], k, b, c)).sum()
        terms += stats.norm.logpdf(0.1, np.log(k), 0.2) + stats.poisson.logpmf(15, b / 2)
        return -terms - stats.multivariate_normal.logpdf([10, 5], c, cov)

    prior = {
        "s": dist.Flat(0),
        "k": dist.LogNormal(0.1, 0.2),
        "b": dist.Truncated(dist.Gamma(16, 2), 1, 100),
        "c": dist.MvNormal([10, 5], cov),
    }
    posterior = bat.PosteriorDensity(BinnedPoisson(lambda p: expected(**p), counts), prior)
    free = optimize.minimize(loss, [40, 1, 30, 10, 5]).fun
    held = optimize.minimize(lambda x: loss(np.r_[0, x]), [1.2, 40, 10, 5]).fun
    found = frequentist.significance(posterior, {"s": 0}).result
    assert found.statistic == pytest.approx(2 * (held - free), abs=1e-5)
    best = stats.poisson.logpmf([*counts, 15], [*counts, 15]).sum() + stats.norm.logpdf(0, 0, 0.2)
    deviance = 2 * (free + best + stats.multivariate_normal.logpdf([0, 0], cov=cov))
    fit = frequentist.goodness_of_fit(posterior)
    assert fit.result.p_value == pytest.approx(stats.chi2.sf(deviance, 2), rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*RefResolver:DeprecationWarning")
def test_combined_workspaces_against_pyhf():
    pyhf = pytest.importorskip("pyhf")
    shared = modifier("sys", "normsys", {"lo": 0.9, "hi": 1.15})
    first = one_channel([8, 3], [([50, 60], [shared])], [63, 61])
    second = one_channel([6], [([30], [shared, modifier("own", "shapesys", [4.0])])], [41])
    second["channels"][0]["name"] = second["observations"][0]["name"] = "other"
    joint = first | {key: first[key] + second[key] for key in ("channels", "observations")}
    model = pyhf.Workspace(joint).model()
    data = pyhf.Workspace(joint).data(model)
    both = bat.combine({"first": read_workspace(first), "second": read_workspace(second)})
    observed, expected = pyhf.infer.hypotest(2.5, data, model, return_expected_set=True)
    found = frequentist.cls(both, "mu", 2.5).result
    np.testing.assert_allclose(np.hstack(found), [observed, *expected], rtol=1e-3)
    p = pyhf.infer.hypotest(0, data, model, test_stat="q0")
    assert frequentist.significance(both, {"mu": 0}).result.p_value == pytest.approx(p, rel=1e-3)


def test_an_open_range_finds_its_own_units():
    likelihood = Gaussian(lambda p: 1e27 * p["rate"], [1.5], sigma=1.0)
    posterior = bat.PosteriorDensity(likelihood, {"rate": dist.Flat(0)})
    (found,) = frequentist.feldman_cousins(posterior, "rate").result
    assert np.multiply(found, 1e27) == pytest.approx((0.22, 3.14), abs=0.011)


def test_a_file_keeps_a_significance(tmp_path):
    run = frequentist.significance(measurement(3.0), {"mu": 0})
    bat.bat_write(tmp_path / "test.h5", run)
    assert bat.bat_read(tmp_path / "test.h5").result == run.result


def test_a_workspace_brings_the_auxiliary_data_of_a_toy():
    systematics = [
        modifier("sys", "normsys", {"lo": 0.9, "hi": 1.15}),
        modifier("own", "shapesys", [4.0]),
    ]
    workspace = read_workspace(one_channel([9], [([40], systematics)], [41]))
    (toy,) = workspace.toys(1, {"mu": 0}, seed=1)
    posterior = workspace.posterior().with_data(toy)
    free, held = (
        bat.bat_findmode(x, seed=1).info["logd"]
        for x in (posterior, workspace.posterior({"mu": 4.0}).with_data(toy))
    )
    run = frequentist.cls(posterior, "mu", 4.0)
    # Fixing mu drops its uniform prior, of density 1 / 10.
    assert run.info["statistic"] == pytest.approx(2 * (free + np.log(10) - held), abs=1e-5)
    assert workspace.cls(4.0, data=toy).observed == pytest.approx(run.result.observed, rel=1e-5)


def test_few_events_are_noticed_in_helpers_and_in_plain_functions():
    plain = bat.PosteriorDensity(
        lambda p: 6 * jnp.log(p["s"] + 1.5) - p["s"], {"s": dist.Uniform(0, 50)}
    )
    for posterior in (plain, searches.count(6, 1.5)):
        with pytest.warns(bat.BATWarning, match="only about 1.5 background events"):
            frequentist.significance(posterior, {"s": 0})


def test_a_mass_that_the_null_leaves_undefined_is_refused():
    posterior = searches.spectrum(searches.spectrum_counts(1), mass_known=False)
    for test, argument in (
        (frequentist.significance, {"signal": 0}),
        (frequentist.cls_limit, "signal"),
    ):
        with pytest.raises(bat.ModelError, match=r"does not depend on \['peak'\].*toys="):
            test(posterior, argument)


@pytest.mark.parametrize(
    ("prior", "null", "message"),
    [
        ({"a": dist.StudentT(3, 0, 1)}, {"mu": 0}, "prior of 'a' is StudentT.*Uniform"),
        ({"b": lambda a: dist.Normal(a, 1)}, {"mu": 0}, "'b' is a function of other"),
        ({"mu": dist.Normal(0, 1)}, {"mu": 0}, "parameter of interest.*Constraint"),
        ({"mu": 1.0}, {"mu": 0}, "'mu' is a constant"),
        ({}, {"nu": 0}, "'nu' is not a parameter"),
        ({}, {"mu": -1}, "outside its range from 0 to 20"),
        ({}, "mu", "null must be a dict"),
    ],
)
def test_what_has_no_meaning_is_refused(prior, null, message):
    with pytest.raises(bat.ModelError, match=message):
        frequentist.significance(measurement(1.0, **prior), null)
