"""Samples to and from ArviZ, and to pandas."""

import importlib
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from batjax.densities import Layout, unknown_name
from batjax.errors import ModelError
from batjax.numerics import weighted
from batjax.samples._derived import evaluate, likelihood_of
from batjax.samples._likelihoods import is_pointwise
from batjax.samples._table import Origin, SampleTable

_ARVIZ_NAMES = {"acceptance": "acceptance_rate", "nleapfrog": "n_steps", "divergent": "diverging"}
# xarray reads a slash as a path, so a look-alike stands in for it.
_SLASH = "\N{DIVISION SLASH}"
# Beyond this mean weight, repeating rows costs memory and adds nothing.
_MOST_REPEATS = 100


def optional(name: str, extra: str) -> Any:
    """The module, or an error that names the extra which installs it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"This needs {name}: pip install 'batjax[{extra}]'.") from error


def flat_columns(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """One column for each element of an entry, by its label."""
    labels = Layout((name,), (values.shape[1:],)).labels
    return dict(zip(labels, values.reshape(len(values), -1).T, strict=True))


def latex_of(samples: SampleTable, labels: Mapping[str, str]) -> dict[str, str]:
    """Mathematics without dollar signs for each label: what `labels` gives, or else the label."""
    own = samples.layout.labels
    for label in labels.keys() - set(own):
        raise ModelError(f"In labels, {unknown_name(label, own, 'a label')}")
    return {
        label: labels[label].strip("$") if label in labels else rf"\mathrm{{{_escaped(label)}}}"
        for label in own
    }


def _escaped(text: str) -> str:
    return re.sub(r"([_ {}$%])", r"\\\1", re.sub(r"[\\^#&]", " ", text))


def to_pandas(samples: SampleTable) -> Any:
    own = {"logd": samples.logd, "weight": samples.weight}
    columns: dict[str, np.ndarray] = {}
    for name, values in samples.entries.items():
        columns |= flat_columns(f"v/{name}" if name in own else name, values)
    columns |= own
    for name, values in samples.info.items():
        columns |= flat_columns(f"info/{name}" if name in columns else name, values)
    return optional("pandas", "pandas").DataFrame(columns)


def equal_chains(samples: SampleTable) -> np.ndarray:
    """Rows as (chain, draw), all of one weight: repeat counts expanded, other weights resampled."""
    order, places = samples.chain_rows()
    rows = np.arange(len(samples))[order]
    chains = [rows[at] for at in places if samples.weight[rows[at]].any()]
    weight = samples.weight
    totals = np.array([weight[chain].sum() for chain in chains])
    if np.all(weight == np.round(weight)) and weight.mean() <= _MOST_REPEATS:
        steps = [np.repeat(chain, weight[chain].astype(int)) for chain in chains]
        return np.array([chain[: int(totals.min())] for chain in steps])
    if totals.max() > 1.1 * totals.min():
        # Chains of equal length would give the wrong weight to each.
        chains = [rows]
    size = max(1, round(weighted.kish_size(weight) / len(chains)))
    return np.array([c[weighted.systematic_rows(weight[c], size, 0.5)] for c in chains])


def _pointwise(samples: SampleTable, source: Any) -> dict[str, np.ndarray]:
    function, data = likelihood_of(source)
    function = function.pointwise if is_pointwise(function) else function
    if callable(function):
        source = evaluate(samples, "pointwise log-likelihood", lambda p: function(p, *data))
    terms = source if isinstance(source, Mapping) else {"y": source}
    for values in terms.values():
        if np.ndim(values) < 2 or len(values) != len(samples):
            raise ModelError(
                "log_likelihood must give one term for each observation, at each of the "
                f"{len(samples)} samples, but gave shape {np.shape(values)}. Leave out the sum."
            )
    return {name: np.asarray(values) for name, values in terms.items()}


def to_arviz(samples: SampleTable, log_likelihood: Any) -> Any:
    arviz, rows = optional("arviz", "arviz"), equal_chains(samples)
    names = samples.layout.names
    for name in {"chain", "draw"} & set(names):
        raise ModelError(f"ArviZ keeps the name {name!r} for itself. Rename that parameter.")
    fixed = [n for n in names if np.all(samples.entries[n] == samples.entries[n][0])]
    fixed = [] if len(fixed) == len(names) else fixed
    stats = {} if np.isnan(samples.logd).all() else {"lp": samples.logd}
    stats |= {_ARVIZ_NAMES.get(name, name): x for name, x in samples.info.items()}
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"].astype(bool)
    groups = {
        "posterior": {
            name: samples.values(name) if name in samples.origin.periodic else values
            for name, values in samples.entries.items()
            if name in names and name not in fixed
        },
        "sample_stats": {name: x for name, x in stats.items() if name not in ("chainid", "stepno")},
        "log_likelihood": {} if log_likelihood is None else _pointwise(samples, log_likelihood),
    }
    xarray = optional("xarray", "arviz")

    def dataset(entries: Mapping[str, Any], *leading: str) -> Any:
        variables = {}
        for name, values in entries.items():
            name, values = name.replace("/", _SLASH), values[rows] if leading else values[0]
            dims = [f"{name}_dim_{axis}" for axis in range(np.ndim(values) - len(leading))]
            variables[name] = ([*leading, *dims], values)
        made = xarray.Dataset(variables, attrs={"inference_library": "batjax"})
        return made.assign_coords({dim: np.arange(size) for dim, size in made.sizes.items()})

    datasets = {group: dataset(x, "chain", "draw") for group, x in groups.items() if x}
    if fixed:
        datasets["constant_data"] = dataset({name: samples.entries[name] for name in fixed})
    for name, bounds in samples.origin.periodic.items():
        if name not in fixed:
            datasets["posterior"][name.replace("/", _SLASH)].attrs["periodic"] = list(bounds)
    for name in set(samples.origin.derived) & groups["posterior"].keys():
        datasets["posterior"][name.replace("/", _SLASH)].attrs["derived"] = 1
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def from_arviz(data: Any, logd: str | None) -> SampleTable:
    posterior = getattr(data, "posterior", data)
    if not {"chain", "draw"} <= set(getattr(posterior, "dims", ())):
        raise ModelError(
            "Expected ArviZ data whose posterior has the dimensions chain and draw, got "
            f"{type(data).__name__}."
        )
    nchains, ndraws = posterior.sizes["chain"], posterior.sizes["draw"]

    def columns(group: Any) -> dict[str, np.ndarray]:
        found = {}
        for name, variable in getattr(group, "data_vars", {}).items():
            if {"chain", "draw"} <= set(variable.dims):
                values = variable.transpose("chain", "draw", ...).to_numpy()
                found[str(name).replace(_SLASH, "/")] = values.reshape(-1, *values.shape[2:])
        return found

    v, stats = columns(posterior), columns(getattr(data, "sample_stats", None))
    if posterior.attrs.get("inference_library") == "batjax":
        logd = logd or ("lp" if "lp" in stats else None)
        for name, value in getattr(getattr(data, "constant_data", None), "data_vars", {}).items():
            v[name.replace(_SLASH, "/")] = np.broadcast_to(value, (nchains * ndraws, *value.shape))
    if logd is not None and logd not in stats:
        raise ModelError(f"logd must be one of the sample_stats {list(stats)}, got {logd!r}.")
    density = None if logd is None else stats.pop(logd)
    own_names = {theirs: ours for ours, theirs in _ARVIZ_NAMES.items()}
    info = dict(
        zip(("chainid", "stepno"), np.indices((nchains, ndraws)).reshape(2, -1), strict=True)
    )
    info |= {own_names.get(name, name): values for name, values in stats.items()}
    attrs = {str(name).replace(_SLASH, "/"): x.attrs for name, x in posterior.data_vars.items()}
    periodic = {name: tuple(x["periodic"]) for name, x in attrs.items() if "periodic" in x}
    for name, (lower, upper) in periodic.items():
        v[name] = lower + np.mod(v[name] - lower, upper - lower)
    derived = tuple(name for name, x in attrs.items() if "derived" in x)
    return SampleTable.checked(v, density, None, info, Origin(periodic=periodic, derived=derived))
