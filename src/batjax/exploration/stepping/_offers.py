"""Points from the proposal with their densities. No chain enters, so they come in wide batches."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from batjax.densities import Space, infinity_error, nan_message
from batjax.execution import Section, Workers
from batjax.exploration.budget import Budget
from batjax.exploration.kernels import Fault
from batjax.exploration.shape import (
    UNIFORMS,
    Adjustment,
    Offers,
    Proposal,
    draw,
    is_inside,
    log_density,
)
from batjax.exploration.stepping._engine import Engine
from batjax.exploration.stepping._jumps import offer_faults
from batjax.numerics import Stream
from batjax.staging import float_dtype, on_accelerator

# A draw outside the box is drawn again, at no evaluation, up to this many times.
_REDRAWS = 6
_WIDEST = 512
# The operations of one task of a round of offers, and the rows.
_TASK_WORK, _TASK_ROWS = 2e8, 2048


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


def _inside_draws(proposal: Proposal, size: int, stream: Stream) -> tuple[np.ndarray, ...]:
    """Independent draws from the proposal cut to its box, and the misses before each."""
    ndim, parts, missing, rate = len(proposal.scale), [], size, 1.0
    drawn = 0
    for turn in range(_REDRAWS + 1):
        count = int(1.05 * missing / rate) + 8 if turn < _REDRAWS else missing
        normal, uniform = stream.at(turn).quick_draws(ndim * count, (UNIFORMS + 1) * count)
        uniform = uniform.reshape(-1, count)
        z, y = draw(proposal, normal.reshape(-1, count), uniform)
        inside = is_inside(proposal, z) | (turn == _REDRAWS)
        rate, rows = max(0.9 * inside.mean(), 0.1), np.flatnonzero(inside)[:missing]
        parts.append([*(x.take(rows, axis=-1) for x in (z.T, y.T, uniform[-1])), drawn + rows])
        drawn += count
        if not (missing := missing - len(rows)):
            break
    z, y, u, places = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
    return z.T, y.T, u, np.diff(places, prepend=-1) - 1


@np.errstate(all="ignore")
def proposed(proposal: Proposal, size: int, stream: Stream) -> Offers:
    """Draws whose log-density is yet to be filled in."""
    z, y, u, misses = _inside_draws(proposal, size, stream)
    logq, distance, component = log_density(proposal, z, y)
    return Offers(z, np.full(len(z), -np.inf), logq, distance, u, component, misses)


def make_offers(engine: Engine, order: Order) -> Offers:
    """All `size` are drawn, so that their rounding does not depend on which are wanted."""
    drawn = proposed(order.proposal, order.size, order.stream)
    offers = Offers(*(np.ascontiguousarray(x[order.wanted]) for x in drawn))
    if (inside := offers.logq > -np.inf).any():
        offers.logp[inside] = values_at(
            engine.adjusted(order.adjustment), offers.z if inside.all() else offers.z[inside]
        )
    return offers


@dataclass(eq=False)
class Offerer:
    """Rounds of offers on all workers: counted, saved, and screened for NaN and +inf."""

    engine: Engine
    workers: Workers
    budget: Budget
    progress: Callable[[str], None]
    # A warning about the first NaN that mattered.
    nan_message: str | None = None

    def _made(self, orders: list[Order]) -> list[Offers]:
        self.budget.spend(asked := sum(order.size for order in orders))
        parts = self.workers.map(make_offers, self.engine, orders)
        self.budget.spent -= asked - sum(int(part.evaluated) for part in parts)
        return parts

    def __call__(
        self,
        adjustment: Adjustment | None,
        stream: Stream,
        saved: Section,
        proposal: Proposal,
        turn: int,
        count: int,
    ) -> Offers:
        size = int(np.clip(_TASK_WORK / (self.engine.space.value.cost + 1), 16, _TASK_ROWS))
        tasks = min(count, 2 * -(-count // (2 * size)))
        orders = [
            Order(proposal, adjustment, stream.at(turn, task), (count + task) // tasks, slice(None))
            for task in range(tasks)
        ]
        # Outside code may take so long that each task is worth saving.
        group, parts = 2 if self.engine.calls_host else tasks, []
        for first in range(0, tasks, group):
            make = partial(self._made, orders[first : first + group])
            parts += self.budget.round(saved, f"offers-{turn}-{first}", make)
            self.progress(f"proposal {turn + 1}, {len(parts) / tasks:.0%}")
        offers = Offers(*map(np.concatenate, zip(*parts, strict=True)))
        space, faults = self.engine.adjusted(adjustment), offer_faults(offers)
        for row in np.flatnonzero(faults == Fault.INFINITY):
            raise infinity_error(space, offers.z[row])
        if (nans := np.flatnonzero(faults == Fault.NAN)).size and not self.nan_message:
            often = f"at {len(nans)} of {len(faults)} proposals"
            self.nan_message = nan_message(space, offers.z[nans[0]], often)
        return offers
