"""Samples to anesthetic."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batjax.errors import warn
from batjax.numerics import weighted
from batjax.samples._exchange import flat_columns, latex_of, optional
from batjax.samples._table import SampleTable

_RESERVED = ("logL", "logL_birth", "nlive", "logP", "chain", "weights")
# anesthetic drops a draw of zero likelihood, and with it a share of the prior. This stands for it.
_LOG_ZERO = -1e29


def nested_record(samples: SampleTable, impossible: int) -> dict[str, float]:
    """How many draws from the prior were `impossible`, and what tells the run from a part of it."""
    size = weighted.kish_size(samples.weight)
    return {"impossible": impossible, "rows": len(samples), "effective_rows": float(size)}


def _is_whole_run(samples: SampleTable) -> bool:
    """Contours give the prior mass only as long as no row or weight has changed."""
    if not (record := samples.origin.nested) or not {"logl", "logl_birth"} <= samples.info.keys():
        return False
    present = nested_record(samples, int(record["impossible"]))
    return all(np.isclose(present[key], record[key], rtol=1e-9) for key in present)


def to_anesthetic(samples: SampleTable, labels: Mapping[str, str]) -> Any:
    anesthetic = optional("anesthetic", "anesthetic")
    columns: dict[str, np.ndarray] = {}
    for name in samples.layout.names:
        # anesthetic knows no periods, so a circle is cut open away from its mass.
        columns |= flat_columns(name, samples.values(name))
    names = [f"v/{label}" if label in _RESERVED else label for label in columns]
    data = np.column_stack(list(columns.values())).astype(float)
    latex = dict(zip(names, (f"${x}$" for x in latex_of(samples, labels).values()), strict=True))
    if _is_whole_run(samples):
        assert samples.origin.nested
        logl, birth = samples.info["logl"], samples.info["logl_birth"]
        stand_ins = np.resize(
            np.flatnonzero(birth == -np.inf), int(samples.origin.nested["impossible"])
        )
        return anesthetic.NestedSamples(
            np.vstack([data, data[stand_ins]]),
            columns=names,
            labels=latex,
            logL=np.append(logl, np.full(len(stand_ins), min(_LOG_ZERO, 2 * logl.min()))),
            logL_birth=np.append(birth, birth[stand_ins]),
            logzero=-np.inf,
        )
    if "logl_birth" in samples.info:
        warn(
            "These samples are not known to be a whole nested run, so they go to anesthetic with "
            "their weights, but without the birth contours that it needs for an evidence."
        )
    kind = anesthetic.MCMCSamples if "chainid" in samples.info else anesthetic.Samples
    made = kind(data, columns=names, labels=latex, weights=samples.weight)
    if not np.isnan(samples.logd).all():
        made["logP"] = samples.logd
        made.set_label("logP", r"$\ln\mathcal{P}$")
    if "chainid" in samples.info:
        # anesthetic counts chains from one.
        made["chain"] = np.unique(samples.info["chainid"], return_inverse=True)[1] + 1
        made.set_label("chain", r"$n_\mathrm{chain}$")
    return made
