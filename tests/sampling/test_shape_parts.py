"""The mathematics behind the learned proposal, against independent references."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax.densities import Space
from batjax.exploration import shape
from batjax.exploration.kernels import jump
from batjax.numerics import Stream


def random_proposal(seed):
    rng = np.random.default_rng(seed)
    ndim, count = rng.integers(1, 5), rng.choice([1, 3])
    z = rng.normal(size=(600, ndim))
    z = 0.6 * (z + 0.3 * np.roll(z, 1, axis=1) ** 2)
    points = shape.Points(z, -np.abs(z**3).sum(axis=1), np.ones(len(z)))
    frame, on_range = shape.Frame(*np.ones((2, ndim), bool)), rng.uniform(size=ndim) < 0.5
    fitted = shape.fit_proposal(frame, points, on_range, rng.uniform(size=count), 5)
    return shape.with_tails(shape.best_widened(fitted, points)[0], points), rng


@pytest.mark.parametrize("seed", range(12))
def test_a_proposal_draws_from_the_density_that_it_claims(seed):
    """Weighted by that density, its draws must give the mass and the moments of any other."""
    (proposal, rng), count = random_proposal(seed), 40_000
    ndim = len(proposal.scale)
    noise = rng.normal(size=(ndim, count)), rng.uniform(size=(shape.UNIFORMS, count))
    with np.errstate(all="ignore"):
        z = shape.draw(proposal, *noise)[0]
        logq = shape.log_density(proposal, z)[0]
    z, logq = z[logq > -np.inf], logq[logq > -np.inf]
    for width in (0.4, 0.8):
        weight = np.exp(stats.norm(0.1, width).logpdf(z).sum(axis=1) - logq)
        for terms, exact in [(weight, 1), (weight * (z[:, -1] - 0.1) ** 2, width**2)]:
            terms = np.append(terms, np.zeros(count - len(terms)))
            assert abs(terms.mean() - exact) < 4.5 * terms.std() / count**0.5


def test_a_proposal_is_the_same_in_numpy_and_traced():
    proposal, rng = random_proposal(1)
    noise = rng.normal(size=(len(proposal.scale), 50)), rng.uniform(size=(shape.UNIFORMS, 50))

    def drawn(proposal, normal, uniform):
        z, y = shape.draw(proposal, normal, uniform)
        return y, shape.log_density(proposal, z, y)[0]

    with np.errstate(all="ignore"):
        for host, traced in zip(
            drawn(proposal, *noise), jax.jit(drawn)(proposal, *noise), strict=True
        ):
            np.testing.assert_allclose(host, traced, rtol=1e-8)


def test_independence_steps_follow_the_metropolis_rule():
    rng = np.random.default_rng(0)
    present, offered, u = rng.normal(size=5), rng.normal(size=(200, 5)), rng.uniform(size=(200, 5))
    offered[::7], offered[3::11] = -np.inf, np.nan
    held, acceptance = jump(present, offered, u)
    for chain in range(5):
        weight, index = present[chain], -1
        for step in range(200):
            chance = np.nan_to_num(min(np.exp(offered[step, chain] - weight), 1))
            if u[step, chain] < chance:
                weight, index = offered[step, chain], step
            assert (held[step, chain], acceptance[step, chain]) == (index, pytest.approx(chance))


def test_quick_draws_are_normal_and_uniform_and_unrelated():
    normal, uniform = Stream.from_seed(1).quick_draws(100_001, 100_001)
    assert min(stats.kstest(normal, "norm").pvalue, stats.kstest(uniform, "uniform").pvalue) > 1e-3
    halves = [normal[:50_000], normal[50_001:], uniform[:50_000], uniform[50_001:]]
    for series in (halves, np.square(halves)):
        assert np.abs(np.corrcoef(series) - np.eye(4)).max() < 4.5 / 50_000**0.5


@pytest.mark.slow
def test_any_centring_is_a_change_of_coordinates_with_its_jacobian():
    prior = {
        "s": dist.HalfNormal(1.0),
        "a": lambda s: dist.Normal(1.0, s).iid(2),
        "b": lambda a, s: dist.LogNormal(a[0], s),
        "c": lambda s: dist.MvNormal(jnp.zeros(2), s * jnp.array([[2.0, 1.0], [1.0, 2.0]])),
        "d": lambda b: dist.Logistic(b, 0.5),
        "e": lambda s: dist.Gamma(3.0, s).iid(2),
        "f": lambda s: dist.InverseGamma(2.0, s),
    }
    posterior = bat.PosteriorDensity(lambda p: -(p["d"] ** 2), prior)
    space = shape.with_centring(Space(posterior, bat.PriorToGaussian()), has_gradient=True)
    assert list(space.kinds) == list("abcdef")
    w = np.random.default_rng(1).normal(size=(5, space.ndim))
    np.testing.assert_allclose(space.coordinates(space.points(w)[0]), w, atol=1e-8)

    @jax.jit
    def both(centring, w):
        data = (*space.data[:2], centring)

        def flat(w):
            return space.layout.flatten(space.to_user(data, w)[0], jnp)

        volume = jnp.linalg.slogdet(jax.jacfwd(flat)(w))[1]
        return space.logdensity(data, w), posterior.logdensity(
            space.layout.unflatten(flat(w))
        ) + volume

    for anchor, slope, precision, w in np.random.default_rng(0).normal(size=(10, 4, space.ndim)):
        ours, expected = both(shape.Centring(anchor, slope, np.exp(2 * precision)), w)
        assert float(ours) == pytest.approx(float(expected), abs=1e-8)


def test_any_skew_is_a_change_of_coordinates_with_its_jacobian():
    rng = np.random.default_rng(0)
    posterior = bat.PosteriorDensity(lambda x: jnp.sum(jnp.sin(x)), dist.Normal(0, 1).iid(20))
    plain = Space(posterior, bat.PriorToGaussian())
    skew = shape.Skew(rng.normal(size=20), rng.uniform(0.1, 3, 20), rng.uniform(-0.8, 0.8, 20))
    skewed = pickle.loads(
        cloudpickle.dumps(shape.adjustable(plain, has_gradient=True).adjusted(skew))
    )
    z = rng.normal(size=(8, 20))
    rows = shape.Rows(z, *plain.value_and_gradient.map(z, width=8))
    moved = rows.skewed(skew)
    slopes = (rows._replace(position=z + 1e-7).skewed(skew).position - moved.position) / 1e-7
    np.testing.assert_allclose(moved.logp, rows.logp - np.log(slopes).sum(axis=1), atol=1e-4)
    compiled = skewed.value_and_gradient.map(moved.position, width=8)
    for ours, expected in zip((*moved[1:], *moved.unskewed(skew)), (*compiled, *rows), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-10)
