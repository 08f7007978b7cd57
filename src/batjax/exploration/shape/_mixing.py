"""How independence steps and local steps are mixed, by what each costs for a sample."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.shape._proposal import Proposal
from batjax.exploration.shape._weights import Offers
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# Local steps are insurance against a tail that the proposal misses. They take between these
# shares of the evaluations.
_LEAST_SHARE, _MOST_SHARE = 0.05, 0.5
# The estimate for local steps misses slow drifts, so a proposal may look this much dearer.
_BENEFIT_OF_DOUBT = 1.5
# A proposal that needs more steps than this is not known well enough to be used.
_MOST_STEPS = 300.0
# What a gradient costs, in plain values.
GRADIENT_COST = 2.0


class LocalCost(NamedTuple):
    """What burn-in has counted of the local kernel."""

    steps_per_sample: Array
    evaluations_per_step: Array
    # In plain values: what one evaluation costs, and the rest of the work for one recorded step.
    evaluation: float
    overhead: float

    @property
    def per_sample(self) -> Array:
        return self.steps_per_sample * (self.evaluations_per_step * self.evaluation + self.overhead)

    def ratio(self, steps: Array) -> Array:
        """The cost of a proposal that needs these steps for a sample, over that of local steps."""
        return steps * (1 + self.overhead) / self.per_sample

    def is_beaten_by(self, steps: Array) -> Array:
        return (self.ratio(steps) < _BENEFIT_OF_DOUBT) & (steps < _MOST_STEPS)


class Mixing(NamedTuple):
    """The last of every `period` steps is local, and takes `substeps` steps of its kernel."""

    proposal: Proposal
    period: Array
    substeps: Array
    steps_per_sample: Array
    # The estimate of log Z that weights are measured against.
    level: Array
    # If given, a local step takes the metric of one of the components, and this step size for it.
    log_steps: Array = None
    # If given, every second one takes the tuning's own metric instead, and this step size.
    pooled_log_step: Array = None


def _local_share(steps: Array, local: LocalCost, least: float) -> Array:
    """The share of the evaluations that goes to local steps: more, the poorer the proposal."""
    share = xp.maximum(0.04 * xp.sqrt(steps), 0.3 * local.ratio(steps) ** 2)
    return xp.maximum(xp.minimum(share, _MOST_SHARE), least)


def local_period(
    steps: Array, local: LocalCost, substeps: int = 1, least_share: float = _LEAST_SHARE
) -> Array:
    """One step in so many is local, and stands for `substeps` of its kernel."""
    # After independence steps, a gradient has to be found afresh.
    evaluations, share = (
        substeps * local.evaluations_per_step + (local.evaluation > 1),
        _local_share(steps, local, least_share),
    )
    return 1 + xp.ceil(evaluations * (1 - share) / share)


def mixing_for(
    proposal: Proposal, offers: Offers, steps: float, local: LocalCost, *, is_bent: bool = False
) -> Mixing:
    """Where the posterior `is_bent`, its far ends curve away from any simple proposal."""
    ndim, level = offers.z.shape[1], offers.log_z
    # One recorded step should move a chain by a good part of its range, or it is a mere repeat.
    substeps = 1 if local.evaluation > 1 else int(np.clip(local.steps_per_sample / 4, 1, ndim + 2))
    steps = min(steps, _MOST_STEPS)
    period = local_period(steps, local, substeps, _MOST_SHARE if is_bent else _LEAST_SHARE)
    return Mixing(proposal, int(period), substeps, steps, level)
