import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import batjax as bat
from batjax import distributions as dist
from tests.verbs import toys

WEIGHTING = bat.PriorImportanceSampler(nsamples=4000, strict=False)
# For a few fits this is quicker than compiling a batch.
ONE_BY_ONE = bat.MCMCSampling(target_ess=400, schedule="adaptive")


def simulate(rng, p):
    return {"y": p["mu"] + rng.normal(size=(toys.NOBS, 2))}


def calibrate(posterior, simulator=simulate, algorithm=None, **options):
    return bat.bat_calibrate(posterior, simulator, algorithm, seed=1, progress=False, **options)


@pytest.fixture(scope="module")
def right():
    made = []

    def recording(rng, p):
        made.append(simulate(rng, p))
        return made[-1]

    return calibrate(toys.posterior(), recording, ndatasets=50), made


def test_a_right_model_passes_with_the_exact_ranks(right):
    from scipy.stats import chi2, norm

    run, made = right
    assert run.result.passed
    assert list(run.result.ranks) == ["mu[0]", "mu[1]", "logd"]
    pulls = (run.info["truth"]["mu"] - [toys.exact_mean(data) for data in made]) / toys.WIDTH
    exact = [*norm.cdf(pulls).T, chi2.sf((pulls**2).sum(axis=1), 2)]
    for found, expected in zip(run.result.ranks.values(), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=4 * 0.5 / np.sqrt(400))
    inside = np.mean(np.abs(pulls[:, 0]) < norm.ppf(0.95))
    assert run.result.coverage(0.9)["mu[0]"] == pytest.approx(inside, abs=0.05)
    assert str(run.result).startswith("Calibration passed")


@pytest.mark.parametrize("fault", [{"noise": 0.4}, {"shift": 0.7}])
@pytest.mark.slow
def test_a_wrong_model_fails(fault):
    with pytest.warns(bat.BATWarning, match="Calibration failed"):
        run = calibrate(toys.posterior(**fault), algorithm=ONE_BY_ONE, ndatasets=30)
    assert not run.result
    assert run.result.coverage()["mu[0]"] < 0.5


@pytest.mark.slow
def test_ties_of_a_discrete_parameter_are_broken_fairly():
    def log_likelihood(p, count):
        return dist.Poisson(1.0 + 2 * p["on"]).logpdf(count)

    posterior = bat.PosteriorDensity(log_likelihood, {"on": dist.Bernoulli(0.3)})
    run = calibrate(posterior, lambda key, p: jax.random.poisson(key, 1.0 + 2 * p["on"]), WEIGHTING)
    assert run.result.passed


def test_compilation_does_not_freeze_other_randomness():
    rng = np.random.default_rng(0)
    seen = []

    def log_likelihood(p, y):
        return -0.5 * (y - p["a"]) ** 2

    def careless(p, key):
        seen.append(p["a"])
        return jnp.asarray(p["a"]) + rng.normal()

    posterior = bat.PosteriorDensity(log_likelihood, {"a": dist.Normal(0, 1)})
    assert calibrate(posterior, careless, WEIGHTING, ndatasets=20).result.passed
    assert len(seen) > 20


def test_the_verdict_has_its_stated_error_rate():
    rng = np.random.default_rng(0)
    verdicts = [bat.Calibration({x: rng.uniform(size=150) for x in "ab"}, 0.2) for _ in range(150)]
    assert 0.08 < np.mean([not verdict for verdict in verdicts]) < 0.2 + 3 * np.sqrt(0.16 / 150)


def test_many_failed_fits_fail_the_calibration():
    ranks = np.linspace(0.01, 0.99, 40)
    few, many = (bat.Calibration({"a": np.append(ranks, [np.nan] * n)}, 0.01) for n in (2, 10))
    assert (few.passed, many.passed, many.nfailed) == (True, False, 10)
    assert "too many" in str(many)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"simulator": lambda p: p}, bat.ModelError, r"simulate\(key, p\)"),
        ({"simulator": lambda rng, p: None}, bat.ModelError, "return statement"),
        ({"ndatasets": 3}, ValueError, "ndatasets"),
        ({"significance": 5}, ValueError, "significance"),
        (
            {"posterior": bat.PosteriorDensity(lambda p, d: 0.0, toys.posterior())},
            bat.ModelError,
            "from the prior",
        ),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        calibrate(**{"posterior": toys.posterior()} | arguments)


def test_it_is_written_and_read(right, tmp_path):
    bat.bat_write(tmp_path / "calibration.h5", right[0])
    assert bat.bat_read(tmp_path / "calibration.h5").result.p_values == right[0].result.p_values


def test_a_curve_leaves_the_band_just_when_the_calibration_fails():
    for power in (1.0, 1.3, 1.6, 2.0):
        found = bat.Calibration({"a": np.linspace(0.005, 0.995, 100) ** power}, 0.01)
        figure = Figure()
        axes = bat.plot.calibration(found, ax=figure.subplots(1, 2))
        farthest = max(np.abs(ax.lines[-1].get_ydata()).max() for ax in axes)
        assert (farthest < axes[0].patches[0].get_height() / 2) == found.passed == (power < 1.5)
    with pytest.raises(bat.ModelError, match="not a parameter"):
        bat.plot.calibration(found, "b")
