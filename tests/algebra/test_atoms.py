"""Discrete and mixed variables."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from batjax import algebra
from batjax import distributions as dist
from batjax.algebra import rv
from tests.algebra.helpers import normal, uniform


def die():
    return rv(dist.DiscreteUniform(1, 6))


def assert_enumerates(variable, function, dice):
    counts = Counter(round(function(*f), 12) for f in itertools.product(range(1, 7), repeat=dice))
    values, masses = variable.atoms
    np.testing.assert_allclose(values, sorted(counts), atol=1e-12)
    np.testing.assert_allclose(masses, [counts[v] / 6**dice for v in sorted(counts)], rtol=1e-13)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b, c: a * b - c,
        lambda a, b, c: a / 10 + b / 10 - c / 10,
        lambda a, b, c: a**b / c,
        lambda a, b, c: (a + b) * (a - c) / b,
        lambda a, b, c: 2**a + abs(b - c),
    ],
)
def test_expressions_in_dice(function):
    assert_enumerates(function(die(), die(), die()), function, 3)


def test_statistics_of_dice():
    assert_enumerates(algebra.maximum(die(), die(), 3), lambda a, b: max(a, b, 3), 2)
    assert_enumerates(algebra.iid_order_stat(die(), 4, 2), lambda *f: sorted(f)[1], 4)
    assert_enumerates(algebra.iid_median(die(), 4), lambda *f: np.median(f), 4)
    assert_enumerates(
        algebra.iid_geometric_mean(die() - 1, 2), lambda a, b: ((a - 1) * (b - 1)) ** 0.5, 2
    )
    assert_enumerates(die().given(lower=2, upper=3), lambda a: 2 + a % 2, 1)


def test_poisson_variables_add():
    total, reference = rv(dist.Poisson(3.5)) + rv(dist.Poisson(900.0)), stats.poisson(903.5)
    k = np.array([700, 903, 1100])
    np.testing.assert_allclose(total.pdf(k), reference.pmf(k), rtol=1e-10)
    np.testing.assert_allclose(total.sf(k), reference.sf(k), rtol=1e-10)
    np.testing.assert_array_equal(total.quantile(total.cdf(k[:2])), k[:2])
    assert total.pdf(903.5) == 0
    assert total.support.discrete
    assert total.mode() == 903


def test_many_bernoulli_trials():
    total = algebra.iid_sum(rv(dist.Bernoulli(0.25)), 10**6)
    assert total.cdf(250_300) == pytest.approx(stats.binom.cdf(250_300, 10**6, 0.25), rel=1e-9)


def test_decimal_atoms_are_found_despite_rounding():
    x = rv(dist.Bernoulli(0.5)) * 0.1 + 0.2
    assert x.pdf(0.3) == pytest.approx(0.5)
    assert x.cdf(0.3) == 1


def test_clipped_normal():
    x = algebra.minimum(normal(), 0)
    np.testing.assert_allclose(x.atoms, [[0], [0.5]], atol=1e-15)
    assert x.mean() == pytest.approx(-1 / math.sqrt(2 * math.pi), rel=1e-15)
    np.testing.assert_allclose(x.cdf([-1, -1e-300, 0]), [stats.norm.cdf(-1), 0.5, 1], rtol=1e-14)
    np.testing.assert_allclose(x.pdf([-1, 0, 1]), [stats.norm.pdf(1), 0.5, 0], rtol=1e-14)
    np.testing.assert_allclose(x.quantile([0.2, 0.6, 1]), [stats.norm.ppf(0.2), 0, 0], rtol=1e-14)
    np.testing.assert_allclose(x.from_normal([-2, -0.1, 0.1, 5]), [-2, -0.1, 0, 0], atol=1e-13)
    assert x.mode() == 0
    assert x.median_absolute_deviation() == pytest.approx(0, abs=1e-15)


def test_mixed_variables_combine():
    a, b = algebra.maximum(uniform(-1, 1), 0), algebra.maximum(uniform(-1, 3), 1)
    np.testing.assert_allclose((a * b).atoms, [[0], [0.5]], atol=1e-15)
    np.testing.assert_allclose((a + b).atoms, [[1], [0.25]], atol=1e-15)
    assert (a * b).mean() == pytest.approx(0.25 * 1.5, rel=1e-14)
    assert (a / b).mean() == pytest.approx(0.25 * (0.5 + math.log(3) / 4), rel=1e-14)
    assert algebra.iid_max(a, 3).cdf(0.5) == pytest.approx(0.75**3, rel=1e-14)
    assert algebra.iid_max(a, 3).pdf(0) == pytest.approx(0.125, rel=1e-14)


def test_discrete_exponent():
    x = uniform(-1, 1) ** (rv(dist.Bernoulli(0.25)) + 1)
    assert x.mean() == pytest.approx(0.25 / 3, rel=1e-14)
