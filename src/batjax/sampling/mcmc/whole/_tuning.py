"""Starts and burn-in of a compiled fit: a single fit's rules, in cycles of one fixed length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.exploration.burnin import any_lags, between, replacements, stuck_chains
from batjax.exploration.burnin.between import Walk
from batjax.exploration.kernels import Cycle, Fault, Note, State, Update
from batjax.exploration.shape import Centring, recentre
from batjax.exploration.starts import approach
from batjax.exploration.stepping import REACH, Chains, Controls, noise_from, take_steps
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.sampling.mcmc.whole._program import Program, key_at, of_rows
from batjax.staging import over_rows

_STARTS, _BURNIN = 1, 2
_MOST_ITERATIONS, _MOST_CYCLES = 200, 14
# The first cycles may change the centring. After the patient ones, a lagging chain is let be.
_RECENTRING_CYCLES, _FEWEST_CYCLES, _PATIENT_CYCLES = 3, 3, 7


class Tuned(NamedTuple):
    """The chains after a cycle. `walk` is in the frame that it ran in, and `ahead` in the next."""

    walk: Walk
    ahead: Walk
    centring: Centring | None
    # The cycle's records, with those of stuck chains replaced, and the metric that they suggest.
    records: Array
    update: Update
    ancestors: Array
    cycles: Array
    evaluations: Array
    replaced: Array
    # One if the centring has just changed.
    stale: Array
    ready: Array
    # Whether the log-density was NaN or +inf anywhere.
    faulty: Array

    def cycle(self, program: Program) -> Cycle:
        overhead = between.overhead(program.gradient, program.schedule.ndim)
        return Cycle(self.records, self.walk.tuning.factor, self.cycles - 1, 1, overhead)


def typed(tree: Any) -> Any:
    """Arrays of the few types that loops carry: truth values, int32 and floats."""
    kinds = {"b": bool, "i": jnp.int32, "f": jnp.result_type(float)}
    return jax.tree.map(lambda x: jnp.asarray(x, kinds[jnp.result_type(x).kind]), tree)


def _launched(program: Program, words: Array) -> Tuned:
    schedule, rules = program.schedule, program.schedule.rules
    count, ndim = schedule.nstarts, schedule.ndim
    z = noise_from(key_at(words, _STARTS), (count,), (ndim, 0)).normal
    evaluate = over_rows(program.gradient.bind())
    near, evaluations = approach(lambda rows, _: evaluate(rows), z, None, _MOST_ITERATIONS)
    lost = ~(jnp.isfinite(near.logp) & jnp.isfinite(near.gradient).all(axis=1))
    log_step = jnp.log(rules.natural_step(ndim) * near.width)
    source = replacements(lost)
    chains = jax.tree.map(lambda x: x[source], Chains(State(*near[:3]), log_step, near.position))
    walk = Walk(chains, rules.first_tuning(np.eye(ndim)))
    centring = Centring(*np.zeros((3, ndim))) if program.survey else None
    records = jnp.zeros((schedule.cycle_length, count, len(Note) + 2 * ndim))
    # A gradient that is not finite at most starts is no guide, and another kernel is needed.
    faulty = (
        lost.all()
        | ~(near.logp < np.inf).all()
        | (2 * (lost & (near.logp > -np.inf)).sum() > count)
    )
    return typed(
        Tuned(
            walk,
            walk,
            centring,
            records,
            Update(np.eye(ndim), 1.0),
            np.arange(count),
            0,
            evaluations,
            0,
            0,
            False,
            faulty,
        )
    )


def _recentred(program: Program, now: Tuned, cycle: Cycle) -> Tuned:
    assert program.survey
    assert now.centring
    schedule, survey, old = program.schedule, program.survey, now.centring
    position, gradient = between.surveyed_rows(cycle)
    # The chains' own points come last, for their new coordinates.
    position = jnp.vstack([position, now.walk.chains.state.position])
    rows = jnp.hstack(
        [position, jnp.vstack([gradient, now.walk.chains.state.gradient @ cycle.inverse_factor])]
    )
    found = recentre(
        schedule.hierarchy,
        old,
        position,
        lambda new: of_rows(survey.with_last([*old, *new]), rows),
        has_gradient=True,
    )
    ahead = between.in_new_centring(
        schedule.rules, schedule.hierarchy, now.walk, found.position[-schedule.nstarts :]
    )
    return xp.either(
        found.is_new,
        typed(now._replace(ahead=ahead, centring=found.centring, stale=1, ready=False)),
        now,
    )


def _after_cycle(program: Program, words: Array, before: Tuned) -> Tuned:
    schedule, rules, (chains, tuning) = program.schedule, program.schedule.rules, before.ahead
    length, index = schedule.cycle_length, before.cycles
    noise = noise_from(
        key_at(words, _BURNIN, index), (length, schedule.nstarts), rules.draws(schedule.ndim)
    )
    controls = Controls(0, 0, length, between.gain(index, length), REACH, 0, before.stale)
    chains, records = take_steps(
        rules, program.centred(before.centring).gradient, tuning, chains, noise, controls
    )
    now = before._replace(walk=Walk(chains, tuning), records=records, cycles=index + 1)
    stuck = stuck_chains(now.cycle(program), 1.0)
    source = replacements(stuck)
    chains, ancestors = jax.tree.map(lambda x: x[source], (chains, now.ancestors))
    now = now._replace(records=records[:, source])
    cycle = now.cycle(program)
    update = rules.metric_update(cycle)
    rough = update.change < between.ROUGH
    longer, changing = rules.best_lengths(tuning, cycle)
    walk = Walk(chains, tuning._replace(lengths=jnp.where(rough, longer.lengths, tuning.lengths)))
    # Where the proposal is not refitted, it is only as good as the metric.
    settled = rough if schedule.refits else (update.change < between.SETTLED) & ~changing
    patient = now.cycles < _PATIENT_CYCLES
    ready = (
        (now.cycles >= _FEWEST_CYCLES)
        & ~stuck.any()
        & jnp.where(patient, settled & ~any_lags(cycle), rough | schedule.refits)
    )
    now = typed(
        now._replace(
            walk=walk,
            ahead=between.in_new_frame(rules, walk, update),
            update=update,
            ancestors=ancestors,
            evaluations=now.evaluations + records[..., Note.EVALUATIONS.value].sum().astype(int),
            replaced=now.replaced + stuck.sum(),
            stale=0,
            ready=ready,
            faulty=now.faulty | (records[..., Note.FAULT.value] >= Fault.NAN.value).any(),
        )
    )
    if program.survey is None:
        return now
    return jax.lax.cond(
        index < _RECENTRING_CYCLES,
        lambda: _recentred(program, now, now.cycle(program)),
        lambda: now,
    )


def tune(program: Program, words: Array) -> Tuned:
    def running(now: Tuned) -> Array:
        return ~now.ready & ~now.faulty & (now.cycles < _MOST_CYCLES)

    return jax.lax.while_loop(
        running, lambda now: _after_cycle(program, words, now), _launched(program, words)
    )
