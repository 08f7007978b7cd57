"""Fits end on the true maximum, and say when one of pyhf's rules has mattered."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy import optimize, stats

import batjax as bat
from batjax.histfactory import _structure, read_workspace
from reference_problems.data import reference_path
from reference_problems.workspaces import histosys, modifier, one_channel


def test_a_one_sided_systematic_is_no_saddle_to_rest_on():
    shape = histosys("shape", [85, 45], [85, 45])
    workspace = read_workspace(one_channel([10, 2], [([100, 50], [shape])], [100, 50]))
    assert workspace.cls_limit().observed == pytest.approx(3.57, abs=0.005)


@pytest.mark.parametrize(
    "search", [bat.Newton, bat.NelderMead, pytest.param(bat.LBFGS, marks=pytest.mark.slow)]
)
def test_every_optimiser_leaves_a_saddle(search):
    shape = histosys("shape", [85, 45], [85, 45])
    workspace = read_workspace(one_channel([10, 2], [([100, 50], [shape])], [100, 50]))
    fit = bat.bat_findmode(workspace.posterior({"mu": 3}), search(init={"shape": 0.0}), seed=1)
    alpha = np.linspace(0, 3, 3001)[:, None]
    bend = np.where(alpha > 1, alpha, (15 * alpha**2 - 10 * alpha**4 + 3 * alpha**6) / 8)
    terms = stats.poisson.logpmf([100, 50], [130, 56] - bend * [15, 5]) - alpha**2 / 4
    assert abs(fit.result["shape"]) == pytest.approx(alpha[terms.sum(axis=1).argmax(), 0], abs=1e-3)


def test_a_dropped_uncertainty_is_named():
    backgrounds = [([-60], [modifier("stat", "staterror", [25])]), ([460], [])]
    workspace = read_workspace(one_channel([20], backgrounds, [440]))
    for use in (lambda: bat.bat_findmode(workspace.posterior(), seed=1), workspace.cls_limit):
        with pytest.warns(bat.BATWarning, match=r"25 events is dropped in the bin SR\[0\]"):
            use()


def test_a_negative_expectation_is_named():
    bounds = [{"name": "mu", "bounds": [[-8, 10]]}]
    posterior = read_workspace(one_channel([2, 3], [([20, 0.6], [])], [19, 0], bounds)).posterior()
    for verb, algorithm in ((bat.bat_findmode, None), (bat.bat_sample, bat.GridSampler())):
        with pytest.warns(bat.BATWarning, match=r"negative in the bin SR\[1\]"):
            verb(posterior, algorithm, seed=1)


def test_a_nuisance_on_its_bound_is_named():
    def workspace(*settings):
        backgrounds = [([10, 1], [modifier("k", "normfactor")])]
        return read_workspace(one_channel([0, 8], backgrounds, [205, 22], settings))

    grid = bat.SobolSampler(nsamples=2**17)
    for use in (
        workspace().cls_limit,
        lambda: bat.bat_sample(workspace().posterior(), grid, seed=1),
    ):
        with pytest.warns(bat.BATWarning, match="bound of a nuisance parameter: k at 10"):
            use()
    freed = workspace({"name": "k", "bounds": [[0, 100]]})
    assert freed.cls_limit().observed == pytest.approx(1.47, abs=0.005)


def many_bins(count):
    rng = np.random.default_rng(1)
    top, fakes = rng.uniform(20, 60, (2, count))
    backgrounds = [
        (top, [modifier("stat", "staterror", list(0.1 * top)), modifier("k", "normfactor")]),
        (fakes, [modifier("sys", "shapesys", list(0.3 * fakes))]),
    ]
    signal = 100 / count**0.5 * np.linspace(0, 1, count) ** 4
    return read_workspace(one_channel(signal, backgrounds, rng.poisson(top + fakes)))


def test_parameters_of_single_bins_are_eliminated_exactly(monkeypatch):
    sparse = many_bins(80).cls(1.0)
    monkeypatch.setattr(_structure, "_MOST_DENSE", 1000)
    dense = many_bins(80).cls(1.0)
    np.testing.assert_allclose(np.hstack(sparse), np.hstack(dense), rtol=1e-5)


@pytest.mark.slow
def test_thousands_of_bins_need_no_square_matrix():
    workspace = many_bins(3000)
    tracemalloc.start()
    try:
        found, peak = workspace.cls(1.0), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 0 < found.observed < 1
    assert peak < 8 * 6000**2 / 4


@pytest.mark.slow
def test_best_fits_of_a_rugged_published_workspace(pyhf):
    path = reference_path("workspaces", "sleptons-full.json")
    workspace = read_workspace(path)
    codes = {"normsys": {"interpcode": "code4"}, "histosys": {"interpcode": "code4p"}}
    model = pyhf.Workspace(json.loads(path.read_text())).model(modifier_settings=codes)
    toys = workspace.toys(5, {workspace.poi: 0}, seed=2)
    fits = bat.bat_batch(bat.bat_findmode, workspace.posterior(), toys, seed=1)
    for toy, fit, bound in zip(
        toys, fits, [416.686, 426.810, 428.631, 422.199, 420.191], strict=True
    ):
        theta = np.hstack([fit.result[name] for name in model.config.par_order])
        assert -2 * model.logpdf(theta, np.hstack([toy["observed"], toy["auxdata"]]))[0] <= bound


class RandomCase:
    """Two one-sided systematics, a negative sample, empty bins and a factor in tight bounds."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.signal = rng.uniform(2, 10, 3) * [1, 1, rng.integers(2)]
        self.main = rng.uniform(30, 100, 3) * [1, 1, rng.choice([0.03, 1])]
        self.negative = -0.1 * self.main * rng.uniform(size=3)
        side = rng.choice([-1, 1], (2, 1, 1)) * rng.uniform(0.3, 1, (2, 2, 1))
        self.shifts = 0.07 * side * self.main * rng.uniform(0.3, 1, (2, 1, 3))
        self.counts = rng.poisson(self.main * rng.uniform(0.6, 1.3, 3)) * (self.main > 4)
        self.bounds = [(0, 30), (-5, 5), (-5, 5), (0.95, 1.05)]
        shapes = [histosys(n, *(self.main + x)) for n, x in zip("ab", self.shifts, strict=True)]
        backgrounds = [(self.main, [*shapes, modifier("k", "normfactor")]), (self.negative, [])]
        settings = [{"name": "k", "bounds": [[0.95, 1.05]]}, {"name": "mu", "bounds": [[0, 30]]}]
        self.workspace = read_workspace(
            one_channel(self.signal, backgrounds, self.counts, settings)
        )

    def loss(self, x):
        mu, *alphas, k = np.asarray(x)[..., None]
        main = self.main
        for a, (down, up) in zip(alphas, self.shifts, strict=True):
            bend = np.where(abs(a) > 1, abs(a), (15 * a**2 - 10 * a**4 + 3 * a**6) / 8)
            main = main + a * (up - down) / 2 + bend * (up + down) / 2
        expected = mu * self.signal + k * main + self.negative
        terms = expected - self.counts * np.log(np.maximum(expected, 1e-9))
        return terms.sum(axis=-1) + (alphas[0][..., 0] ** 2 + alphas[1][..., 0] ** 2) / 2

    def brute_force(self, mu=None):
        """The best point of a grid in each quadrant of the systematics, polished."""
        bounds, found = [self.bounds[0] if mu is None else (mu, mu), *self.bounds[1:]], []
        alpha, mus = np.linspace(0.05, 4, 14), np.linspace(0, 8, 9) if mu is None else [mu]
        for a, b in [(1, 1), (1, -1), (-1, 1), (-1, -1)]:
            grid = np.reshape(np.meshgrid(mus, a * alpha, b * alpha, [0.95, 1, 1.05]), (4, -1))
            start = grid[:, self.loss(grid).argmin()]
            found.append(optimize.minimize(self.loss, start, bounds=bounds, tol=1e-13))
        return min(found, key=lambda fit: fit.fun)


@pytest.mark.filterwarnings("ignore:.*(rests on the bound|is negative in the bin|is asymptotic)")
@pytest.mark.parametrize("seed", range(12))
def test_random_workspaces_against_brute_force(seed):
    case = RandomCase(seed)
    best = case.brute_force()
    fit = bat.bat_findmode(case.workspace.posterior(), seed=1).result
    assert case.loss([fit[name] for name in ("mu", "a", "b", "k")]) < best.fun + 1e-5
    mu = best.x[0] + 3
    found = case.workspace.cls(mu)
    # The expected values give the Asimov statistic, and with that the observed one gives q.
    root = stats.norm.isf(found.expected[2] / 2)
    q = 2 * (case.brute_force(mu).fun - best.fun)
    score = np.sqrt(q) - root if q <= root**2 else (q - root**2) / (2 * root)
    exact = stats.norm.sf(score + root) / stats.norm.sf(score)
    assert found.observed == pytest.approx(exact, rel=1e-3)


def test_a_limit_that_rests_on_the_bound_of_the_signal_or_on_few_events():
    weak = read_workspace(one_channel([0.5], [([100], [])], [100]))
    with pytest.warns(bat.BATWarning, match="bound of the parameter of interest: mu at 10"):
        bat.bat_sample(weak.posterior(), bat.GridSampler(), seed=1)
    assert weak.cls_limit().observed > 10
    with pytest.warns(bat.BATWarning, match="only about 0.5 background events"):
        read_workspace(one_channel([1], [([0.5], [])], [0])).cls_limit()


@pytest.mark.slow
def test_compiled_fits_of_a_batch_are_checked_too():
    bounds = [{"name": "mu", "bounds": [[-0.5, 10]]}]
    workspace = read_workspace(one_channel([2, 3], [([20, 0.6], [])], [19, 0], bounds))
    toys = [workspace.data | {"observed": np.array([19.0, n])} for n in [4] * 33 + [0, 5]]
    with pytest.warns(bat.BATWarning, match="1 of 35 fits came with warnings: 33.*is negative"):
        bat.bat_batch(bat.bat_findmode, workspace.posterior(), toys, seed=1)
