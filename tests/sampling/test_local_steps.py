"""Refined trajectories and low-rank metrics: each step is exact, and goes where others fail."""

import numpy as np
import pytest
from scipy import stats

import batjax as bat
from batjax.exploration.kernels import Density, Move, Rules, State, Tuning
from batjax.exploration.kernels._kernel import Stiff
from batjax.exploration.kernels._leapfrog import hamiltonian_step, most_leaps
from batjax.exploration.kernels._low_rank import LowRank, best_low_rank, stretched
from reference_problems.checks import assert_moments


@np.errstate(all="ignore")
def funnel(z):
    """Neal's, with x[0] in units of its spread of 3."""
    precision, squares = np.exp(-3 * z[:, :1]), (z[:, 1:] ** 2).sum(axis=1, keepdims=True)
    volume = 1.5 * (z.shape[1] - 1)
    logp = -0.5 * z[:, :1] ** 2 - volume * z[:, :1] - 0.5 * precision * squares
    slope = -z[:, :1] - volume + 1.5 * precision * squares
    return logp[:, 0], np.hstack([slope, -precision * z[:, 1:]])


@np.errstate(all="ignore")
def steps_from_exact_draws(tuning, count=20_000, steps=4):
    rng = np.random.default_rng(1)
    z = rng.normal(size=(count, 3))
    z[:, 1:] *= np.exp(1.5 * z[:, :1])
    state, taken = State(z, *funnel(z)), []
    for _ in range(steps):
        move = np.full(count, 0.25), 4, 0, rng.uniform(size=count)
        taken.append(
            hamiltonian_step(Density(funnel), tuning, state, rng.normal(size=z.shape), move)
        )
        state = taken[-1].state
    return z, taken


SLANTED = LowRank(np.array([[0.6, 0.0, 0.8]]), np.array([0.2]))


@pytest.mark.parametrize("low_rank", [None, SLANTED], ids=["diagonal", "low rank"])
def test_refined_steps_keep_a_funnel_as_it_is(low_rank):
    z, taken = steps_from_exact_draws(Tuning(np.ones(3), 0.8, None, 3, low_rank))
    end = taken[-1].state.position
    for pulls in (end[:, 0], end[:, 1] / np.exp(1.5 * end[:, 0])):
        assert stats.kstest(pulls, "norm").pvalue > 1e-3
    # As many chains enter the neck as leave it, wherever its edge is drawn.
    for edge in (-1.0, -1.5, -2.0):
        entered = np.sum((z[:, 0] > edge) & (end[:, 0] < edge))
        left = np.sum((z[:, 0] < edge) & (end[:, 0] > edge))
        assert abs(entered - left) < 4 * (entered + left) ** 0.5
    assert max(step.evaluations.max() for step in taken) <= most_leaps(4, 3)


def test_only_refined_steps_move_in_a_neck():
    for refinements, least, most in ((None, 0, 0.02), (3, 0.5, 1)):
        z, (step,) = steps_from_exact_draws(Tuning(np.ones(3), 0.8, None, refinements), steps=1)
        assert least <= step.moved[z[:, 0] < -2].mean() <= most
        assert np.median(step.evaluations) == 4


def test_jumps_move_a_stiff_parameter_across_a_valley_that_trajectories_hold():
    """x[0] has two narrow peaks, and the others follow it."""

    def two_peaks(z):
        x, rest = z[:, 0], z[:, 1:] - z[:, :1]
        terms = np.log([0.2, 0.8]) - 0.5 * ((x[:, None] - [-0.5, 0.5]) / 0.1) ** 2
        logp = np.logaddexp.reduce(terms, axis=1) - 0.5 * (rest**2).sum(axis=1)
        # A slope in the held direction must not matter.
        return logp, np.column_stack([1e3 + rest.sum(axis=1), -rest])

    rng, count, rules = np.random.default_rng(4), 2000, Rules.of(bat.LockstepHMC())
    factor = np.eye(21) + np.outer(np.arange(21) > 0, np.arange(21) == 0)
    held, stiff = LowRank(np.eye(21)[:1], np.zeros(1)), Stiff(np.zeros(1, int), np.ones((1, 21)))
    z = np.column_stack([np.full(count, -0.5), np.zeros((count, 20))])
    state, tuning = State(z, *two_peaks(z)), Tuning(factor, 0.8, None, None, held, stiff)
    for _ in range(40):
        normals, uniforms = rules.draws(21)
        noise = rng.normal(size=(count, normals)), rng.uniform(size=(count, uniforms))
        move = Move(np.full(count, 0.5), *noise, 3)
        state = rules.step(Density(two_peaks), tuning, state, move).state
    x = state.position
    assert abs(np.mean(x[:, 0] > 0) - 0.8) < 4 * (0.16 / count) ** 0.5
    assert stats.kstest(x[:, 1] - x[:, 0], "norm").pvalue > 1e-3


def test_a_low_rank_metric_finds_narrow_and_wide_directions():
    rng = np.random.default_rng(2)
    true = LowRank(np.linalg.qr(rng.normal(size=(800, 3)))[0].T, np.array([1e-4, 1e-3, 400]))
    normal = rng.normal(size=(80, 8, 800))
    position, gradient = stretched(true, normal, 0.5), -stretched(true, normal, -0.5)
    found = best_low_rank(position, gradient, np.ones(800), None)
    white = stretched(true, stretched(found, np.eye(800), 0.5), -0.5)
    assert np.linalg.cond(white) < 2000 / 50
    assert best_low_rank(normal, -normal, np.ones(800), None) is None


@pytest.mark.slow
def test_a_large_normal_with_narrow_directions():
    directions = np.linalg.qr(np.random.default_rng(3).normal(size=(600, 3)))[0]

    def logdensity(x):
        return -0.5 * (x @ x + (1e4 - 1) * ((x @ directions) ** 2).sum())

    density = bat.LogFuncDensity(logdensity, like=np.zeros(600))
    run = bat.bat_sample(density, bat.MCMCSampling(target_ess=400), seed=1)
    samples = run.result
    along = np.column_stack([samples.v @ directions[:, 0], samples.v[:, 0]])
    moments = {"v[0]": (0, 0.01), "v[1]": (0, (1 - directions[0] @ directions[0]) ** 0.5)}
    assert_moments(bat.DensitySampleVector(along, None, samples.weight, samples.info), moments)
    # A diagonal metric needs a hundred leapfrog steps to cross the other directions.
    assert samples.info["nleapfrog"].mean() < 40
