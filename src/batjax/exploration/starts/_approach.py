"""Bringing starts from far out in the prior up to where the mass is.

A chain sheds only a few units of log-density in a step, and a draw from the prior can lie millions
below the mode. This L-BFGS runs all starts at once. For one fit it does so in NumPy, calling the
gradient that is already compiled; compiling Optax's loop would take longer than a whole short fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

_MEMORY = 8
# A start has arrived once this many steps in a row promise little more.
_CALM_STEPS = 4
# One that gains less than this in so many tries is creeping along a wall, and is left there.
_LEAST_GAIN, _TRIES = 0.1, 32
# Starts whose log-densities differ by more than this for each dimension lie far from the mass.
_FAR = 5.0

# The log-densities and gradients of rows. Only those that the mask marks have to be right.
Evaluate = Callable[[Array, Array], tuple[Array, Array]]


class Approached(NamedTuple):
    position: Array
    logp: Array
    gradient: Array
    # From the steepest curvature met on the way; at most 1, the width of the prior.
    width: Array


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1, keepdims=True)


class _InverseHessians(NamedTuple):
    """One limited-memory estimate for each start, as (start, age, coordinate)."""

    steps: Array
    changes: Array
    scale: Array

    def times(self, gradient: Array) -> Array:
        def newest_first(direction: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            weight = _dot(pair[0], direction)
            return direction - weight * pair[1], weight

        def oldest_first(direction: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            step, change, weight = row
            return direction + (weight - _dot(change, direction)) * step, None

        steps, changes = self.steps.swapaxes(0, 1), self.changes.swapaxes(0, 1)
        direction, weights = xp.scan(newest_first, gradient, (steps, changes))
        return xp.scan(
            oldest_first, direction * self.scale, (steps[::-1], changes[::-1], weights[::-1])
        )[0]

    def after(self, step: Array, change: Array) -> "_InverseHessians":
        bend = _dot(step, change)
        curved = bend[:, 0] > 1e-12 * xp.sqrt(_dot(step, step) * _dot(change, change))[:, 0]
        steps, changes = (
            xp.concatenate([(newest / xp.sqrt(bend))[:, None], history[:, :-1]], axis=1)
            for history, newest in ((self.steps, step), (self.changes, change))
        )
        learned = _InverseHessians(steps, changes, bend / _dot(change, change))
        # Where the density is not concave, bolder steps along the gradient serve best.
        return xp.either(curved, learned, self._replace(scale=3 * self.scale))


class _Climb(NamedTuple):
    turn: Array
    position: Array
    logp: Array
    gradient: Array
    hessians: _InverseHessians
    # The next step of each start, and whether it is to be tried.
    step: Array
    wanted: Array
    # The share of the full step that it is, and the furthest that it may move any coordinate.
    length: Array
    radius: Array
    calm: Array
    # The log-density some tries ago; +inf for a start that has been given up.
    earlier: Array


def lie_far(logp: Array, ndim: int) -> Array:
    return logp.max() - xp.median(logp) > _FAR * ndim


def _aimed(climb: _Climb) -> _Climb:
    logp, typical = climb.logp, 1 + climb.position.shape[1] / 2
    gained = xp.where(logp > climb.earlier + _LEAST_GAIN, logp, np.inf)
    earlier = xp.where(climb.turn % _TRIES == _TRIES - 1, gained, climb.earlier)
    direction = climb.hessians.times(climb.gradient)
    promise = 0.5 * _dot(direction, climb.gradient)[:, 0]
    enough = xp.where(logp < logp.max() - 8 - 2 * typical, 1e-4, typical)
    calm = xp.where(promise < enough, climb.calm + (climb.length == 1), 0.0)
    share = climb.length * xp.minimum(1.0, climb.radius / abs(direction).max(axis=1))
    return climb._replace(
        step=xp.nan_to_num(direction * share[:, None]),
        wanted=(earlier < np.inf) & (calm <= _CALM_STEPS) & (climb.length > 1e-15),
        calm=calm,
        earlier=earlier,
    )


def _begun(climb: _Climb, logp: Array, gradient: Array, go: Array) -> _Climb:
    scale = 1 / xp.maximum(xp.sqrt(_dot(gradient, gradient)), 1.0)
    return climb._replace(
        logp=logp,
        gradient=gradient,
        hessians=climb.hessians._replace(scale=scale),
        earlier=xp.where(go & xp.isfinite(gradient).all(axis=1), logp, np.inf),
    )


def _stepped(climb: _Climb, logp: Array, gradient: Array) -> _Climb:
    gain, step = logp - climb.logp, climb.step
    better = xp.isfinite(gain) & (gain > 1e-4 * _dot(step, climb.gradient)[:, 0])
    better = better & xp.isfinite(gradient).all(axis=1) & climb.wanted
    hessians = climb.hessians.after(step, climb.gradient - gradient)
    radius = xp.maximum(1.0, 1.5 * abs(step).max(axis=1))
    position, logp, gradient, hessians, radius = xp.either(
        better,
        (climb.position + step, logp, gradient, hessians, radius),
        (climb.position, climb.logp, climb.gradient, climb.hessians, climb.radius),
    )
    length = xp.where(better, 1.0, xp.where(climb.wanted, 0.2, 1.0) * climb.length)
    return climb._replace(
        position=position,
        logp=logp,
        gradient=gradient,
        hessians=hessians,
        length=length,
        radius=radius,
    )


def approach(
    evaluate: Evaluate, position: Array, values: tuple[Array, Array] | None, iterations: int = 400
) -> tuple[Approached, Array]:
    """Positions nearer to their local modes, and the evaluations that it took.

    Each stops about where typical points lie, short of the mode. That keeps the starts dispersed,
    and out of the neck of a funnel. One that lags far behind the best goes on to its own summit.
    Without `values`, the starts are evaluated first, and stay as they are unless they `lie_far`.
    """
    count, ndim = position.shape
    zero, still = np.zeros(count), np.zeros((count, ndim))
    history = np.zeros((count, _MEMORY, ndim))
    empty = _InverseHessians(history, history, np.ones((count, 1)))
    climb = _Climb(
        np.int32(0), position, zero, still, empty, still, zero == 0, zero + 1, zero + 1, zero, zero
    )

    def iterate(carry: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
        climb, evaluations = carry
        logp, gradient = evaluate(climb.position + climb.step, climb.wanted)
        moved = xp.branch(
            climb.turn == 0,
            lambda: _begun(climb, logp, gradient, lie_far(logp, ndim)),
            lambda: _stepped(climb, logp, gradient),
        )
        return _aimed(moved._replace(turn=climb.turn + 1)), evaluations + climb.wanted.sum(
            dtype=np.int32
        )

    def running(carry: tuple[_Climb, Array]) -> Array:
        return carry[0].wanted.any() & (carry[0].turn <= iterations)

    with np.errstate(all="ignore"):
        if values is not None:
            climb = _aimed(_begun(climb._replace(turn=np.int32(1)), *values, True))
        climb, evaluations = xp.while_loop(running, iterate, (climb, np.int32(0)), uses=position)
        changes = climb.hessians.changes
        width = xp.maximum(_dot(changes, changes).max(axis=(1, 2)), 1.0) ** -0.5
    return Approached(climb.position, climb.logp, climb.gradient, width), evaluations
