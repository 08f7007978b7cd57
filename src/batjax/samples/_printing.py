"""A summary as text, HTML and LaTeX. Digits follow the uncertainty, and names stay text."""

import dataclasses
import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from batjax.samples._intervals import Interval
from batjax.samples._parameter import ParameterSummary

Table = list[list[str]]

_MOST_IN_COVARIANCE, _MOST_MODES, _MOST_IN_MODES = 10, 16, 6
_UNKNOWN = "-"
_TEX_WORDS = {
    "\\": "textbackslash",
    "^": "textasciicircum",
    "~": "textasciitilde",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
_TEX = (
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {char: f"\\{word}{{}}" for char, word in _TEX_WORDS.items()}
    # After a line break, LaTeX would take these for its options.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {
        char: f"$\\{word.title() if char.isupper() else word}$"
        for char in _GREEK
        for word in [unicodedata.name(char).split()[-1].lower().replace("lamda", "lambda")]
    }
    | {char: f"$_{digit}$" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")}
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """All that the tables show: the fields of a `Summary`."""

    parameters: Mapping[str, ParameterSummary]
    cov: np.ndarray
    nsamples: int
    nchains: int | None
    algorithm: Any
    seed: int | None
    warnings: tuple[str, ...]
    periodic: Mapping[str, Interval]
    # For each separate mode of the run: its mass, the error of that, and its point by label.
    modes: Sequence[tuple[float, float, Mapping[str, float]]] = ()


def is_plain(first: int, last: int) -> bool:
    """Whether a number with digits from 10^first to 10^last reads best with no exponent."""
    return max(first, last + 1) >= -4 and (last <= 0 or max(first, last + 1) < 6)


def rounded(value: float, uncertainty: float) -> str:
    """`value` to the second digit of `uncertainty`."""
    if not math.isfinite(value):
        return _UNKNOWN if math.isnan(value) else str(value)
    if not 0 < uncertainty < math.inf:
        return f"{value:.13g}"
    last = int(f"{uncertainty:.1e}".split("e")[1]) - 1
    value = round(value, -last) + 0.0
    first = math.floor(math.log10(abs(value))) if value else last + 1
    if is_plain(first, last):
        return f"{value:.{max(0, -last)}f}"
    return f"{value:.{min(16, max(0, first - last))}e}" if value else "0"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def describe(algorithm: Any) -> str:
    """An algorithm with only those settings that differ from their defaults."""
    if not dataclasses.is_dataclass(algorithm) or isinstance(algorithm, type):
        return textwrap.shorten(repr(algorithm), 200)
    settings = []
    for field in dataclasses.fields(algorithm):
        factory = field.default_factory
        default = field.default if factory is dataclasses.MISSING else factory()
        if repr(value := getattr(algorithm, field.name)) != repr(default):
            settings.append(f"{field.name}={describe(value)}")
    return f"{type(algorithm).__name__}({', '.join(settings)})"


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _cells(row: ParameterSummary) -> list[str]:
    # Heavy tails inflate the standard deviation, and two narrow peaks far apart do too.
    widths = [(b - a) / 2 for parts in row.intervals.values() for a, b in parts if b > a]
    widest = max(widths, default=math.inf)
    scale = min(row.std, widest) if row.std > 0 else widest

    def show(value: float) -> str:
        return rounded(value, scale)

    return [
        rounded(row.mean, row.std),
        rounded(row.std, row.std),
        show(row.mode),
        show(row.marginal_mode),
        *(
            " ∪ ".join(f"[{show(a)}, {show(b)}]" for a, b in parts)
            for parts in row.intervals.values()
        ),
        *(show(limit) for pair in row.limits.values() for limit in pair),
        _UNKNOWN if math.isnan(row.ess) else f"{row.ess:.0f}",
        _UNKNOWN if math.isnan(row.rhat) else f"{row.rhat:.3f}",
        rounded(row.mcse, row.mcse),
    ]


def _parameters(summary: Figures) -> Table:
    first = next(iter(summary.parameters.values()))
    head = ["parameter", "mean", "sd", "mode", "marg. mode"]
    head += [f"smallest {percent(level)}" for level in first.intervals]
    head += [f"{side} {percent(level)}" for level in first.limits for side in ("lower", "upper")]
    table = [[*head, "ESS", "R-hat", "MC error"]]
    for label, row in summary.parameters.items():
        fixed = row.std == 0 and math.isnan(row.ess)
        cells = [rounded(row.mean, 0), "fixed", *[""] * len(head)] if fixed else _cells(row)
        table.append([printable(label), *cells])
    return table


def _covariance(summary: Figures) -> Table:
    varying = np.flatnonzero(np.diag(summary.cov) > 0)
    if not 2 <= len(varying) <= _MOST_IN_COVARIANCE:
        return []
    names = list(summary.parameters)
    labels = [printable(names[i]) for i in varying]
    table = [["covariance", *labels]]
    for label, i in zip(labels, varying, strict=True):
        scales = np.sqrt(summary.cov[i, i]) * np.sqrt(np.diag(summary.cov)[varying])
        table.append([label, *map(rounded, summary.cov[i, varying].tolist(), scales / 3)])
    return table


def _modes(summary: Figures) -> Table:
    """With the parameters that tell them apart best."""
    if len(summary.modes) < 2:
        return []
    shown, rows = summary.modes[:_MOST_MODES], summary.parameters
    spreads = {
        label: np.ptp([point[label] for _, _, point in shown]) / rows[label].std
        for label in shown[0][2]
        if label in rows and rows[label].std > 0
    }
    telling = sorted(spreads, key=lambda label: -spreads[label])[:_MOST_IN_MODES]
    labels = [label for label in rows if label in telling]
    table = [["mode", "mass", "MC error", *map(printable, labels)]]
    for rank, (mass, error, point) in enumerate(shown, 1):
        cells = (f"{point[label]:.5g}" for label in labels)
        table.append([str(rank), rounded(mass, error), rounded(error, error), *cells])
    if rest := [mass for mass, _, _ in summary.modes[_MOST_MODES:]]:
        table.append([f"{len(rest)} more", f"{sum(rest):.2g}", *[""] * (1 + len(labels))])
    return table


def _tables(summary: Figures) -> tuple[Table, ...]:
    return _parameters(summary), _modes(summary), _covariance(summary)


def _title(summary: Figures) -> str:
    chains = f" in {summary.nchains} chain{'s' * (summary.nchains != 1)}" if summary.nchains else ""
    source = "" if summary.algorithm is None else f" from {describe(summary.algorithm)}"
    seed = "" if summary.seed is None else f", seed {summary.seed}"
    return printable(f"{summary.nsamples} samples{chains}{source}{seed}")


def _notes(summary: Figures) -> list[str]:
    notes = [
        f"{name} is periodic on [{lower:.6g}, {upper:.6g}); its intervals may run past the seam."
        for name, (lower, upper) in summary.periodic.items()
    ]
    notes += [f"Warning: {' '.join(message.split())}" for message in summary.warnings]
    return list(map(printable, notes))


def aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in table
    )


def text_page(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    return "\n\n".join(filter(None, [title, *map(aligned, tables), "\n".join(notes)]))


def html_page(title: str, tables: Sequence[Table], notes: Sequence[str]) -> str:
    def element(tag: str, text: str) -> str:
        # Notebooks would typeset what stands between two dollar signs.
        return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"

    parts = [element("p", title)] if title else []
    for head, *rows in filter(None, tables):
        parts += ["<table>", f"<thead><tr>{''.join(element('th', x) for x in head)}</tr></thead>"]
        parts += [
            f"<tr>{element('th', label)}{''.join(element('td', x) for x in cells)}</tr>"
            for label, *cells in rows
        ]
        parts.append("</table>")
    parts += [element("p", note) for note in notes]
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def as_text(summary: Figures) -> str:
    return text_page(_title(summary), _tables(summary), _notes(summary))


def as_html(summary: Figures) -> str:
    return html_page(_title(summary), _tables(summary), _notes(summary))


def tex_text(text: str) -> str:
    return "".join(_TEX.get(char, char) for char in text)


def _tex_numbers(cell: str) -> str:
    if not re.search(r"\d|inf", cell):
        return cell.replace(_UNKNOWN, "--")
    cell = re.sub(r"e([+-]\d+)", lambda match: rf" \times 10^{{{int(match[1])}}}", cell)
    return "$" + cell.replace("∪", r"\cup").replace("inf", r"\infty") + "$"


def tabular(table: Table, alignment: str) -> list[str]:
    """The lines for cells that are LaTeX already."""
    head, *rows = (" & ".join(row) + r" \\" for row in table)
    begin = rf"\begin{{tabular}}{{l{alignment * (len(table[0]) - 1)}}}"
    return [begin, r"\hline", head, r"\hline", *rows, r"\hline", r"\end{tabular}"]


def as_latex(summary: Figures, labels: Mapping[str, str]) -> str:
    head, *rows = _parameters(summary)
    table = [list(map(tex_text, head))]
    for label, (name, *cells) in zip(summary.parameters, rows, strict=True):
        table.append([labels.get(label, tex_text(name)), *map(_tex_numbers, cells)])
    notes = [f"% {tex_text(note)}" for note in (_title(summary), *_notes(summary))]
    return "\n".join([*notes, *tabular(table, "r")])
