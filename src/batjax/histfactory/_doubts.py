"""Where pyhf's rules, which a workspace keeps, have mattered to a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from batjax.histfactory._parameters import Parameters
from batjax.histfactory._schema import Channel
from batjax.staging import Doubt, Readings, check_at_result

# In events: less is the rounding of a fit that ends on an empty bin.
_NEGATIVE = -1e-6
# A variance of this share of a bin's own widens the errors by 2.5%.
_NOTABLE_VARIANCE = 0.05
# pyhf's lower bound for a factor that must be positive.
_ZERO = 1e-10


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


@dataclass(frozen=True, eq=False)
class Rules:
    """`bounded` marks the elements that vary within the measurement's bounds."""

    parameters: Parameters
    # The name and the number of bins of each channel.
    channels: dict[str, int]
    bounded: np.ndarray
    is_poi: np.ndarray
    # For each bin, the variance that its staterror and shapesys modifiers leave out.
    dropped: np.ndarray

    @staticmethod
    def of(
        parameters: Parameters, channels: Sequence[Channel], poi: str | None, replaced: list[str]
    ) -> "Rules":
        """For a prior in which the `replaced` entries are the user's own."""
        return Rules(
            parameters,
            {channel.name: len(channel.observed) for channel in channels},
            ~parameters.mask(replaced) & ~parameters.elements.fixed,
            parameters.mask([poi] if poi else []),
            np.concatenate([parameters.dropped_variance(x, replaced) for x in channels]),
        )

    def _bins(self, chosen: np.ndarray) -> str:
        names = [f"{name}[{i}]" for name, count in self.channels.items() for i in range(count)]
        return _listed([names[i] for i in np.flatnonzero(chosen)])

    def _is_uncertain(self, expected: Any) -> Any:
        return self.dropped > _NOTABLE_VARIANCE * expected.clip(1.0)

    def _negative(self, seen: Readings) -> Doubt:
        lowest = np.min([seen.details(row) for row in seen.suspects], axis=0)
        return Doubt(
            f"The expected count is negative in the bin {self._bins(lowest < _NEGATIVE)} "
            f"{seen.where()}, down to {lowest.min():.3g}. As in pyhf, a bin without events allows "
            "that, and the likelihood gains from it. Narrow the bounds or the prior so that it "
            "stays positive, or merge the bin with another."
        )

    def _dropped(self, seen: Readings) -> Doubt:
        chosen = self._is_uncertain(seen.details(seen.suspects[0]))
        return Doubt(
            f"An uncertainty of up to {self.dropped[chosen].max() ** 0.5:.3g} events is dropped in "
            f"the bin {self._bins(chosen)}, so the errors are too small. As in pyhf, a staterror "
            "or shapesys is fixed where its yield is not positive. Put that uncertainty on a "
            "sample with a positive yield."
        )

    @property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that count: a factor ends at 0 by nature."""
        own = self.parameters.elements
        natural = (own.lower >= 0) & (own.lower <= _ZERO)
        return np.where(self.bounded & ~natural, own.lower, -np.inf), np.where(
            self.bounded, own.upper, np.inf
        )

    def _at_bound(self, seen: Readings) -> Doubt | None:
        theta = np.array(list(map(seen.details, range(seen.count))))
        centre, reach = theta.mean(axis=0), 2 * theta.std(axis=0)
        reach += 1e-7 * np.maximum(abs(centre), 1e-2)
        lower, upper = self._bounds
        low, high = centre - lower <= reach, upper - centre <= reach
        if not len(at := np.flatnonzero(low | high)):
            return None
        labels, bound = self.parameters.layout.labels, np.where(high, upper, lower)
        kind = "the parameter of interest" if self.is_poi[at].all() else "a nuisance parameter"
        return Doubt(
            f"The result rests on the bound of {kind}: "
            f"{_listed([f'{labels[i]} at {bound[i]:.6g}' for i in at])}. Errors and limits depend "
            "on that bound. Unless it is physical, widen the parameter's 'bounds' in the "
            "measurement."
        )

    def _checks(self, theta: Any, expected: Any) -> list[tuple[Any, Any, Any]]:
        checks = [(self._negative, (expected < _NEGATIVE).any(), expected)]
        if self.dropped.any():
            checks.append((self._dropped, self._is_uncertain(expected).any(), expected))
        own, (lower, upper) = self.parameters.elements, self._bounds
        margin = 0.1 * np.minimum(own.upper - own.lower, 1e30)
        is_near = (theta <= lower + margin) | (theta >= upper - margin)
        return [*checks, (self._at_bound, is_near.any(), theta)]

    def check(self, theta: Any, expected: Any) -> None:
        """Under a trace: leave the checks to the verb."""
        for judge, tripped, details in self._checks(theta, expected):
            check_at_result(judge, tripped, details)
