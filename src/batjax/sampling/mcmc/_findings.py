"""What an MCMC run has to say about itself: diagnostics, and doubts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import Space, nan_words, resolution_message
from batjax.sampling.mcmc._limits import FEWEST_EFFECTIVE, few_survive, too_many_divergences
from batjax.sampling.mcmc.burnin import BurninState
from batjax.sampling.mcmc.kernels import DIVERGENCES_TOLERATED, Fault
from batjax.sampling.mcmc.production import Production
from batjax.sampling.mcmc.saving import Summary

MULTIMODAL_REMEDY = "NestedSampling() and TemperedSMC() find several modes and weigh them."
# Slow chains meet a neck so seldom that its divergences are few among their many steps.
_DIVERGENCES_PER_SAMPLE = 0.02


class Finding(NamedTuple):
    message: str
    # Whether it makes the samples unusable, and whether another kernel might avoid it.
    fatal: bool = False
    blames_kernel: bool = False


def burnin_findings(burnin: BurninState) -> Iterator[Finding]:
    starts, survivors = len(burnin.ancestors), len(set(burnin.ancestors.tolist()))
    if burnin.doubt:
        yield Finding(burnin.doubt)
    if burnin.separate_modes:
        yield Finding(
            "The chains have settled in separate modes and do not cross between them, so the "
            f"masses of the modes are wrong. {MULTIMODAL_REMEDY}",
            fatal=True,
        )
    elif burnin.amiss:
        yield Finding(
            f"Burn-in ended after {burnin.cycle} cycles, but {burnin.amiss}. Allow more with "
            "burnin=MCMCBurnin(max_cycles=...) or a longer max_time, or reparametrise. If there "
            f"may be several modes: {MULTIMODAL_REMEDY}",
            fatal=True,
            blames_kernel=True,
        )
    elif few_survive(survivors, starts):
        yield Finding(
            f"Only {survivors} of {starts} starts reached the mode that was sampled; the others "
            "stuck in lesser ones. A mode that no start reached may matter too. "
            + MULTIMODAL_REMEDY
        )


def _divergence_message(run: Production) -> str:
    return (
        f"{run.divergences} of {run.local_steps} trajectories diverged, so a narrow region such as "
        "the neck of a funnel may be missed. Write scales that depend on other parameters into the "
        "prior, as functions of earlier entries, or raise target_acceptance."
    )


def divergence_finding(run: Production, share: float = DIVERGENCES_TOLERATED) -> Finding | None:
    steps, count = run.local_steps, run.divergences
    if not too_many_divergences(count, steps, share):
        return None
    fatal = count > 10 * DIVERGENCES_TOLERATED * steps
    return Finding(_divergence_message(run), fatal, blames_kernel=True)


def _motionless(space: Space, run: Production) -> list[str]:
    """The numbers that are free and continuous, and yet the same in every sample."""
    layout, labels = space.layout, []
    for name, own in space.coordinate_layout.slices.items():
        at = layout.slices[name]
        # Where a matrix's elements are tied, some are constant by their nature.
        if name not in space.discrete and own.stop - own.start == at.stop - at.start:
            labels += np.array(layout.labels[at])[np.isnan(run.sizes[at])].tolist()
    return labels


def sample_findings(space: Space, run: Production) -> Iterator[Finding]:
    nchains = len(run.totals.moves)
    steps, faults = run.step * nchains, run.totals.faults.sum(axis=0)
    if stuck := np.flatnonzero(run.totals.moves == 0).tolist():
        yield Finding(f"Chains {stuck} never moved in {run.step} steps.", True, True)
    elif still := _motionless(space, run):
        yield Finding(
            f"{still[:8]} never changed, though they are free. Floating-point numbers may be too "
            "coarse for them: rescale or shift them, or make them constants.",
            fatal=True,
        )
    elif not run.verdict:
        yield Finding(
            f"The final chains disagree: the convergence test gives {run.verdict.value:.3g}, above "
            f"{run.verdict.threshold}. Take more steps, or set target_ess instead of nsteps. If "
            f"there may be several modes: {MULTIMODAL_REMEDY}",
            fatal=True,
            blames_kernel=run.step > 1000,
        )
    elif run.ess < FEWEST_EFFECTIVE:
        yield Finding(
            f"The {steps} steps are worth only {run.ess:.0f} independent samples, which is too "
            "few to trust means or widths. Take more steps, or set target_ess."
        )
    if finding := divergence_finding(run):
        yield finding
    elif too_many_divergences(run.divergences, run.ess, _DIVERGENCES_PER_SAMPLE):
        yield Finding(_divergence_message(run))
    if faults[Fault.SATURATION] > 0.05 * steps:
        yield Finding(
            f"{faults[Fault.SATURATION]} of {steps} trajectories were cut off at max_depth. That "
            "costs efficiency; raise max_depth, or reparametrise."
        )
    if run.nan_example is not None:
        yield Finding(nan_words(run.nan_example, f"at {faults[Fault.NAN]} proposals"))
    if message := resolution_message(abs(run.samples.logd[-1])):
        yield Finding(message)


def diagnostics(burnin: Summary, run: Production) -> dict[str, Any]:
    nchains, faults = len(run.totals.moves), run.totals.faults.sum(axis=0)
    return {
        "converged": bool(run.verdict),
        "convergence": run.verdict.value,
        "ess": run.ess,
        "nsteps": run.step,
        "acceptance": float(run.totals.moves.sum() / (run.step * nchains)),
        "step_size": float(burnin.step_size),
        "divergences": int(faults[Fault.DIVERGENCE]),
        "saturated": int(faults[Fault.SATURATION]),
        "evaluations": burnin.evaluations + int(run.totals.evaluations.sum()),
        "burnin_cycles": burnin.cycles,
        "burnin_steps": burnin.steps,
        "replaced_chains": burnin.replaced,
        "independence": burnin.independence,
        "stalled": run.stalled,
    }
