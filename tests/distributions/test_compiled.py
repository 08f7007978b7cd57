"""jit, vmap and grad. The numerical suite repeats this for every family and method."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from batjax import distributions as dist
from reference_problems.distributions.catalogue import CONTINUOUS, DISCRETE, MULTIVARIATE, philox
from reference_problems.distributions.derivatives import check_derivatives, direction_of, quick_jit

UNIVARIATE = [d for d, _ in [*CONTINUOUS.values(), *DISCRETE.values()]]


@pytest.mark.parametrize("d", UNIVARIATE, ids=repr)
@pytest.mark.slow
def test_logpdf_has_the_right_gradient_inside_and_a_finite_one_outside(d):
    direction = direction_of(d, np.random.default_rng(0))
    beyond = np.nan_to_num([d.support.lower - 1, d.support.upper + 1], posinf=3, neginf=-3)
    x = np.append(d.quantile([0.15, 0.55, 0.95]), beyond)
    inside = np.isfinite(d.logpdf(x))

    def along(s, x):
        return jax.tree.map(lambda p, step: p + s * step, d, direction).logpdf(x)

    # Run operation by operation: all families then share one small set of compiled kernels.
    values, pull = jax.vjp(along, 0.0, x)
    slope, slopes_in_x = map(np.asarray, pull(np.ones(5)))
    differences = (along(1e-6, x[inside]) - along(-1e-6, x[inside])) / 2e-6
    assert_allclose(values, d.logpdf(x), rtol=1e-12, atol=1e-14)
    assert_allclose(slope, differences.sum(), rtol=1e-6, atol=1e-7)
    assert np.isfinite(slopes_in_x).all()
    assert jax.eval_shape(jax.vmap(along), np.zeros(5), x).shape == (5,)


@pytest.mark.parametrize("name", ["Uniform", "HalfCauchy", "Exponential"])
def test_a_hierarchical_prior_has_two_derivatives(name):
    check_derivatives(CONTINUOUS[name][0], ["from_normal"], order=2)


def test_a_power_law_prior_has_a_finite_slope_far_out():
    x, slope = quick_jit(jax.value_and_grad(dist.Levy().from_normal))(25.0)
    assert_allclose(slope / x, 2 * 25.04, rtol=1e-4)


def test_a_root_has_a_derivative_in_a_traced_shape():
    check_derivatives(CONTINUOUS["Gamma"][0], ["from_normal"])


def test_a_covariance_has_a_derivative():
    check_derivatives(MULTIVARIATE["MvNormal"][0], ["logpdf", "from_normal"])


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_concrete_prior_traces_to_a_short_program_with_no_loop(name):
    program = str(jax.make_jaxpr(CONTINUOUS[name][0].iid(3).from_normal)(np.zeros(3)))
    assert "while" not in program
    assert program.count(" = ") < 350


def test_a_traced_scale_still_uses_the_table_of_a_concrete_shape():
    def prior(scale, z):
        return dist.Gamma(2.5, scale).from_normal(z) + dist.StudentT(3, 0, scale).from_normal(z)

    assert "while" not in str(jax.make_jaxpr(prior)(2.0, 0.3))
    for z in (-37.0, 0.3, 37.0):
        assert_allclose(jax.jit(prior)(2.0, z), prior(2.0, z), rtol=1e-12)


def test_counts_are_drawn_alike_with_a_traced_rate():
    def draw(rate):
        return dist.Poisson(rate).sample(philox(2), (50,))

    rates = np.array([0.0, 0.3, 40.0, 1e7])
    assert_allclose(quick_jit(jax.vmap(draw))(rates), [draw(rate) for rate in rates], rtol=0)


def test_distributions_pass_through_vmap():
    made = jax.vmap(lambda loc: dist.Normal(loc, 2.0))(np.arange(3.0))
    assert made.batch_shape == (3,)
    assert_allclose(jax.jit(jax.vmap(lambda d: d.mean()))(made), made.mean())
