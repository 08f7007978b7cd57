"""One model fitted to many data sets."""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from batjax.densities import (
    PosteriorDensity,
    PriorToGaussian,
    Space,
    likelihood_mistake,
    log_standard_normal,
    original_exceptions,
    with_converted_data,
)
from batjax.errors import ModelError, warn
from batjax.execution import Context, Executor, Run
from batjax.numerics import Seed
from batjax.protocols import Algorithm
from batjax.samples import Result, Target
from batjax.staging import device_count, is_traceable, on_accelerator, usable_jax
from batjax.validation import arguments_of, require_count
from batjax.verbs._defaults import default_in_batch
from batjax.verbs._main import Path
from batjax.verbs._resuming import open_run
from batjax.verbs._run import METHODS, method_for
from batjax.verbs.batch._data import Fit, check_takes_data, split_datasets
from batjax.verbs.batch._plan import Plan
from batjax.verbs.batch._store import Store
from batjax.verbs.batch._tasks import Task, run_task

# The most fits that are sent off and saved together: ordinary ones, and compiled ones for each
# device. Best fits are so quick that they need more, and an accelerator needs many wide chunks.
_ORDINARY_FITS, _COMPILED_FITS, _COMPILED_MODES, _FITS_ON_DEVICE = 8, 64, 512, 4096
# A small batch is cut into this many tasks all the same, so that it is spread over the workers.
_FEWEST_TASKS = 32


def _traced(plan: Plan, fits: Sequence[Fit]) -> Space:
    """The first fit's space. A fault of the model itself is raised here, not once for each fit."""
    space = Space(plan.density(fits[0]), PriorToGaussian())
    value, leaves = space.value, jax.tree.leaves(fits[0].data)
    # The posterior's data comes first among that of any posteriors that serve as its prior.
    first = len(value.fixed) - len(space.model.data)
    own = range(first, first + sum(map(is_traceable, leaves)))
    if len(own) == len(leaves) and not value.graph.reads(own):
        raise ModelError(
            "The likelihood reads no number from its data argument, so all fits would be the same. "
            "Take the observations from `data`, not from a variable outside. A likelihood helper "
            "does so if it is given the name of an entry in place of an array."
        )
    plan.inspection(fits[0])
    return space


def _mistake(space: Space) -> str | None:
    def log_likelihood(z: np.ndarray) -> np.ndarray:
        width = min(space.value.batch_width, 32)
        return space.value.map(z, width=width, hasty=True) - log_standard_normal(z)

    # The fits of outside code take the ordinary path, and look for themselves.
    return None if space.calls_host else likelihood_mistake(space, evaluate=log_likelihood)


def _task_length(plan: Plan, fits: Sequence[Fit]) -> int:
    if plan.chunks(fits[0]) is None:
        return int(np.clip(len(fits) // (2 * _FEWEST_TASKS), 1, _ORDINARY_FITS))
    if on_accelerator():
        return _FITS_ON_DEVICE * device_count()
    most, width = (
        _COMPILED_MODES if plan.verb == "bat_findmode" else _COMPILED_FITS,
        plan.width or 1,
    )
    return -(-int(np.clip(len(fits) // _FEWEST_TASKS, 1, most)) // width) * width * device_count()


def prepare(verb: str, posterior: PosteriorDensity, algorithm: Any) -> Plan:
    if algorithm is not None:
        method_for(verb, algorithm)
    # The checks on a target, such as that for a Flat prior under an evidence, hold for all fits.
    Target(posterior, verb=verb)
    if getattr(algorithm, "storage", None) is not None:
        raise ValueError("Many fits cannot share one storage folder. Use checkpoint= to save them.")
    # The posterior's own data would only be sent to the workers in vain.
    return Plan(verb, posterior.with_data(None), algorithm)


def each_fit(plan: Plan, fits: Sequence[Fit], context: Context) -> Generator[tuple[Fit, Result]]:
    """The fits as they finish, or as the checkpoint has them."""
    context.progress("fits", 0, len(fits))
    run, space = Run.of(context), _traced(plan, fits)
    run.alert(_mistake(space))
    plan.seed, plan.preferred = run.seed, plan.algorithm
    if plan.algorithm is None and not space.calls_host:
        # A fault of this one data set is for its own fit to report.
        with suppress(ModelError):
            plan.preferred = default_in_batch(plan.verb, Target(plan.density(fits[0])))
    with original_exceptions():
        store = Store(plan, fits, space, run)
    done = set(store.finished)
    length, left = _task_length(plan, fits), [fit for fit in fits if fit.number not in done]
    tasks = [
        Task(turn, left[first : first + length], store.wants_witness and not first)
        # Only a batch that has no fit to show yet has a first task, which may stop it.
        for turn, first in enumerate(range(0, len(left), length), bool(done))
    ]
    try:
        yield from store.load()
        with closing(run.workers.as_finished(run_task, plan, tasks)) as finished:
            for index, outcome in finished:
                store.save(members := tasks[index].fits, outcome)
                done.update(fit.number for fit in members)
                context.progress("fits", len(done), len(fits))
                yield from zip(members, outcome.results, strict=True)
    finally:
        plan.abandoned.set()


def doubts(infos: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """One message for all fits that failed, and one for all that came with warnings."""
    failed = [number for number, info in enumerate(infos) if info["failed"]]
    warned = [n for n, info in enumerate(infos) if info["warnings"] and not info["failed"]]
    for numbers, fate in ((failed, "failed"), (warned, "came with warnings")):
        if numbers:
            listed = ", ".join(map(str, numbers[:10])) + (", ..." if len(numbers) > 10 else "")
            yield (
                f"{len(numbers)} of {len(infos)} fits {fate}: {listed}. Fit {numbers[0]} says: "
                + infos[numbers[0]]["warnings"][0]
            )


@usable_jax()
def bat_batch(
    verb: Callable[..., Result],
    posterior: PosteriorDensity,
    datasets: Any,
    algorithm: Algorithm | None = None,
    *,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: Path | None = None,
    width: int | None = None,
    keep: Callable[[Result], Any] | None = None,
) -> list[Result]:
    """`verb` applied to `posterior.with_data(data)` for each data set, with one compilation.

    `verb` is `bat_sample`, `bat_findmode` or `bat_integrate`; the first aims at an effective sample
    size of 400 by default. `datasets` is a list, or one data set whose arrays have a further first
    axis. Each fit has a seed of its own, which follows from `seed` and its index alone.

    A fit that fails has `info["failed"]` set, the reason in `info["error"]`, and None as its
    `.result`. One warning tells of all such fits.

    With `keep`, each fit's `.result` is `keep(run)`, worked out where and when the fit ends, and
    its samples are dropped.

    The default algorithms run each fit as one compiled program, and only a fit that fails a check
    there takes the ordinary path. `width` such fits advance as one vector: by default one at a time
    on each core of a CPU, and as many as suit the memory of an accelerator. The other arguments are
    those of `bat_sample`.
    """
    if (name := getattr(verb, "__name__", None)) not in METHODS:
        raise TypeError(f"bat_batch needs one of the verbs {list(METHODS)} first, got {verb!r}.")
    check_takes_data(posterior, "bat_batch")
    require_count(given := arguments_of("bat_batch", width=width), "width")
    if not (keep is None or callable(keep)):
        raise TypeError(f"bat_batch: keep must be a function of one fit's Result, got {keep!r}.")
    plan = replace(prepare(name, posterior, algorithm), keep=keep, width=given.width)
    if not (fits := split_datasets(datasets, posterior.data, posterior)):
        return []
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    plan.algorithm, context = open_run("bat_batch", algorithm, options, given=True)
    results: list[Any] = [None] * len(fits)
    try:
        with closing(each_fit(plan, fits, context)) as finished:
            for fit, run in finished:
                density = with_converted_data(posterior, fit.data)
                results[fit.number] = Result(
                    run.result,
                    run.algorithm,
                    run.seed,
                    run.info,
                    density=density,
                    samples=run.samples,
                )
    finally:
        Run.of(context).close()
    for message in (*doubts([result.info for result in results]), *Run.of(context).unannounced):
        warn(message)
    return results
