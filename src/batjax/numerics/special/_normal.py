"""The standard normal's tails and their inverse, in log space.

These are the inner loop of every prior transform. They trace to a fraction of what
`jax.scipy.special.log_ndtr` and `ndtri` do, and the inverse takes a log-probability.
"""

import math

import numpy as np

from batjax.numerics import dispatch as xp
from batjax.numerics._logspace import LOG_2, LOG_2PI, polynomial
from batjax.numerics.dispatch import Array

SQRT_HALF = math.sqrt(0.5)

# |z| Φ(-|z|) / φ(z) as a series in 1/z².
_MILLS = (1.0, -1.0, 3.0, -15.0, 105.0, -945.0)

# Numerators and denominators of the quantile, from Wichura's (1988) algorithm AS 241. They hold up
# to this root of -log p; the series beyond it has polynomials in log(2πs) for its coefficients.
# fmt: off
_CENTRE = (
    (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
     45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227),
    (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751,
     21213.794301586597, 39307.89580009271, 28729.085735721943, 5226.495278852854),
)
_NEAR_TAIL = (
    (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
     1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414),
    (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851,
     0.14810397642748008, 0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09),
)
_DEEP_TAIL = (
    (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
     0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07),
    (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615,
     0.0007868691311456133, 1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15),
)
# fmt: on
_FAR_FROM = 27.0
_FAR_SERIES = (
    (0.0, -1.0),
    (-2.0, 1.0),
    (7.0, -3.0, 1 / 2),
    (-107 / 3, 17.0, -7 / 2, 1 / 3),
    (1489 / 6, -124.0, 29.0, -23 / 6, 1 / 4),
)


def _series_from(z: Array) -> float:
    """The |z| at which erfc is about to underflow."""
    return 36.0 if xp.precision(z).bits == 64 else 12.0


def largest_score(dtype: np.dtype) -> float:
    """The |z| beyond which a tail probability underflows in this type."""
    return 37.0 if np.finfo(dtype).bits == 64 else 12.0


def normal_logpdf(z: Array) -> Array:
    return -0.5 * (z * z + LOG_2PI)


def ndtr(z: Array) -> Array:
    return 0.5 * xp.erfc(-SQRT_HALF * z)


def _log_ndtr_slope(log_p: Array, z: Array) -> Array:
    # Far out, the two logarithms are too large for their difference to have any digits.
    far = z < -1e3
    deep = xp.minimum(z, -1e3)
    return xp.where(far, -deep - 1 / deep, xp.exp(xp.where(far, 0.0, normal_logpdf(z) - log_p)))


@xp.with_derivative(_log_ndtr_slope)
def log_ndtr(z: Array) -> Array:
    """log Φ(z), to full relative precision on the whole line."""
    tail = 0.5 * xp.erfc(SQRT_HALF * abs(z))
    far = z < -_series_from(z)
    lower = xp.log(xp.where(far, polynomial(_MILLS, 1 / (z * z)) / -z, tail))
    return xp.where(z < 0, lower + xp.where(far, normal_logpdf(z), 0.0), xp.log1p(-tail))


def normal_tails(z: Array) -> tuple[Array, Array]:
    return log_ndtr(z), log_ndtr(-z)


def log_mills(z: Array) -> Array:
    """`log(Φ(-z) / φ(z))`, which stays accurate where both are tiny."""
    far = z > 6
    near, deep = xp.where(far, 0.0, z), xp.where(far, z, 6.0)
    fraction = deep
    for n in range(22, 0, -1):
        fraction = deep + n / fraction
    return xp.where(far, -xp.log(fraction), log_ndtr(-near) - normal_logpdf(near))


def rough_score(log_p: Array, log_q: Array) -> Array:
    """`normal_score` to within 4.5e-4, for a first guess: Abramowitz and Stegun 26.2.23."""
    t = xp.sqrt(-2 * xp.minimum(log_p, log_q))
    s = xp.minimum(t, 1e10)
    above = polynomial((2.515517, 0.802853, 0.010328), s)
    return xp.sign(log_q - log_p) * (above / polynomial((1.0, 1.432788, 0.189269, 0.001308), s) - t)


def _far_score(log_p: Array) -> Array:
    """By the asymptotic series for z², in the inverse powers of s = -2 log p."""
    s = -2 * xp.clip(log_p, -1e30, -1.0)
    log = xp.log(s) + LOG_2PI
    terms = [polynomial(row, log) for row in _FAR_SERIES]
    return -xp.sqrt(0.5 * polynomial(terms, 1 / s) - log_p) / SQRT_HALF


@xp.with_derivative(lambda z, log_p: 1 / _log_ndtr_slope(log_p, z))
def lower_score(log_p: Array) -> Array:
    """The z with log Φ(z) = `log_p`, for probabilities up to one half."""
    q, r = 0.5 * xp.expm1(log_p + LOG_2), xp.sqrt(-log_p)
    central, near, far = q > -0.425, r < 5, r > _FAR_FROM
    x = xp.where(central, 0.180625 - q * q, xp.minimum(r, _FAR_FROM) - xp.where(near, 1.6, 5.0))
    above, below = (
        xp.where(central, polynomial(a, x), xp.where(near, polynomial(b, x), polynomial(c, x)))
        for a, b, c in zip(_CENTRE, _NEAR_TAIL, _DEEP_TAIL, strict=True)
    )
    score = xp.where(central, q, -1.0) * above / below
    return xp.choose(far, lambda: _far_score(log_p), lambda: score)


def normal_score(log_p: Array, log_q: Array) -> Array:
    """The z with log Φ(z) = `log_p` and log Φ(-z) = `log_q`, taken from the smaller tail."""
    lower = log_p < log_q
    z = lower_score(xp.where(lower, log_p, log_q))
    # The median is exactly 0, but keeps its derivative.
    z = xp.where(log_p == log_q, z - xp.stop_gradient(z), z)
    return xp.where(lower, z, -z)


def half_normal_tails(y: Array) -> tuple[Array, Array]:
    """(log cdf, log sf) of |z| at `y`."""
    near = y < 1
    inner = xp.erf(SQRT_HALF * xp.where(near, y, 0.5))
    log_outer = math.log(2) + log_ndtr(-xp.where(near, 1.0, y))
    return (
        xp.where(near, xp.log(inner), xp.log1p(-xp.exp(log_outer))),
        xp.where(near, xp.log1p(-inner), log_outer),
    )


def _half_normal_slope(y: Array) -> Array:
    return math.sqrt(math.pi / 2) * xp.exp(0.5 * y * y)


@xp.with_derivative(lambda y, p: _half_normal_slope(y))
def _half_normal_near_zero(p: Array) -> Array:
    """√2 erfinv(p) for p up to 0.1, by its Maclaurin series."""
    terms = (1, 1 / 3, 7 / 30, 127 / 630, 4369 / 22680, 34807 / 178200, 20036983 / 97297200)
    return math.sqrt(math.pi / 2) * p * polynomial(terms, math.pi / 4 * p * p)


def half_normal_score(log_p: Array, log_q: Array) -> Array:
    """The inverse of `half_normal_tails`."""
    near = log_p < np.log(0.1)
    return xp.where(
        near,
        _half_normal_near_zero(xp.exp(xp.where(near, log_p, -3.0))),
        -lower_score(log_q - math.log(2)),
    )
