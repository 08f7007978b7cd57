"""The numbers that describe a posterior, parameter by parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np

from batjax.densities import UNNAMED, Layout, Point, unknown_name
from batjax.errors import ModelError
from batjax.samples import _printing
from batjax.samples._intervals import check_level
from batjax.samples._parameter import ParameterSummary, summarize_parameter
from batjax.samples._table import Origin, SampleTable

_LOWEST_ESS = 100
_HIGHEST_RHAT = 1.1


@dataclass(frozen=True, eq=False, repr=False)
class Summary(_printing.Figures):
    """`summary["S"].mean` is a number; `print`, `to_html` and `to_latex` give tables.

    `parameters` maps each label to its row: `mean`, `std`, `median`, the global `mode`, the
    `marginal_mode`, `intervals` and `limits` by level, `ess`, `rhat`, and the Monte Carlo error
    `mcse` of the mean. What cannot be known is NaN.

    `cov` is in the order of `labels`. `periodic` has the range of each circular parameter.
    `nsamples`, `nchains`, `algorithm`, `seed` and `warnings` tell how the samples came about.
    `modes` has the mass, its error and the point of each separate mode that the run found.
    """

    @property
    def labels(self) -> tuple[str, ...]:
        """One label for each row, such as "B[0]"."""
        return tuple(self.parameters)

    def __getitem__(self, label: str) -> ParameterSummary:
        if label not in self.parameters:
            raise KeyError(unknown_name(label, self.parameters))
        return self.parameters[label]

    def __repr__(self) -> str:
        return _printing.as_text(self)

    def to_html(self) -> str:
        """The tables as HTML, as a notebook shows them."""
        return _printing.as_html(self)

    _repr_html_ = to_html

    def to_latex(self, *, labels: Mapping[str, str] | None = None) -> str:
        """A `tabular` that needs no package. Names are escaped; `labels` gives LaTeX for some."""
        for label in (labels or {}).keys() - self.parameters.keys():
            raise ModelError(f"In labels, {unknown_name(label, self.parameters)}")
        return _printing.as_latex(self, labels or {})


@runtime_checkable
class Answer(Protocol):
    """The `Result` of a verb, as far as a summary reads it."""

    @property
    def result(self) -> Any: ...


def global_mode(samples: SampleTable, mode: Point | Answer | None) -> dict[str, float]:
    """The given point by label, or else the sample of highest density; NaN where unknown."""
    layout = samples.layout
    if mode is None:
        logd = np.where(np.isnan(samples.logd), -np.inf, samples.logd)
        mode = samples.point(int(np.argmax(logd))) if logd.max() > -np.inf else {}
    mode = mode.result if isinstance(mode, Answer) else mode
    if not isinstance(mode, Mapping):
        if layout.named:
            raise ModelError(f"mode must be a point or a result of bat_findmode, got {mode!r}.")
        mode = {layout.names[0]: mode}
    for name in mode.keys() - samples.entries.keys():
        raise ModelError(f"In mode, {unknown_name(name, samples.entries)}")
    point = layout.pack(
        np.broadcast_to(mode.get(name, np.nan), shape)
        for name, shape in zip(layout.names, layout.shapes, strict=True)
    )
    return dict(zip(layout.labels, layout.flatten(point).tolist(), strict=True))


def _by_label(point: Point) -> dict[str, float]:
    shapes = (
        {name: np.shape(x) for name, x in point.items()}
        if isinstance(point, Mapping)
        else np.shape(point)
    )
    layout = Layout.of(shapes)
    return dict(zip(layout.labels, layout.flatten(point).tolist(), strict=True))


def _doubts(rows: Mapping[str, ParameterSummary]) -> list[str]:
    checks = {
        "Some samples are NaN or infinite in": lambda row: not np.isfinite(row.mean),
        f"The chains disagree (R-hat above {_HIGHEST_RHAT}) on": lambda r: r.rhat > _HIGHEST_RHAT,
        f"The effective sample size is below {_LOWEST_ESS} for": lambda row: row.ess < _LOWEST_ESS,
    }
    stuck = all(row.std == 0 for row in rows.values())
    doubts = ["All samples are the same point."] if stuck else []
    for words, applies in checks.items():
        if labels := [label for label, row in rows.items() if applies(row)]:
            more = f" and {len(labels) - 8} more" if len(labels) > 8 else ""
            doubts.append(f"{words} {', '.join(labels[:8])}{more}.")
    return doubts


@np.errstate(invalid="ignore", over="ignore")
def summarize(
    samples: SampleTable,
    names: str | Sequence[str] | None,
    levels: float | Sequence[float],
    limits: float | Sequence[float],
    mode: Point | Answer | None,
) -> Summary:
    two_sided, one_sided = ([check_level(x) for x in np.atleast_1d(y)] for y in (levels, limits))
    modes, nsamples = global_mode(samples, mode), len(samples)
    samples = samples if samples.weight.all() else samples.rows(samples.weight > 0)
    layout, origin = samples.layout, samples.origin

    def row(label: str, name: str, index: tuple[int, ...]) -> ParameterSummary:
        entry: Any = samples.entries[name]
        x = entry[:, *index].astype(float, order="C")
        own = Origin(periodic={UNNAMED: origin.periodic[name]} if name in origin.periodic else {})
        single = SampleTable.checked(x, samples.logd, samples.weight, samples.info, own)
        found = summarize_parameter(single, two_sided, one_sided, modes[label])
        is_exact = origin.is_exact and not np.isnan(found.ess)
        return replace(found, ess=np.inf, mcse=0.0) if is_exact else found

    entries = zip(layout.names, layout.shapes, strict=True)
    places = [(name, index) for name, shape in entries for index in np.ndindex(shape)]
    column_of = {label: column for column, label in enumerate(layout.labels)}
    labels = layout.labels if names is None else samples.labels_of(names)
    rows = {label: row(label, *places[column_of[label]]) for label in labels}
    columns = [column_of[label] for label in rows]
    shown = {places[column][0] for column in columns}
    nchains = len(samples.chain_rows()[1]) if "chainid" in samples.info else None
    warnings = (*origin.warnings, *_doubts(rows))
    return Summary(
        rows,
        samples.cov()[np.ix_(columns, columns)],
        nsamples,
        nchains,
        origin.algorithm,
        origin.seed,
        warnings,
        {name: ends for name, ends in origin.periodic.items() if name in shown},
        [(mode.mass, mode.mass_error, _by_label(mode.point)) for mode in origin.modes],
    )
