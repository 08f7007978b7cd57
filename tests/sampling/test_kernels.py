"""One suite over all kernels, on one model, so that each kernel compiles once."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from reference_problems.checks import assert_identical, assert_moments, compilations

KERNELS = [
    bat.MetropolisHastings(),
    bat.HamiltonianMC(),
    bat.LockstepHMC(),
    bat.MALA(),
    bat.LearnedProposal(),
]
pytestmark = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)


def log_likelihood(p, data):
    residual = data["whitening"] @ (p["x"] - data["centre"])
    allowed = p["x"][0] > data["wall"]
    return jnp.where(allowed, -0.5 * jnp.sum(residual**2), -jnp.inf) + data["offset"]


def model(centre=(1, -1), widths=(0.5, 2), rho=0.9, prior=(0, 3), wall=-np.inf, offset=0.0):
    """A normal likelihood under a normal prior, and the moments that it has without a wall."""
    whitening = np.linalg.inv(np.linalg.cholesky([[1, rho], [rho, 1]])) / widths
    data = {
        "centre": np.array(centre, float),
        "whitening": whitening,
        "wall": wall,
        "offset": offset,
    }
    location, scale = (np.full(2, float(x)) for x in prior)
    covariance = np.linalg.inv(whitening.T @ whitening + np.diag(scale**-2))
    mean = centre + covariance @ ((location - centre) / scale**2)
    posterior = bat.PosteriorDensity(log_likelihood, {"x": dist.Normal(location, scale)}, data=data)
    return posterior, {f"x[{i}]": (mean[i], covariance[i, i] ** 0.5) for i in range(2)}


def sample(posterior, kernel, seed=1, executor=None, progress=False, **settings):
    algorithm = bat.MCMCSampling(kernel, **{"nchains": 8, "target_ess": 1000} | settings)
    return bat.bat_sample(posterior, algorithm, seed=seed, executor=executor, progress=progress)


@pytest.mark.parametrize(
    "problem",
    [
        {},
        {"centre": (1.2e5, 0.9e5), "widths": (3e4, 10), "prior": (1e5, 2.5e4)},
        {"centre": (1, 2e4), "widths": (1e-8, 1e4), "rho": 0, "prior": (0, 1e6)},
        {"centre": (30, -30), "widths": (0.01, 0.1), "prior": (0, 1)},
        {"rho": 0.999999},
        {"offset": -2000.0},
    ],
    ids=["plain", "large", "two scales", "far out", "ridge", "offset"],
)
def test_a_normal_posterior_is_recovered(kernel, problem):
    posterior, moments = model(**problem)
    run = sample(posterior, kernel)
    assert run.info["ess"] >= 1000
    assert_moments(run.result, moments)


def test_the_check_fails_on_another_distribution(kernel):
    samples = sample(model()[0], kernel, target_ess=4000).result
    for other in (model(centre=(1.1, -1)), model(widths=(0.6, 2))):
        with pytest.raises(AssertionError):
            assert_moments(samples, other[1])


@pytest.mark.slow
def test_a_likelihood_that_is_finite_on_a_thousandth_of_the_prior(kernel):
    wall = stats.norm.isf(1e-3)
    posterior, _ = model(widths=(1e9, 1e9), prior=(0, 1), wall=wall)
    cut = stats.truncnorm(wall, np.inf)
    run = sample(posterior, kernel)
    assert_moments(run.result, {"x[0]": (cut.mean(), cut.std()), "x[1]": (0, 1)})
    assert run.info["divergences"] == 0


def test_samples_hold_ordered_chains_and_the_users_density(kernel):
    posterior, _ = model()
    run = sample(posterior, kernel, nsteps=1500, target_ess=None)
    samples, data = run.result, posterior.data
    assert np.bincount(samples.info["chainid"], samples.weight).tolist() == [1500] * 8
    steps = samples.info["stepno"] + 1500 * samples.info["chainid"]
    np.testing.assert_array_equal(steps, np.cumsum(samples.weight) - samples.weight)
    residual = (samples.v["x"] - data["centre"]) @ data["whitening"].T
    expected = (stats.norm(0, 3).logpdf(samples.v["x"]) - 0.5 * residual**2).sum(axis=1)
    np.testing.assert_allclose(samples.logd, expected)
    if isinstance(kernel, bat.MetropolisHastings):
        assert 0.15 < len(samples) / samples.weight.sum() < 0.35
    thinned = sample(posterior, kernel, nsteps=1500, target_ess=None, thin=3).result
    np.testing.assert_allclose(
        thinned.v["x"], np.repeat(samples.v["x"], samples.weight, axis=0)[::3]
    )


@pytest.mark.slow
def test_threads_and_progress_leave_the_samples_identical(kernel, capsys):
    posterior, _ = model()
    first = sample(posterior, kernel, seed=7)
    assert capsys.readouterr() == ("", "")
    for threads, progress in [(1, True), (2, None)]:
        with ThreadPoolExecutor(threads) as pool:
            again = bat.bat_sample(
                posterior, first.algorithm, seed=first.seed, executor=pool, progress=progress
            )
        assert_identical(first.result, again.result)
        shown = capsys.readouterr().err
        assert "sampling" in shown
        assert ("\r" in shown) == bool(progress)
    assert sample(posterior, kernel).result.logd[0] != first.result.logd[0]


def test_new_data_compiles_nothing(kernel):
    sample(model()[0], kernel)
    with compilations() as compiled:
        sample(model(centre=(4, 5))[0], kernel, seed=2, target_ess=2500)
    assert not compiled


def test_limits_are_loud_and_keep_the_samples(kernel):
    posterior, _ = model()
    with pytest.raises(
        bat.ConvergenceError, match=r"short of 1000000.*nsteps was reached"
    ) as caught:
        sample(posterior, kernel, nsteps=1000, target_ess=1e6)
    assert caught.value.result.result.weight.sum() == 8000
    # At the default threshold, chains agree after one cycle on about one seed in six.
    test, burnin = bat.BrooksGelmanConvergence(threshold=1.005), bat.MCMCBurnin(max_cycles=1)
    with pytest.warns(bat.BATWarning) as record:
        sample(posterior, kernel, burnin=burnin, convergence=test, strict=False)
    assert "Burn-in ended after 1 cycles" in str(record[0].message)
    with pytest.raises(bat.ConvergenceError, match="time was up"):
        sample(posterior, kernel, max_time=1e-9)


def test_a_run_that_the_clock_ended_can_be_repeated(kernel, monkeypatch):
    posterior, _ = model()
    delay, clock = [0.0], time.monotonic

    def progress(self, stage, done, total=None, note=""):
        delay[0] += 1000 * (stage == "sampling" and done > 1000)

    monkeypatch.setattr(time, "monotonic", lambda: clock() + delay[0])
    monkeypatch.setattr(bat.Context, "progress", progress)
    with pytest.warns(bat.BATWarning, match="max_time was up"):
        run = sample(posterior, kernel, nsteps=10**7, target_ess=None, max_time=500)
    assert run.algorithm == replace(run.algorithm, nsteps=run.info["nsteps"], max_time=None)
    assert_identical(run.result, bat.bat_sample(posterior, run.algorithm, seed=1).result)
