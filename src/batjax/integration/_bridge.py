"""Bridge sampling (Meng and Wong, 1996) between the samples and a fitted mixture."""

from dataclasses import dataclass, replace

import numpy as np

from batjax.densities import Model, PriorToGaussian
from batjax.errors import ConvergenceError
from batjax.execution import Context, Run
from batjax.exploration import Guide
from batjax.exploration.budget import Budget
from batjax.exploration.estimates import Bridge, batch_sums
from batjax.exploration.mixture import fitted_proposal
from batjax.exploration.shape import log_density
from batjax.exploration.stepping import proposed
from batjax.integration import _draws, _sampled
from batjax.integration._draws import mean_of_blocks
from batjax.numerics import weighted
from batjax.protocols import Sampler
from batjax.samples import Evidence, Given, Result, Target
from batjax.sampling import Integrand, default_budget
from batjax.validation import require_count

_MOST_ROWS = 60_000
# With less overlap than this implies, the error is itself too uncertain to quote.
_LARGEST_ERROR = 0.2
_FEWEST_ROWS = 64


@dataclass(frozen=True, kw_only=True)
class BridgeSampling:
    """The evidence from samples and their density, in up to 100 dimensions and more.

    Half of the samples shape a heavy-tailed mixture of up to `ncomponents`. The other half and
    `nsamples` draws from the mixture give the estimate; `nsamples` defaults by the cost of the
    density. After the default sampler, its proposal is the mixture, and all samples count. Heavy
    tails do no harm, but the samples must have the right weight in every mode.

    A density without samples is first sampled by `sampler`. Too little overlap raises a
    `ConvergenceError`, or warns if `strict` is false.
    """

    nsamples: int | None = None
    ncomponents: int = 48
    sampler: Sampler | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        require_count(self, "nsamples", least=100)
        require_count(self, "ncomponents")
        _sampled.require_algorithm(self, "sample", "sampler")

    def integrate(self, target: Target, context: Context) -> Result:
        """The work of `bat_integrate`, which is the way to call it."""
        if self.sampler:
            _draws.refuse_discrete(self, Model(target.density).reference.discrete)
        settings, target = _sampled.with_samples(self, target, context)
        _sampled.pass_on_doubts(target, context)
        explored, budget = _sampled.explored_of(target), Budget()
        guide = None
        if explored and explored.held.size:
            guide = Guide.recalled(explored, target.density, Run.of(context), budget)
        if guide:
            count = self.nsamples or default_budget(guide.space.value) // 100
            evidence, info = _from_the_run(guide, count), {"evaluations": budget.spent}
            components = len(guide.explored.exploration.modes.of_component)
        else:
            integrand = Integrand(Given.of(target).space(PriorToGaussian()), context)
            if not integrand.space.ndim:
                return integrand.at_only_point()
            count = self.nsamples or integrand.default_budget // 100
            evidence, components = self._from_samples(target, integrand, count, Run.of(context))
            info = integrand.finish()
        if not evidence.log_error <= _LARGEST_ERROR:
            context.report(
                "The samples and the mixture fitted to them overlap too little for a bridge: the "
                f"error of log Z is {evidence.log_error:.2g} or more. Draw more samples.",
                fatal=self.strict,
            )
        info["evaluations"] += _sampled.spent_on(self, settings, target)
        return Result(
            evidence,
            replace(settings, nsamples=count),
            info={"components": components, **info},
            samples=_sampled.drawn_here(self, settings, target),
        )

    @np.errstate(all="ignore")
    def _from_samples(
        self, target: Target, integrand: Integrand, count: int, run: Run
    ) -> tuple[Evidence, int]:
        """The error is that of Frühwirth-Schnatter (2004), with the samples' part from blocks."""
        _draws.refuse_discrete(self, integrand.space.discrete)
        if len(target.samples) < _FEWEST_ROWS:
            raise ConvergenceError(
                f"BridgeSampling needs at least {_FEWEST_ROWS} samples, got {len(target.samples)}."
            )
        samples = _draws.at_most(_MOST_ROWS, target.samples)
        train, test = _draws.transformed_draws(samples, integrand).halves()
        integrand.excuse_far_from(train.z)
        # Slow changes between modes limit the effective size, but shapes are known better.
        size, ndim = (
            np.sqrt(train.effective_size() * weighted.kish_size(train.weight)),
            train.z.shape[1],
        )
        if size < ndim + 1 or not np.ptp(train.z, axis=0).all():
            raise ConvergenceError(
                f"The samples are worth about {2 * size:.0f} independent ones, too few to learn "
                f"the shape of a posterior in {ndim} dimensions. Draw more."
            )
        worth = train.weight * size / train.weight.sum()
        proposal = fitted_proposal(integrand.space, train.z, worth, self.ncomponents)
        offers = proposed(proposal, count, run.stream.at("bridge"))
        inside = offers.logq > -np.inf
        offers.logp[inside] = integrand(offers.z[inside])
        drawn, held = offers.all_log_weights, test.logp - log_density(proposal, test.z).logq
        bridge = Bridge.between(drawn, held, test.weight, test.effective_size() / len(drawn))
        sums = (
            np.bincount(test.blocks(), x) for x in (test.weight * bridge.at_samples, test.weight)
        )
        mean, error = mean_of_blocks(*sums)
        return bridge.evidence(np.divide(error, mean)), len(proposal.share) - 1


def _from_the_run(guide: Guide, count: int) -> Evidence:
    """The draws are fresh, so that they owe nothing to the chains."""
    explored, drawn = guide.explored, guide.offers(0, count).all_log_weights
    assert explored.exploration.mixing
    held = explored.exploration.mixing.level + explored.held.astype(float)
    bridge = Bridge.between(drawn, held, 1.0, min(explored.ess, held.size) / len(drawn))
    sums = batch_sums(bridge.at_samples - bridge.at_samples.mean()) / bridge.at_samples.sum()
    return bridge.evidence(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1)))
