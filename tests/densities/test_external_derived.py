"""Quantities that outside code returns beside its value."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist

PRIOR = {"x": dist.Normal(0, 1), "c": 3.0, "y": dist.Uniform(0, 2)}
BRIEF = bat.PriorImportanceSampler(nsamples=1000)


class Counted:
    def __init__(self):
        self.calls = 0

    def __call__(self, p, centre=1.0):
        self.calls += np.size(p["x"])
        both = np.stack([p["x"] - centre, p["c"] * p["y"]], axis=-1)
        return -0.5 * (p["x"] - centre) ** 2, {"square": p["x"] ** 2, "both": both}


def sampled(f, algorithm=BRIEF, **options):
    posterior = bat.PosteriorDensity(bat.ExternalLikelihood(f), PRIOR)
    return bat.bat_sample(posterior, algorithm, seed=1, **options)


def check(samples, centre=1.0):
    v = samples.v
    assert list(v) == ["x", "c", "y", "square", "both"]
    np.testing.assert_allclose(v["square"], v["x"] ** 2, atol=1e-12)
    np.testing.assert_allclose(v["both"], np.c_[v["x"] - centre, 3 * v["y"]], atol=1e-12)


def test_they_become_entries_at_no_further_call_also_on_resuming(tmp_path):
    plain, deriving, resumed = Counted(), Counted(), Counted()
    algorithm = bat.MCMCSampling(target_ess=300)
    sampled(lambda p: plain(p)[0], algorithm, checkpoint=tmp_path / "plain")
    run = sampled(deriving, algorithm, checkpoint=tmp_path / "fit")
    check(run.result)
    assert deriving.calls == plain.calls
    check(sampled(resumed, algorithm, checkpoint=tmp_path / "fit").result)
    assert resumed.calls < len(np.unique(run.result.v["x"])) / 4
    # They are no dimensions of the density.
    evidence = bat.bat_integrate(run.result, seed=1).result
    assert abs(evidence.log_value - (-0.25 - 0.5 * np.log(2))) < 5 * evidence.log_error


def test_ctrl_c_within_a_call_stays_what_it_is():
    def interrupted(p):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sampled(interrupted)


def test_forgotten_calls_are_repeated_and_counted(monkeypatch):
    full = sampled(kept := Counted())
    monkeypatch.setattr("batjax.densities._byproducts._MOST_BYTES", 100)
    run = sampled(forgotten := Counted())
    check(run.result)
    assert run.info["evaluations"] - full.info["evaluations"] == forgotten.calls - kept.calls > 0


def test_runs_at_once_on_one_likelihood_keep_their_data_sets_apart():
    likelihood = bat.ExternalLikelihood(Counted(), vectorized=True)

    def fit(centre):
        return bat.bat_sample(bat.PosteriorDensity(likelihood, PRIOR, data=centre), BRIEF, seed=1)

    with ThreadPoolExecutor(2) as threads:
        for centre, run in zip([0.5, -0.5], threads.map(fit, [0.5, -0.5]), strict=True):
            check(run.result, centre)
    assert pickle.loads(pickle.dumps(likelihood)).vectorized


def test_a_call_inside_a_jax_likelihood_gives_them_too_and_one_in_a_loop_warns():
    outside = bat.ExternalLikelihood(Counted())
    wrapped = bat.PosteriorDensity(lambda p: outside(p, 0.5) - p["y"], PRIOR)
    check(bat.bat_sample(wrapped, BRIEF, seed=1).result, 0.5)
    looped = bat.PosteriorDensity(
        lambda p: jax.lax.map(lambda centre: outside(p, centre), np.zeros(2)).sum(), PRIOR
    )
    with pytest.warns(bat.BATWarning, match="'square', 'both'.* not among the samples.*loop"):
        bat.bat_sample(looped, BRIEF, seed=1)


def test_two_likelihoods_that_derive_one_name_both_keep_it():
    first = bat.PosteriorDensity(bat.ExternalLikelihood(lambda p: (0.0, {"a": p["x"]})), PRIOR)
    second = bat.PosteriorDensity(bat.ExternalLikelihood(lambda p: (0.0, {"a": p["y"]})), first)
    with pytest.warns(bat.BATWarning, match="is called 'a.2'"):
        v = bat.bat_sample(second, BRIEF, seed=1).result.v
    np.testing.assert_allclose(v["a"] + v["a.2"], v["x"] + v["y"], atol=1e-12)


def test_points_are_found_again_among_ties_and_on_unlike_scales():
    prior = {"k": dist.Bernoulli(0.1), "t": dist.Uniform(1e9, 1e9 + 1), "h": dist.Normal(0, 1e-21)}
    likelihood = bat.ExternalLikelihood(lambda p: (0.0, {"copy": list(p.values())}))
    run = bat.bat_sample(bat.PosteriorDensity(likelihood, prior), BRIEF, seed=1)
    v = run.result.v
    np.testing.assert_allclose(v["copy"], np.c_[v["k"], v["t"], v["h"]], rtol=1e-14)
    assert run.info["evaluations"] == BRIEF.nsamples


def test_an_impossible_point_needs_none():
    samples = sampled(lambda p: (0.0, {"root": p["x"] ** 0.5}) if p["x"] > 0 else -np.inf).result
    possible = samples.weight > 0
    np.testing.assert_allclose(samples.v["root"][possible] ** 2, samples.v["x"][possible])


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        (lambda p: {"x": 1.0}, "name of its own.*'x'"),
        (lambda p: {"a": "text"}, "'a' must be a real number"),
        (lambda p: {"a" if p["x"] > 0 else "b": 1.0}, "same derived quantities at every point"),
    ],
)
def test_mistakes_are_named(derive, message):
    with pytest.raises(bat.ModelError, match=message):
        sampled(lambda p: (0.0, derive(p)))
