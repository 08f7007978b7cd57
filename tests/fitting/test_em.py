"""fit_mixture."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_wine
from sklearn.mixture import GaussianMixture

from batjax import BATWarning, ConvergenceError, ModelError
from batjax import distributions as dist
from batjax.fitting import fit_mixture
from reference_problems.distributions.catalogue import Moyal

SIZE = 1500


def draws(components, weights, seed=1):
    rng = np.random.default_rng(seed)
    parts = zip(components, rng.multinomial(SIZE, weights), strict=True)
    return np.concatenate([d.from_normal(rng.normal(size=(n, *d.normal_shape))) for d, n in parts])


def assert_climbs(fit):
    assert len(fit.objective) > 1
    assert np.all(np.diff(fit.objective) >= -1e-12 * abs(fit.objective[-1]))


def test_it_matches_scikit_learn_from_the_same_start():
    wine = load_wine().data
    x = np.column_stack([wine[:, 0], np.log(wine[:, 1])])
    means, cov = x[[0, 70, 150]], np.cov(x.T)
    start = dist.MixtureModel([dist.MvNormal(mean, cov) for mean in means], [0.3, 0.3, 0.4])
    options = {"means_init": means, "precisions_init": [np.linalg.inv(cov)] * 3, "reg_covar": 0}
    peer = GaussianMixture(3, weights_init=start.weights, tol=1e-13, max_iter=5000, **options).fit(
        x
    )
    fit = fit_mixture(start, x, tolerance=1e-13)
    assert_climbs(fit)
    assert_allclose(fit.objective[:20] / len(x), peer.lower_bounds_[:20], rtol=1e-12)
    assert_allclose(fit.loglikelihood(x), peer.score(x) * len(x), rtol=1e-11)
    assert_allclose(fit.responsibilities(x), peer.predict_proba(x), atol=1e-4)


@pytest.mark.parametrize(
    ("truth", "families"),
    [
        ([dist.Normal(-2e5, 1), dist.Normal(3, 2)], dist.Normal),
        ([dist.Poisson(2), dist.Poisson(11)], dist.Poisson),
        ([dist.Normal(-1, 1), dist.Gamma(6, 1)], [dist.Normal, dist.Gamma]),
        ([Moyal(0.0, 1.0), dist.Normal(12, 2)], [Moyal, dist.Normal]),
        ([dist.VonMises(3, 8), dist.VonMises(-1, 3)], dist.VonMises),
        (
            [
                dist.Product([dist.Normal(0, 1), dist.Bernoulli(0.2)]),
                dist.Product([dist.Normal(4, 2), dist.Bernoulli(0.7)]),
            ],
            dist.Product([dist.Normal(), dist.Bernoulli()]),
        ),
    ],
    ids=["far apart", "discrete", "two supports", "user's", "circular", "product"],
)
@pytest.mark.slow
def test_it_climbs_to_at_least_the_truth(truth, families):
    x, truth = draws(truth, [0.4, 0.6]), dist.MixtureModel(truth, [0.4, 0.6])
    if truth.support.period:
        x = (x + np.pi) % (2 * np.pi) - np.pi
    fit = fit_mixture(families, x, ncomponents=2)
    assert_climbs(fit)
    assert_allclose(fit.objective[-1], fit.loglikelihood(x), rtol=1e-12)
    # Twice the gain is χ² with at most 7 degrees of freedom.
    assert 0 <= fit.loglikelihood(x) - truth.loglikelihood(x) < 15


def test_map_em_climbs_to_a_fixed_point_of_the_posterior():
    x = draws([dist.Normal(-3, 1), dist.Normal(3, 1)], [0.7, 0.3])
    on_loc, on_weights = dist.Normal(0, 0.1), dist.Dirichlet([300, 300])
    fit = fit_mixture(
        dist.Normal,
        x,
        ncomponents=2,
        prior={"loc": on_loc},
        fixed={"scale": 1},
        mixing_prior=on_weights,
        tolerance=1e-14,
    )
    assert_climbs(fit)
    locs, shares = np.array([d.loc for d in fit.components]), fit.responsibilities(x)
    assert_allclose(locs, x @ shares / (shares.sum(axis=0) + 100), rtol=1e-6)
    assert_allclose(fit.weights, (shares.sum(axis=0) + 299) / (SIZE + 598), rtol=1e-6)
    log_prior = on_loc.loglikelihood(locs) + on_weights.logpdf(fit.weights)
    assert_allclose(fit.objective[-1], fit.loglikelihood(x) + log_prior, rtol=1e-12)


def test_weights_are_repeat_counts_and_seeds_repeat():
    x = draws([dist.Poisson(2), dist.Poisson(11)], [0.4, 0.6])
    start = [dist.Poisson(1), dist.Poisson(5)]
    grouped = fit_mixture(start, *np.unique(x, return_counts=True))
    assert_allclose(grouped.objective, fit_mixture(start, x).objective, rtol=1e-12)
    assert_array_equal(
        *(fit_mixture(dist.Poisson, x, ncomponents=2, seed=3).objective for _ in range(2))
    )


def test_collapse_is_refused_and_a_prior_or_a_restart_cures_it():
    x = draws([dist.Normal(-3, 1), dist.Normal(3, 1)], [0.5, 0.5])
    x[:3] = 9.1
    start = [dist.Normal(0, 3), dist.Normal(9.1, 0.1)]
    with pytest.raises(ConvergenceError, match="collapsed"):
        fit_mixture(start, x)
    assert min(d.scale for d in fit_mixture(start, x, nstarts=3).components) > 0.9
    assert (
        fit_mixture(start, x, prior={"variance": dist.InverseGamma(2, 1)}).components[1].scale > 0.3
    )


def test_stopping_early_warns():
    x = draws([dist.Normal(-1, 1), dist.Normal(1, 1)], [0.5, 0.5])
    with pytest.warns(BATWarning, match="still climbing after 3"):
        assert len(fit_mixture(dist.Normal, x, ncomponents=2, maxiters=3).objective) == 4


@pytest.mark.parametrize(
    ("components", "options", "message"),
    [
        (dist.Normal, {}, "ncomponents"),
        ([dist.Normal] * 2, {"ncomponents": 3}, "2 components"),
        ([dist.Normal] * 2, {"prior": [{}]}, "one for each"),
        ([dist.Normal] * 2, {"mixing_prior": dist.Dirichlet([0.5, 2])}, "at least 1"),
        ([dist.Normal] * 9, {}, "at least 9 observations"),
        ([dist.Normal(), dist.MvNormal(0, np.eye(2))], {}, "shape"),
        ([dist.Gamma] * 2, {}, "-1.0"),
    ],
)
def test_bad_input_is_named(components, options, message):
    with pytest.raises(ModelError, match=message):
        fit_mixture(components, [-1.0, 2.0, 3.0, 4.0], **options)


def test_a_mixture_as_a_component():
    rng = np.random.default_rng(0)
    x = rng.normal(rng.choice([-6, 0, 6], 600, p=[0.2, 0.3, 0.5]))
    parts = [dist.Normal(centre, 2) for centre in (-5, 1, 5)]
    flat = fit_mixture(dist.MixtureModel(parts, [0.25, 0.25, 0.5]), x)
    nested = fit_mixture([dist.MixtureModel(parts[:2]), parts[2]], x)
    np.testing.assert_allclose(nested.logpdf(x), flat.logpdf(x))
    assert nested.weights[0] == pytest.approx(np.mean(x < 3), abs=0.01)
    assert len(nested.components[0].components) == 2


def test_a_constant_column_is_named():
    x = np.random.default_rng(0).normal(size=(100, 3)) * [1, 0, 1] + 0.3
    with pytest.raises(ModelError, match="Column 1 of the data is constant"):
        fit_mixture(dist.MvNormal, x, ncomponents=2)
