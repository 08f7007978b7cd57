"""Points from the proposal with their densities. No chain enters, so they come in wide batches."""

from typing import NamedTuple

import numpy as np

from batjax.densities import Space
from batjax.numerics import Stream
from batjax.sampling.mcmc.stepping._engine import Engine
from batjax.sampling.shape import (
    UNIFORMS,
    Adjustment,
    Offers,
    Proposal,
    draw,
    is_inside,
    log_density,
)
from batjax.staging import float_dtype, on_accelerator

# A draw outside the box is drawn again, at no evaluation, up to this many times.
_REDRAWS = 6
_WIDEST = 512


class Order(NamedTuple):
    """The rows `wanted` of the `size` offers that a stream gives."""

    proposal: Proposal
    adjustment: Adjustment | None
    stream: Stream
    size: int
    wanted: slice


def values_at(space: Space, z: np.ndarray) -> np.ndarray:
    width = space.value.batch_width if on_accelerator() else min(space.value.batch_width, _WIDEST)
    return space.value.map(z.astype(float_dtype(), copy=False), width=width).astype(float)


def _inside_draws(order: Order) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Independent draws from the proposal cut to its box, whose mass no Metropolis ratio feels."""
    ndim, parts, missing, rate = len(order.proposal.scale), [], order.size, 1.0
    for turn in range(_REDRAWS + 1):
        count = int(1.05 * missing / rate) + 8
        normal, uniform = order.stream.at(turn).quick_draws(ndim * count, (UNIFORMS + 1) * count)
        uniform = uniform.reshape(-1, count)
        z, y = draw(order.proposal, normal.reshape(-1, count), uniform)
        inside = is_inside(order.proposal, z)
        rate, rows = max(0.9 * inside.mean(), 0.1), np.flatnonzero(inside)[:missing]
        if turn == _REDRAWS:
            rows = np.append(rows, np.flatnonzero(~inside))[:missing]
        parts.append([x.take(rows, axis=-1) for x in (z.T, y.T, uniform[-1])])
        if not (missing := missing - len(rows)):
            break
    z, y, u = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    return z.T, y.T, u


def make_offers(engine: Engine, order: Order) -> Offers:
    """All `size` are drawn, so that their rounding does not depend on which are wanted."""
    with np.errstate(all="ignore"):
        z, y, u = _inside_draws(order)
        logq, distance = log_density(order.proposal, z, y)
    z, logq, distance, u = (np.ascontiguousarray(x[order.wanted]) for x in (z, logq, distance, u))
    logp, inside = np.full(len(z), -np.inf), logq > -np.inf
    if inside.any():
        logp[inside] = values_at(
            engine.adjusted(order.adjustment), z if inside.all() else z[inside]
        )
    return Offers(z, logp, logq, distance, u)
