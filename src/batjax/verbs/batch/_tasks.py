"""Fitting some data sets of a batch, in whichever thread or process they are sent to."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import nullcontext
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import OutsideCalls, original_exceptions, tracing_calls, with_converted_data
from batjax.errors import BATError, ConvergenceError
from batjax.execution import Context, InTurn, Run, single_threaded_blas
from batjax.numerics import Stream
from batjax.samples import Result, Target
from batjax.staging import SCREENED_AT_ONCE, device_count
from batjax.verbs._defaults import default_in_batch
from batjax.verbs._derived import with_derived
from batjax.verbs._inspecting import Findings, inspect, points_of
from batjax.verbs._run import method_for, record, stamped
from batjax.verbs.batch._data import Fit
from batjax.verbs.batch._plan import Plan, numeric_leaves

KEEP_RAISED = "keep raised"


class Task(NamedTuple):
    # Successive tasks take successive local devices for their ordinary fits.
    turn: int
    fits: Sequence[Fit]
    # Whether one fit is wanted whole as well, by which a checkpoint can tell another `keep`.
    with_witness: bool = False


class Finished(NamedTuple):
    results: list[Result]
    # The place of that fit in the task, and its `Result` before `keep`.
    witness: tuple[int, Result] | None


def _stop_if_abandoned(plan: Plan) -> None:
    # Ctrl-C reaches the main thread only.
    if plan.abandoned.is_set():
        raise CancelledError


def _explain(error: Exception) -> str:
    text = str(error) if isinstance(error, BATError) else f"{type(error).__name__}: {error}"
    return "\n".join([text, *getattr(error, "__notes__", ())])


def _model_doubts(plan: Plan, fit: Fit, outcome: Result) -> tuple[str, ...]:
    if (inspection := plan.inspection(fit)) is None:
        return ()
    return Findings(inspection, plan.verb, outcome, Target(plan.density(fit))).messages


def _with_doubts(
    plan: Plan,
    fits: Sequence[Fit],
    data: list[np.ndarray],
    outcomes: Iterator[tuple[int, Result | None]],
) -> Iterator[tuple[int, Result | None, tuple[str, ...]]]:
    """The model's checks on compiled fits, of which one call clears most of a group."""
    inspection = plan.inspection(fits[0])
    while group := dict(islice(outcomes, SCREENED_AT_ONCE if inspection else 1)):
        doubts = {}
        if inspection and (done := {row: x for row, x in group.items() if x is not None}):
            rows, points = list(done), [points_of(inspection, plan.verb, x) for x in done.values()]
            for row in np.compress(inspection.suspects([x[rows] for x in data], points), rows):
                doubts[row] = _model_doubts(plan, fits[row], done[row])
        yield from ((row, outcome, doubts.get(row, ())) for row, outcome in group.items())


def _ordinary_fit(plan: Plan, fit: Fit) -> Result:
    """What the verb alone does, but on this one thread, and with errors as part of the result."""
    run = Run.of(Context(plan.verb, seed=plan.seeds_of([fit])[0]))
    run = replace(run, workers=InTurn(), progress=lambda *_, **__: _stop_if_abandoned(plan))
    run.announces = False
    target, context, algorithm = Target(plan.density(fit)), run.as_context(), plan.algorithm
    try:
        with original_exceptions():
            _stop_if_abandoned(plan)
            if algorithm is None:
                algorithm = default_in_batch(plan.verb, target)
            with tracing_calls(OutsideCalls()) as outside:
                inspect(target.density)
            method = method_for(plan.verb, algorithm)
            outcome = with_derived(method, target, context, outside.likelihoods)
            run.warnings += _model_doubts(plan, fit, outcome)
    except (CancelledError, MemoryError):
        raise
    except Exception as error:
        kept = error.result if isinstance(error, ConvergenceError) else None
        outcome = kept if isinstance(kept, Result) else Result(kept)
        context.report(_explain(error), fatal=True)
    finally:
        run.close()
    result = record(outcome, algorithm, target, context)
    marks: dict[str, Any] = {"failed": bool(run.failures), "batch_seed": plan.seed}
    if run.failures:
        marks |= {"error": "\n".join(run.failures)}
        if result.result is not result.samples and result.result is not None:
            marks |= {"rejected": result.result}
        result = replace(result, result=None)
    # The caller has the density already.
    return replace(result, info={**result.info, **marks}, density=None)


def _each_result(plan: Plan, task: Task) -> Iterator[tuple[int, Result]]:
    """By their places in the task: those that a compiled fit settles first, then the others."""
    kinds, ordinary = defaultdict(list), []
    for place, fit in enumerate(task.fits):
        kinds[fit.kind].append(place)
    for places in kinds.values():
        fits = [task.fits[place] for place in places]
        if (chunks := plan.chunks(fits[0])) is None:
            ordinary += places
            continue
        seeds = plan.seeds_of(fits)
        data = [np.array(column) for column in zip(*map(numeric_leaves, fits), strict=True)]
        outcomes = chunks.run(data, Stream.words_from_seeds(seeds))
        for row, outcome, doubts in _with_doubts(plan, fits, data, outcomes):
            _stop_if_abandoned(plan)
            if outcome is None:
                ordinary.append(places[row])
            else:
                marks = {"failed": False, "batch_seed": plan.seed}
                yield places[row], stamped(outcome, plan.preferred, seeds[row], doubts, **marks)
    ndevices = device_count()
    for place in sorted(ordinary):
        with (
            jax.default_device(jax.local_devices()[task.turn % ndevices])
            if ndevices > 1
            else nullcontext()
        ):
            result = _ordinary_fit(plan, task.fits[place])
        yield place, result


def _detached(value: Any) -> Any:
    """With copies of its arrays, since a slice would hold on to all the samples."""
    if type(value) is dict:
        return {name: _detached(x) for name, x in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_detached, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def reduced(plan: Plan, fit: Fit, result: Result) -> Result:
    """With `keep`'s value for its result, and no samples."""
    if plan.keep is None:
        return result
    value = None
    if not result.info["failed"]:
        value = _detached(
            plan.keep(replace(result, density=with_converted_data(plan.posterior, fit.data)))
        )
    return Result(value, result.algorithm, result.seed, result.info)


def run_task(plan: Plan, task: Task) -> Finished:
    """An error of `keep` fails its fit. If it spares no fit of the first task, it is raised."""
    results: dict[int, Result] = {}
    witness, errors = None, list[Exception]()
    with single_threaded_blas():
        for place, result in _each_result(plan, task):
            try:
                results[place] = reduced(plan, task.fits[place], result)
            except Exception as error:
                errors.append(error.with_traceback(None) if errors else error)
                message = f"{KEEP_RAISED} {_explain(error)}"
                marks = {
                    "failed": True,
                    "error": message,
                    "warnings": (message, *result.info["warnings"]),
                }
                results[place] = Result(
                    None, result.algorithm, result.seed, {**result.info, **marks}
                )
            if task.with_witness and not witness and not results[place].info["failed"]:
                witness = place, result
    if errors and task.turn == 0 and all(result.info["failed"] for result in results.values()):
        raise errors[0]
    return Finished([results[place] for place in range(len(task.fits))], witness)
