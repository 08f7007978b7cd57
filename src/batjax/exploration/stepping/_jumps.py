"""A run of independence steps with its records, in the form that local steps give theirs."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels import Fault, Note, jump
from batjax.exploration.shape import Height, Offers
from batjax.exploration.stepping._loop import Chains
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array


class Held(NamedTuple):
    """(step, chain): what the proposal says of the points that the chains hold."""

    log_weight: np.ndarray
    component: np.ndarray


def offer_faults(offers: Offers) -> Array:
    """NaN and +inf, but for those far out in the heavy tails, where any likelihood may overflow."""
    kind = xp.where(xp.isnan(offers.logp), Fault.NAN.value, Fault.INFINITY.value)
    return xp.where(~(offers.logp < np.inf) & offers.is_near, kind, Fault.NONE.value)


def jump_records(chains: Chains, here: Height, offers: Offers) -> tuple[Chains, np.ndarray, Held]:
    """The chains after `offers`, which are (step, chain), and a record of each step.

    `here` is what the proposal says of the chains. Their gradients go stale.
    """
    state, (steps, count), offered = chains.state, offers.logp.shape, offers.log_weight
    present = np.where(state.logp > -np.inf, state.logp - here.logq, -np.inf)
    held, acceptance = jump(present, offered, offers.u)
    rows = (held + 1) * count + np.arange(count)
    logp, position, log_weight, component = (
        np.concatenate([now, new.reshape(-1, *now.shape[1:])]).take(rows, axis=0)
        for now, new in (
            (state.logp, offers.logp),
            (state.position, offers.z),
            (present, offered),
            (here.component, offers.component),
        )
    )
    records, fault = np.empty((steps, count, len(Note) + position.shape[2])), offer_faults(offers)
    records[..., len(Note) :] = position
    notes = {
        Note.LOGP: logp,
        Note.MOVED: held == np.arange(steps)[:, None],
        # A run that is cut in two works the heights out again, with other last digits.
        Note.ACCEPTANCE: acceptance.astype(np.float32),
        Note.FAULT: fault,
        Note.EVALUATIONS: offers.logq > -np.inf,
        Note.ENERGY: -logp,
        Note.LOG_STEP: chains.log_step,
    }
    for note, values in notes.items():
        records[..., note] = values
    # The last of the worst, as if the steps had come one at a time.
    worst = steps - 1 - np.argmax(fault[::-1], axis=0)
    suspect = np.where(
        fault.any(axis=0)[:, None], offers.z[worst, np.arange(count)], chains.suspect
    )
    moved = Chains(state._replace(position=position[-1], logp=logp[-1]), chains.log_step, suspect)
    return moved, records, Held(log_weight, component)
