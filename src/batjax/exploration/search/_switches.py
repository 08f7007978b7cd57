"""Discrete parameters with few values, whose every combination gets a climb and a normal."""

from itertools import product
from typing import NamedTuple

import numpy as np

from batjax.densities import Space
from batjax.exploration.shape import MixedSpace

# Each combination costs a climb and a Hessian.
_MOST_COMBINATIONS = 64
# The values are read off these normal scores, so one rarer than the first is not among them.
_SCORES = np.linspace(-4.5, 4.5, 4501)


class Switch(NamedTuple):
    """One coordinate: the edges between its values, and the mean and width of each one's step."""

    axis: int
    edges: np.ndarray
    centres: np.ndarray
    widths: np.ndarray

    def value_at(self, y: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges, y[..., self.axis])


def _under_prior(axis: int, values: np.ndarray) -> Switch:
    changes = values[1:] != values[:-1]
    step, weight = np.append(0, np.cumsum(changes)), np.exp(-0.5 * _SCORES**2)
    mass, first, second = (np.bincount(step, weight * _SCORES**power) for power in range(3))
    half = (_SCORES[1] - _SCORES[0]) / 2
    variance = abs(second / mass - (first / mass) ** 2) + half**2 / 3
    return Switch(axis, _SCORES[1:][changes] - half, first / mass, np.sqrt(variance))


def _on_lattice(axis: int, origin: float, scale: float, lowest: float, highest: float) -> Switch:
    count = int(min(highest - lowest, _MOST_COMBINATIONS)) + 1
    centres = (lowest + np.arange(count) - origin) / scale
    return Switch(axis, centres[1:] - 0.5 / scale, centres, np.full(count, 12**-0.5 / scale))


def switches_of(space: Space) -> tuple[Switch, ...]:
    """All the discrete coordinates, if they have few combinations of values; else none."""
    if not isinstance(space, MixedSpace) or 2 ** int(space.is_discrete.sum()) > _MOST_COMBINATIONS:
        return ()
    assert space.model.levels
    switches: list[Switch] = []
    for name in space.discrete:
        entry, axes = space.model.levels.entries[name], np.r_[space.coordinate_layout.slices[name]]
        if lattice := space.lattices.get(name):
            switches += map(_on_lattice, axes, *map(np.ravel, lattice))
        elif entry.source.event_shape:
            return ()
        else:
            scores = np.multiply.outer(_SCORES, np.ones(entry.shape))
            values = np.reshape(entry.source.from_normal(scores), (len(_SCORES), -1))
            switches += map(_under_prior, axes, values.T)
    is_few = np.prod([len(switch.centres) for switch in switches]) <= _MOST_COMBINATIONS
    return tuple(switches) if is_few else ()


def snapped(switches: tuple[Switch, ...], y: np.ndarray) -> np.ndarray:
    """A copy of the rows, with each switch in the middle of its value's step."""
    y = np.array(y, float)
    for switch in switches:
        y[:, switch.axis] = switch.centres[switch.value_at(y)]
    return y


def other_combinations(
    switches: tuple[Switch, ...], top: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The point `top` with each combination of values that none of the rows `known` has."""
    axes = [switch.axis for switch in switches]
    seen = set(map(tuple, snapped(switches, known)[:, axes].tolist()))
    others = [x for x in product(*(s.centres.tolist() for s in switches)) if x not in seen]
    rows = np.tile(top, (len(others), 1))
    rows[:, axes] = np.reshape(others, (len(others), len(axes)))
    return rows
