"""NumPyro models as posteriors."""

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as nd
from numpyro import handlers
from numpyro.contrib.control_flow import scan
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
