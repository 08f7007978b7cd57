"""Point estimates from one-dimensional marginals."""

from dataclasses import dataclass

import numpy as np

from batjax.densities._protocol import Point
from batjax.numerics._binning import bin_edges
from batjax.samples._vector import DensitySampleVector


@dataclass(frozen=True, kw_only=True)
class BinnedModeEstimator:
    """The centre of the fullest bin; for whole numbers, the most frequent one.

    `bins` is a count or a rule: "freedman-diaconis", "scott", "rice", "sturges" or "sqrt".
    """

    bins: str | int = "freedman-diaconis"

    def __post_init__(self) -> None:
        bin_edges(np.arange(2.0), np.ones(2), self.bins)

    def _mode(self, x: np.ndarray, weight: np.ndarray) -> float:
        if x.min() == x.max():
            return x[0]
        if np.all(x == np.round(x)) and np.ptp(x) < len(x):
            return x.min() + np.argmax(np.bincount((x - x.min()).astype(int), weight))
        edges = bin_edges(x, weight, self.bins)
        fullest = np.argmax(
            np.histogram(x, len(edges) - 1, (edges[0], edges[-1]), weights=weight)[0]
        )
        return edges[fullest : fullest + 2].mean()

    def _modes(self, samples: DensitySampleVector) -> Point:
        return samples._located(lambda x, weight: np.apply_along_axis(self._mode, 0, x, weight))


@dataclass(frozen=True)
class SampleMedianEstimator:
    """The weighted median of each number."""
