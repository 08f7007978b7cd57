"""Profile scans: the maximum over all other parameters, with one held at each of some values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from batjax.densities._protocol import Point
from batjax.densities._usercode import unknown_name
from batjax.errors import ModelError
from batjax.execution import Context
from batjax.optimization._climb import Climber, Peak
from batjax.optimization._objective import Objective


@dataclass(frozen=True, eq=False)
class Profile:
    """At each of `values`: the maximum `logd`, and the `points` where it lies, as arrays.

    `delta_chi2` is twice the drop from the overall maximum.
    """

    values: np.ndarray
    logd: np.ndarray
    delta_chi2: np.ndarray
    points: Point


def profile(
    climber: Climber, objective: Objective, best: Peak, label: str, values: Any, context: Context
) -> Profile:
    space = objective.space
    free, coordinates = space._reference.free_layout, space.coordinate_layout
    if label not in free.labels:
        raise ModelError(f"In profile, {unknown_name(label, free.labels)}")
    column, grid = free.labels.index(label), np.atleast_1d(np.asarray(values, float))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise ModelError(f"The profile of {label} needs a list of finite values, got {values!r}.")
    name = next(name for name, at in free.slices.items() if at.start <= column < at.stop)
    if free.select([name]).size != coordinates.select([name]).size:
        raise ModelError(f"The elements of {name!r} are tied together, so one cannot be held.")
    held = coordinates.labels.index(label)
    top = free.flatten(objective.points(best.z[None]))[0]
    peaks: dict[int, Peak] = {}
    # Outwards from the maximum, so that each fit starts from its neighbour.
    order = np.argsort(grid)
    for side in (order[grid[order] >= top[column]], order[grid[order] < top[column]][::-1]):
        z = best.z
        for index in side:
            context.progress(f"profile of {label}", len(peaks), len(grid))
            flat = free.flatten(objective.points(z[None]))
            flat[0, column] = grid[index]
            z = np.concatenate([z[: space.ndim], [column, grid[index]]])
            inside = space.coordinates(free.unflatten(flat))[0, held]
            z[held] = np.nan_to_num(inside, nan=z[held], posinf=8, neginf=-8)
            peaks[index] = climber.climb(z, np.arange(space.ndim) != held)
            z = peaks[index].z
    found = [peaks[index] for index in range(len(grid))]
    logd = np.array([peak.value for peak in found])
    if failed := [
        x
        for x, peak in zip(grid.tolist(), found, strict=True)
        if peak.trouble and peak.value > -np.inf
    ]:
        context.report(f"The profile of {label} did not converge at {failed}.")
    if logd.max() > best.value + 1e-3:
        context.report(
            f"The profile of {label} rises above the maximum found, at {grid[logd.argmax()]}. "
            "Search again from there with init=."
        )
    points = objective.points(np.array([peak.z for peak in found]))
    return Profile(grid, logd, 2 * (best.value - logd), points)
