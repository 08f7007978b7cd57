"""Samples to GetDist."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from batjax.errors import ModelError
from batjax.samples._exchange import flat_columns, latex_of, optional
from batjax.samples._table import SampleTable


def _names(labels: tuple[str, ...]) -> dict[str, str]:
    """GetDist takes no spaces, and reads * and ? as wildcards."""
    names = {label: re.sub(r"[\s*?]", "_", label.replace(", ", ",")) for label in labels}
    owners = {name: label for label, name in names.items()}
    for label, name in names.items():
        if owners[name] != label:
            raise ModelError(
                f"{label!r} and {owners[name]!r} would both be {name!r} in GetDist. Rename one."
            )
    return names


def _range(samples: SampleTable, name: str, label: str) -> tuple[Any, ...]:
    if name in samples.origin.periodic:
        return (*samples.origin.periodic[name], True)
    return tuple(x if np.isfinite(x) else None for x in samples.bounds(label) or (np.inf, np.inf))


def to_getdist(samples: SampleTable, labels: Mapping[str, str]) -> Any:
    getdist = optional("getdist", "getdist")
    kind = "mcmc" if "chainid" in samples.info else "uncorrelated"
    kind = "nested" if "logl_birth" in samples.info else kind
    samples = samples.rows(samples.weight > 0)
    names, latex = _names(samples.layout.labels), latex_of(samples, labels)
    columns, ranges, marks = {}, {}, {}
    for name in samples.layout.names:
        for label, x in flat_columns(name, samples.entries[name].astype(float)).items():
            if np.all(x == x[0]):
                # That is how GetDist knows a fixed parameter.
                ranges[names[label]] = x[0], x[0]
            else:
                columns[label], ranges[names[label]] = x, _range(samples, name, label)
                marks[label] = "*" * (name in samples.origin.derived)
    if not columns:
        raise ModelError("GetDist needs a parameter that varies, but these samples are all alike.")
    order, places = samples.chain_rows()

    def by_chain(x: np.ndarray) -> Any:
        ordered = x[order]
        return [ordered[at] for at in places] if len(places) > 1 else ordered

    return getdist.MCSamples(
        samples=by_chain(np.column_stack(list(columns.values()))),
        weights=by_chain(samples.weight.astype(float)),
        loglikes=None if np.isnan(samples.logd).any() else by_chain(-samples.logd),
        names=[names[label] + marks[label] for label in columns],
        labels=[latex[label] for label in columns],
        ranges=ranges,
        sampler=kind,
        ignore_rows=0,
    )
