import warnings

import numpy as np
import pytest
from scipy import linalg, signal

import batjax as bat

TESTS = [
    bat.GelmanRubinConvergence(),
    bat.BrooksGelmanConvergence(),
    bat.RankNormalizedRhatConvergence(),
]


def chains(x, weight=None):
    """Samples from an array of (chain, step, ...)."""
    chainid = np.repeat(np.arange(len(x)), x.shape[1])
    return bat.DensitySampleVector(np.concatenate(x), None, weight, {"chainid": chainid})


def autoregressive(rho, shape, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise, axis=1)


@pytest.mark.parametrize("estimator", [bat.GeyerESS(), bat.SokalESS()], ids=repr)
@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.9, 0.99])
def test_ess_of_an_autoregressive_chain(estimator, rho):
    size, time = 400_000, (1 + rho) / (1 - rho)
    ess = bat.bat_eff_sample_size(chains(autoregressive(rho, (4, size // 4))), estimator).result
    # Sokal's error of the estimate, for a window of five times.
    assert ess == pytest.approx(size / time, rel=4 * np.sqrt(2 * (10 * max(time, 3) + 1) / size))


def test_ess_of_repeat_counts_is_that_of_the_repeated_chain():
    x = autoregressive(0.7, (1, 50_000))[0]
    counts = np.random.default_rng(1).geometric(0.25, len(x))
    plain, counted, scaled = (
        bat.bat_eff_sample_size(bat.DensitySampleVector(v, None, weight)).result
        for v, weight in [(np.repeat(x, counts), None), (x, counts), (x, 0.75 * counts)]
    )
    assert counted == pytest.approx(plain, rel=4 * np.sqrt(2 * 60 / len(x)))
    assert scaled == pytest.approx(counted)


def test_ess_of_importance_weights_gives_the_scatter_of_the_mean():
    x = np.random.default_rng(2).normal(0, 1.5, (400, 500))
    every = [
        bat.DensitySampleVector(row, None, np.exp(row**2 / 4.5 - (row - 1) ** 2 / 2)) for row in x
    ]
    pulls = [(s.mean() - 1) * np.sqrt(bat.bat_eff_sample_size(s).result) / s.std() for s in every]
    assert np.std(pulls) == pytest.approx(1, abs=4 / np.sqrt(2 * 400))


def test_a_chain_that_never_moves_is_flagged_and_worth_little():
    x = autoregressive(0, (4, 1000))
    x[2] = 0.0
    for samples, most in [
        (chains(x + np.array([[0], [0], [2], [0]])), 20),
        (chains(np.ones((4, 1000))), 1),
    ]:
        with pytest.warns(bat.BATWarning, match="never move"):
            assert bat.bat_eff_sample_size(samples).result <= most
    assert not any(bat.bat_convergence(chains(x), test).result for test in TESTS)


def test_statistics_follow_their_definitions():
    x = autoregressive(0.8, (5, 200, 3)) @ np.triu(np.ones((3, 3)))
    within = np.mean([np.cov(chain.T) for chain in x], axis=0)
    between = np.cov(x.mean(axis=1).T)
    values = [bat.bat_convergence(chains(x), test).result.value for test in TESTS]
    assert values[0] == pytest.approx(199 / 200 + (np.diag(between) / np.diag(within)).max())
    assert values[1] == pytest.approx(199 / 200 + 6 / 5 * linalg.eigvalsh(between, within)[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    assert values[2] == pytest.approx(max(float(arviz.rhat(x[..., i])) for i in range(3)))


@pytest.mark.parametrize("test", TESTS, ids=repr)
def test_verdicts_with_repeat_counts_constants_and_tied_columns(test):
    x = autoregressive(0, (4, 2000, 2))
    x = np.concatenate([x, x.sum(axis=-1, keepdims=True), np.full((4, 2000, 1), 0.1)], axis=-1)
    counts = np.tile([1, 3], 4000)
    counted = bat.bat_convergence(chains(x, counts), test).result
    repeated = bat.bat_convergence(chains(np.repeat(x, counts[:2000], axis=1)), test).result
    assert counted.converged
    assert counted.value == pytest.approx(repeated.value)
    x[0, :, [0, 2]] += 1
    assert not bat.bat_convergence(chains(x), test).result


def test_only_the_multivariate_test_sees_an_offset_across_a_ridge():
    x = autoregressive(0, (4, 2000, 2)) * [1, 0.01]
    x[0, :, 1] += 0.03
    samples = chains(x @ [[1, 1], [1, -1]])
    assert bat.bat_convergence(samples, bat.GelmanRubinConvergence()).result
    assert not bat.bat_convergence(samples).result
