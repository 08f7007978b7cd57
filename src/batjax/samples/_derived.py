"""Functions of the parameters at every sample: derived quantities, curves and predictions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Point, PosteriorDensity, call_user, unknown_name
from batjax.distributions import Distribution, as_distribution
from batjax.errors import ModelError, warn
from batjax.numerics import Stream, as_key, record_seed, weighted
from batjax.samples._angles import seam_doubt
from batjax.samples._events import Replicas
from batjax.samples._likelihoods import events_of, is_generative, is_pointwise, observations_of
from batjax.samples._table import SampleTable
from batjax.staging import stage

# A function of the parameters, a likelihood helper, or a posterior made from one.
DataModel: TypeAlias = Callable[..., Any] | PosteriorDensity
Periods: TypeAlias = tuple[float, float] | Mapping[str, tuple[float, float]] | None


def evaluate(
    samples: SampleTable, role: str, function: Callable[..., Any], *columns: np.ndarray
) -> Any:
    """`function(p, *row of columns)` at each sample, as one array or a dict of arrays.

    It is compiled if JAX can trace it, and else called once for each sample.
    """
    if not callable(function):
        raise TypeError(f"The {role} must be a function of the parameters, got {function!r}.")
    layout = samples.layout
    keys: list[Any] = []

    def outputs(point: Point, *extra: Any) -> list[Any]:
        value = call_user(role, function, point, *extra)
        if value is None:
            raise ModelError(f"The {role} returned None. Is a return statement missing?")
        # JAX would sort the keys of a dict.
        keys[:] = value if isinstance(value, Mapping) else [None]
        return list(value.values()) if isinstance(value, Mapping) else [value]

    def traced(_: None, *row: Any) -> list[jax.Array]:
        values = outputs(layout.pack(row[: len(layout.names)]), *row[len(layout.names) :])
        if any(isinstance(value, str) for value in values):
            raise ModelError("Text cannot be traced.")
        return [jnp.asarray(value) for value in values]

    arrays = [*(samples.entries[name] for name in layout.names), *columns]
    try:
        staged = stage(traced, None, *(array[0] for array in arrays))
    except ModelError:
        # A real mistake in the function shows again here, at the first sample.
        rows = [outputs(samples.point(i), *(c[i] for c in columns)) for i in range(len(samples))]
        results = [np.array(column) for column in zip(*rows, strict=True)]
    else:
        results = staged.map(*arrays)
    return results[0] if keys == [None] else dict(zip(keys, results, strict=True))


def _turns(periodic: Periods, names: list[str]) -> dict[str, tuple[float, float]]:
    if periodic is None:
        return {}
    turns = dict(periodic) if isinstance(periodic, Mapping) else dict.fromkeys(names, periodic)
    for name, ends in turns.items():
        if name not in names:
            raise ModelError(f"In periodic, {unknown_name(name, names, 'a new entry')}")
        if np.shape(ends) != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"periodic needs one turn as (lower, upper), got {ends!r}.")
    return {name: (float(lower), float(upper)) for name, (lower, upper) in turns.items()}


def seam_doubts(samples: SampleTable, names: Iterable[str]) -> list[str]:
    """About these entries, which are functions of the others."""
    periodic = samples.origin.periodic
    periods = [upper - lower for lower, upper in periodic.values()]
    plain = [name for name in names if name in samples.entries and name not in periodic]
    found = (seam_doubt(name, samples.entries[name], samples.weight, periods) for name in plain)
    return [doubt for doubt in found if doubt]


def derive(
    samples: SampleTable, function: Callable[[Point], Any], name: str | None, periodic: Periods
) -> SampleTable:
    new = evaluate(samples, "function given to derive", function)
    if not isinstance(new, dict):
        own = getattr(function, "__name__", "")
        new = {name or (own if own.isidentifier() else "derived"): new}
    for key in new:
        if not isinstance(key, str) or key in samples.entries:
            raise ModelError(
                f"A derived quantity needs a name of its own, but got {key!r} beside "
                f"{list(samples.entries)}. Return a dict with new names, or pass name=."
            )
    turns, origin = _turns(periodic, list(new)), samples.origin
    new |= {key: low + np.mod(new[key] - low, high - low) for key, (low, high) in turns.items()}
    origin = replace(origin, derived=(*origin.derived, *new), periodic={**origin.periodic, **turns})
    entries = samples.entries | new
    table = SampleTable.checked(entries, samples.logd, samples.weight, samples.info, origin)
    doubts = seam_doubts(table, new) + [
        f"{key} is complex, so summaries and plots leave it out. Derive its real and imaginary "
        "parts, or its modulus and phase."
        for key, values in new.items()
        if np.iscomplexobj(values)
    ]
    for doubt in doubts:
        warn(doubt)
    return replace(table, origin=replace(origin, warnings=(*origin.warnings, *doubts)))


def _drawn(samples: SampleTable, count: int) -> SampleTable:
    """`count` rows of equal weight, in their order."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"nsamples must be a positive whole number, got {count!r}.")
    # Golden-ratio offsets keep the rows from falling into step with interleaved chains.
    offsets = (0.5 + 0.6180339887498949 * np.arange(count)) % 1
    drawn = samples.rows(weighted.rows_at((np.arange(count) + offsets) / count, samples.weight))
    return replace(drawn, weight=np.ones(count, int))


def propagate(
    samples: SampleTable, function: Callable[[Point, Any], Any], x: Any, nsamples: int
) -> SampleTable:
    samples = samples if 0 < len(samples) <= nsamples else _drawn(samples, nsamples)
    x = np.asarray(x)
    values = evaluate(samples, "fit function f(p, x)", lambda p: function(p, x))
    if not isinstance(values, dict) and values.ndim == 1:
        values = np.broadcast_to(values.reshape(-1, *[1] * x.ndim), (len(values), *x.shape))
    origin = replace(samples.origin, periodic={}, derived=(), bounds={})
    return SampleTable.checked(values, None, samples.weight, samples.info, origin)


def likelihood_of(source: Any) -> tuple[Any, tuple[Any, ...]]:
    """A posterior's likelihood and the arguments that follow the point; all else as it is."""
    if not isinstance(source, PosteriorDensity):
        return source, ()
    return source.log_likelihood, () if source.data is None else (source.data,)


def _data_model(source: Any) -> Callable[[Point], Distribution]:
    model, data = likelihood_of(source)
    is_likelihood = isinstance(source, PosteriorDensity) or is_pointwise(model)
    if not (is_generative(model) if is_likelihood else callable(model)):
        raise ModelError(
            "model must be a function that gives the distribution of the data, or else one "
            f"likelihood helper that is no sum; got {model!r:.80}."
        )
    function = model.distribution if is_generative(model) else model
    return lambda p: as_distribution(function(p, *data))


def _replicated(
    samples: SampleTable,
    model: Any,
    outcome: Callable[[Point, Any], Any],
    nsamples: int,
    seed: Any,
) -> Any:
    """`outcome(p, y)` for draws of p from the samples, and of y from `model(p)`."""
    distribution, drawn = _data_model(model), _drawn(samples, nsamples)

    def replicate(p: Point, words: Any) -> Any:
        return outcome(p, distribution(p).sample(as_key(words)))

    words = Stream.from_seed(record_seed(seed)).at("predictive").words_at(np.arange(nsamples))
    return evaluate(drawn, "model of the data", replicate, words)


def _event_replicas(samples: SampleTable, model: Any, nsamples: int, seed: Any) -> Replicas | None:
    """None unless the model is an extended likelihood."""
    helper, data = likelihood_of(model)
    if (events := events_of(helper)) is None or not events.extended:
        return None
    drawn = _drawn(samples, nsamples)
    return Replicas(
        lambda p: events.components(p, *data or [None]),
        drawn,
        lambda function: evaluate(drawn, "components", function),
        Stream.from_seed(record_seed(seed)).at("predictive"),
    )


def predictive(samples: SampleTable, model: Any, nsamples: int, seed: Any) -> Any:
    if replicas := _event_replicas(samples, model, nsamples, seed):
        return list(replicas)
    return _replicated(samples, model, lambda p, y: y, nsamples, seed)


def _share_reaching(replica: np.ndarray, actual: np.ndarray) -> float:
    if replica.ndim != 1 or np.isnan(replica).any() or np.isnan(actual).any():
        raise ModelError("The statistic must give one number, and no NaN, for each data set.")
    # Equal counts are ties, even if the two sums were rounded differently.
    return float(np.mean((replica >= actual) | np.isclose(replica, actual, rtol=1e-12, atol=0)))


def p_value(
    samples: SampleTable,
    model: Any,
    observed: Any,
    statistic: Callable[[Point, Any], Any] | None,
    nsamples: int,
    seed: Any,
) -> float:
    helper, data = likelihood_of(model)
    if (events := events_of(helper)) and (found := _event_replicas(samples, model, nsamples, seed)):
        observed = events.values(*data or [None]) if observed is None else observed
        return _share_reaching(*found.statistics(np.asarray(observed, float), statistic))
    distribution = _data_model(model)
    own = observations_of(helper)
    if observed is None:
        if own is None:
            raise ModelError(
                "p_value needs the observed data, unless model is a likelihood helper."
            )
        observed = own.values(*data or [None])
    observed = np.asarray(observed)

    def surprise(p: Point, y: Any) -> Any:
        return -(own.likelihood_for(y)(p, *data) if own else distribution(p).loglikelihood(y))

    def both(p: Point, y: Any) -> dict[str, Any]:
        if y.shape != observed.shape:
            raise ModelError(
                f"The model gives data of shape {y.shape}, but the observed data has shape "
                f"{observed.shape}. For independent events, return d.iid(n)."
            )
        measure = statistic or surprise
        return {"replica": measure(p, y), "observed": measure(p, observed)}

    return _share_reaching(*_replicated(samples, model, both, nsamples, seed).values())
