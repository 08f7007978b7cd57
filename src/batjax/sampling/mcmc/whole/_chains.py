"""The chains of a compiled fit: from a key to the end of burn-in, and from stretch to stretch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.execution import Status
from batjax.exploration.burnin import between, few_survive
from batjax.exploration.burnin.between import Walk
from batjax.exploration.kernels import (
    DIVERGENCES_TOLERATED,
    Density,
    Fault,
    Note,
    State,
    metropolis,
    positions,
)
from batjax.exploration.shape import Centring, Offers, Proposal, local_period, log_density
from batjax.exploration.stepping import (
    REACH,
    Chains,
    Controls,
    Noise,
    noise_from,
    offer_faults,
    take_step,
)
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.sampling.mcmc._limits import (
    FEWEST_EFFECTIVE,
    too_many_divergences,
)
from batjax.sampling.mcmc.whole._learning import learn
from batjax.sampling.mcmc.whole._program import Program, key_at, of_rows
from batjax.sampling.mcmc.whole._tally import Tally
from batjax.sampling.mcmc.whole._tuning import tune, typed
from batjax.staging import over_rows

_JUMPS, _LOCAL = 5, 6
# A fit is given up, and tuned again in full, after so many steps for each effective sample asked
# for; or after so many stretches if its chains still lie this far apart.
_MOST_STEPS, _PATIENCE, _APART = 100, 6, 3.0
# A short fit cannot afford to learn its tails, so most evaluations go to local steps.
_LOCAL_SHARE = 0.7
# The two estimators of the ESS differ a little, and the host's is the one that users can repeat.
_MARGIN = 1.03
# By what factor divergences shorten the steps after a stretch.
_SOFTENING = 0.65


class Counts(NamedTuple):
    """The numbers that a fit's `info` is made of."""

    ess: Array = 0.0
    convergence: Array = 0.0
    nsteps: Array = 0.0
    moves: Array = 0.0
    step_size: Array = 0.0
    divergences: Array = 0.0
    evaluations: Array = 0.0
    burnin_cycles: Array = 0.0
    replaced_chains: Array = 0.0
    independence: Array = 0.0


class Sampling(NamedTuple):
    """The state of a fit between two stretches."""

    walk: Walk
    centring: Centring | None
    proposal: Proposal
    # Its log-density at the chains; -inf at first, which makes the first step purely local.
    logq: Array
    # One step in so many has a local part; 0 if the steps are only local.
    period: Array
    tally: Tally
    counts: Counts
    doubtful: Array


class Steps(NamedTuple):
    """One stretch, as (step, chain, ...)."""

    records: Array
    # The entries that vary as one vector, and what turns the records' log-density into `logd`.
    values: Array
    shift: Array

    def log_weights(self, proposal: Proposal) -> Array:
        z = positions(self.records, len(proposal.scale)).reshape(self.shift.size, -1)
        return self.records[..., Note.LOGP.value].ravel() - log_density(proposal, z)[0]


def _flat_points(program: Program, z: Array) -> tuple[Array, Array]:
    varying, shift = of_rows(program.point_map, z)
    return jnp.hstack([x.reshape(len(z), -1).astype(float) for x in varying]), shift


def begin(program: Program, words: Array) -> Sampling:
    schedule, rules, tuned = program.schedule, program.schedule.rules, tune(program, words)
    cycle = tuned.cycle(program)
    local = between.local_cost(rules, program.value, cycle)
    learned = learn(program.centred(tuned.centring), words, tuned, local)
    chains = tuned.walk.chains._replace(
        log_step=jnp.full(schedule.nstarts, between.shared_log_step(cycle))
    )
    insured = between.as_insurance(Walk(chains, tuned.walk.tuning))
    period = local_period(
        learned.steps,
        local._replace(evaluations_per_step=insured.tuning.lengths[0]),
        least_share=_LOCAL_SHARE,
    )
    is_good = local.is_beaten_by(learned.steps)
    walk = xp.either(is_good, insured, Walk(chains, rules.freeze(tuned.walk.tuning)))
    walk = walk._replace(
        chains=jax.tree.map(
            lambda x: x[np.arange(schedule.nchains) % schedule.nstarts], walk.chains
        )
    )
    survivors = jnp.zeros(schedule.nstarts, bool).at[tuned.ancestors].set(True).sum()
    size = jax.eval_shape(_flat_points, program, chains.state.position)[0].shape[1]
    counts = Counts(
        evaluations=tuned.evaluations + learned.evaluations,
        burnin_cycles=tuned.cycles,
        replaced_chains=tuned.replaced,
        independence=is_good * (1 - 1 / period),
    )
    return typed(
        Sampling(
            walk,
            tuned.centring,
            learned.proposal,
            jnp.full(schedule.nchains, -np.inf),
            jnp.where(is_good, period - 1, 0).astype(int),
            Tally.empty(schedule.nchains, size, by_direction=schedule.by_direction),
            Counts(*(jnp.asarray(x, float) for x in counts)),
            tuned.faulty
            | learned.faulty
            | ~(tuned.ready | is_good)
            | few_survive(survivors, schedule.nstarts),
        )
    )


class _Position(NamedTuple):
    chains: Chains
    # The proposal's log-density at the chains.
    logq: Array


def _stepped(program: Program, words: Array, state: Sampling) -> tuple[_Position, Array]:
    """Each step is an independence step, and some go on with a local one.

    Unlike on the host, a local step costs no more here than its gradients do.
    """
    schedule, rules, (chains, tuning) = program.schedule, program.schedule.rules, state.walk
    length, nchains, ndim = schedule.stretch, schedule.nchains, schedule.ndim
    turn, jumps = state.tally.steps // length, state.period > 0

    def offered() -> Offers:
        found = program.offers(state.proposal, key_at(words, _JUMPS, turn), length * nchains)
        return jax.tree.map(lambda x: x.reshape(length, nchains, *x.shape[1:]), found)

    never = jnp.full((length, nchains), -np.inf)
    offers = jax.lax.cond(
        jumps,
        offered,
        lambda: Offers(
            jnp.zeros((length, nchains, ndim)), never, never, never, jnp.ones_like(never)
        ),
    )
    noise = noise_from(
        key_at(words, _LOCAL, turn), (length, nchains), rules.draws(ndim), coarse=True
    )
    density = Density(over_rows(program.gradient.bind()))

    def step(now: _Position, inputs: tuple[Array, Offers, Noise]) -> tuple[_Position, Array]:
        (number, offer, own), old = inputs, now.chains.state
        new = State(offer.z, offer.logp, old.gradient)
        held, moved, chance = metropolis(
            old, new, offer.log_weight - (old.logp - now.logq), offer.u
        )
        now = _Position(now.chains._replace(state=held), jnp.where(moved, offer.logq, now.logq))
        known = {
            Note.LOGP: held.logp,
            Note.MOVED: moved,
            Note.ACCEPTANCE: chance,
            Note.ENERGY: -held.logp,
        }
        head = [known.get(note, 0 * chance).astype(float)[:, None] for note in Note]

        def local() -> tuple[_Position, Array]:
            controls = Controls(number, 0, 1, 0.0, REACH, 0, jumps.astype(jnp.int32))
            chains, record = take_step(rules, density, tuning, now.chains, own, (0, controls))
            logq = log_density(state.proposal, chains.state.position)[0]
            either = jnp.where(np.arange(len(Note) + ndim) == Note.MOVED, moved[:, None], -np.inf)
            return _Position(chains, logq), jnp.maximum(record[:, : len(Note) + ndim], either)

        is_local = number % jnp.maximum(state.period, 1) == 0
        return jax.lax.cond(is_local, local, lambda: (now, jnp.hstack([*head, held.position])))

    numbers = state.tally.steps + np.arange(length, dtype=np.int32)
    end, records = jax.lax.scan(step, _Position(chains, state.logq), (numbers, offers, noise))
    records = records.at[..., Note.FAULT.value].max(offer_faults(offers))
    return end, records.at[..., Note.EVALUATIONS.value].add(offers.logq > -np.inf)


def extend(program: Program, words: Array, state: Sampling) -> tuple[Array, Sampling, Steps]:
    """The fit's `Status` after one more stretch, its state, and those steps."""
    schedule, program = program.schedule, program.centred(state.centring)
    (chains, logq), records = _stepped(program, words, state)
    walk = state.walk._replace(chains=chains)
    values, shift = _flat_points(
        program, positions(records, schedule.ndim).reshape(-1, schedule.ndim)
    )
    steps = Steps(records, values.reshape(*records.shape[:2], -1), shift.reshape(records.shape[:2]))
    tally, (faults, moves) = (
        state.tally.plus(steps.values),
        (records[..., n.value] for n in (Note.FAULT, Note.MOVED)),
    )
    counts = state.counts._replace(
        ess=tally.ess(),
        convergence=tally.convergence(),
        nsteps=tally.steps.astype(float),
        moves=state.counts.moves + moves.sum(),
        step_size=jnp.exp(walk.chains.log_step[0]),
        divergences=state.counts.divergences + (faults == Fault.DIVERGENCE.value).sum(),
        evaluations=state.counts.evaluations + records[..., Note.EVALUATIONS.value].sum(),
    )
    rows, goal = counts.nsteps * schedule.nchains, max(schedule.target_ess, FEWEST_EFFECTIVE)
    local_steps = rows / jnp.maximum(state.period, 1)
    diverges = too_many_divergences(counts.divergences, local_steps, DIVERGENCES_TOLERATED)
    softer = diverges & (counts.divergences > state.counts.divergences)
    log_step = walk.chains.log_step + jnp.where(softer, np.log(_SOFTENING), 0.0)
    done = (counts.ess >= _MARGIN * goal) & (counts.convergence <= schedule.threshold) & ~diverges
    # A chain that has stayed put for a whole stretch may yet move, but is no chain to end on.
    done &= moves.any(axis=0).all() & (counts.ess < np.inf)
    apart = (counts.convergence > _APART) & (tally.steps >= _PATIENCE * schedule.stretch)
    slow = apart | (rows > _MOST_STEPS * goal)
    coarse = abs(walk.chains.state.logp).max() * jnp.finfo(float).eps > 0.005
    doubtful = (
        state.doubtful
        | (faults >= Fault.NAN.value).any()
        | coarse
        | jnp.isnan(counts.ess)
        | (slow & ~done)
    )
    status = jnp.where(
        doubtful, Status.DOUBTFUL.value, jnp.where(done, Status.DONE.value, Status.SHORT.value)
    )
    walk = walk._replace(chains=walk.chains._replace(log_step=log_step))
    return status, typed(state._replace(walk=walk, logq=logq, tally=tally, counts=counts)), steps
