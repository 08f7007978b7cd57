import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax.histfactory import read_workspace
from batjax.likelihoods import Gaussian
from reference_problems.workspaces import modifier, one_channel


def analysis(y, **prior):
    prior = {"mu": dist.Uniform(0, 10), "b": dist.Normal(0, 1), **prior}
    return bat.PosteriorDensity(
        Gaussian(lambda p: p["mu"] + p["b"], "y", sigma=1), prior, data={"y": y}
    )


def test_shared_priors_count_once_whatever_the_kind_of_likelihood():
    outside = bat.ExternalLikelihood(lambda p: float(stats.norm.logpdf(3.0, p["mu"] * p["k"])))
    third = bat.PosteriorDensity(outside, {"mu": dist.Uniform(0, 4), "k": 2.0})
    parts = {"a": analysis(1.0), "b": analysis(2.0, c=lambda b: dist.Normal(b, 2)), "x": third}
    both = bat.combine(parts, separate=["b"], prior={"mu": dist.Uniform(0, 8)})
    assert list(both.varshape) == ["mu", "a.b", "b.b", "c", "k"]
    point = {"mu": 5.0, "a.b": 0.1, "b.b": -0.4, "c": 1.0}
    priors = stats.norm.logpdf([0.1, -0.4, 1.0], [0, 0, -0.4], [1, 1, 2]).sum() - np.log(8)
    assert both.logdensity(point) == pytest.approx(
        priors + stats.norm.logpdf([1, 2, 3], [5.1, 4.6, 10]).sum()
    )
    other = both.with_data(both.data | {"a": {"y": 5.1}})
    assert other.logdensity(point) - both.logdensity(point) == pytest.approx(0.5 * 4.1**2)


def test_a_calibration_that_both_rest_on_counts_once():
    calibration = analysis(1.0)
    first, second = (bat.PosteriorDensity(lambda p, k=k: -k * p["mu"], calibration) for k in (1, 2))
    point = {"mu": 2.0, "b": 0.3}
    for parts in (
        {"a": first, "b": second},
        {"c": calibration, "d": bat.combine({"a": first, "b": second})},
    ):
        assert bat.combine(parts).logdensity(point) == pytest.approx(
            calibration.logdensity(point) - 6
        )


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({"b": dist.Normal(0, 1.01)}, {}, r"priors of 'b' disagree.*separate=\['b'\]"),
        ({"b": 0.0}, {}, "priors of 'b' disagree"),
        ({"b": lambda mu: dist.Normal(mu, 1)}, {}, "priors of 'b' disagree"),
        ({"b": dist.Normal(0, 1).iid(2)}, {}, r"shape \(2,\) in 'y'"),
        ({}, {"separate": ["B"]}, "'B' is not a parameter"),
        ({}, {"prior": {"nu": 1.0}}, "'nu' is not a parameter"),
    ],
)
def test_combine_refuses(prior, options, message):
    with pytest.raises(bat.ModelError, match=message):
        bat.combine({"x": analysis(1.0), "y": analysis(2.0, **prior)}, **options)


def test_a_constraint_survives_combining_and_nesting():
    declared = analysis(1.0, b=bat.Constraint(dist.Normal(0, 1)))
    both = bat.combine({"x": analysis(2.0), "y": declared})
    for posterior in (declared, both, bat.PosteriorDensity(lambda p: -p["mu"], both)):
        with pytest.raises(bat.ModelError, match=r"drop this model's constraints on \['b'\]"):
            bat.bat_findmode(posterior, bat.Newton(objective="likelihood"))


def test_many_constraints_of_a_workspace_keep_their_density_and_map():
    systematics = [modifier(f"s{i}", "normsys", {"lo": 0.9, "hi": 1.1}) for i in range(9)]
    spec = one_channel([5], [([20], systematics)], [22], [{"name": "s0", "fixed": True}])
    alone = read_workspace(spec).posterior({"s0": 0.5})
    both = bat.combine({"w": read_workspace(spec)}, prior={"s0": 0.5})
    z = np.linspace(-2, 2, 9)
    point = alone.prior.from_normal(z)
    assert jax.jit(both.logdensity)(point) == pytest.approx(alone.logdensity(point))
    np.testing.assert_allclose(both.prior.to_normal(point), z, atol=1e-9)


def test_a_constrained_prior_is_normalised_alone_and_in_a_combination():
    square = {"a": dist.Uniform(0, 1), "b": dist.Uniform(0, 1)}
    disc = bat.constrained(square, lambda p: p["a"] ** 2 + p["b"] ** 2 < 1)
    point = {"a": 0.3, "b": 0.1}
    assert disc.logdensity(point) == pytest.approx(np.log(4 / np.pi), abs=2e-3)
    assert disc.logdensity({"a": 0.9, "b": 0.9}) == -np.inf
    below = bat.constrained(square, lambda p: p["b"] < p["a"])
    parts = {
        name: bat.PosteriorDensity(lambda p: jnp.zeros(()), x)
        for name, x in (("x", disc), ("y", below))
    }
    for wedge in (bat.combine(parts), bat.constrained(disc, lambda p: p["b"] < p["a"])):
        assert wedge.logdensity(point) == pytest.approx(np.log(8 / np.pi), abs=2e-3)
    with pytest.raises(bat.ModelError, match="must give True or False"):
        bat.constrained(square, lambda p: p["a"] - p["b"])
