"""Expected yields from the vector of parameters, in a program of one length for any size.

Each channel is cut into strips of one common width, and a row is one sample in one strip. Only the
modifiers that a sample has are stored, so time and memory follow the size of the file.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.errors import FileFormatError
from batjax.histfactory._interpolation import KINKED, factor_products, factor_table, shift_weights
from batjax.histfactory._parameters import Parameters
from batjax.histfactory._schema import PER_BIN, Channel

Templates = Mapping[str, Any]

MAX_FACTORS = 20_000_000
_WIDEST = 64
# Finding a row costs about as much as computing so many of its bins, and a block so many entries.
_ROW_COST, _BLOCK_COST = 4, 16


def _take(values: jax.Array, at: Any) -> jax.Array:
    return values.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add_at(totals: jax.Array, at: Any, values: jax.Array) -> jax.Array:
    return totals.at[at].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Model:
    """Which parameter acts where. The numbers that it acts on are the templates."""

    row_sample: np.ndarray
    row_strip: np.ndarray
    # Where each bin lies among the strips laid end to end.
    bin_place: np.ndarray
    # The histosys of a row come in blocks, each of which is one small matrix product.
    histosys_parameter: np.ndarray
    histosys_row: np.ndarray
    # The normsys of a sample come in blocks too, along the first axis.
    normsys_parameter: np.ndarray
    # The parameters that multiply each sample and each bin of a row, along the first axis. The
    # position after the last parameter stands for a factor of 1, and later ones for those blocks.
    sample_factors: np.ndarray
    bin_factors: np.ndarray
    nstrips: int = field(metadata={"static": True})
    histosys_code: str = field(metadata={"static": True})
    normsys_code: str = field(metadata={"static": True})

    def rows(self, templates: Templates, theta: jax.Array) -> jax.Array:
        """The yields of every row."""
        rows = jnp.asarray(templates["nominal"])
        padded = jnp.concatenate([theta, jnp.ones(1, theta.dtype)])
        if len(self.histosys_row):
            weights = jnp.stack(shift_weights(self.histosys_code, padded), axis=1)
            weights = _take(weights, self.histosys_parameter).reshape(len(self.histosys_row), -1)
            shifts = jnp.einsum("bk,bkw->bw", weights, templates["histosys"], precision="highest")
            rows = _add_at(rows, self.histosys_row, shifts)
        factors = padded
        if self.normsys_parameter.size:
            alpha = _take(padded, self.normsys_parameter)
            products = factor_products(self.normsys_code, alpha, templates["normsys"])
            factors = jnp.concatenate([padded, products])
        scale = jnp.prod(_take(factors, self.sample_factors), axis=0)
        if len(self.bin_factors):
            rows *= jnp.prod(_take(padded, self.bin_factors), axis=0)
        return rows * _take(scale, self.row_sample)[:, None]

    def total(self, rows: jax.Array) -> jax.Array:
        """The sum over samples, for the bins of all channels in turn."""
        strips = _add_at(jnp.zeros((self.nstrips, rows.shape[1]), rows.dtype), self.row_strip, rows)
        return _take(strips.ravel(), self.bin_place)

    def expected(self, templates: Templates, theta: jax.Array) -> jax.Array:
        return self.total(self.rows(templates, theta))

    def kinked(self, size: int) -> np.ndarray:
        """Which of `size` parameters give the yields a corner at 0."""
        found = np.zeros(size + 1, bool)
        found[self.histosys_parameter] |= self.histosys_code in KINKED
        found[self.normsys_parameter] |= self.normsys_code in KINKED
        return found[:size]

    def interpolated(self, size: int) -> np.ndarray:
        """Which of `size` parameters belong to a histosys or a normsys."""
        return np.isin(np.arange(size), np.append(self.histosys_parameter, self.normsys_parameter))

    def cells_of_bin_factors(self, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each factor on one bin of a row: its place in all rows, its parameter and its bin."""
        width = self.bin_factors.shape[-1]
        layer, row, column = np.nonzero(self.bin_factors < size)
        bins = np.searchsorted(self.bin_place, self.row_strip[row] * width + column)
        return row * width + column, self.bin_factors[layer, row, column], bins


def _strip_width(channels: Sequence[Channel]) -> int:
    bins = np.array([len(channel.observed) for channel in channels])
    rows = [
        sum(1 + sum(m.kind == "histosys" for m in sample.modifiers) for sample in channel.samples)
        for channel in channels
    ]
    widths = np.arange(1, _WIDEST + 1)[:, None]
    return 1 + int(np.argmin(-(-bins // widths) * (widths + _ROW_COST) @ rows))


def _blocks(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Entries in blocks of one length and one owner, filled up with -1; and each block's owner."""
    order, (owners, counts) = np.argsort(owner, kind="stable"), np.unique(owner, return_counts=True)
    lengths = np.arange(1, _WIDEST + 1)[:, None]
    length = 1 + int(np.argmin((-(-counts // lengths) * (lengths + _BLOCK_COST)).sum(axis=1)))
    nblocks = -(-counts // length)
    shifts = length * (np.cumsum(nblocks) - nblocks) - (np.cumsum(counts) - counts)
    entries = np.full(length * nblocks.sum(), -1)
    entries[np.repeat(shifts, counts) + np.arange(len(owner))] = order
    return entries.reshape(-1, length), np.repeat(owners, nblocks)


def _factor_array(factors: list[list[Any]], sizes: list[int], unit: int) -> np.ndarray:
    """Lists of factors of unequal length side by side, filled up with `unit`."""
    shape = max(map(len, factors)), sum(sizes)
    if shape[0] * shape[1] > MAX_FACTORS:
        raise FileFormatError(
            f"one sample has {shape[0]:,} factors, which for all samples and bins makes more than "
            f"the limit of {MAX_FACTORS:,}."
        )
    table = np.full(shape, unit, np.int32)
    for own, start in zip(factors, np.cumsum([0, *sizes]), strict=False):
        for layer, positions in zip(table, own, strict=False):
            layer[start : start + len(positions)] = positions
    return table


def build_model(
    channels: Sequence[Channel], parameters: Parameters, codes: Mapping[str, str]
) -> tuple[Model, dict[str, np.ndarray], dict[str, dict[str, slice]]]:
    """The model, its templates, and where each sample lies among the rows laid end to end."""
    width = _strip_width(channels)
    row_sample: list[int] = []
    row_strip: list[int] = []
    bin_place: list[int] = []
    histosys: list[tuple[int, int]] = []
    normsys: list[tuple[int, int]] = []
    nominal: list[np.ndarray] = []
    variations, ends = [], []
    sample_factors: list[list[Any]] = []
    bin_factors: list[list[Any]] = []
    cells: dict[str, dict[str, slice]] = {}
    nstrips = 0
    for channel in channels:
        bins = len(channel.observed)
        count = -(-bins // width)
        filler = np.zeros(count * width - bins)
        bin_place += range(nstrips * width, nstrips * width + bins)
        cells[channel.name] = {}
        for sample in channel.samples:
            number, row = len(nominal), len(row_sample)
            cells[channel.name][sample.name] = slice(row * width, row * width + bins)
            row_sample += [number] * count
            row_strip += range(nstrips, nstrips + count)
            nominal.append(np.concatenate([sample.nominal, filler]))
            sample_factors.append([])
            bin_factors.append([])
            for name, kind, data, _ in sample.modifiers:
                at = parameters.position(name, channel.name)
                if kind == "histosys":
                    histosys += [(at, row + strip) for strip in range(count)]
                    variations += [np.array(data) - sample.nominal, np.array([filler, filler])]
                elif kind == "normsys":
                    normsys.append((at, number))
                    ends.append(data)
                elif kind in PER_BIN:
                    bin_factors[-1].append(range(at, at + bins))
                else:
                    sample_factors[-1].append([at])
        nstrips += count

    unit = parameters.layout.size
    per_bin = _factor_array(bin_factors, list(map(len, nominal)), unit)
    histosys_at, normsys_at = (np.array(x, np.int32).reshape(-1, 2).T for x in (histosys, normsys))
    entries, histosys_row = _blocks(histosys_at[1])
    factors, samples = _blocks(normsys_at[1])
    for block, sample_number in enumerate(samples):
        sample_factors[sample_number].append([unit + 1 + block])
    model = Model(
        row_sample=np.array(row_sample, np.int32),
        row_strip=np.array(row_strip, np.int32),
        bin_place=np.array(bin_place, np.int32),
        histosys_parameter=np.append(histosys_at[0], np.int32(unit))[entries],
        histosys_row=histosys_row,
        normsys_parameter=np.append(normsys_at[0], np.int32(unit))[factors.T],
        sample_factors=_factor_array(sample_factors, [1] * len(nominal), unit),
        bin_factors=per_bin.reshape(len(per_bin), len(row_sample), width),
        nstrips=nstrips,
        histosys_code=codes["histosys"],
        normsys_code=codes["normsys"],
    )
    variations.append(np.zeros((2, width)))
    down, up = (side.reshape(-1, width) for side in np.concatenate(variations, axis=1))
    odd_and_even = np.stack([up - down, up + down], axis=1)[entries] / 2
    templates = {
        "nominal": np.concatenate(nominal).reshape(-1, width),
        "histosys": odd_and_even.reshape(len(entries), 2 * entries.shape[1], width),
        "normsys": factor_table(*np.array([*ends, (1, 1)], float).T)[:, factors.T],
    }
    return model, templates, cells
