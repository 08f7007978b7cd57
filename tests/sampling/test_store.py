"""`store=` keeps the named entries, and the run still watches the others."""

import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.sampling.mcmc.production._selection import Moments, Watch
from reference_problems.checks import assert_identical

PRIOR = {
    "a": dist.Normal(0, 1),
    "fixed": 2.0,
    "field": dist.Normal(0, 1).iid(5),
    "total": lambda field: field.sum(),
}
POSTERIOR = bat.PosteriorDensity(lambda p: -0.5 * (p["a"] + p["total"] - 1) ** 2, PRIOR)


def sampled(checkpoint=None, **settings):
    algorithm = bat.MCMCSampling(**{"nsteps": 400} | settings)
    return bat.bat_sample(POSTERIOR, algorithm, seed=1, checkpoint=checkpoint)


def test_the_stored_entries_are_those_of_the_whole_run(tmp_path):
    whole, run = sampled().result, sampled(store=["total", "a"])
    assert list(run.result.v) == ["a", "total"]
    for name in run.result.v:
        np.testing.assert_array_equal(run.result.v[name], whole.v[name])
    assert "field" not in str(run.result.summary())
    assert_identical(run.result, sampled(store=["total", "a"], storage=tmp_path / "rows").result)
    assert bat.bat_findmode(run).result["a"] == pytest.approx(1 / 7)
    evidence = bat.bat_integrate(run, seed=1).result
    assert abs(evidence.log_value + 0.5 * (np.log(7) + 1 / 7)) < 4 * evidence.log_error
    bat.bat_write(tmp_path / "part.h5", run)
    with pytest.raises(bat.ModelError, match="only some of those"):
        bat.bat_integrate(bat.bat_read(tmp_path / "part.h5").result)


def test_a_checkpoint_belongs_to_its_names(tmp_path):
    sampled(tmp_path / "run", store="a", nsteps=200)
    resumed = sampled(tmp_path / "run", store="a").result
    assert (list(resumed.v), resumed.weight.sum()) == (["a"], 4 * 400)
    for store in (None, "total"):
        with pytest.raises(bat.FileFormatError, match="store"):
            sampled(tmp_path / "run", store=store)


@pytest.mark.parametrize(
    ("store", "error", "words"),
    [
        (["a", "totl"], bat.ModelError, "'totl' is not a parameter.*Did you mean 'total'"),
        (["fixed"], bat.ModelError, "only constants"),
        ([], TypeError, "names to keep"),
        (3, TypeError, "names to keep"),
    ],
)
def test_what_cannot_be_stored(store, error, words):
    with pytest.raises(error, match=words):
        sampled(store=store)


def test_chains_that_disagree_about_what_is_not_stored():
    prior = {"a": dist.Normal(0, 1), "sign": dist.Uniform(-2, 2)}
    posterior = bat.PosteriorDensity(lambda p: -300 * (jnp.abs(p["sign"]) - 1) ** 2, prior)
    starts = [{"a": 0.0, "sign": x} for x in (-1.0, 1.0, -1.0, 1.0)]
    burnin = bat.MCMCBurnin(min_cycles=1, max_cycles=3)
    algorithm = bat.MCMCSampling(
        bat.MALA(), nsteps=300, init=starts, store="a", burnin=burnin, strict=False
    )
    with pytest.warns(bat.BATWarning) as caught:
        bat.bat_sample(posterior, algorithm, seed=1)
    assert any("disagree about sign, which is not stored" in str(x.message) for x in caught)


def test_the_watch_sees_a_drift_but_not_noise():
    rng, drift = np.random.default_rng(1), np.linspace(-1, 1, 200)
    for size, is_seen in ((0, False), (2, True)):
        x, watch = rng.normal(size=(4, 200, 3000)), Watch()
        x[..., 17] += size * drift
        for part in np.array_split(x, 23, axis=1):
            rows = part.reshape(-1, 3000)
            watch.add(Moments.of(rows, np.ones(len(rows)), np.full(4, part.shape[1])))
        ratio, place = watch.worst()
        assert (ratio > 1.1 and place == 17) if is_seen else ratio < 1.1
