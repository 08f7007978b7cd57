"""ecdf, histogram fits and kde."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from batjax import BATWarning, ModelError
from batjax import distributions as dist
from batjax.fitting import ecdf, fit_mle, kde

RNG = np.random.default_rng(1)
X, W = RNG.gamma(3.0, size=500), RNG.uniform(0.1, 2.0, 500)
PAIRS = RNG.multivariate_normal([1, 100], [[1, 12], [12, 400]], 500)


def test_ecdf_counts_weights_and_ties():
    d = ecdf([3, 1, 3, 2.5], [1, 2, 3, 2])
    assert_allclose(d.cdf([0.9, 1, 2.7, 3]), [0, 0.25, 0.5, 1])
    assert_allclose(d.pdf([3, 2]), [0.5, 0])
    assert_array_equal(d.quantile([0.25, 0.26, 0.9]), [1, 2.5, 3])


def test_a_histogram_fit_is_numpys():
    density, edges = np.histogram(X, 12, weights=W, density=True)
    assert_allclose(fit_mle(dist.Histogram, X, W, bins=12).pdf(edges[:-1] + 1e-9), density)
    assert abs(len(fit_mle(dist.Histogram, X).edges) - len(np.histogram_bin_edges(X, "fd"))) <= 1
    assert fit_mle(dist.Histogram, PAIRS, bins=[3, 4]).counts.shape == (3, 4)
    with pytest.raises(ModelError, match="beyond the `edges`"):
        fit_mle(dist.Histogram, X, edges=[0, 1, 2])


@pytest.mark.parametrize(
    ("kernel", "atol"),
    [
        (dist.Normal(0, 0.3), 1e-5),
        (dist.Triangular(-0.5, 0.5), 3e-4),
        (dist.Gumbel(0, 0.3), 2e-5),
        (dist.Cauchy(0, 0.2), 1e-4),
    ],
    ids=repr,
)
def test_kde_is_the_sum_over_its_kernels(kernel, atol):
    at = np.linspace(0, 10, 41)
    assert_allclose(
        kde(X, W, kernel=kernel).pdf(at), kernel.pdf(at[:, None] - X) @ W / W.sum(), atol=atol
    )


def test_bandwidths_are_standard_deviations():
    assert_allclose(
        kde(X, bandwidth=0.5, kernel=dist.Laplace(0, 7)).var(), X.var() + 0.25, rtol=1e-4
    )
    assert_allclose(kde(X, bandwidth="scott").var(), X.var() * (1 + 500**-0.4), rtol=1e-4)
    width = 0.9 * min(X.std(), stats.iqr(X, interpolation="midpoint") / 1.349) * 500**-0.2
    assert_allclose(kde(X).var() - X.var(), width**2, rtol=0.02)


def test_a_bound_reflects():
    at, kernel = np.array([0.0, 0.2, 3.0]), stats.norm(0, 0.4)
    d = kde(X, bandwidth=0.4, bounds=(0, None))
    assert_allclose(
        d.pdf(at),
        (kernel.pdf(at[:, None] - X) + kernel.pdf(at[:, None] + X)).mean(axis=1),
        rtol=2e-4,
    )
    assert d.logpdf(-0.01) == -np.inf


def test_two_dimensions_agree_with_scipy_and_serve_as_a_prior():
    d, peer = kde(PAIRS, W, bandwidth="scott"), stats.gaussian_kde(PAIRS.T, weights=W)
    assert_allclose(d.pdf(PAIRS[:20]), peer.pdf(PAIRS[:20].T), rtol=0.02)
    z = np.array([0.3, -1.2])
    steps = 1e-6 * np.eye(2)
    jacobian = (d.from_normal(z + steps) - d.from_normal(z - steps)) / 2e-6
    assert_allclose(
        d.pdf(d.from_normal(z)) * np.linalg.det(jacobian), stats.norm.pdf(z).prod(), rtol=1e-6
    )
    assert_allclose(d.to_normal(d.from_normal(z)), z)
    assert_allclose(d.mean(), np.average(PAIRS, axis=0, weights=W), rtol=1e-6)


def test_a_grid_that_is_too_coarse_warns():
    with pytest.warns(BATWarning, match="too smooth"):
        kde(np.append(X, 1e9))


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.ones(5), {}, "sets no width"),
        (np.ones((5, 3)), {}, r"\(n, 2\)"),
        (X, {"bandwidth": "best"}, "silverman"),
        (X, {"bandwidth": -1}, "positive"),
        (X, {"bounds": (1, None)}, "within `bounds`"),
        (PAIRS, {"bounds": (0, 1)}, "each axis"),
        (X, {"kernel": dist.Poisson(1)}, "continuous"),
    ],
)
def test_bad_input_is_named(x, options, message):
    with pytest.raises(ModelError, match=message):
        kde(x, **options)


def test_a_rule_that_smears_out_distant_peaks_says_so():
    rng = np.random.default_rng(1)
    x = rng.normal(rng.choice([-2.5, 2.5], 5000), 0.04)
    with pytest.warns(BATWarning, match="smears out a peak"):
        kde(x)
    assert kde(x, bandwidth=0.01).cdf(-2.4) == pytest.approx(np.mean(x < -2.4), abs=0.005)
