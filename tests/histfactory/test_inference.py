import pickle

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import batjax as bat
from batjax.densities import Space
from batjax.histfactory import read_workspace
from reference_problems.data import reference_path
from reference_problems.workspaces import modifier, random_workspace


@pytest.fixture(autouse=True)
def no_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_samples_and_evidence_against_a_grid(small):
    small["channels"][0]["samples"][1]["modifiers"] = [modifier("sys", "shapesys", [0, 3.0])]
    mu, gamma = np.linspace(0, 10, 2001), np.linspace(0, 4, 801)[1:]
    second = stats.poisson.pmf(19, 6 * mu[:, None] + 12 * gamma)
    second *= stats.gamma.pdf(gamma, 17, scale=1 / 16)
    marginal = stats.poisson.pmf(53, 50 + 2 * mu) * np.trapezoid(second, gamma)
    evidence = np.trapezoid(marginal, mu) / 10
    workspace = read_workspace(small)
    run = bat.bat_sample(workspace.posterior(), bat.SobolSampler(nsamples=2**14), seed=1)
    limit = np.interp(0.95, np.cumsum(marginal) / marginal.sum(), mu)
    assert run.result.upper_limit("mu", 0.95) == pytest.approx(limit, rel=0.02)
    for prior, exact in (({}, evidence), ({"mu": 0}, marginal[0])):
        found = bat.bat_integrate(workspace.posterior(prior), bat.VEGASIntegration(), seed=1).result
        assert found.log_value == pytest.approx(np.log(exact), abs=4 * found.log_error + 1e-4)
    derived = run.result.derive(lambda p: {"total": workspace.expected(p)["SR"]})
    mean = run.result.mean()
    np.testing.assert_allclose(derived.mean()["total"], workspace.expected(mean)["SR"])

    top = workspace.plot_yields(run).axes[0]
    np.testing.assert_allclose(top.patches[1].get_data().values, derived.mean()["total"], 0.01)
    band = top.patches[2].get_data()
    exact = derived.quantile([0.1587, 0.8413])["total"]
    np.testing.assert_allclose([band.baseline, band.values], exact, 0.02)
    pulls = workspace.plot_pulls(run)
    assert [label.get_text() for label in pulls.get_yticklabels()] == ["sys[1]"]
    assert pulls.containers[0][0].get_xdata()[0] == pytest.approx((mean["sys"][1] - 1) / 0.25)


@pytest.mark.slow
def test_best_fits_in_a_batch_and_their_plots(small):
    workspace, truths = read_workspace(small), [{"mu": 2.0, "rate": 0.5}, {"mu": 4.0, "rate": -1.5}]
    data = [workspace.asimov(truth) for truth in truths]
    fits = bat.bat_batch(bat.bat_findmode, workspace.posterior(), data, seed=1)
    for fit, truth in zip(fits, truths, strict=True):
        assert fit.result == pytest.approx(truth, abs=1e-4)
    fit = fits[1]
    ranking = workspace.plot_ranking(fit)
    cov, std = fit.info["cov"], fit.info["std"]
    assert ranking.containers[0][0].get_xdata()[0] == pytest.approx(0, abs=1e-4)
    widths = [bar.get_width() for bar in ranking.figure.axes[1].patches[:2]]
    assert widths == pytest.approx([cov[0, 1] / std["rate"], cov[0, 1] / std["rate"] ** 2])
    band = workspace.plot_yields(fit, log=True).axes[0].patches[2].get_data()
    slopes = np.array([[2, 6], -np.log(0.85) * 0.85**1.5 * np.array([50, 12])])
    error = np.sqrt(np.diag(slopes.T @ cov @ slopes))
    np.testing.assert_allclose((band.values - band.baseline) / 2, error, 1e-3)
    band = workspace.plot_yields(channels="SR").axes[0].patches[2].get_data()
    np.testing.assert_allclose([band.baseline, band.values], [[44.5, 16.2], [62, 20.4]])
    with pytest.raises(bat.ModelError, match="'CR' is not a channel"):
        workspace.plot_yields(channels=["CR"])
    with pytest.raises(bat.ModelError, match="whole Result"):
        workspace.plot_pulls(fit.result)


def test_toys_scatter_as_they_should(small):
    errors = [modifier("sys", "shapesys", [25, 0]), modifier("stat", "staterror", [5, 3])]
    small["channels"][0]["samples"][1]["modifiers"] += errors
    workspace, point = read_workspace(small), {"mu": 0, "rate": 1, "sys": [1.5, 1]}
    toys = workspace.toys(4000, point, seed=1)
    rows = np.array([[*toy["observed"], *toy["auxdata"]] for toy in toys])
    mean, sd = np.array([[90, 14.4, 1, 6, 1, 1, 1], [90**0.5, 14.4**0.5, 1, 6**0.5, 1, 0.1, 0.25]])
    pulls = (rows - mean) / sd
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(4000)
    assert np.abs(pulls.T @ pulls / 4000 - np.eye(7)).max() < 4 * np.sqrt(3 / 4000)
    again = workspace.toys(3, point, seed=1)[2]
    assert [*again["observed"], *again["auxdata"]] == rows[2].tolist()
    assert workspace.toys(0) == []


def test_one_structure_is_one_program():
    posteriors = [read_workspace(random_workspace(seed, (3,))).posterior() for seed in (1, 2)]
    posteriors[1] = pickle.loads(pickle.dumps(posteriors[1]))
    first, second = (Space(p, bat.PriorToGaussian()).value.graph for p in posteriors)
    assert first == second
    many = read_workspace(random_workspace(1, (3,) * 10))
    point = posteriors[0].prior.from_normal
    with pytest.raises(bat.ModelError, match="another structure"):
        jax.eval_shape(
            lambda z: posteriors[0].with_data(many.data).logdensity(point(z)),
            np.zeros(posteriors[0].prior.normal_shape),
        )


def test_the_cls_limit_is_where_cls_crosses(small):
    small["measurements"][0]["config"]["parameters"] = [{"name": "mu", "bounds": [[0, 1]]}]
    workspace = read_workspace(small)
    limit = workspace.cls_limit(0.9)
    assert workspace.cls(limit.observed).observed == pytest.approx(0.1, rel=1e-5)
    for index, mu in enumerate(limit.expected):
        assert workspace.cls(mu).expected[index] == pytest.approx(0.1, rel=1e-5)
    asimov = workspace.asimov({"mu": 0})
    on_asimov = workspace.cls_limit(data=asimov)
    assert on_asimov.observed == pytest.approx(on_asimov.expected[2], rel=1e-5)
    assert workspace.cls(0).observed == 1
    line = workspace.plot_cls([limit.observed, 0]).lines[1]
    assert line.get_ydata() == pytest.approx([1, 0.1], rel=1e-5)


def test_cls_refuses(small):
    with pytest.raises(ValueError, match="at least 0"):
        read_workspace(small).cls(-1)
    with pytest.raises(bat.ModelError, match="needs a parameter of interest"):
        read_workspace(small, poi="").cls(1)
    with pytest.raises(bat.ModelError, match=r"must have the shape \(2,\)"):
        read_workspace(small).cls(1, data=read_workspace(small).data | {"observed": [1]})
    small["channels"][0]["samples"][0]["data"] = [0, 0]
    with pytest.raises(bat.ConvergenceError, match="no limit"):
        read_workspace(small).cls_limit()


def test_the_limit_on_sleptons():
    posterior = read_workspace(reference_path("workspaces", "sleptons.json")).posterior()
    samples = bat.bat_sample(posterior, bat.PriorImportanceSampler(nsamples=200_000), seed=1).result
    assert samples.upper_limit("mu_Sig", 0.95) == pytest.approx(4.08, abs=0.05)


def test_the_profile_of_ttbar():
    """With no doubt about the signal CLs is Φ(-√q), and pyhf's q is 0.96 at this point."""
    workspace = read_workspace(reference_path("workspaces", "ttbar.json"))
    q = stats.norm.isf(workspace.cls(0.99421 + 0.0425).observed) ** 2
    assert q == pytest.approx(0.96, abs=0.005)


def test_a_best_fit_cannot_drop_the_constraints(small):
    small["channels"][0]["samples"][1]["modifiers"] = [modifier("sys", "shapesys", [2.0, 3.0])]
    with pytest.raises(bat.ModelError, match="drop this workspace's constraints"):
        bat.bat_findmode(read_workspace(small).posterior(), bat.Newton(objective="likelihood"))
    stacked = bat.PosteriorDensity(lambda p: -p["mu"], read_workspace(small).posterior())
    with pytest.raises(bat.ModelError, match="drop this workspace's constraints"):
        bat.bat_findmode(stacked, bat.Newton(objective="likelihood"))
