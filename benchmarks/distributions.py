"""batjax.distributions and batjax.fitting beside SciPy and scikit-learn, after compilation.

Run: python benchmarks/distributions.py [logpdf] [mixture] [em]
Each figure is the best of a few wall-clock times; the two libraries alternate.
"""

import math
import sys
import time
import warnings

import jax
import numpy as np
from scipy import special, stats

from batjax import distributions as dist
from batjax.fitting import fit_mixture

POINTS = 10**6
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
COUNTS, EDGES = np.arange(1.0, 51.0), np.linspace(0, 1, 51)
ATOMS = np.arange(5), np.array([0.1, 0.2, 0.3, 0.25, 0.15])

# `as_distribution` gives the batjax family that has the same parameters.
PEERS = [
    stats.norm(1, 2), stats.lognorm(0.6), stats.halfnorm(scale=2), stats.skewnorm(3, 1, 2),
    stats.levy(0, 2), stats.uniform(0, 5), stats.loguniform(0.1, 30), stats.triang(0.25, 0, 4),
    stats.vonmises(2), stats.cauchy(1, 2), stats.halfcauchy(scale=2), stats.t(5.5, 1, 2),
    stats.laplace(1, 2), stats.logistic(1, 2), stats.expon(scale=2), stats.weibull_min(1.7),
    stats.rayleigh(scale=2), stats.invweibull(5.5), stats.gumbel_r(1, 2), stats.pareto(5.5),
    stats.gamma(3.3, scale=2), stats.chi2(5), stats.chi(3), stats.invgamma(5.5), stats.beta(2, 3.5),
    stats.f(5, 11), stats.invgauss(0.75), stats.kstwobign(), stats.ncx2(4, 3), stats.nct(6, 1.5),
    stats.ncf(5, 11, 3), stats.crystalball(1.2, 6.5), stats.rel_breitwigner(36.4), stats.landau(),
    stats.argus(1.5), stats.truncnorm(-0.5, 2.5), stats.poisson(4.5), stats.binom(20, 0.3),
    stats.bernoulli(0.3), stats.geom(0.3), stats.nbinom(2.5, 0.3), stats.randint(-2, 7),
    stats.hypergeom(42, 12, 15), stats.rv_discrete(values=ATOMS),
    stats.multivariate_normal(np.ones(3), COV), stats.multivariate_t(np.ones(3), COV, 5),
    stats.dirichlet([2, 0.8, 4]), stats.multinomial(12, [0.2, 0.5, 0.3]),
    stats.matrix_normal(np.ones((2, 3)), COV[:2, :2], COV),
    stats.wishart(5.5, COV), stats.invwishart(9, COV),
]  # fmt: skip


def best_times(*functions, repeats=5):
    """In seconds. A function that has used half a second is not run again."""
    times = [[] for _ in functions]
    for _ in range(repeats):
        for function, taken in zip(functions, times, strict=True):
            if sum(taken) < 0.5:
                start = time.perf_counter()
                jax.block_until_ready(function())
                taken.append(time.perf_counter() - start)
    return [min(taken) for taken in times]


def row(name, ours, theirs):
    print(f"{name:44}{ours * 1e3:10.2f}{theirs * 1e3:10.2f}{theirs / ours:8.1f}x", flush=True)
    return theirs / ours


def compare_logpdf(d, peer, rng):
    # SciPy loops over Wishart matrices in Python, so they get fewer points.
    size = POINTS // 100 if isinstance(d, dist.Wishart | dist.InverseWishart) else POINTS
    x = d.from_normal(rng.normal(size=(10_000, *d.normal_shape)))[rng.integers(10_000, size=size)]
    theirs = peer.logpmf if d.support.discrete else peer.logpdf
    samples_last = isinstance(d, dist.Dirichlet | dist.Wishart | dist.InverseWishart)
    their_x = np.ascontiguousarray(np.moveaxis(x, 0, -1)) if samples_last else x
    ours, our_x = jax.jit(d.logpdf), jax.device_put(x)
    check = theirs(their_x[..., :100] if samples_last else their_x[:100])
    np.testing.assert_allclose(np.asarray(ours(our_x))[:100], check, atol=1e-6)
    name = type(d.base if isinstance(d, dist.Affine) else d).__name__
    return row(f"{name}, {size} points", *best_times(lambda: ours(our_x), lambda: theirs(their_x)))


def logpdf():
    rng = np.random.default_rng(1)
    pairs = [(dist.as_distribution(peer), peer) for peer in PEERS]
    pairs.append((dist.Histogram(COUNTS, EDGES), stats.rv_histogram((COUNTS, EDGES))))
    ratios = [compare_logpdf(d, peer, rng) for d, peer in pairs]
    print(f"geometric mean {math.exp(np.mean(np.log(ratios))):.1f}x, lowest {min(ratios):.1f}x")


def mixture():
    """The mixtures of appendix E of Besançon et al. (2021), against broadcast SciPy."""
    rng = np.random.default_rng(2)
    locs, scales = rng.random((2, 2000))
    members = [dist.Normal(*pair) for pair in zip(locs[:1000], scales[:1000], strict=True)]
    members += [dist.LogNormal(*pair) for pair in zip(locs[1000:], scales[1000:], strict=True)]
    peers = [
        stats.norm(locs[:1000], scales[:1000]),
        stats.lognorm(scales[1000:], scale=np.exp(locs[1000:])),
    ]
    for families, size in [(1, 1), (1, 10_000), (2, 1), (2, 10_000)]:
        weights, x = rng.dirichlet(np.ones(1000 * families)), rng.random(size)
        ours = jax.jit(dist.MixtureModel(members[: 1000 * families], weights).logpdf)

        def theirs(x=x, weights=weights, families=families):
            terms = np.hstack([peer.logpdf(x[:, None]) for peer in peers[:families]])
            return special.logsumexp(terms, b=weights, axis=1)

        np.testing.assert_allclose(ours(x), theirs(), rtol=1e-9, atol=1e-12)
        row(
            f"{1000 * families} components, {size} points",
            *best_times(lambda f=ours, x=x: f(x), theirs),
        )


def compare_em(size, dim, count, steps, rng):
    from sklearn.mixture import GaussianMixture

    x = rng.normal(size=(count, dim))[rng.integers(count, size=size)] + rng.normal(size=(size, dim))
    start = dist.MixtureModel([dist.MvNormal(mean, np.eye(dim)) for mean in x[:count]])
    peer = GaussianMixture(
        count,
        weights_init=start.weights,
        means_init=x[:count],
        precisions_init=[np.eye(dim)] * count,
        init_params="random_from_data",
        reg_covar=0,
        tol=0,
        max_iter=steps,
    )

    def ours():
        return fit_mixture(start, x, tolerance=0, maxiters=steps)

    with warnings.catch_warnings():
        # Both are stopped after the same number of steps, and both say so.
        warnings.simplefilter("ignore")
        fit = ours()
        times = best_times(ours, lambda: peer.fit(x), repeats=3)
    assert len(fit.objective) == steps + 1
    np.testing.assert_allclose(fit.objective[-1], peer.score(x) * size, rtol=1e-9)
    row(f"EM, {size} x {dim}, {count} components, {steps} steps", *times)


def em():
    rng = np.random.default_rng(3)
    for problem in [(178, 2, 3, 30), (100_000, 2, 3, 30), (20_000, 10, 8, 20), (10_000, 50, 4, 5)]:
        compare_em(*problem, rng)


if __name__ == "__main__":
    print(f"JAX {jax.__version__}\n{'':44}{'batjax ms':>10}{'peer ms':>10}")
    for part in sys.argv[1:] or ["logpdf", "mixture", "em"]:
        {"logpdf": logpdf, "mixture": mixture, "em": em}[part]()
