"""Where a circle of samples is cut open, and angles that nobody has declared as such."""

from collections.abc import Iterable

import numpy as np

from batjax.numerics import weighted

_SECTORS = 72


def _cut_open(x: np.ndarray, period: float, weight: np.ndarray) -> np.ndarray:
    """Opposite the circular mean, unless there is far less mass elsewhere."""
    if not np.isfinite(x[weight > 0]).all():
        return x
    turns = np.where(weight > 0, x / period, 0.0)
    opposite = np.angle(np.sum(weight * np.exp(2j * np.pi * turns))) / (2 * np.pi) + 0.5
    sector = np.floor((turns - opposite) * _SECTORS + 0.5).astype(int) % _SECTORS
    mass = np.bincount(sector, weight / weight.sum(), _SECTORS)
    steps = np.arange(_SECTORS)
    apart = abs((steps[:, None] - steps + _SECTORS // 2) % _SECTORS - _SECTORS // 2)
    # The wide part of the kernel puts the cut in the middle of an empty stretch.
    density = (np.exp(-0.5 * (apart / 2) ** 2) + 1e-3 * np.exp(-apart / 10)) @ mass
    best = np.argmin(density) if density[0] > 2 * density.min() + 2e-3 else 0
    return x - period * np.floor(turns - opposite - best / _SECTORS)


def unwrapped(values: np.ndarray, period: float, weight: np.ndarray) -> np.ndarray:
    """Each number's values, moved by whole periods to lie within one turn."""
    return np.apply_along_axis(_cut_open, 0, values, period, weight)


def _has_seam(x: np.ndarray, period: float, weight: np.ndarray) -> bool:
    """Whether a part of the samples joins the rest once it is moved by a period."""
    if not 0.5 * period < np.ptp(x) <= 2 * period:
        return False
    joined = weighted.unwrap(x, period, weight)
    moved = abs(x - joined - weighted.quantile(x - joined, 0.5, weight)) > 0.5 * period
    if not moved.any() or moved.all():
        return False
    centre, spread = (f(joined[~moved], weight[~moved]) for f in (weighted.mean, weighted.var))
    distance = weighted.quantile(abs(joined[moved] - centre), 0.5, weight[moved])
    narrower = weighted.var(joined, weight) < np.minimum(
        0.5 * weighted.var(x, weight), period**2 / 25
    )
    return bool(narrower and distance**2 < 16 * spread)


def seam_doubt(
    name: str, values: np.ndarray, weight: np.ndarray, periods: Iterable[float]
) -> str | None:
    """About a function of the parameters. `periods` are those of the circular ones."""
    if values.dtype.kind != "f":
        return None
    rows = np.flatnonzero(weight > 0)
    columns = values[rows].reshape(len(rows), -1).T
    for period in dict.fromkeys([*periods, 2 * np.pi, 360.0]):
        if any(np.isfinite(x).all() and _has_seam(x, period, weight[rows]) for x in columns):
            return (
                f"{name} looks like an angle whose samples are split by a turn of {period:.6g}, "
                "which makes its mean, errors and intervals wrong. Declare its period: "
                f"samples.derive(f, name=..., periodic=({-period / 2:.8g}, {period / 2:.8g}))."
            )
    return None
