"""batjax as a sampler of bilby."""

import os
import signal

import bilby
import numpy as np
import pytest
from bilby.core import prior as priors
from scipy import stats

import batjax as bat
from batjax.interop._bilby_priors import Cube


class Likelihood(bilby.Likelihood):
    """Normalised in `x` and in the angle `phi`, whose peak lies on the seam."""

    def __init__(self, stop_at=None):
        super().__init__()
        self.calls, self.stop_at = 0, stop_at

    def log_likelihood(self, parameters):
        self.calls += 1
        if self.calls == self.stop_at:
            os.kill(os.getpid(), signal.SIGALRM)
        x, phi, width = (parameters[name] for name in ("x", "phi", "width"))
        normal = -0.5 * ((x - 1) / width) ** 2 - np.log(width * np.sqrt(2 * np.pi))
        return normal + 20 * np.cos(phi) - np.log(2 * np.pi * np.i0(20))

    def noise_log_likelihood(self):
        return -7.0


def with_sum(parameters):
    return {**parameters, "sum": parameters["a"] + parameters["b"]}


def run(folder, likelihood, **options):
    entries = {
        "x": priors.Gaussian(0, 2),
        "phi": priors.Uniform(0, 2 * np.pi, boundary="periodic"),
        "width": 0.5,
        "a": priors.Uniform(0, 1),
        "b": priors.Uniform(0, 1),
        "sum": priors.Constraint(0, 1),
    }
    options = {"target_ess": 500, "seed": 1, "progress": False, "save": False} | options
    dictionary = priors.PriorDict(entries, conversion_function=with_sum)
    return bilby.run_sampler(likelihood, dictionary, outdir=folder, sampler="batjax", **options)


@pytest.fixture(scope="module", autouse=True)
def no_package_list():
    """bilby would ask pip or conda for it in every run, which takes seconds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bilby.core.sampler.env_package_list", lambda **_: None)
        yield


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder, likelihood = tmp_path_factory.mktemp("bilby"), Likelihood()
    return run(str(folder), likelihood, save=True), likelihood.calls


def test_the_result_has_the_exact_evidence_and_posterior(whole):
    result = bilby.read_in_result(outdir=whole[0].outdir, label="label")
    exact = stats.norm(0, np.hypot(2, 0.5)).logpdf(1) - np.log(2 * np.pi)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_err < 0.4
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 7)
    posterior = result.posterior
    assert (posterior.a + posterior.b).max() < 1
    for draws, distribution in [
        (posterior.x, stats.norm(16 / 17, 17**-0.5 * 2)),
        ((posterior.phi + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(20)),
        (posterior.a, stats.beta(1, 2)),
    ]:
        assert stats.kstest(draws, distribution.cdf).pvalue > 1e-5
    assert len(posterior) > 400
    first = dict(posterior.iloc[0])
    assert first["log_likelihood"] == pytest.approx(Likelihood().log_likelihood_ratio(first))
    assert abs(result.num_likelihood_evaluations - whole[1]) < result.num_likelihood_evaluations / 2


@pytest.mark.slow
def test_a_signal_ends_the_job_and_the_next_one_resumes(whole, tmp_path):
    result, calls = whole
    with pytest.raises(SystemExit, match="77"):
        run(str(tmp_path), Likelihood(stop_at=3 * calls // 4), exit_code=77)
    resumed = run(str(tmp_path), likelihood := Likelihood())
    np.testing.assert_array_equal(resumed.samples, result.samples)
    assert likelihood.calls < calls
    with pytest.raises(bat.FileFormatError, match="resume=False"):
        run(str(tmp_path), Likelihood(), seed=2)


def test_joint_and_conditional_priors_are_mapped_by_name():
    joint = priors.MultivariateGaussianDist(
        ["a", "b"], mus=[0, 10], sigmas=[1, 2], corrcoefs=np.eye(2), bounds=[(0, np.inf), (-99, 99)]
    )
    entries = {name: priors.MultivariateGaussian(joint, name) for name in "ba"}
    cube = Cube(priors.PriorDict(entries), ["b", "a"], {})
    assert cube.parameters(np.full(2, 0.5)) == pytest.approx({"a": 0, "b": 10})
    log_share, error = cube.log_allowed_share()
    assert abs(log_share - np.log(0.5)) < 4 * error

    def up_to_a(reference, a):
        return {"maximum": a}

    entries = {
        "b": priors.ConditionalUniform(up_to_a, minimum=0, maximum=1),
        "a": priors.LogUniform(1, 100),
    }
    cube = Cube(priors.ConditionalPriorDict(entries), ["b", "a"], {})
    assert cube.parameters(np.array([0.3, 0.5])) == pytest.approx({"a": 10, "b": 3})

    # Gravitational-wave priors are such a dict, with constraints on what a conversion gives.
    entries = {"a": priors.Uniform(0, 1), "b": 1, "c": priors.Uniform(5, 6)}
    entries["sum"] = priors.Constraint(0, 1.25)
    cube = Cube(
        priors.ConditionalPriorDict(entries, conversion_function=with_sum), ["a", "c"], {"b": 1}
    )
    log_share, error = cube.log_allowed_share()
    assert abs(log_share - np.log(0.25)) < 4 * error < 0.02


def test_priors_that_would_be_misread_are_named():
    mixture = priors.MultivariateGaussianDist(
        ["a"],
        nmodes=2,
        mus=[[0], [9]],
        sigmas=[[1], [1]],
        corrcoefs=[np.eye(1)] * 2,
        weights=[1, 1],
    )
    with pytest.raises(bat.ModelError, match=r"\['a'\] rescales"):
        Cube(priors.PriorDict({"a": priors.MultivariateGaussian(mixture, "a")}), ["a"], {}).check()
    idle = priors.PriorDict({"a": priors.Uniform(0, 1), "c": priors.Constraint(0, 1)})
    with pytest.warns(bat.BATWarning, match=r"\['c'\] have no effect"):
        Cube(idle, ["a"], {}).check()
