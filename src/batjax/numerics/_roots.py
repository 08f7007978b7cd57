"""Elementwise searches that run in NumPy or under `jit`, in a bounded number of steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

_MAX_STEPS = 300


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]], guess: Array, uses: Any
) -> Array:
    """The zero of an increasing function, which returns a dimensionless value and its slope.

    Newton steps, guarded by a bracket that grows until it holds the zero. NaN if none is found.
    `uses` holds the arrays that `function` closes over.
    """
    info = xp.precision(guess, *xp.leaves(uses))
    close_enough = 0.01 * info.eps**0.5

    def step(state: Any) -> Any:
        n, u, low, high, last_size, done = state
        value, slope = function(u)
        low, high = xp.where(value < 0, u, low), xp.where(value > 0, u, high)
        reach = 2 * xp.maximum(abs(u), 1.0)
        newton = u - xp.clip(value / slope, -reach, reach)
        bracketed = xp.isfinite(high - low)
        converged = abs(value) < close_enough
        # Rounding makes stairs, and on one of them Newton's steps are too short to reach the next.
        slow = xp.where(bracketed, abs(value) > 0.7 * last_size, abs(value) == last_size)
        trusted = (newton > low) & (newton < high) & ~slow
        fallback = xp.where(bracketed, 0.5 * (low + high), u - xp.sign(value) * reach)
        following = xp.where(trusted, newton, xp.where(converged, u, fallback))
        resolved = (newton == u) & xp.isfinite(slope) & (abs(value) < 1)
        resolved |= high - low <= 2 * info.eps * abs(u)
        following = xp.where(done | resolved, u, following)
        return (
            n + 1,
            following,
            low,
            high,
            abs(value),
            done | converged | resolved | xp.isnan(value),
        )

    infinite = xp.full_like(guess, np.inf)
    start = (0, guess, -infinite, infinite, infinite, np.zeros(np.shape(guess), dtype=bool))
    _, u, _, _, _, done = xp.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & ~xp.all(state[-1]), step, start, uses=uses
    )
    return xp.where(done, u, np.nan)


def first_integer(
    reached: Callable[[Array], Array], guess: Array, lower: Array, upper: Array, uses: Any
) -> Array:
    """The smallest integer in [lower, upper] at which the monotone test `reached` holds."""
    eps = xp.precision(guess, *xp.leaves(uses)).eps

    def open_gap(low: Array, high: Array) -> Array:
        return (high - low > 1) & ~(high - low < eps * xp.minimum(abs(low), abs(high)))

    def step(state: Any) -> Any:
        n, probe, stride, low, high = state
        hit, active = reached(probe), open_gap(low, high)
        low, high = xp.where(active & ~hit, probe, low), xp.where(active & hit, probe, high)
        middle = xp.floor(0.5 * (low + high))
        middle = xp.where(xp.isfinite(middle), middle, xp.where(hit, -np.inf, np.inf))
        onward = xp.where(
            hit, xp.maximum(probe - stride, middle), xp.minimum(probe + stride, middle)
        )
        return n + 1, xp.where(open_gap(low, high), onward, probe), 2 * stride, low, high

    zero = xp.zeros_like(guess)
    probe = xp.clip(xp.floor(guess), lower, xp.maximum(upper - 1, lower))
    start = (0, probe, 1 + xp.floor(eps * abs(probe)), zero + (lower - 1), zero + upper)
    *_, low, high = xp.while_loop(
        lambda state: (state[0] < _MAX_STEPS) & xp.any(open_gap(*state[-2:])),
        step,
        start,
        uses=uses,
    )
    return xp.where(open_gap(low, high), np.nan, high)


def refine_maximum(function: Callable[[Array], Array], grid: Array, uses: Any) -> Array:
    """Where `function` is largest: zooms in on the best row of an ascending `grid`."""
    fractions = xp.leading(np.linspace(0.0, 1.0, len(grid)), grid.ndim - 1)

    def best_row(points: Array) -> Array:
        values = function(points)
        return xp.argmax(xp.where(xp.isnan(values), -np.inf, values), axis=0)

    def zoom(state: Any) -> Any:
        n, points = state
        best = best_row(points)
        low, high = xp.pick(points, best - 1), xp.pick(points, best + 1)
        return n + 1, low * (1 - fractions) + high * fractions

    _, grid = xp.while_loop(lambda state: state[0] < 8, zoom, (0, grid), uses=uses)
    return xp.pick(grid, best_row(grid))
