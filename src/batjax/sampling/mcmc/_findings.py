"""The doubts that an MCMC run's samples give rise to."""

from collections.abc import Iterator

import numpy as np

from batjax.densities import Space, nan_words, resolution_message
from batjax.exploration import Concern, Doubt
from batjax.exploration.kernels import DIVERGENCES_TOLERATED, Fault
from batjax.samples import DensitySampleVector, SampleTable, chains_of
from batjax.sampling.mcmc._limits import FEWEST_EFFECTIVE, too_many_divergences
from batjax.sampling.mcmc.production import Production

# Slow chains meet a neck so seldom that its divergences are few among their many steps.
_DIVERGENCES_PER_SAMPLE = 0.02
_MOST_NAMED = 4


def _divergence_message(run: Production) -> str:
    return (
        f"{run.divergences} of {run.local_steps} trajectories diverged, so a narrow region such as "
        "the neck of a funnel may be missed. Write scales that depend on other parameters into the "
        "prior, as functions of earlier entries, or raise target_acceptance."
    )


def divergence_doubt(run: Production) -> Doubt | None:
    steps, count = run.local_steps, run.divergences
    if not too_many_divergences(count, steps, DIVERGENCES_TOLERATED):
        return None
    fatal = count > 10 * DIVERGENCES_TOLERATED * steps
    return Doubt(_divergence_message(run), fatal, Concern.KERNEL)


def _motionless(space: Space, run: Production) -> list[str]:
    """The numbers that are free and continuous, and yet the same in every sample."""
    layout, labels = run.selection.layout, []
    for name, own in space.coordinate_layout.slices.items():
        at = layout.slices.get(name, slice(0, 0))
        # Where a matrix's elements are tied, some are constant by their nature.
        if name not in space.discrete and own.stop - own.start == at.stop - at.start:
            labels += np.array(layout.labels[at])[np.isnan(run.sizes[at])].tolist()
    return labels


def sample_doubts(space: Space, run: Production) -> Iterator[Doubt]:
    nchains = len(run.totals.moves)
    steps, faults = run.step * nchains, run.totals.faults.sum(axis=0)
    if stuck := np.flatnonzero(run.totals.moves == 0).tolist():
        yield Doubt(f"Chains {stuck} never moved in {run.step} steps.", True, Concern.KERNEL)
    elif still := _motionless(space, run):
        yield Doubt(
            f"{still[:8]} never changed, though they are free. Floating-point numbers may be too "
            "coarse for them: rescale or shift them, or make them constants.",
            fatal=True,
        )
    elif not run.verdict:
        about = f" about {run.disputed}, which is not stored" if run.disputed else ""
        yield Doubt(
            f"The final chains disagree{about}: the convergence test gives "
            f"{run.verdict.value:.3g}, above {run.verdict.threshold}. Take more steps, or set "
            "a higher target_ess.",
            fatal=True,
            concern=Concern.MODES | (Concern.KERNEL if run.step > 1000 else Concern.OTHER),
        )
    elif run.ess < FEWEST_EFFECTIVE:
        yield Doubt(
            f"The {steps} steps are worth only {run.ess:.0f} independent samples, which is too "
            "few to trust means or widths. Take more steps, or set target_ess."
        )
    if doubt := divergence_doubt(run):
        yield doubt
    elif too_many_divergences(run.divergences, run.ess, _DIVERGENCES_PER_SAMPLE):
        yield Doubt(_divergence_message(run))
    if faults[Fault.SATURATION] > 0.05 * steps:
        yield Doubt(
            f"{faults[Fault.SATURATION]} of {steps} trajectories were cut off at max_depth. That "
            "costs efficiency; raise max_depth, or reparametrise."
        )
    if run.nan_example is not None:
        yield Doubt(nan_words(run.nan_example, f"at {faults[Fault.NAN]} proposals"))
    if message := resolution_message(abs(run.samples.logd[-1])):
        yield Doubt(message)


def where_the_modes_are(samples: DensitySampleVector) -> str:
    """A sentence on the modes that the run knows of, or else on those of its separate chains."""
    table = SampleTable.of(samples)
    places = [f"{m.mass:.1%} at {table.layout.describe(m.point)}" for m in table.origin.modes]
    if len(places) < 2:
        chains, places, centres = chains_of(table), [], list[np.ndarray]()
        width = np.median([chain.x.std(axis=0) for chain in chains], axis=0)
        for chain in chains:
            centre = np.median(chain.x, axis=0)
            if all(np.any(abs(centre - other) > 4 * width) for other in centres):
                centres.append(centre)
                places.append(table.layout.describe(table.layout.unflatten(centre)))
    if len(places) < 2:
        return ""
    more = f"; and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
    return f" The modes seen are: {'; '.join(places[:_MOST_NAMED])}{more}."
