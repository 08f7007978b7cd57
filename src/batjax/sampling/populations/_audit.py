"""Holding a population against an exploration, which finds the narrow modes that it can lose."""

import hashlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from batjax.densities import PriorToGaussian, Space
from batjax.execution import Run, Section
from batjax.exploration import Concern, Doubt, Explored, Guide
from batjax.exploration.budget import Budget, LimitError
from batjax.exploration.estimates import agree, estimate_from
from batjax.exploration.shape import Offers, log_density
from batjax.samples import Evidence

_PLANNED_ESS, _DRAWS = 1000, 6000
# A mode counts as lost if it has this mass, and the population less than a tenth of that.
_LOST = 0.005
# An error beyond this, in a mass or in log Z, makes the result unusable.
_TOLERABLE = 0.05
_REMEDY = "MCMCSampling(), the default, climbs to narrow modes and gives an evidence too."


def _mass_doubts(
    guide: Guide,
    drawn: tuple[np.ndarray, np.ndarray],
    own: np.ndarray,
    weight: np.ndarray,
    family: np.ndarray,
) -> Iterator[Doubt]:
    """`drawn` are the mode and the share of each fresh draw, and `own` the population's modes."""
    (labels, shares), places = drawn, guide.explored.exploration.modes.position
    masses, families = (
        np.bincount(labels, shares, len(places)),
        1 / np.sum(np.bincount(family, weight) ** 2),
    )
    for mode in np.argsort(-masses):
        mass, held = masses[mode], weight[own == mode].sum()
        error = np.linalg.norm(shares * ((labels == mode) - mass))
        # Kin share their mode, so the families are what is independent.
        scatter = np.linalg.norm(np.bincount(family, weight * ((own == mode) - held)))
        own_error = max(scatter, np.sqrt(mass * abs(1 - mass) / families))
        is_lost = held < mass / 10 and mass > max(_LOST, 2 * error)
        if is_lost or abs(mass - held) > max(4 * np.hypot(error, own_error), _LOST):
            where = guide.space.describe(places[mode])
            yield Doubt(
                f"{'has lost' if is_lost else 'has misweighed'} the mode at {where}: it holds "
                f"{mass:.1%} ± {error:.1%} of the posterior, but {held:.1%} of the samples.",
                abs(mass - held) > _TOLERABLE,
                Concern.MODES,
            )


def audit(
    space: Space,
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    evidence: Evidence,
    run: Run,
    budget: Budget,
) -> tuple[list[Doubt], Explored | None]:
    """Doubts, to follow the sampler's name. `samples` are rows of `space`, weights and families.

    It takes a small part of the population's evaluations.
    """
    z, weight, family = samples
    name = hashlib.sha256(z.tobytes() + weight.tobytes()).hexdigest()[:12]
    saved = Section(run.checkpoint, "audit").of_this_build().within(name)
    assert isinstance(space.trafo, PriorToGaussian)
    try:
        guide, z = Guide.around(space, z, weight, (run.at("audit"), budget, saved), _PLANNED_ESS)
        offers = Offers(*budget.round(saved, "draws", partial(guide.offers, 0, _DRAWS)))
    except LimitError:
        return [Doubt("reached maxevals before it had been checked for lost modes.")], None
    exploration, estimate = guide.explored.exploration, estimate_from(offers.all_log_weights)
    assert exploration.mixing
    shares = np.exp(offers.log_weight - np.logaddexp.reduce(offers.log_weight))
    with np.errstate(all="ignore"):
        own = log_density(exploration.mixing.proposal, z).component
    mode_of, other = exploration.modes.of_component, estimate.evidence
    drawn = mode_of[offers.component], shares
    doubts = list(_mass_doubts(guide, drawn, mode_of[own], weight / weight.sum(), family))[:2]
    gap = other.log_value - evidence.log_value
    # A mean of weights can be far too low if their tail is heavy, but never far too high.
    if not agree(gap, np.hypot(other.log_error, evidence.log_error)) and (
        gap > 0 or estimate.is_sound
    ):
        message = f"gives {evidence}, but importance sampling from all known modes gives {other}."
        doubts.append(Doubt(message, abs(gap) > _TOLERABLE, Concern.MODES))
    if doubts:
        doubts[-1] = doubts[-1]._replace(message=f"{doubts[-1].message} {_REMEDY}")
    doubts += [
        x._replace(message=f"could not be fully checked. {x.message}") for x in exploration.doubts
    ]
    return doubts, guide.explored._replace(exploration=exploration._replace(doubts=tuple(doubts)))
