from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from threadpoolctl import threadpool_limits

import batjax as bat
from batjax import distributions as dist
from reference_problems import evidence as evidence_problems
from reference_problems.checks import assert_identical, assert_moments

X = {"x": dist.Normal(0, 1)}


def sample(target, kernel=None, **settings):
    algorithm = bat.MCMCSampling(kernel, **{"target_ess": 1600} | settings)
    return bat.bat_sample(target, algorithm, seed=1, progress=False)


def patched(value, above):
    """A flat likelihood that is `value` above a point."""
    return bat.PosteriorDensity(
        lambda p, data: jnp.where(p["x"] > data[1], data[0], 0.0), X, data=np.array([value, above])
    )


def test_a_likelihood_that_is_nowhere_finite():
    with pytest.raises(bat.ModelError, match=r"-inf at all \d+ draws from the prior"):
        sample(patched(-np.inf, -np.inf), init=bat.MCMCInit(max_draws=2000))
    with pytest.raises(bat.ModelError, match=r"NaN at 2000 of them.*x = .*data contains NaN"):
        sample(patched(np.nan, -np.inf), init=bat.MCMCInit(max_draws=2000))


@pytest.mark.parametrize("kernel", [None, bat.MetropolisHastings(), bat.HamiltonianMC()], ids=repr)
@pytest.mark.parametrize("above", [0.0, 3.0], ids=["among the starts", "met later"])
def test_nan_and_infinity_are_reported_with_their_values(kernel, above):
    with pytest.warns(bat.BATWarning, match="NaN at .* for example at x = ") as record:
        run = sample(patched(np.nan, above), kernel)
    assert float(str(record[0].message).split("x = ")[1].split(". ")[0]) > above
    assert run.result.v["x"].max() <= above
    with pytest.raises(bat.ModelError, match=r"\+inf at x = "):
        sample(patched(np.inf, above), kernel)


def two_modes(mass=0.3, distance=3.0, widths=(0.1, 0.1)):
    def log_likelihood(p, data):
        peaks = dist.Normal(data["centres"], data["widths"]).logpdf(p["x"])
        return jax.nn.logsumexp(peaks + jnp.log(data["masses"]))

    data = {"masses": [mass, 1 - mass], "centres": [-distance, distance], "widths": list(widths)}
    return bat.PosteriorDensity(log_likelihood, {"x": dist.Uniform(-6, 6)}, data=data)


@pytest.mark.parametrize("kernel", [None, bat.MetropolisHastings()], ids=repr)
@pytest.mark.parametrize(
    ("posterior", "init"),
    [
        (two_modes(), None),
        (two_modes(0.02), None),
        (two_modes(0.5, widths=(1e-3, 1e-3)), None),
        (two_modes(0.5, widths=(0.2, 1e-7)), [{"x": -3.0}, {"x": 3.0}]),
    ],
    ids=["unequal", "very unequal", "sharp", "low but wide"],
)
@pytest.mark.slow
def test_separate_modes_get_the_right_masses_or_an_error(kernel, posterior, init):
    try:
        run = sample(posterior, kernel, init=init, nchains=16, target_ess=400)
        samples, message = run.result, None
    except bat.ConvergenceError as error:
        samples, message = error.result.result, str(error)
    left = bat.DensitySampleVector(1.0 * (samples.v["x"] < 0), None, samples.weight, samples.info)
    if message:
        assert "Without mcalg, MCMCSampling() searches for all modes" in message
        assert 0 < left.mean() < 1
    else:
        # A rare mode has no visit from some chains, so the error comes from the samples' own ESS.
        mass = posterior.data["masses"][0]
        error = np.sqrt(mass * (1 - mass) / run.info["ess"])
        assert left.mean() == pytest.approx(mass, abs=4 * error)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_mode_with_a_small_basin_is_noticed(seed):
    """Some 4% of the prior leads to it, so 16 chains alone would miss it every other time."""
    posterior, algorithm = evidence_problems.two_modes(5)[0], bat.MCMCSampling(target_ess=1600)
    samples = bat.bat_sample(posterior, algorithm, seed=seed, progress=False).result
    left = bat.DensitySampleVector(1.0 * (samples.v["x"][:, 0] < 0), None, info=samples.info)
    assert_moments(left, {"v": (0.25, 0.1875**0.5)}, rounding=1e-9)
    with pytest.raises(bat.ConvergenceError, match="separate modes"):
        bat.bat_sample(posterior, replace(algorithm, mcalg=bat.LockstepHMC()), seed=seed)


def test_chains_in_a_negligible_mode_are_replaced():
    run = sample(two_modes(1e-12), bat.HamiltonianMC())
    assert run.info["replaced_chains"] > 0
    assert_moments(run.result, {"x": (3, 0.1)})
    assert_moments(sample(two_modes(1e-12)).result, {"x": (3, 0.1)})


def test_a_given_start_is_used_or_refused_by_name():
    for start, elsewhere in ((-3.1, "70.0%"), (2.9, "30.0%")):
        with pytest.warns(bat.BATWarning, match=f"{elsewhere} of the mass lies elsewhere"):
            assert np.all(sample(two_modes(), init={"x": start}).result.v["x"] * start > 0)
    for start, message in [
        ({"x": 7.0}, "x = 7.0, which lies outside the support"),
        ({"y": 1.0}, "'y' is not a parameter"),
        ({}, r"lacks a value for \['x'\]"),
        ({"x": [1.0, 2.0]}, r"'x' must have shape \(\)"),
    ]:
        with pytest.raises(bat.ModelError, match=message):
            sample(two_modes(), init=start)
    with pytest.raises(bat.ModelError, match=r"finite at the start, but is -inf at x = 2"):
        sample(patched(-np.inf, 1.0), init={"x": 2.0})


def test_constants_and_dependent_bounds():
    prior = {"c": 2.0, "x": dist.Normal(0, 1), "y": lambda x: dist.Uniform(x, x + 1)}
    run = sample(bat.PosteriorDensity(lambda p: p["c"] * p["x"], prior))
    assert run.result.mean()["c"] == 2
    assert_moments(run.result, {"x": (2, 1), "y": (2.5, np.sqrt(1 + 1 / 12))})
    fixed = bat.PosteriorDensity(lambda p: -p["c"], {"c": 2.0})
    assert sample(fixed).result.logd.tolist() == [-2]
    assert sample(fixed).result.mean() == bat.bat_findmode(fixed).result == {"c": 2}


def loop_until_small(p):
    halved = jax.lax.while_loop(lambda x: jnp.abs(x) > 1e3, lambda x: x / 2, p["x"])
    return -0.5 * (halved - 2) ** 2


@pytest.mark.parametrize(
    ("log_likelihood", "prior", "moments"),
    [
        (loop_until_small, X, (1, 0.5**0.5)),
        (lambda p: p["x"] + 0 * jnp.sqrt(p["x"] - p["x"]), X, (1, 1)),
        (
            lambda p: jnp.log(jnp.array([1.0, 3.0]))[p["x"]],
            {"x": dist.Bernoulli(0.5)},
            (0.75, 0.1875**0.5),
        ),
        (
            lambda p: jnp.log1p(2.0 * (p["x"] > 0)),
            X,
            (0.5 * (2 / np.pi) ** 0.5, (1 - 0.5 / np.pi) ** 0.5),
        ),
    ],
    ids=["no derivative", "NaN gradient", "discrete", "staircase"],
)
def test_no_usable_gradient_gets_metropolis(log_likelihood, prior, moments):
    posterior = bat.PosteriorDensity(log_likelihood, prior)
    run = sample(posterior)
    assert run.algorithm.mcalg.local == bat.MetropolisHastings()
    assert_moments(run.result, {"x": moments})
    assert_identical(run.result, bat.bat_sample(posterior, run.algorithm, seed=1).result)


def test_two_scales_without_a_gradient():
    def log_likelihood(p):
        x = jax.lax.while_loop(lambda x: jnp.abs(x).max() > 1e99, lambda x: x / 2, p["x"])
        return dist.Normal(x, np.array([1e-8, 1e4])).loglikelihood(np.array([1.0, 2e4]))

    run = sample(bat.PosteriorDensity(log_likelihood, {"x": dist.Normal(0, 1e7).iid(2)}))
    assert_moments(run.result, {"x[0]": (1, 1e-8), "x[1]": (2e4, 1e4)})


def test_a_gradient_kernel_says_why_it_cannot_run():
    with pytest.raises(bat.ModelError, match=r"needs a gradient.*MetropolisHastings"):
        sample(bat.PosteriorDensity(loop_until_small, X), bat.HamiltonianMC())


class Funnel:
    """A user's own class. Only the log of the scale is compared, since the rest is heavy-tailed."""

    varshape = (4,)

    def __init__(self, depth):
        self.depth = np.array([depth])

    def logdensity(self, v):
        return dist.Normal(0, self.depth[0]).logpdf(v[0]) + dist.Normal(
            0, jnp.exp(v[0])
        ).loglikelihood(v[1:])


@pytest.mark.slow
def test_a_deep_funnel_is_right_by_default_and_loud_by_nuts():
    assert_moments(sample(Funnel(0.4)).result, {"v[0]": (0, 0.4)})
    assert_moments(sample(Funnel(3.0)).result, {"v[0]": (0, 3.0)})
    with pytest.raises(bat.ConvergenceError) as caught:
        sample(Funnel(3.0), bat.HamiltonianMC(), nsteps=300, burnin=bat.MCMCBurnin(max_cycles=8))
    assert caught.value.result.info["divergences"] > 0


def test_heavy_tails_without_a_transform():
    density = bat.LogFuncDensity(
        lambda x: dist.StudentT(3, 0, 1).loglikelihood(x), like=np.zeros(2)
    )
    samples = sample(density, target_ess=3000).result
    uniform = bat.DensitySampleVector(stats.t(3).cdf(samples.v), None, samples.weight, samples.info)
    assert_moments(uniform, dict.fromkeys(uniform.labels, (0.5, 12**-0.5)))


def test_saturated_trees_are_counted():
    with pytest.warns(bat.BATWarning, match="cut off at max_depth"):
        run = sample(patched(0.0, 0.0), bat.HamiltonianMC(max_depth=1))
    assert run.info["saturated"] > 0


def test_blas_threads_leave_a_dense_metric_identical():
    posterior = bat.PosteriorDensity(
        lambda x: -jnp.sum(jnp.diff(x) ** 2), dist.Normal(0, 1).iid(150)
    )
    runs = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            runs.append(sample(posterior, target_ess=400).result)
    assert_identical(*runs)


def test_more_dimensions_than_a_dense_metric_suits():
    widths = np.logspace(-3, 0, 600)
    posterior = bat.PosteriorDensity(
        lambda x: -0.5 * jnp.sum((x / widths) ** 2), dist.Normal(0, 1).iid(600)
    )
    samples = sample(posterior, target_ess=400).result
    ratio = samples.var() * (1 + widths**-2)
    assert abs(ratio.mean() - 1) < 4 * np.sqrt(2 / 400 / 600)
    assert np.abs(ratio - 1).max() < 5 * np.sqrt(2 / 400)
