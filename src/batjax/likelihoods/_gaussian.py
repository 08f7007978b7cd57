"""Measurements with normal errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from batjax.densities import Outcomes, Point
from batjax.distributions import Distribution, MvNormal, Normal
from batjax.errors import ModelError
from batjax.likelihoods._base import (
    Likelihood,
    Observations,
    Source,
    as_array,
    check,
    is_traced,
    shaped_like,
    unmasked,
    with_data,
)
from batjax.numerics import LOG_2PI, draw_normal


def _factor(cov: Any, mask: Any) -> Any:
    """The Cholesky factor, with masked measurements made independent and of unit variance."""
    xp: Any = jnp if is_traced(cov) or is_traced(mask) else np
    if mask is not None:
        cov = xp.where(mask[:, None] & mask, cov, np.eye(len(cov)))
    sd = xp.sqrt(xp.abs(xp.diag(cov)))
    symmetric = xp.all(abs(cov - cov.T) <= 1e-5 * sd[:, None] * sd)
    if xp is jnp:
        return jnp.where(symmetric, jnp.linalg.cholesky(cov), jnp.nan)
    try:
        if symmetric:
            return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        raise ModelError(
            "cov must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}. Mask a measurement that the others determine."
        ) from None
    raise ModelError("cov must be a symmetric matrix of finite numbers.")


class Gaussian(Likelihood):
    """Measurements `y` around `mean(p)`, with standard deviations `sigma` or a covariance `cov`.

    Either may be a function of the parameters too. Measurements where `mask` is false are left
    out. An array may be given as a string that names it in the posterior's `data`, and a function
    that has one more argument is handed that data.

    With `cov`, `pointwise` is the density of each measurement given all the others, which is what
    leaving one out needs. Those terms do not add up to the log-likelihood.
    """

    def __init__(
        self,
        mean: Callable[..., Any],
        y: Source,
        *,
        sigma: Source | Callable[..., Any] | None = None,
        cov: Source | Callable[..., Any] | None = None,
        mask: Source | None = None,
    ) -> None:
        if (sigma is None) == (cov is None):
            raise ModelError("Gaussian needs either sigma= or cov=.")
        self._mean, self._observed = with_data("mean", mean), Observations("y", y, mask)
        self._correlated = cov is not None
        role, given = ("cov", cov) if self._correlated else ("sigma", sigma)
        self._role, self._given = role, with_data(role, given) if callable(given) else given
        if not (callable(given) or any(isinstance(x, str) for x in (y, mask, given))):
            self._scale(None, None, *self._observed.resolve(None))

    def _spread(self, p: Point, data: Any, y: Any) -> Any:
        given = self._given(p, data) if callable(self._given) else self._given
        spread = as_array(self._role, given, data)
        allowed = [(y.size, y.size)] if self._correlated else [y.shape, ()]
        if spread.shape not in allowed or (self._correlated and y.ndim != 1):
            raise ModelError(
                f"For y of shape {y.shape}, {self._role} must have shape {allowed[0]}, but has "
                f"{spread.shape}. A vector y takes cov; standard deviations go in sigma."
            )
        return spread

    def _scale(self, p: Point, data: Any, y: Any, mask: Any) -> Any:
        """The Cholesky factor, or the standard deviations."""
        spread = self._spread(p, data, y)
        if self._correlated:
            return _factor(spread, mask)
        spread = spread + np.zeros(y.shape)
        check("sigma", "positive and finite", spread, (spread > 0) & (spread < np.inf), mask)
        xp: Any = jnp if is_traced(spread) or is_traced(mask) else np
        return spread if mask is None else xp.where(mask, spread, 1.0)

    def _residuals(self, p: Point, data: Any) -> tuple[jax.Array, Any, Any]:
        y, mask = self._observed.resolve(data)
        residual = y - shaped_like("mean(p)", self._mean(p, data), y.shape)
        residual = residual if mask is None else jnp.where(mask, residual, 0.0)
        return residual, self._scale(p, data, y, mask), mask

    def distribution(self, p: Point, data: Any = None) -> Distribution:
        """The distribution of all measurements."""
        y = self._observed.resolve(data)[0]
        mean = shaped_like("mean(p)", self._mean(p, data), y.shape)
        return (MvNormal if self._correlated else Normal)(mean, self._spread(p, data, y))

    def _outcomes(self, data: Any) -> list[Outcomes]:
        y, mask = self._observed.resolve(data)

        def mean(p: Point) -> jax.Array:
            return shaped_like("mean(p)", self._mean(p, data), y.shape)

        def draw(key: jax.Array, p: Point, _: int) -> jax.Array:
            scale, noise = self._scale(p, data, y, mask), draw_normal(key, y.shape)
            return mean(p) + (_times(scale, noise) if self._correlated else scale * noise)

        def saturated(_: jax.Array) -> jax.Array:
            scale = self._scale(None, data, y, mask)
            widths = jnp.diag(scale) if self._correlated else scale
            return jnp.sum(unmasked(-0.5 * LOG_2PI - jnp.log(widths), mask))

        # Data without scatter would mislead a fit of the errors.
        known = {} if callable(self._given) else {"asimov": mean, "saturated": saturated}
        return [self._redrawn(data, draw=draw, **known)]

    def __call__(self, p: Point, data: Any = None) -> jax.Array:
        if not self._correlated:
            return super().__call__(p, data)
        residual, factor, mask = self._residuals(p, data)
        if callable(self._given):
            white = solve_triangular(factor, residual, lower=True)
        else:
            # A fixed inverse is computed once, and a product is much faster than a solve.
            white = _times(_inverse(factor), residual)
        return jnp.sum(unmasked(-0.5 * (white**2 + LOG_2PI) - jnp.log(jnp.diag(factor)), mask))

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        residual, scale, mask = self._residuals(p, data)
        if self._correlated:
            inverse = _inverse(scale)
            precision = jnp.sum(inverse**2, axis=0)
            residual, scale = (
                _times(inverse.T, _times(inverse, residual)) / precision,
                precision**-0.5,
            )
        return unmasked(-0.5 * ((residual / scale) ** 2 + LOG_2PI) - jnp.log(scale), mask)


def _times(matrix: Any, vector: Any) -> jax.Array:
    return jnp.matmul(matrix, vector, precision="highest")


def _inverse(factor: Any) -> Any:
    from scipy import linalg

    solve = solve_triangular if is_traced(factor) else linalg.solve_triangular
    return solve(factor, np.eye(len(factor)), lower=True)
