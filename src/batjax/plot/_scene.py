"""What `marginal` and `corner` share: one or several posteriors, on panels with common ranges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_rgba
from matplotlib.patches import Patch

from batjax.densities import Point, unknown_name
from batjax.errors import ModelError
from batjax.plot import _style
from batjax.plot._columns import Column, Interval
from batjax.plot._overlays import Overlays, Truth, supports_of
from batjax.plot._panels import Look, draw_1d, draw_2d
from batjax.plot._style import Colors, Labels, Levels
from batjax.samples import (
    Fits,
    Result,
    TargetLike,
    check_level,
    estimate_of,
    labels_among,
    tables_of,
)

Ranges = Mapping[str, tuple[float, float]] | None
Kind = Literal["smallest", "central"]
Titles = bool | Literal["limits"]

# After Okabe and Ito: told apart with any colour vision.
_COMPARED = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
# An artist with this id stands for each posterior on a panel, for a later call to find.
_MARK = "batjax-posterior"
_TITLE = "batjax-title"


@dataclass(frozen=True)
class Options:
    levels: Levels | None
    interval: Kind
    colors: Colors
    mean: bool
    mode: bool | Point | Result
    truth: Point | None
    titles: Titles
    prior: bool | TargetLike | None
    bins: int | str | None
    ranges: Ranges

    def __post_init__(self) -> None:
        if self.interval not in ("smallest", "central"):
            raise ValueError(f"interval must be 'smallest' or 'central', got {self.interval!r}.")
        if not isinstance(self.ranges, Mapping | None):
            raise TypeError(f"ranges must be a dict such as {{'a': (0, 1)}}, got {self.ranges!r}.")
        if self.titles not in (False, True, "limits"):
            raise ValueError(f"titles must be True, False or 'limits', got {self.titles!r}.")


@dataclass(frozen=True)
class _Layer:
    name: str
    columns: dict[str, Column]
    look: Look
    overlays: Overlays


def _count(ax: Axes | None, gid: str) -> int:
    return 0 if ax is None else sum(artist.get_gid() == gid for artist in ax.texts)


def _looks(options: Options, count: int, compared: bool, earlier: int) -> list[Look]:
    colors, given = options.colors, options.levels
    is_preset = isinstance(colors, str) and colors in _style.PALETTES
    if not compared and (is_preset or not isinstance(colors, str)):
        fills = _style.colored_levels(_style.LEVELS if given is None else given, colors)
        if fills and not (earlier and is_preset):
            return [Look(fills)]
    given = _style.LEVELS[:2] if given is None else given
    levels = sorted(set(map(check_level, np.atleast_1d(given))))
    if is_preset:
        colors = [_COMPARED[(earlier + k) % len(_COMPARED)] for k in range(count)]
    colors = [colors] if isinstance(colors, str) else colors
    if len(colors) < count or not all(map(is_color_like, colors)):
        raise ValueError(f"colors must list a colour for each of {count} fits; got {colors!r}.")
    return [Look.translucent(levels, to_rgba(color)) for color in colors[:count]]


class Scene:
    """Ask for the `labels_of` some names, `prepare` those, and then `draw` each panel."""

    def __init__(self, samples: Fits, options: Options) -> None:
        self._options, self._tables = options, tables_of(samples)
        self._is_compared = isinstance(samples, Mapping)
        self._fits = list(samples.values()) if isinstance(samples, Mapping) else [samples]
        known = [label for table in self._tables.values() for label in table.layout.labels]
        for label in (options.ranges or {}).keys() - set(known):
            raise ModelError(f"In ranges, {unknown_name(label, dict.fromkeys(known))}")
        self._truth = Truth(list(self._tables.values()), options.truth)
        self._layers: list[_Layer] = []

    def labels_of(self, names: str | Sequence[str] | None) -> list[str]:
        return labels_among(list(self._tables.values()), names)

    def prepare(self, chosen: list[str], used: Axes | None) -> None:
        """`used` is one of the axes to be drawn on, which may show other posteriors already."""
        options, ranges = self._options, self._options.ranges or {}
        looks = _looks(options, len(self._fits), self._is_compared, _count(used, _MARK))
        for (name, table), fit, look in zip(self._tables.items(), self._fits, looks, strict=True):
            supports, columns = supports_of(fit), {}
            for x in filter(table.layout.labels.__contains__, chosen):
                near = next((column.mean for column in self._columns(x)), None)
                support = supports.get(x) or table.bounds(x)
                columns[x] = Column(table, x, ranges.get(x), options.bins, support, near)
            overlays = Overlays(fit, options.mean, options.mode, options.prior, look.color)
            self._layers.append(_Layer(name, columns, look, overlays))
        for x in chosen:
            if not any(column.is_in_view for column in self._columns(x)):
                raise ValueError(f"No sample of {x} lies in the range {ranges[x]}.")

    def _columns(self, label: str) -> list[Column]:
        return [layer.columns[label] for layer in self._layers if label in layer.columns]

    def is_whole(self, label: str) -> bool:
        return all(column.whole for column in self._columns(label))

    def limits(self, label: str, earlier: Interval | None = None) -> Interval:
        """The range that shows every posterior and the truth, and all that was shown before."""
        columns = self._columns(label)
        moving = [column for column in columns if not column.is_fixed] or columns
        ends = [end for column in moving for end in column.limits]
        if label in (self._options.ranges or {}):
            return min(ends), max(ends)
        points = [column.mean for column in columns if column.is_fixed] + self._truth.at(columns[0])
        margin, lower, upper = 0.05 * np.ptp([*ends, *points]), min(ends), max(ends)
        ends += [x - margin for x in points if x < lower] + [
            x + margin for x in points if x > upper
        ]
        return min([*ends, *(earlier or ())]), max([*ends, *(earlier or ())])

    def draw(self, ax: Axes, x: str, y: str | None = None, *, marker_size: float = 5) -> None:
        interval, is_used = self._options.interval, _count(ax, _MARK) > 0
        across, up = (ax.get_xlim(), ax.get_ylim()) if is_used else (None, None)
        top = ax.get_ylim()[1] if ax.has_data() else 0.0
        for layer in self._layers:
            ax.text(0, 0, "", gid=_MARK, visible=False)
            if y is None and x in layer.columns:
                column = layer.columns[x]
                if column.is_in_view:
                    top = max(top, 1.1 * draw_1d(ax, column, layer.look, interval))
                layer.overlays.draw_1d(ax, column, self.limits(x, across))
            elif x in layer.columns and y in layer.columns:
                draw_2d(ax, layer.columns[x], layer.columns[y], layer.look, interval)
                layer.overlays.draw_2d(ax, layer.columns[x], layer.columns[y], marker_size)
        self._truth.draw(ax, [self._columns(k)[0] for k in (x, y) if k is not None], marker_size)
        ax.set_xlim(self.limits(x, across))
        ax.set_ylim((0, top or 1) if y is None else self.limits(y, up))

    def entitle(self, ax: Axes, label: str, labels: Labels, size: float) -> None:
        """Each posterior's value and errors, in its colour, above any that stand there already."""
        if not self._options.titles:
            return
        name = (labels or {}).get(label) or label.replace("$", r"\$")
        for layer in reversed([layer for layer in self._layers if label in layer.columns]):
            column = layer.columns[label]
            may_limit = self._options.titles == "limits" and not column.period
            kind: Any = "auto" if may_limit else "interval"
            found = estimate_of(column.marginal, kind, 0.683, 0.95, column.support)
            text = f"{name} {'' if found.kind in ('upper', 'lower') else '= '}{found.to_latex()}"
            line, color = _count(ax, _TITLE), layer.look.color or "black"
            if line:
                place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
                lift = (0, 6 + _style.LINE_SPACING * size * line)
                shown: Any = ax.annotate(text, (0.5, 1), lift, **place, ha="center", va="baseline")
            else:
                shown = ax.set_title(text, y=1, pad=6)
            shown.set(color=color, fontsize=size)
            # A title that would reach into the next panel shrinks.
            excess = shown.get_window_extent().width / (1.04 * ax.bbox.width)
            shown.set_fontsize(size / np.clip(excess, 1, 1.8))
            ax.text(0, 0, "", gid=_TITLE, visible=False)

    def title_height(self, ax: Axes, size: float) -> float:
        """In points."""
        return _style.LINE_SPACING * size * _count(ax, _TITLE)

    def keys(self, ax: Axes) -> list[Any]:
        """The entries of the legend, after those of earlier posteriors on `ax`."""
        keys: list[Any] = []
        if _count(ax, _MARK) > len(self._layers) and (legend := ax.get_legend()):
            keys += legend.legend_handles
        for layer in self._layers:
            color = layer.look.color
            if self._is_compared:
                name = layer.name.replace("$", r"\$") if layer.name.count("$") % 2 else layer.name
                keys.append(Patch(facecolor=to_rgba(color, 0.5), edgecolor=color, label=name))
            elif not keys:
                keys += _style.level_keys(layer.look.fills, self._options.interval)
        keys += [key for layer in self._layers for key in layer.overlays.keys] + self._truth.keys
        return list({key.get_label(): key for key in keys}.values())
