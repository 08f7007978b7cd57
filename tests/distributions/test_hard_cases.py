"""Inputs on which other libraries have failed, with the right answers."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import batjax as bat
from batjax import ModelError
from batjax import distributions as dist
from reference_problems.distributions.catalogue import philox
from reference_problems.distributions.derivatives import quick_jit


def test_poisson_with_rate_zero():
    both = quick_jit(jax.value_and_grad(lambda rate, k: dist.Poisson(rate).logpdf(k)))
    assert both(0.0, 0.0) == (0, -1)
    value, slope = both(0.0, 1.0)
    assert value == -np.inf
    assert np.isfinite(slope)
    assert_array_equal(dist.Poisson(0).cdf([-1, 0, 1]), [0, 1, 1])
    assert_array_equal(dist.Poisson(0).from_normal([-9, 9]), 0)


def test_poisson_with_a_huge_rate():
    compiled = jax.jit(lambda rate, k: dist.Poisson(rate).logpdf(k))
    assert_allclose([dist.Poisson(1e8).logpdf(1e8), compiled(1e8, 1e8)], -10.129278906, atol=1e-9)
    # From mpmath. With either argument constant, the compiler rewrites the division.
    k, rate, expected = 1e12 + 3e6, 1e12, -19.234446091173197
    values = (
        jax.jit(dist.Poisson(rate).logpdf)(k),
        jax.jit(lambda r: dist.Poisson(r).logpdf(k))(rate),
    )
    assert_allclose(values, expected, rtol=1e-10)
    assert dist.Poisson(1e8).median() == 1e8


def test_values_outside_the_support():
    assert dist.Poisson(2.5).logpdf(2.5) == -np.inf
    assert dist.Uniform(0, 5).logpdf(7) == -np.inf


def test_truncation_far_out_and_with_both_ends_included():
    far = dist.Truncated(dist.Normal(1.35, 0.01), -20, -1)
    assert_allclose(far.logpdf(-15), -1308989.935226, atol=1e-6)
    assert_allclose(far.cdf(far.quantile([1e-30, 0.5])), [1e-30, 0.5], rtol=1e-9)
    assert_allclose(dist.Truncated(dist.Normal(), 9, 10).cdf(9.1), 0.599842210263485, rtol=1e-13)
    assert_allclose(dist.Truncated(dist.Poisson(0.1), 0, 10).pdf(0), 0.904837, atol=1e-6)
    assert dist.Truncated(dist.Poisson(0.1), 3, 3).pdf(3) == pytest.approx(1)


def test_truncation_to_a_sliver():
    d = dist.Truncated(dist.Normal(0, 1e12), 0, 1)
    assert_allclose([d.pdf(0.2), d.cdf(0.3), d.quantile(0.9)], [1, 0.3, 0.9], rtol=1e-12)


def test_the_inverse_gaussians_far_quantile():
    assert_allclose(dist.InverseGaussian(1, 0.25).quantile(0.999996), 55.5311404445, atol=1e-9)


def test_the_beta_cdf_has_a_derivative_in_a_whole_shape():
    slopes = quick_jit(jax.grad(lambda a, b: dist.Beta(a, b).cdf(0.5), (0, 1)))(2.0, 1.0)
    in_b = (dist.Beta(2, 1 + 1e-6).cdf(0.5) - dist.Beta(2, 1 - 1e-6).cdf(0.5)) / 2e-6
    assert_allclose(slopes, [-0.173286795, in_b], atol=1e-9)


def test_the_hessian_of_a_truncated_gamma_fit():
    x, at, h = np.array([1.2, 2.0, 3.3, 7.5]), np.array([3.0, 1.5]), 1e-4

    def fit(p):
        return dist.Truncated(dist.Gamma(p[0], p[1]), 1, 8).loglikelihood(x)

    differences = [
        [
            fit(at + a + b) - fit(at + a - b) - fit(at - a + b) + fit(at - a - b)
            for a in h * np.eye(2)
        ]
        for b in h * np.eye(2)
    ]
    assert_allclose(quick_jit(jax.hessian(fit))(at), np.array(differences) / (4 * h * h), rtol=1e-5)


def test_a_column_of_data_under_a_row_of_parameters_is_refused():
    d = dist.Normal(np.arange(3.0), 1)
    with pytest.raises(ModelError, match=r"\(3, 1\).*\(3, 3\)"):
        d.loglikelihood(np.ones((3, 1)))
    assert_allclose(d.loglikelihood(np.ones((2, 3))), 2 * d.logpdf(1).sum())


def test_masked_data_does_not_count_and_unmasked_nan_is_an_error():
    def fit(scale, x, mask):
        return dist.LogNormal(0, scale).loglikelihood(x, mask=mask)

    x, mask, both = np.array([1.5, np.nan]), np.array([True, False]), jax.value_and_grad(fit)
    expected = quick_jit(lambda s: both(s, x[:1], None))(2.0)
    assert_allclose(quick_jit(lambda s: both(s, x, mask))(2.0), expected)
    assert_allclose(quick_jit(both)(2.0, x, mask), expected)
    assert_allclose(fit(2.0, np.ma.masked_invalid(x), None), expected[0])
    with pytest.raises(ModelError, match=r"NaN.*index \(1,\).*mask"):
        jax.jit(lambda s: fit(s, x, None))(2.0)
    with pytest.raises(ModelError, match="`mask` must have"):
        fit(2.0, x, mask[:, None])


INVALID = [
    (dist.Normal, (0.0, -1.0), "`scale` must be positive"),
    (dist.Normal, (np.nan, 1.0), "`loc` must be finite"),
    (dist.Uniform, (1.0, 1.0), "`lower` must be below `upper`"),
    (dist.Gamma, (-2.0, 1.0), "`shape` must be positive"),
    (dist.Poisson, (-1.0,), "`rate`"),
    (dist.Binomial, (2.5, 0.5), "`n` must be an integer"),
    (dist.Bernoulli, (1.5,), "between 0 and 1"),
    (dist.Categorical, (np.array([0.5, 0.6]),), "sum to 1"),
    (dist.CrystalBall, (1.0, 1.0), "`n` must exceed 1"),
    (dist.MvNormal, (np.zeros(2), np.array([[1.0, 2.0], [2.0, 1.0]])), "positive definite"),
    (dist.MvNormal, (np.zeros(2), np.array([[1.0, 0.0], [0.5, 1.0]])), "symmetric"),
    (lambda a, b: dist.Truncated(dist.Exponential(), a, b), (-2.0, -1.0), "no probability"),
    (lambda s: dist.Affine(dist.Normal(), 0, s), (0.0,), "not be 0"),
    (lambda s: dist.MixtureModel([dist.Normal(), dist.Exponential(s)]), (-1.0,), "`scale`"),
    (lambda c: dist.Histogram(c, [0, 1, 2]), (np.array([3.0, -1.0]),), "negative count"),
]


@pytest.mark.parametrize(("family", "params", "message"), INVALID)
def test_invalid_parameters_raise_or_give_nan(family, params, message):
    with pytest.raises(ModelError, match=message):
        family(*params)
    with pytest.raises(ModelError, match=message):
        family(*map(jax.device_put, params))

    def results(*params):
        d = family(*params)
        return d.logpdf(np.full(d.shape, -1.5)), d.logpdf(np.ones(d.shape)), d.var()

    cheap = quick_jit(lambda *p: results(*p)[: 3 if isinstance(family, type) else 2])
    assert all(np.isnan(value).all() for value in cheap(*params))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dist.Normal(np.zeros(2), np.ones(3)), r"`loc` \(2,\), `scale` \(3,\)"),
        (lambda: dist.Normal(dist.Normal(), 1), "hierarchical"),
        (lambda: dist.Normal("0", 1), "`loc`"),
        (lambda: dist.Normal(1j, 1), "`loc`"),
        (lambda: dist.MvNormal(np.zeros(3), np.eye(2)), "one dimension"),
        (lambda: dist.MvNormal(np.zeros(2), np.ones(2)), "matrix"),
        (lambda: dist.Normal().iid(2.5), "integers"),
        (lambda: dist.Normal().sample(1), "JAX key"),
        (lambda: dist.Normal().logpdf("one"), "numbers"),
        (lambda: dist.MixtureModel([dist.Normal(), dist.Poisson()]), "all discrete"),
        (lambda: dist.MixtureModel([dist.Normal()], [0.5, 0.5]), "1 components but 2"),
        (lambda: dist.Truncated(dist.Dirichlet([1, 1]), 0, 1), "univariate"),
        (lambda: dist.Truncated(dist.Normal(), 2, 1), "no probability"),
        (lambda: dist.Histogram([1, 2], [0, 1]), "one more edge"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_parameters_are_copied():
    loc = np.zeros(2)
    d = dist.Normal(loc, 1)
    loc[0] = 5
    assert_array_equal(d.mean(), 0)


def test_certain_outcomes_have_no_nan():
    for d, value in [
        (dist.Binomial(4, 0), 0),
        (dist.Binomial(4, 1), 4),
        (dist.Binomial(0, 0.3), 0),
        (dist.Bernoulli(1), 1),
        (dist.Geometric(1), 0),
        (dist.NegativeBinomial(2, 1), 0),
        (dist.Categorical([0, 1, 0]), 1),
        (dist.Hypergeometric(3, 0, 2), 2),
    ]:
        k = value + np.arange(-1, 2)
        assert_allclose([d.pdf(k), d.cdf(k)], [[0, 1, 0], [0, 1, 1]], atol=1e-15)
        assert_array_equal(d.sample(philox(0), (3,)), value)
        assert_allclose(d.entropy(), 0, atol=1e-15)


def test_densities_at_the_end_of_their_support():
    shapes = np.array([0.5, 1, 2])
    for d in (dist.Gamma(shapes, 1), dist.Weibull(shapes, 1), dist.Beta(shapes, 1)):
        assert_allclose(d.pdf(0), [np.inf, 1, 0])


def test_a_jax_array_gives_a_jax_array_and_anything_else_numpy():
    assert isinstance(dist.Normal().cdf(jnp.asarray(0.5)), jax.Array)
    assert isinstance(dist.Normal(jnp.asarray(0.5)).cdf(0.5), np.float64)


@pytest.mark.slow
def test_single_precision():
    script = """
import jax, numpy as np
from batjax import distributions as dist
z = np.array([-9.0, -1.0, 0.0, 2.0, 9.0], np.float32)
for d in (dist.Exponential(2), dist.HalfCauchy(2), dist.SkewNormal(0, 1, 3)):
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(d.from_normal)))(z)
    assert x.dtype == np.float32 and np.all(slope > 0), d
    np.testing.assert_allclose(d.to_normal(np.asarray(x)), z, atol=1e-4)
x = jax.jit(lambda a: dist.Gamma(a, 2).from_normal(z))(3.0)
np.testing.assert_allclose(x, dist.Gamma(3, 2).from_normal(z), rtol=1e-4)
"""
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True
    )


def test_a_quantile_between_the_components_of_a_mixture():
    far = dist.MixtureModel([dist.Normal(-50, 1), dist.Normal(70, 1)])
    assert far.median() == pytest.approx(10, abs=1e-12)
    assert jax.jit(lambda d: d.median())(far) == pytest.approx(10, abs=1e-12)
    assert dist.Truncated(far, -100, 120).median() == pytest.approx(10, abs=1e-12)
    assert far.quantile([0.25, 0.75]) == pytest.approx([-50, 70])
    apart = dist.MixtureModel([dist.Uniform(-3, -1), dist.Uniform(5, 6)], [0.25, 0.75])
    assert [apart.quantile(0.25), apart.isf(0.75)] == pytest.approx([-1, -1], abs=1e-12)
    mirrored = dist.Affine(apart, 0, -1)
    assert [mirrored.quantile(0.75), mirrored.isf(0.25)] == pytest.approx([-5, -5], abs=1e-12)
    assert mirrored.quantile([0, 0.375, 1]) == pytest.approx([-6, -5.5, 3], abs=1e-12)
    assert dist.Affine(far, 0, -1).median() == pytest.approx(-10, abs=1e-12)
    nested = dist.MixtureModel([apart, dist.Uniform(8, 9)], [0.4, 0.6])
    assert nested.quantile([0.1, 0.4, 0.7]) == pytest.approx([-1, 6, 8.5], abs=1e-12)
    assert list(apart.insupport([-2, 0, 6])) == [True, False, True]
    assert dist.Histogram([1, 0, 3], [0, 1, 2, 3]).quantile(0.25) == pytest.approx(1)


def test_an_atom_is_neither_added_to_a_density_nor_stretched():
    clipped, atom = dist.Censored(dist.Normal(3, 1), None, 4), stats.norm.sf(1)
    mixed = dist.MixtureModel([clipped, dist.Normal(4, 0.1)])
    assert mixed.pdf([4, 3]) == pytest.approx([atom / 2, stats.norm.pdf(0) / 2])
    assert list(mixed.responsibilities(4.0)) == [1, 0]
    assert dist.Affine(clipped, 0, 10).pdf(40) == pytest.approx(atom)


def test_counts_too_wide_to_sum():
    # Scaled by p, the first tends to a gamma variate, but for the probabilities of small counts.
    d, k = dist.NegativeBinomial(0.05, 1e-6), np.arange(100_001)
    head = stats.nbinom(0.05, 1e-6).logpmf(k)
    rest = stats.gamma(0.05, scale=1e6)
    tail = integrate.quad(lambda x: -rest.pdf(x) * rest.logpdf(x), k[-1] + 0.5, 6e7, limit=200)[0]
    assert d.entropy() == pytest.approx(tail - np.exp(head) @ head, rel=1e-5)
    for d in (dist.Poisson(1e12), dist.Binomial(1e13, np.array([0.3, 0.5]))):
        assert d.entropy() == pytest.approx(0.5 * np.log(2 * np.pi * np.e * d.var()), abs=1e-7)


@pytest.mark.parametrize(
    ("d", "ratio"),
    [
        (dist.Poisson(1e9), lambda k: 1e9 / k),
        (dist.Binomial(1e10, 0.3), lambda k: (1e10 - k + 1) / k * 3 / 7),
        (dist.NegativeBinomial(1e9, 0.4), lambda k: (k + 1e9 - 1) / k * 0.6),
    ],
)
def test_huge_counts_need_few_terms(d, ratio, monkeypatch):
    """The reference sums all terms, each by its `ratio` to the one before."""
    monkeypatch.setattr("batjax.numerics.special._incomplete._MAX_TERMS", 80)
    k = np.round(d.mean() + d.std() * np.array([-3.6, -3.4, -1, 0, 0.01, 2, 3.4, 3.6]))
    every = np.arange(*np.round(d.mean() + d.std() * np.array([-9, 9])))
    sums = np.cumsum(np.cumprod(ratio(every)))
    assert d.cdf(k) == pytest.approx(sums[np.searchsorted(every, k)] / sums[-1], rel=1e-8)


@pytest.mark.parametrize("xi", [-2.0, -1.0, -0.3, 0.0, 1e-12, 0.099, 0.101, 2.0])
def test_the_extreme_value_families_on_each_side_of_zero(xi):
    for d, peer in (
        (dist.GeneralizedExtremeValue(1, 2, xi), stats.genextreme(-xi, 1, 2)),
        (dist.GeneralizedPareto(1, 2, xi), stats.genpareto(xi, 1, 2)),
    ):
        x = peer.ppf([0.01, 0.5, 0.99])
        assert d.logpdf(x) == pytest.approx(peer.logpdf(x))
        assert (d.support.lower, d.support.upper) == pytest.approx(peer.support())
        assert not np.isnan(d.logpdf(peer.support())).any()
        # An older SciPy divides by a shape of zero on its way to the right value.
        with np.errstate(invalid="ignore", divide="ignore"):
            variance = peer.var() if xi < 0.5 else np.inf
        assert d.var() == pytest.approx(variance)


@pytest.mark.parametrize(
    "d",
    [
        dist.Truncated(dist.Rayleigh(0.2), 0, 1),
        dist.Truncated(dist.Weibull(1.7, 2), 0.8, 2.2),
        dist.Truncated(dist.Cauchy(1, 2), 0, None),
    ],
    ids=repr,
)
def test_a_truncated_family_maps_the_far_tails(d):
    z = np.linspace(-40, 40, 161)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(d.from_normal)))(z)
    assert np.isfinite([x, slope, d.from_normal(z)]).all()
    np.testing.assert_allclose(x[abs(z) < 30], d.from_normal(z[abs(z) < 30]), 1e-9, 1e-12)


def test_a_convolution_notices_a_second_narrow_peak():
    def shape(x):
        return 0.9 * dist.Normal(3, 0.3).pdf(x) + 0.1 * dist.Normal(7.3, 0.05).pdf(x)

    with pytest.raises(bat.ModelError, match="several narrow peaks"):
        dist.Convolved(dist.Normalized(shape, 0, 10), dist.Normal(0, 0.5), 0, 10, panels=64)


@pytest.mark.slow
def test_a_fit_says_when_it_has_clipped_a_function():
    x = np.linspace(0.5, 1, 20)
    posterior = bat.PosteriorDensity(
        lambda p: dist.Normalized(lambda x: x - p["a"], 0, 1).loglikelihood(x),
        {"a": dist.Uniform(-1, 0.4)},
    )
    with pytest.warns(bat.BATWarning, match="Normalized is negative"):
        bat.bat_findmode(posterior, seed=1)
