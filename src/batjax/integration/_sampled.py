"""Getting samples for an integrator that was given a density alone."""

from dataclasses import replace
from typing import Any

from batjax.densities._model import Model
from batjax.errors import ConvergenceError
from batjax.execution import Context
from batjax.samples import Result, Target
from batjax.sampling._iid import IIDSampling
from batjax.sampling._mcmc import MCMCSampling


def on_trial(context: Context, *position: int | str) -> Context:
    """A context whose doubts reach the user only through `adopt`."""
    trial = context._at(*position)
    trial._warnings, trial._failures = [], []
    return trial


def adopt(trial: Context, context: Context, *, strict: bool) -> None:
    for message in trial._failures:
        context.report(message, fatal=strict)
    for message in trial._warnings:
        context.report(message)


def require_sampler(settings: Any) -> None:
    sampler = settings.sampler
    if sampler is not None and (isinstance(sampler, type) or not hasattr(sampler, "sample")):
        raise TypeError(
            f"{type(settings).__name__}: sampler must be an algorithm of bat_sample, such as "
            f"MCMCSampling(), got {sampler!r}."
        )


def with_samples(settings: Any, target: Target, context: Context) -> tuple[Any, Target]:
    """The settings with their `sampler` resolved, and a target that has samples."""
    if target.has_samples:
        return settings, target
    sampler = settings.sampler
    if sampler is None:
        sampler = MCMCSampling() if Model(target.density).has_likelihood else IIDSampling()
    trial = on_trial(context, "sampler")
    run = sampler.sample(target, trial)
    adopt(trial, context, strict=settings.strict)
    if settings.strict and trial._failures:
        raise ConvergenceError("\n".join(trial._failures))
    sampler = run.algorithm or sampler
    sampled = Target(Result(run.result, sampler, info=run.info, density=target.source))
    return replace(settings, sampler=sampler), sampled


def drawn_here(given: Any, resolved: Any, target: Target) -> Any:
    """The samples that `with_samples` drew, for the result to carry along; else None."""
    return None if resolved is given else target.samples
