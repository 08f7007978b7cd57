"""Best fits and errors on inputs that mislead optimisers: each is right, or loud."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import batjax as bat
from batjax import distributions as dist


def findmode(target, algorithm=None, seed=1):
    return bat.bat_findmode(target, algorithm, seed=seed, progress=False)


@pytest.mark.parametrize("optimizer", [bat.Newton, bat.NelderMead])
@pytest.mark.parametrize(
    ("time", "error", "window"), [(1187008882.43, 1e-3, 0.5), (2459000.5123, 5.5e-6, 100)]
)
def test_a_time_with_a_large_offset(optimizer, time, error, window):
    def log_likelihood(p, data):
        return -0.5 * ((p["t"] - data[0]) / data[1]) ** 2 - jnp.cosh(p["a"] - 1)

    prior = {"t": dist.Uniform(time - window, time + 2 * window), "a": dist.Uniform(-5, 5)}
    posterior = bat.PosteriorDensity(log_likelihood, prior, data=[time, error])
    found = findmode(posterior, optimizer(intervals=["t"]))
    assert abs(found.result["t"] - time) < 1e-3 * error
    assert found.info["std"] == pytest.approx({"t": error, "a": 1}, rel=1e-3)
    assert_allclose(np.subtract(found.info["intervals"]["t"], time), [-error, error], rtol=2e-3)


@pytest.mark.parametrize(
    ("degree", "optimizer"), [(2, bat.Newton), (2, bat.LBFGS), (2, bat.NelderMead), (3, bat.Newton)]
)
def test_a_polynomial_in_calendar_years(degree, optimizer):
    years = np.arange(2000.0, 2021)
    y = 1 + 0.01 * (years - 2008) ** 2 + np.random.default_rng(0).normal(0, 0.1, 21)
    posterior = bat.PosteriorDensity(
        lambda c: dist.Normal(jnp.polyval(c, years), 0.1).loglikelihood(y),
        dist.Uniform(-1e6, 1e6).iid(3) if degree == 2 else dist.Uniform(-1e9, 1e9).iid(4),
    )
    centred, cov = np.polyfit(years - 2010, y, degree, w=np.full(21, 10), cov="unscaled")
    powers = np.arange(degree, -1, -1)
    shift = special.comb(powers, powers[:, None]) * (-2010.0) ** (powers - powers[:, None])
    cov = shift @ cov @ shift.T
    found = findmode(posterior, optimizer())
    assert_allclose(np.polyval(found.result, years), np.polyval(centred, years - 2010), atol=1e-4)
    assert_allclose(found.info["cov"], cov, rtol=5e-3)


@pytest.mark.parametrize("scale", [1e33, 1e-45])
@pytest.mark.parametrize("like", [None, 1.0])
def test_a_bare_density_of_any_scale(scale, like):
    density = bat.LogFuncDensity(lambda x: -50 * (x / scale - 4) ** 2, like=like or scale)
    found = findmode(density, bat.Newton())
    assert_allclose([found.result, found.info["std"]], [4 * scale, 0.1 * scale], rtol=1e-4)


def test_a_cross_section_under_a_prior_of_many_decades():
    posterior = bat.PosteriorDensity(
        lambda p: dist.Poisson(p["cross"] * 1e48 + p["b"]).logpdf(40),
        {"cross": dist.LogUniform(1e-50, 1e-38), "b": dist.Normal(10, 1)},
    )

    def loss(x):
        return np.sum(x) - 40 * np.log(np.sum(x)) + np.log(x[0]) + 0.5 * (x[1] - 10) ** 2

    exact = optimize.minimize(loss, [30, 10], tol=1e-10).x
    assert_allclose(list(findmode(posterior).result.values()), exact * [1e-48, 1], rtol=1e-4)


def test_a_mode_on_the_kink_of_a_morphed_template():
    nominal, up, down = np.array([[100.0, 80, 60], [115, 90, 62], [110, 85, 70]])
    counts = nominal - [6, 4, 3]

    def log_likelihood(p):
        a = p["alpha"]
        shift = jnp.where(a > 0, a * (up - nominal), -a * (down - nominal))
        return dist.Poisson(nominal + shift).loglikelihood(counts) - 0.5 * (p["mu"] - 1) ** 2

    posterior = bat.PosteriorDensity(
        log_likelihood, {"mu": dist.Uniform(-5, 5), "alpha": dist.Normal(0, 1)}
    )
    with pytest.warns(bat.BATWarning, match="kink.* along alpha"):
        found = findmode(posterior, bat.Newton(intervals=True))
    assert found.result == pytest.approx({"mu": 1, "alpha": 0}, abs=1e-3)

    def drop(alpha):
        return found.info["logd"] - posterior.logdensity({"mu": 1.0, "alpha": alpha}) - 0.5

    ends = [optimize.brentq(drop, 0, side) for side in (-3, 3)]
    assert_allclose(found.info["intervals"]["alpha"], ends, rtol=2e-3)
    assert found.info["std"] == pytest.approx({"mu": 1, "alpha": np.ptp(ends) / 2}, rel=0.1)


@pytest.mark.parametrize(
    ("seed", "prior"),
    [(0, dist.Uniform(0, 100)), (1, dist.Uniform(0, 100)), (0, dist.Normal(40.5, 30))],
)
def test_a_change_point_ends_on_the_highest_step(seed, prior):
    t = np.arange(100.0)
    counts = np.random.default_rng(seed).poisson(np.where(t < 40, 5, 3.5))
    posterior = bat.PosteriorDensity(
        lambda p, n: dist.Poisson(jnp.where(t < p["t0"], p["a"], p["b"])).loglikelihood(n),
        {"t0": prior, "a": dist.Uniform(0, 20), "b": dist.Uniform(0, 20)},
        data=counts,
    )
    steps = [
        dist.Poisson(np.where(t < k, counts[:k].mean(), counts[k:].mean())).loglikelihood(counts)
        + prior.logpdf(np.clip(40.5, k - 1, k))
        for k in range(1, 100)
    ]
    with pytest.warns(bat.BATWarning, match="along t0.*higher (step|maximum) may exist"):
        found = findmode(posterior, seed=seed)
    assert found.info["logd"] == pytest.approx(max(steps) - 2 * np.log(20), abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*a higher one may exist")
def test_a_frequency_among_many_aliases():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 100, 60)
    y = np.sin(2.3 * t + 1) + rng.normal(0, 0.5, 60)
    posterior = bat.PosteriorDensity(
        lambda p: dist.Normal(p["a"] * jnp.sin(p["f"] * t + p["phi"]), 0.5).loglikelihood(y),
        {"a": dist.Uniform(0, 5), "f": dist.Uniform(0.1, 5), "phi": dist.CircularUniform()},
    )
    for seed in range(3):
        assert findmode(posterior, seed=seed).result["f"] == pytest.approx(2.3, abs=0.015)


def test_single_precision_inside_the_likelihood_is_no_kink():
    x = np.random.default_rng(0).normal(3, 2, 200).astype(np.float32)
    posterior = bat.PosteriorDensity(
        lambda p: -0.5 * jnp.sum(((x - p.astype(np.float32)) / 2) ** 2), dist.Uniform(-10, 10)
    )
    found = findmode(posterior)
    assert_allclose([found.result, found.info["std"]], [x.mean(), 2 / 200**0.5], rtol=2e-3)


def test_a_saddle_and_a_bound_with_no_slope_are_left():
    def log_likelihood(p):
        return -((p["x"] ** 2 - 1) ** 2) + dist.Normal(0, jnp.hypot(1, p["jitter"])).logpdf(2.0)

    prior = {"x": dist.Uniform(-3, 3), "jitter": dist.Uniform(0, 10)}
    search = bat.Newton(init={"x": 0, "jitter": 0})
    found = findmode(bat.PosteriorDensity(log_likelihood, prior), search)
    assert_allclose(np.abs(list(found.result.values())), [1, 3**0.5], rtol=1e-5)


def test_a_wall_across_one_parameter_is_named():
    def log_likelihood(p):
        value = -0.5 * ((p["x"] + 1) ** 2 + (p["y"] - p["x"]) ** 2)
        return jnp.where(p["x"] > 0.3, value, -jnp.inf)

    posterior = bat.PosteriorDensity(log_likelihood, dict.fromkeys("xy", dist.Uniform(-5, 5)))
    with pytest.warns(bat.BATWarning, match="ends at its maximum along x"):
        found = findmode(posterior)
    assert found.result == pytest.approx({"x": 0.3, "y": 0.3}, abs=1e-4)
    assert found.info["std"] == pytest.approx({"x": np.nan, "y": 1}, nan_ok=True)


def test_a_curved_ridge_has_no_covariance():
    posterior = bat.PosteriorDensity(
        lambda p: dist.Poisson(p["a"] * p["b"]).logpdf(1000),
        dict.fromkeys("ab", dist.Uniform(1, 99)),
    )
    for seed in range(3):
        with pytest.warns(bat.BATWarning, match="flat"):
            found = findmode(posterior, seed=seed)
        assert found.result["a"] * found.result["b"] == pytest.approx(1000, rel=1e-4)
        assert np.isnan(found.info["cov"]).all()


def test_densities_without_a_maximum_are_refused():
    separable = bat.LogFuncDensity(
        lambda p: jax.nn.log_sigmoid(p["b"] * np.arange(1, 5)).sum(), like={"b": 0.0}
    )
    with pytest.raises(bat.ConvergenceError, match="as b goes to inf"):
        findmode(separable)
    funnel = bat.PosteriorDensity(
        lambda p: dist.Normal(p["theta"], 2).loglikelihood(np.array([3.1, -0.4, 5.2, 1.8])),
        {
            "mu": dist.Normal(0, 5),
            "tau": dist.HalfCauchy(5),
            "theta": lambda mu, tau: dist.Normal(mu, tau).iid(4),
        },
    )
    with pytest.raises(bat.ConvergenceError, match="without limit as tau nears"):
        findmode(funnel)
    rosenbrock = bat.LogFuncDensity(
        lambda x: -((1 - x[0]) ** 2) - 100 * (x[1] - x[0] ** 2) ** 2, like=[-1.2, 1.0]
    )
    with pytest.raises(bat.ConvergenceError, match="still rising after 3 steps"):
        findmode(rosenbrock, bat.Newton(maxiters=3))


def test_bounded_quadratics_agree_with_least_squares():
    prior, rng = dist.Uniform(0, 1).iid(8), np.random.default_rng(3)
    posterior = bat.PosteriorDensity(lambda x, d: -0.5 * jnp.sum((d[0] @ x - d[1]) ** 2), prior)
    for case in range(20):
        matrix = rng.normal(size=(12, 8)) * 10 ** rng.uniform(0, 2, 8) + rng.normal(0, 30, (12, 1))
        # Every other maximum lies on its bounds with no slope, as that of Asimov data does.
        truth = rng.uniform(-0.4, 1.4, 8)
        y = matrix @ (np.clip(truth, 0, 1) if case % 2 else truth)
        exact = optimize.lsq_linear(matrix, y, (0, 1), method="bvls", tol=1e-14).x
        found = findmode(posterior.with_data((matrix, y)), bat.Newton(nstarts=1))
        free = (exact > 1e-9) & (exact < 1 - 1e-9)
        assert_allclose(found.result, exact, atol=1e-4)
        assert found.info["at_bound"] == tuple(f"v[{i}]" for i in np.flatnonzero(~free))
        cov = np.linalg.inv(matrix[:, free].T @ matrix[:, free])
        assert_allclose(found.info["std"][free], np.sqrt(np.diag(cov)), rtol=1e-4)


def test_bounds_that_move_a_simplex_and_an_angle():
    prior = {
        "x": dist.Normal(0, 1),
        "y": lambda x: dist.Uniform(x, x + 1),
        "w": dist.Dirichlet(np.ones(3)),
        "phi": dist.CircularUniform(),
        "twice": lambda x: 2 * x,
    }

    def log_likelihood(p):
        shares = 30 * jnp.log(p["w"][0]) + 10 * jnp.log(p["w"][2])
        return -0.5 * (p["y"] - 3) ** 2 + shares + 100 * jnp.cos(p["phi"] + 0.01)

    found = findmode(bat.PosteriorDensity(log_likelihood, prior), bat.Newton(trafo=None))
    best, std = found.result, found.info["std"]
    assert_allclose([best["x"], best["y"], best["twice"]], [1, 2, 2], atol=1e-5)
    assert_allclose(best["w"], [0.75, 0, 0.25], atol=1e-5)
    assert np.sin((best["phi"] + 0.01) / 2) == pytest.approx(0, abs=1e-6)
    assert found.info["at_bound"] == ("y", "w[1]")
    assert best["w"][1] == 0
    assert np.isnan(std["w"][1])
    assert_allclose(std["w"][[0, 2]], (0.75 * 0.25 / 40) ** 0.5, rtol=1e-4)
    assert_allclose([std["x"], std["twice"], std["phi"]], [0.5**0.5, 2**0.5, 0.1], rtol=1e-4)


def test_the_likelihood_is_traced_once_and_a_second_call_compiles_nothing(caplog):
    traces = []

    def log_likelihood(p, y):
        traces.append(p)
        return dist.Normal(p["mu"], p["sigma"]).loglikelihood(y)

    prior = {"mu": dist.Normal(0, 5), "sigma": dist.Uniform(0, 5)}
    posterior = bat.PosteriorDensity(log_likelihood, prior, data=[1.0, 2, 4, 3])
    assert findmode(posterior).algorithm == bat.Newton()
    # Two more tell whether it is the same from call to call.
    assert len(traces) == 1 + 2
    search = bat.Newton(intervals=True, contours=[("mu", "sigma")], profile={"mu": [1, 2]})
    with jax.log_compiles():
        findmode(posterior.with_data([0.0, 2, 1, 3]), search)
    assert len(traces) == 2 * (1 + 2)
    assert "Compiling" not in caplog.text
