"""What the compiled loop notes about each step, and a burn-in cycle's view of those notes."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# In more, a slow direction is easily lost among the others, and a dense metric takes many points.
FEW_DIMENSIONS = 20


class Note(IntEnum):
    """The first columns of a record; the position and the whitened gradient follow."""

    LOGP = 0
    MOVED = 1
    ACCEPTANCE = 2
    FAULT = 3
    EVALUATIONS = 4
    ENERGY = 5
    LOG_STEP = 6


class Fault(IntEnum):
    NONE = 0
    DIVERGENCE = 1
    SATURATION = 2
    NAN = 3
    INFINITY = 4


def positions(records: Array, ndim: int) -> Array:
    return records[..., len(Note) : len(Note) + ndim]


@dataclass(frozen=True, eq=False)
class Cycle:
    """The records of one burn-in cycle, as (step, chain, column), every `thin` steps."""

    records: Array
    factor: Array
    index: Array
    thin: int
    # The work of a step apart from its evaluations, counted in evaluations.
    overhead: float

    @property
    def ndim(self) -> int:
        return len(self.factor)

    def __getitem__(self, note: Note) -> Array:
        return self.records[..., note.value]

    @cached_property
    def origin(self) -> Array:
        """One of the points. Measured from it, the others lose no digits."""
        return xp.take(positions(self.records[-1], self.ndim), xp.argmax(self[Note.LOGP][-1]))

    @cached_property
    def position(self) -> Array:
        """Whitened, and measured from the `origin`."""
        z = positions(self.records, self.ndim) - self.origin
        if self.factor.ndim == 1:
            return z / self.factor
        return (z.reshape(-1, self.ndim) @ self.inverse_factor.T).reshape(z.shape)

    @cached_property
    def inverse_factor(self) -> Array:
        # Rows can differ by many orders of magnitude, which would mislead the pivoting.
        scale = xp.sqrt((self.factor**2).sum(axis=1))
        return xp.linalg_inv(self.factor / scale[:, None]) / scale

    @property
    def gradient(self) -> Array:
        return self.records[..., len(Note) + self.ndim :]

    @property
    def moves(self) -> Array:
        """About how many distinct points the records hold."""
        return xp.minimum(self[Note.MOVED].sum() * self.thin, self[Note.MOVED].size)

    def mixing_time(self, taken: Array) -> Array:
        """About the worst autocorrelation time, in records, of a coordinate or of its size.

        There is one for each row of `taken`, which marks some of the steps after the first.
        """
        x, power = self.position, 4
        if self.ndim > FEW_DIMENSIONS:
            # Whitening spreads one slow parameter thinly over all coordinates.
            x, power = positions(self.records, self.ndim) - self.origin, 8
        x = x - x.mean(axis=(0, 1))
        x = xp.clip(x / (xp.sqrt((x**2).mean(axis=(0, 1))) + 1e-30), -3, 3)
        features = xp.concatenate([x, x**2], axis=-1)
        jumps = ((features[1:] - features[:-1]) ** 2).mean(axis=1)
        jumps = jumps / (2 * features.var(axis=(0, 1)) + 1e-30)
        loss = (1.0 * taken) @ jumps / xp.maximum(taken.sum(axis=1, keepdims=True), 1)
        times = 2 / xp.clip(loss, 1e-6, 1.0) - 1
        worst = times.max(axis=1)
        return worst * ((times / worst[:, None]) ** power).mean(axis=1) ** (1 / power)

    @property
    def drift_time(self) -> Array:
        """The worst autocorrelation time that the chains' means imply. Noise about doubles it."""
        x = positions(self.records, self.ndim) - self.origin
        return len(x) * (x.mean(axis=0).var(axis=0) / (x.var(axis=(0, 1)) + 1e-30)).max()

    def of_coordinates(self, mask: Array) -> "Cycle":
        """For coordinates that the factor does not mix with the others."""
        columns = xp.concatenate([xp.ones(len(Note), bool), mask, mask])
        factor = self.factor[mask] if self.factor.ndim == 1 else self.factor[mask][:, mask]
        return Cycle(self.records[..., columns], factor, self.index, self.thin, self.overhead)

    def of_chains(self, chains: Array) -> "Cycle":
        """With these chains, by their numbers, in place of all."""
        return Cycle(
            xp.take(self.records.swapaxes(0, 1), chains).swapaxes(0, 1),
            self.factor,
            self.index,
            self.thin,
            self.overhead,
        )
