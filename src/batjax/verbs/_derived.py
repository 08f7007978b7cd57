"""Running an algorithm so that what outside code derives becomes entries of the samples."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from batjax.densities import (
    Byproducts,
    Derived,
    ExternalLikelihood,
    Model,
    OutsideCalls,
    keeping,
    tracing_calls,
)
from batjax.execution import Context, Run, Section
from batjax.samples import DensitySampleVector, Result, SampleTable, Target, seam_doubts, vector_of
from batjax.staging import Staged, float_dtype, stage

# Samples are looked up in batches that fill an executor, should their calls have to be repeated.
_WIDTH = 256


class _Saving:
    """Keeps derived quantities in the checkpoint, so that resuming repeats no calls for them."""

    def __init__(self, run: Run, kept: Sequence[Byproducts]) -> None:
        self._checkpoint, self._kept, self._thread = run.checkpoint, kept, threading.get_ident()
        self._section = Section(run.checkpoint, "derived").of_this_build()
        self._count = len(self._section.names())
        for number in range(self._count):
            place, key, points, columns = self._section.get(number)
            if place < len(kept):
                kept[place].keep(key, Derived(points, columns))
                kept[place].take_unsaved()

    def save(self) -> None:
        # Only the verb's own thread may write, and only once the file is known to be this run's.
        is_open = self._checkpoint is not None and self._checkpoint.nsections > 0
        if not is_open or threading.get_ident() != self._thread:
            return
        for place, byproducts in enumerate(self._kept):
            for key, derived in byproducts.take_unsaved().items():
                self._section.put(self._count, [place, key, *(derived or ())])
                self._count += 1

    def before(self, display: Callable[..., None]) -> Callable[..., None]:
        """A run shows its progress whenever a round of work has ended."""

        def save_and_display(*args: Any, **kwargs: Any) -> None:
            self.save()
            display(*args, **kwargs)

        return save_and_display


def with_derived(
    method: Callable[[Target, Context], Result],
    target: Target,
    context: Context,
    likelihoods: Sequence[ExternalLikelihood],
) -> Result:
    """`method(target, context)`, whose new samples also hold what the `likelihoods` derive."""
    if not likelihoods:
        return method(target, context)
    run = Run.of(context)
    with ExitStack() as stack:
        kept = {x: stack.enter_context(keeping(x)) for x in dict.fromkeys(likelihoods)}
        saving = _Saving(run, list(kept.values()))
        stack.callback(saving.save)
        run.progress = saving.before(run.progress)
        outcome = method(target, context)
        return _completed(outcome, target, run, {k: x for k, x in kept.items() if x.width})


def _completed(
    outcome: Result, target: Target, run: Run, kept: Mapping[ExternalLikelihood, Byproducts]
) -> Result:
    is_samples = isinstance(outcome.result, DensitySampleVector)
    samples = outcome.result if is_samples else outcome.samples
    if not kept or samples is None:
        return outcome
    table, model = SampleTable.of(samples), Model(target.density)
    names = [name for byproducts in kept.values() for name in byproducts.shapes]
    if set(names) <= set(table.origin.derived):
        return outcome
    try:
        columns = _columns(table, model, kept, run)
    except _UnavailableError as error:
        run.report(f"The derived quantities {names} are not among the samples: {error}.")
        return outcome
    origin = replace(table.origin, derived=(*table.origin.derived, *columns))
    table = replace(table, entries=table.entries | columns, origin=origin)
    # Counts come as floats too, and are no angles.
    fractional = [name for name, x in columns.items() if np.any(x > np.floor(x))]
    run.warnings += seam_doubts(table, fractional)
    samples, info = vector_of(table), dict(outcome.info)
    if "evaluations" in info:
        info["evaluations"] += sum(byproducts.repeated_calls for byproducts in kept.values())
    result = samples if is_samples else outcome.result
    return replace(outcome, result=result, samples=samples, info=info)


class _UnavailableError(Exception):
    """Why the derived quantities cannot be matched to the samples."""


def _look_up(
    model: Model, kept: Mapping[ExternalLikelihood, Byproducts]
) -> tuple[Staged, list[str]]:
    """The quantities as a function of the free parameters, and their names."""
    free, names = model.reference.free_layout, list[str]()

    def quantities(data: list[Any], x: jax.Array) -> list[jax.Array]:
        with tracing_calls(OutsideCalls(kept)) as calls:
            model.log_likelihood(data, model.reference.complete(free.unflatten(x)))
        found = [derived for derived in calls.derived if derived is not None]
        if not found or len(found) < len(calls.derived):
            raise _UnavailableError("outside code is called within jit, vmap or a JAX loop")
        names[:] = [name for derived in found for name in derived]
        return [value for derived in found for value in derived.values()]

    return stage(quantities, model.data, jax.ShapeDtypeStruct((free.size,), float_dtype())), names


def _columns(
    table: SampleTable, model: Model, kept: Mapping[ExternalLikelihood, Byproducts], run: Run
) -> dict[str, np.ndarray]:
    free = model.reference.free_layout
    if not free.named:
        raise _UnavailableError("the parameter has no name. Give the prior as a dict")
    if missing := [name for name in free.names if name not in table.entries]:
        raise _UnavailableError(f"they need all parameters, and store= leaves out {missing}")
    staged, names = _look_up(model, kept)
    possible = table.logd != -np.inf
    rows = free.flatten(table.entries).reshape(len(table), free.size)[possible]
    distinct, places = np.unique(rows, axis=0, return_inverse=True)
    columns: dict[str, np.ndarray] = {}
    found = staged.map(distinct.astype(float_dtype()), width=_WIDTH)
    for name, values in zip(names, found, strict=True):
        own, number = name, 1
        while own in columns or own in table.entries:
            own = f"{name}.{(number := number + 1)}"
        if own != name:
            run.report(f"The name {name!r} is taken, so that derived quantity is called {own!r}.")
        columns[own] = np.full((len(table), *values.shape[1:]), np.nan)
        columns[own][possible] = values[places.ravel()]
    return columns
