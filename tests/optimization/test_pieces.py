"""Profiles with several dips, and profiles that rounding spoils."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import batjax as bat
from batjax import distributions as dist


def intervals(log_likelihood, prior, **options):
    search = bat.Newton(intervals=["x"], **options)
    return bat.bat_findmode(bat.PosteriorDensity(log_likelihood, prior), search, seed=1)


@pytest.mark.parametrize("options", [{}, {"init": {"x": 0.7, "y": 0.7}}])
def test_both_octants(options):
    def log_likelihood(p):
        octant = -0.5 * ((jnp.sin(2 * p["x"]) ** 2 - 0.95) / 0.01) ** 2 - 0.2 * (p["x"] > np.pi / 4)
        return octant - 0.5 * (p["y"] - p["x"]) ** 2

    with pytest.warns(bat.BATWarning, match="interval_pieces"):
        fit = intervals(
            log_likelihood, {"x": dist.Uniform(0, 1.5), "y": dist.Uniform(-9, 9)}, **options
        )
    first, second = (
        np.arcsin(np.sqrt(0.95 + np.array([-x, x]))) / 2 for x in (0.01, 0.01 * 0.6**0.5)
    )
    pieces = fit.info["interval_pieces"]["x"]
    np.testing.assert_allclose(pieces, [first, np.pi / 2 - second[::-1]], atol=1e-4)
    assert fit.info["intervals"]["x"] == pieces[0]
    assert "] ∪ [" in str(fit)


def test_a_phase_that_is_known_up_to_half_a_turn():
    prior = {"x": dist.CircularUniform(0, 2 * np.pi)}
    with pytest.warns(bat.BATWarning, match="Another peak"):
        fit = intervals(lambda p: 20 * jnp.cos(2 * (p["x"] + 0.05)), prior)
    half = np.arccos(1 - 0.5 / 20) / 2
    exact = np.pi * np.array([[1], [2]]) - 0.05 + [-half, half]
    np.testing.assert_allclose(fit.info["interval_pieces"]["x"], exact, atol=1e-3)
    assert np.mean(fit.info["intervals"]["x"]) == pytest.approx(fit.result["x"], abs=1e-3)


def test_a_profile_that_float32_cannot_resolve():
    prior = {"x": dist.Uniform(-9, 9)}
    with jax.enable_x64(False):
        with pytest.warns(bat.BATWarning, match="In float32 the log-density is known only to"):
            intervals(lambda p: -0.5 * p["x"] ** 2 - 4e6, prior)
        fine = intervals(lambda p: -0.5 * p["x"] ** 2 - 100, prior)
    np.testing.assert_allclose(fine.info["intervals"]["x"], [-1, 1], atol=0.01)
