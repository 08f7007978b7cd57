"""The figures of a search: yields, pulls, the ranking by impact, and the scan of CLs."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import gammaincinv, ndtr

from batjax.plot import draw_cls, draw_pulls, draw_ranking, listing_size, name_rows

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_POINTS: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3.5, "elinewidth": 0.9}
_HATCHED: dict[str, Any] = {"fill": True, "facecolor": "none", "edgecolor": "0.25", "lw": 0}
_GREEN, _YELLOW = "#35ad45", "#ffe02e"
_COLUMNS = 3


class _ShownOnce(Figure):
    """A notebook shows a cell's value, and then each figure that is still open."""

    def _ipython_display_(self) -> NoReturn:
        from matplotlib import get_backend, pyplot

        if "inline" in get_backend():
            pyplot.close(self)
        # This asks IPython to display it in the usual way.
        raise NotImplementedError


def _figure(width: float, height: float) -> Figure:
    # pyplot looks for a screen, so it is left alone where the user brings axes.
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained", FigureClass=_ShownOnce)


def _garwood(counts: np.ndarray) -> np.ndarray:
    lower = np.where(counts > 0, gammaincinv(np.where(counts > 0, counts, 1), ndtr(-1)), 0)
    return np.array([counts - lower, gammaincinv(counts + 1, ndtr(1)) - counts])


def _channel(
    top: Axes,
    bottom: Axes,
    samples: Mapping[str, np.ndarray],
    band: np.ndarray,
    observed: np.ndarray,
    colors: Mapping[str, Any],
) -> dict[str, Any]:
    """Draw one channel, and give the artists for the legend."""
    x, edges = np.arange(len(observed)), np.arange(len(observed) + 1) - 0.5
    total = np.zeros(len(observed))
    keys: dict[str, Any] = {}
    for name in (name for name in colors if name in samples):
        below, total = total, total + samples[name]
        keys[name] = top.stairs(total, edges, baseline=below, fill=True, color=colors[name], lw=0)
    errors = _garwood(observed)
    keys["uncertainty"] = top.stairs(band[1], edges, baseline=band[0], hatch="////", **_HATCHED)
    keys["data"] = top.errorbar(x, observed, errors, **_POINTS)
    filled = total > 0
    unit = np.where(filled, total, 1.0)
    low, high = np.where(filled, band / unit, 1.0)
    bottom.stairs(high, edges, baseline=low, hatch="////", **_HATCHED)
    bottom.axhline(1, color="black", linewidth=0.6)
    bottom.errorbar(x[filled], (observed / unit)[filled], (errors / unit)[:, filled], **_POINTS)
    ends = np.array([observed - errors[0], observed + errors[1]]) / unit
    offsets = np.abs(np.concatenate([low, high, ends[:, filled].ravel()]) - 1)
    # Every point stays in view, but a nearly empty bin's long error bar does not set the scale.
    furthest = np.abs(observed / unit - 1)[filled].max(initial=1e-6)
    reach = 1.15 * max(min(offsets.max(), 1.5), furthest)
    bottom.set(xlim=edges[[0, -1]], ylim=(max(1 - reach, -0.1), 1 + reach), xlabel="bin")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    bottom.ticklabel_format(axis="y", useOffset=False)
    top.tick_params(labelbottom=False)
    return keys


def yields(
    samples: Mapping[str, Mapping[str, np.ndarray]],
    bands: Mapping[str, np.ndarray],
    observed: Mapping[str, np.ndarray],
    stack: Sequence[str],
    stage: str,
    log: bool,
) -> Figure:
    """A panel for each channel of `bands`. `stack` names the samples from the bottom up."""
    palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    if len(stack) > len(palette):
        palette = colormaps["turbo"](np.linspace(0.05, 0.95, len(stack)))
    colors = dict(zip(stack, palette, strict=False))
    columns, rows = min(len(bands), _COLUMNS), -(-len(bands) // _COLUMNS)
    figure = _figure(4 * columns + 1.6, 4 * rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1] * rows)
    keys: dict[str, Any] = {}
    for index, name in enumerate(bands):
        row, column = divmod(index, columns)
        top = figure.add_subplot(grid[2 * row, column])
        bottom = figure.add_subplot(grid[2 * row + 1, column], sharex=top)
        keys |= _channel(top, bottom, samples[name], bands[name], observed[name], colors)
        top.set_title(f"{name}, {stage}", fontsize="medium", **_PLAIN)
        top.use_sticky_edges = False
        if log:
            top.set_yscale("log")
            # A sample that all but vanishes in one bin must not squeeze the rest.
            least = np.min(bands[name][1], where=bands[name][1] > 0, initial=top.get_ylim()[1])
            top.set_ylim(bottom=max(top.get_ylim()[0], 1e-3 * least))
        else:
            top.set_ylim(bottom=0)
        if not column:
            top.set_ylabel("events")
            bottom.set_ylabel("data / model")
    names = [name for name in ("data", "uncertainty", *stack[::-1]) if name in keys]
    place: dict[str, Any] = {"loc": "outside right upper", "frameon": False, "fontsize": "small"}
    for text in figure.legend([keys[name] for name in names], names, **place).get_texts():
        text.set(**_PLAIN)
    return figure


def _listing(ax: Axes | None, labels: Sequence[str], row_height: float) -> Axes:
    ax = _figure(*listing_size(labels, row_height)).subplots() if ax is None else ax
    return name_rows(ax, labels)


def pulls(labels: Sequence[str], pull: np.ndarray, error: np.ndarray, ax: Axes | None) -> Axes:
    ax = _listing(ax, labels, 0.17)
    for width, color in ((2, _YELLOW), (1, _GREEN)):
        ax.axvspan(-width, width, color=color, alpha=0.55, linewidth=0, zorder=0)
    ax.axvline(0, color="black", linewidth=0.6)
    draw_pulls(ax, pull, error)
    return ax


def ranking(
    labels: Sequence[str],
    pull: np.ndarray,
    error: np.ndarray,
    impact: np.ndarray,
    poi: str,
    ax: Axes | None,
) -> Axes:
    """`error` is in units of the prior's, so `impact / error` is the impact before the fit."""
    after, before = (np.outer(x, [-1, 1]) for x in (impact, impact / error))
    return draw_ranking(_listing(ax, labels, 0.28), pull, error, after, before, poi)


def scan(
    mu: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    level: float,
    poi: str,
    ax: Axes | None,
) -> Axes:
    ax = _figure(6, 4.2).subplots() if ax is None else ax
    return draw_cls(ax, mu, observed, expected, level, poi)
