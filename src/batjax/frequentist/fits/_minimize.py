"""Bounded fits of any size: rounds of SciPy's L-BFGS-B, each in the Fisher matrix's frame."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from batjax.errors import ConvergenceError
from batjax.frequentist.fits._frame import Frame, Information

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# Slopes are per standard deviation, so half the square of one is what a step could still gain.
_AIM, _FLAT, _FLAT_IF_STUCK = 2e-5, 1e-4, 1e-2
_BESIDE_KINK = 1e-12


class Loss(NamedTuple):
    # The value and its gradient. The value is inf where the likelihood vanishes.
    objective: Objective
    information: Callable[[np.ndarray], Information]
    # The parameters that have a corner at 0.
    kinked: np.ndarray


class Minimum(NamedTuple):
    x: np.ndarray
    value: float


def frame_at(loss: Loss, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Frame:
    free = lower < upper
    # The range stands in where the data says nothing of a parameter.
    ranges = np.clip((upper - lower)[free], 1e-6, 1e12)
    room = np.minimum(x - lower, upper - x)[free]
    return Frame(loss.information(x).of_free(free, ranges**-2.0), room)


def _descend(
    loss: Loss, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, turn: int
) -> tuple[Minimum, float]:
    """One round. It gives the point reached, and the steepest slope that no bound holds back."""
    free, frame = lower < upper, frame_at(loss, x, lower, upper)
    start, low, high, near = x[free], lower[free], upper[free], frame.near

    def evaluate(u: np.ndarray) -> tuple[Minimum, np.ndarray, np.ndarray]:
        point, wanted = x.copy(), start + frame.move(u)
        point[free] = np.clip(wanted, low, high)
        value, gradient = loss.objective(point)
        return Minimum(point, value), gradient[free], ~near & (point[free] != wanted)

    # The lowest point so far: its steps, its value and its slopes.
    lowest: list[Any] = [np.zeros(len(start)), np.inf, np.zeros(len(start))]

    def in_frame(u: np.ndarray) -> tuple[float, np.ndarray]:
        reached, gradient, clipped = evaluate(u)
        if reached.value == np.inf:
            # SciPy's line search needs numbers. On this parabola it goes a quarter as far.
            move = u - lowest[0]
            fall = abs(lowest[2] @ move)
            return lowest[1] + fall, 3 * fall * move / (move @ move)
        slopes = frame.slopes(np.where(clipped | ~np.isfinite(gradient), 0.0, gradient))
        if reached.value < lowest[1]:
            lowest[:] = u.copy(), reached.value, slopes
        return reached.value, slopes

    box = optimize.Bounds(
        np.where(near, (low - start) / frame.lengths, -np.inf),
        np.where(near, (high - start) / frame.lengths, np.inf),
    )
    # Frames go stale, but a new one costs an evaluation for each parameter that is not local.
    steps = 20 + min(len(start) // 8, 60) + 10 * turn
    options = {"gtol": _AIM, "ftol": 1e-15, "maxiter": steps, "maxcor": 20, "maxls": 40}
    u = optimize.minimize(
        in_frame, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=box, options=options
    ).x
    reached, gradient, _ = evaluate(u)
    return reached, np.abs(np.clip(u - frame.slopes(gradient), box.lb, box.ub) - u).max()


def _choose_sides(objective: Objective, x: np.ndarray, kinked: np.ndarray) -> np.ndarray:
    """`x`, with each parameter that sits at its kink put on the other side if that descends."""
    at = kinked & (np.abs(x) < 2 * _BESIDE_KINK)
    if not at.any():
        return x
    mirrored = np.where(at, np.where(x < 0, _BESIDE_KINK, -_BESIDE_KINK), x)
    return np.where(at & (objective(mirrored)[1] * np.sign(mirrored) < -_FLAT), mirrored, x)


def minimize(
    loss: Loss, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, rounds: int = 60
) -> Minimum:
    """Where the slope vanishes. Equal bounds fix a parameter.

    After the first round, a corner is treated as a bound that can change sides.
    """
    objective, kinked = loss.objective, loss.kinked
    x = np.clip(start, lower, upper)
    best, kinked = Minimum(x, objective(x)[0]), kinked & (lower < 0) & (upper > 0)
    if best.value == np.inf:
        raise ConvergenceError("the likelihood vanishes at the start")
    if not (lower < upper).any():
        return best
    low, high = lower, upper
    for turn in range(rounds):
        before = best.value
        best, slope = _descend(loss, x, low, high, turn)
        x = _choose_sides(objective, best.x, kinked)
        settled = np.array_equal(x, best.x) and (turn > 0 or not kinked.any())
        stuck = settled and turn > 0 and before - best.value < 1e-10 + 1e-15 * abs(before)
        if settled and slope < (_FLAT_IF_STUCK if stuck else _FLAT):
            return best
        if stuck:
            break
        low = np.where(kinked & (x >= 0), _BESIDE_KINK, lower)
        high = np.where(kinked & (x < 0), -_BESIDE_KINK, upper)
        x = np.clip(x, low, high)
    raise ConvergenceError(
        f"the fit ended where the log-likelihood still rises by {slope:.2g} per standard deviation"
    )
