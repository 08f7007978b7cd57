"""NumPyro models as posteriors."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as nd
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import batjax as bat
from batjax.interop import from_numpyro

Y, SIGMA = np.array([1.2, -0.4, 2.5]), np.array([0.5, 1.0, 0.7])


def groups(sigma, y=None):
    mu = numpyro.sample("mu", nd.Normal(0, 2))
    with numpyro.plate("group", len(sigma)):
        theta = numpyro.sample("theta", nd.Normal(mu, 1.5))
        numpyro.deterministic("theta - mu", theta - mu)
        numpyro.sample("y", nd.Normal(theta, sigma), obs=y)


def test_a_hierarchy_has_its_exact_posterior_evidence_and_best_fit():
    posterior = from_numpyro(groups, SIGMA, y=Y)
    assert posterior.varshape == {"mu": (), "theta": (3,), "theta - mu": (3,)}
    prior_cov = 4 + np.diag([0, *[1.5**2] * 3])
    data_cov = prior_cov[1:, 1:] + np.diag(SIGMA**2)
    mean = prior_cov[:, 1:] @ np.linalg.solve(data_cov, Y)
    run = bat.bat_sample(posterior, bat.MCMCSampling(target_ess=1000), seed=1)
    v, row, evidence = run.result.v, run.result.summary("mu")["mu"], run.info["evidence"]
    assert abs(row.mean - mean[0]) < 4 * row.mcse
    np.testing.assert_allclose(v["theta - mu"], v["theta"] - v["mu"][:, None], atol=1e-12)
    exact = stats.multivariate_normal(np.zeros(3), data_cov).logpdf(Y)
    assert abs(evidence.log_value - exact) < 4 * evidence.log_error
    best = bat.bat_findmode(run, seed=1).result
    np.testing.assert_allclose([best["mu"], *best["theta"]], mean, atol=1e-5)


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


def latent_in_a_loop():
    scan(lambda last, _: (numpyro.sample("a", nd.Normal(last, 1)), None), 0.0, None, length=2)


def subsampled():
    with numpyro.plate("a", 10, subsample_size=2):
        numpyro.sample("x", nd.Normal())


def latent(d):
    return lambda: numpyro.sample("a", d())


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: numpyro.param("a", 1.0), "no prior"),
        (subsampled, "subsample"),
        (latent_in_a_loop, "within scan"),
        (handlers.scale(latent(nd.Normal), 2.0), "scaled"),
        (latent(lambda: nd.Normal().mask(False)), "masked"),
        (latent(lambda: nd.Delta(1.0, log_density=2.0)), "no distribution with the density"),
        (latent(lambda: nd.ProjectedNormal(np.ones(2))), "ProjectedNormal"),
        (lambda: numpyro.deterministic("a", {"x": numpyro.sample("x", nd.Normal())}), "numbers"),
    ],
)
def test_what_cannot_be_converted_is_refused_by_name(model, reason):
    with pytest.raises(bat.ModelError, match=f"site 'a' cannot be converted.*{reason}"):
        from_numpyro(model)


def test_an_improper_prior_has_no_evidence():
    def model():
        x = numpyro.sample("x", nd.ImproperUniform(nd.constraints.positive, (), ()))
        numpyro.factor("decay", -jnp.square(x))

    with pytest.raises(bat.ModelError, match=r"proper prior.*'x'"):
        bat.bat_integrate(from_numpyro(model))
