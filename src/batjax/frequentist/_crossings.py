"""Where a probability from toys crosses a level, and which value to test next."""

from typing import NamedTuple

import numpy as np

# In Monte Carlo errors: a probability this near the level may lie on either side of it.
_UNRESOLVED = 2.0


class Crossing(NamedTuple):
    """It lies between the tested values `low` and `high`, with the Monte Carlo `error`."""

    value: float
    error: float
    low: float
    high: float
    # Values to test because the curve may run along the level that far, as between two steps.
    probes: tuple[float, ...]

    @staticmethod
    def of(
        x: np.ndarray, p: np.ndarray, errors: np.ndarray, index: int, level: float, reach: float
    ) -> "Crossing":
        """After `x[index]`. The slope is taken over about `reach`, which noise cannot tilt."""
        (low, high), pair = x[index : index + 2], p[index : index + 2]
        scale = np.log if pair.min() > 0 else np.sqrt
        share = (scale(level) - scale(pair[0])) / (scale(pair[1]) - scale(pair[0]))
        value = low + share * (high - low)
        first = min(index, int(np.argmin(abs(x - (value - reach)))))
        last = max(index + 1, int(np.argmin(abs(x - (value + reach)))))
        # The root of a counted probability has an error that does not depend on it.
        slope = abs(np.sqrt(p[last]) - np.sqrt(p[first])) / (x[last] - x[first])
        noise = np.mean(errors[index : index + 2]) / (2 * np.sqrt(max(level, pair.mean())))
        error, probes = float(noise / slope) if slope else reach, []
        is_level = abs(p - level) < _UNRESOLVED * errors
        for at, step in ((index, -1), (index + 1, 1)):
            extent = 0.0
            while 0 <= at < len(x) and is_level[at]:
                extent, at = abs(x[at] - value), at + step
            ahead = 2 * max(extent, error)
            if extent and 0 <= at < len(x) and abs(x[at] - value) > 1.5 * ahead:
                probes.append(float(value + step * ahead))
            error = max(error, extent / _UNRESOLVED)
        return Crossing(float(value), error, low, high, tuple(probes))

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def next_value(self) -> float:
        """Near the estimate, but so that even a step in the curve is closed in on."""
        return float(np.clip(self.value, self.low + 0.3 * self.width, self.high - 0.3 * self.width))

    @property
    def total_error(self) -> float:
        """With the place of a step, which discrete data may have anywhere between the two."""
        return float(np.hypot(self.error, self.width / np.sqrt(12)))
