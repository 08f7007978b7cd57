"""Bump hunts on background alone, where many peaks are about as high as each other."""

import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist

ENERGY, WIDTH = np.linspace(0.05, 9.95, 100), 0.08
BACKGROUND = 80 * np.exp(-ENERGY / 4)
COUNTS = np.random.default_rng(0).poisson(BACKGROUND, (40, len(ENERGY)))


def log_likelihood(p, counts):
    expected = BACKGROUND + p["height"] * jnp.exp(-0.5 * ((ENERGY - p["mass"]) / WIDTH) ** 2)
    return jnp.sum(counts * jnp.log(expected / BACKGROUND) - expected + BACKGROUND)


HUNT = bat.PosteriorDensity(
    log_likelihood, {"height": dist.Uniform(0, 60), "mass": dist.Uniform(0.5, 9.5)}
)


def highest_on_a_grid(counts):
    bumps = np.exp(-0.5 * ((ENERGY - np.linspace(0.5, 9.5, 900)[:, None]) / WIDTH) ** 2)
    excess = np.linspace(0, 60, 121)[:, None, None] * bumps
    return (np.log1p(excess / BACKGROUND) @ counts.T - excess.sum(axis=2)[..., None]).max((0, 1))


def assert_highest(fits, counts):
    found = [log_likelihood(fit.result, n) for fit, n in zip(fits, counts, strict=True)]
    assert np.all(np.array(found) > highest_on_a_grid(counts) - 1e-3)


def test_a_best_fit_is_on_the_highest_peak():
    fits = [bat.bat_findmode(HUNT.with_data(n), seed=1, progress=False) for n in COUNTS[:5]]
    assert_highest(fits, COUNTS[:5])


@pytest.mark.slow
def test_so_is_each_fit_of_a_batch():
    assert_highest(
        bat.bat_batch(bat.bat_findmode, HUNT, list(COUNTS), seed=1, progress=False), COUNTS
    )
