"""A log-density as the searches see it: rows in, counted values out, and no seams."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from batjax.densities import PriorToGaussian, Space
from batjax.exploration.budget import Budget
from batjax.exploration.search._switches import Switch, switches_of
from batjax.exploration.shape import Frame, circles, discrete_mask
from batjax.numerics import Stream
from batjax.staging import float_dtype

Evaluate = Callable[[np.ndarray], Any]

# Without a prior, starts lie so many units from the example point, and a mode may be this wide.
_SPREADS, _WIDEST_WITHOUT_PRIOR = np.array([1.0, 1.0, 3.0, 10.0]), 1e3
# Outside code hides its cost, and counts as so many operations.
OUTSIDE_COST = 1e6


def periodic_coordinates(space: Space) -> np.ndarray:
    """Those of circular parameters, unless their seams have been turned aside instead."""
    unturned = isinstance(space.trafo, PriorToGaussian) and space.turns is None
    return space.reference.circular & unturned


@dataclass(frozen=True, eq=False)
class Landscape:
    """Its points `y` are the coordinates of `space`, but in turns for circular parameters.

    A search goes far beyond the posterior, so NaN and +inf count as zero here without a word.
    """

    space: Space
    budget: Budget
    # Of rows of the space's coordinates: the log-density; and that with its gradient, if usable.
    value: Evaluate
    value_and_gradient: Evaluate | None
    # The operations of one value.
    cost: float
    # The scale of each coordinate that has no prior.
    scales: np.ndarray | float = 1.0
    # From the coordinates in which the prior is drawn to those of the space.
    from_prior: Evaluate = np.asarray

    @property
    def ndim(self) -> int:
        return self.space.ndim

    @cached_property
    def periodic(self) -> np.ndarray:
        return periodic_coordinates(self.space)

    @cached_property
    def _is_continuous(self) -> np.ndarray:
        """A climb leaves discrete parameters as they are."""
        return ~discrete_mask(self.space)

    @cached_property
    def switches(self) -> tuple[Switch, ...]:
        return switches_of(self.space)

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.space)

    @cached_property
    def unit(self) -> np.ndarray:
        """About the width of the prior in each coordinate."""
        if isinstance(self.space.trafo, PriorToGaussian):
            return np.where(self.periodic, 0.3, self.scales * np.ones(self.ndim))
        low, high = np.quantile(self.draws(64, Stream.from_seed(0)), [0.16, 0.84], axis=0)
        return np.where(high > low, (high - low) / 2, 1.0)

    @cached_property
    def widest(self) -> np.ndarray:
        """No mode is wider than this in any coordinate."""
        return self.unit * np.where(self.space.reference.standard, 1.0, _WIDEST_WITHOUT_PRIOR)

    def draws(self, count: int, stream: Stream, along: np.ndarray | None = None) -> np.ndarray:
        """From the prior; without one, from around the example point.

        The rows that share an axis in `along` lie evenly on it, and so leave no gap.
        """
        normal = stream.quick_draws(count * self.ndim, 0)[0].reshape(count, self.ndim)
        for axis in np.unique(along) if along is not None else ():
            rows, offset = np.flatnonzero(along == axis), stream.at("offset").uniform()
            even = (np.arange(len(rows))[:, None] + offset) / len(rows)
            normal[rows, axis] = circles.from_turns(np.ones(1, bool), even)[:, 0]
        spread = np.resize(_SPREADS, count)[:, None] * self.scales
        normal = normal * np.where(self.space.reference.standard, 1.0, spread)
        return self.from_space(
            self.from_prior(self.space.from_standard_normal(normal).astype(float))
        )

    def from_space(self, z: np.ndarray) -> np.ndarray:
        return circles.to_turns(self.periodic, z)

    def to_space(self, y: np.ndarray) -> np.ndarray:
        return circles.from_turns(self.periodic, y)

    def difference(self, y: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """The shortest way from `origin` to `y`."""
        offset = y - origin
        return offset - np.rint(offset) * self.periodic if self.periodic.any() else offset

    def _counted(self, evaluate: Evaluate, z: np.ndarray) -> Any:
        self.budget.spend(len(z))
        return evaluate(z)

    def values(self, y: np.ndarray) -> np.ndarray:
        if not len(y):
            return np.zeros(0)
        logp = circles.in_turns(self.periodic, partial(self._counted, self.value), y)
        return np.where(logp < np.inf, logp, -np.inf).astype(float)

    def slopes(
        self, y: np.ndarray, widths: np.ndarray, floor: np.ndarray | float = -np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-density, and its gradient wherever that lies above `floor`.

        Without a gradient it takes differences over a small part of `widths`.
        """
        if self.value_and_gradient:
            counted = partial(self._counted, self.value_and_gradient)
            logp, gradient = circles.in_turns(self.periodic, counted, y)
            logp = np.where(logp < np.inf, logp, -np.inf).astype(float)
        else:
            logp, gradient = self.values(y), np.zeros(y.shape)
            rows, eps = np.flatnonzero(logp > floor), np.finfo(float_dtype()).eps
            step = np.maximum(max(1e-5, 30 * eps**0.5) * widths, 30 * eps * abs(y))[rows]
            ahead = y[rows, None] + step[:, None] * np.eye(self.ndim)
            rise = self.values(ahead.reshape(-1, self.ndim)).reshape(step.shape) - logp[rows, None]
            gradient[rows] = rise / step
        usable = np.isfinite(gradient) & (logp > -np.inf)[:, None] & self._is_continuous
        return logp, np.where(usable, gradient, 0.0)

    @property
    def evaluations_per_slope(self) -> int:
        return 1 if self.value_and_gradient else 1 + self.ndim // 2
