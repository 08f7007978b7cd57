"""Long trajectories in one metric for all components, where a mixture has stayed poor.

A step in a component's metric stays within that component, and fails where none fits. A thin sheet
that bends gently takes hundreds of components to cover, yet one metric serves all along it.
"""

import numpy as np

from batjax.exploration.kernels import PATTERN, Note, Tuning, positions
from batjax.exploration.mixture._components import Components
from batjax.exploration.mixture._walkers import LocalSteps
from batjax.exploration.shape import Proposal, circles
from batjax.exploration.stepping import Chains, Request
from batjax.numerics import Stream

_SHORTEST, _LONGEST = 8, 128
# The steps that tune the step size, and those that measure one length.
_TUNING_STEPS, _TRIALS = 12, 3
# Doubling the length of a random walk doubles its squared distance, and that of a flight gains 4.
_STILL_FLYING = 2.5


def pooled_root(components: Components, periodic: np.ndarray) -> np.ndarray:
    """That of the mean precision, so that it is stable wherever much of the mass lies."""
    rows = np.sqrt(components.share)[:, None, None] * circles.inverted(components.root)
    upper = np.asarray(np.linalg.qr(rows.reshape(-1, len(periodic)), mode="r"))
    return circles.inverted(upper.T).T


def _squared_jumps(local: LocalSteps, start: np.ndarray, records: np.ndarray) -> np.ndarray:
    """For each coordinate, the mean over steps and chains."""
    landscape = local.landscape
    y = landscape.from_space(np.concatenate([start[None], positions(records, landscape.ndim)]))
    return np.mean(landscape.difference(y[1:], y[:-1]) ** 2, axis=(0, 1)) + 1e-300


def pooled_steps(
    local: LocalSteps, components: Components, proposal: Proposal, chains: Chains, stream: Stream
) -> tuple[float, int]:
    """The log of their step size and their length; which is 0 unless they beat the components'."""
    landscape, own, count = local.landscape, local.tuning(components), len(chains.log_step)
    root, keys, turn = (
        pooled_root(components, landscape.periodic),
        stream.words_at(np.r_[:count]),
        0,
    )

    def walk(tuning: Tuning, steps: int, log_step: float | None) -> tuple[np.ndarray, float]:
        nonlocal chains, turn
        start, parts, rate = chains.state.position, [], 0.0
        for _ in range(steps):
            landscape.budget.spend(count * local.cost(tuning))
            request, turn = (
                Request(chains, keys, tuning, local.adjustment, turn, turn + 1),
                turn + 1,
            )
            if log_step is None:
                chains, records, _ = local.walker.among_components(
                    request, proposal, components.log_step, 1
                )
            else:
                chains, records = local.walker.in_one_metric(request, proposal, log_step)
            parts.append(records)
            rate += records[..., Note.ACCEPTANCE].mean() / steps
        return _squared_jumps(local, start, np.concatenate(parts)), rate

    def of_length(length: int) -> Tuning:
        return own._replace(factor=root, lengths=np.full(PATTERN, length, np.int32))

    log_step, length = local.log_step(0.5), _SHORTEST
    for _ in range(_TUNING_STEPS):
        log_step += 1.5 * (walk(of_length(length), 1, log_step)[1] - own.target_acceptance)
    # A longer trajectory meets more of the narrow places.
    log_step += np.log(0.7)
    reach = walk(of_length(length), _TRIALS, log_step)[0]
    while length < _LONGEST:
        further = walk(of_length(2 * length), _TRIALS, log_step)[0]
        if not (further / reach).max() > _STILL_FLYING:
            break
        length, reach = 2 * length, further
    rival = walk(own, _TRIALS, None)[0] / local.cost(own)
    # The coordinates that a component crosses at once are none of their concern.
    gains = np.sort(np.log(reach / length / rival))[-(1 + landscape.ndim // 3) :]
    return float(log_step), length * bool(gains.mean() > 0)
