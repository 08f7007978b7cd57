"""Probabilities from counted toys."""

import numpy as np
from scipy.special import ndtri

from batjax.frequentist._results import Significance

# Two fits to the same counts give statistics that differ by less than this.
_TIE = 1e-4


def tail(statistics: np.ndarray, observed: float, *, failed: bool = True) -> tuple[float, float]:
    """The share of toys that reach `observed`, and its error. `failed` is what a NaN counts as."""
    reached = np.where(np.isnan(statistics), failed, statistics >= observed * (1 - 1e-9) - _TIE)
    count, share = len(statistics), float(reached.mean())
    # An error of 0 would be claimed for a share of 0 or 1.
    kept = np.clip(share, 1 / count, 1 - 1 / count)
    return share, float(np.sqrt(kept * (1 - kept) / count))


def bound(count: int) -> float:
    """On a probability of which `count` toys have shown nothing, at 95% confidence."""
    return float(-np.expm1(np.log(0.05) / count))


def counted(statistics: np.ndarray, observed: float, doubts: list[str]) -> Significance:
    p, error = tail(statistics, observed)
    if is_bound := not p:
        p = bound(len(statistics))
        doubts.append(
            f"None of {len(statistics)} toys reaches the observed statistic, so the p-value is "
            f"only a bound: p < {p:.2g} at 95% confidence. Raise toys."
        )
    return Significance(p, error, max(0.0, -float(ndtri(p))), observed, is_bound)
