"""Shared variables, dependent pairs and the fallback to quasi-Monte Carlo."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

from batjax import BATWarning, algebra
from batjax import distributions as dist
from batjax.algebra import rv
from tests.algebra.helpers import assert_follows, gamma, normal, uniform


def test_a_variable_is_itself():
    x, y = normal(1, 2), uniform(1, 2)
    assert_follows(x + x, stats.norm(2, 4))
    assert_follows((x + y) - y, stats.norm(1, 2))
    assert_follows(x * y / y, stats.norm(1, 2))
    assert_follows(x - rv(x), stats.norm(0, 8**0.5))
    assert (x * x).mean() == pytest.approx(5, rel=1e-14)


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda x: x - x, 0),
        (lambda x: x / x, 1),
        (lambda x: algebra.exp(x) - algebra.exp(x), 0),
        (lambda x: algebra.sin(x) ** 2 + algebra.cos(x) ** 2, 1),
        (lambda x: algebra.log(algebra.exp(x)) - x, 0),
    ],
)
def test_constant_expressions(function, value):
    np.testing.assert_allclose(function(normal()).atoms, [[value], [1]], atol=1e-14)


def test_one_variable_in_several_places():
    u, x = uniform(), normal()
    z = np.array([0.01, 0.2, 0.2499])
    np.testing.assert_allclose((u - u * u).pdf(z), 2 / np.sqrt(1 - 4 * z), rtol=1e-12)
    assert (x * algebra.exp(x)).mean() == pytest.approx(math.exp(0.5), rel=1e-14)
    assert_follows(algebra.sign(x) * x * x * algebra.sign(x), stats.chi2(1))
    np.testing.assert_allclose((x + abs(x)).atoms, [[0], [0.5]], atol=1e-15)
    assert algebra.sqrt(x * x).cdf(0) == 0


def test_terms_that_cancel():
    x = normal()
    variance = 1 - 2 * math.exp(-0.5) + (1 - math.exp(-2)) / 2
    assert (x - algebra.sin(x)).var() == pytest.approx(variance, rel=1e-8)
    u = uniform(-1, 1)
    assert (u - algebra.sin(u)).cdf(0.1 - math.sin(0.1)) == pytest.approx(0.55, abs=1e-9)


def test_parts_that_appear_whole_count_as_one_variable():
    total, other = gamma(1) + gamma(0.5) + gamma(0.5), gamma(3)
    assert (total / (total + other)).var() == pytest.approx(stats.beta(2, 3).var(), rel=1e-13)


def test_common_factor():
    gain = uniform(1, 2)
    total = gain * uniform(1, 2) + gain * uniform(1, 3)
    assert total.moment(2, about=0) == pytest.approx(7 / 3 * (3.5**2 + 5 / 12), rel=1e-14)


def test_shared_discrete_variable():
    n = rv(dist.Poisson(2.0))
    assert (n * normal() + n).var() == pytest.approx(8, rel=1e-14)


def test_function_of_two_variables_with_a_fold():
    x, y = normal(), normal()
    form = x * x + x * y + y * y
    assert (form.mean(), form.var()) == pytest.approx((2, 5), rel=1e-12)


def test_function_of_two_variables_with_a_pole():
    x, y = normal(100, 20), normal(100, 20)
    asymmetry, z = (x - y) / (x + y), np.array([-0.9, -0.1, 0.2])
    # This neglects the probability that x + y is negative, 8e-13.
    expected = stats.norm.cdf(10 * z / np.sqrt(2 + 2 * z * z))
    np.testing.assert_allclose(asymmetry.cdf(z), expected, rtol=0, atol=1e-12)
    assert asymmetry.tail_exponents() == pytest.approx((2, 2), abs=1e-6)
    assert math.isnan(asymmetry.mean())


def test_bivariate_normal():
    x, y = rv(dist.MvNormal([1.0, 1.0], [[4, 1.2], [1.2, 1]]))
    z = np.array([-7, -1, 0.3, 5])
    np.testing.assert_allclose((x - y).pdf(z), stats.norm(0, 2.6**0.5).pdf(z), rtol=1e-12)
    assert algebra.maximum(x, y).mean() == pytest.approx(1 + (1.3 / math.pi) ** 0.5, rel=1e-13)
    assert_follows(algebra.conditional(y, x, 3.0), stats.norm(1.6, 0.8))
    assert_follows(algebra.conditional(x * y, x, 3.0), stats.norm(4.8, 2.4))
    np.testing.assert_allclose(algebra.regression(x, y, [0, 2]), [-0.2, 2.2], rtol=1e-13)


def test_three_correlated_normals():
    covariance = np.array([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 3]])
    x, y, z = rv(dist.MvNormal([1.0, 2.0, 3.0], covariance))
    weights = np.array([1, -2, 0.5])
    assert_follows(x - 2 * y + z / 2, stats.norm(-1.5, (weights @ covariance @ weights) ** 0.5))


def test_conditional_order_statistic():
    low, high = algebra.iid_order_pair(uniform(), 5, 2, 4)
    assert algebra.conditional(high, low, 0.25).var() == pytest.approx(0.75**2 / 20, rel=1e-12)


CDFS = {
    algebra.ClaytonCopula: lambda t, u, v: (u**-t + v**-t - 1) ** (-1 / t),
    algebra.GumbelCopula: lambda t, u, v: np.exp(
        -(((-np.log(u)) ** t + (-np.log(v)) ** t) ** (1 / t))
    ),
    algebra.FrankCopula: lambda t, u, v: (
        -np.log1p(np.expm1(-t * u) * np.expm1(-t * v) / np.expm1(-t)) / t
    ),
}
PARAMETERS = [
    (algebra.ClaytonCopula, 2.5),
    (algebra.GumbelCopula, 1.8),
    (algebra.FrankCopula, -6.0),
]


@pytest.mark.parametrize(("family", "theta"), PARAMETERS)
def test_maximum_under_a_copula_follows_its_diagonal(family, theta):
    larger = algebra.maximum(*rv(family(theta, dist.Exponential(1), dist.Exponential(2))))
    z = np.array([0.3, 1, 4])
    expected = CDFS[family](theta, stats.expon.cdf(z), stats.expon.cdf(z / 2))
    np.testing.assert_allclose(larger.cdf(z), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("family", "theta"),
    [
        *PARAMETERS,
        (algebra.FrankCopula, 40.0),
        (algebra.GumbelCopula, 1.0),
        (algebra.GaussianCopula, -0.7),
    ],
)
def test_copula_transform_preserves_measure(family, theta):
    copula = family(theta, dist.Normal(1, 2), dist.LogNormal(0, 1))
    z = np.r_[np.random.default_rng(1).normal(0, 2, (50, 2)), [[12, -12], [-15, -15], [15, 15]]]
    x = copula.from_normal(z)
    np.testing.assert_allclose(copula.to_normal(x), z, atol=1e-9)
    step = np.array([0, 1e-5])
    slope = (copula.from_normal(z + step) - copula.from_normal(z - step))[:, 1] / 2e-5
    expected = stats.norm.logpdf(z).sum(1) - np.log(2 * slope)
    np.testing.assert_allclose(copula.logpdf(x), expected, atol=1e-6)


@pytest.mark.parametrize(("family", "theta"), PARAMETERS)
@pytest.mark.slow
def test_copula_has_gradients_in_the_point_and_the_parameter(family, theta):
    def target(p):
        copula = family(p[2], dist.Normal(1, 2), dist.Exponential(1))
        return copula.logpdf(copula.from_normal(p[:2]))

    point = np.array([0.4, -1.1, theta])
    differences = [(target(point + h) - target(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(target))(point), differences, atol=1e-7)


def test_product_copula_is_independence():
    x, y = rv(algebra.ProductCopula(dist.Uniform(0, 1), dist.Uniform(0, 2)))
    assert (x + y).var() == pytest.approx(5 / 12, rel=1e-13)


def test_three_shared_variables_fall_back_with_an_honest_error():
    x, y, z = gamma(1), gamma(2), gamma(3)
    share = (x + y) / (x + (y + z))
    with pytest.warns(BATWarning, match="quasi-Monte Carlo. Its cdf is accurate to"):
        error = share.int_error()
    grid = np.linspace(0, 1, 501)
    assert np.abs(share.cdf(grid) - stats.beta(3, 3).cdf(grid)).max() < error < 1e-3
    with pytest.warns(BATWarning, match="quasi-Monte Carlo"):
        assert (2 * share).int_error() >= 0.99 * error
