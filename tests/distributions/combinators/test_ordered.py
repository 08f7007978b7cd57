import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from batjax import ModelError
from batjax import distributions as dist
from reference_problems.distributions.catalogue import philox
from reference_problems.distributions.derivatives import quick_jit

BASES = {
    "identical": dist.Gamma(2.0, 1.5).iid(4),
    "equal": dist.Normal(np.zeros(3), 2.0),
    "different": dist.Normal(np.array([0.5, 0.0, 1.0]), np.array([1.0, 2.0, 0.5])),
    "kinked": dist.Product([dist.Uniform(0, 2), dist.Uniform(1, 3), dist.Exponential(2.0)]),
}
ORDERED = {name: dist.Ordered(base) for name, base in BASES.items()}


@pytest.mark.parametrize("name", BASES)
def test_it_is_what_rejection_leaves(name):
    base, d = BASES[name], ORDERED[name]
    draws = base.from_normal(np.random.default_rng(0).normal(size=(200_000, *base.shape)))
    kept = draws[(np.diff(draws) > 0).all(axis=1)]
    chance = np.exp(base.logpdf(kept[0]).sum() - d.logpdf(kept[0]))
    assert len(kept) == pytest.approx(len(draws) * chance, abs=4 * len(kept) ** 0.5)
    own = np.asarray(d.sample(philox(1), 5000))
    assert stats.ks_2samp(own, kept).pvalue.min() > 1e-3
    assert np.all(abs(d.mean() - kept.mean(axis=0)) < 4 * d.std() / len(kept) ** 0.5)
    assert (d.logpdf(kept[0, ::-1]), d.insupport(kept[0, ::-1])) == (-np.inf, False)


@pytest.mark.parametrize("name", BASES)
@pytest.mark.slow
def test_the_normal_transform_carries_the_normal_density_to_this_one(name):
    d = ORDERED[name]
    z = 2 * np.random.default_rng(2).normal(size=(6, *d.shape))
    x, jacobian = d.from_normal(z), quick_jit(jax.vmap(jax.jacfwd(d.from_normal)))(z)
    expected = stats.norm.logpdf(z).sum(axis=1) - np.linalg.slogdet(jacobian)[1]
    assert_allclose(d.logpdf(x), expected, atol=1e-6)
    assert_allclose(d.to_normal(x), z, atol=1e-6)


def test_an_order_against_the_odds_is_normalised():
    d = dist.Ordered([dist.Normal(10, 1), dist.Normal(0, 1)])
    expected = stats.norm.logpdf([4.9, 5.1], [10, 0]).sum() - stats.norm.logsf(10 / 2**0.5)
    assert d.logpdf([4.9, 5.1]) == pytest.approx(expected, abs=1e-9)


def test_identical_components_may_be_traced():
    def first(mu):
        return dist.Ordered(dist.Normal(mu, 1).iid(3)).from_normal(np.zeros(3))[0]

    assert quick_jit(jax.value_and_grad(first))(1.0) == pytest.approx(
        (1 + stats.norm.isf(0.5 ** (1 / 3)), 1)
    )
    with pytest.raises(ModelError, match="concrete parameters unless"):
        jax.jit(lambda mu: dist.Ordered(dist.Normal(mu, 1)).logpdf(mu))(np.arange(2.0))


@pytest.mark.parametrize(
    ("d", "words"),
    [
        (dist.Normal(), "vector of independent"),
        (dist.MvNormal(np.zeros(2), np.eye(2)), "vector of independent"),
        (dist.Poisson(3).iid(2), "never tie"),
        ([dist.Uniform(2, 3), dist.Uniform(0, 1)], "no room"),
    ],
)
def test_mistakes_are_named(d, words):
    with pytest.raises(ModelError, match=words):
        dist.Ordered(d)
