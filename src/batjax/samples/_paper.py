"""The table of results for a paper, of one fit or of several side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from batjax.densities import unknown_name
from batjax.errors import ModelError
from batjax.samples import _printing
from batjax.samples._estimate import Estimate, Quote, estimate_of
from batjax.samples._marginal import marginal_of
from batjax.samples._result import SamplesLike, Target
from batjax.samples._table import SampleTable

Fits = SamplesLike | Mapping[str, SamplesLike]


def tables_of(fits: Fits) -> dict[str, SampleTable]:
    """Each fit by its name, which is empty for one that came alone."""
    if not isinstance(fits, Mapping):
        return {"": SampleTable.of(Target(fits).samples)}
    if not fits or not all(isinstance(fit, SamplesLike) for fit in fits.values()):
        raise ModelError(
            "A dict must map the names of fits to their samples or Results, as in "
            f"{{'run 1': first, 'run 2': second}}; got {fits!r:.80}. For arrays of draws, use "
            "DensitySampleVector(v, None)."
        )
    return {str(name): SampleTable.of(Target(fit).samples) for name, fit in fits.items()}


def labels_among(tables: Sequence[SampleTable], names: str | Sequence[str] | None) -> list[str]:
    """The labels that `names` stand for in any table; by default, those of numbers that vary."""
    every = list(dict.fromkeys(label for table in tables for label in table.layout.labels))
    if names is None:
        varying = set()
        for table in tables:
            moves = table.layout.flatten(table.each(lambda x, weight: (x != x[0]).any(axis=0)))
            varying |= {x for x, kept in zip(table.layout.labels, moves, strict=True) if kept}
        return [label for label in every if label in varying] or every
    chosen: list[str] = []
    for name in [names] if isinstance(names, str) else names:
        holders = [t for t in tables if name in t.layout.labels or name in t.layout.slices]
        if not holders:
            raise ModelError(unknown_name(name, every))
        chosen += dict.fromkeys(label for table in holders for label in table.labels_of(name))
    if not chosen:
        raise ModelError(f"Name at least one of the parameters {every}.")
    return chosen


@dataclass(frozen=True, eq=False, repr=False)
class ParameterTable:
    """`print`, `to_html` and `to_latex` give the table.

    `estimates[fit][label]` has its `kind`, `value`, `minus` and `plus`, unrounded.
    """

    estimates: Mapping[str, Mapping[str, Estimate]]
    labels: tuple[str, ...]

    def _rows(self) -> _printing.Table:
        return [["parameter", *map(_printing.printable, self.estimates)]] + [
            [_printing.printable(x), *(str(fit.get(x, "-")) for fit in self.estimates.values())]
            for x in self.labels
        ]

    def __repr__(self) -> str:
        return _printing.aligned(self._rows())

    def to_html(self) -> str:
        """The table as HTML, as a notebook shows it."""
        return _printing.html_page("", [self._rows()], [])

    _repr_html_ = to_html

    def to_latex(self, *, labels: Mapping[str, str] | None = None) -> str:
        """A `tabular` that needs no package. `labels` gives LaTeX for parameters and fits."""
        labels = labels or {}

        def name(text: str) -> str:
            return labels.get(text, _printing.tex_text(_printing.printable(text)))

        fits = self.estimates.values()
        rows = [
            [name(x), *(fit[x].to_latex() if x in fit else "--" for fit in fits)]
            for x in self.labels
        ]
        body = _printing.tabular([["Parameter", *map(name, self.estimates)], *rows], "c")
        # Stacked errors need more room than a line of text.
        return "\n".join([r"{\renewcommand{\arraystretch}{1.4}", *body]) + "}"


def parameter_table(
    samples: Fits,
    names: str | Sequence[str] | None = None,
    *,
    level: float = 0.683,
    limit_level: float = 0.95,
    quote: Quote | Mapping[str, Quote] = "auto",
) -> ParameterTable:
    """Each median with the errors of its central interval at `level`, or a one-sided limit.

    `samples` may be a `Result`, or a dict of named fits, which become columns. `names` defaults to
    all that vary. `quote` is "interval", "upper", "lower", or a dict of these by name. "auto"
    gives a limit, at `limit_level`, where the smallest interval at `level` rests on a bound.
    """
    tables = tables_of(samples)
    every = list(tables.values())
    labels = labels_among(every, names)
    quotes: dict[str, Quote] = dict.fromkeys(labels, "auto")
    for name, kind in (
        quote if isinstance(quote, Mapping) else dict.fromkeys(labels, quote)
    ).items():
        if kind not in get_args(Quote):
            raise ValueError(f"quote must be one of {get_args(Quote)}, got {kind!r}.")
        quotes |= dict.fromkeys(labels_among(every, name), kind)

    def estimate(table: SampleTable, label: str) -> Estimate:
        kind = "interval" if quotes[label] == "auto" and table.period(label) else quotes[label]
        marginal = marginal_of(table, table.finite(label))
        return estimate_of(marginal, kind, level, limit_level, table.bounds(label))

    heading = f"median, {_printing.percent(level)} interval"
    columns = {
        name or heading: {x: estimate(table, x) for x in labels if x in table.layout.labels}
        for name, table in tables.items()
    }
    return ParameterTable(columns, tuple(labels))
