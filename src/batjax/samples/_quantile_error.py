"""The Monte Carlo error of a quantile."""

import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import Point
from batjax.numerics import weighted
from batjax.samples._ess import effective_sizes
from batjax.samples._table import SampleTable

# Half the spread over this many errors to each side is steadier than that over one.
_REACH = 2.0


def _error(samples: SampleTable, x: np.ndarray, level: float) -> float:
    """The share of samples below the quantile is a mean, whose error the quantile function maps."""
    weight = samples.weight
    value = weighted.quantile(x, level, weight)
    if np.isnan(x[weight > 0]).any():
        return np.nan
    if samples.origin.is_exact or np.ptp(x[weight > 0]) == 0:
        return 0.0
    below = x <= value if np.any(x[weight > 0] > value) else x < value
    size = effective_sizes(SampleTable.checked(1.0 * below, None, weight, samples.info))[0]
    error = np.sqrt(level * (1 - level) / size)
    reach = min(_REACH * error, level, 1 - level)
    if not reach >= error > 0:
        # Less than one effective sample lies beyond it.
        return np.inf
    low, high = weighted.quantile(x, [level - reach, min(level + reach, 1)], weight)
    return float((high - low) * error / (2 * reach))


def quantile_errors(samples: SampleTable, q: ArrayLike) -> Point:
    levels = np.asarray(q, float)

    def errors(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        columns = x.reshape(len(x), -1).T
        found = [[_error(samples, column, level) for column in columns] for level in levels.flat]
        return np.reshape(found, levels.shape + x.shape[1:])

    return samples.each(errors)
