"""Getting samples for an integrator that was given a density alone."""

from dataclasses import replace
from typing import Any

from batjax.densities import Model
from batjax.errors import ConvergenceError
from batjax.execution import Context, Run
from batjax.exploration import Explored
from batjax.samples import Given, Result, SampleTable, Target
from batjax.sampling import IIDSampling, MCMCSampling, TemperedSMC

# Of an integrator's `maxevals`, the share that its default sampler may take.
_SAMPLER_SHARE = 0.7


def on_trial(context: Context, *position: int | str) -> Run:
    """A run whose doubts reach the user only through `adopt`."""
    return replace(Run.of(context).at(*position), warnings=[], failures=[])


def adopt(trial: Run, context: Context, *, strict: bool) -> None:
    for message in trial.failures:
        context.report(message, fatal=strict)
    for message in trial.warnings:
        context.report(message)


def require_algorithm(settings: Any, method: str, *names: str) -> None:
    """Each named setting is None or an algorithm with this method."""
    example = {"sample": "TemperedSMC()", "integrate": "BridgeSampling()"}[method]
    for name in names:
        value = getattr(settings, name)
        if value is not None and (isinstance(value, type) or not hasattr(value, method)):
            raise TypeError(
                f"{type(settings).__name__}: {name} must be an algorithm of bat_{method}, such as "
                f"{example}, got {value!r}."
            )


def explored_of(target: Target) -> Explored | None:
    return SampleTable.of(target.samples).origin.explored


def has_doubtful_modes(target: Target) -> bool:
    if explored := explored_of(target):
        return explored.exploration.doubts_modes()
    # Of a run that was read from a file, only the diagnostics are left.
    earlier = Given.of(target).earlier
    return earlier is not None and earlier.info.get("converged") is False


def pass_on_doubts(target: Target, context: Context) -> None:
    """For estimators that take the samples at their word."""
    if has_doubtful_modes(target):
        context.report(
            "The run that gave these samples doubted that it had found and weighed all modes, so "
            "this evidence may be off by more than its error. See that run's warnings."
        )


def _default_sampler(settings: Any, target: Target, trial: Run) -> Any:
    if not Model(target.density).has_likelihood:
        return IIDSampling()
    # Earlier releases began with SMC, and their checkpoints go on with it.
    if first_draws := trial.peek("batches-0").get(1):
        size = sum(batch.shape[1] for batch in first_draws["results"])
        return TemperedSMC(nsamples=size, nsweeps=2, maxevals=10**8)
    if cap := getattr(settings, "maxevals", None):
        # The samples only guide the draws, so the least that passes its checks will do.
        return MCMCSampling(
            maxevals=int(_SAMPLER_SHARE * cap), target_ess=min(max(cap / 200, 110), 2000)
        )
    return MCMCSampling()


def with_samples(
    settings: Any, target: Target, context: Context, *, as_guide: bool = False
) -> tuple[Any, Target]:
    """The settings with their `sampler` resolved, and a target that has samples.

    If they serve only `as_guide`, the default sampler's failures are warnings, but for those
    about its modes.
    """
    if target.has_samples:
        return settings, target
    trial = on_trial(context, "sampler")
    sampler = settings.sampler or _default_sampler(settings, target, trial)
    run = sampler.sample(target, trial.as_context())
    sampler = run.algorithm or sampler
    run = Result(run.result, sampler, info=run.info, density=Given.of(target).source)
    sampled = Target(run)
    is_guided = as_guide and not settings.sampler
    adopt(trial, context, strict=settings.strict and (not is_guided or has_doubtful_modes(sampled)))
    if settings.strict and trial.failures and not is_guided:
        raise ConvergenceError("\n".join(trial.failures), run)
    return replace(settings, sampler=sampler), sampled


def drawn_here(given: Any, resolved: Any, target: Target) -> Any:
    """The samples that `with_samples` drew, for the result to carry along; else None."""
    return None if resolved is given else target.samples


def spent_on(given: Any, resolved: Any, target: Target) -> int:
    """The evaluations that `with_samples` took."""
    earlier = Given.of(target).earlier
    return 0 if resolved is given or earlier is None else earlier.info.get("evaluations", 0)
