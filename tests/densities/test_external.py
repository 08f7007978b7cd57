import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from reference_problems.checks import assert_identical, assert_moments, compilations

PRIOR = {"rate": dist.Exponential(1), "c": 2, "x": dist.Normal(0, 1).iid(2)}
DATA = {"count": 3, "centre": np.array([2.0, 0.0]), "title": "run 3"}
# The posterior of the rate is Gamma(4, 1/2), and each x is normal.
MOMENTS = {"rate": (2, 1), "x[0]": (1, 0.5**0.5), "x[1]": (0, 0.5**0.5)}
LOG_Z = np.log(6 / 16) + np.log(2 * np.pi) + stats.norm(0, 2**0.5).logpdf([2, 0]).sum()
MH = bat.MCMCSampling(bat.MetropolisHastings(), nchains=16, target_ess=300)


def log_likelihood(p, data):
    """Works for one point and for a batch."""
    assert type(p["x"]) is np.ndarray
    assert np.all(p["rate"] > 0)
    counting = data["count"] * np.log(p["rate"]) - p["rate"]
    return counting - ((p["x"] - data["centre"]) ** 2).sum(axis=-1) / p["c"]


def gradient(p, data):
    return {"rate": data["count"] / p["rate"] - 1, "x": data["centre"] - p["x"]}


def posterior(f=log_likelihood, **options):
    return bat.PosteriorDensity(bat.ExternalLikelihood(f, **options), PRIOR, data=DATA)


def test_without_a_gradient_the_defaults_need_none():
    plain = posterior()
    run = bat.bat_sample(plain, bat.MCMCSampling(nchains=16, target_ess=300), seed=1)
    assert run.algorithm.mcalg.local == bat.MetropolisHastings()
    assert_moments(run.result, MOMENTS)
    with compilations() as compiled:
        bat.bat_sample(plain.with_data(DATA | {"count": 5}), run.algorithm, seed=1)
    assert not compiled
    found = bat.bat_findmode(run, bat.NelderMead(nstarts=1))
    assert found.result["rate"] == pytest.approx(1.5, abs=1e-3)
    assert bat.bat_default(bat.bat_findmode, plain) == bat.NelderMead()
    with pytest.raises(bat.ModelError, match="its grad"):
        bat.bat_sample(plain, bat.MCMCSampling(bat.HamiltonianMC()))


def test_a_gradient_serves_hmc_and_lbfgs():
    model = posterior(grad=gradient, vectorized=True)
    run = bat.bat_sample(model, bat.MCMCSampling(nchains=16, target_ess=500), seed=1)
    assert run.algorithm.mcalg.local == bat.LockstepHMC()
    assert_moments(run.result, MOMENTS)
    np.testing.assert_allclose(
        bat.bat_findmode(run, bat.LBFGS(nstarts=1)).result["x"], [1, 0], atol=1e-5
    )


@pytest.mark.parametrize(
    "algorithm",
    [bat.NestedSampling(nlive=256), bat.VEGASIntegration(rtol=0.02)],
    ids=["nested", "VEGAS"],
)
@pytest.mark.slow
def test_evidence(algorithm):
    evidence = bat.bat_integrate(posterior(vectorized=True), algorithm, seed=1).result
    assert abs(evidence.log_value - LOG_Z) < 4 * evidence.log_error


def test_it_is_not_called_outside_the_support():
    assert posterior().logdensity({"rate": -1.0, "x": np.zeros(2)}) == -np.inf


def test_an_exception_arrives_intact_with_the_parameters():
    failure = LookupError("no table for this rate")

    def failing(p, data):
        if p["rate"] > 4:
            raise failure
        return log_likelihood(p, data)

    with pytest.raises(LookupError) as caught:
        bat.bat_sample(posterior(failing), MH, seed=1)
    assert caught.value is failure
    assert float(failure.__notes__[0].split("rate = ")[1].split(",")[0]) > 4
    with pytest.raises(bat.ModelError, match="must return one number"):
        bat.bat_initval(posterior(lambda p, data: p["x"]), seed=1)


def test_slow_calls_overlap_only_on_an_executor():
    threads, inside, overlaps = set(), [], []

    def slow(p, data):
        inside.append(threading.current_thread().name)
        overlaps.append(len(inside) > 1)
        time.sleep(2e-4)
        threads.add(inside.pop())
        return log_likelihood(p, data)

    model, algorithm = posterior(slow), bat.PriorImportanceSampler(nsamples=2000)
    local = bat.bat_sample(model, algorithm, seed=1)
    assert not any(overlaps)
    with ThreadPoolExecutor(4, "pool") as pool:
        assert_identical(
            bat.bat_sample(model, algorithm, seed=1, executor=pool).result, local.result
        )
    assert sum(name.startswith("pool") for name in threads) == 4


@dataclass
class Counts:
    values: np.ndarray


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda x: Counts(np.full(3, x)), lambda data: data.values.mean()),
        (lambda x: {"name": np.array([str(x)] * 3)}, lambda data: float(data["name"][0])),
    ],
    ids=["dataclass", "text"],
)
def test_a_second_data_set_that_jax_cannot_compare(make, read):
    likelihood = bat.ExternalLikelihood(lambda p, data: -0.5 * (p["x"] - read(data)) ** 2)
    model = bat.PosteriorDensity(likelihood, {"x": dist.Uniform(-9, 9)})
    for centre in (1.0, 2.0):
        found = bat.bat_findmode(model.with_data(make(centre)), bat.NelderMead(nstarts=1), seed=1)
        assert found.result["x"] == pytest.approx(centre, abs=1e-3)
