"""Holding the blocks of a run, in memory or on disk, and giving them as samples."""

from pathlib import Path

import jax
import numpy as np

from batjax.execution import Workers
from batjax.samples import DensitySampleVector, Origin, with_origin
from batjax.sampling.mcmc.production._blocks import Block, Columns, in_halves, take
from batjax.sampling.mcmc.production._selection import Selection

# In numbers: what a streamed run converts at a time, and what it keeps for its diagnostics.
_BLOCK_SIZE, _OVERVIEW_SIZE = 2**20, 2**22
_OTHER_COLUMNS = 7


def as_samples(selection: Selection, columns: Columns) -> DensitySampleVector:
    info = {"chainid": columns["chainid"]} | columns
    v, logd, weight = info.pop("v"), info.pop("logd"), info.pop("weight")
    samples = DensitySampleVector(selection.with_constants(v, len(logd)), logd, weight, info)
    derived = selection.layout.names if selection.is_partial else ()
    return with_origin(samples, Origin(periodic=selection.periodic, derived=derived))


class Rows:
    """Holds the samples in memory. A row stands for all kept steps up to its chain's next row."""

    # No block may pass a multiple of this.
    period = 2**31 - 1

    def __init__(self, selection: Selection, thin: int, workers: Workers) -> None:
        self._selection, self._thin, self._workers = selection, thin, workers
        # For each block: its arrays, and how many rows each chain has.
        self._parts: list[tuple[list[np.ndarray], np.ndarray]] = []
        self._template: Columns | None = None

    def add(self, block: Block) -> None:
        self._template = self._template or take(block.columns, np.arange(0))
        # Another release's samples may have had other diagnostics beside them.
        count = len(block.columns["logd"])
        columns = {
            name: block.columns[name] if name in block.columns else np.zeros(count, empty.dtype)
            for name, empty in self._template.items()
        }
        self._parts.append((jax.tree.leaves(columns), block.counts))

    def _gather(self, reached: int) -> Columns:
        """All rows held, chain after chain, with their weights."""
        counts = np.array([part[1] for part in self._parts])
        sizes = counts.sum(axis=0)
        ends = np.cumsum(sizes)
        shifts = (
            (ends - sizes) + (counts.cumsum(axis=0) - counts) - (counts.cumsum(axis=1) - counts)
        )
        places = [
            np.repeat(shift, n) + np.arange(n.sum())
            for shift, n in zip(shifts, counts, strict=True)
        ]
        templates, tree = jax.tree.flatten(self._template)
        joined: list[np.ndarray] = []

        def fill(share: slice) -> None:
            # Each piece is let go as it is copied, so that the samples are held only once.
            for (arrays, _), rows in zip(self._parts[share], places[share], strict=True):
                joined[-1][rows] = arrays.pop(0)

        for template in templates:
            joined.append(np.empty((ends[-1], *template.shape[1:]), template.dtype))
            in_halves(fill, len(places), joined[-1].size, self._workers)
        self._parts, columns = [(list(joined), sizes)], jax.tree.unflatten(tree, joined)
        following = np.roll(columns["stepno"], -1)
        following[ends - 1] = reached
        chainid = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        return columns | {
            "chainid": chainid,
            "weight": -((columns["stepno"] - following) // self._thin),
        }

    def samples(self, reached: int) -> tuple[DensitySampleVector, DensitySampleVector]:
        """The samples of the first `reached` steps, and those to judge them by."""
        samples = as_samples(self._selection, self._gather(reached))
        return samples, samples


class StreamedRows(Rows):
    """Writes the samples to files in `folder`, and gives them as read-only memory maps.

    Diagnostics see evenly spaced steps only, so the ESS is a lower bound.
    """

    def __init__(
        self, selection: Selection, thin: int, workers: Workers, nchains: int, folder: Path
    ) -> None:
        super().__init__(selection, thin, workers)
        self._folder, self._count, self._written = folder, 0, 0
        row_size = selection.layout.size + _OTHER_COLUMNS
        self.period = thin * max(1, _BLOCK_SIZE // (nchains * row_size))
        self._most_rows = max(_OVERVIEW_SIZE // row_size, 1000 * nchains)
        self._overview: list[Columns] = []
        self._stride = 1
        # Unlinking leaves the memory maps of an earlier result intact.
        for stale in folder.glob("column-*.bin"):
            stale.unlink()

    def add(self, block: Block) -> None:
        super().add(block)
        if block.stop % self.period == 0:
            columns = self._write(block.stop)
            self._count += int(np.count_nonzero(columns["weight"]))
            self._overview.append(self._spaced(columns))
            while sum(len(part["logd"]) for part in self._overview) > self._most_rows:
                self._stride *= 2
                self._overview = [self._spaced(part) for part in self._overview]
            # Each chain's last row begins the next period, for as long as the chain stays there.
            last = take(columns, np.cumsum(self._parts[0][1]) - 1)
            self._parts, self._written, ones = [], block.stop, np.ones_like(block.counts)
            super().add(block._replace(columns=last | {"stepno": block.stop * ones}, counts=ones))

    def _visits(self, columns: Columns) -> np.ndarray:
        """How many of the evenly spaced steps each row stands for."""
        first = columns["stepno"] // self._thin
        return -first // self._stride - -(first + columns["weight"]) // self._stride

    def _spaced(self, columns: Columns) -> Columns:
        return take(columns, self._visits(columns) > 0)

    def _write(self, reached: int) -> Columns:
        """Put the present period, finished or not, after the finished ones."""
        columns = self._gather(reached)
        self._stored = take(columns, np.arange(0))
        for index, column in enumerate(jax.tree.leaves(take(columns, columns["weight"] > 0))):
            (path := self._folder / f"column-{index}.bin").touch()
            with open(path, "r+b") as file:
                file.seek(self._count * column[:1].nbytes)
                column.tofile(file)
        return columns

    def samples(self, reached: int) -> tuple[DensitySampleVector, DensitySampleVector]:
        unfinished = [self._write(reached)] if reached > self._written else []
        count = self._count + sum(int(np.count_nonzero(part["weight"])) for part in unfinished)
        overview = jax.tree.map(
            lambda *x: np.concatenate(x), *self._overview, *map(self._spaced, unfinished)
        )
        templates, tree = jax.tree.flatten(self._stored)
        maps = [
            np.memmap(
                self._folder / f"column-{index}.bin", x.dtype, "r", shape=(count, *x.shape[1:])
            )
            for index, x in enumerate(templates)
        ]
        judged = as_samples(self._selection, overview | {"weight": self._visits(overview)})
        return as_samples(self._selection, jax.tree.unflatten(tree, maps)), judged
