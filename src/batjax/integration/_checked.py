"""An evidence that a second estimator has confirmed."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import AbstractDensity, Model, PriorToGaussian, Space
from batjax.errors import ConvergenceError
from batjax.execution import Context, Run, WholeFit, fit_alone
from batjax.exploration.estimates import agree
from batjax.integration import _sampled
from batjax.integration._bridge import BridgeSampling
from batjax.integration._importance import AdaptiveImportanceSampling
from batjax.integration._whole import is_fixed, whole_evidence
from batjax.protocols import Integrator, Sampler
from batjax.samples import Evidence, Given, Result, Target
from batjax.sampling import TemperedSMC, default_budget
from batjax.sampling.populations import PopulationSampler, has_evidence_by

# A disagreement up to this size widens the error and warns; a larger one is a failure.
_TOLERABLE = 0.1
# A check counts if its error is below this, or below so many of the estimate's own.
_FINE_ERROR, _COARSER = 0.1, 3.0
# After a run with a proposal, the default draws at most this share of the usual budget.
_REFINING_SHARE = 0.06


class _Attempt(NamedTuple):
    algorithm: Any
    outcome: Result
    trial: Run

    @property
    def evidence(self) -> Evidence:
        return self.outcome.result

    @property
    def support(self) -> tuple[bool, bool]:
        """Sound importance weights are right whatever the samples are, which nothing else is."""
        return not self.trial.failures, "pareto_k" in self.outcome.info


@dataclass(frozen=True)
class CheckedIntegration:
    """The evidence by `method`, compared with that by `check`. The default for a density.

    Those left as None are `AdaptiveImportanceSampling()`, and the nested or SMC run that gave the
    samples, or else `BridgeSampling()`. The result records them, and `.info["check"]` is the
    second evidence. Where weights are too heavy-tailed for their mean, the two change places.

    A density without samples, or with samples of chains that may have missed a mode, is sampled by
    `sampler`, by default `MCMCSampling()`.

    If the two disagree, the result is the better supported one, with their difference as its error.
    That warns; beyond 0.1 in log Z it raises a `ConvergenceError`, unless `strict` is false.
    """

    method: Integrator | None = None
    check: Integrator | None = None
    _: KW_ONLY
    sampler: Sampler | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        _sampled.require_algorithm(self, "sample", "sampler")
        _sampled.require_algorithm(self, "integrate", "method", "check")

    def integrate(self, target: Target, context: Context) -> Result:
        """The work of `bat_integrate`, which is the way to call it."""
        _ = target.density
        if (
            is_fixed(self.sampler)
            and not target.has_samples
            and (result := fit_alone(self, target.density, context))
        ):
            return result
        if target.has_samples and _sampled.has_doubtful_modes(target):
            explored = _sampled.explored_of(target)
            if explored and explored.is_thorough:
                _sampled.pass_on_doubts(target, context)
            else:
                target = Target(Given.of(target).source)
        settings, target = _sampled.with_samples(self, target, context, as_guide=True)
        defaults = [
            x for x in _defaults(target) if type(x) not in map(type, (self.method, self.check))
        ]
        first = _attempt(self.method or defaults.pop(0), target, context)
        second = _attempt(self.check or defaults.pop(0), target, context)
        spent = _sampled.spent_on(self, settings, target)
        spent += sum(attempt.outcome.info.get("evaluations", 0) for attempt in (first, second))
        is_poor = (
            first.trial.failures or first.evidence.log_error > _COARSER * second.evidence.log_error
        )
        if (
            not (self.method or second.trial.failures)
            and is_poor
            and "pareto_k" in first.outcome.info
        ):
            first, second = second, first
        _sampled.adopt(first.trial, context, strict=self.strict)
        evidence = (
            first.evidence if first.trial.failures else self._compared(first, second, context)
        )
        other = first if evidence.log_value == second.evidence.log_value else second
        info = {**second.outcome.info, **first.outcome.info}
        info |= {"check": other.evidence, "evaluations": spent}
        resolved = replace(settings, method=first.algorithm, check=second.algorithm)
        samples = _sampled.drawn_here(self, settings, target)
        return Result(evidence, resolved, info=info, samples=samples)

    def _whole_fit(self, density: AbstractDensity) -> WholeFit | None:
        method = self.method or AdaptiveImportanceSampling()
        if type(method) is not AdaptiveImportanceSampling or method.sampler or method.scout:
            return None
        if self.check not in (None, BridgeSampling()):
            return None

        def resolved(sampler: Sampler, budget: int) -> "CheckedIntegration":
            return replace(
                self,
                method=replace(method, maxevals=budget),
                check=BridgeSampling(),
                sampler=sampler,
            )

        return whole_evidence(
            density,
            (method.rtol or 0.003, method.maxevals),
            self.sampler,
            resolved,
            is_checked=True,
        )

    def _compared(self, first: _Attempt, second: _Attempt, context: Context) -> Evidence:
        evidence, other = first.evidence, second.evidence
        gap = abs(evidence.log_value - other.log_value)
        agreed = agree(gap, np.hypot(evidence.log_error, other.log_error))
        is_telling = other.log_error <= max(_FINE_ERROR, _COARSER * evidence.log_error)
        # A mean of heavy-tailed weights tends to be low and its error small, so to agree is harder.
        is_sound = not second.trial.failures or (agreed and "pareto_k" in second.outcome.info)
        if not is_sound or (agreed and not is_telling):
            coarse = (
                f"{type(second.algorithm).__name__} gives only {other}, which would hide a fault."
            )
            context.report(
                f"The evidence could not be checked. {[*second.trial.failures, coarse][0]}"
            )
            return evidence
        if agreed:
            return evidence
        better = max(first, second, key=lambda attempt: attempt.support)
        context.report(
            f"Two estimators disagree: {type(first.algorithm).__name__} gives {evidence}, and "
            f"{type(second.algorithm).__name__} gives {other}. The result is that of "
            f"{type(better.algorithm).__name__}, with their difference as its error. The samples "
            "may miss a mode or a tail, or may not have converged.",
            fatal=self.strict and gap > _TOLERABLE,
        )
        return Evidence(better.evidence.log_value, gap)


def _attempt(algorithm: Any, target: Target, context: Context) -> _Attempt:
    """Its random numbers follow from its kind, so they are the same in either place."""
    trial = _sampled.on_trial(context, type(algorithm).__name__)
    earlier = Given.of(target).earlier
    try:
        outcome = algorithm.integrate(target, trial.as_context())
    except ConvergenceError as error:
        outcome = Result(Evidence(np.nan, np.inf))
        trial.report(str(error), fatal=True)
    if earlier and has_evidence_by(earlier, algorithm):
        outcome = replace(outcome, info={**outcome.info, "evaluations": 0})
    return _Attempt(outcome.algorithm or algorithm, outcome, trial)


def own_estimator(target: Target) -> Any:
    """The algorithm of the target's run, if that run has an evidence to offer."""
    run = Given.of(target).earlier
    own = run is not None and isinstance(run.algorithm, PopulationSampler)
    return run.algorithm if run and own and has_evidence_by(run, run.algorithm) else None


def _importance(target: Target) -> AdaptiveImportanceSampling:
    """After a run that has weights of its own, only as many draws as refine and check those."""
    usual, explored = AdaptiveImportanceSampling(), _sampled.explored_of(target)
    if explored is None or not len(explored.drawn):
        return usual
    budget = default_budget(Space(target.density, PriorToGaussian()).value)
    return replace(usual, rtol=None, maxevals=int(max(_REFINING_SHARE * budget, 50_000)))


def _defaults(target: Target) -> list[Any]:
    explored = _sampled.explored_of(target)
    # A discrete value has no one coordinate, so only the run's own weights can be bridged.
    can_bridge = not Model(target.density).reference.discrete or (explored and explored.held.size)
    other = BridgeSampling() if can_bridge else TemperedSMC()
    return list(filter(None, [_importance(target), own_estimator(target), other]))
