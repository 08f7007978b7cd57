"""A proposal's draws and its density must describe the same normalised distribution."""

import numpy as np
import pytest

from batjax.exploration import shape
from batjax.exploration.shape import circles


@pytest.mark.parametrize("seed", range(6))
def test_draws_weighed_by_the_density_integrate_a_normal_to_one(seed):
    rng = np.random.default_rng(seed)
    ndim, count, size = rng.integers(1, 4), rng.integers(1, 5), 200_000
    periodic = rng.uniform(size=ndim) < 0.5
    mean = np.where(periodic, rng.uniform(size=(count, ndim)), rng.normal(size=(count, ndim)))
    root = circles.triangular(0.3 * rng.normal(size=(count, ndim, ndim + 8)), periodic)
    frame = shape.Frame(*np.ones((2, ndim), bool))
    proposal = shape.spanned(frame, periodic, rng.dirichlet(np.ones(count)), mean, root)
    noise = rng.normal(size=(ndim, size)), rng.uniform(size=(shape.UNIFORMS, size))
    with np.errstate(all="ignore"):
        z = shape.draw(proposal, *noise)[0]
        log_weight = -0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1)
        log_weight -= shape.log_density(proposal, z).logq
    weight = np.where(shape.is_inside(proposal, z), np.exp(log_weight), 0)
    error = weight.std() / np.sqrt(size)
    assert error < 0.05
    assert abs(weight.mean() - 1) < 4 * error
