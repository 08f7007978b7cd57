"""A toy's fit: BFGS within bounds, from the curvature that all toys of an ensemble share.

A start within a few errors of the minimum and a good first metric leave about six evaluations. The
general compiled search has neither, and takes a hundred times as long.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# What a further step may gain: by the updated metric, and along each axis by the first one.
_GAIN, _GAIN_ALONG_AXES = 1e-6, 1e-4
_SHORTEST = 1e-12


class Metric(NamedTuple):
    """The inverse Hessian, with zeros for held parameters, and the inverse of its diagonal."""

    covariance: Any
    variances: Any

    @staticmethod
    def of(hessian: np.ndarray, free: np.ndarray, unit: np.ndarray) -> "Metric":
        """`unit` stands in where the likelihood says nothing of a parameter."""
        block, covariance = np.ix_(free, free), np.zeros(hessian.shape)
        variances = 1 / (abs(hessian.diagonal()) + unit**-2.0)
        scale = np.sqrt(np.outer(variances, variances))[block]
        values, axes = np.linalg.eigh(hessian[block] * scale)
        precision = (axes * abs(values)) @ axes.T + np.diag((variances / unit**2)[free] + 1e-9)
        covariance[block] = np.linalg.inv(precision) * scale
        return Metric((covariance + covariance.T) / 2, variances * free)


class Descent(NamedTuple):
    x: Any
    # Minus the log-likelihood.
    value: Any
    converged: Any


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    # As a product of many small matrices, this would not be fused with what surrounds it.
    return jnp.sum(matrix * vector, axis=1)


def _bounded_step(covariance: Any, gradient: Any, below: Any, above: Any) -> jax.Array:
    """The Newton step between `below` and `above`. Each bound that its path meets holds."""
    size = len(gradient)
    blocked = ((below >= 0) & (gradient > 0)) | ((above <= 0) & (gradient < 0)) | (below >= above)

    def shares(state: Any) -> jax.Array:
        """How much of the way from `start` to `step` each coordinate allows."""
        _, start, step, held = state
        end = jnp.clip(step, below, above)
        share = jnp.where(end == step, 2.0, (end - start) / (step - start))
        return jnp.where(held, 2.0, jnp.where(blocked, -1.0, share))

    def hold_first(state: Any) -> Any:
        (matrix, start, step, held), share = state, shares(state)
        chosen = np.arange(size) == jnp.argmin(share)
        end = jnp.where(blocked, 0.0, jnp.clip(step, below, above))
        column = _times(matrix, chosen)
        follow = column / jnp.sum(column * chosen)
        start += jnp.maximum(share.min(), 0.0) * (step - start)
        step = jnp.where(chosen, end, step + follow * jnp.sum(chosen * (end - step)))
        rest = jnp.where(chosen[:, None] | chosen, 0.0, matrix - jnp.outer(follow, column))
        return rest, start, step, held | chosen

    state = covariance, jnp.zeros(size), -_times(covariance, gradient), covariance.diagonal() <= 0
    return jax.lax.while_loop(lambda state: shares(state).min() < 2, hold_first, state)[2]


class _State(NamedTuple):
    count: Any
    x: Any
    value: Any
    gradient: Any
    covariance: Any
    step: Any
    length: Any
    converged: Any


def descend(
    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    start: jax.Array,
    bounds: jax.Array,
    metric: Metric,
    most: Any,
) -> Descent:
    """At most `most` evaluations of the log-likelihood and its gradient, which is compiled once."""
    lower, upper = bounds

    def advance(old: _State) -> _State:
        x = old.x + old.length * old.step
        # A full step to a bound ends right on it.
        x = jnp.where(old.length * old.step <= lower - old.x, lower, x)
        x = jnp.where(old.length * old.step >= upper - old.x, upper, x)
        value, gradient = (-y for y in function(x))
        gradient = jnp.where(lower < upper, gradient, 0.0)
        move, change = x - old.x, gradient - old.gradient
        slope, bend = jnp.sum(old.gradient * move), jnp.sum(move * change)
        rise = value - old.value
        accepted = jnp.isfinite(value + jnp.sum(gradient)) & (
            rise <= 1e-4 * jnp.maximum(slope, -1.0) + 1e-14 * abs(value)
        )
        mapped = _times(old.covariance, change)
        half = (0.5 * (1 + jnp.sum(change * mapped) / bend) * move - mapped) / bend
        updated = old.covariance + (jnp.outer(half, move) + jnp.outer(move, half))
        # Where the function does not bend upwards, longer steps are the way out.
        is_convex = bend > -1e-8 * slope
        covariance = jnp.where(is_convex, updated, jnp.where(slope < 0, 4.0, 1.0) * old.covariance)
        shorter = jnp.clip(jnp.nan_to_num(-0.5 * slope / (rise - slope), nan=0.2), 0.1, 0.5)
        x, value, gradient, covariance = jax.tree.map(
            lambda new, kept: jnp.where(accepted, new, kept),
            (x, value, gradient, covariance),
            (old.x, old.value, old.gradient, old.covariance),
        )
        below, above = lower - x, upper - x
        step = _bounded_step(covariance, gradient, below, above)
        along_axes = jnp.clip(-metric.variances * gradient, below, above)
        converged = accepted & (abs(jnp.sum(gradient * step)) < _GAIN)
        converged &= -jnp.sum(gradient * along_axes) < _GAIN_ALONG_AXES
        length = jnp.where(accepted, 1.0, jnp.where(value < jnp.inf, old.length * shorter, 0.0))
        return _State(old.count + 1, x, value, gradient, covariance, step, length, converged)

    def goes_on(state: _State) -> jax.Array:
        return ~state.converged & (state.count < most) & (state.length > _SHORTEST)

    x, zeros = jnp.clip(start, lower, upper), jnp.zeros_like(start)
    first = _State(0, x, jnp.inf, zeros, metric.covariance, zeros, 1.0, False)
    end = jax.lax.while_loop(goes_on, advance, first)
    return Descent(end.x, end.value, end.converged)
