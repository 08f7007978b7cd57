"""What is printed suits the kind of parameter, and quantiles have their Monte Carlo errors."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import batjax as bat
from batjax import distributions as dist

TURN = 2 * np.pi


def samples_of(weight=None, info=None, **v):
    return bat.DensitySampleVector(v, None, weight, info)


def quoted(samples, name):
    (column,) = bat.parameter_table(samples).estimates.values()
    return column[name]


def test_a_plateau_at_a_bound_gets_its_limit_on_every_seed():
    grid = np.linspace(-8, 0, 8001)
    cdf = np.cumsum(stats.norm.pdf(10**grid, 0, 0.001))
    for seed in range(40):
        x = np.interp(np.random.default_rng(seed).uniform(size=2000), cdf / cdf[-1], grid)
        flat = np.random.default_rng(seed).uniform(size=2000)
        samples = samples_of(up=x, down=-x, flat=flat, peak=stats.norm.ppf(flat))
        kinds = [quoted(samples, name).kind for name in samples.v]
        assert kinds == ["upper", "lower", "interval", "interval"]
    assert str(quoted(samples, "up")) == "< -3.2 (95%)"


def test_with_few_samples_the_priors_bound_shows_where_a_plateau_ends():
    posterior = bat.PosteriorDensity(
        lambda p: -0.5 * (10 ** p["log A"] / 0.001) ** 2, {"log A": dist.Uniform(-8, 0)}
    )
    for seed in range(5):
        run = bat.bat_sample(posterior, bat.PriorImportanceSampler(nsamples=600), seed=seed)
        assert quoted(run.result, "log A").kind == "upper"


def test_a_choice_gets_its_probability():
    assert str(quoted(samples_of([15, 85], k=[0, 1]), "k")) == "1 (P = 0.85)"
    assert str(quoted(samples_of([9990, 7, 3], k=[0, 1, 2]), "k")) == "0 (P = 0.999)"
    counts = np.random.default_rng(1).poisson(9, 4000)
    assert str(quoted(samples_of(k=counts), "k")) == "9 ± 3"


def test_a_derived_angle_is_declared_or_named():
    x, y = np.random.default_rng(1).normal([[-0.3], [0.01]], 0.03, (2, 10_000))
    samples = samples_of(x=x, y=y)

    def angle(p):
        return jnp.arctan2(p["y"], p["x"])

    with pytest.warns(bat.BATWarning, match="angle looks like an angle.*periodic="):
        assert "periodic=" in samples.derive(angle).summary().warnings[0]
    found = quoted(samples.derive(angle, periodic=(-np.pi, np.pi)), "angle")
    np.testing.assert_allclose([found.value, found.minus, found.plus], [3.108, 0.1, 0.1], atol=5e-3)
    with pytest.warns(bat.BATWarning, match="split by a turn"):
        samples.derive(lambda p: p["y"] % TURN - (p["x"] + 1) % TURN)
    # Neither two peaks nor a long tail make an angle.
    samples.derive(lambda p: {"a": 2.8 * jnp.sign(p["y"]) + p["x"], "b": 4 * jnp.exp(40 * p["y"])})
    with pytest.warns(bat.BATWarning, match="is complex"):
        samples.derive(lambda p: p["x"] + 1j * p["y"])
    with pytest.raises(bat.ModelError, match="'phi' is not a new entry"):
        samples.derive(angle, periodic={"phi": (0, 1)})


def test_an_angle_that_the_prior_derives_is_named():
    prior = {"y": dist.Normal(0.01, 0.03), "angle": lambda y: jnp.arctan2(y, -0.3)}
    with pytest.warns(bat.BATWarning, match="looks like an angle"):
        bat.bat_sample(bat.as_density(prior), bat.IIDSampling(nsamples=1000), seed=1)


def test_a_circle_is_cut_where_there_is_least_mass():
    rng = np.random.default_rng(1)
    x = rng.normal(np.where(rng.uniform(size=8000) < 0.7, 1.0, 1.0 + np.pi), 0.2)
    samples = samples_of(x=x).derive(lambda p: p["x"], name="phi", periodic=(0, TURN))
    centres = np.sort(np.mean(samples.smallest_intervals("phi", 0.95), axis=1) % TURN)
    np.testing.assert_allclose(centres, [1, 1 + np.pi], atol=0.04)


@pytest.mark.parametrize("repeats", [False, True])
def test_a_resting_chain_makes_no_second_interval(repeats):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, stay = rng.beta(20, 42, 20_000), np.ones(20_000, int)
        x[:3], stay[:3] = [0.497, 0.2, 0.42], 300
        order = rng.permutation(len(x))
        x, stay = (x[order], stay[order]) if repeats else (x[order].repeat(stay[order]), None)
        assert len(samples_of(stay, {"chainid": np.zeros(len(x))}, x=x).smallest_intervals()) == 1


@pytest.mark.parametrize("kind", ["correlated", "weighted"])
def test_the_error_of_a_quantile_is_its_scatter(kind):
    rng, levels, repeats = np.random.default_rng(1), [0.5, 0.9], 300
    x, weight = rng.normal(size=(4000, repeats)), None
    if kind == "correlated":
        samples = [samples_of(x=signal.lfilter([0.6], [1, -0.8], x, axis=0))]
    else:
        weight = np.exp(x)
        samples = [samples_of(weight[:, i], x=x[:, [i]]) for i in range(repeats)]
    values, errors = (
        np.hstack([getattr(s, name)(levels)["x"] for s in samples])
        for name in ("quantile", "quantile_error")
    )
    np.testing.assert_allclose(
        errors.mean(axis=1), values.std(axis=1), rtol=4 / (2 * repeats) ** 0.5
    )


def test_the_error_of_a_constant_and_of_a_quantile_beyond_the_samples():
    errors = samples_of(c=np.ones(50), x=np.random.default_rng(1).normal(size=50)).quantile_error(
        0.999
    )
    assert errors == {"c": 0, "x": np.inf}


def test_bare_samples_remember_a_flat_prior(tmp_path):
    posterior = bat.PosteriorDensity(lambda p: -(p["a"] ** 2), {"a": dist.Flat()})
    steps = bat.MCMCSampling(bat.MetropolisHastings(), nchains=4, nsteps=2000)
    bat.bat_write(tmp_path / "a.h5", samples := bat.bat_sample(posterior, steps, seed=1).result)
    for bare in (samples, bat.bat_read(tmp_path / "a.h5")):
        with pytest.raises(bat.ModelError, match="was Flat"):
            bat.bat_integrate(bare)
