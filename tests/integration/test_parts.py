import numpy as np
import pytest

from batjax.exploration.estimates import estimate_from
from batjax.integration._draws import mean_of_blocks
from batjax.integration.cubature import _grids
from batjax.integration.cubature._cuhre import genz_malik


@pytest.mark.parametrize("ndim", [1, 2, 3, 5])
def test_the_cubature_rules_have_their_degrees(ndim):
    nodes, *rules = genz_malik(ndim)
    rng = np.random.default_rng(ndim)
    for weights, degree in zip(rules, (7, 5), strict=True):
        for powers in rng.multinomial(degree, np.ones(ndim) / ndim, 20):
            found = weights @ np.prod(nodes**powers, axis=1)
            assert found == pytest.approx(np.prod(1 / (powers + 1)), rel=1e-11)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_the_tail_index_of_pareto_weights(shape):
    estimate = estimate_from(np.random.default_rng(0).exponential(shape, 100_000))
    assert estimate.pareto_k == pytest.approx(shape, rel=4 / 948**0.5)
    assert estimate.is_sound == (shape < 0.6)


def test_block_errors_see_a_correlation_longer_than_a_block():
    series = np.repeat(np.random.default_rng(0).normal(size=256), 4)
    assert mean_of_blocks(series, np.ones(1024))[1] == pytest.approx(1 / 16, rel=0.3)


def test_refined_grids_stay_ordered_and_cover_the_interval():
    edges, rng = _grids.even_grid((3, 2), 16), np.random.default_rng(0)
    for _ in range(12):
        u, bins, log_volume = _grids.draw(edges, rng.uniform(size=(3, 2, 500)))
        edges = _grids.refined(edges, bins, log_volume - 1e6 * ((u - 0.3) ** 2).sum(axis=1))
    assert np.all(np.abs(np.median(edges, axis=-1) - 0.3) < 0.01)
    for grid in (edges, _grids.stretched(edges, np.zeros((3, 2)), np.full((3, 2), 0.5))):
        assert np.all(np.diff(grid) > 0)
        assert np.all(grid[..., [0, -1]] == [0, 1])
