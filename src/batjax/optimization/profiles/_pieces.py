"""All stretches over which a profile lies within a level, of which an interval is just one."""

import math

import numpy as np

from batjax.optimization.profiles._crossings import depth_of, ends_around
from batjax.optimization.profiles._profiler import Profiler

Piece = tuple[float, float]


def _climb_other_tops(profiler: Profiler, column: int) -> None:
    """Starts that agree on the best fit end a search early, and may leave a second peak unseen."""
    climber, axes = profiler.climber, np.flatnonzero(profiler.chart.columns == column)
    if not (len(axes) and climber.thorough):
        return
    rows = np.repeat(profiler.best.x[None], 4 * len(climber.grid), axis=0)
    rows[:, axes[0]] = np.quantile(climber.grid[:, axes[0]], np.linspace(0, 1, len(rows)))
    values = climber.objective.values(rows)
    around = np.pad(values, 1, constant_values=-np.inf)
    tops = np.flatnonzero((values > around[:-2]) & (values >= around[2:]))
    # The highest belongs to the best fit itself.
    for start in rows[tops[np.argsort(-values[tops])[:5]]] if len(tops) > 1 else ():
        profiler.add_rival(climber.climb(start))


@np.errstate(all="ignore")
def pieces(profiler: Profiler, label: str, level: float, main: Piece) -> list[Piece]:
    """In rising order. `main` is the one around the best fit."""
    column, depth, found = profiler.column(label, "intervals"), depth_of(level), [main]
    period = profiler.chart.period[profiler.chart.columns == column].min(initial=math.inf)
    _climb_other_tops(profiler, column)
    for rival in profiler.rivals:
        value = profiler.reported(rival.x)[column]
        # An end that is not known, and so NaN, leaves nothing outside.
        covered = any(not (value - low) % period > high - low for low, high in found)
        if covered or 2 * (profiler.best.value - rival.value) >= depth**2:
            continue
        with profiler.around(rival):
            found.append(ends_around(profiler, label, depth)[0])
        if len(found) == 2:
            profiler.doubts.append(
                f"Another peak, at {label} = {value:.6g}, is within the level but outside the "
                "interval, which holds only the part around the best fit. "
                f"info['interval_pieces'][{label!r}] has all parts."
            )
    merged: list[Piece] = []
    for low, high in sorted(found):
        if merged and low <= merged[-1][1]:
            low, high = merged[-1][0], max(high, merged.pop()[1])
        merged.append((low, high))
    return merged
