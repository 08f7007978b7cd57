"""The shapes of unbinned fits, with free parameters, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from batjax import ModelError
from batjax import distributions as dist
from batjax.numerics.special import log_voigt
from reference_problems.distributions.catalogue import Moyal
from reference_problems.distributions.derivatives import quick_jit


def check_traced(make, params, x, rtol=1e-9):
    """The compiled log-likelihood and its gradient against the host's value and differences."""
    params = np.array(params, float)

    def total(p):
        return make(*p).loglikelihood(np.array(x))

    value, gradient = quick_jit(jax.value_and_grad(total))(params)
    assert_allclose(value, total(params), rtol=rtol)
    steps = np.diag(1e-6 * np.minimum(abs(params), 1))
    differences = [(total(params + h) - total(params - h)) / (2 * h.sum()) for h in steps]
    assert_allclose(gradient, differences, rtol=2e-4, atol=1e-6)


def test_the_faddeeva_function_and_its_slopes():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=4000) * 10 ** rng.uniform(-1, 2.3, 4000), 10 ** rng.uniform(-3, 2, 4000)
    w = special.wofz(x + 1j * y)
    slope = 2j / np.sqrt(np.pi) - 2 * (x + 1j * y) * w
    value, (dx, dy) = jax.vmap(jax.value_and_grad(log_voigt, (0, 1)))(x, y)
    assert_allclose([value, log_voigt(x, y)], [np.log(w.real)] * 2, atol=2e-12, rtol=0)
    assert_allclose([dx, dy], [slope.real / w.real, -slope.imag / w.real], rtol=1e-7, atol=1e-9)
    with jax.enable_x64(False):
        assert_allclose(log_voigt(jnp.asarray(x), jnp.asarray(y)), value, atol=2e-5, rtol=0)


@pytest.mark.parametrize(
    ("family", "params", "window", "x"),
    [
        (dist.Voigt, (3.097, 1e-3, 1e-4), (2.0, 4.0), [2.5, 3.096, 3.2]),
        (dist.Landau, (100, 7), (90, None), [95, 3000]),
        (dist.Argus, (7, 5.289), (5.2, 5.3), [5.21, 5.288]),
        (dist.Gamma, (0.3, 2), (0.1, 40), [0.2, 30]),
        (lambda a, b: dist.Affine(Moyal(a, 1.0), 3, -b), (0.5, 2), (None, 4), [-9, 3]),
        (lambda *m: dist.SkewNormal(jnp.array(m), 1, 4), (0.5, -20), (0, 3), [1, 0.01]),
        (
            lambda m, f: dist.MixtureModel(
                [dist.BreitWigner(m, 2), dist.Exponential(40)], [f, 1 - f]
            ),
            (91, 0.3),
            (60, 120),
            [70, 90],
        ),
    ],
    ids=["narrow", "open", "end point", "fraction", "mirrored", "batch", "mixture"],
)
@pytest.mark.slow
def test_a_truncated_family_with_free_parameters(family, params, window, x):
    check_traced(lambda *p: dist.Truncated(family(*p), *window), params, x)


def test_a_traced_range_without_probability_is_nan():
    def methods(loc):
        d = dist.Truncated(dist.Uniform(loc, loc + 1), 5, 6)
        return jnp.array([d.logpdf(5.5), d.quantile(0.5)])

    assert not np.isfinite(quick_jit(methods)(0.0)).any()


def test_a_double_crystal_ball_has_the_shape_of_one_on_each_side():
    d, y = dist.DoubleCrystalBall(1.2, 3, 0.7, 9, 5, 2), np.linspace(0, 30, 50)
    for side, params in ((-1, (1.2, 3)), (1, (0.7, 9))):
        shape = stats.crystalball.logpdf(-y, *params)
        assert_allclose(d.logpdf(5 + 2 * side * y) - d.logpdf(5), shape - shape[0], atol=1e-12)


def test_a_chebyshev_sum_that_dips_below_zero():
    x, c = np.linspace(0, 4, 4001), np.array([-0.5, 0.2, 0.1])
    ratio = dist.Chebyshev(c, 0, 4).pdf(x) / np.polynomial.chebyshev.chebval(x / 2 - 1, [1, *c])
    assert_allclose(ratio, ratio[0])
    with pytest.raises(ModelError, match="turns negative"):
        dist.Chebyshev(3 * c, 0, 4)
    clipped = quick_jit(lambda c: dist.Chebyshev(c, 0, 4).pdf(x))(np.array([-1.5, 0.9, 1.0]))
    assert np.min(clipped) == 0
    assert np.trapezoid(clipped, x) == pytest.approx(1, abs=1e-3)


def test_any_function_is_normalised():
    def threshold(a, b):
        return dist.Normalized(lambda x: (x - 1) ** a * jnp.exp(-b * x), 1, 9)

    x = np.array([1.1, 2.0, 8.0])
    reference = dist.Truncated(dist.Gamma(0.6, 2), 0, 8)
    assert_allclose(threshold(-0.4, 0.5).logpdf(x), reference.logpdf(x - 1), atol=1e-7)

    def compiled(p):
        return jax.value_and_grad(lambda p: threshold(*p).loglikelihood(x))(p)

    def plain(p):
        return dist.Truncated(dist.Gamma(p[0] + 1, 1 / p[1]), 0, 8).loglikelihood(x - 1)

    p, steps = np.array([0.5, 0.7]), 1e-6 * np.eye(2)
    value, gradient = quick_jit(compiled)(p)
    assert_allclose(value, plain(p), rtol=1e-9)
    assert_allclose(gradient, [(plain(p + h) - plain(p - h)) / 2e-6 for h in steps], rtol=1e-6)

    peaked = dist.Normalized(lambda x: 1 + 400 * jnp.exp(-0.5 * ((x - 0.37) / 1e-3) ** 2), 0, 1)
    assert peaked.pdf(0.9) == pytest.approx(1 / (1 + 0.4 * np.sqrt(2 * np.pi)), rel=1e-9)
    steep = dist.Normalized(lambda x: -x, 2000, np.inf, log=True)
    assert_allclose([steep.logpdf(2001), steep.mean()], [-1, 2001])


@pytest.mark.parametrize("ratio", [1e-3, 0.1, 1, 30])
def test_convolutions_with_a_closed_form(ratio):
    x = np.linspace(-3, 40, 200)
    pairs = [
        (dist.Cauchy(1, ratio), special.voigt_profile(x - 1, 0.7, ratio)),
        (dist.Exponential(ratio), stats.exponnorm.pdf(x, ratio / 0.7, 0, 0.7)),
    ]
    for d, exact in pairs:
        smeared = dist.Convolved(d, dist.Normal(0, 0.7), -3, 40)
        seen = exact > 1e-12 * exact.max()
        assert np.ptp(smeared.logpdf(x[seen]) - np.log(exact[seen])) < 3e-4
        assert smeared.cdf(39.999999) == pytest.approx(1)


def test_a_resonance_under_a_crystal_ball_and_under_two_normals():
    d, x = dist.BreitWigner(91, 2.5), np.linspace(60, 120, 13)
    t = np.linspace(0, 1500, 300_001)
    resolutions = [
        dist.CrystalBall(1.3, 3, 0, 1.5),
        dist.MixtureModel([dist.Normal(0, 0.4), dist.Normal(-1, 3)], [0.7, 0.3]),
    ]
    for resolution in resolutions:
        exact = np.trapezoid(d.pdf(t) * resolution.pdf(x[:, None] - t), t)
        assert np.ptp(dist.Convolved(d, resolution, 60, 120).logpdf(x) - np.log(exact)) < 1e-3


def test_a_convolution_follows_a_moving_edge():
    def smeared(start, tau, sigma):
        decay = dist.Affine(dist.Exponential(tau), start, 1)
        return dist.Convolved(decay, dist.Normal(0, sigma), -2, 10)

    check_traced(smeared, (0.3, 1.5, 0.4), [-0.5, 0.3, 7.0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dist.Normalized(np.exp, 0, 1), "jax.numpy"),
        (lambda: dist.Normalized(lambda x: 1 / x, 0, 1), "a pole"),
        (lambda: dist.Normalized(lambda x: -x, 0, 1), "positive and finite"),
        (lambda: dist.Normalized(lambda x: x * np.ones(3), 0, 1), "one number for one x"),
        (lambda: dist.Normalized(jnp.exp, 1, 0), "`lower` below `upper`"),
        (lambda: dist.Convolved(dist.Normal(), dist.Normal(), 0, None), "finite numbers"),
        (
            lambda: dist.Convolved(dist.Poisson(3), dist.Normal(), 0, 1),
            "`d` must be one continuous",
        ),
        (lambda: dist.Convolved(dist.Uniform(), dist.Uniform(), 3, 4), "no probability"),
        (lambda: dist.Convolved(dist.Uniform(), dist.Normal(0, 1e-3), -1, 2, 1), "Raise `panels`"),
        (lambda: dist.Bernstein([1, -1]), "not negative"),
        (lambda: dist.DoubleCrystalBall(1, 2, 1, 1), "must exceed 1"),
    ],
)
def test_bad_shapes_are_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize("wrap", [lambda d: d, lambda d: dist.Affine(dist.Truncated(d, 0, 300))])
def test_a_narrow_peak_on_a_continuum_is_smeared_too(wrap):
    x = np.append(np.linspace(60, 120, 50), [107.6, 107.8])

    def smeared(share):
        line = dist.MixtureModel(
            [dist.Normal(107.8, 0.08), dist.Normal(80, 10)], [share, 1 - share]
        )
        return dist.Convolved(wrap(line), dist.Normal(0, 0.15), 60, 120).logpdf(x)

    peak, wide = stats.norm(107.8, 0.17), stats.norm(80, np.hypot(10, 0.15))
    exact = (0.08 * peak.pdf(x) + 0.92 * wide.pdf(x)) / (0.08 + 0.92 * np.diff(wide.cdf([60, 120])))
    assert_allclose(smeared(0.08), np.log(exact), atol=1e-3)


def test_a_box_is_smeared_at_both_its_edges():
    x = np.array([69.5, 70.2, 90.0, 109.7, 110.4])

    def smeared(top):
        return dist.Convolved(dist.Uniform(70, top), dist.Normal(0, 0.3), 60, 120).logpdf(x)

    def exact(top):
        return np.log((stats.norm.cdf(x, 70, 0.3) - stats.norm.cdf(x, top, 0.3)) / (top - 70))

    value, slope = jax.jit(lambda top: jax.jvp(smeared, (top,), (1.0,)))(110.0)
    assert_allclose(value, exact(110), atol=1e-3)
    assert_allclose(slope, (exact(110 + 1e-5) - exact(110 - 1e-5)) / 2e-5, atol=1e-2)


@pytest.mark.parametrize("excess", [1e-14, 1e-4, 2.0])
def test_a_truncated_crystal_ball_keeps_its_digits_as_its_index_nears_one(excess):
    for d in dist.CrystalBall(1.4, 1 + excess), dist.DoubleCrystalBall(1.4, 1 + excess, 2, 3):
        for lower, upper in (-10, 5), (-10, -4), (3, 5):
            area = integrate.quad(dist.Truncated(d, lower, upper).pdf, lower, upper)[0]
            assert area == pytest.approx(1, abs=1e-7)
