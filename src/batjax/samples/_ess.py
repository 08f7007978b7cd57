"""Estimators of the effective sample size."""

from dataclasses import dataclass

import numpy as np

from batjax.numerics import _autocorrelation, _weighted
from batjax.numerics._settings import require
from batjax.samples._vector import DensitySampleVector


class EssEstimator:
    def _window(self, rho: np.ndarray) -> float | None:
        raise NotImplementedError

    def _sizes(self, samples: DensitySampleVector, *, spread: bool = False) -> np.ndarray:
        """The ESS of each number's mean; with `spread`, of its variance if that is lower.

        NaN for a constant, and 1 if nothing moves at all.
        """
        order, places = samples._chain_rows()
        weight = samples.weight[order].astype(float)
        estimate = _autocorrelation.EffectiveSize(
            weight, [at.start for at in places[1:]], self._window
        )
        sizes = []
        for name in samples._layout.names:
            for column in samples._values(name).reshape(len(samples), -1).T:
                x = np.ascontiguousarray(column[order])
                size = estimate(x)
                if spread and not np.isnan(size):
                    x = x - _weighted.mean(x, weight)
                    size = np.fmin(size, estimate((x / np.abs(x).max()) ** 2))
                sizes.append(size)
        return np.ones(len(sizes)) if np.isnan(sizes).all() else np.array(sizes)


@dataclass(frozen=True)
class GeyerESS(EssEstimator):
    """Sums the autocorrelation as Geyer's (1992) initial monotone sequence."""

    def _window(self, rho: np.ndarray) -> float | None:
        return _autocorrelation.geyer_time(rho)


@dataclass(frozen=True, kw_only=True)
class SokalESS(EssEstimator):
    """Sums the autocorrelation over `window` times the time it gives (Sokal, 1997)."""

    window: float = 5.0

    def __post_init__(self) -> None:
        require(self, "window", above=0)

    def _window(self, rho: np.ndarray) -> float | None:
        return _autocorrelation.sokal_time(rho, self.window)
