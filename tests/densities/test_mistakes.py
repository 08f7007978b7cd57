"""A wrong sign and a missing logarithm are named at once, and their look-alikes are not."""

import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.densities import Space, likelihood_mistake

X = np.random.default_rng(0).normal(1, 2, 1000)
PRIOR = {"mu": dist.Uniform(-5, 5), "sigma": dist.Uniform(0.5, 5)}


def normal(p):
    return dist.Normal(p["mu"], p["sigma"])


def chi_squared(p):
    return jnp.sum((X[:20] - p["mu"]) ** 2 + (X[20:40] - p["sigma"]) ** 2)


def product_in_numpy(p):
    return np.prod(np.exp(-0.5 * ((X[:9] - p["mu"]) / p["sigma"]) ** 2) / p["sigma"])


MISTAKES = {
    "minus log L": (lambda p: -normal(p).loglikelihood(X), "wrong sign"),
    "product": (lambda p: jnp.prod(normal(p).pdf(X[:5])), "without its logarithm"),
    "underflow": (lambda p: jnp.prod(normal(p).pdf(X)), "without its logarithm"),
    "exponential": (lambda p: jnp.exp(-0.5 * chi_squared(p)), "without its logarithm"),
}
SOUND = {
    "no constants": lambda p: 1e5 - 0.5 * chi_squared(p),
    "constant": lambda p: 0.0 * p["mu"],
    "cut": lambda p: jnp.where(p["mu"] > -4, 0.0, -jnp.inf),
    "ratio with a bump": lambda p: jnp.log1p(50 * jnp.exp(-8 * p["mu"] ** 2)),
    "two far peaks": lambda p: 1e3 - (p["mu"] ** 2 - 16) ** 2,
    "slope": lambda p: 100 + 3 * p["mu"],
}


@pytest.mark.parametrize(
    ("likelihood", "words"),
    [*MISTAKES.values(), *((x, None) for x in SOUND.values())],
    ids=[*MISTAKES, *SOUND],
)
def test_what_is_taken_for_a_mistake(likelihood, words):
    space = Space(bat.PosteriorDensity(likelihood, PRIOR), bat.PriorToGaussian())
    message = likelihood_mistake(space, 0.0)
    assert words in message if words else message is None


@pytest.mark.parametrize(
    ("verb", "algorithm", "likelihood", "words"),
    [
        (bat.bat_sample, None, chi_squared, "wrong sign"),
        (bat.bat_findmode, None, chi_squared, "wrong sign"),
        (bat.bat_integrate, bat.NestedSampling(), chi_squared, "wrong sign"),
        (bat.bat_sample, None, bat.ExternalLikelihood(product_in_numpy), "without its logarithm"),
    ],
)
def test_the_warning_comes_before_the_run(verb, algorithm, likelihood, words):
    # The tests turn warnings into errors, which here end the run before it has a result.
    with pytest.raises(bat.BATWarning, match=words) as caught:
        verb(bat.PosteriorDensity(likelihood, PRIOR), algorithm, seed=1)
    assert any(entry.name == "alert" for entry in caught.traceback)


def test_a_likelihood_that_draws_random_numbers_is_refused():
    rng = np.random.default_rng(1)
    for size in (None, 5):
        posterior = bat.PosteriorDensity(
            lambda p, size=size: -jnp.sum((p["a"] - rng.normal(size=size)) ** 2),
            {"a": dist.Normal(0, 1)},
        )
        with pytest.raises(bat.ModelError, match="differs from call to call"):
            bat.bat_sample(posterior, seed=1)


@pytest.mark.parametrize("floor", [-1e300, -1e30])
def test_a_stand_in_for_minus_infinity(floor):
    def log_likelihood(p):
        return jnp.where(p["x"].sum() > 1, floor, -0.5 * jnp.sum(((p["x"] - 0.1) / 0.02) ** 2))

    posterior = bat.PosteriorDensity(log_likelihood, {"x": dist.Uniform(0, 1).iid(7)})
    fit = bat.bat_findmode(posterior, seed=1)
    np.testing.assert_allclose([fit.result["x"], 5 * fit.info["std"]["x"]], 0.1, rtol=1e-4)


def test_the_wrong_sign_is_seen_from_a_given_start_and_in_a_batch():
    prior = {"a": dist.Uniform(-5, 5)}
    posterior = bat.PosteriorDensity(lambda p, y: (p["a"] - y) ** 2, prior, data=0.5)
    with pytest.warns(bat.BATWarning, match="wrong sign"):
        bat.bat_findmode(posterior, bat.Newton(init={"a": 1.0}), seed=1)
    with pytest.warns(bat.BATWarning, match="wrong sign"):
        bat.bat_batch(bat.bat_sample, posterior, [0.5], bat.GridSampler(nsamples=50_000), seed=1)
