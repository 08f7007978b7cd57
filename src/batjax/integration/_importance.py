"""Importance sampling from a mixture that adapts to the posterior."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from batjax.densities import AbstractDensity, PriorToGaussian, Space
from batjax.execution import Context, Run, WholeFit, fit_alone
from batjax.integration import _draws, _weights
from batjax.integration._draws import Draws
from batjax.integration._mixture import Mixture, fit_mixture, log_sum_exp
from batjax.integration._sampled import (
    compile_ahead,
    drawn_here,
    on_trial,
    require_algorithm,
    with_samples,
)
from batjax.integration._whole import is_fixed, whole_evidence
from batjax.numerics import Stream, weighted
from batjax.protocols import Sampler
from batjax.samples import Given, Result, Target
from batjax.sampling import Integrand, NowhereError
from batjax.sampling.shape import centred_for
from batjax.validation import require, require_count

_BATCH = 16_384
_MOST_ROWS = 40_000
# How much of the budget may be spent by the end of each attempt. The proposal is refitted between.
_ATTEMPTS = (0.08, 0.16, 0.4, 1.0)
# The largest share of a refit that one point may claim.
_LOUDEST = 0.005
_SCOUT_WEIGHT = 0.3
_LARGEST_ERROR = 0.1
# Weights of this relative variance make other coordinates worth their compilation.
_POOR_VARIANCE, _SURVEYED_ROWS = 2.0, 256


@dataclass(frozen=True, kw_only=True)
class AdaptiveImportanceSampling:
    """The most precise evidence for its cost, for smooth posteriors in up to about 100 dimensions.

    A Student-t mixture of up to `ncomponents` is fitted to samples, and joined by a Cauchy and by
    the prior. Points are drawn from it until the relative error is `rtol`. If that goes slowly,
    it is refitted to the weighted points. `maxevals` defaults by the cost of the density.

    A density without samples is first sampled by `sampler`: by default `TemperedSMC` where that
    is quick, else MCMC. Samples by `scout` join the others in the fit, in case those miss a mode.
    Weights with a heavy tail raise a `ConvergenceError`, or warn if `strict` is false; falling a
    little short of `rtol` warns.
    """

    rtol: float = 0.003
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
        settings, target = with_samples(self, target, context, explore=True)
        space = Given.of(target).space(PriorToGaussian())
        integrand = Integrand(space, context)
        if not space.ndim:
            return integrand.at_only_point()
        budget = self.maxevals or integrand.default_budget
        guide = _spread_discrete(self._guide(target, space, context), space, Run.of(context).stream)
        integrand.excuse_far_from(guide.z)
        training = guide
        for attempt, share in enumerate(_ATTEMPTS):
            stream = Run.of(context).stream.at("importance", attempt)
            mixture = fit_mixture(training, stream.at("fit"), self.ncomponents)
            drawer = _Drawer(mixture.defended(with_prior=space.has_prior), integrand, stream)
            allowed = int(share * budget) - integrand.evaluations
            patience = allowed / 10 if share < 1 else np.inf
            estimate = _weights.average_until(drawer, self.rtol, allowed, _BATCH, context, patience)
            if estimate.meets(self.rtol):
                break
            is_poor = not estimate.evidence.log_error**2 * integrand.evaluations < _POOR_VARIANCE
            if not attempt and is_poor and (centred := _recentred(guide, integrand)):
                training = guide = centred
            else:
                training = drawer.pooled_with(guide)
        error = estimate.evidence.log_error
        if estimate.evidence.log_value == -np.inf:
            raise integrand.nowhere_error()
        if not estimate.is_sound:
            context.report(_weights.heavy_tail_message(self, estimate), fatal=self.strict)
        elif error > self.rtol:
            message = _weights.shortfall_message(self, error, budget, "NestedSampling()")
            context.report(message, fatal=self.strict and error > _LARGEST_ERROR)
        info = {"pareto_k": estimate.pareto_k, "components": len(mixture.components)}
        return Result(
            estimate.evidence,
            replace(settings, maxevals=budget),
            info=info | integrand.finish(),
            samples=drawn_here(self, settings, target),
        )

    def _whole_fit(self, density: AbstractDensity) -> WholeFit | None:
        def resolved(sampler: Sampler, budget: int) -> "AdaptiveImportanceSampling":
            return replace(self, sampler=sampler, maxevals=budget)

        limits = self.rtol, self.maxevals
        return (
            None
            if self.scout
            else whole_evidence(density, limits, self.sampler, resolved, is_checked=False)
        )

    def _guide(self, target: Target, space: Space, context: Context) -> Draws:
        scouted = None
        if self.scout:
            compile_ahead(target, context)
            trial = on_trial(context, "scout")
            with suppress(NowhereError):
                scouted = self.scout.sample(
                    Target(Given.of(target).source), trial.as_context()
                ).result
            for message in trial.warnings:
                context.report(message)
        guide = _draws.positions(_draws.at_most(_MOST_ROWS, target.samples), space)
        if scouted is None or trial.failures:
            return guide
        found = _draws.positions(scouted, space)
        return _pooled(guide, found.z, _SCOUT_WEIGHT * found.weight / found.weight.sum())


def _recentred(guide: Draws, integrand: Integrand) -> Draws | None:
    """If a hierarchy is better centred as MCMC would centre it, the integrand moves there."""
    typical = weighted.systematic_rows(guide.weight, _SURVEYED_ROWS, 0.5)
    if not (found := centred_for(integrand.space, guide.z, typical)):
        return None
    integrand.move_to(*found)
    return guide._replace(z=found[1])


def _pooled(guide: Draws, z: np.ndarray, weight: np.ndarray) -> Draws:
    """The guide, with a total weight of one, and further points."""
    weight = np.append(guide.weight / guide.weight.sum(), weight)
    return Draws(np.vstack([guide.z, z]), np.zeros(len(weight)), weight)


def _spread_discrete(draws: Draws, space: Space, stream: Stream) -> Draws:
    """A discrete value stands for a whole cell of coordinates, which the proposal must cover."""
    z = draws.z.copy()
    for name in space.discrete:
        for axis in range(space.ndim)[space.coordinate_layout.slices[name]]:
            values, index = np.unique(z[:, axis], return_inverse=True)
            gap = np.gradient(values)[index] if len(values) > 1 else 1.0
            z[:, axis] += 0.35 * gap * stream.at("cells", axis).normal(len(z))
    return draws._replace(z=z)


class _Drawer:
    """Gives batches of log-weights, and keeps a part of the points for a refit."""

    def __init__(self, proposal: Mixture, integrand: Integrand, stream: Stream) -> None:
        self._proposal, self._integrand, self._stream = proposal, integrand, stream
        self._points: list[np.ndarray] = []
        self._log_weights: list[np.ndarray] = []

    def __call__(self, turn: int, count: int) -> np.ndarray:
        z = self._proposal.draw(count, self._stream.at(turn))
        log_weight = self._integrand(z) - self._proposal.logpdf(z)
        if (total := log_sum_exp(log_weight)) > -np.inf:
            size = count // 8 + 1
            chosen = weighted.systematic_rows(np.exp(log_weight - total), size, 0.5)
            rows, repeats = np.unique(chosen, return_counts=True)
            self._points.append(z[rows])
            self._log_weights.append(total + np.log(repeats / size))
        return log_weight

    def pooled_with(self, guide: Draws) -> Draws:
        """The kept points and the first samples, with equal say unless the points are few."""
        if not self._points:
            return guide
        log_weight = np.concatenate(self._log_weights)
        weight = np.minimum(np.exp(log_weight - log_sum_exp(log_weight)), _LOUDEST)
        order = self._stream.at("order").permutation(len(weight))
        return _pooled(guide, np.vstack(self._points)[order], weight[order])
