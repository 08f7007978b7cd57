"""The three test densities of the BAT.jl paper, and the tests that samples of them must pass.

All are normalised. Their exact draws and cdfs come from NumPy and SciPy.
"""

import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import batjax as bat

# A true sampler fails any one test with about this probability.
SIGNIFICANCE = 1e-4
LARGEST_PULL = 4.0
# In the tails of a Cauchy density, trajectories would run to any depth that is allowed.
KERNELS = {"MH": bat.MetropolisHastings(), "HMC": bat.HamiltonianMC(max_depth=6)}


@dataclass
class Problem:
    ndim: int

    @property
    def density(self):
        return bat.LogFuncDensity(self.logpdf, like=self.mode)

    def draw(self, count=200_000):
        x = self.from_uniform(np.random.default_rng(self.ndim).uniform(size=(count, self.ndim)))
        return bat.DensitySampleVector(x, None)


@dataclass
class Normal(Problem):
    name, ahmi_reach = "normal", 20

    def __post_init__(self):
        index = np.arange(self.ndim)
        self.mean = self.mode = 15.0 - 5 * index
        sd = 1.5 + index
        self.variance, self.variance_of_square = sd**2, 2 * sd**4
        self._factor = sd[:, None] * np.linalg.cholesky(0.4 ** abs(index[:, None] - index))
        self._inverse = np.linalg.inv(self._factor)

    def logpdf(self, x):
        constant = np.log(np.sqrt(2 * np.pi) * np.diag(self._factor)).sum()
        return -0.5 * jnp.sum((self._inverse @ (x - self.mean)) ** 2) - constant

    def from_uniform(self, u):
        return self.mean + stats.norm.ppf(u) @ self._factor.T

    def to_uniform(self, x):
        return stats.norm.cdf((x - self.mean) @ self._inverse.T)


@dataclass
class Cauchy(Problem):
    """With modes at ±5 in each of the first two coordinates. It has no moments."""

    name, ahmi_reach = "Cauchy", 10
    mean = variance = None

    def __post_init__(self):
        self._centre = np.where(np.arange(self.ndim) < 2, 5.0, 0.0)
        peak = optimize.minimize_scalar(lambda x: -stats.cauchy.pdf(x, [-5, 5], 4).sum(), (4, 5)).x
        self.mode = self._centre / 5 * peak

    def logpdf(self, x):
        left, right = (1 / (16 + (x + side) ** 2) for side in (self._centre, -self._centre))
        return jnp.sum(jnp.log(2 / np.pi * (left + right)))

    def from_uniform(self, u):
        return np.where(u < 0.5, -1, 1) * self._centre + stats.cauchy.ppf(2 * u % 1, 0, 4)

    def to_uniform(self, x):
        return (stats.cauchy.cdf(x, self._centre, 4) + stats.cauchy.cdf(x, -self._centre, 4)) / 2


@dataclass
class Funnel(Problem):
    """The first coordinate is the logarithm of the width of all others."""

    name, ahmi_reach = "funnel", 16

    def __post_init__(self):
        sd = self._sd = 1.0 if self.ndim == 2 else 0.25
        first = np.arange(self.ndim) == 0
        self.mean, self.mode = np.zeros(self.ndim), first * -(self.ndim - 1) * sd**2
        self.variance = np.where(first, sd**2, np.exp(2 * sd**2))
        self.variance_of_square = 3 * np.where(first, sd**4, np.exp(8 * sd**2)) - self.variance**2

    def logpdf(self, x):
        squares = (x[0] / self._sd) ** 2 + jnp.sum(x[1:] ** 2) * jnp.exp(-2 * x[0])
        constant = np.log(self._sd) + self.ndim / 2 * np.log(2 * np.pi)
        return -0.5 * squares - (self.ndim - 1) * x[0] - constant

    def from_uniform(self, u):
        z = stats.norm.ppf(u)
        return np.column_stack([self._sd * z[:, 0], z[:, 1:] * np.exp(self._sd * z[:, :1])])

    def to_uniform(self, x):
        return stats.norm.cdf(np.column_stack([x[:, 0] / self._sd, x[:, 1:] / np.exp(x[:, :1])]))


PROBLEMS = [Normal, Cauchy, Funnel]


def sample(problem, kernel, nsteps, *, thin=1, nchains=4, seed=1):
    """Chains with no transform, and the warnings they gave.

    The sampler's own checks only warn here, as in the paper: the tests below are the judge.
    """
    algorithm = bat.MCMCSampling(
        kernel,
        nchains=nchains,
        nsteps=nsteps,
        thin=thin,
        trafo=bat.NoDensityTransform(),
        convergence=bat.RankNormalizedRhatConvergence(),
        strict=False,
    )
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        run = bat.bat_sample(problem.density, algorithm, seed=seed, progress=False)
    return run.result, run.info["warnings"]


def moment_pulls(problem, samples):
    """How far means and variances are off, in Monte Carlo errors; None if there are none."""
    if problem.mean is None:
        return None
    squares = (samples.v - problem.mean) ** 2
    both = bat.DensitySampleVector(
        np.hstack([samples.v, squares]), None, samples.weight, samples.info
    )
    spread = np.append(problem.variance, problem.variance_of_square)
    error = np.sqrt(spread / bat.bat_eff_sample_size(both).result)
    return (both.mean() - np.append(problem.mean, problem.variance)) / error


def integral(samples):
    """AHMI's evidence from the bare samples, or None if it refuses them."""
    try:
        with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
            return bat.bat_integrate(samples, bat.AHMIntegration(), seed=1, progress=False).result
    except bat.ConvergenceError:
        return None


def is_unity(evidence):
    return evidence is not None and abs(evidence.log_value) <= LARGEST_PULL * evidence.log_error


def cell_pulls(problem, samples):
    """Counts of nearly independent samples in cells of equal probability, as pulls."""
    uniform = bat.DensitySampleVector(
        problem.to_uniform(samples.v), None, samples.weight, samples.info
    )
    count = int(min(bat.bat_eff_sample_size(uniform).result.min(), len(samples)) / 4)
    thinned = bat.bat_sample(uniform, bat.OrderedResampling(nsamples=count), seed=1).result
    bins = int(np.clip(np.sqrt(count / 20), 2, 30))
    counts = np.histogram2d(*thinned.v.T[:2], bins, [(0, 1), (0, 1)])[0].ravel()
    return (counts - counts.mean()) / np.sqrt(counts.mean())


def are_standard(pulls):
    return stats.chi2.sf(np.sum(pulls**2), len(pulls) - 1) > SIGNIFICANCE


def show(evidence):
    return "refused" if evidence is None else f"{evidence.value:.3f} ± {evidence.error:.3f}"
