"""A stretch of steps as samples in the user's space, which no later tuning or release affects."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from batjax.densities import Space
from batjax.execution import Workers
from batjax.exploration.kernels import Fault, Note, positions
from batjax.exploration.stepping import Segment, Totals, Trace
from batjax.sampling.mcmc.production._selection import Moments, Selection
from batjax.staging import float_dtype

# "v" is a list of arrays, and every other entry is one.
Columns = dict[str, Any]
T = TypeVar("T")

# For fewer numbers than this, a second thread costs more than it saves.
_WORTH_SHARING = 2**16


def take(columns: Columns, rows: Any) -> Columns:
    return jax.tree.map(lambda x: x[rows], columns)


class Block(NamedTuple):
    """The rows of the steps up to `stop`, chain after chain, and how many each chain has."""

    stop: int
    columns: Columns
    counts: np.ndarray
    totals: Totals
    # A point at which the log-density was NaN, in words.
    nan_example: str | None
    trace: Trace | None = None
    # Of the parameters that are not stored.
    moments: Moments | None = None

    def cut_at(self, step: int) -> tuple["Block", "Block"]:
        """The totals, the trace and the moments go with the second part."""
        early = self.columns["stepno"] < step
        chain = np.repeat(np.arange(len(self.counts)), self.counts)
        counts = np.bincount(chain[early], minlength=len(self.counts))
        first = Block(step, take(self.columns, early), counts, Totals.none(len(counts)), None)
        return first, self._replace(columns=take(self.columns, ~early), counts=self.counts - counts)


def step_columns(records: np.ndarray) -> Columns:
    """What the samples of a Hamiltonian kernel tell about each step."""
    return {
        "acceptance": records[..., Note.ACCEPTANCE].copy(),
        "energy": records[..., Note.ENERGY].copy(),
        "nleapfrog": records[..., Note.EVALUATIONS].astype(np.int32),
        "divergent": records[..., Note.FAULT] == Fault.DIVERGENCE.value,
    }


def in_halves(job: Callable[[slice], T], count: int, numbers: int, workers: Workers) -> list[T]:
    """`job` for `count` items that hold so many `numbers`, on two threads if that repays."""
    if numbers < _WORTH_SHARING or count < 2:
        return [job(slice(None))]
    second = workers.in_background(job, slice(count // 2, None))
    return [job(slice(count // 2)), second.result()]


def _converted(space: Space, z: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """`point_map` of each row, which a repeated one is spared."""
    fresh = np.append(True, (z[1:] != z[:-1]).any(axis=1))
    distinct, source = z[fresh].astype(float_dtype(), copy=False), np.cumsum(fresh) - 1
    return jax.tree.map(lambda x: x.take(source, axis=0), space.point_map.map(distinct))


def as_block(
    space: Space, segment: Segment, stop: int, workers: Workers, *, hamiltonian: bool
) -> Block:
    records, z = segment.records, positions(segment.records, space.ndim)
    # Even a block with no rows has columns of the right shapes.
    rows = z if len(z) else segment.chains.state.position[:1]
    parts = in_halves(lambda at: _converted(space, rows[at]), len(rows), rows.size, workers)
    varying, shift = jax.tree.map(lambda *x: np.concatenate(x)[: len(z)], *parts)
    columns = {"v": varying, "logd": records[:, Note.LOGP] + shift, "stepno": segment.steps}
    met = np.flatnonzero(segment.totals.faults[:, Fault.NAN])
    example = space.describe(segment.chains.suspect[met[0]]) if met.size else None
    return Block(
        stop,
        columns | (step_columns(records) if hamiltonian else {}),
        segment.counts,
        segment.totals,
        example,
        segment.trace,
    )


def selected(block: Block, selection: Selection, thin: int) -> Block:
    """With only the stored parameters, and the moments of the others."""
    if not selection.others.names:
        return block
    varying, steps = block.columns["v"], block.columns["stepno"]
    following = np.roll(steps, -1)
    following[np.cumsum(block.counts)[block.counts > 0] - 1] = block.stop
    moments = Moments.of(selection.watched(varying), -((steps - following) // thin), block.counts)
    return block._replace(columns=block.columns | {"v": selection.stored(varying)}, moments=moments)
