"""A best fit as a table of values, errors, intervals and flags."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from batjax.samples._printing import Table, html_page, percent, printable, rounded, text_page


def _numbers(point: Any) -> list[float]:
    parts = point.values() if isinstance(point, Mapping) else [point]
    return [float(x) for part in parts for x in np.ravel(part)]


def _row(label: str, value: float, error: float, info: Mapping[str, Any]) -> list[str]:
    at_bound = label in info["at_bound"] or label.partition("[")[0] in info["at_bound"]
    flags = ["at bound"] if at_bound else ["fixed"] if error == 0 else []
    interval = info.get("intervals", {}).get(label)
    scale = (interval[1] - interval[0]) / 2 if interval and math.isnan(error) else error
    cells = [printable(label), rounded(value, scale), "" if error == 0 else rounded(error, scale)]
    if interval:
        below, above = (rounded(abs(end - value), scale) for end in interval)
        pieces = info.get("interval_pieces", {}).get(label, [interval])
        shown = (f"[{rounded(lower, scale)}, {rounded(upper, scale)}]" for lower, upper in pieces)
        cells += [f"-{below} +{above}", " ∪ ".join(shown)]
        ends = zip(("lower", "upper"), info["interval_at_bound"][label], strict=True)
        flags += [f"{side} end is a bound" for side, cut in ends if cut]
    elif "intervals" in info:
        cells += ["", ""]
    return [*cells, ", ".join(flags)]


def _page(point: Any, info: Mapping[str, Any]) -> tuple[str, list[Table], list[str]] | None:
    if not info.keys() >= {"objective", "converged", "logd", "labels", "std", "at_bound"}:
        return None
    # A program reports its output, which need not be the parameters that were fitted.
    names = [list(x) if isinstance(x, Mapping) else None for x in (point, info["std"])]
    if names[0] != names[1] or len(values := _numbers(point)) != len(info["labels"]):
        return None
    head = ["parameter", "value", "error"]
    if "intervals" in info:
        head += ["profile errors", f"{percent(round(info['level'], 4))} interval"]
    rows = zip(info["labels"], values, _numbers(info["std"]), strict=True)
    table = [[*head, "flags"], *(_row(*row, info) for row in rows)]
    if not any(row[-1] for row in table[1:]):
        table = [row[:-1] for row in table]
    state = "converged" if info["converged"] else "NOT converged"
    title = f"Maximum of the {info['objective']}: log-density {info['logd']:.4f}, {state}"
    notes = [printable(f"Warning: {' '.join(text.split())}") for text in info.get("warnings", ())]
    return title, [table], notes


def best_fit_text(point: Any, info: Mapping[str, Any]) -> str | None:
    """None unless `info` is that of a best fit with errors."""
    page = _page(point, info)
    return text_page(*page) if page else None


def best_fit_html(point: Any, info: Mapping[str, Any]) -> str | None:
    page = _page(point, info)
    return html_page(*page) if page else None
