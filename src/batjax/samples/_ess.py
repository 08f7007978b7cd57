"""Estimators of the effective sample size."""

from dataclasses import dataclass

import numpy as np

from batjax.numerics import autocorrelation
from batjax.samples._table import SampleTable
from batjax.validation import require

# Series are taken together up to this size, so that threads seldom wait for Python's lock.
_NUMBERS_AT_ONCE = 2**18
# Reading a few columns of a wide table takes as long as reading these many.
_COLUMNS_AT_ONCE, _NUMBERS_READ = 32, 2**21


class EssEstimator:
    def _window(self, rho: np.ndarray) -> float | None:
        raise NotImplementedError


@dataclass(frozen=True)
class GeyerESS(EssEstimator):
    """Sums the autocorrelation as Geyer's (1992) initial monotone sequence."""

    def _window(self, rho: np.ndarray) -> float | None:
        return autocorrelation.geyer_time(rho)


@dataclass(frozen=True, kw_only=True)
class SokalESS(EssEstimator):
    """Sums the autocorrelation over `window` times the time it gives (Sokal, 1997)."""

    window: float = 5.0

    def __post_init__(self) -> None:
        require(self, "window", above=0)

    def _window(self, rho: np.ndarray) -> float | None:
        return autocorrelation.sokal_time(rho, self.window)


def effective_sizes(
    samples: SampleTable,
    estimator: EssEstimator | None = None,
    *,
    spread: bool = False,
    only: np.ndarray | None = None,
) -> np.ndarray:
    """The ESS of each number's mean; with `spread`, of its variance if that is lower.

    NaN for a constant, and 1 if nothing moves at all. `only` is a mask of the numbers wanted.
    """
    order, places = samples.chain_rows()
    weight = samples.weight[order].astype(float)
    boundaries = [at.start for at in places[1:]]
    window = (estimator or GeyerESS())._window  # noqa: SLF001
    estimate = autocorrelation.EffectiveSize(weight, boundaries, window)
    tables = (samples.values(name).reshape(len(samples), -1) for name in samples.layout.names)
    first, parts, width = 0, [np.zeros(0)], max(1, _NUMBERS_AT_ONCE // len(weight))
    read = max(width, min(_COLUMNS_AT_ONCE, _NUMBERS_READ // len(weight)))
    for table in tables:
        wanted = np.arange(table.shape[1])
        wanted, first = (
            wanted if only is None else wanted[only[first + wanted]],
            first + len(wanted),
        )
        for start in range(0, len(wanted), read):
            block = np.ascontiguousarray(table[:, wanted[start : start + read]][order].T)
            for row in range(0, len(block), width):
                parts.append(estimate.of_each(block[row : row + width], spread=spread))
    sizes = np.concatenate(parts)
    return np.ones(len(sizes)) if only is None and np.isnan(sizes).all() else sizes
