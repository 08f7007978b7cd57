"""Fitting the proposal of a compiled fit, in rounds of one fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.exploration.burnin import between
from batjax.exploration.kernels import Fault
from batjax.exploration.shape import (
    LocalCost,
    Points,
    Proposal,
    affordable_components,
    best_ranges,
    best_widened,
    fit_proposal,
    joined,
    pooled,
    price_of,
    refit_repays,
    steps_per_sample,
    with_tails,
)
from batjax.exploration.stepping import noise_from, offer_faults
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.sampling.mcmc.whole._program import Program, key_at
from batjax.sampling.mcmc.whole._tuning import Tuned, typed

_OFFERS, _SEEDS = 3, 4
_MOST_ROUNDS, _ITERATIONS = 8, 6
# A round costs little beside the local steps that a poor proposal needs here.
_EFFORT = 1.3
# The draws of so many rounds are fitted together.
_ROUNDS_KEPT = 3


class Learned(NamedTuple):
    """The best proposal so far, and the steps for one effective sample that its draws suggest."""

    proposal: Proposal
    steps: Array
    evaluations: Array
    faulty: Array


class _Rounds(NamedTuple):
    best: Learned
    # The proposal to try next, and the latest draws.
    next: Proposal
    drawn: Points
    number: Array
    going: Array


def _refitted(program: Program, points: Points, steps: Array, key: jax.Array) -> Proposal:
    schedule = program.schedule
    uniform = noise_from(key, (), (0, schedule.components)).uniform
    split = affordable_components(points, steps) >= schedule.components / 2
    fitted = fit_proposal(
        schedule.frame, points, best_ranges(schedule.frame, points), uniform, _ITERATIONS, split
    )
    return best_widened(fitted, points)[0]


def learn(program: Program, words: Array, tuned: Tuned, local: LocalCost) -> Learned:
    schedule, cycle = program.schedule, tuned.cycle(program)
    size, ndim = schedule.draws, schedule.ndim
    visited = between.visited_points(cycle, local)
    copies = schedule.components + 1 if schedule.components > 1 else 1
    first = between.fisher_proposal(schedule.frame, cycle, tuned.update, copies)

    def one_round(now: _Rounds) -> _Rounds:
        proposal = typed(with_tails(now.next, pooled(visited, now.drawn)))
        offers = program.offers(proposal, key_at(words, _OFFERS, now.number), size)
        steps = steps_per_sample(proposal, offers, visited)
        # The least of several noisy figures flatters, and a later fit rests on more points.
        best = xp.either(
            (steps <= 1.4 * now.best.steps) | (now.number == 0),
            (proposal, steps),
            now.best[:2],
        )
        faulty = now.best.faulty | (offer_faults(offers) != Fault.NONE.value).any()
        drawn = joined(Points(*(x[size:] for x in now.drawn)), offers.as_points(visited.z[0]))
        count = now.number + 1
        going = refit_repays(
            price_of(best[1], local), _EFFORT * schedule.planned_ess, ndim, count * size, size
        )
        going &= ~faulty & (count < _MOST_ROUNDS) & schedule.refits
        following = now.next
        if schedule.refits:
            key = key_at(words, _SEEDS, count)
            following = jax.lax.cond(
                going,
                lambda: typed(_refitted(program, pooled(visited, drawn), best[1], key)),
                lambda: now.next,
            )
        return typed(
            _Rounds(Learned(best[0], best[1], count * size, faulty), following, drawn, count, going)
        )

    kept = size * (_ROUNDS_KEPT if schedule.refits else 1)
    nothing = Points(jnp.broadcast_to(visited.z[0], (kept, ndim)), jnp.zeros(kept), jnp.zeros(kept))
    shapes = jax.eval_shape(lambda: typed(with_tails(first, visited)))
    best = Learned(jax.tree.map(jnp.zeros_like, shapes), np.inf, 0, False)
    return jax.lax.while_loop(
        lambda now: now.going, one_round, typed(_Rounds(best, first, nothing, 0, True))
    ).best
