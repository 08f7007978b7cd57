import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist
from batjax.samples import SampleTable, effective_sizes
from reference_problems.checks import assert_identical, assert_moments, compilations
from tests.verbs import toys

POSTERIOR, DATA = toys.posterior(), toys.datasets(12)
WEIGHTING = bat.PriorImportanceSampler(nsamples=4000)


def batch(datasets, algorithm=None, verb=bat.bat_sample, posterior=POSTERIOR, **options):
    options = {"seed": 1, "progress": False} | options
    return bat.bat_batch(verb, posterior, datasets, algorithm, **options)


def with_nan(datasets, index):
    return [{"y": d["y"] * (np.nan if i == index else 1)} for i, d in enumerate(datasets)]


def assert_same(runs, others):
    for run, other in zip(runs, others, strict=True):
        assert_identical(run.result, other.result)
        assert (run.seed, run.algorithm, run.info) == (other.seed, other.algorithm, other.info)


@pytest.fixture(scope="module")
def runs():
    return batch(DATA)


def test_each_fit_samples_the_posterior_of_its_own_data(runs):
    for run, data in zip(runs, DATA, strict=True):
        moments = {f"mu[{i}]": (mean, toys.WIDTH) for i, mean in enumerate(toys.exact_mean(data))}
        assert_moments(run.result, moments, errors=4.5)
        assert run.info["ess"] >= run.algorithm.target_ess == 400
        assert not run.info["failed"]
        np.testing.assert_array_equal(run.density.data["y"], data["y"])


def test_further_fits_are_neither_compiled_nor_traced(runs):
    traces = []

    def counting(p, data):
        traces.append(None)
        return POSTERIOR.log_likelihood(p, data)

    posterior = bat.PosteriorDensity(counting, POSTERIOR.prior)
    with compilations() as names:
        batch(toys.datasets(10, seed=1), posterior=posterior)
    assert names == []
    # Once for the value, once for the gradient, and twice to see that it stays the same.
    assert len(traces) == 4


def test_a_fit_depends_on_the_seed_and_its_index_alone(runs):
    others = batch([DATA[5], DATA[1], DATA[1]])
    assert_same(others[1:2], runs[1:2])
    assert others[1].result.v["mu"][0, 0] != others[2].result.v["mu"][0, 0]
    fresh = batch(DATA[:1], seed=None)
    assert fresh[0].seed != runs[0].seed
    assert_same(batch(DATA[:1], seed=fresh[0].info["batch_seed"]), fresh)


def test_the_verb_alone_repeats_a_fit(runs):
    run = runs[3]
    again = bat.bat_sample(run.density, run.algorithm, seed=run.seed, progress=False)
    np.testing.assert_allclose(again.result.v["mu"], run.result.v["mu"], atol=1e-7)


def test_a_result_does_not_keep_the_traces_of_its_batch():
    scale = [1.0]
    posterior = bat.PosteriorDensity(
        lambda p, y: -0.5 * ((y - p["a"]) / scale[0]) ** 2, {"a": dist.Normal(0, 1)}
    )
    (run,) = batch(np.ones(1), WEIGHTING, posterior=posterior)
    scale[0] = 0.5
    changed = bat.bat_sample(run.density, WEIGHTING, seed=1, progress=False).result
    assert changed.mean()["a"] == pytest.approx(0.8, abs=0.05)


def test_a_stack_is_a_list_of_its_rows(runs):
    with jax.transfer_guard("disallow"):
        stacked = batch({"y": np.stack([data["y"] for data in DATA[:3]])})
    assert_same(stacked, runs[:3])
    assert_same(batch(data for data in DATA[:2]), runs[:2])
    assert_same(batch(tuple(DATA[:2])), runs[:2])
    assert batch([]) == []


def test_a_failed_fit_is_marked_and_costs_no_other(runs):
    with pytest.warns(bat.BATWarning, match=r"1 of 3 fits failed: 0\. .*data contains NaN"):
        failed, *others = batch(with_nan(DATA[:3], 0))
    assert failed.info["failed"]
    assert failed.result is None
    assert "NaN" in failed.info["error"]
    assert_same(others, runs[1:3])


def test_a_fit_that_fails_its_diagnostics_keeps_its_samples():
    short = {"nchains": 8, "nsteps": 20, "target_ess": 1e5}
    with pytest.warns(bat.BATWarning, match="2 of 2 fits failed"):
        run, _ = batch(DATA[:2], bat.MCMCSampling(**short))
    assert run.result is None
    assert len(run.samples) == 8 * 20
    with pytest.warns(bat.BATWarning, match="2 of 2 fits came with warnings"):
        run, _ = batch(DATA[:2], bat.MCMCSampling(**short, strict=False))
    assert run.result is run.samples


@pytest.mark.slow
def test_a_fit_with_a_doubt_takes_the_ordinary_path_which_says_it(runs):
    far = {"y": np.full((4, 2), 3e7)}
    with pytest.warns(bat.BATWarning, match="1 of 2 fits (failed|came with warnings): 1.*"):
        plain, doubted = batch([DATA[0], far], bat.MCMCSampling(target_ess=400, strict=False))
    assert (plain.algorithm.schedule, doubted.algorithm.schedule) == ("fixed", None)
    assert any("resolves only" in message for message in doubted.info["warnings"])
    assert_identical(plain.result, runs[0].result)
    with pytest.warns(bat.BATWarning):
        again = bat.bat_sample(
            doubted.density, doubted.algorithm, seed=doubted.seed, progress=False
        )
    assert_identical(again.result, doubted.result)


def test_the_compiled_diagnostics_are_those_of_the_host(runs):
    for run in runs:
        assert run.info["convergence"] == pytest.approx(bat.bat_convergence(run).result.value)
    host = [np.nanmin(effective_sizes(SampleTable.of(run.result), spread=True)) for run in runs]
    np.testing.assert_allclose([run.info["ess"] for run in runs], host, rtol=0.1)
    mu, data = runs[0].result.v["mu"], DATA[0]["y"]
    logd = -0.5 * (((data - mu[:, None]) ** 2).sum((1, 2)) + (mu**2).sum(1)) - np.log(2 * np.pi)
    np.testing.assert_allclose(runs[0].result.logd, logd)


def limit_of(run):
    return {
        "limit": run.result.upper_limit("mu[0]"),
        "first": run.result.v["mu"][0],
        "n": len(run.density.data["y"]),
    }


def test_keep_reduces_each_fit_and_its_checkpoint(runs, tmp_path):
    path = tmp_path / "toys.ckpt"
    for count in (6, 12, 12):
        for kept, run in zip(
            batch(DATA[:count], keep=limit_of, checkpoint=path), runs, strict=False
        ):
            np.testing.assert_equal(kept.result, limit_of(run))
            assert kept.result["first"].base is None or kept.result["first"].base.size == 2
            assert (kept.samples, kept.info, kept.seed) == (None, run.info, run.seed)
    # One fit is held whole, to tell another function by.
    assert path.stat().st_size < 2 * 8 * 10 * max(len(run.result) for run in runs)
    for other, reason in [
        (None, "has no `keep`"),
        (lambda run: run.result.mean(), "another `keep`"),
    ]:
        with pytest.raises(bat.FileFormatError, match=reason):
            batch(DATA, keep=other, checkpoint=path)
    batch(DATA[:2], checkpoint=tmp_path / "whole")
    later = batch(DATA[:3], keep=limit_of, checkpoint=tmp_path / "whole")
    np.testing.assert_equal([run.result for run in later], [limit_of(run) for run in runs[:3]])


def test_an_error_of_keep_is_raised_at_once_or_fails_its_fit():
    with pytest.raises(bat.ModelError, match="'nu' is not a parameter"):
        batch(DATA, WEIGHTING, keep=lambda run: run.result.upper_limit("nu"))

    def choosy(run):
        return 1 / bool(run.density.data["y"][0, 0] != DATA[2]["y"][0, 0])

    with pytest.warns(bat.BATWarning, match="1 of 4 fits failed: 2.*ZeroDivisionError"):
        assert [run.result for run in batch(DATA[:4], WEIGHTING, keep=choosy)] == [1, 1, None, 1]


def test_modes():
    for run, data in zip(batch(DATA[:4], verb=bat.bat_findmode), DATA, strict=False):
        np.testing.assert_allclose(run.result["mu"], toys.exact_mean(data), atol=1e-6)
        np.testing.assert_allclose(run.info["std"]["mu"], toys.WIDTH, rtol=1e-4)


def test_evidences():
    algorithm = bat.BridgeSampling(sampler=bat.MCMCSampling(target_ess=1000))
    for run, data in zip(batch(DATA[:4], algorithm, bat.bat_integrate), DATA, strict=False):
        assert abs(run.result.log_value - toys.exact_log_evidence(data)) < 4 * run.result.log_error
        assert run.result.log_error < 0.03


@pytest.mark.slow
def test_compiled_evidences_have_honest_errors_and_repeat_alone():
    datasets = toys.datasets(60, seed=2)
    algorithm = bat.CheckedIntegration(bat.AdaptiveImportanceSampling(rtol=0.05))
    found = batch(datasets, algorithm, bat.bat_integrate)
    exact = np.array([toys.exact_log_evidence(data) for data in datasets])
    for evidences in ([run.result for run in found], [run.info["check"] for run in found]):
        pulls = ([e.log_value for e in evidences] - exact) / [e.log_error for e in evidences]
        assert abs(pulls.mean()) < 4 / 60**0.5
        assert 0.4 < pulls.std() < 1 + 4 / 120**0.5
    assert all(
        run.algorithm.sampler.schedule == "fixed" and run.result.log_error <= 0.05 for run in found
    )
    again = bat.bat_integrate(found[3].density, found[3].algorithm, seed=found[3].seed)
    assert again.result.log_value == pytest.approx(found[3].result.log_value, abs=1e-9)


def test_a_few_shapes_are_grouped():
    ragged = [{"y": data["y"][: 3 + index % 2]} for index, data in enumerate(DATA[:4])]
    for run, data in zip(batch(ragged, WEIGHTING, width=2), ragged, strict=True):
        assert_moments(
            run.result, {"mu[0]": (toys.exact_mean(data)[0], (1 + len(data["y"])) ** -0.5)}
        )


def test_an_error_of_outside_code_fails_only_its_fit():
    def outside(p, y):
        if y > 5:
            raise KeyError("no table for this y")
        return -0.5 * (y - p["a"]) ** 2

    likelihood = bat.ExternalLikelihood(outside, vectorized=True)
    posterior = bat.PosteriorDensity(likelihood, {"a": dist.Normal(0, 1)})
    with pytest.warns(bat.BATWarning, match="1 of 2 fits failed: 0.*no table for this y"):
        _, good = batch([9.0, 1.0], WEIGHTING, posterior=posterior, width=2)
    assert_moments(good.result, {"a": (0.5, 0.5**0.5)})


def bare(log_likelihood):
    return {"posterior": bat.PosteriorDensity(log_likelihood, {"a": dist.Normal(0, 1)})}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"verb": bat.bat_findmedian}, TypeError, "one of the verbs"),
        ({"algorithm": bat.LBFGS()}, TypeError, "serves bat_findmode"),
        ({"algorithm": bat.MCMCSampling(storage="folder")}, ValueError, "storage"),
        ({"keep": "mean"}, TypeError, "keep must be a function"),
        ({"width": 0}, ValueError, "bat_batch: width"),
        ({"posterior": POSTERIOR.prior}, bat.ModelError, "PosteriorDensity"),
        (bare(lambda p: -p["a"]), bat.ModelError, "second argument"),
        (bare(lambda p, data: -p["a"]), bat.ModelError, "all fits would be the same"),
        (bare(lambda p, data: jnp.sum(data["x"])), bat.ModelError, r"The data has \['y'\]"),
        ({"datasets": [DATA[0], None]}, bat.ModelError, "Data set 1 is None"),
        ({"datasets": 3}, bat.ModelError, "list of data sets"),
        ({"datasets": {"y": np.ones((3, 4, 2)), "x": np.ones(4)}}, bat.ModelError, "same length"),
        (
            {"datasets": DATA[0], "posterior": POSTERIOR.with_data(DATA[0])},
            bat.ModelError,
            "own data has",
        ),
        (
            {"datasets": [{"y": np.ones((n, 2))} for n in range(1, 12)]},
            bat.ModelError,
            r"data\['y'\] has shape \(1, 2\) in data set 0 and \(2, 2\) .* mask",
        ),
        ({"datasets": [d | {"id": str(i)} for i, d in enumerate(DATA)]}, bat.ModelError, "labels"),
    ],
)
def test_bad_input_is_refused_before_any_fit(arguments, error, message):
    with pytest.raises(error, match=message):
        batch(**{"datasets": DATA} | arguments)


@dataclass(frozen=True)
class Interruptible:
    """Counts its fits, and stands for Ctrl-C in the one whose first number is `fatal[0]`."""

    calls = []  # noqa: RUF012
    fatal = [None]  # noqa: RUF012

    def sample(self, target, context):
        if target.density.data["y"][0, 0] == self.fatal[0]:
            raise KeyboardInterrupt
        self.calls.append(threading.current_thread().name)
        return bat.MCMCSampling(target_ess=400, schedule="fixed").sample(target, context)


def test_a_batch_resumes_and_is_extended(runs, tmp_path, monkeypatch):
    options = {"algorithm": Interruptible(), "checkpoint": tmp_path / "toys.ckpt"}
    with ThreadPoolExecutor(1) as one, monkeypatch.context() as patch:
        patch.setattr(Interruptible, "fatal", [DATA[3]["y"][0, 0]])
        with pytest.raises(KeyboardInterrupt):
            batch(DATA[:5], executor=one, **options)
    Interruptible.calls.clear()
    assert_same(batch(DATA[:7], seed=None, **options), runs[:7])
    assert len(Interruptible.calls) == 4
    assert_same(batch(DATA[:6], **options), runs[:6])
    assert len(Interruptible.calls) == 4


def test_a_checkpoint_of_another_batch_is_refused(tmp_path):
    path = tmp_path / "toys.ckpt"
    same = {"datasets": DATA[:2], "algorithm": bat.MCMCSampling(target_ess=400), "checkpoint": path}
    batch(**same)
    before = path.read_bytes()
    for change, reason in [
        ({"datasets": [DATA[0], DATA[2]]}, "data set 1"),
        ({"posterior": toys.posterior(shift=0.1)}, "likelihood"),
        ({"algorithm": bat.MCMCSampling(target_ess=500)}, "target_ess = 400"),
        ({"seed": 2}, "seed"),
    ]:
        with pytest.raises(bat.FileFormatError, match=reason):
            batch(**same | change)
    assert path.read_bytes() == before


def test_modes_and_failures_come_back_from_a_checkpoint(tmp_path):
    def run():
        with pytest.warns(bat.BATWarning, match="1 of 2 fits failed"):
            return batch(with_nan(DATA[:2], 1), verb=bat.bat_findmode, checkpoint=tmp_path / "m")

    for first, again in zip(run(), run(), strict=True):
        np.testing.assert_equal((first.result, first.info), (again.result, again.info))
        assert first.algorithm == again.algorithm


def test_format_1_resumes_with_no_fit_made_again(tmp_path, monkeypatch):
    monkeypatch.setattr("batjax.verbs.batch._tasks._ordinary_fit", None)
    path = shutil.copy(Path(__file__).with_name("format_1.checkpoint"), tmp_path)
    data = [{"y": np.arange(8.0).reshape(4, 2) / n} for n in (8, -16)]
    with pytest.warns(bat.BATWarning, match="1 of 2 fits failed"):
        good, bad = batch(
            data, bat.PriorImportanceSampler(nsamples=300), checkpoint=path, seed=None
        )
    assert (len(good.result), good.info["batch_seed"]) == (300, 1)
    error = toys.WIDTH / good.info["ess"] ** 0.5
    assert good.result.mean()["mu"] == pytest.approx(toys.exact_mean(data[0]), abs=4 * error)
    assert (bad.result, len(bad.samples)) == (None, 300)
