"""Discrete parameters among continuous ones, which keep their gradients."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist
from reference_problems import local
from reference_problems.checks import assert_moments, column, mean_and_error


def sampled(posterior, ess):
    run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=ess), seed=1)
    assert isinstance(run.algorithm.mcalg.local, bat.LockstepHMC)
    return run


@pytest.mark.slow
def test_many_latent_counts():
    posterior, exact = local.latent_counts(24, seed=1)
    run = sampled(posterior, 600)
    means = {"rate": exact["rate"]} | {f"n[{i}]": x for i, x in enumerate(exact["n"])}
    for label, mean in means.items():
        found, error = mean_and_error(column(run.result, label))
        assert abs(found - mean) < 4 * error + 1 / run.info["ess"], label
    assert run.result.v["n"].dtype.kind == "i"
    rows = {name: x[-1] for name, x in run.result.v.items()}
    assert run.result.logd[-1] == pytest.approx(posterior.logdensity(rows))


@pytest.mark.parametrize("shift", [0.05, 3.0])
def test_a_switch_among_smooth_parameters(shift):
    posterior, probability = local.switch(22, seed=2, shift=shift)
    run = sampled(posterior, 2000)
    found, error = mean_and_error(column(run.result, "ordering"))
    assert abs(found - probability) < 4 * error
    assert abs(run.info["evidence"].log_value + np.log(2)) < 4 * run.info["evidence"].log_error
    assert run.info["evaluations"] < 60_000


def test_a_count_whose_range_follows_another():
    """The likelihood is NaN for a count that its prior rules out."""
    prior = {
        "n": dist.DiscreteUniform(2, 6),
        "p": dist.Beta(2, 2),
        "k": lambda n, p: dist.Binomial(n, p),
    }
    posterior = bat.PosteriorDensity(lambda p: jnp.log(p["k"] + 0.5) - p["n"] / 3, prior)
    n, k = np.arange(2, 7)[:, None], np.arange(7)
    log_mass = stats.betabinom.logpmf(k, n, 2, 2) + np.log(k + 0.5) - n / 3 - np.log(5)
    mass, run = special.softmax(log_mass), sampled(posterior, 3000)
    moments = {
        name: (np.sum(mass * x), np.sqrt(np.sum(mass * x**2) - np.sum(mass * x) ** 2))
        for name, x in (("n", n), ("k", k))
    }
    assert_moments(run.result, moments)
    evidence = bat.bat_integrate(run, seed=1).result
    assert abs(evidence.log_value - special.logsumexp(log_mass)) < 4 * evidence.log_error


def test_a_named_gradient_kernel_still_refuses_them():
    posterior = local.switch(2, seed=1)[0]
    for kernel in (bat.LockstepHMC(), bat.LearnedProposal(local=bat.HamiltonianMC())):
        with pytest.raises(bat.ModelError, match=r"\['ordering'\] are discrete"):
            bat.bat_sample(posterior, bat.MCMCSampling(kernel), seed=1)
