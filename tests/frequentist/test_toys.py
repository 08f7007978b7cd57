"""Results from toys against exact sums, within four of their own Monte Carlo errors."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax import frequentist
from batjax.frequentist.toys import _ensembles, _workshop
from batjax.likelihoods import Gaussian
from batjax.numerics import poisson_at_score
from reference_problems import searches

QUIET = {"seed": 1, "progress": False}


def test_counts_are_the_quantiles_of_their_scores():
    mean, z = np.meshgrid([0, 1e-9, 0.3, 7, 99.9, 100, 1e4], np.linspace(-5.5, 5.5, 500))
    found = jax.jit(poisson_at_score)(mean, z)
    np.testing.assert_array_equal(found, stats.poisson.ppf(stats.norm.cdf(z), mean))


@pytest.mark.parametrize("observed", searches.FELDMAN_COUSINS)
def test_feldman_and_cousins_table(observed):
    run = frequentist.feldman_cousins(searches.count(observed, 3.0), "s", toys=8000, **QUIET)
    found, errors = ([x[0][0], x[-1][1]] for x in (run.result, run.info["errors"]))
    assert np.all(
        abs(np.subtract(found, searches.FELDMAN_COUSINS[observed])) <= 4 * np.array(errors)
    )
    assert max(errors) < 0.2


def test_the_exact_poisson_cls_and_its_limit():
    posterior, counts = searches.count(2, 3.0), [2, *searches.typical_counts(3.0)]
    run = frequentist.cls(posterior, "s", 5.0, toys=8000, **QUIET)
    offsets = np.hstack(run.result) - searches.exact_cls(counts, 3.0, 5.0)
    assert np.all(abs(offsets) < 4 * np.hstack(run.info["errors"]))
    assert len(bat.plot.statistic(run, ax=Figure().subplots()).patches) == 2
    run = frequentist.cls_limit(posterior, "s", toys=8000, **QUIET)
    offsets = np.hstack(run.result) - [searches.exact_cls_limit(n, 3.0) for n in counts]
    assert np.all(abs(offsets) < 4 * np.hstack(run.info["errors"]))
    assert run.info["errors"].observed < 0.15


def test_no_exceeding_toy_gives_a_bound():
    with pytest.warns(bat.BATWarning, match="only a bound"):
        found = frequentist.significance(
            searches.count(25, 3.0), {"s": 0}, toys=1000, **QUIET
        ).result
    assert found.is_bound
    assert found.p_value == pytest.approx(3 / 1000, rel=0.01)
    assert str(found) == "p < 0.003 (z > 2.75)"


def excess(**options):
    return frequentist.significance(
        searches.count(7, 3.0), {"s": 0}, **({"toys": 200} | QUIET | options)
    )


def test_a_fit_that_fails_its_checks_gets_the_full_optimiser(monkeypatch):
    usual, plan = excess(toys=40), _ensembles.Toys._fits
    monkeypatch.setattr(
        _ensembles.Toys, "_fits", lambda *args: plan(*args)._replace(most=np.array([1, 2]))
    )
    hurried = excess(toys=40)
    assert usual.info["refitted"] == 0 < hurried.info["refitted"]
    np.testing.assert_allclose(*(x.info["statistics"]["null"] for x in (usual, hurried)), atol=1e-5)


def test_failed_toys_are_counted_against_the_result(monkeypatch):
    usual, fit = excess(), _workshop.Workshop.fit

    def failing(workshop, ensemble, numbers, **options):
        fitted = fit(workshop, ensemble, numbers, **options)
        fitted.values[numbers == np.argmin(usual.info["statistics"]["null"])] = np.nan
        return fitted

    monkeypatch.setattr(_workshop.Workshop, "fit", failing)
    with pytest.warns(bat.BATWarning, match="1 of 200 toys have failed"):
        assert excess().result.p_value == pytest.approx(usual.result.p_value + 1 / 200)


def test_toys_do_not_depend_on_workers_or_on_their_number():
    with ThreadPoolExecutor(3) as executor:
        more = excess(toys=700, executor=executor).info["statistics"]["null"]
    np.testing.assert_array_equal(more[:200], excess().info["statistics"]["null"])


def test_a_checkpoint_of_format_1_is_resumed(tmp_path, monkeypatch):
    path = shutil.copy(Path(__file__).with_name("format_1_toys.checkpoint"), tmp_path)
    fresh = excess().result
    monkeypatch.setattr(_ensembles, "fit_task", None)
    assert excess(checkpoint=path, seed=None).result.p_value == fresh.p_value
    with pytest.raises(bat.FileFormatError, match="another hypothesis"):
        frequentist.significance(searches.count(7, 3.0), {"s": 1}, toys=200, checkpoint=path)
    with pytest.raises(bat.FileFormatError, match="data differ"):
        frequentist.significance(searches.count(8, 3.0), {"s": 0}, toys=200, checkpoint=path)


def test_auxiliary_measurements_are_drawn_anew_beside_a_numpy_simulation():
    """Three measurements of mu + a. Had a's measurement no scatter, p would be 0.0003."""
    y = np.array([1.2, 2.9, 1.9])
    plain = bat.PosteriorDensity(
        lambda p, data: -0.5 * jnp.sum((data["y"] - p["mu"] - p["a"]) ** 2),
        {"mu": dist.Uniform(0, 20), "a": dist.Normal(0, 1)},
        data={"y": y},
    )

    def simulate(rng, p):
        return {"y": rng.normal(p["mu"] + p["a"], 1, 3)}

    found = frequentist.significance(plain, {"mu": 0}, toys=4000, simulate=simulate, **QUIET).result
    assert found.p_value == pytest.approx(stats.norm.sf(2 / np.sqrt(4 / 3)), abs=4 * found.p_error)
    fit = frequentist.goodness_of_fit(plain, toys=4000, simulate=simulate, **QUIET).result
    assert fit.p_value == pytest.approx(stats.chi2.sf(3 * y.var(), 2), abs=5 * fit.p_error)


def test_simulations_that_cannot_work_are_refused():
    prior, data = {"s": dist.Uniform(0, 20)}, {"n": 4.0}
    plain = bat.PosteriorDensity(lambda p, d: -((d["n"] - p["s"]) ** 2), prior, data=data)
    rng = np.random.default_rng(1)
    for posterior, simulate, message in (
        (plain, None, "cannot simulate its data.*simulate="),
        (plain, lambda key, p: {"n": p["s"] + rng.normal()}, "all its randomness from its key"),
        (plain, lambda key, p: jax.random.normal(key), "like the posterior's"),
        (bat.PosteriorDensity(lambda p: -p["s"], prior), lambda key, p: 1.0, "that has none"),
    ):
        with pytest.raises(bat.ModelError, match=message):
            frequentist.significance(posterior, {"s": 0}, toys=100, simulate=simulate, **QUIET)


@pytest.mark.slow
def test_the_global_significance_of_a_peak_of_unknown_place():
    x = np.linspace(0, 10, 41)

    def shape(mass, xp=np):
        return xp.exp(-0.5 * ((x - mass) / 0.3) ** 2)

    rng, templates = np.random.default_rng(1), shape(np.linspace(1, 9, 801)[:, None])
    templates /= np.linalg.norm(templates, axis=1, keepdims=True)
    y = rng.normal(size=41) + 2 * shape(6.3)
    likelihood = Gaussian(lambda p: p["s"] * shape(p["mass"], jnp), y, sigma=1.0)
    prior = {"s": dist.Uniform(0, 20), "mass": dist.Uniform(1, 9)}
    run = frequentist.significance(
        bat.PosteriorDensity(likelihood, prior), {"s": 0}, toys=2000, **QUIET
    )
    assert run.result.statistic == pytest.approx((templates @ y).max() ** 2, abs=1e-3)
    brute_force = (rng.normal(size=(10_000, 41)) @ templates.T).max(axis=1).clip(0) ** 2
    assert stats.ks_2samp(run.info["statistics"]["null"], brute_force).pvalue > 1e-3
