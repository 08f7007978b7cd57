"""One or more members of every family, each with an independent reference where SciPy has one."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from batjax import distributions as dist


def philox(seed):
    return jax.random.key(seed, impl="philox4x32")


class Moyal(dist.Distribution):
    """A user's family: a log-density and a support, and nothing else."""

    support = dist.Support()

    def __init__(self, loc=0.0, scale=1.0):
        self.loc, self.scale = loc, scale

    def logpdf(self, x):
        y = (x - self.loc) / self.scale
        return -0.5 * (y + jnp.exp(-y) + math.log(2 * math.pi)) - jnp.log(self.scale)


def bell(x):
    return 3 * jnp.exp(-((x - 1) ** 2) / 8)


class Planck(dist.Distribution):
    """A user's discrete family."""

    support = dist.Support(0, math.inf, discrete=True)

    def __init__(self, rate=1.0):
        self.rate = rate

    def logpdf(self, k):
        return jnp.log(-jnp.expm1(-self.rate)) - self.rate * k


COUNTS, EDGES = np.array([2.0, 5.0, 1.0, 3.0]), np.array([0.0, 0.5, 2.0, 3.0, 3.25])
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
LOC = np.array([1.0, -2.0, 0.5])

CONTINUOUS = {
    "Normal": (dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    "LogNormal": (dist.LogNormal(0.3, 0.6), stats.lognorm(0.6, scale=math.exp(0.3))),
    "HalfNormal": (dist.HalfNormal(1.5), stats.halfnorm(scale=1.5)),
    "SkewNormal": (dist.SkewNormal(1.0, 2.0, 3.0), stats.skewnorm(3, 1, 2)),
    "SplitNormal": (dist.SplitNormal(1.0, 0.5, 2.0), None),
    "Levy": (dist.Levy(0.0, 2.0), stats.levy(0, 2)),
    "Uniform": (dist.Uniform(0.0, 5.0), stats.uniform(0, 5)),
    "CircularUniform": (dist.CircularUniform(0.0, 360.0), stats.uniform(0, 360)),
    "LogUniform": (dist.LogUniform(0.1, 30.0), stats.loguniform(0.1, 30)),
    "PowerLaw": (dist.PowerLaw(-2.35, 0.5, 30.0), stats.truncpareto(1.35, 60, scale=0.5)),
    "PowerLaw from 0": (dist.PowerLaw(2.0, 0.0, 5.0), stats.powerlaw(3, scale=5)),
    "Sine": (dist.Sine(), stats.anglit(np.pi / 2, 2)),
    "Triangular": (dist.Triangular(0.0, 4.0, 1.0), stats.triang(0.25, 0, 4)),
    "VonMises": (dist.VonMises(0.5, 2.0), stats.vonmises_line(2, 0.5)),
    "Cauchy": (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    "HalfCauchy": (dist.HalfCauchy(2.0), stats.halfcauchy(scale=2)),
    "StudentT": (dist.StudentT(5.5, 1.0, 2.0), stats.t(5.5, 1, 2)),
    "Laplace": (dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    "Logistic": (dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    "Exponential": (dist.Exponential(2.0), stats.expon(scale=2)),
    "Weibull": (dist.Weibull(1.7, 2.0), stats.weibull_min(1.7, scale=2)),
    "Rayleigh": (dist.Rayleigh(2.0), stats.rayleigh(scale=2)),
    "Frechet": (dist.Frechet(5.5, 2.0), stats.invweibull(5.5, scale=2)),
    "Gumbel": (dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    "Pareto": (dist.Pareto(5.5, 2.0), stats.pareto(5.5, scale=2)),
    "Gamma": (dist.Gamma(3.0, 2.0), stats.gamma(3, scale=2)),
    "Chisq": (dist.Chisq(5.0), stats.chi2(5)),
    "Chi": (dist.Chi(3.0), stats.chi(3)),
    "InverseGamma": (dist.InverseGamma(5.5, 2.0), stats.invgamma(5.5, scale=2)),
    "Beta": (dist.Beta(2.0, 3.5), stats.beta(2, 3.5)),
    "FDist": (dist.FDist(5.0, 11.0), stats.f(5, 11)),
    "InverseGaussian": (dist.InverseGaussian(1.5, 2.0), stats.invgauss(0.75, scale=2)),
    "BetaPrime": (dist.BetaPrime(2.5, 5.5), stats.betaprime(2.5, 5.5)),
    "Cosine": (dist.Cosine(2.0, 2.0), stats.cosine(2, 2 / math.pi)),
    "GeneralizedExtremeValue": (
        dist.GeneralizedExtremeValue(1.0, 2.0, 0.15),
        stats.genextreme(-0.15, 1, 2),
    ),
    "GeneralizedExtremeValue, bounded": (
        dist.GeneralizedExtremeValue(1.0, 2.0, -0.05),
        stats.genextreme(0.05, 1, 2),
    ),
    "GeneralizedPareto": (dist.GeneralizedPareto(0.0, 2.0, 0.15), stats.genpareto(0.15, 0, 2)),
    "JohnsonSU": (dist.JohnsonSU(1.0, 2.0, 0.7, 1.6), stats.johnsonsu(0.7, 1.6, 1, 2)),
    "Kumaraswamy": (dist.Kumaraswamy(2.0, 3.5), None),
    "Lindley": (dist.Lindley(0.6), None),
    "LogLogistic": (dist.LogLogistic(2.0, 5.5), stats.fisk(5.5, scale=2)),
    "NormalInverseGaussian": (dist.NormalInverseGaussian(1.0, 1.5, 0.6, 0.8), None),
    "PGeneralizedGaussian": (dist.PGeneralizedGaussian(1.0, 2.0, 3.0), stats.gennorm(3, 1, 2)),
    "Rician": (dist.Rician(3.0, 2.0), stats.rice(1.5, scale=2)),
    "Kolmogorov": (dist.Kolmogorov(), stats.kstwobign()),
    "NoncentralChisq": (dist.NoncentralChisq(4.0, 3.0), stats.ncx2(4, 3)),
    "NoncentralT": (dist.NoncentralT(6.0, 1.5), stats.nct(6, 1.5)),
    "NoncentralF": (dist.NoncentralF(5.0, 11.0, 3.0), stats.ncf(5, 11, 3)),
    "NoncentralBeta": (dist.NoncentralBeta(2.0, 3.5, 3.0), None),
    "CrystalBall": (dist.CrystalBall(1.2, 6.5, 1.0, 2.0), stats.crystalball(1.2, 6.5, 1, 2)),
    "DoubleCrystalBall": (dist.DoubleCrystalBall(1.2, 6.5, 0.5, 8.0, 1.0, 2.0), None),
    "Bernstein": (dist.Bernstein([0.0, 1.0, 0.0, 0.0], 1.0, 5.0), stats.beta(2, 3, 1, 4)),
    "Chebyshev": (dist.Chebyshev([-0.5, 0.2, 0.1], 0.0, 5.0), None),
    "Normalized": (
        dist.Normalized(bell, 0.0, 6.0),
        stats.truncnorm(-0.5, 2.5, 1, 2),
    ),
    "Convolved": (
        dist.Convolved(dist.Normal(1.0, 1.6), dist.Normal(0.0, 1.2), 0.0, 6.0),
        None,
    ),
    "BreitWigner": (dist.BreitWigner(91.0, 2.5), stats.rel_breitwigner(36.4, scale=2.5)),
    "Voigt": (dist.Voigt(1.0, 2.0, 0.5), None),
    "Landau": (dist.Landau(1.0, 2.0), stats.landau(1 + 2 * math.log(math.pi / 2), math.pi)),
    "Argus": (dist.Argus(1.5, 5.0), stats.argus(1.5, scale=5)),
    "Truncated": (
        dist.Truncated(dist.Normal(1.0, 2.0), 0.0, 6.0),
        stats.truncnorm(-0.5, 2.5, 1, 2),
    ),
    "Affine": (dist.Affine(dist.Gumbel(), 1.0, -2.0), stats.gumbel_l(1, 2)),
    "MixtureModel": (
        dist.MixtureModel([dist.Normal(-1.0, 0.5), dist.Logistic(2.0)], [0.3, 0.7]),
        None,
    ),
    "Histogram": (
        dist.Histogram(COUNTS, EDGES),
        stats.rv_histogram((COUNTS, EDGES), density=False),
    ),
    "user": (Moyal(1.0, 2.0), stats.moyal(1, 2)),
}

DISCRETE = {
    "Poisson": (dist.Poisson(4.5), stats.poisson(4.5)),
    "Binomial": (dist.Binomial(20, 0.3), stats.binom(20, 0.3)),
    "Bernoulli": (dist.Bernoulli(0.3), stats.bernoulli(0.3)),
    "Geometric": (dist.Geometric(0.3), stats.geom(0.3, loc=-1)),
    "NegativeBinomial": (dist.NegativeBinomial(2.5, 0.3), stats.nbinom(2.5, 0.3)),
    "BetaBinomial": (dist.BetaBinomial(20, 2.0, 3.5), stats.betabinom(20, 2, 3.5)),
    "Skellam": (dist.Skellam(4.5, 2.0), stats.skellam(4.5, 2)),
    "DiscreteUniform": (dist.DiscreteUniform(-2, 6), stats.randint(-2, 7)),
    "Hypergeometric": (dist.Hypergeometric(12, 30, 15), stats.hypergeom(42, 12, 15)),
    "Categorical": (
        dist.Categorical([0.2, 0.45, 0.35]),
        stats.rv_discrete(values=([0, 1, 2], [0.2, 0.45, 0.35])),
    ),
    "DiscreteNonParametric": (
        dist.DiscreteNonParametric([2.5, -1.0, 0.3], [0.2, 0.45, 0.35]),
        None,
    ),
    "Dirac": (dist.Dirac(1.5), None),
    "Truncated": (dist.Truncated(dist.Poisson(4.5), 2, 9), None),
    "Censored": (dist.Censored(dist.Poisson(4.5), 2, 7), None),
    "Affine": (dist.Affine(dist.Binomial(6, 0.3), 0.7, -0.1), None),
    "MixtureModel": (dist.MixtureModel([dist.Dirac(0.0), dist.Poisson(4.5)], [0.3, 0.7]), None),
    "user": (Planck(0.4), stats.planck(0.4)),
}

_GRID = (
    np.array([[1.0, 4.0, 2.0], [3.0, 1.0, 5.0]]),
    [np.array([0, 1, 3.0]), np.array([0, 1, 2, 4.0])],
)

MULTIVARIATE = {
    "MvNormal": (dist.MvNormal(LOC, COV), stats.multivariate_normal(LOC, COV).logpdf),
    "MvStudentT": (dist.MvStudentT(9.0, LOC, COV), stats.multivariate_t(LOC, COV, 9).logpdf),
    "Dirichlet": (dist.Dirichlet([2.0, 0.8, 4.0]), stats.dirichlet([2, 0.8, 4]).logpdf),
    "Multinomial": (
        dist.Multinomial(12, [0.2, 0.5, 0.3]),
        stats.multinomial(12, [0.2, 0.5, 0.3]).logpmf,
    ),
    "Product": (
        dist.Product([dist.Normal(1.0, 2.0), dist.LogNormal(0.0, 0.5)]),
        lambda x: stats.norm(1, 2).logpdf(x[0]) + stats.lognorm(0.5).logpdf(x[1]),
    ),
    "MixtureModel": (
        dist.MixtureModel([dist.MvNormal(LOC, COV), dist.MvNormal(-LOC, np.eye(3))], [0.3, 0.7]),
        lambda x: np.log(
            0.3 * stats.multivariate_normal(LOC, COV).pdf(x)
            + 0.7 * stats.multivariate_normal(-LOC).pdf(x)
        ),
    ),
    "Histogram": (dist.Histogram(*_GRID), None),
    "Wishart": (dist.Wishart(5.5, COV), stats.wishart(5.5, COV).logpdf),
    "InverseWishart": (dist.InverseWishart(14.0, COV), stats.invwishart(14, COV).logpdf),
    "LKJ": (dist.LKJ(4, 1.5), None),
    "MatrixNormal": (
        dist.MatrixNormal(np.ones((2, 3)), COV[:2, :2], COV),
        stats.matrix_normal(np.ones((2, 3)), COV[:2, :2], COV).logpdf,
    ),
}
