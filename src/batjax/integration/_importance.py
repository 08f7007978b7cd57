"""Importance sampling from the proposal that exploration has fitted."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from batjax.densities import AbstractDensity, PriorToGaussian, Space, resolution_message
from batjax.errors import ConvergenceError
from batjax.execution import Context, Run, Section, WholeFit, fit_alone
from batjax.exploration import Guide, journal_of
from batjax.exploration.budget import Budget, LimitError
from batjax.exploration.estimates import Estimate
from batjax.integration import _draws, _weights
from batjax.integration._sampled import (
    drawn_here,
    explored_of,
    on_trial,
    require_algorithm,
    spent_on,
    with_samples,
)
from batjax.integration._whole import is_fixed, whole_evidence
from batjax.protocols import Sampler
from batjax.samples import DensitySampleVector, Given, Result, Target
from batjax.sampling import Integrand, NowhereError, default_budget
from batjax.validation import require, require_count

_BATCH = 16_384
_MOST_ROWS = 40_000
_SCOUT_WEIGHT = 0.3
_RTOL, _LARGEST_ERROR = 0.003, 0.1


@dataclass(frozen=True, kw_only=True)
class AdaptiveImportanceSampling:
    """The most precise evidence for its cost, for smooth posteriors in up to about 100 dimensions.

    Points are drawn from a heavy-tailed mixture until the relative error is `rtol`. After the
    default sampler, that is its proposal, and its draws count too. Other samples only guide a new
    exploration, which searches for modes and splits their mixture into up to `ncomponents`.
    Samples by `scout` join them. It evaluates the density at most `maxevals` times, which defaults
    by its cost.

    A density without samples is first sampled by `sampler`, by default `MCMCSampling()`. Weights
    with a heavy tail raise a `ConvergenceError`, or warn if `strict` is false; falling a little
    short of `rtol` warns. With `rtol=None` it aims at 0.003, and is content with 0.1.
    """

    rtol: float | None = _RTOL
    maxevals: int | None = None
    ncomponents: int = 48
    sampler: Sampler | None = None
    scout: Sampler | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        require(self, "rtol", above=0)
        require_count(self, "maxevals", least=1000)
        require_count(self, "ncomponents")
        require_algorithm(self, "sample", "sampler", "scout")

    def integrate(self, target: Target, context: Context) -> Result:
        """The work of `bat_integrate`, which is the way to call it."""
        _ = target.density
        if (
            is_fixed(self.sampler)
            and not target.has_samples
            and (result := fit_alone(self, target.density, context))
        ):
            return result
        settings, target = with_samples(self, target, context, as_guide=True)
        plain, run = Space(target.density, PriorToGaussian()), Run.of(context)
        if not plain.ndim:
            return Integrand(plain, context).at_only_point()
        sampled = spent_on(self, settings, target)
        # A sampler with a cap of its own shares this one.
        its_cap = getattr(settings.sampler, "maxevals", None) or np.inf
        shared = sampled * (its_cap < (self.maxevals or 0))
        allowed = self.maxevals or default_budget(plain.value)
        budget = Budget(allowed - shared)
        saved = journal_of(plain, run, budget)
        try:
            guide, scouted = self._guide(target, plain, context, budget, saved)
            estimate = self._averaged(guide, context, saved)
        except LimitError:
            raise ConvergenceError(
                f"AdaptiveImportanceSampling reached maxevals = {allowed} before it had a proposal "
                "to draw from. Raise maxevals."
            ) from None
        self._report(estimate, guide, allowed, context)
        mixing = guide.explored.exploration.mixing
        assert mixing
        info = {"pareto_k": estimate.pareto_k, "components": len(mixing.proposal.share)}
        return Result(
            estimate.evidence,
            replace(settings, maxevals=allowed),
            info=info | {"evaluations": sampled + scouted + budget.spent + budget.checks},
            samples=drawn_here(self, settings, target),
        )

    def _whole_fit(self, density: AbstractDensity) -> WholeFit | None:
        def resolved(sampler: Sampler, budget: int) -> "AdaptiveImportanceSampling":
            return replace(self, sampler=sampler, maxevals=budget)

        limits = self.rtol or _RTOL, self.maxevals
        return (
            None
            if self.scout
            else whole_evidence(density, limits, self.sampler, resolved, is_checked=False)
        )

    def _scouted(self, target: Target, context: Context) -> Result | None:
        found, trial = None, on_trial(context, "scout")
        if self.scout:
            with suppress(NowhereError):
                found = self.scout.sample(Target(Given.of(target).source), trial.as_context())
        for message in trial.warnings:
            context.report(message)
        return None if trial.failures else found

    def _guide(
        self, target: Target, plain: Space, context: Context, budget: Budget, saved: Section
    ) -> tuple[Guide, int]:
        """Also the evaluations that the scout took."""
        explored, run = explored_of(target), Run.of(context)
        usable = (
            explored
            and not self.scout
            and (explored.is_thorough or not explored.exploration.doubts_modes())
        )
        if explored and usable and (guide := Guide.recalled(explored, target.density, run, budget)):
            return guide, 0
        z, weight = _weighted_rows(target.samples, plain)
        if scouted := self._scouted(target, context):
            more, its_weight = _weighted_rows(scouted.result, plain)
            z, weight = np.vstack([z, more]), np.append(weight, _SCOUT_WEIGHT * its_weight)
        planned = min(0.3 * (self.rtol or _RTOL) ** -2, budget.left / 4)
        guide = Guide.around(plain, z, weight, (run, budget, saved), planned, self.ncomponents)[0]
        for doubt in guide.explored.exploration.doubts:
            context.report(doubt.message)
        return guide, scouted.info.get("evaluations", 0) if scouted else 0

    def _averaged(self, guide: Guide, context: Context, saved: Section) -> Estimate:
        budget, mixing = guide.tools.budget, guide.explored.exploration.mixing
        assert mixing

        def draw(turn: int, count: int) -> np.ndarray:
            def weigh() -> tuple[np.ndarray, str | None]:
                return guide.offers(turn, count).all_log_weights, guide.tools.offerer.nan_message

            log_weight, guide.tools.offerer.nan_message = budget.round(
                saved, f"{turn}-{count}", weigh
            )
            return log_weight

        earlier = mixing.level + guide.explored.drawn.astype(float)
        return _weights.average_until(
            draw, self.rtol or _RTOL, int(budget.left), _BATCH, context, earlier
        )

    def _report(self, estimate: Estimate, guide: Guide, allowed: int, context: Context) -> None:
        error, logp = estimate.evidence.log_error, guide.explored.exploration.chains.state.logp
        for message in filter(
            None, [guide.tools.offerer.nan_message, resolution_message(logp.max())]
        ):
            context.report(message)
        if not estimate.is_sound:
            remedy = "BridgeSampling(), which heavy tails do not harm"
            context.report(_weights.heavy_tail_message(self, estimate, remedy), fatal=self.strict)
        elif error > (self.rtol or _LARGEST_ERROR):
            message = _weights.shortfall_message(self, error, allowed, "BridgeSampling()")
            context.report(message, fatal=self.strict and error > _LARGEST_ERROR)


def _weighted_rows(samples: DensitySampleVector, space: Space) -> tuple[np.ndarray, np.ndarray]:
    draws = _draws.positions(_draws.at_most(_MOST_ROWS, samples), space)
    return draws.z, draws.weight / draws.weight.sum()
