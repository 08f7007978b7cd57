"""The columns behind a `DensitySampleVector`, which all statistics work on."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import UNNAMED, Layout, Point, VarShape, unknown_name
from batjax.errors import ModelError
from batjax.numerics import weighted
from batjax.samples._angles import unwrapped
from batjax.samples._mode import Mode


@runtime_checkable
class Exhaustive(Protocol):
    """An algorithm that lists all outcomes instead of drawing some."""

    _is_exact: ClassVar[bool]


@dataclass(frozen=True)
class Origin:
    """How samples came about, for summaries and files."""

    algorithm: Any = None
    seed: int | None = None
    warnings: tuple[str, ...] = ()
    # The range of each circular parameter.
    periodic: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # Entries that are no dimensions of `logd`: functions of the others, or all if some are missing.
    derived: tuple[str, ...] = ()
    # Entries with a Flat prior, which leaves the samples without an evidence.
    improper: tuple[str, ...] = ()
    # The range that the prior gives to all numbers of an entry, where that is known.
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    # The separate modes that the run found.
    modes: tuple[Mode, ...] = ()
    # After nested sampling: what `nested_record` gives.
    nested: Mapping[str, float] | None = None
    # What the run has learnt of the density, for the next verb. Files do not keep it.
    explored: Any = field(default=None, compare=False, repr=False)
    # Some whole points, where the samples hold only a part of each. Files do not keep them either.
    examples: Any = field(default=None, compare=False, repr=False)

    def stored(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("explored", "examples")}

    def require_proper(self) -> None:
        if self.improper:
            raise ModelError(
                f"An evidence needs a proper prior, but that of {list(self.improper)} was Flat for "
                "these samples. Sample with a proper one, such as Uniform(lower, upper)."
            )

    @property
    def is_exact(self) -> bool:
        """Whether the weights are probabilities, with no Monte Carlo error."""
        return isinstance(self.algorithm, Exhaustive) and self.algorithm._is_exact  # noqa: SLF001


def _column(name: str, values: Any, length: int, ndim: int | None = None) -> np.ndarray:
    if np.ma.is_masked(values):
        raise ModelError(f"{name} has masked entries. Leave those samples out of every column.")
    array = np.asarray(values)
    if array.shape[:1] != (length,) or ndim not in (None, array.ndim):
        raise ModelError(
            f"{name} must have one entry for each of the {length} samples, with the sample axis "
            f"first, but has shape {array.shape}."
        )
    return array


class _HasTable(Protocol):
    @property
    def _table(self) -> "SampleTable": ...


@dataclass(frozen=True, eq=False)
class SampleTable:
    """Samples as batjax itself reads them: `SampleTable.of(samples)`. The arrays are shared."""

    # An unnamed variate is one entry too.
    entries: dict[str, np.ndarray]
    named: bool
    logd: np.ndarray
    weight: np.ndarray
    info: dict[str, np.ndarray]
    origin: Origin = field(default_factory=Origin)

    @staticmethod
    def of(samples: _HasTable) -> "SampleTable":
        return samples._table  # noqa: SLF001

    @staticmethod
    def checked(
        v: Point,
        logd: ArrayLike | None,
        weight: ArrayLike | None = None,
        info: Mapping[str, ArrayLike] | None = None,
        origin: Origin | None = None,
    ) -> "SampleTable":
        """From the arguments of a `DensitySampleVector`."""
        named = isinstance(v, Mapping)
        entries = dict(v) if named else {UNNAMED: v}
        shape = np.shape(next(iter(entries.values()))) if entries else ()
        if not shape or not shape[0]:
            raise ModelError("v must hold at least one sample, with the sample axis first.")
        count = shape[0]
        entries = {name: _column(f"v[{name!r}]", x, count) for name, x in entries.items()}
        logd = np.full(count, np.nan) if logd is None else np.asarray(logd, float)
        logd = _column("logd", logd, count, 1)
        w = _column("weight", np.ones(count, int) if weight is None else weight, count, 1)
        if w.dtype.kind not in "iuf" or not (np.isfinite(w).all() and w.min() >= 0 and w.any()):
            raise ModelError("Weights must be finite numbers, none negative and not all zero.")
        columns = {name: _column(f"info[{name!r}]", x, count) for name, x in (info or {}).items()}
        return SampleTable(entries, named, logd, w, columns, origin or Origin())

    def __len__(self) -> int:
        return len(self.logd)

    def rows(self, chosen: Any) -> "SampleTable":
        """Some of the rows, by a slice, a mask or indices."""
        entries = {name: x[chosen] for name, x in self.entries.items()}
        return SampleTable.checked(
            entries if self.named else entries[UNNAMED],
            self.logd[chosen],
            self.weight[chosen],
            {name: x[chosen] for name, x in self.info.items()},
            self.origin,
        )

    @property
    def varshape(self) -> VarShape:
        shapes = {name: x.shape[1:] for name, x in self.entries.items()}
        return shapes if self.named else shapes[UNNAMED]

    def cov(self) -> np.ndarray:
        return weighted.cov(self.matrix(), self.weight)

    def labels_of(self, names: str | Sequence[str]) -> list[str]:
        """The labels that names, or labels, stand for."""
        layout = self.layout
        chosen: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            if name not in layout.labels and name not in layout.slices:
                raise ModelError(unknown_name(name, layout.labels))
            chosen += [name] if name in layout.labels else layout.labels[layout.slices[name]]
        if not chosen:
            raise ModelError(f"Name at least one of the parameters {list(layout.labels)}.")
        return chosen

    def finite(self, label: str | None) -> np.ndarray:
        """The values of one number, which needs no label if it is the only one."""
        if label is None and len(self.layout.labels) > 1:
            raise ModelError(f"Name one of the parameters {list(self.layout.labels)}.")
        label = self.layout.labels[0] if label is None else label
        x = self.scalar(label)
        if bad := np.count_nonzero(~np.isfinite(x) & (self.weight > 0)):
            raise ModelError(
                f"{label} is NaN or infinite in {bad} of {len(self)} samples. To leave those out, "
                "index the samples with a mask from np.isfinite."
            )
        return np.where(self.weight > 0, x, x[np.argmax(self.weight)])

    @property
    def is_derived(self) -> bool:
        return self.entries.keys() <= set(self.origin.derived)

    @cached_property
    def layout(self) -> Layout:
        """The numeric entries; a program's samples may hold other things as well."""
        numeric = [name for name, x in self.entries.items() if x.dtype.kind in "biuf"]
        if not numeric:
            raise ModelError(f"Statistics need numbers, but {list(self.entries)} hold none.")
        return Layout.of(self.varshape).select(numeric)

    def values(self, name: str) -> np.ndarray:
        """One entry as floats; a circular one is cut open away from its mass, not at its seam."""
        values = np.asarray(self.entries[name], float)
        if name not in self.origin.periodic:
            return values
        lower, upper = self.origin.periodic[name]
        values = unwrapped(values, upper - lower, self.weight)
        centre = weighted.mean(values, self.weight)
        return values + (self.wrap(name, centre) - centre)

    def wrap(self, name: str, values: Any) -> Any:
        if name not in self.origin.periodic:
            return values
        lower, upper = self.origin.periodic[name]
        return lower + np.mod(values - lower, upper - lower)

    def period(self, label: str) -> float | None:
        """The length of a turn, if the number with this label is an angle."""
        for name, (lower, upper) in self.origin.periodic.items():
            if name in self.layout.slices and label in self.labels_of(name):
                return upper - lower
        return None

    def bounds(self, label: str) -> tuple[float, float] | None:
        """The prior's range for the number with this label, if it is known."""
        return self.origin.bounds.get(label) or self.origin.bounds.get(label.rpartition("[")[0])

    def scalar(self, label: str) -> np.ndarray:
        """The values of one number, by its label."""
        layout = self.layout
        for name, at in layout.slices.items():
            if label in layout.labels[at]:
                return self.values(name).reshape(len(self), -1)[:, layout.labels[at].index(label)]
        raise ModelError(unknown_name(label, layout.labels))

    def matrix(self) -> np.ndarray:
        return self.layout.flatten(self.each(lambda x, weight: x))

    def each(self, statistic: Callable[[np.ndarray, np.ndarray], Any]) -> Point:
        layout = self.layout
        return layout.pack(statistic(self.values(name), self.weight)[()] for name in layout.names)

    def located(self, statistic: Callable[[np.ndarray, np.ndarray], Any]) -> Point:
        """As `_each`, for a statistic that is a position and so belongs in a circular range."""
        layout = self.layout
        return layout.pack(map(self.wrap, layout.names, layout.unpack(self.each(statistic))))

    def point(self, row: int) -> Point:
        return Layout.of(self.varshape).pack(copy.copy(x[row]) for x in self.entries.values())

    def chain_rows(self) -> tuple[np.ndarray | slice, list[slice]]:
        """An order that puts the rows of each chain together, and each chain's place in it."""
        chain = self.info.get("chainid")
        if chain is None:
            return slice(None), [slice(0, len(self))]
        order = slice(None) if np.all(chain[1:] >= chain[:-1]) else np.argsort(chain, kind="stable")
        chain = chain[order]
        ends = [0, *(np.flatnonzero(chain[1:] != chain[:-1]) + 1), len(self)]
        return order, [slice(start, stop) for start, stop in pairwise(ends)]
