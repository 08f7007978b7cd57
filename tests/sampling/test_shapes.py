"""Shapes that one linear metric does not suit, on default settings. Counts, and never times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist
from batjax.exploration import sizing
from batjax.exploration.burnin import stuck_chains
from batjax.exploration.kernels import Cycle, Note
from reference_problems import models, shapes
from reference_problems.checks import assert_moments


def sample(target, ess=3000, **settings):
    return bat.bat_sample(
        target, bat.MCMCSampling(target_ess=ess, **settings), seed=1, progress=False
    )


def cost(run):
    return run.info["evaluations"] / run.info["ess"]


def test_a_curved_degeneracy():
    run = sample(bat.PosteriorDensity(*models.supernovae(shapes.supernovae_data())))
    assert_moments(run.result, shapes.supernovae_moments(), rounding=1e-3)
    assert cost(run) < 15


def funnel(steepness, size):
    return bat.LogFuncDensity(
        lambda x: -(x[0] ** 2) / 2 + dist.Normal(0, jnp.exp(steepness * x[0])).loglikelihood(x[1:]),
        like=np.zeros(1 + size),
    )


def test_divergences_do_not_count_where_the_proposal_serves():
    run = sample(funnel(1.5, 2), 10_000)
    # A bent posterior keeps one local step in eight.
    assert run.info["independence"] >= 7 / 8
    assert run.info["divergences"] <= 2
    assert_moments(run.result, {"v[0]": (0, 1)})


@pytest.mark.slow
def test_a_proposal_is_grown_into_a_neck():
    """Among many independence steps divergences are few, so they would not show a lost neck."""
    kernel = bat.LearnedProposal(local=bat.LockstepHMC(), planned_ess=10_000)
    run = sample(funnel(1.0, 6), None, mcalg=kernel, nsteps=4000)
    neck = bat.DensitySampleVector(1.0 * (run.result.v[:, 0] < -2), None, info=run.result.info)
    share = stats.norm.cdf(-2)
    assert_moments(neck, {"v": (share, np.sqrt(share * (1 - share)))})
    assert_moments(run.result, {"v[0]": (0, 1)})


@pytest.mark.parametrize(
    "error", [0.02, np.resize([0.02, 10], 20), 10.0], ids=["well", "mixed", "poorly"]
)
def test_a_hierarchy_however_well_it_is_measured(error):
    data = shapes.hierarchy_data(20, error)
    run = sample(bat.PosteriorDensity(*models.hierarchy(data)))
    assert_moments(run.result, shapes.hierarchy_moments(data), rounding=1e-3, errors=4.5)
    assert cost(run) < 18


@pytest.mark.slow
def test_a_hierarchy_of_another_family():
    y = np.random.default_rng(0).logistic(1, 2, 12)
    prior = {"s": dist.Uniform(0.5, 6), "theta": lambda s: dist.Logistic(1.0, s).iid(12)}
    run = sample(
        bat.PosteriorDensity(lambda p: dist.Normal(p["theta"], 1e-3).loglikelihood(y), prior)
    )
    s = np.linspace(0.5, 6, 2000)
    level = -(np.log(s[:, None]) + 2 * np.log(np.cosh((y - 1) / (2 * s[:, None])))).sum(axis=1)
    assert_moments(
        run.result, shapes.moments_on_grid(level, s=s) | {"theta[0]": (y[0], 1e-3)}, rounding=1e-3
    )
    assert cost(run) < 18


def test_a_hierarchy_of_gamma_rates():
    """Half of the groups are measured well. Their rates integrate out in closed form."""
    rng, size, s = np.random.default_rng(0), np.resize([2, 200], 8), np.linspace(0.05, 3, 2000)
    counts = rng.poisson(size * rng.gamma(2, 0.5, 8))
    prior = {"s": dist.Uniform(0.05, 3), "x": lambda s: dist.Gamma(2.0, s).iid(8)}
    run = sample(
        bat.PosteriorDensity(lambda p: dist.Poisson(size * p["x"]).loglikelihood(counts), prior)
    )
    level = stats.nbinom.logpmf(counts, 2, 1 / (1 + s[:, None] * size)).sum(axis=1)
    assert_moments(run.result, shapes.moments_on_grid(level, s=s), rounding=1e-3)
    assert cost(run) < 18


@pytest.mark.slow
def test_a_thin_bent_sheet_in_many_dimensions(tmp_path):
    """A precise measurement of 2 exp(a / 3) + 2 exp(b / 3), beside many loose parameters."""

    def log_likelihood(xp, a, b):
        return -0.5 * ((2 * xp.exp(a / 3) + 2 * xp.exp(b / 3) - 4) / 0.005) ** 2

    prior = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1), "rest": dist.Normal(0, 1).iid(70)}
    posterior = bat.PosteriorDensity(lambda p: log_likelihood(jnp, p["a"], p["b"]), prior)
    a, b = np.meshgrid(*[np.linspace(-5, 2.2, 2000)] * 2)
    exact = shapes.moments_on_grid(log_likelihood(np, a, b) - (a**2 + b**2) / 2, a=a, b=b)
    first, resumed = (
        bat.bat_sample(
            posterior, bat.MCMCSampling(target_ess=ess), seed=1, checkpoint=tmp_path / "f"
        )
        for ess in (1000, 1500)
    )
    for run in (first, resumed):
        assert_moments(run.result, exact | {"rest[0]": (0, 1)}, rounding=1e-3)
    assert cost(first) < 150


def test_outside_code_gets_the_proposal_and_each_call_is_counted():
    data, calls = shapes.hierarchy_data(5), []

    def log_likelihood(p):
        calls.append(None)
        return -0.5 * np.sum(((p["theta"] - data["y"]) / data["error"]) ** 2)

    run = sample(
        bat.PosteriorDensity(bat.ExternalLikelihood(log_likelihood), models.hierarchy(data)[1]),
        2000,
    )
    assert_moments(run.result, shapes.hierarchy_moments(data), rounding=1e-3)
    assert run.info["independence"] > 0.5
    # A point that repeats the one before it is not asked for again.
    assert 0.99 * run.info["evaluations"] < len(calls) <= run.info["evaluations"] < 100 * 2000


def test_the_evaluations_of_an_abandoned_kernel_count():
    posterior = bat.PosteriorDensity(lambda x: jnp.log1p(2.0 * (x > 0)), dist.Normal(0, 1))
    run = sample(posterior, 500)
    assert (
        run.info["evaluations"]
        > bat.bat_sample(posterior, run.algorithm, seed=1).info["evaluations"]
    )


def test_one_stepwise_parameter_among_smooth_ones():
    t = np.arange(100)
    counts = np.random.default_rng(0).poisson(np.where(t < 40, 6, 4))
    prior = {"t0": dist.Uniform(0, 99), "a": dist.Exponential(4), "b": dist.Exponential(4)}

    def log_likelihood(p):
        return dist.Poisson(jnp.where(t < p["t0"], p["a"], p["b"])).loglikelihood(counts)

    run = sample(bat.PosteriorDensity(log_likelihood, prior))
    assert run.algorithm.mcalg.local == bat.MetropolisHastings()
    before, n = np.cumsum(counts)[:-1], t[1:]
    sides = (before, n), (counts.sum() - before, 100 - n)
    level = sum(special.gammaln(1 + k) - (1 + k) * np.log(size + 0.25) for k, size in sides)
    mean, sd = shapes.moments_on_grid(level, t0=n - 0.5)["t0"]
    assert_moments(run.result, {"t0": (mean, np.hypot(sd, 12**-0.5))})


def test_a_table_looked_up_at_the_nearest_node():
    table = jnp.linspace(0, 10, 201)
    prior = {"x": dist.Uniform(0, 10), "y": dist.Normal(0, 0.1)}

    def log_likelihood(p):
        return -0.5 * ((table[jnp.round(20 * p["x"]).astype(int)] + p["y"] - 4) / 0.2) ** 2

    run = sample(bat.PosteriorDensity(log_likelihood, prior))
    assert run.algorithm.mcalg.local == bat.MetropolisHastings()
    assert_moments(run.result, {"x": (4, (0.05 + 0.05**2 / 12) ** 0.5), "y": (0, 0.1)})


@pytest.mark.parametrize("unit", [1e33, 1e-45])
def test_a_bare_density_at_an_extreme_scale(unit):
    density = bat.LogFuncDensity(lambda p: -50 * (p["L"] / unit - 4) ** 2, like={"L": unit})
    run = sample(density)
    assert_moments(run.result, {"L": (4 * unit, 0.1 * unit)})
    for target in (run, density):
        evidence = bat.bat_integrate(target, seed=1, progress=False).result
        assert (
            abs(evidence.log_value - np.log(0.1 * unit * (2 * np.pi) ** 0.5))
            < 4 * evidence.log_error
        )


def test_a_free_parameter_that_never_moves_is_an_error():
    prior = {"x": dist.Normal(0, 1), "t": dist.Normal(1e20, 1e-3)}
    with pytest.raises(bat.ConvergenceError, match=r"\['t'\] never changed"):
        sample(bat.PosteriorDensity(lambda p: -(p["x"] ** 2), prior), 500)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda p: jax.nn.log_sigmoid(p["b"] * np.array([0.3, 1, 2])).sum() - p["a"] ** 2, "in b,"),
        (lambda p: -((p["a"] + p["b"]) ** 2), "in a, b,"),
        (
            lambda p: jax.nn.log_sigmoid(
                p["a"] * np.array([1, -1]) + p["b"] * np.array([-1, 2])
            ).sum(),
            "in a, b,",
        ),
    ],
    ids=["along an axis", "along a ridge", "within a wedge"],
)
def test_an_improper_posterior_is_named(function, names):
    with pytest.raises(bat.ModelError, match=f"may be improper.*{names}"):
        sample(bat.LogFuncDensity(function, like={"a": 0.0, "b": 0.0}))


def test_a_chain_hopelessly_far_below_is_replaced_while_it_climbs():
    records = np.random.default_rng(0).normal(size=(12, 8, len(Note) + 2))
    records[..., Note.LOGP] -= 600
    records[:, 3, Note.LOGP] = -np.logspace(170, 160, 12)
    assert np.flatnonzero(stuck_chains(Cycle(records, np.eye(2), 0, 1, 0.0), 1.0)).tolist() == [3]


def test_the_default_ess_falls_with_the_dimension():
    target = bat.densities.Space(bat.as_density(dist.Normal(0, 1)), bat.PriorToGaussian()).value
    assert [sizing.default_ess(target, n) for n in (10, 200, 3000)] == [10_000, 10_000, 700]


def test_the_display_estimates_the_whole_run(monkeypatch):
    shown = []
    monkeypatch.setattr(bat.Context, "progress", lambda _, *values, **__: shown.append(values))
    run = sample(models.normal_model(a=(1, 1)), 30_000)
    totals = [values[2] for values in shown if values[0] == "sampling"]
    assert totals[-1] == run.info["nsteps"]
    assert 0.6 * totals[-1] < min(totals) <= max(totals) < 1.5 * totals[-1]
