import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import BinnedPoisson, ExtendedUnbinned, Gaussian, Unbinned

COV = np.array([[2.0, 0.5, 0.3], [0.5, 1.0, -0.2], [0.3, -0.2, 3.0]])
DATA = {
    "y": np.array([2.0, np.nan, 0.0]),
    "mask": np.array([True, False, True]),
    "shape": np.array([1.0, np.nan, 0.5]),
    "edges": np.array([0.0, 1.0, 1.5, 3.0]),
    "cov": np.where(np.outer([1, 0, 1], [1, 0, 1]), COV, np.nan),
    "sigma": np.array([0.5, 0.0, 2.0]),
}
Y, SLOPE = np.array([2.0, 0.0]), np.array([1.0, 2.0, 3.0])


def mixture(p):
    return [(p["a"], dist.Exponential(p["a"])), (3, dist.Normal(1, 2))]


# Each takes a function from a name to what stands for that data, and has its exact value.
CASES = {
    "binned": (
        lambda d: BinnedPoisson(lambda p: p["a"] * SLOPE, d("y"), mask=d("mask")),
        lambda a: stats.poisson(a * SLOPE[::2]).logpmf(Y).sum(),
    ),
    "function": (
        lambda d: BinnedPoisson.from_function(
            lambda p, x: jnp.exp(-x / p["a"]), d("y"), d("edges"), mask=d("mask")
        ),
        lambda a: stats.poisson(-a * np.diff(np.exp(-DATA["edges"] / a))[::2]).logpmf(Y).sum(),
    ),
    "templates": (
        lambda d: BinnedPoisson.from_templates(
            {"a": d("shape"), 2: SLOPE, (lambda p: p["a"] ** 2): SLOPE}, d("y"), mask=d("mask")
        ),
        lambda a: stats.poisson((a * DATA["shape"] + (2 + a**2) * SLOPE)[::2]).logpmf(Y).sum(),
    ),
    "unbinned": (
        lambda d: Unbinned(lambda p: dist.Exponential(p["a"]), d("y"), mask=d("mask")),
        lambda a: stats.expon(0, a).logpdf(Y).sum(),
    ),
    "extended": (
        lambda d: ExtendedUnbinned(mixture, d("y"), mask=d("mask")),
        lambda a: np.log(np.exp(-Y / a) + 3 * stats.norm(1, 2).pdf(Y)).sum() - a - 3 - np.log(2),
    ),
    "sigma": (
        lambda d: Gaussian(lambda p: p["a"], d("y"), sigma=d("sigma"), mask=d("mask")),
        lambda a: stats.norm(a, [0.5, 2]).logpdf(Y).sum(),
    ),
    "covariance": (
        lambda d: Gaussian(lambda p: p["a"] * SLOPE, d("y"), cov=d("cov"), mask=d("mask")),
        lambda a: stats.multivariate_normal(a * SLOPE[::2], COV[::2, ::2]).logpdf(Y),
    ),
    "fitted covariance": (
        lambda d: Gaussian(lambda p: 1.0, d("y"), cov=lambda p: p["a"] * COV, mask=d("mask")),
        lambda a: stats.multivariate_normal([1, 1], a * COV[::2, ::2]).logpdf(Y),
    ),
}


def value_and_slope(likelihood, a, data=None):
    return jax.jit(jax.value_and_grad(lambda a, data: likelihood({"a": a}, data)))(a, data)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("traced", [False, True])
def test_value_and_gradient_with_a_masked_nan(name, traced):
    make, exact = CASES[name]
    likelihood = make(str if traced else DATA.get)
    value, slope = value_and_slope(likelihood, 1.7, DATA if traced else None)
    assert value == pytest.approx(exact(1.7), rel=1e-9)
    assert slope == pytest.approx((exact(1.7001) - exact(1.6999)) / 2e-4, rel=1e-6)


def test_empty_bins_asimov_counts_and_negative_rates():
    def of(counts):
        return BinnedPoisson(lambda p: p["a"], counts)

    assert value_and_slope(of(0), 0.0) == (0, -1)
    assert value_and_slope(of(1), 0.0)[0] == -np.inf
    assert value_and_slope(of(0), -1.0)[0] == -np.inf
    value, slope = value_and_slope(of(2.5), 2.5)
    assert (value, slope) == pytest.approx((2.5 * np.log(2.5) - 2.5 - special.gammaln(3.5), 0))
    assert value_and_slope(of(1e8), 1e8)[0] == pytest.approx(-10.129278906, abs=1e-8)
    assert np.isnan(value_and_slope(of("n"), 1.0, {"n": -1.0})[0])


def test_extended_edge_cases():
    def of(x):
        return ExtendedUnbinned(lambda p: [(p["a"], dist.Normal(0, 1)), (2, dist.Normal(0, 2))], x)

    assert value_and_slope(of([]), 1.5) == (-3.5, -1)
    assert value_and_slope(of([0.0]), 0.0)[1] == pytest.approx(0)
    assert value_and_slope(of([200.0]), 1.0)[0] == pytest.approx(
        stats.norm(0, 2).logpdf(200) + np.log(2) - 3
    )
    assert value_and_slope(of([0.0]), -1.5)[0] == -np.inf


def test_a_sum_its_terms_and_the_data_argument():
    line = Gaussian(lambda p, data: p["a"] * data["x"], "y", cov=COV)
    counts = BinnedPoisson(lambda p: p["a"], np.ma.array([1, 9, 2], mask=[0, 1, 0]))
    total = sum([line, counts]) + (lambda p: -p["a"])
    data = {"x": SLOPE, "y": np.array([1.0, 0.0, 5.0])}
    joint = stats.multivariate_normal(2 * SLOPE, COV)
    rest = [*stats.poisson(2).logpmf([1, 2]), -2]
    posterior = bat.PosteriorDensity(total, {"a": dist.Uniform(1.5, 2.5)}, data=data)
    assert jax.jit(posterior.logdensity)({"a": 2.0}) == pytest.approx(
        joint.logpdf(data["y"]) + sum(rest)
    )
    others = [
        stats.multivariate_normal(2 * SLOPE[k], COV[np.ix_(k, k)]).logpdf(data["y"][k])
        for k in ([1, 2], [0, 2], [0, 1])
    ]
    terms = jax.jit(lambda p: total.pointwise(p, data))({"a": 2.0})
    np.testing.assert_allclose(terms, [*(joint.logpdf(data["y"]) - np.array(others)), *rest])


def one(p):
    return 1.0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: BinnedPoisson(one, [1, np.nan]), r"first is NaN at index \[1\].*mask="),
        (lambda: BinnedPoisson(one, [1, -1]), "not negative"),
        (lambda: BinnedPoisson([1.0], [1]), "expected must be a function"),
        (lambda: BinnedPoisson(one, [1, 2], mask=[0, 2]), "mask must hold True"),
        (lambda: BinnedPoisson(one, "n")({}), "names an entry"),
        (lambda: BinnedPoisson(lambda p, x: x, [1])({}), "asks for the argument 'x'"),
        (
            lambda: BinnedPoisson(lambda p: np.ones((2, 1)), [1, 2])({}),
            r"shape \(2,\), got \(2, 1\)",
        ),
        (lambda: BinnedPoisson.from_function(one, [1, 2], [0, 2, 1]), "rising"),
        (lambda: Gaussian(one, [1, 2]), "either sigma= or cov="),
        (lambda: Gaussian(one, [1, 2], sigma=[1, 0]), "sigma must be positive"),
        (lambda: Gaussian(one, [1, 2], cov=[1, 1]), "go in sigma"),
        (lambda: Gaussian(one, [1, 2], cov=[[1, 2], [2, 1]]), "eigenvalue is -1"),
        (lambda: Gaussian(one, [1, 2], cov=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Unbinned(lambda p: dist.Normal(), np.ones((3, 1)))({}), "Events of shape"),
        (lambda: ExtendedUnbinned(lambda p: dist.Normal(), [1.0])({}), r"\(yield, distribution\)"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(bat.ModelError, match=words):
        make()
