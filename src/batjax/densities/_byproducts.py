"""The derived quantities that outside code returns beside its value, kept by their points."""

import threading
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from batjax.errors import ModelError
from batjax.staging import float_dtype

# Beyond this the oldest calls are forgotten, and repeated if a sample needs them.
_MOST_BYTES = 2**28


class Derived(NamedTuple):
    """Flat points, and at each of them the quantities by name."""

    points: np.ndarray
    columns: dict[str, np.ndarray]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: x.shape[1:] for name, x in self.columns.items()}

    @property
    def nbytes(self) -> int:
        return self.points.nbytes + sum(x.nbytes for x in self.columns.values())


def split(returned: Any) -> tuple[Any, Mapping[Any, Any]]:
    """The value and the derived quantities in what outside code returned."""
    is_pair = isinstance(returned, tuple) and len(returned) == 2
    return returned if is_pair and isinstance(returned[1], Mapping) else (returned, {})


def checked(
    quantities: Mapping[Any, Any], points: np.ndarray, value: np.ndarray, taken: Sequence[str]
) -> Derived | None:
    """Copies, at those of `points` where the value is finite. One point has no leading axis."""
    if not quantities or not (finite := np.isfinite(value).reshape(-1)).any():
        return None
    leading, columns = points.shape[:-1], {}
    for name, quantity in quantities.items():
        if not isinstance(name, str) or name in taken:
            raise ModelError(
                f"A derived quantity needs a name of its own, but the external likelihood returned "
                f"{name!r} beside the parameters {list(taken)}."
            )
        x = np.asarray(quantity)
        if x.dtype.kind not in "biuf" or x.shape[: len(leading)] != leading:
            axis = f", with a leading axis of {leading[0]} points" if leading else ""
            raise ModelError(
                f"The derived quantity {name!r} must be a real number or an array of them{axis}; "
                f"got {quantity!r:.200}."
            )
        columns[name] = x.astype(float).reshape(len(finite), *x.shape[len(leading) :])[finite]
    return Derived(np.atleast_2d(points)[finite], columns)


def _require_alike(first: Mapping[str, Any], other: Mapping[str, Any]) -> None:
    if first != other:
        raise ModelError(
            "The external likelihood must return the same derived quantities at every point, but "
            f"gave the shapes {first} and then {other}. Return NaN for one that is not defined."
        )


def joined(parts: Iterable[Derived | None]) -> Derived | None:
    if not (given := [part for part in parts if part is not None]):
        return None
    for part in given[1:]:
        _require_alike(given[0].shapes, part.shapes)
    return Derived(
        np.concatenate([part.points for part in given]),
        {name: np.concatenate([part.columns[name] for part in given]) for name in given[0].columns},
    )


class _Index:
    """Finds points again, though another compiled program has rounded them differently."""

    def __init__(self, known: Derived) -> None:
        self.known, points = known, known.points
        # The bulk sets the scale, since a few calls lie far out in a prior's tails.
        lower, self._centre, upper = np.quantile(points, [0.25, 0.5, 0.75], axis=0)
        spread = np.where(upper > lower, upper - lower, np.ptp(points, axis=0))
        scale = abs(self._centre) + np.where(spread > 0, spread, 1.0)
        self._tolerance = 16 * np.finfo(float_dtype()).eps * scale
        # Points are sorted along one oblique line. SciPy's KDTree crashes on such near ties.
        self._order = np.argsort(along := self._projected(points))
        self._along = along[self._order]

    @np.errstate(all="ignore")
    def _projected(self, points: np.ndarray) -> np.ndarray:
        direction = (2 + np.sin(np.arange(points.shape[1]))) / self._tolerance
        return np.sum((points - self._centre) * direction, axis=1)

    def find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the points are known, and the rows of those."""
        places = np.searchsorted(self._along, self._projected(points))[:, None] + np.arange(-2, 2)
        near = self._order[np.clip(places, 0, len(self._order) - 1)]
        gaps = abs(self.known.points[near] - points[:, None]) / self._tolerance
        distance = gaps.max(axis=2, initial=0.0)
        is_known = distance.min(axis=1) <= 1
        return is_known, near[np.arange(len(near)), distance.argmin(axis=1)][is_known]


class Byproducts:
    """What one likelihood has derived during one run. A `key` tells its data sets apart."""

    def __init__(self) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}
        # Calls that were made only because their quantities were not at hand.
        self.repeated_calls = 0
        self._kept: deque[tuple[str, Derived]] = deque()
        self._nbytes = self._unsaved = 0
        self._indices: dict[str, _Index | None] = {}
        self._lock = threading.Lock()

    def keep(self, key: str, derived: Derived) -> None:
        with self._lock:
            self.shapes = self.shapes or derived.shapes
            _require_alike(self.shapes, derived.shapes)
            self._kept.append((key, derived))
            self._nbytes, self._unsaved = self._nbytes + derived.nbytes, self._unsaved + 1
            while self._nbytes > _MOST_BYTES:
                self._nbytes -= self._kept.popleft()[1].nbytes

    def take_unsaved(self) -> dict[str, Derived | None]:
        """By key, all that has been kept since the last time."""
        with self._lock:
            count, self._unsaved = min(self._unsaved, len(self._kept)), 0
            fresh = [self._kept[i] for i in range(-count, 0)]
        return {key: joined(x for k, x in fresh if k == key) for key in dict(fresh)}

    def recall(self, key: str, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the points are known, and flat rows of quantities, NaN for the others."""
        with self._lock:
            if key not in self._indices:
                known = joined(x for k, x in self._kept if k == key)
                self._indices[key] = known and _Index(known)
        return self._looked_up(self._indices[key], points)

    def flat(self, derived: Derived | None, points: np.ndarray) -> np.ndarray:
        """Flat rows of the quantities at the points, from `derived` alone."""
        return self._looked_up(derived and _Index(derived), points)[1]

    @property
    def width(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes.values())

    def _looked_up(self, index: _Index | None, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = np.full((len(points), self.width), np.nan)
        if index is None:
            return np.zeros(len(points), bool), table
        is_known, rows = index.find(points)
        columns = [index.known.columns[name][rows] for name in self.shapes]
        table[is_known] = np.hstack([x.reshape(len(x), int(np.prod(x.shape[1:]))) for x in columns])
        return is_known, table
