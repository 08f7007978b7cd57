"""A random variable as a distribution: inputs, statistics, JAX, and bad input."""

import copy
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import BATWarning, ModelError, algebra
from batjax import distributions as dist
from batjax.algebra import from_pdf, rv
from tests.algebra.helpers import assert_follows, gamma, normal, uniform

INF = math.inf
REFERENCE = stats.gamma(3.5)


@pytest.fixture(scope="module")
def total():
    return gamma(1.5) + gamma(2)


@pytest.mark.parametrize(
    "d",
    [
        dist.Beta(0.5, 0.7),
        dist.Beta(300, 2),
        dist.FDist(1, 5),
        dist.Frechet(2.5, 1),
        dist.InverseGaussian(1, 0.25),
        dist.Laplace(0.3, 2),
        dist.LogNormal(40, 3),
        dist.LogUniform(1e-20, 1e20),
        dist.Pareto(3, 1e-9),
        dist.SplitNormal(5, 1, 3),
        dist.Triangular(0, 3, 1),
        dist.VonMises(1, 4),
        dist.Weibull(0.5, 1e9),
    ],
    ids=repr,
)
def test_input_distributions(d):
    x, p = rv(d), np.array([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    assert x.int_error() < 1e-13
    np.testing.assert_allclose(x.quantile(p), d.quantile(p), rtol=1e-10)
    np.testing.assert_allclose(x.from_normal(stats.norm.ppf(p)), d.quantile(p), rtol=1e-9)


@pytest.mark.parametrize(
    "pdf",
    [
        lambda x: np.exp(-((x - 400) ** 2) / 2) / math.sqrt(2 * math.pi),
        lambda x: jnp.exp(-((x - 400) ** 2) / 2) / math.sqrt(2 * math.pi),
        lambda x: math.exp(-((x - 400) ** 2) / 2) / math.sqrt(2 * math.pi),
    ],
    ids=["numpy", "jax", "math"],
)
def test_densities_in_any_library(pdf):
    assert_follows(from_pdf(pdf, [-INF, INF]), stats.norm(400))


def test_breaks_that_were_not_declared_are_found():
    steps = from_pdf(lambda x: np.where(x < 0.3, 2, 4 / 7), [0, 1])
    assert (steps + steps.given(upper=0.3)).mean() == pytest.approx(0.09 + 0.26 + 0.15, rel=1e-14)
    tent = from_pdf(lambda x: np.maximum(1 - np.abs(x - 0.3), 0), [-INF, INF])
    assert (tent.support.lower, tent.support.upper) == pytest.approx((-0.7, 1.3), abs=1e-9)
    assert (tent + uniform()).var() == pytest.approx(1 / 6 + 1 / 12, rel=1e-13)


def test_composite_inputs():
    parts = [dist.Normal(0, 1), dist.Normal(3, 1e-7), dist.Uniform(5, 6)]
    mixed = rv(dist.MixtureModel(parts, [0.9, 1e-6, 0.1 - 1e-6])) + normal(0, 1e-7)
    assert mixed.mean() == pytest.approx(3e-6 + 5.5 * (0.1 - 1e-6), rel=1e-13)
    clipped = rv(dist.Affine(dist.Censored(dist.Normal(0, 1), -1, None), 2, 3))
    np.testing.assert_allclose(clipped.atoms, [[-1], [stats.norm.cdf(-1)]], rtol=1e-14)
    assert_follows(rv(stats.gamma(2.5)), stats.gamma(2.5))
    counts = (np.array([1, 0, 5, 2]), np.linspace(0.1, 0.9, 5))
    expected = 2 * stats.rv_histogram(counts, density=False).var()
    assert (rv(counts) + rv(counts)).var() == pytest.approx(expected, rel=1e-13)


def test_kernel_density_estimate():
    estimate = bat.fitting.kde(np.random.default_rng(1).normal(size=500))
    with pytest.warns(BATWarning, match="smoothed over|add up to"):
        variance = (rv(estimate) + normal()).var()
    assert variance == pytest.approx(estimate.var() + 1, rel=1e-4)


def test_nothing_is_renormalised():
    heavy = from_pdf(lambda x: 1.01 + 0 * x, [0, 1])
    with pytest.warns(BATWarning, match="add up to 1.0201"):
        assert (heavy + rv(heavy)).int_error() == pytest.approx(0.0201)


def test_statistics(total):
    moments = (total.mean(), total.var(), total.skewness(), total.kurtosis())
    assert moments == pytest.approx(REFERENCE.stats("mvsk"), rel=1e-13)
    assert total.entropy() == pytest.approx(REFERENCE.entropy(), rel=1e-14)
    assert total.mode() == pytest.approx(2.5, rel=1e-12)
    assert total.interval(0.9) == pytest.approx(REFERENCE.interval(0.9), rel=1e-14)
    assert total.tail_exponents() == (INF, INF)
    assert total.cf(0.5) == pytest.approx((1 - 0.5j) ** -3.5, rel=1e-9)
    assert "\n  median                 3.1729055977" in total.summary()
    assert (gamma(0.5) + 2).mode() == 2


def test_moments_that_do_not_exist():
    t = rv(dist.StudentT(3, 0, 1))
    assert t.var() == pytest.approx(3, rel=1e-14)
    assert math.isnan(t.moment(3))
    assert t.moment(4) == INF
    assert (-1 / uniform()).mean() == -INF
    assert math.isnan((1 / normal(5, 1)).mean())
    assert rv(dist.Pareto(2.01, 1)).moment(2, about=0) == pytest.approx(201, rel=1e-10)
    assert algebra.exp(normal(0, 3)).moment(4, about=0) == pytest.approx(math.exp(72), rel=1e-12)


def test_far_tails_keep_their_precision():
    x = normal() + normal()
    z = np.array([-30.0, -12, 20])
    np.testing.assert_allclose(x.logpdf(z * 2**0.5), stats.norm.logpdf(z) - math.log(2) / 2, 1e-10)
    np.testing.assert_allclose(x.from_normal(z), z * 2**0.5, rtol=1e-10)
    np.testing.assert_allclose(x.to_normal(z * 2**0.5), z, rtol=1e-10)
    assert np.all(np.diff(x.from_normal([36, 38, 50, 1e3])) > 0)
    assert normal().given(lower=9, upper=10).cdf(9.1) == pytest.approx(0.599842210263485, 1e-13)


def test_edges(total):
    x = [-INF, -1, INF, np.nan]
    np.testing.assert_array_equal(total.logpdf(x), [-INF, -INF, -INF, np.nan])
    np.testing.assert_array_equal(total.cdf(x), [0, 0, 1, np.nan])
    np.testing.assert_array_equal(total.quantile([0, 1, 2]), [0, INF, np.nan])
    assert total.pdf(np.ones((2, 3))).shape == total.cdf(np.ones((2, 3))).shape == (2, 3)
    assert total.cdf([]).shape == total.quantile([]).shape == (0,)


def test_jit_and_grad(total):
    @jax.jit
    @jax.vmap
    def evaluate(x):
        slopes = [jax.grad(f)(x) for f in (total.logpdf, total.cdf, total.from_normal)]
        return total.logpdf(x), total.cdf(x), total.quantile(total.cdf(x)), *slopes

    x = np.array([1e-3, 1.0, 2.5, 6.0])
    quantile = REFERENCE.isf(stats.norm.sf(x))
    expected = [REFERENCE.logpdf(x), REFERENCE.cdf(x), x, 2.5 / x - 1, REFERENCE.pdf(x)]
    expected.append(stats.norm.pdf(x) / REFERENCE.pdf(quantile))
    np.testing.assert_allclose(evaluate(x), expected, rtol=1e-10, atol=1e-12)
    outside = np.array(evaluate(np.array([-1.0, -2, -3, -4])))
    np.testing.assert_array_equal(outside[[0, 1, 3, 4], 0], [-INF, 0, 0, 0])


def test_first_use_inside_jit_and_as_an_argument():
    x = algebra.maximum(uniform() + uniform(), 0.5)
    density, cdf = jax.jit(lambda d, at: (d.pdf(at), d.cdf(at)))(x, np.array([0.5, 1.5]))
    np.testing.assert_allclose([density, cdf], [[0.125, 0.5], [0.125, 0.875]], rtol=1e-14)


def test_single_precision(total):
    with jax.enable_x64(False):
        x = np.float32([0.5, 4])
        values = jax.jit(lambda x: (total.logpdf(x), total.cdf(x), total.from_normal(x)))(x)
    expected = [REFERENCE.logpdf(x), REFERENCE.cdf(x), REFERENCE.isf(stats.norm.sf(x))]
    np.testing.assert_allclose(values, expected, rtol=2e-5)


def test_samples(total):
    draws = total.sample(jax.random.key(3, impl="philox4x32"), (20_000,))
    assert stats.kstest(draws, REFERENCE.cdf).pvalue > 1e-3
    faces = (rv(dist.Binomial(2, 0.5)) + 1).sample(jax.random.key(4), (20_000,))
    assert stats.chisquare(np.bincount(faces)[1:], [5000, 10_000, 5000]).pvalue > 1e-3


def test_as_prior_and_inside_a_likelihood(total):
    noise = normal(0, 0.6) + normal(0, 0.8)
    prior = {
        "rate": total,
        "pair": algebra.GaussianCopula(0.6, dist.Normal(0, 1), dist.Normal(0, 1)),
    }

    def log_likelihood(p):
        return dist.Poisson(p["rate"]).logpdf(4) + noise.logpdf(2 - p["pair"][0])

    run = bat.bat_sample(bat.PosteriorDensity(log_likelihood, prior), seed=1, progress=False)
    mean = run.result.mean()
    # The posteriors are Gamma(7.5, 1/2) and normal. The bounds are 5 errors at 1000 draws.
    assert mean["rate"] == pytest.approx(3.75, abs=0.22)
    np.testing.assert_allclose(mean["pair"], [1, 0.6], atol=0.14)


def test_copies_keep_identity_and_pickles_keep_the_distribution(total):
    assert (copy.deepcopy(total) - total).var() == 0
    assert pickle.loads(pickle.dumps(total)).cdf(2.0) == total.cdf(2.0)


def test_numpy_scalars_and_long_sums():
    assert (np.float64(2) * uniform() + jnp.asarray(1.0)).mean() == pytest.approx(2)
    assert sum(rv(dist.Bernoulli(0.5).iid(1100))).var() == pytest.approx(275)


def rugged(seed):
    return rv(np.histogram(np.random.default_rng(seed).normal(size=2000), 60))


def test_plot():
    from matplotlib.figure import Figure

    x = algebra.minimum(normal(), 0)
    curve, tips = x.plot(ax=Figure().subplots()).lines
    grid, density = curve.get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(grid) * (grid < 0), rtol=1e-12)
    np.testing.assert_allclose(tips.get_data(), [[0], [0.5]])
    assert x.plot(ax=Figure().subplots(), cdf=True, range=(-1, 1)).lines[0].get_ydata()[-1] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: algebra.sin(rv(dist.Cauchy(0, 1))), "half-periods .* limit is 1,000"),
        (lambda: rv(dist.Geometric(1e-7)), "atoms .* limit is 1,000,000"),
        (lambda: rv(dist.DiscreteUniform(1, 9000)) * rv(dist.DiscreteUniform(1, 9000)), "pairs"),
        (lambda: rv(dist.DiscreteUniform(1, 5000)) + uniform(), "5,000 densities.* limit is 1,000"),
        (lambda: rugged(1) + rugged(2), "[0-9,]+ break points; the limit is 1,000"),
        (lambda: algebra.log(normal()), r"log\(Normal\(0, 1\)\) is undefined .* probability 0.5"),
        (lambda: algebra.sqrt(normal(3, 1)), r"probability 0.00135.*\.given"),
        (lambda: normal() ** uniform(), "undefined"),
        (lambda: uniform() / rv(dist.Poisson(1.0)), "infinite with probability 0.368"),
        (lambda: uniform() / 0, "divided by the constant 0"),
        (lambda: uniform().given(lower=2), "probability 0"),
        (lambda: uniform().given(lower=1, upper=0), "must not exceed"),
        (lambda: uniform() + dist.Normal(0, 1), r"Wrap a distribution in rv"),
        (lambda: uniform() + np.ones(2), "single real number"),
        (lambda: uniform() + math.nan, "finite"),
        (lambda: max(uniform(), 0.5), "no order"),
        (lambda: uniform().moment(-1), "integer from 0 up"),
        (lambda: uniform().interval(95), "between 0 and 1"),
        (lambda: rv(dist.Normal(np.zeros(2), 1)), "shape"),
        (lambda: jax.jit(lambda m: rv(dist.Normal(m, 1)).mean())(1.0), "concrete"),
        (lambda: jax.jit(lambda m: (uniform() * m).mean())(1.0), "concrete"),
        (lambda: algebra.iid_sum(uniform(), 2.5), "integer from 1 up"),
        (lambda: algebra.iid_order_stat(uniform(), 3, 4), "from 1 to 3"),
        (lambda: sum(algebra.iid_order_pair(rv(dist.Poisson(1.0)), 3, 1, 2)), "has atoms"),
        (lambda: from_pdf(np.sin, [0, 7]), "cannot be negative"),
        (lambda: from_pdf(np.zeros_like, [0, 1]), "zero or NaN"),
        (lambda: from_pdf(np.exp, [1, 0]), "must ascend"),
        (lambda: algebra.ClaytonCopula(-1, uniform(), uniform()), "theta.* positive"),
        (lambda: algebra.GaussianCopula(0.5, dist.Poisson(1.0), uniform()), "continuous"),
        (
            lambda: algebra.conditional(*algebra.iid_order_pair(uniform(), 3, 1, 2), 7),
            "cannot be 7",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ModelError, match=message):
        make().mean()
