"""Tails: whether the default sampler reaches them, and whether its quoted errors are true."""

import warnings

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import batjax as bat
from batjax import distributions as dist
from reference_problems import local
from reference_problems.checks import column, mean_and_error

SEEDS, TAIL = 40, 0.001
LARGEST_MEAN, SD_RANGE = 4 / SEEDS**0.5, (0.6, 1.4)
NODES = np.linspace(-8, 8, 4001)


class NormalMixture:
    """A normal whose location and scale are functions of a standard normal."""

    def __init__(self, loc, scale):
        self._parts = stats.norm(loc(NODES), scale(NODES))
        self._weights = stats.norm.pdf(NODES) / stats.norm.pdf(NODES).sum()

    def mean(self):
        return self._weights @ self._parts.mean()

    def ppf(self, level):
        return optimize.brentq(lambda x: self._weights @ self._parts.cdf(x) - level, -1e3, 1e3)


def funnel():
    """As a bare density, so that no transform of a prior removes it."""

    def logdensity(p):
        return -0.5 * p["v"] ** 2 + dist.Normal(0, jnp.exp(p["v"])).loglikelihood(p["x"])

    exact = {"v": stats.norm(), "x[0]": NormalMixture(np.zeros_like, np.exp)}
    return bat.LogFuncDensity(logdensity, like={"v": 0.0, "x": np.zeros(2)}), exact


def funnel_in_ten_dimensions():
    exact = {
        "x[0]": stats.norm(0, 1.5),
        "x[1]": NormalMixture(np.zeros_like, lambda v: np.exp(0.75 * v)),
    }
    return local.bare_funnel(10, 1.5), exact


def banana():
    def logdensity(p):
        return -0.5 * (p["x"] ** 2 + ((p["y"] - p["x"] ** 2) / 0.3) ** 2)

    exact = {"x": stats.norm(), "y": NormalMixture(np.square, lambda x: 0.3)}
    return bat.LogFuncDensity(logdensity, like={"x": 0.0, "y": 0.0}), exact


def heavy_tail():
    density = bat.LogFuncDensity(
        lambda p: dist.StudentT(4, 0, 1).loglikelihood(p["x"]), like={"x": np.zeros(4)}
    )
    return density, dict.fromkeys(["x[0]", "x[3]"], stats.t(4))


def hard_edge():
    """One edge is the prior's, and the other is hidden in the likelihood."""
    prior = {"s": dist.Uniform(0, 10), "b": dist.Normal(0, 1)}
    density = bat.PosteriorDensity(lambda p: jnp.where(p["b"] > 0.5, -2 * p["s"], -jnp.inf), prior)
    return density, {"s": stats.truncexpon(20, scale=0.5), "b": stats.truncnorm(0.5, np.inf)}


def _measure(density, exact, seeds):
    """By label and silent run: the mass beyond each exact quantile, and the pull of the mean."""
    ends = {label: (law.ppf(TAIL), law.ppf(1 - TAIL)) for label, law in exact.items()}
    found, costs = {label: [] for label in exact}, []
    for seed in range(seeds):
        try:
            with warnings.catch_warnings(action="error", category=bat.BATWarning):
                run = bat.bat_sample(density, seed=seed, progress=False)
        except (bat.BATWarning, bat.ConvergenceError):
            continue
        costs.append(run.info["evaluations"] / run.info["ess"])
        for label, (lower, upper) in ends.items():
            one = column(run.result, label)
            mean, error = mean_and_error(one)
            masses = (
                np.average(beyond, weights=one.weight) for beyond in (one.v < lower, one.v > upper)
            )
            found[label].append([*masses, (mean - exact[label].mean()) / error])
    return {label: np.reshape(rows, (-1, 3)).T for label, rows in found.items()}, costs


def run(report, quick):
    if quick:
        return
    report.text(
        f"Over {SEEDS} seeds, the mass beyond the exact {TAIL:.1%} and {1 - TAIL:.1%} quantiles "
        "must be right within four errors of its mean. The pulls of the mean must average to "
        f"within ±{LARGEST_MEAN:.2f}, with a standard deviation within {SD_RANGE}. A run that "
        "warns is left out, and a tenth of them may."
    )
    report.table(
        "problem",
        "label",
        "silent runs",
        "evaluations per ESS",
        "below, ‰",
        "above, ‰",
        "pulls",
        "verdict",
    )
    for build in (funnel, funnel_in_ten_dimensions, banana, heavy_tail, hard_edge):
        found, costs = _measure(*build(), SEEDS)
        for label, (*masses, pulls) in found.items():
            tails = [(x.mean() / TAIL, x.std(ddof=1) / len(x) ** 0.5 / TAIL) for x in masses]
            sound = (
                all(abs(mean - 1) < 4 * error for mean, error in tails)
                and len(pulls) >= 0.9 * SEEDS
            )
            sound &= (
                abs(pulls.mean()) <= LARGEST_MEAN
                and SD_RANGE[0] <= pulls.std(ddof=1) <= SD_RANGE[1]
            )
            report.row(
                build.__name__,
                label,
                len(pulls),
                f"{np.median(costs):.1f}",
                *(f"{mean:.2f} ± {error:.2f}" for mean, error in tails),
                f"{pulls.mean():+.2f} ± {pulls.std(ddof=1):.2f}",
                report.require(sound, f"{build.__name__}, {label}: tails and errors"),
            )
