"""The kinds of NumPyro site that take long to compile."""

import cloudpickle
import jax
import numpy as np
import numpyro
from numpyro import distributions as nd
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

from batjax.interop import from_numpyro

Y = np.array([1.2, -0.4, 2.5])


def many_kinds():
    scale = numpyro.sample("scale", nd.HalfNormal(1))
    angle = numpyro.sample("angle", nd.VonMises(3.0, 2.0))
    factor = numpyro.sample("L", nd.LKJCholesky(2, 2.0))
    walk = numpyro.sample("walk", nd.GaussianRandomWalk(scale, 3))
    ordering = nd.transforms.OrderedTransform()
    cuts = numpyro.sample("cuts", nd.TransformedDistribution(nd.Normal().expand([2]), ordering))
    numpyro.sample("copies", nd.Uniform(0, scale), sample_shape=(2,))
    switch = numpyro.sample("switch", nd.Bernoulli(0.3))
    with handlers.reparam(config={"x": LocScaleReparam(0)}):
        x = numpyro.sample("x", nd.Normal(cuts[switch], scale))
    with handlers.scale(scale=0.5), handlers.mask(mask=np.array([True, False, True])):
        numpyro.sample("y", nd.Normal(walk + x, 1), obs=Y)
    numpyro.factor("pull", -((angle - factor[1, 0]) ** 2))

    def step(last, y):
        return numpyro.sample("series", nd.Normal(scale * last, 1), obs=y), None

    scan(step, 0.0, Y)


def test_the_density_is_numpyros_for_many_kinds_of_site():
    posterior = cloudpickle.loads(cloudpickle.dumps(from_numpyro(many_kinds)))

    def compared(z):
        p = posterior.prior.from_normal(z)
        latent = {name: x for name, x in p.items() if name != "x"}
        return p, posterior.logdensity(p), log_density(many_kinds, (), {}, latent)[0]

    z = np.random.default_rng(1).normal(size=(2000, *posterior.prior.normal_shape))
    p, ours, theirs = jax.jit(jax.vmap(compared))(z)
    assert np.isfinite(ours).all()
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    # The evidence rests on draws that follow these densities.
    for draws, exact in [
        ((p["angle"] - 3 + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(2)),
        (p["L"][:, 1, 0], stats.beta(2, 2, -1, 2)),
        (p["walk"][:, 2] / p["scale"], stats.norm(0, 3**0.5)),
        (np.diff(p["cuts"])[:, 0], stats.lognorm(1)),
    ]:
        assert stats.kstest(draws, exact.cdf).pvalue > 1e-4
