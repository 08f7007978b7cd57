"""What a likelihood's inputs carry is used, and its approximations check themselves."""

import hist
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import batjax as bat
from batjax import distributions as dist
from batjax.likelihoods import BinnedPoisson, ExtendedUnbinned, Gaussian


def best(likelihood, prior, **options):
    return bat.bat_findmode(bat.PosteriorDensity(likelihood, prior, **options), seed=1)


def filled(x, weight, bins=20):
    return hist.Hist.new.Reg(bins, 0, 1).Weight().fill(x, weight=weight)


def with_contents(values, variances):
    made = hist.Hist.new.Reg(len(values), 0, 1).Weight()
    made[...] = np.column_stack([values, variances])
    return made


def test_weighted_events_have_the_error_of_their_weights():
    rng = np.random.default_rng(1)
    x, w = rng.uniform(size=4000), rng.uniform(10, 30, 4000)
    fit = best(BinnedPoisson(lambda p: p["n"] / 20, filled(x, w)), {"n": dist.Uniform(0, 2e5)})
    assert fit.info["std"]["n"] == pytest.approx(np.linalg.norm(w), rel=0.01)
    assert fit.result["n"] == pytest.approx(w.sum(), abs=0.1 * np.linalg.norm(w))


def test_negative_and_empty_bins_of_weights():
    helper = BinnedPoisson(lambda p: p["mu"], with_contents([-3.0, 40, 0], [25.0, 80, 0]))
    exact = [stats.norm.logpdf(-3, 2, 5), *stats.poisson.logpmf([20, 0], [15, 0.5]) - np.log(2)]
    np.testing.assert_allclose(helper.pointwise({"mu": np.array([2.0, 30, 1])}), exact)
    with pytest.raises(bat.ModelError, match="Sums of weights cannot be predicted"):
        helper.distribution({"mu": np.ones(3)})


def test_histograms_that_hold_no_counts():
    with pytest.warns(bat.BATWarning, match="lost its variances"):
        BinnedPoisson(lambda p: 1.0, hist.Hist.new.Reg(2, 0, 1).Double().fill([0.2], weight=3))
    with pytest.raises(bat.ModelError, match="is a profile"):
        BinnedPoisson(lambda p: 1.0, hist.Hist.new.Reg(2, 0, 1).Mean())


def test_uncertain_templates_are_integrated_out():
    templates = {"mu": with_contents([4.0, 0, 9], [2.0, 0, 1e-9]), 1: np.array([1.0, 3, 0])}
    helper = BinnedPoisson.from_templates(templates, [12, 2, 0], barlow_beeston=True)
    # The first bin expects 9 with a variance of 8.
    factor = stats.gamma(81 / 8, scale=8 / 9)
    first = integrate.quad(lambda rate: stats.poisson.pmf(12, rate) * factor.pdf(rate), 0, 99)[0]
    exact = [np.log(first), stats.poisson.logpmf(2, 3), -18]
    np.testing.assert_allclose(helper.pointwise({"mu": 2.0}), exact, rtol=1e-8)
    np.testing.assert_allclose(helper.distribution({"mu": 2.0}).var(), [17, 3, 18], rtol=1e-5)
    slope = (helper({"mu": 2.001}) - helper({"mu": 1.999})) / 0.002
    assert jax.grad(helper)({"mu": 2.0})["mu"] == pytest.approx(float(slope), rel=1e-5)
    with pytest.raises(bat.ModelError, match="templates that carry variances"):
        BinnedPoisson.from_templates({"mu": np.ones(3)}, np.ones(3), barlow_beeston=True)


def test_templates_say_when_their_variances_matter():
    def fit(variance, **options):
        templates = {"mu": with_contents([400.0], [variance])}
        helper = BinnedPoisson.from_templates(templates, [400], **options)
        return best(helper, {"mu": dist.Uniform(0, 3)}).info["std"]["mu"]

    with pytest.warns(bat.BATWarning, match="barlow_beeston=True"):
        assert fit(400.0) == pytest.approx(0.05)
    assert fit(4.0) == fit(400.0, barlow_beeston=False) == pytest.approx(0.05)
    assert fit(400.0, barlow_beeston=True) == pytest.approx(0.05 * np.sqrt(2), rel=1e-3)


def test_a_power_law_over_decades():
    edges = 10.0 ** np.arange(-1, 4)
    counts = -np.diff(3e5 / 1.7 * edges**-1.7)
    helper = BinnedPoisson.from_function(lambda p, x: p["n"] * x**-2.7, counts, edges)
    assert best(helper, {"n": dist.Uniform(0, 1e6)}).result["n"] == pytest.approx(3e5, abs=1)


EDGES = np.linspace(0, 10, 11)
LINE = 5000 * np.diff(stats.norm.cdf(EDGES, 4.37, 0.03)) + 100
YIELD = {"n": dist.Uniform(0, 1e5)}


def line(p, x):
    return p["n"] * dist.Normal(4.37, 0.03).pdf(x) + 100


def test_a_peak_narrower_than_a_bin_is_resolved():
    helper = BinnedPoisson.from_function(line, LINE, EDGES)
    np.testing.assert_allclose(helper.expected({"n": 5000.0}), LINE, atol=0.1 * 5100**0.5)
    fit = best(helper + (lambda p: 0.0), YIELD)
    assert fit.result["n"] == pytest.approx(5000, abs=0.1 * fit.info["std"]["n"])


def test_a_rule_that_cannot_be_refined_warns():
    helper = BinnedPoisson.from_function(line, "y", "edges")
    hidden = jax.jit(lambda p, data: helper(p, data))
    with pytest.warns(bat.BATWarning, match="bin from 4 to 5 is off"):
        best(hidden, YIELD, data={"y": LINE, "edges": EDGES})


def test_a_density_that_is_negative_between_the_events():
    events = np.array([0.3, 0.9, 1.5, 2.2, 3.2, 7.1, 7.8, 8.4, 9.1, 9.7])
    prior = {"s": dist.Uniform(-20, 20), "b": dist.Uniform(0, 50)}

    def limit(**options):
        helper = ExtendedUnbinned(
            lambda p: [(p["s"], dist.Normal(5, 0.4)), (p["b"], dist.Uniform(0, 10))],
            events,
            **options,
        )
        grid = bat.SobolSampler(nsamples=2**16)
        run = bat.bat_sample(bat.PosteriorDensity(helper, prior), grid, seed=1)
        return run.result.upper_limit("s", 0.95)

    with pytest.warns(bat.BATWarning, match="negative between the events.*nonnegative=True"):
        limit()
    s, b = np.meshgrid(np.linspace(-20, 20, 4001), np.linspace(0.05, 50, 500), indexing="ij")
    allowed = s * stats.norm.pdf(0, 0, 0.4) + b / 10 >= 0
    rates = [s * stats.norm.pdf(x, 5, 0.4) + b / 10 for x in events]
    marginal = np.sum(allowed * np.prod(rates, axis=0) * np.exp(-s - b), axis=1)
    exact = np.interp(0.95, np.cumsum(marginal) / marginal.sum(), s[:, 0])
    assert limit(nonnegative=True) == pytest.approx(exact, abs=0.04)


def test_a_negative_yield_under_a_large_background_is_no_fault():
    helper = ExtendedUnbinned(
        lambda p: [(p["s"], dist.Normal(5, 0.4)), (200.0, dist.Uniform(0, 10))],
        np.linspace(0, 10, 170),
    )
    assert best(helper, {"s": dist.Uniform(-100, 100)}).result["s"] < -2


def test_a_clipped_polynomial_is_named_by_every_verb_and_in_a_batch():
    def log_likelihood(p, x):
        return jax.vmap(lambda row: dist.Chebyshev([p["c"]]).loglikelihood(row))(x).sum()

    steep, gentle = (np.linspace(a, 1, 40).reshape(2, 20) for a in (0.3, -0.9))
    posterior = bat.PosteriorDensity(log_likelihood, {"c": dist.Uniform(-2, 2)}, data=steep)
    with pytest.warns(bat.BATWarning, match="Chebyshev polynomial is negative"):
        bat.bat_integrate(posterior, bat.CuhreIntegration(), seed=1)
    with pytest.warns(bat.BATWarning, match="1 of 2 fits came with warnings: 1.*Chebyshev"):
        bat.bat_batch(bat.bat_findmode, posterior, [gentle, steep], bat.NelderMead(), seed=1)


def test_masks_and_imaginary_parts_are_not_dropped():
    sigma = np.ma.array([1.0, 1.0], mask=[False, True])
    with pytest.raises(bat.ModelError, match="sigma must be positive"):
        Gaussian(lambda p: 0.0, [1.0, 2.0], sigma=sigma)
    with pytest.raises(bat.ModelError, match="y needs real"):
        Gaussian(lambda p: 0.0, np.array([1j]), sigma=1.0)
    with pytest.raises(bat.ModelError, match=r"mean\(p\) needs real"):
        jax.jit(Gaussian(lambda p: jnp.exp(1j * p["a"]), [1.0], sigma=1.0))({"a": 1.0})
    with pytest.raises(bat.ModelError, match="masked"):
        dist.Normal(0, 1).logpdf(sigma)
    with pytest.raises(bat.ModelError, match="complex"):
        jax.jit(dist.Normal(0, 1).logpdf)(1j)
    with pytest.raises(bat.ModelError, match=r"masked array.*mask='mask'"):
        best(
            Gaussian(lambda p: p["a"], "y", sigma=1.0), {"a": dist.Normal(0, 1)}, data={"y": sigma}
        )
