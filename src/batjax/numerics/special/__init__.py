"""Special functions in log space. Other packages use the names imported here."""

from batjax.numerics.special._bessel import log_k1e as log_k1e
from batjax.numerics.special._incomplete import beta_tails as beta_tails
from batjax.numerics.special._incomplete import gamma_tails as gamma_tails
from batjax.numerics.special._landau import log_landau as log_landau
from batjax.numerics.special._normal import SQRT_HALF as SQRT_HALF
from batjax.numerics.special._normal import half_normal_score as half_normal_score
from batjax.numerics.special._normal import half_normal_tails as half_normal_tails
from batjax.numerics.special._normal import largest_score as largest_score
from batjax.numerics.special._normal import log_mills as log_mills
from batjax.numerics.special._normal import log_ndtr as log_ndtr
from batjax.numerics.special._normal import lower_score as lower_score
from batjax.numerics.special._normal import ndtr as ndtr
from batjax.numerics.special._normal import normal_logpdf as normal_logpdf
from batjax.numerics.special._normal import normal_score as normal_score
from batjax.numerics.special._normal import normal_tails as normal_tails
from batjax.numerics.special._normal import rough_score as rough_score
from batjax.numerics.special._series import log_chi_mgf as log_chi_mgf
from batjax.numerics.special._series import log_hyp0f1 as log_hyp0f1
from batjax.numerics.special._series import log_hyp1f1 as log_hyp1f1
from batjax.numerics.special._voigt import log_voigt as log_voigt
