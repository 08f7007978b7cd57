"""Coverage, the honesty of Monte Carlo errors, GERDA, and a million toys."""

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax import distributions as dist
from batjax import frequentist
from batjax.likelihoods import Gaussian
from reference_problems import searches

QUIET = {"seed": 1, "progress": False}
TOYS = 2000
ERROR = np.sqrt(0.9 * 0.1 / TOYS)


def covers(pieces, truth):
    return any(lower <= truth <= upper for lower, upper in pieces)


def test_intervals_of_a_count_cover():
    """Counts are discrete, so the exact construction covers more than 90%, and so must this."""
    # Coverage jumps at the end of an interval, such as 6.99, so these keep clear of all ends.
    truths, rng = np.array([0.0, 2.0, 6.0]), np.random.default_rng(1)
    counts = rng.poisson(3 + truths, (TOYS, 3))
    intervals = {
        n: frequentist.feldman_cousins(searches.count(n, 3.0), "s", toys=20_000, **QUIET).result
        for n in np.unique(counts)
    }
    for truth, own in zip(truths, counts.T, strict=True):
        coverage = np.mean([covers(intervals[n], truth) for n in own])
        exact = np.mean([searches.exact_acceptance(n, 3.0, [truth])[0] > 0.1 for n in own])
        print(f"count, s = {truth}: {coverage:.3f}, and exactly {exact:.3f}")
        assert coverage > 0.9 - 3 * ERROR
        assert coverage == pytest.approx(exact, abs=3 * ERROR)


@pytest.mark.parametrize("toys", [None, 10_000])
def test_intervals_with_a_nuisance_parameter_cover(toys):
    """y measures mu + a, and z measures a. Only y - z matters, so a table of intervals serves."""
    likelihood = Gaussian(lambda p: p["mu"] + p["a"], "y", sigma=0.8)
    posterior = bat.PosteriorDensity(
        likelihood, {"mu": dist.Uniform(0, 30), "a": dist.Normal(0, 0.6)}
    )
    nodes, rng = np.linspace(-4, 8, 49), np.random.default_rng(2)
    table = [
        frequentist.feldman_cousins(
            posterior.with_data({"y": [y]}), "mu", toys=toys, **QUIET
        ).result
        for y in nodes
    ]
    for truth in (0.0, 0.8, 4.0):
        y = rng.normal(truth, 0.8, TOYS) - rng.normal(0, 0.6, TOYS)
        lower, upper = (np.interp(y, nodes, [x[k][k] for x in table]) for k in (0, -1))
        # Between two nodes, the lower end leaves 0 where its line beyond them does.
        rising = np.array(
            [(node, x[0][0]) for node, x in zip(nodes, table, strict=True) if x[0][0] > 0]
        )
        lower = np.where(y < rising[0, 0], np.polyval(np.polyfit(*rising[:2].T, 1), y), lower)
        coverage = np.mean((lower <= truth) & (truth <= upper))
        print(f"normal, toys={toys}, mu = {truth}: {coverage:.3f}")
        assert coverage == pytest.approx(0.9, abs=3 * ERROR)


def test_the_errors_of_limits_are_honest():
    pulls = []
    for seed in range(40):
        observed, background = [(1, 0.7), (5, 6.3), (30, 24.0), (0, 2.2)][seed % 4]
        posterior, options = (
            searches.count(observed, background),
            {"toys": 4000, "seed": seed, "progress": False},
        )
        run = frequentist.cls_limit(posterior, "s", **options)
        exact = [
            searches.exact_cls_limit(n, background)
            for n in (observed, *searches.typical_counts(background))
        ]
        row = (np.hstack(run.result) - exact) / np.hstack(run.info["errors"])
        run, signals = (
            frequentist.feldman_cousins(posterior, "s", **options),
            np.linspace(0, 30, 15_001),
        )
        upper = signals[searches.exact_acceptance(observed, background, signals) > 0.1].max()
        pulls.append([*row, (run.result[-1][1] - upper) / run.info["errors"][-1][1]])
    spread = np.sqrt(np.mean(np.square(pulls), axis=0))
    print("pulls:", spread.round(2), np.abs(pulls).max(axis=0).round(1))
    assert np.all(spread < 1.4)
    assert np.abs(pulls).max() < 4.5


def test_gerda():
    (first, simulate_first), (second, simulate_second) = map(searches.gerda, ("I", "II"))
    both = bat.combine({"I": first, "II": second}, separate=["B", "bias", "width"])
    run = bat.bat_sample(both, **QUIET)
    limit, error = run.result.quantile(0.9)["S"], run.result.quantile_error(0.9)["S"]
    evidence = bat.bat_integrate(run, **QUIET).result
    simulate = {"I": simulate_first, "II": simulate_second}
    toys = frequentist.feldman_cousins(both, "S", toys=5000, simulate=simulate, **QUIET)
    print(f"GERDA: {limit:.2f} ± {error:.2f}, {evidence}, {toys.result} ± {toys.info['errors']}")
    assert limit == pytest.approx(searches.GERDA["credible"], abs=4 * error)
    assert evidence.log_value == pytest.approx(searches.GERDA["log_z"], abs=4 * evidence.log_error)
    assert toys.result == [(0, pytest.approx(searches.GERDA["frequentist"], rel=0.15))]


def test_a_million_toys_follow_the_exact_distribution():
    likelihood = Gaussian(lambda p: p["mu"] + p["a"], [3.5], sigma=0.8)
    posterior = bat.PosteriorDensity(
        likelihood, {"mu": dist.Uniform(0, 30), "a": dist.Normal(0, 0.6)}
    )
    run = frequentist.significance(posterior, {"mu": 0}, toys=1_000_000, **QUIET)
    assert run.result.p_value == pytest.approx(stats.norm.sf(3.5), abs=4 * run.result.p_error)
    q = run.info["statistics"]["null"]
    assert stats.kstest(np.sqrt(q[q > 0.01]), stats.truncnorm(0.1, np.inf).cdf).pvalue > 1e-3
