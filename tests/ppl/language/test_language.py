import math
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax import ppl
from batjax.numerics._streams import Stream
from batjax.ppl.language._laws import FORMULAS, law_of
from batjax.ppl.language._noise import Noise
from reference_problems.checks import assert_moments
from reference_problems.programs import CASES, assert_evidence, beta, coin, run

BOTH_PATHS = pytest.mark.parametrize("compiled", [True, False])
SCALARS = [
    dist.Normal(1, 2),
    dist.HalfNormal(2),
    dist.LogNormal(0.3, 0.7),
    dist.Uniform(-1, 3),
    dist.Exponential(2.5),
    dist.Gamma(0.6, 2),
    dist.InverseGamma(3, 2),
    dist.Beta(0.7, 2),
    dist.Bernoulli(0.3),
    dist.Binomial(7, 0.2),
    dist.Poisson(3.5),
    dist.Geometric(0.3),
    dist.DiscreteUniform(-2, 3),
    dist.Categorical([0.2, 0, 0.8]),
]


def flip(name, p=0.5):
    return ppl.sample(name, dist.Bernoulli(p))


@pytest.mark.parametrize("d", SCALARS, ids=repr)
def test_the_cheap_path_agrees_with_the_distribution(d):
    assert set(FORMULAS) <= set(map(type, SCALARS))
    law, noise = law_of(d), Noise(Stream.from_seed(1))
    for x in (-3, -1, 0, 0.25, 1, True, 2, 3, 7, 8.5, math.inf):
        assert law.logpdf(x) == pytest.approx(d.logpdf(x), rel=1e-12)
    draws = bat.DensitySampleVector([law.draw(noise) for _ in range(5000)], None)
    assert bat.bat_compare(draws, d).result.p_value > 1e-4


def test_return_values_of_any_type():
    Point = namedtuple("Point", "x")

    def outputs(f):
        return run(ppl.Program(lambda: f(flip("a", 0.25))), ppl.Enumeration()).result

    assert outputs(lambda a: {"z": a, "b": [a, 2]}).varshape == {"z": (), "b": (2,)}
    assert list(outputs(lambda a: None).v) == ["a"]
    for f, key in [
        (lambda a: "yes" if a else "no", "yes"),
        (lambda a: [1] * a, (1,)),
        (lambda a: {a}, frozenset({1})),
        (Point, Point(1)),
        (lambda a: a or None, 1),
    ]:
        assert ppl.probabilities(outputs(f))[key] == pytest.approx(0.25)
    absent = outputs(lambda a: {"a": a, "b": 2.0} if a else {"a": a})
    assert ppl.probabilities(absent, "b") == pytest.approx({None: 0.75, 2.0: 0.25})
    assert ppl.empirical(absent, "b").mean() == 2


@BOTH_PATHS
def test_prior_and_prior_predictive(compiled):
    def model():
        mu = ppl.sample("mu", dist.Normal(1, 2))
        ppl.condition(mu > 5)
        ppl.observe(dist.Normal(mu, 1.5), np.zeros(3))

    algorithm = ppl.ForwardSampling(nsamples=500, predictive=True, compiled=compiled)
    samples = run(ppl.Program(model), algorithm).result
    assert samples.varshape == {"mu": (), "observed": (3,)}
    assert_moments(samples, {"mu": (1, 2), "observed[2]": (1, 2.5)})
    prior = run(ppl.Program(model), ppl.ForwardSampling(nsamples=500, compiled=compiled)).result
    np.testing.assert_allclose(prior.logd, stats.norm(1, 2).logpdf(prior.v["mu"]))


@BOTH_PATHS
def test_sub_models_results_and_memoization(compiled):
    earlier = run(CASES["coin"].program, ppl.LikelihoodWeighting())
    bias = ppl.memoize(lambda k: ppl.sample(f"bias{k}", dist.Normal(k, 1)))

    def model():
        ppl.sample("inner", ppl.Program(coin))
        ppl.observe(dist.Bernoulli(ppl.sample("theta", earlier)), 0)
        ppl.condition(bias(3) == bias(3))

    result = run(ppl.Program(model), ppl.LikelihoodWeighting(nsamples=2000, compiled=compiled))
    assert list(result.result.v) == ["inner/theta", "theta", "bias3"]
    moments = {"inner/theta": beta(10, 2), "theta": beta(10, 3), "bias3": (3, 1)}
    assert_moments(result.result, moments)
    assert_evidence(result, math.log(1 / 11 / 6))


@BOTH_PATHS
def test_other_distributions_are_primitives(compiled):
    class Ramp(dist.Distribution):
        support = dist.Support(0.0, 1.0)

        def logpdf(self, x):
            return jnp.log(2 * x)

    ramp = Ramp()

    def model():
        ppl.observe(ramp, ppl.sample("x", ramp))

    result = run(ppl.Program(model), ppl.LikelihoodWeighting(nsamples=100, compiled=compiled))
    assert_moments(result.result, {"x": beta(3, 1)})


def test_enumeration_of_other_discrete_distributions():
    def model():
        x = ppl.sample("x", dist.DiscreteNonParametric([0.5, 2.5], [0.3, 0.7]))
        k = ppl.sample("k", dist.Truncated(dist.Poisson(1), 0, 2))
        return x + k + ppl.sample("bits", dist.Bernoulli(0.2).iid(2)).sum()

    mean = run(ppl.Program(model), ppl.Enumeration()).result.mean()["value"]
    assert mean == pytest.approx(1.9 + 0.8 + 0.4, abs=1e-12)


@BOTH_PATHS
def test_nothing_counts_after_a_failed_condition(compiled):
    def model():
        scale = ppl.sample("scale", dist.Normal(0, 1))
        ppl.condition(scale > 0)
        ppl.sample("x", dist.Normal(0, scale))
        ppl.score(-2000)

    result = run(ppl.Program(model), ppl.LikelihoodWeighting(nsamples=500, compiled=compiled))
    assert_evidence(result, math.log(0.5) - 2000)


def test_a_name_that_depends_on_a_draw_is_interpreted():
    def model():
        ppl.sample(f"x{flip('a')}", dist.Normal(0, 1))

    result = run(ppl.Program(model), ppl.ForwardSampling(nsamples=50))
    assert set(result.result.v) == {"a", "x0", "x1"}
    assert "name of a draw" in result.info["interpreted_because"]


def test_a_continuous_program_serves_the_verbs_for_densities(tmp_path):
    def model(y):
        mu = ppl.sample("mu", dist.Normal(0, 1))
        x = ppl.sample("x", dist.Normal(mu, 1))
        ppl.observe(dist.Normal(x, 1), y)
        return {"twice": 2 * x, "both": [mu, x]}

    program = ppl.Program(model, 3.0)
    density = bat.as_density(program)
    assert isinstance(density, bat.PosteriorDensity)
    assert density.varshape == {"mu": (), "x": ()}
    result = run(program)
    assert isinstance(result.algorithm, bat.MCMCSampling)
    assert result.info["path"] == "compiled"
    assert list(result.result.v) == ["twice", "both"]
    assert_moments(result.result, {"twice": (4, (8 / 3) ** 0.5), "both[0]": (1, (2 / 3) ** 0.5)})
    assert list(run(result).result.v) == ["twice", "both"]
    assert bat.bat_findmedian(result).result["twice"] == pytest.approx(4, abs=0.1)
    weighted = run(program, ppl.LikelihoodWeighting())
    for start in (result, weighted):
        assert bat.bat_findmode(start, seed=1).result == pytest.approx({"mu": 1, "x": 2}, abs=1e-4)
    evidence = bat.bat_integrate(result, bat.BridgeSampling(), seed=1, progress=False).result
    assert abs(evidence.log_value - stats.norm(0, 3**0.5).logpdf(3)) < 4 * evidence.log_error
    with pytest.raises(bat.ModelError, match="whole Result"):
        bat.bat_integrate(result.result)
    bat.bat_write(tmp_path / "run.h5", weighted)
    assert bat.bat_read(tmp_path / "run.h5").algorithm == weighted.algorithm


def recursion(depth=0):
    return flip(f"x{depth}") + recursion(depth + 1)


def loop():
    for i in range(10**12):
        flip(f"x{i}")


def twice():
    flip("x")
    flip("x")


def never():
    for i in range(100):
        ppl.score(-float(i))
    ppl.condition(flip("x") == 2)


def not_a_number():
    ppl.score(flip("x") * math.nan)


EVERY = [
    ppl.Enumeration(),
    ppl.LikelihoodWeighting(nsamples=50),
    ppl.RejectionSampling(max_tries=500),
    ppl.SingleSiteMH(compiled=False),
    ppl.ParticleFilter(nsamples=50, compiled=False),
    ppl.ParticleCascade(nsamples=50, compiled=False),
    ppl.IndependentMH(compiled=False),
]


@pytest.mark.parametrize("algorithm", EVERY, ids=lambda a: type(a).__name__)
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (twice, "'x' was drawn twice"),
        (never, "zero weight"),
        (not_a_number, "score,? gave nan"),
    ],
)
def test_faulty_programs(model, message, algorithm):
    with pytest.raises(bat.ModelError, match=message):
        run(ppl.Program(model), algorithm)


@pytest.mark.parametrize("model", [recursion, loop])
@pytest.mark.parametrize(
    "algorithm", [EVERY[0], EVERY[1], EVERY[4]], ids=lambda a: type(a).__name__
)
def test_endless_programs(model, algorithm):
    program = ppl.Program(model)
    program.max_statements = 5000
    with pytest.raises(bat.ModelError, match=r"endless|no end"):
        run(program, algorithm)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (coin, "continuous"),
        (lambda: ppl.sample("k", dist.Poisson(1)), "infinitely many"),
        (lambda: ppl.sample("k", dist.DiscreteUniform(0, 10**9)), "alone has more"),
        (lambda: sum(ppl.sample(f"k{i}", SCALARS[-2]) for i in range(12)), "far beyond"),
    ],
)
def test_enumeration_refuses(model, message):
    with pytest.raises(bat.ModelError, match=message):
        run(ppl.Program(model), ppl.Enumeration())


def test_misuse():
    with pytest.raises(bat.ModelError, match=r"ppl\.sample was called outside a program"):
        coin()
    with pytest.raises(bat.ModelError, match="missing a required argument"):
        ppl.Program(flip)
    with pytest.raises(bat.ModelError, match=r"needs a ppl\.Program"):
        run(dist.Normal(0, 1), ppl.LikelihoodWeighting())
    branching = ppl.Program(lambda: 1 if flip("a") else 0)
    for algorithm in (bat.MCMCSampling(), ppl.LikelihoodWeighting(compiled=True)):
        with pytest.raises(bat.ModelError, match="branches on a draw"):
            run(branching, algorithm)
    for model, message in [
        (lambda: ppl.sample(dist.Normal(0, 1), "x"), "string as its name"),
        (lambda: ppl.observe(1.0, dist.Normal(0, 1)), "Expected a distribution"),
        (lambda: ppl.observe(dist.Normal(0, 1), math.nan), "NaN"),
        (lambda: ppl.score([1.0, 2.0]), "one real number"),
        (lambda: jax.lax.map(lambda _: flip("a"), np.zeros(3)), "only once"),
        (lambda: ppl.sample("x", dist.Normal(0, flip("a") - 0.5)), "'x' gave nan"),
    ]:
        with pytest.raises(bat.ModelError, match=message):
            run(ppl.Program(model), ppl.LikelihoodWeighting(nsamples=50))


@pytest.mark.parametrize(
    "kind", [ppl.LikelihoodWeighting, ppl.IndependentMH, ppl.ParticleFilter, ppl.ParticleCascade]
)
def test_a_collapsed_run_is_loud(kind):
    def narrow():
        ppl.observe(dist.Normal(ppl.sample("x", dist.Normal(0, 1)), 1e-5), 0.3)

    for verb in (bat.bat_sample, bat.bat_integrate):
        with pytest.raises(bat.ConvergenceError, match="nsamples"):
            verb(ppl.Program(narrow), kind(nsamples=300), seed=1, progress=False)
    with pytest.warns(bat.BATWarning, match="effective sample size"):
        run(ppl.Program(narrow), kind(nsamples=300, strict=False))


@pytest.mark.parametrize("algorithm", [ppl.LikelihoodWeighting(), bat.MCMCSampling()])
def test_random_numbers_from_elsewhere_are_not_frozen(algorithm):
    rng = np.random.default_rng(1)

    def model():
        ppl.observe(dist.Normal(ppl.sample("a", dist.Normal(0, 1)) + rng.normal(), 1), 0.0)

    with pytest.raises(bat.ModelError, match="differs from call to call"):
        bat.bat_sample(ppl.Program(model), algorithm, seed=1)
