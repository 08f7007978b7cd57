"""Frequentist results: the statistic's distributions, the CLs band, and impacts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from batjax.errors import ModelError
from batjax.frequentist import Impacts
from batjax.plot import _style
from batjax.plot._style import Labels
from batjax.samples import Result
from batjax.validation import arguments_of, require_count

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_GREEN, _YELLOW, _RED = _style.PALETTES["bat"]
_BLUE, _CYAN = _style.PRIOR_COLOR, "#6fd0e8"
_HYPOTHESES = {
    "null": ("null hypothesis", _BLUE),
    "background": ("background", _BLUE),
    "signal": ("signal and background", _RED),
}


def _info(target: Any, key: str, source: str) -> Any:
    if not isinstance(target, Result) or key not in target.info:
        raise TypeError(f"This plot needs the whole Result of {source}, got {target!r:.80}.")
    return target.info


def statistic(target: Result, *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """The toys' test statistic under each hypothesis, in so many `bins`, and the observed one.

    `target` is a result from toys of `significance`, `cls` or `goodness_of_fit`.
    """
    info = _info(target, "statistics", "significance, cls or goodness_of_fit, with toys=")
    require_count(given := arguments_of("statistic", bins=bins), "bins")
    toys = {kind: x[np.isfinite(x)] for kind, x in info["statistics"].items()}
    every, ax = np.hstack([*toys.values(), info["statistic"]]), _style.own_axes(ax)
    edges = np.linspace(min(every.min(), 0.0), 1.02 * every.max() or 1.0, given.bins + 1)
    for kind, x in toys.items():
        label, color = _HYPOTHESES[kind]
        ax.stairs(np.histogram(x, edges)[0] / len(x), edges, color=color, label=label)
    ax.axvline(info["statistic"], color="black", label="observed")
    ax.set(yscale="log", xlabel="test statistic", ylabel="share of the toys")
    _style.add_legend(ax)
    return ax


def draw_cls(
    ax: Axes, mu: np.ndarray, observed: np.ndarray, expected: np.ndarray, level: float, name: str
) -> Axes:
    for edge, color, label in ((0, _YELLOW, "±2σ"), (1, _GREEN, "±1σ")):
        ax.fill_between(
            mu, expected[:, edge], expected[:, 4 - edge], color=color, lw=0, label=label
        )
    ax.plot(mu, expected[:, 2], color="black", linestyle="--", linewidth=1, label="expected")
    ax.plot(mu, observed, color="black", label="observed")
    ax.axhline(1 - level, color=_RED, linewidth=1, label=f"{100 * level:g}% CL")
    ax.set(ylim=(0, 1.02), ylabel="CLs")
    ax.margins(x=0)
    ax.set_xlabel(name, **_PLAIN)
    ax.legend(frameon=False, fontsize="small", reverse=True)
    return ax


def cls(target: Result, *, ax: Axes | None = None, labels: Labels = None) -> Axes:
    """Observed and expected CLs against the signal strength, from the result of `cls_limit`.

    With toys, dots mark the values that were tested. `labels` is a dict of names for the axis.
    """
    info, ax = _info(target, "expected", "cls_limit"), _style.own_axes(ax)
    draw_cls(ax, *(info[key] for key in ("values", "observed", "expected", "level", "name")))
    _style.name_axis(
        ax.xaxis,
        info["name"],
        labels,
        **({"parse_math": True} if labels and info["name"] in labels else {}),
    )
    if info["toys"]:
        x, observed = info["values"][1:], info["observed"][1:]
        ax.plot(x, observed, "o", color="black", markersize=3)
        # Nothing is known of the curves between 0 and the first of them.
        ax.set(xlim=(x[0], x[-1]), ylim=(0, 1.05 * max(observed[0], info["expected"][1].max())))
    return ax


def listing_size(labels: Sequence[str], row_height: float) -> tuple[float, float]:
    return 5 + 0.07 * max(map(len, labels)), 1.6 + row_height * len(labels)


def name_rows(ax: Axes, labels: Sequence[str]) -> Axes:
    """One named row for each parameter, from the top down."""
    ax.set_yticks(np.arange(len(labels)), labels, fontsize="small", **_PLAIN)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    return ax


def draw_pulls(ax: Axes, pull: np.ndarray, error: np.ndarray) -> Any:
    known = np.isfinite(pull)
    reach = 1.08 * np.max((np.abs(pull) + error)[known], initial=2.2)
    ax.set(xlim=(-reach, reach), xlabel="pull: (fitted − nominal) / prior error")
    style: dict[str, Any] = {"fmt": "o", "color": "black", "markersize": 3.5, "elinewidth": 0.9}
    return ax.errorbar(pull[known], np.flatnonzero(known), xerr=error[known], **style)


def draw_ranking(
    ax: Axes, pull: np.ndarray, error: np.ndarray, after: np.ndarray, before: np.ndarray, name: str
) -> Axes:
    """`after` and `before` have the shifts for one error down and up as columns."""
    bars, rows, before, keys = ax.twiny(), np.arange(len(pull)), np.nan_to_num(before), {}
    for side, word, color in ((1, "+1σ", _BLUE), (0, "−1σ", _CYAN)):
        keys[f"{word} after the fit"] = bars.barh(rows, after[:, side], 0.7, color=color)
        keys[f"{word} before"] = bars.barh(rows, before[:, side], 0.7, fill=False, edgecolor=color)
    reach = 1.08 * np.abs([after, before]).max() or 1.0
    bars.set_xlim(-reach, reach)
    bars.set_xlabel(f"impact on {name}", **_PLAIN)
    for at in (-1, 1):
        ax.axvline(at, color="0.4", linewidth=0.6, linestyle="--")
    keys["pull"] = draw_pulls(ax, pull, error)
    ax.set_zorder(bars.get_zorder() + 1)
    ax.patch.set_visible(False)
    below = ax.get_xaxis_transform().inverted().transform
    offset = below((0, -40 * ax.figure.dpi / 72))[1] - below((0, 0))[1]
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, offset), "ncols": 3}
    ax.legend(list(keys.values()), list(keys), frameon=False, fontsize="small", **place)
    return ax


def impacts(target: Result | Impacts, *, top: int = 15, ax: Axes | None = None) -> Axes:
    """The `top` nuisance parameters of a result of `impacts`, with their shifts and pulls."""
    found = target.result if isinstance(target, Result) else target
    if not isinstance(found, Impacts):
        raise TypeError(f"This plot needs the result of impacts, got {type(found).__name__}.")
    require_count(given := arguments_of("impacts", top=top), "top")
    if not (labels := list(found.shifts)[: given.top]):
        raise ModelError("There is nothing to rank: no nuisance parameter varies in this fit.")
    after, before, pulls = (
        np.array([table.get(label, (np.nan, np.nan)) for label in labels])
        for table in (found.shifts, found.shifts_before, found.pulls)
    )
    if ax is None:
        ax = _style.new_figure(figsize=listing_size(labels, 0.28), layout="constrained").subplots()
    return draw_ranking(name_rows(ax, labels), pulls[:, 0], pulls[:, 1], after, before, found.name)
