"""Several modes on default settings: their masses, the evidence, and what is said of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import batjax as bat
from batjax import distributions as dist
from batjax.exploration.stepping import Rounds
from batjax.sampling.mcmc._driver import Driver
from reference_problems import landscapes
from reference_problems.checks import assert_identical

MASSES = (0.25, 0.15, 0.6)


def hills(seed=0):
    return landscapes.hills(4, MASSES, (0.5, 0.4, 0.2), seed)


def sample(posterior, ess=2000, **settings):
    algorithm = bat.MCMCSampling(target_ess=ess, **settings)
    return bat.bat_sample(posterior, algorithm, seed=1, progress=False)


def assert_agrees(evidence, log_z, largest_error):
    assert evidence.log_error < largest_error
    assert abs(evidence.log_value - log_z) < 4 * evidence.log_error


def assert_masses(run, masses):
    modes = run.info["modes"]
    assert len(modes) == len(masses)
    for mode, mass in zip(modes, sorted(masses, reverse=True), strict=True):
        # No more than twice the error of independent draws.
        assert mode.mass_error < 2 * np.sqrt(mass * (1 - mass) / run.info["ess"])
        assert abs(mode.mass - mass) < 4 * mode.mass_error


@pytest.fixture(scope="module")
def run():
    return sample(hills().posterior)


@pytest.mark.parametrize("seed", range(1, 5))
def test_every_hill_has_its_mass_and_the_run_its_evidence(seed):
    problem = hills(seed)
    run = sample(problem.posterior)
    assert_masses(run, MASSES)
    assert_agrees(run.info["evidence"], problem.log_z, 0.02)
    held = np.bincount(problem.region(run.result.v), run.result.weight) / run.result.weight.sum()
    assert held == pytest.approx(MASSES, abs=4 * 0.5 / np.sqrt(run.info["ess"]))


def test_a_spike_on_a_flank_is_found():
    problem = landscapes.spike(5, 0.1, 0.3, seed=0)
    run = sample(problem.posterior)
    held = np.average(problem.region(run.result.v), weights=run.result.weight)
    assert held == pytest.approx(problem.masses[1], abs=4 * 0.3 / np.sqrt(run.info["ess"]))
    assert_agrees(run.info["evidence"], problem.log_z, 0.02)


def test_modes_are_found_without_a_gradient_and_every_call_is_counted():
    calls = []

    def log_likelihood(x):
        calls.append(1)
        terms = -0.5 * ((np.asarray(x) - [[-4, 3], [5, -1]]) ** 2).sum(axis=1) / [0.04, 0.01]
        return special.logsumexp(terms, b=np.array([0.3 / 0.04, 0.7 / 0.01]) / (2 * np.pi))

    posterior = bat.PosteriorDensity(
        bat.ExternalLikelihood(log_likelihood), dist.Uniform(-8, 8).iid(2)
    )
    calls.clear()
    run = sample(posterior, 500)
    # A point that repeats the one before it is not asked for again.
    assert 0.9 * run.info["evaluations"] < len(calls) <= run.info["evaluations"]
    assert_masses(run, (0.3, 0.7))
    assert_agrees(run.info["evidence"], -2 * np.log(16), 0.05)


def test_a_mode_on_the_seam_of_an_angle_is_one_mode():
    def log_likelihood(p):
        peaks = 60 * jnp.cos(p["phase"] - jnp.array([np.pi, 0.5]))
        return jax.nn.logsumexp(peaks, b=jnp.array([0.65, 0.35])) - 2 * (p["a"] - 1) ** 2

    prior = {"phase": dist.CircularUniform(-np.pi, np.pi), "a": dist.Uniform(-5, 5)}
    run = sample(bat.PosteriorDensity(log_likelihood, prior))
    assert_masses(run, (0.65, 0.35))
    log_z = 60 + np.log(special.i0e(60) * np.sqrt(np.pi / 2) / 10)
    assert_agrees(run.info["evidence"], log_z, 0.02)


def test_the_summary_and_a_file_list_the_modes(run, tmp_path):
    bat.bat_write(tmp_path / "samples.h5", run)
    for samples in (run.result, bat.bat_read(tmp_path / "samples.h5").result):
        text = str(samples.summary())
        rows = text.split("\nmode ")[1].split("\n\n")[0].splitlines()[1:]
        masses = [mode.mass for mode in run.info["modes"]]
        assert [float(row.split()[1]) for row in rows] == pytest.approx(masses, abs=1e-3)


def test_the_record_repeats_a_run_among_modes(run):
    again = bat.bat_sample(hills().posterior, run.algorithm, seed=run.seed, progress=False)
    assert_identical(again.result, run.result)


def test_the_evidence_of_a_run_is_only_refined(run):
    refined = bat.bat_integrate(run, seed=1, progress=False)
    assert_agrees(refined.result, hills().log_z, 0.004)
    assert refined.info["evaluations"] < run.info["evaluations"]


def test_an_integral_counts_its_search_too():
    whole = bat.bat_integrate(hills().posterior, seed=1, progress=False)
    assert_agrees(whole.result, hills().log_z, 0.004)
    sampled = bat.bat_sample(hills().posterior, whole.algorithm.sampler, seed=1, progress=False)
    assert whole.info["evaluations"] > 0.8 * sampled.info["evaluations"]


def test_samples_that_lack_a_mode_do_not_give_a_low_evidence(run):
    problem = hills()
    with pytest.warns(bat.BATWarning, match="85.0% of the mass lies elsewhere"):
        confined = sample(problem.posterior, init=run.info["modes"][2].point)
    result = bat.bat_integrate(confined, seed=1, progress=False)
    assert_agrees(result.result, problem.log_z, 0.004)


@pytest.mark.parametrize("kernel", [None, bat.HamiltonianMC(), bat.MetropolisHastings()])
def test_once_sampling_has_begun_every_step_has_the_same_tuning(kernel, monkeypatch):
    steps, take, begin = [], Rounds.take, Driver._sample

    def noted(rounds, serve, request):
        taken, segment = take(rounds, serve, request)
        mixing = getattr(getattr(serve, "__self__", None), "_mixing", None)
        for chains in (request.chains, segment.chains):
            frozen = request.tuning, request.adjustment, request.gain, chains.log_step, mixing
            steps.append((taken.stop, [np.array(x) for x in jax.tree.leaves(frozen)]))
        return taken, segment

    def sampled(*arguments):
        monkeypatch.setattr(Rounds, "take", noted)
        return begin(*arguments)

    monkeypatch.setattr(Driver, "_sample", sampled)
    problem = landscapes.hills(4, (1.0,), (0.5,), 0) if kernel else hills()
    run = sample(problem.posterior, 20_000, **({"mcalg": kernel} if kernel else {}))
    assert len(steps) > 2
    assert steps[-1][0] == run.info["nsteps"]
    for _, tuning in steps:
        np.testing.assert_equal(tuning, steps[0][1])


@pytest.mark.parametrize("cap", [3000, 12_000, 30_000])
def test_maxevals_is_a_hard_cap_and_the_refusal_carries_its_result(cap):
    with pytest.raises(bat.ConvergenceError, match="maxevals") as caught:
        sample(hills().posterior, 10**6, maxevals=cap)
    assert cap / 4 < caught.value.result.info["evaluations"] <= cap


@pytest.mark.parametrize("setting", ["nsteps", "target_ess"])
def test_an_endless_run_is_refused_at_once(setting):
    with pytest.raises(ValueError, match=setting):
        bat.bat_sample(hills().posterior, bat.MCMCSampling(**{setting: 10**12}), progress=False)


@pytest.mark.parametrize(
    "algorithm", [bat.NestedSampling(nlive=100), bat.TemperedSMC(nsamples=200)]
)
def test_a_population_that_loses_a_mode_says_where_it_is(algorithm):
    problem = landscapes.hills(6, (0.3, 0.7), (0.5, 0.12), 1)
    with pytest.raises(
        bat.ConvergenceError, match=r"has lost the mode at x.*holds (69|70|71)"
    ) as e:
        bat.bat_sample(problem.posterior, algorithm, seed=1, progress=False)
    samples = e.value.result.result
    assert np.average(problem.region(samples.v), weights=samples.weight) < 0.01
    assert f"{type(algorithm).__name__}()" not in str(e.value)
