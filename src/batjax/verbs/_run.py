"""The steps that all verbs share: convert, choose the default, delegate, record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from batjax.densities import OutsideCalls, Spreader, original_exceptions, spreading, tracing_calls
from batjax.errors import ConvergenceError, warn
from batjax.execution import Context, Run
from batjax.protocols import advice_of, usage_of
from batjax.samples import DensitySampleVector, Given, Result, SampleTable, Target, with_origin
from batjax.staging import usable_jax
from batjax.verbs._defaults import default_algorithm
from batjax.verbs._derived import with_derived
from batjax.verbs._inspecting import Findings, inspect, with_prior_facts
from batjax.verbs._resuming import open_run

# The method by which an algorithm serves each verb.
METHODS = {"bat_sample": "sample", "bat_findmode": "findmode", "bat_integrate": "integrate"}


def method_for(verb: str, algorithm: Any) -> Callable[[Target, Context], Result]:
    if isinstance(algorithm, type):
        raise TypeError(f"{verb} needs an algorithm, not its class: write {algorithm.__name__}().")
    if not hasattr(algorithm, METHODS[verb]):
        served = [other for other, method in METHODS.items() if hasattr(algorithm, method)]
        hint = f" It serves {' and '.join(served)}." if served else ""
        hint = usage_of(algorithm) or hint
        raise TypeError(f"{algorithm!r} is not an algorithm for {verb}.{hint}")
    return getattr(algorithm, METHODS[verb])


def stamped(
    outcome: Result, algorithm: Any, seed: int, messages: tuple[str, ...], **marks: Any
) -> Result:
    """With the algorithm, seed and doubts, which its samples carry too, and `marks` in `info`."""
    algorithm = algorithm if outcome.algorithm is None else outcome.algorithm
    value, is_samples = outcome.result, isinstance(outcome.result, DensitySampleVector)
    samples = value if is_samples else outcome.samples
    if samples is not None:
        origin = SampleTable.of(samples).origin
        # Doubts about samples stay with them through resampling.
        known = tuple(dict.fromkeys([*origin.warnings, *messages]))
        samples = with_origin(
            samples, replace(origin, algorithm=algorithm, seed=seed, warnings=known)
        )
    info = {**outcome.info, "warnings": messages, **marks}
    return Result(samples if is_samples else value, algorithm, seed, info, samples=samples)


def record(outcome: Result, algorithm: Any, target: Target, context: Context) -> Result:
    """An algorithm's outcome, completed with all that is needed to repeat it and to go on."""
    given, state = Given.of(target), Run.of(context)
    outcome, doubts = with_prior_facts(outcome, given.density if given.was_converted else None)
    messages = tuple(dict.fromkeys([*state.failures, *state.warnings, *doubts]))
    result = stamped(outcome, algorithm, state.seed, messages)
    result = replace(
        result,
        density=given.source if outcome.density is None else outcome.density,
        samples=given.samples if result.samples is None else result.samples,
    )
    # A target such as a program may report other things than the points of its density.
    advice = advice_of(target)
    return advice.present(result, target) if advice else result


@usable_jax()
def run(verb: str, given: Any, algorithm: Any, **options: Any) -> Result:
    return _run(verb, given, algorithm, options, refinements=2)


def _run(
    verb: str, given: Any, algorithm: Any, options: dict[str, Any], refinements: int
) -> Result:
    """If the model finds itself too coarse at the result, it is refined and the run repeated."""
    asked = algorithm
    spreader, is_given = Spreader(), algorithm is not None
    # Choosing the default traces the density already.
    with spreading(None if options["executor"] is None else spreader):
        target = Target(given, verb=verb)
        with tracing_calls(OutsideCalls()) as outside:
            inspection = inspect(Given.of(target).source)
        algorithm = algorithm if is_given else default_algorithm(verb, target)
        method_for(verb, algorithm)
        algorithm, context = open_run(verb, algorithm, options, given=is_given)
        method, state = method_for(verb, algorithm), Run.of(context)
        spreader.map = state.workers.spread
        try:
            with original_exceptions():
                outcome = with_derived(method, target, context, outside.likelihoods)
        finally:
            spreader.map = None
            state.close()
    findings = Findings(inspection, verb, outcome, target)
    # Given samples and a checkpoint belong to the model as it is.
    may_refine = refinements and options["checkpoint"] is None and not target.has_samples
    if may_refine and (finer := findings.refined()):
        return _run(verb, finer, asked, options | {"seed": state.seed}, refinements - 1)
    state.warnings += findings.messages
    if state.checkpoint and not state.checkpoint.nsections:
        context.report(f"{type(algorithm).__name__} saves no checkpoint for this target.")
    result = record(outcome, algorithm, target, context)
    if state.failures:
        raise ConvergenceError("\n".join(result.info["warnings"]), result)
    for message in result.info["warnings"]:
        if message not in state.announced:
            warn(message)
    return result
