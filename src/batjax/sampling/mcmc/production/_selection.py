"""The parameters that a run stores, and the sums by which it still watches the others."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from batjax.densities import Layout, Point, Space, unknown_name
from batjax.errors import ModelError

# Each chain's steps are summed in at most so many parts, from which its two halves are made.
_MOST_PARTS = 6


class Selection:
    """The entries `names` of a space, in their declared order; all if that is None."""

    def __init__(self, space: Space, names: Sequence[str] | None = None) -> None:
        every, self._constants = space.layout, space.reference.constants
        if names is not None and not every.named:
            raise ModelError("MCMCSampling: store needs named parameters, but this has one array.")
        for name in set(names or ()) - set(every.names):
            raise ModelError(f"MCMCSampling: in store, {unknown_name(name, every.names)}")
        self.layout = every.select([n for n in every.names if names is None or n in names])
        varying = [name for name in every.names if name not in self._constants]
        self._is_stored = [name in self.layout.names for name in varying]
        if varying and not any(self._is_stored):
            raise ModelError(f"MCMCSampling: store names only constants, and none of {varying}.")
        self.others: Layout = every.select([n for n in varying if n not in self.layout.names])
        self.periodic = {n: turn for n, turn in space.periodic.items() if n in self.layout.names}
        self._turns = space.periodic
        # Whether a free parameter is left out.
        self.is_partial = not set(space.coordinate_layout.names).isdisjoint(self.others.names)

    def stored(self, varying: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [x for x, is_stored in zip(varying, self._is_stored, strict=True) if is_stored]

    def watched(self, varying: Sequence[np.ndarray]) -> np.ndarray:
        """Rows of the other entries. A circular one counts by a sine, which has no seam."""
        rest = (x for x, is_stored in zip(varying, self._is_stored, strict=True) if not is_stored)
        point = dict(zip(self.others.names, rest, strict=True))
        for name in point.keys() & self._turns.keys():
            point[name] = np.sin(1 + 2 * np.pi * point[name] / np.ptp(self._turns[name]))
        return self.others.flatten(point)

    def with_constants(self, stored: Sequence[np.ndarray], count: int) -> Point:
        constants, found = self._constants, iter(stored)
        return self.layout.pack(
            np.broadcast_to(constants[name], (count, *shape)) if name in constants else next(found)
            for name, shape in zip(self.layout.names, self.layout.shapes, strict=True)
        )


class Moments(NamedTuple):
    """(chain, number): a count of steps, their mean, and their sum of squared deviations."""

    steps: np.ndarray
    mean: np.ndarray
    squares: np.ndarray

    @staticmethod
    @np.errstate(all="ignore")
    def of(rows: np.ndarray, weight: np.ndarray, counts: np.ndarray) -> "Moments":
        """From rows that come chain after chain, with `counts` in each."""
        parts = []
        for end, count in zip(np.cumsum(counts), counts, strict=True):
            x, w = rows[end - count : end], weight[end - count : end]
            mean = w @ x / max(w.sum(), 1)
            parts.append(([w.sum()], mean, w @ (x - mean) ** 2))
        return Moments(*(np.array(x, float) for x in zip(*parts, strict=True)))

    @np.errstate(all="ignore")
    def plus(self, other: "Moments") -> "Moments":
        count, shift = self.steps + other.steps, other.mean - self.mean
        share = other.steps / np.maximum(count, 1)
        squares = self.squares + other.squares + self.steps * share * shift**2
        return Moments(count, self.mean + share * shift, squares)


class Watch:
    """Gelman and Rubin's ratio for the halves of all chains, in memory that does not grow."""

    def __init__(self) -> None:
        self._parts: list[Moments] = []

    def add(self, moments: Moments) -> None:
        (parts := self._parts).append(moments)
        if len(parts) > _MOST_PARTS:
            sizes = np.array([part.steps.sum() for part in parts])
            at = int(np.argmin(sizes[1:] + sizes[:-1]))
            parts[at : at + 2] = [parts[at].plus(parts[at + 1])]

    @np.errstate(all="ignore")
    def worst(self) -> tuple[float, int]:
        """The largest ratio, less what noise adds to the largest of so many; and its place."""
        if not (parts := self._parts):
            return 1.0, 0
        ends = np.cumsum([part.steps.sum() for part in parts])
        middle = 1 + int(np.argmin(abs(ends - ends[-1] / 2)))
        halves = [reduce(Moments.plus, x) for x in (parts[:middle], parts[middle:]) if x]
        count, mean, squares = map(np.concatenate, zip(*halves, strict=True))
        if len(count) < 2:
            return 1.0, 0
        between = (count * (mean - (count * mean).sum(axis=0) / count.sum()) ** 2).sum(axis=0)
        # A number that never changes differs between chains by its rounding alone.
        rounding = 1e-24 * (count * mean**2).sum(axis=0)
        excess = np.nan_to_num(between / (squares.sum(axis=0) + rounding), nan=0.0)
        noise = (1 + (2 * np.log(len(excess)) / (len(count) - 1)) ** 0.5) ** 2 / 2
        return 1 + float(excess.max()) / max(1.0, noise), int(excess.argmax())
