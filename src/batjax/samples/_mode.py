"""One of the separate modes of a posterior."""

from dataclasses import dataclass

import jax
import numpy as np

from batjax.densities import Point


@dataclass(frozen=True, eq=False)
class Mode:
    """Its share `mass` of the posterior, with a Monte Carlo error, and a `point` at its top."""

    mass: float
    mass_error: float
    point: Point

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mode):
            return NotImplemented
        mine, theirs = (jax.tree.leaves((x.mass, x.mass_error, x.point)) for x in (self, other))
        return len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash((self.mass, self.mass_error))
