"""One-dimensional marginals, and point estimates from them."""

from dataclasses import dataclass

import numpy as np

from batjax.densities import Point
from batjax.numerics import bin_edges, weighted
from batjax.samples._ess import effective_sizes
from batjax.samples._intervals import Marginal
from batjax.samples._table import SampleTable

_FEWEST_TO_ZOOM = 30


@dataclass(frozen=True, kw_only=True)
class BinnedModeEstimator:
    """The centre of the fullest bin; for whole numbers, the most frequent one.

    `bins` is a count or a rule: "freedman-diaconis", "scott", "rice", "sturges" or "sqrt". A
    peak that is narrower than a rule's bins is binned again by itself.
    """

    bins: str | int = "freedman-diaconis"

    def __post_init__(self) -> None:
        bin_edges(np.array([0.0, 1.0]), np.ones(2), self.bins)


@dataclass(frozen=True)
class SampleMedianEstimator:
    """The weighted median of each number."""


def binned_mode(x: np.ndarray, weight: np.ndarray, bins: str | int) -> float:
    if x.min() == x.max():
        return x[0]
    if np.all(x == np.round(x)) and np.ptp(x) < len(x):
        return x.min() + np.argmax(np.bincount((x - x.min()).astype(int), weight))
    edges = bin_edges(x, weight, bins)
    fullest = np.argmax(np.histogram(x, len(edges) - 1, (edges[0], edges[-1]), weights=weight)[0])
    centre, width = edges[fullest : fullest + 2].mean(), edges[1] - edges[0]
    near = np.abs(x - centre) <= 1.5 * width
    if isinstance(bins, str) and _FEWEST_TO_ZOOM <= near.sum() < len(x):
        # Distant peaks make a rule's bins wider than each of them, so it is applied to one.
        x, weight = x[near], weight[near]
        if np.ptp(weighted.quantile(x, [0.25, 0.75], weight)) < 0.7 * width:
            return binned_mode(x, weight, bins)
    return centre


def marginal_modes(samples: SampleTable, bins: str | int) -> Point:
    return samples.located(lambda x, weight: np.apply_along_axis(binned_mode, 0, x, weight, bins))


def marginal_of(samples: SampleTable, x: np.ndarray) -> Marginal:
    """The distribution of one number, which has the values `x` in these samples."""
    # Antithetic chains know a mean far better than a shape, which the distances speak for.
    distance = np.abs(x - weighted.mean(x, samples.weight))
    size = effective_sizes(SampleTable.checked(distance, None, samples.weight, samples.info))[0]
    # A chain that rests gives one draw, however many rows it fills meanwhile.
    order = samples.chain_rows()[0]
    return Marginal(x, samples.weight, size, _stays(x[order], samples.weight[order]))


def _stays(x: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and probabilities of those that are long enough to matter."""
    starts = np.flatnonzero(np.append(True, x[1:] != x[:-1]))
    mass = np.add.reduceat(weight / weight.sum(), starts)
    return x[starts[long := mass > 3 / len(starts)]], mass[long]
