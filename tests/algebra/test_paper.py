"""The numerical examples of Korzeń and Jaroszewicz, "PaCAL" (J. Stat. Softw. 57(10), 2014).

Each result must be as close to the exact value as the paper's. Where the paper is right to the
last bits, which is then a matter of luck, the bound is `ROUNDING` instead.
"""

import math
from fractions import Fraction

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from batjax import BATWarning, algebra
from batjax import distributions as dist
from batjax.algebra import from_pdf, rv
from tests.algebra.helpers import EPS, assert_follows, normal, uniform

ROUNDING = 8 * EPS


def assert_as_accurate(value, paper, exact, *, scale=None):
    scale = abs(float(exact)) if scale is None else scale
    assert abs(value - exact) <= max(abs(paper - exact), ROUNDING * scale)


@pytest.fixture(autouse=True)
def _precise_references():
    with mp.workdps(30):
        yield


def chi2_quantile(df, p):
    guess = stats.chi2.ppf(float(p), df)
    return mp.findroot(lambda x: mp.gammainc(df / 2, 0, x / 2, regularized=True) - p, guess)


def noncentral_median():
    """Of χ² with 10 degrees of freedom and noncentrality 3. R's, in the paper, is 3.6e-13 off."""

    def cdf(x):
        weights = (mp.exp(-1.5) * mp.mpf(1.5) ** j / mp.factorial(j) for j in range(30))
        return sum(
            w * mp.gammainc(5 + j, 0, x / 2, regularized=True) for j, w in enumerate(weights)
        )

    return mp.findroot(lambda x: cdf(x) - 0.5, 12.21)


def test_angle():
    angle = algebra.atan(uniform(1, 2) / uniform(3, 4))

    def antiderivative(x, y):
        return x * y * mp.atan(y / mp.mpf(x)) + (y * y - x * x) * mp.log(x * x + y * y) / 4

    mean = antiderivative(4, 2) - antiderivative(4, 1) - antiderivative(3, 2) + antiderivative(3, 1)
    assert float(mean) == pytest.approx(0.40487199179118, abs=1e-14)
    assert_as_accurate(angle.mean(), float(mean), mean)
    # In each corner, the probability beyond the ratio t is the area of a triangle.
    low = mp.findroot(lambda t: (4 * t - 1) ** 2 / (2 * t) - mp.mpf(1) / 40, 0.28)
    high = mp.findroot(lambda t: (2 - 3 * t) ** 2 / (2 * t) - mp.mpf(1) / 40, 0.6)
    assert_as_accurate(angle.interval(0.95)[0], 0.27259785174824225, mp.atan(low))
    assert_as_accurate(angle.interval(0.95)[1], 0.5466628704901051, mp.atan(high))


def test_four_chi_squares():
    total = sum(rv(dist.Chisq(df)) for df in (1, 17, 82, 100))
    median = chi2_quantile(200, 0.5)
    assert float(median) == pytest.approx(199.33372983863097, abs=3e-14)
    assert_as_accurate(total.mean(), 199.99999999999906, 200)
    assert_as_accurate(total.var(), 399.9999999999954, 400)
    assert_as_accurate(total.median(), 199.33372983863111, median)
    low, high = total.interval(0.95)
    assert_as_accurate(low, 162.72798250184633, chi2_quantile(200, mp.mpf(1) / 40))
    assert_as_accurate(high, 241.05789550631275, chi2_quantile(200, mp.mpf(39) / 40))
    deviation = mp.findroot(
        lambda r: mp.gammainc(100, (median - r) / 2, (median + r) / 2, regularized=True) - 0.5, 13
    )
    assert_as_accurate(total.median_absolute_deviation(), 13.453154577985678, deviation)
    assert total.int_error() <= 4.66e-15


def test_noncentral_chi_square():
    x = normal(math.sqrt(3)) ** 2 + rv(dist.Chisq(9))
    raw = [1, 13, 201, 3597, 73041, 1657773, 41559129, 1139822253, 33932500641]
    raw += [1089270783693, 37493858100969]
    central = [1, 0, 32, 152, 4128, 58240, 1336960, 29840640, 783211520, 22124441600, 684756541440]
    paper = [
        1.0000000000000004,
        -4.8e-15,
        32.000000000000028,
        151.99999999999955,
        4127.9999999999991,
    ]
    paper += [58239.999999999927, 1336959.9999999991, 29840639.999999974, 783211519.99999821]
    paper += [22124441599.999893, 684756541439.99426]
    for k in range(11):
        assert_as_accurate(x.moment(k, about=0), raw[k], raw[k])
        assert_as_accurate(x.moment(k), paper[k], central[k], scale=central[k] or 1)
    assert_as_accurate(x.median(), 12.21089606372774, noncentral_median())


def test_noncentral_chi_square_from_ten_singular_terms():
    total = sum(normal(math.sqrt(0.3)) ** 2 for _ in range(10))
    assert_as_accurate(total.median(), 12.210896063728127, noncentral_median())


def test_power_of_normals():
    power = abs(normal()) ** normal()
    assert power.int_error() < 1e-14  # 2.7e-6 in the paper
    assert power.median() == pytest.approx(1, abs=1e-14)
    assert power.mean() == math.inf


def test_sum_of_exponentials_of_cauchy_variables():
    total = algebra.exp(rv(dist.Cauchy(0, 1))) + algebra.exp(rv(dist.Cauchy(0, 1)))
    with pytest.warns(BATWarning, match="add up to 0.998"):
        error = total.int_error()
    # All of it lies beyond the range of floats. The paper has 1.4e-2.
    assert error == pytest.approx(4 * stats.cauchy.sf(math.log(1e290)), rel=0.01)


def test_sign_times_modulus():
    x = algebra.sign(normal()) * abs(normal())
    paper = [1, -5.6e-17, 1, -1.1e-16, 3, -1.3e-15, 15, -1.4e-14, 105, -8.5e-14, 945]
    for k, printed in enumerate(paper):
        exact = 0 if k % 2 else printed
        size = stats.halfnorm.moment(k)
        assert_as_accurate(x.moment(k, about=0), printed, exact, scale=size)


def finite(values, masses):
    return rv(dist.DiscreteNonParametric(values, masses))


def test_kolmogorov_smirnov_statistic():
    exact = uniform()
    sample = np.sort(exact.sample(jax.random.key(1), (50,)))
    empirical = finite(sample, np.full(50, 1 / 50))
    x = np.r_[sample, sample - 1e-14]
    distance = np.abs(empirical.cdf(x) - exact.cdf(x)).max()
    assert distance == pytest.approx(stats.kstest(sample, "uniform").statistic, abs=2e-14)


def test_cantor_variables_add_up_to_a_uniform_one():
    v = sum(rv(dist.Bernoulli(0.5)) / 4 ** (i + 1) for i in range(4))
    u = sum(2 * rv(dist.Bernoulli(0.5)) / 4 ** (i + 1) for i in range(4))
    values, masses = (u + v).atoms
    np.testing.assert_array_equal(values, np.arange(256) / 256)
    np.testing.assert_allclose(masses, 1 / 256, rtol=ROUNDING)


def test_quotient_of_mixtures():
    q = (uniform(0, 1) + rv(dist.Binomial(2, 0.6))) / (uniform(-1, 0) + rv(dist.Binomial(2, 0.3)))
    assert math.isnan(q.mean())
    assert math.isnan(q.var())
    assert q.entropy() == pytest.approx(3.4886677329629441, rel=ROUNDING)
    # A quantile is as good as the cdf there, over the density.
    assert_as_accurate(q.median(), 0.1811594202898548, 25 / 138, scale=0.5 / q.pdf(25 / 138))
    assert q.median_absolute_deviation() == pytest.approx(3.117602787965399, rel=2e-13)
    assert_as_accurate(q.interval(0.95)[0], -33.31999999999968, -33.32)
    assert_as_accurate(q.interval(0.95)[1], 28.559999999999945, 28.56)
    assert (q.support.lower, q.support.upper) == (-math.inf, math.inf)
    for exponent in q.tail_exponents():
        assert_as_accurate(exponent, 2.0000000000001492, 2)
    assert q.int_error() <= 2 * EPS


def test_minimum_of_a_continuous_and_a_discrete_variable():
    points = np.arange(5) / 5
    smaller = algebra.minimum(uniform(), finite(points, np.full(5, 0.2)))
    np.testing.assert_allclose(smaller.atoms, [points, 0.2 * (1 - points)], rtol=ROUNDING)
    np.testing.assert_allclose(smaller.pdf(points + 0.1), 0.8 - points, atol=ROUNDING)
    total = smaller + uniform()
    assert not len(total.atoms[0])
    assert total.mean() == pytest.approx(0.5 + np.mean(points - points**2 / 2), rel=ROUNDING)


def test_exponential_has_no_memory():
    x = rv(dist.Exponential(1))
    grid = np.linspace(0, 40, 4001)
    assert np.abs((x.given(lower=7) - 7).pdf(grid) - x.pdf(grid)).max() < 1e-14  # paper: 4.4e-13


def test_maxima_approach_the_gumbel_distribution():
    grid, distances = np.linspace(-1, 8, 50), []
    for n in range(4, 25, 5):
        cdf = (algebra.iid_max(rv(dist.Exponential(1)), n) - math.log(n)).cdf(grid)
        np.testing.assert_allclose(cdf, (1 - np.exp(-grid) / n) ** n, rtol=2e-14)
        distances.append(np.abs(cdf - stats.gumbel_r.cdf(grid)).max())
    assert distances == sorted(distances, reverse=True)


@pytest.mark.parametrize(
    ("theta", "correlation"), [(-15, -0.93), (-5, -0.64), (0.05, 0.008), (10, 0.86)]
)
def test_sum_under_a_frank_copula(theta, correlation):
    x, y = rv(algebra.FrankCopula(theta, dist.Uniform(0, 1), dist.Uniform(0, 1)))

    def debye(k):
        return k * mp.quad(lambda t: t**k / mp.expm1(t), [0, theta]) / mp.mpf(theta) ** k

    spearman = float(1 - 12 * (debye(1) - debye(2)) / theta)
    assert spearman == pytest.approx(correlation, abs=0.005)
    assert (x + y).var() == pytest.approx((1 + spearman) / 6, rel=1e-13)


def test_parallel_resistors():
    r1, r2 = uniform(0.5, 1.5), uniform(1.5, 2.5)
    as_written, separated = r1 * r2 / (r1 + r2), 1 / (1 / r1 + 1 / r2)
    exact = mp.quad(lambda r: 1 / (mp.mpf(4) / 3 - 1 / r) - 0.5, [1.5, 2.5])
    assert float(exact) == pytest.approx(0.7266050464678, abs=1e-13)
    assert as_written.cdf(0.75) == pytest.approx(float(exact), abs=2e-15)
    assert separated.cdf(0.75) == pytest.approx(float(exact), abs=2e-15)


def test_regression_under_a_frank_copula():
    x, y = rv(algebra.FrankCopula(4, uniform() + uniform(), dist.Beta(1, 4)))
    at = np.array([0.01, 0.7, 1.99])
    u = stats.triang.cdf(at, 0.5, scale=2)

    def quantile(w, u):
        v = -np.log1p(w * np.expm1(-4) / (w + (1 - w) * np.exp(-4 * u))) / 4
        return 1 - np.abs(1 - v) ** 0.25

    means = [integrate.quad(quantile, 0, 1, args=(value,), epsabs=1e-13)[0] for value in u]
    np.testing.assert_allclose(algebra.regression(y, x, at), means, rtol=1e-9)
    band = algebra.regression(y, x, at, statistic=lambda d: (*d.interval(0.95), d.median()))
    np.testing.assert_allclose(
        band, quantile(np.array([0.025, 0.975, 0.5]), u[:, None]), rtol=1e-12
    )


def test_difference_of_proportions():
    d = rv(dist.Binomial(8, 1 / 2)) / 8 - rv(dist.Binomial(7, 2 / 7)) / 7
    assert d.interval(0.95) == pytest.approx((-0.30357142857142855, 0.625), rel=EPS)
    assert len(d.atoms[0]) == len(
        {Fraction(i, 8) - Fraction(j, 7) for i in range(9) for j in range(8)}
    )


def test_hill_estimator():
    sample = rv(dist.Pareto(0.8, 1)).given(lower=1)
    hill = 1 + 21 / algebra.iid_sum(algebra.log(sample), 21)

    def quantile(p):
        return 1 + 42 * mp.mpf("0.8") / chi2_quantile(42, 1 - p)

    assert_as_accurate(hill.mean(), 1.8400000000000083, 1.84)
    assert_as_accurate(hill.median(), 1.8128655833263683, quantile(0.5))
    assert_as_accurate(hill.interval()[0], 1.543893889570158, quantile(mp.mpf(1) / 40))
    assert_as_accurate(hill.interval()[1], 2.2923742014553357, quantile(mp.mpf(39) / 40))
    assert hill.int_error() <= 5.32e-15


def student_to_the_last_bit(df):
    peak = float(1 / (mp.sqrt(df) * mp.beta(0.5, df / 2)))
    return from_pdf(
        lambda x: peak * np.exp(-(df + 1) / 2 * np.log1p(x * x / df)), [-np.inf, np.inf]
    )


def test_weighted_sum_of_t_variables():
    t10, t20 = (rv(dist.StudentT(df, 0, 1)) for df in (10, 20))
    total = math.sin(math.pi / 4) * t10 - math.cos(math.pi / 4) * t20
    assert total.interval(0.95) == pytest.approx((-2.146, 2.146), abs=5e-4)
    assert total.var() == pytest.approx((10 / 8 + 20 / 18) / 2, rel=ROUNDING)
    # StudentT's own constant is a few 1e-15 off, which the paper's error leaves no room for.
    assert total.int_error() <= 6.67e-16 + t10.int_error() + t20.int_error()
    t10, t20 = (student_to_the_last_bit(df) for df in (10, 20))
    assert (math.sin(math.pi / 4) * t10 - math.cos(math.pi / 4) * t20).int_error() <= 6.67e-16


def test_interquantile_range_of_a_sample():
    second, seventh = algebra.iid_order_pair(normal(), 8, 2, 7)
    spread = seventh - second
    mean = 2 * mp.quad(
        lambda x: 56 * x * mp.ncdf(x) ** 6 * mp.ncdf(-x) * mp.npdf(x), [-9, 0, 3, 12]
    )
    assert spread.mean() == pytest.approx(float(mean), abs=1e-14)  # the paper is 1e-9 off
    assert spread.int_error() < 1e-14
    # These agree as far as the paper's own error allows.
    assert spread.var() == pytest.approx(0.35230886834402886, abs=1e-8)
    assert spread.skewness() == pytest.approx(0.45001967571540297, abs=1e-6)
    assert spread.kurtosis() + 3 == pytest.approx(3.1581082698082792, abs=1e-6)
    assert spread.entropy() == pytest.approx(0.87728490170498374, abs=1e-8)
    assert spread.median() == pytest.approx(1.6584918445680656, abs=1e-8)
    assert spread.median_absolute_deviation() == pytest.approx(0.40137447447604147, abs=1e-8)
    assert spread.interval() == pytest.approx((0.6848524640923669, 2.9859928223253807), abs=1e-8)


def test_sample_range():
    smallest, largest = algebra.iid_order_pair(normal(), 5, 1, 5)
    width = largest - smallest
    mean = 5 / (2 * mp.sqrt(mp.pi)) * (1 + 6 / mp.pi * mp.asin(mp.mpf(1) / 3))
    assert_as_accurate(width.mean(), 2.3259289472810414, mean)
    # From a double integral with 25 digits.
    assert_as_accurate(width.std(), 0.86408194109950442, mp.mpf("0.86408194109950407464"))


def test_density_given_as_a_function():
    assert_follows(
        from_pdf(lambda x: 0.5 * np.exp(-np.abs(x)), [-np.inf, 0, np.inf]), stats.laplace()
    )
