"""One step with its record, and the one compiled loop of such steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.exploration.kernels import (
    PATTERN,
    Density,
    Fault,
    Move,
    Note,
    Rules,
    State,
    Step,
    Tuning,
)
from batjax.numerics import as_key
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.staging import QuickJit, Staged, float_dtype, on_each_device, over_rows


class Chains(NamedTuple):
    state: State
    log_step: Array
    # The latest point at which the log-density was NaN or +inf.
    suspect: Array


def chains_from(stored: Any) -> Chains:
    state, *rest = stored
    return Chains(State(*state), *rest)


class Noise(NamedTuple):
    normal: Array
    uniform: Array


class Controls(NamedTuple):
    """Arguments, so that no change of them compiles anything."""

    # The step that row 0 of the buffers stands for, and the rows to fill.
    offset: Array
    first_row: Array
    end_row: Array
    # How strongly each step corrects the step size; zero after burn-in.
    gain: Array
    # A coordinate that grows by more than this in one step has left the prior far behind.
    reach: Array
    # Keep the point tried, whatever its density.
    probing: Array = 0
    # One if the gradients are out of date at the first row.
    stale: Array = 0


def noise_from(
    key: jax.Array, shape: tuple[int, ...], draws: tuple[int, int], *, coarse: bool = False
) -> Noise:
    """Normal and uniform numbers, so many of each as `draws` says, for one 32-bit word each."""
    normals, count = draws[0], sum(draws)
    # Philox makes four words at a time, and whole blocks take less than half as long.
    words = jax.random.bits(key, (*shape, count + -count % 4), jnp.uint32)

    def centred(words: jax.Array, dtype: np.dtype) -> jax.Array:
        """Exactly symmetric, and strictly between -1 and 1."""
        bits = 32 if dtype == np.float64 else 23
        return ((words >> 32 - bits).astype(dtype) + (0.5 - 2.0 ** (bits - 1))) * 2.0 ** (1 - bits)

    precision = np.dtype(np.float32) if coarse else float_dtype()
    # Without the barrier, XLA computes the normals again for each use.
    normal = jax.lax.optimization_barrier(jax.lax.erf_inv(centred(words[..., :normals], precision)))
    return Noise(
        2**0.5 * normal.astype(float), 0.5 + 0.5 * centred(words[..., normals:count], float_dtype())
    )


@partial(QuickJit, static_argnames=("rules", "ndim", "rows", "ndevices"))
def draw_noise(
    rules: Rules, ndim: int, rows: int, keys: jax.Array, offset: jax.Array, ndevices: int = 1
) -> Noise:
    """The noise of `rows` steps for each chain, which is faster at once than step by step.

    Different Philox keys give independent streams, so a step's key is its chain's key with the
    step number mixed into one word.
    """

    def of_step(keys: jax.Array, step: jax.Array) -> Noise:
        words = keys ^ jnp.stack([step, jnp.zeros_like(step)])[None]
        draw = partial(noise_from, shape=(), draws=rules.draws(ndim), coarse=rules.coarse_noise)
        return jax.vmap(draw)(as_key(words))

    steps = offset.astype(jnp.uint32) + jnp.arange(rows, dtype=jnp.uint32)
    return on_each_device(jax.vmap(of_step, (None, 0)), ndevices, (0, None), 1)(keys, steps)


def _fault(rules: Rules, step: Step, origin: Array, reach: Array) -> Array:
    undefined = ~(step.probe.logp < np.inf)
    near = (abs(step.probe.position) - abs(origin)).max(axis=1) < reach
    # Far out, transforms saturate and any likelihood may overflow. That is no fault of the model.
    overshot = ~xp.isfinite(step.probe.logp) & ~near & rules.uses_gradient
    fault = xp.where(step.saturated, Fault.SATURATION.value, Fault.NONE.value)
    kind = xp.where(xp.isnan(step.probe.logp), Fault.NAN.value, Fault.INFINITY.value)
    fault = xp.where(undefined & near, kind, fault)
    return xp.where(step.divergent | overshot, Fault.DIVERGENCE.value, fault)


def take_step(
    rules: Rules,
    density: Density,
    tuning: Tuning,
    chains: Chains,
    noise: Noise,
    at: tuple[Array, Controls],
) -> tuple[Chains, Array]:
    """The chains one step on, and a row of records for each. `at` tells the row of the buffer."""
    row, controls = at
    length = xp.take(tuning.lengths, (controls.offset + row) % PATTERN)
    stale = controls.stale * (row == controls.first_row)
    step = rules.step(
        density, tuning, chains.state, Move(xp.exp(chains.log_step), *noise, length, stale)
    )
    fault = _fault(rules, step, chains.state.position, controls.reach)
    state = xp.either(xp.asarray(controls.probing > 0), step.probe, step.state)
    notes = {
        Note.LOGP: state.logp,
        Note.MOVED: step.moved,
        Note.ACCEPTANCE: step.acceptance,
        Note.FAULT: fault,
        Note.EVALUATIONS: step.evaluations,
        Note.ENERGY: step.energy,
        Note.LOG_STEP: chains.log_step,
    }
    zero = xp.zeros_like(state.logp)
    head = [(notes[note] + zero)[:, None] for note in Note]
    log_step = chains.log_step + controls.gain * (step.acceptance - tuning.target_acceptance)
    suspect = xp.where((fault >= Fault.NAN.value)[:, None], step.probe.position, chains.suspect)
    record = xp.concatenate([*head, state.position, state.gradient], axis=1)
    return Chains(state, log_step, suspect), record


def take_steps(
    rules: Rules, target: Staged, tuning: Tuning, chains: Chains, noise: Noise, controls: Controls
) -> tuple[Chains, jax.Array]:
    """Under `jit`: the chains after the steps that `controls` names, and a record of each step."""
    of_point = target.bind()
    density = Density(over_rows(of_point), of_point)
    rows, width = noise.uniform.shape[:2]

    def step_all(row: jax.Array, carry: tuple[Chains, jax.Array]) -> tuple[Chains, jax.Array]:
        pick = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
        its_noise = jax.tree.map(lambda x: pick(x, row), noise)
        chains, record = take_step(rules, density, tuning, carry[0], its_noise, (row, controls))
        return chains, jax.lax.dynamic_update_index_in_dim(
            carry[1], record, row, 0, allow_negative_indices=False
        )

    columns = len(Note) + chains.state.position.shape[1] + chains.state.gradient.shape[1]
    start = chains, jnp.zeros((rows, width, columns))
    return jax.lax.fori_loop(controls.first_row, controls.end_row, step_all, start)


@partial(QuickJit, static_argnames=("rules", "ndevices"))
def advance(
    rules: Rules,
    target: Staged,
    tuning: Tuning,
    chains: Chains,
    noise: Noise,
    controls: Controls,
    ndevices: int = 1,
) -> tuple[Chains, jax.Array]:
    """`take_steps`, with each device taking its share of the chains."""

    def share(*arguments: Array) -> tuple[Chains, jax.Array]:
        return take_steps(rules, *arguments[:-1], arguments[-1]._replace(stale=0))  # type: ignore[call-arg]

    spread = on_each_device(share, ndevices, (None, None, 0, 1, None), (0, 1))
    return spread(target, tuning, chains, noise, controls)
