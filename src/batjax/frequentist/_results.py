"""What the tests return."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Standard scores of the expected bands, from the background's -2 sigma to +2 sigma as in pyhf.
BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])


class CLs(NamedTuple):
    """The `observed` value, and the five `expected` from background alone, -2 to +2 sigma."""

    observed: float
    expected: np.ndarray


@dataclass(frozen=True)
class Significance:
    """A `p_value` with its Monte Carlo error, the one-sided `z`, and the observed `statistic`.

    `z` is 0 for a p-value above one half. If `is_bound`, no toy has reached the statistic: then
    `p_value` is an upper bound at 95% confidence, and `z` a lower one.
    """

    p_value: float
    p_error: float
    z: float
    statistic: float
    is_bound: bool = False

    def __str__(self) -> str:
        if self.is_bound:
            return f"p < {self.p_value:.2g} (z > {self.z:.2f})"
        error = f" ± {self.p_error:.2g}" if self.p_error else ""
        return f"p = {self.p_value:.3g}{error} (z = {self.z:.2f})"


@dataclass(frozen=True)
class Impacts:
    """What the fitted `value` of the parameter `name`, and its `error`, owe to the others.

    `shifts` has the change of the value when a nuisance parameter is held one fitted error down,
    and up; the largest come first. For those with an auxiliary measurement, `shifts_before` has
    the same for that measurement's error, and `pulls` the fitted offset and error in units of it.
    `groups` has the part of `error` that goes when a group is held, in quadrature.
    """

    name: str
    value: float
    error: float
    shifts: dict[str, tuple[float, float]]
    shifts_before: dict[str, tuple[float, float]]
    pulls: dict[str, tuple[float, float]]
    groups: dict[str, float]

    def __str__(self) -> str:
        width = max(map(len, [*self.shifts, *self.groups, ""]))
        lines = [f"{self.name} = {self.value:.6g} ± {self.error:.3g}"]
        for label, (down, up) in self.shifts.items():
            pull = (
                "  pull {:+.2f} ± {:.2f}".format(*self.pulls[label]) if label in self.pulls else ""
            )
            lines.append(f"{label:{width}}  {down:+10.3g} {up:+10.3g}{pull}")
        lines += [f"{group:{width}}  ± {error:.3g}" for group, error in self.groups.items()]
        return "\n".join(lines)
