"""Families with a density on the line, and densities on a grid.

Other packages use the families, `GridDensity`, and the variates `LogGamma` and `LogitBeta`.
"""

from batjax.distributions.families.continuous._bessel import (
    NormalInverseGaussian as NormalInverseGaussian,
)
from batjax.distributions.families.continuous._bessel import Rician as Rician
from batjax.distributions.families.continuous._bounded import CircularUniform as CircularUniform
from batjax.distributions.families.continuous._bounded import LogUniform as LogUniform
from batjax.distributions.families.continuous._bounded import PowerLaw as PowerLaw
from batjax.distributions.families.continuous._bounded import Sine as Sine
from batjax.distributions.families.continuous._bounded import Triangular as Triangular
from batjax.distributions.families.continuous._bounded import Uniform as Uniform
from batjax.distributions.families.continuous._bounded import VonMises as VonMises
from batjax.distributions.families.continuous._bounded import VonMisesOnTurn as VonMisesOnTurn
from batjax.distributions.families.continuous._elementary import Cosine as Cosine
from batjax.distributions.families.continuous._elementary import JohnsonSU as JohnsonSU
from batjax.distributions.families.continuous._elementary import Kumaraswamy as Kumaraswamy
from batjax.distributions.families.continuous._elementary import Lindley as Lindley
from batjax.distributions.families.continuous._elementary import LogLogistic as LogLogistic
from batjax.distributions.families.continuous._extreme import Exponential as Exponential
from batjax.distributions.families.continuous._extreme import Frechet as Frechet
from batjax.distributions.families.continuous._extreme import Gumbel as Gumbel
from batjax.distributions.families.continuous._extreme import Pareto as Pareto
from batjax.distributions.families.continuous._extreme import Rayleigh as Rayleigh
from batjax.distributions.families.continuous._extreme import Weibull as Weibull
from batjax.distributions.families.continuous._gamma import Beta as Beta
from batjax.distributions.families.continuous._gamma import BetaPrime as BetaPrime
from batjax.distributions.families.continuous._gamma import Chi as Chi
from batjax.distributions.families.continuous._gamma import Chisq as Chisq
from batjax.distributions.families.continuous._gamma import FDist as FDist
from batjax.distributions.families.continuous._gamma import Gamma as Gamma
from batjax.distributions.families.continuous._gamma import InverseGamma as InverseGamma
from batjax.distributions.families.continuous._gamma import InverseGaussian as InverseGaussian
from batjax.distributions.families.continuous._generalized import (
    GeneralizedExtremeValue as GeneralizedExtremeValue,
)
from batjax.distributions.families.continuous._generalized import (
    GeneralizedPareto as GeneralizedPareto,
)
from batjax.distributions.families.continuous._generalized import (
    PGeneralizedGaussian as PGeneralizedGaussian,
)
from batjax.distributions.families.continuous._gridded import GridDensity as GridDensity
from batjax.distributions.families.continuous._gridded import Histogram as Histogram
from batjax.distributions.families.continuous._gridded import axes_of as axes_of
from batjax.distributions.families.continuous._gridded import bin_volumes as bin_volumes
from batjax.distributions.families.continuous._lines import LogGamma as LogGamma
from batjax.distributions.families.continuous._lines import LogitBeta as LogitBeta
from batjax.distributions.families.continuous._noncentral import NoncentralBeta as NoncentralBeta
from batjax.distributions.families.continuous._noncentral import NoncentralChisq as NoncentralChisq
from batjax.distributions.families.continuous._noncentral import NoncentralF as NoncentralF
from batjax.distributions.families.continuous._noncentral import NoncentralT as NoncentralT
from batjax.distributions.families.continuous._normal import HalfNormal as HalfNormal
from batjax.distributions.families.continuous._normal import Levy as Levy
from batjax.distributions.families.continuous._normal import LogNormal as LogNormal
from batjax.distributions.families.continuous._normal import Normal as Normal
from batjax.distributions.families.continuous._normal import SkewNormal as SkewNormal
from batjax.distributions.families.continuous._normal import SplitNormal as SplitNormal
from batjax.distributions.families.continuous._physics import Argus as Argus
from batjax.distributions.families.continuous._physics import BreitWigner as BreitWigner
from batjax.distributions.families.continuous._physics import CrystalBall as CrystalBall
from batjax.distributions.families.continuous._physics import DoubleCrystalBall as DoubleCrystalBall
from batjax.distributions.families.continuous._physics import Kolmogorov as Kolmogorov
from batjax.distributions.families.continuous._physics import Landau as Landau
from batjax.distributions.families.continuous._physics import Voigt as Voigt
from batjax.distributions.families.continuous._polynomial import Bernstein as Bernstein
from batjax.distributions.families.continuous._polynomial import Chebyshev as Chebyshev
from batjax.distributions.families.continuous._symmetric import Cauchy as Cauchy
from batjax.distributions.families.continuous._symmetric import HalfCauchy as HalfCauchy
from batjax.distributions.families.continuous._symmetric import Laplace as Laplace
from batjax.distributions.families.continuous._symmetric import Logistic as Logistic
from batjax.distributions.families.continuous._symmetric import StudentT as StudentT
