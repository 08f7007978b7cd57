import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist

TRANSFORMS = [bat.PriorToGaussian(), bat.PriorToUniform(), bat.NoDensityTransform()]
POSTERIOR = bat.PosteriorDensity(
    lambda p: -p["a"] * p["x"][0] ** 2,
    {
        "a": dist.Exponential(2),
        "c": 1.0,
        "x": lambda a: dist.MvNormal(np.ones(2), a * np.array([[2, 1], [1, 2]])),
    },
)
BARE = bat.LogFuncDensity(
    lambda x: -jnp.sum(x**2),
    like=[0.5, 2, -3, 4],
    bounds=[(0, 2), (1, None), (None, -1), (None, None)],
)


@pytest.mark.parametrize("trafo", TRANSFORMS, ids=repr)
@pytest.mark.parametrize(
    ("density", "point"),
    [(POSTERIOR, {"a": 0.8, "x": np.array([0.3, 2.0])}), (BARE, np.array([1.9, 1.5, -2.0, -7.0]))],
    ids=["posterior", "bare"],
)
def test_a_transform_inverts_and_carries_its_jacobian(density, point, trafo):
    moved = bat.bat_transform(density, trafo).result

    def free(z):
        v = moved.to_user(z)
        return jnp.append(v["a"], v["x"]) if isinstance(v, dict) else v

    @jax.jit
    def both_ways():
        z = moved.from_user(point)
        return free(z), jax.jacfwd(free)(z), moved.logdensity(z) - density.logdensity(point)

    back, jacobian, shift = both_ways()
    np.testing.assert_allclose(back, np.hstack(jax.tree.leaves(point)))
    assert shift == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-10)


def test_outside_the_support_is_impossible_and_never_shown_to_the_likelihood():
    posterior = bat.PosteriorDensity(lambda p: jnp.sqrt(p["x"]), {"x": dist.Uniform(0, 1)})
    for trafo in TRANSFORMS[1:]:
        moved = bat.bat_transform(trafo, posterior).result
        value, slope = jax.jit(jax.value_and_grad(moved.logdensity))(np.array([-0.5]))
        assert value == -np.inf
        assert np.isfinite(slope).all()


def test_a_user_supplies_a_transform_through_the_distribution():
    class Shifted(dist.Distribution):
        support = dist.Support(-np.inf, np.inf)

        def logpdf(self, x):
            return dist.Normal(5, 1).logpdf(x)

        def from_normal(self, z):
            return 5 - z

        def to_normal(self, x):
            return 5 - x

    assert bat.bat_transform({"x": Shifted()}).result.to_user([2.0])["x"] == 3


def test_samples_are_transformed_with_their_density():
    run = bat.bat_sample({"x": dist.Exponential(2)}, bat.IIDSampling(nsamples=50), seed=1)
    moved = bat.bat_transform(run, bat.PriorToUniform()).samples
    np.testing.assert_allclose(moved.v[:, 0], -np.expm1(-run.result.v["x"] / 2))
    np.testing.assert_allclose(moved.logd, 0, atol=1e-12)


def test_tied_parameters_have_no_plain_coordinates():
    with pytest.raises(bat.ModelError, match=r"'w'.*PriorToGaussian"):
        bat.bat_transform({"w": dist.Dirichlet(np.ones(3))}, bat.NoDensityTransform())


@pytest.mark.parametrize(
    ("bounds", "message"),
    [({"y": (0, 1)}, "'y' is not a parameter"), ({"x": (1, 0)}, "below"), ({"x": 3}, "tuple")],
)
def test_wrong_bounds_are_refused(bounds, message):
    with pytest.raises(bat.ModelError, match=message):
        bat.LogFuncDensity(lambda p: 0.0, like={"x": 0.5}, bounds=bounds)
