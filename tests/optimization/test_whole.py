"""Newton's search as one compiled program, held against the single fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import batjax as bat
from batjax import distributions as dist
from batjax.execution import Status, whole_fit_of
from reference_problems import toys

SPECTRUM = bat.PosteriorDensity(
    lambda p, counts: toys.spectrum_log_likelihood(p, {"counts": counts}), toys.spectrum().prior
)


def spectra(count, **changes):
    rates = toys.spectrum_expected(np, **toys.SPECTRUM_TRUTH | changes)
    return np.random.default_rng(1).poisson(rates, (count, len(rates)))


def one(fit, data):
    words = np.zeros(2, np.uint32)
    return fit.extend([data], words, fit.begin([data], words))


in_turn = jax.jit(lambda fit, data: jax.lax.map(lambda row: one(fit, row), data))
side_by_side = jax.jit(jax.vmap(one, (None, 0)))


def results(fit, program, data):
    stretch = jax.device_get(program(fit, data))
    rows = [jax.tree.map(lambda x, i=i: x[i], stretch.output) for i in range(len(data))]
    return stretch.status, [fit.result([row]) for row in rows]


def numbers(point):
    return np.hstack(list(point.values()))


@pytest.mark.slow
def test_toys_agree_with_single_fits():
    counts = np.vstack([spectra(200), spectra(200, width=0.15)])
    posterior = SPECTRUM.with_data(counts[0])
    status, runs = results(whole_fit_of(bat.Newton(), posterior), in_turn, counts)
    assert np.all(status == Status.DONE)
    assert runs[-1].info["at_bound"] == ("width",)
    for row, algorithm in [(0, None), (1, runs[1].algorithm), (-1, None)]:
        run, alone = (
            runs[row],
            bat.bat_findmode(posterior.with_data(counts[row]), algorithm, seed=1),
        )
        assert run.info.keys() == alone.info.keys() - {"warnings"}
        assert run.info["at_bound"] == alone.info["at_bound"]
        assert_allclose(numbers(run.result), numbers(alone.result), rtol=1e-6)
        assert_allclose(run.info["cov"], alone.info["cov"], rtol=1e-3)


@pytest.mark.slow
def test_single_precision_side_by_side_and_what_is_left_to_the_host():
    def log_likelihood(p, y):
        return -0.5 * (y[1] * (p["total"] - y[0]) ** 2) - y[2] * jnp.abs(p["b"]) + y[3] * p["mu"]

    prior = {"mu": dist.Uniform(0, 10), "b": dist.Normal(0, 1), "total": lambda mu, b: mu + b}
    inside, bound, flat, kink = [3, 1, 0, 0], [-1, 1, 0, 0], [3, 0, 0, 0], [3, 1, 5, 0]
    data = np.array([inside, bound, flat, kink, [np.nan] * 4])
    with jax.enable_x64(False):
        fit = whole_fit_of(bat.Newton(), bat.PosteriorDensity(log_likelihood, prior, data=data[0]))
        status, runs = results(fit, side_by_side, data)
    assert status.tolist() == [Status.DONE] * 2 + [Status.DOUBTFUL] * 3
    assert_allclose(
        [numbers(run.result) for run in runs[:2]], [[3, 0, 3], [0, -0.5, -0.5]], atol=1e-3
    )
    assert_allclose(numbers(runs[0].info["std"]), [2**0.5, 1, 1], rtol=1e-3)
    assert runs[1].info["at_bound"] == ("mu",)


@pytest.mark.parametrize("search", [bat.Newton(intervals=True), bat.LBFGS(), bat.NelderMead()])
def test_other_searches_need_the_host(search):
    assert whole_fit_of(search, SPECTRUM.with_data(spectra(1)[0])) is None
