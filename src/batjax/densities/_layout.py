"""How the parameters of a point line up in a flat vector."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from batjax.densities._protocol import Point, Shape, VarShape
from batjax.errors import ModelError

UNNAMED = "v"


@dataclass(frozen=True)
class Layout:
    """Names and shapes in their declared order. An unnamed variate is one entry called "v"."""

    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    named: bool = True

    @classmethod
    def of(cls, varshape: VarShape) -> "Layout":
        def as_shape(shape: Any) -> Shape:
            lengths = np.atleast_1d(getattr(shape, "shape", None) or shape)
            if lengths.ndim > 1 or (lengths.size and lengths.dtype.kind not in "iu"):
                raise ModelError(
                    "varshape must be a shape such as (3,), or a dict from names to shapes such "
                    f"as {{'a': (), 'b': (3,)}}; got {varshape!r}."
                )
            return tuple(lengths.tolist())

        if isinstance(varshape, Mapping):
            return cls(tuple(varshape), tuple(map(as_shape, varshape.values())))
        return cls((UNNAMED,), (as_shape(varshape),), named=False)

    @property
    def varshape(self) -> VarShape:
        return self.pack(self.shapes)

    @cached_property
    def slices(self) -> dict[str, slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        return {name: slice(ends[i], ends[i + 1]) for i, name in enumerate(self.names)}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One label for each number: "S", "B[0]", "C[1, 2]"."""
        return tuple(
            f"{name}{list(index)}" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    def pack(self, values: Iterable[Any]) -> Point:
        """The point, as users see it, that holds these values."""
        point = dict(zip(self.names, values, strict=True))
        return point if self.named else point[UNNAMED]

    def unpack(self, point: Point) -> list[Any]:
        return [point[name] for name in self.names] if self.named else [point]

    def flatten(self, point: Point, xp: Any = np) -> Any:
        """A vector from a point; leading axes, as those of samples, are kept."""
        parts = [xp.asarray(value, dtype=float) for value in self.unpack(point)]
        flat = [
            part.reshape((*part.shape[: part.ndim - len(shape)], math.prod(shape)))
            for part, shape in zip(parts, self.shapes, strict=True)
        ]
        return xp.concatenate(flat, axis=-1) if flat else xp.zeros(0)

    def unflatten(self, flat: Any) -> Point:
        parts = (
            flat[..., columns].reshape(flat.shape[:-1] + shape)
            for columns, shape in zip(self.slices.values(), self.shapes, strict=True)
        )
        return self.pack(part[()] if isinstance(part, np.ndarray) else part for part in parts)

    def select(self, names: Sequence[str]) -> "Layout":
        shapes = dict(zip(self.names, self.shapes, strict=True))
        return Layout(tuple(names), tuple(shapes[name] for name in names), self.named)

    def describe(self, point: Point) -> str:
        """The named values of a point, for messages."""
        return ", ".join(
            f"{name} = "
            + np.array2string(np.asarray(value), precision=6, threshold=8, separator=", ")
            for name, value in zip(self.names, self.unpack(point), strict=True)
        )
