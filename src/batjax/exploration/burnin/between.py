"""What happens to the chains between two cycles. One fit and a batch of them share all of it."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels import Cycle, Note, Rules, Tuning, Update, compose, positions
from batjax.exploration.shape import (
    GRADIENT_COST,
    Frame,
    Hierarchy,
    LocalCost,
    Points,
    Proposal,
    normal_proposal,
)
from batjax.exploration.stepping import Chains
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.staging import Staged

# By what factor the metric may still change in a cycle: to count as tuned, and as roughly right.
SETTLED, ROUGH = 1.3, 3.0
# For each dimension, the operations spent around the density: on a step (its noise, its record,
# its conversion and its statistics), and on each evaluation within it.
_STEP_COST, _LEAP_COST = 1000.0, 100.0
# Between independence steps, local ones are a little shorter than tuned, and never long.
_INSURANCE_SHRINKING, _LONGEST_INSURANCE = 0.8, 8
_MOST_VISITED, _MOST_SURVEYED = 1000, 256


class Walk(NamedTuple):
    """Chains with the tuning that their gradients and step sizes belong to."""

    chains: Chains
    tuning: Tuning


def overhead(target: Staged, ndim: int) -> float:
    """The work of a step apart from its evaluations, counted in evaluations of `target`."""
    return _STEP_COST * (ndim + 2) / (target.cost + _LEAP_COST * (ndim + 10))


def gain(cycle: Array, length: int) -> Array:
    """Short, early cycles must be able to move the step size by orders of magnitude."""
    return xp.maximum(0.6**cycle, min(0.15, 10 / length))


def in_new_frame(rules: Rules, walk: Walk, update: Update) -> Walk:
    (state, log_step, suspect), factor = walk.chains, compose(walk.tuning.factor, update.factor)
    if rules.uses_gradient:
        state = state._replace(gradient=compose(state.gradient, update.factor))
    reset = xp.minimum(log_step - xp.median(log_step), 1.0) + np.log(
        rules.natural_step(len(factor))
    )
    log_step = xp.where((update.change > ROUGH) & (update.change < np.inf), reset, log_step)
    moved = Walk(Chains(state, log_step, suspect), walk.tuning._replace(factor=factor))
    return xp.either(xp.isfinite(update.factor).all(), moved, walk)


def in_new_centring(rules: Rules, hierarchy: Hierarchy, walk: Walk, position: Array) -> Walk:
    """The chains at `position`, where their log-densities and gradients are yet to be found."""
    # The hierarchy's elements now have unit width, and the others are as wide as was known.
    factor = walk.tuning.factor
    widths = xp.where(
        hierarchy.mask(), 1.0, factor if factor.ndim == 1 else xp.sqrt((factor**2).sum(axis=1))
    )
    log_step = 0 * walk.chains.log_step + np.log(0.5 * rules.natural_step(hierarchy.ndim))
    chains = Chains(walk.chains.state._replace(position=position), log_step, position)
    first = rules.first_tuning(np.ones(hierarchy.ndim))
    tuning = walk.tuning._replace(
        factor=widths if factor.ndim == 1 else xp.diag(widths),
        lengths=first.lengths,
        low_rank=None,
        stiff=None,
    )
    return Walk(chains, tuning)


def surveyed_rows(cycle: Cycle) -> tuple[Array, Array]:
    """Positions of the cycle's second half, and their plain gradients, or zeros."""
    steps = cycle.records[len(cycle.records) // 2 :]
    rows = steps[:: -(-steps[..., 0].size // _MOST_SURVEYED)].reshape(-1, steps.shape[-1])
    position, gradient = positions(rows, cycle.ndim), rows[:, len(Note) + cycle.ndim :]
    if not gradient.size:
        return position, xp.zeros_like(position)
    return (
        position,
        gradient / cycle.factor if cycle.factor.ndim == 1 else gradient @ cycle.inverse_factor,
    )


def shared_log_step(cycle: Cycle) -> Array:
    return xp.median(cycle[Note.LOG_STEP][len(cycle.records) // 2 :].mean(axis=0))


def as_insurance(walk: Walk) -> Walk:
    """Local steps as they are taken between independence steps."""
    lengths = xp.minimum(walk.tuning.lengths[0], _LONGEST_INSURANCE) + 0 * walk.tuning.lengths
    log_step = walk.chains.log_step + np.log(_INSURANCE_SHRINKING)
    return Walk(walk.chains._replace(log_step=log_step), walk.tuning._replace(lengths=lengths))


def local_cost(rules: Rules, value: Staged, cycle: Cycle) -> LocalCost:
    every = np.ones((1, len(cycle.records) - 1), bool)
    return LocalCost(
        cycle.mixing_time(every)[0] * cycle.thin,
        cycle[Note.EVALUATIONS].mean(),
        GRADIENT_COST if rules.uses_gradient else 1.0,
        overhead(value, cycle.ndim),
    )


def visited_points(cycle: Cycle, local: LocalCost) -> Points:
    """Those of the cycle's last two thirds, worth as many independent ones as they seem to be."""
    records = cycle.records[len(cycle.records) // 3 :]
    steps, nchains, columns = records.shape
    rows = records[:: -(-steps * nchains // _MOST_VISITED)].reshape(-1, columns)
    worth = xp.clip(steps * nchains * cycle.thin / (2 * local.steps_per_sample), nchains, len(rows))
    return Points(
        positions(rows, cycle.ndim),
        rows[:, Note.LOGP.value],
        np.ones(len(rows)) * worth / len(rows),
    )


def fisher_proposal(frame: Frame, cycle: Cycle, update: Update, copies: int = 1) -> Proposal:
    """The normal whose gradients match the cycle's, which takes fewer points than moments do."""
    centre = cycle.position.mean(axis=(0, 1))
    pull = cycle.gradient.mean(axis=(0, 1)) @ update.factor
    # A mean gradient beyond what a few points could give is no sign of a normal's centre.
    pull = pull / xp.maximum(1.0, xp.sqrt((pull**2).mean()) / 0.3)
    centre = cycle.origin + cycle.factor @ (centre + update.factor @ pull)
    factor = compose(cycle.factor, update.factor) * (1 + 0.1 / cycle.ndim**0.5)
    return normal_proposal(frame, centre, factor, min(0.3, max(0.05, 1 / cycle.ndim)), copies)
