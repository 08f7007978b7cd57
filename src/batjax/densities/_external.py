"""Likelihoods that JAX cannot trace, called on the host."""

import contextlib
import math
import secrets
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from batjax.densities._byproducts import Byproducts, Derived, checked, joined, split
from batjax.densities._layout import Layout
from batjax.densities._protocol import Point
from batjax.densities._usercode import unknown_name
from batjax.errors import ModelError
from batjax.staging import is_traceable

# A batch that takes longer than this repays the trip to an executor.
_SLOW_SECONDS = 0.005
_MOST_TASKS = 64
# Outside code often keeps global state, so without an executor one call runs at a time.
_ONE_AT_A_TIME = threading.RLock()
# JAX reduces an exception in a callback to text; that text carries a token for the original.
_FAILURES: dict[str, BaseException] = {}
# Of several threads that fail in one run only one is asked after, so the oldest have to go.
_MOST_FAILURES = 256


@dataclass(eq=False)
class Spreader:
    """The `map` of one run's executor, for as long as that run lasts.

    A callback runs on a thread of XLA's, which knows of no run. So what is traced for a run
    carries its spreader along, and is compiled for that run alone.
    """

    map: Callable[..., Any] | None = None


# The spreader of the run for which this thread is tracing.
SPREADER: ContextVar[Spreader | None] = ContextVar("spreader", default=None)


@contextlib.contextmanager
def spreading(spreader: Spreader | None) -> Iterator[None]:
    earlier = SPREADER.set(spreader)
    try:
        yield
    finally:
        SPREADER.reset(earlier)


@dataclass(eq=False)
class OutsideCalls:
    """The calls of outside code in a trace, which `tracing_calls` gathers."""

    # Given these, a trace also looks up the derived quantities of each call.
    byproducts: Mapping["ExternalLikelihood", Byproducts] = field(default_factory=dict)
    likelihoods: list["ExternalLikelihood"] = field(default_factory=list)
    # None for a call within an inner trace, which no value may leave.
    derived: list[dict[str, jax.Array] | None] = field(default_factory=list)
    level: Any = field(default_factory=get_opaque_trace_state)


_TRACED: ContextVar[OutsideCalls | None] = ContextVar("outside calls", default=None)


@contextlib.contextmanager
def tracing_calls(calls: OutsideCalls) -> Iterator[OutsideCalls]:
    earlier = _TRACED.set(calls)
    try:
        yield calls
    finally:
        _TRACED.reset(earlier)


@contextlib.contextmanager
def keeping(likelihood: "ExternalLikelihood") -> Iterator[Byproducts]:
    """What `likelihood` derives meanwhile.

    Compiled code is shared between runs and so cannot name one. Runs that overlap therefore see
    each other's calls, which is harmless, as those are known by their point and data.
    """
    keepers = likelihood._keepers  # noqa: SLF001
    keepers.append(byproducts := Byproducts())
    try:
        yield byproducts
    finally:
        keepers.remove(byproducts)


@contextlib.contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise what outside code raised, in place of JAX's report of it."""
    try:
        yield
    except Exception as error:
        for token in list(_FAILURES):
            if token in str(error) and (failure := _FAILURES.pop(token, None)) is not None:
                raise failure from failure.__cause__
        raise


class ExternalLikelihood:
    """A log-likelihood `f(p)`, or `f(p, data)`, in code that JAX cannot trace: NumPy, C, Fortran.

    `p` holds NumPy values, always within the support of the prior. `grad` takes the same arguments
    and returns the derivatives, shaped like `p`; with it, HMC and L-BFGS work too. If `vectorized`,
    each entry of `p` has a leading axis of points, and so have the results. Calls do not overlap,
    unless the verb is given an `executor`, over which slow ones are then spread.

    `f` may return `(value, {"name": quantity})`. Such derived quantities become entries of the
    samples.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        *,
        grad: Callable[..., Any] | None = None,
        vectorized: bool = False,
    ) -> None:
        if not callable(f) or not (grad is None or callable(grad)):
            raise ModelError(f"ExternalLikelihood needs functions, got {f!r} and grad={grad!r}.")
        self.f, self.grad, self.vectorized = f, grad, vectorized
        self._pace = _Pace()
        self._keepers: list[Byproducts] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_keepers": []}

    def __repr__(self) -> str:
        return f"ExternalLikelihood({getattr(self.f, '__name__', self.f)})"

    def __call__(self, p: Point, *data: Any) -> jax.Array:
        return call_outside(self, True, p, *data)


def call_outside(likelihood: ExternalLikelihood, inside: Any, p: Point, *data: Any) -> jax.Array:
    """The value, or -inf with no call unless the point is `inside` the support."""
    named = isinstance(p, Mapping)
    layout = Layout.of({name: np.shape(x) for name, x in p.items()} if named else np.shape(p))
    values = layout.unpack(p)
    leaves, tree = jax.tree.flatten(data)
    host = _HostCall(
        likelihood,
        layout,
        tuple(jnp.result_type(x).kind for x in values),
        tuple(isinstance(x, jax.core.Tracer) for x in values),
        tree,
        tuple(_Traced(np.ndim(x)) if is_traceable(x) else _Passed(x) for x in leaves),
    )
    arrays, spreader = list(filter(is_traceable, leaves)), SPREADER.get()

    def call(flat: jax.Array, width: int, recalled: Byproducts | None = None) -> jax.Array:
        shape = jax.ShapeDtypeStruct((width,), flat.dtype)
        function = _Callback(host, width, spreader, recalled)
        return jax.pure_callback(function, shape, flat, *arrays, vmap_method="expand_dims")

    def value(flat: jax.Array) -> jax.Array:
        return call(flat, 1)[0]

    def with_slope(flats: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        both = call(flats[0], 1 + layout.size)
        return both[0], both[1:] @ tangents[0]

    if likelihood.grad is not None:
        value = jax.custom_jvp(value)
        value.defjvp(with_slope)
    point = jnp.where(inside, layout.flatten(p, jnp), jnp.nan)
    if calls := _TRACED.get():
        calls.likelihoods.append(likelihood)
        if kept := calls.byproducts.get(likelihood):
            found = Layout.of(kept.shapes).unflatten(call(point, kept.width, kept))
            calls.derived.append(found if calls.level == get_opaque_trace_state() else None)
    return jnp.where(inside, value(point), -jnp.inf)


@dataclass
class _Pace:
    """How long the outside code took when it last ran here."""

    seconds_per_point: float = 0.0


@dataclass(frozen=True)
class _Traced:
    """Stands for a piece of data that arrives with each call."""

    ndim: int


@dataclass(frozen=True, eq=False)
class _Passed:
    """A piece of data that reaches outside code as it is. Its own `==` may mean anything."""

    value: Any

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Passed) or type(self.value) is not type(other.value):
            return False
        is_text = type(self.value) in (str, bytes)
        return self.value == other.value if is_text else self.value is other.value


# Rows of the value and any derivatives, and what was derived beside them.
_Answers = tuple[np.ndarray, Derived | None]


@dataclass(frozen=True)
class _HostCall:
    """Equal from one trace to the next, so that compiled code is reused."""

    likelihood: ExternalLikelihood
    layout: Layout
    kinds: tuple[str, ...]
    varies: tuple[bool, ...]
    data_tree: Any
    data_leaves: tuple[_Traced | _Passed, ...]

    def __hash__(self) -> int:
        return hash((self.likelihood, self.layout))

    def _point(self, flat: np.ndarray) -> Point:
        values = self.layout.unpack(self.layout.unflatten(flat))
        return self.layout.pack(
            x if k == "f" else x.astype(int) for x, k in zip(values, self.kinds, strict=True)
        )

    def _slopes(self, gradient: Any, leading: tuple[int, ...]) -> np.ndarray:
        layout, parts = self.layout, []
        given = gradient if layout.named else {layout.names[0]: gradient}
        for name, shape, kind, varies in zip(
            layout.names, layout.shapes, self.kinds, self.varies, strict=True
        ):
            part = given.get(name) if isinstance(given, Mapping) else None
            if kind != "f" or not varies:
                part = np.zeros(leading + shape)
            if part is None or np.shape(part) != leading + shape:
                raise ModelError(
                    f"grad must return a dict whose entry {name!r} has shape {leading + shape}, "
                    f"got {gradient!r:.200}."
                )
            parts.append(part)
        return layout.flatten(layout.pack(parts))

    def _call(self, flat: np.ndarray, point: Point, data: Any, with_gradient: bool) -> _Answers:
        """At one point, or at all the rows of `flat` at once. `point` is a copy of it by name."""
        likelihood, leading = self.likelihood, flat.shape[:-1]
        try:
            returned, quantities = split(likelihood.f(point, *data))
            value = np.asarray(returned)
            if value.size != math.prod(leading) or value.dtype.kind not in "iuf":
                wanted = f"{leading[0]} numbers" if leading else "one number"
                raise ModelError(
                    f"The external likelihood must return {wanted}, got {returned!r:.200}."
                )
            value = value.reshape((*leading, 1))
            derived = checked(quantities, flat, value, self.layout.names)
            if not (with_gradient and likelihood.grad):
                return value, derived
            gradient = likelihood.grad(self._point(flat.copy()), *data)
            return np.concatenate([value, self._slopes(gradient, leading)], axis=-1), derived
        except Exception as error:
            error.add_note(
                f"The external likelihood was called at {self.layout.describe(self._point(flat))}."
            )
            if (
                isinstance(error, KeyError)
                and error.args
                and error.args[0] not in self.layout.names
            ):
                error.add_note(unknown_name(error.args[0], self.layout.names))
            raise

    def evaluate(self, task: tuple[np.ndarray, Sequence[np.ndarray], bool]) -> _Answers:
        rows, arrays, with_gradient = task
        given = iter(arrays)
        leaves = [next(given)[()] if isinstance(x, _Traced) else x.value for x in self.data_leaves]
        data = jax.tree.unflatten(self.data_tree, leaves)
        columns = self._point(rows.copy())
        if self.likelihood.vectorized:
            return self._call(rows, columns, data, with_gradient)
        # Cutting all rows up at once takes far less time than a cheap likelihood does for each.
        points = map(self.layout.pack, zip(*self.layout.unpack(columns), strict=True))
        answers = [self._call(*at, data, with_gradient) for at in zip(rows, points, strict=True)]
        return np.array([x for x, _ in answers]), joined(x for _, x in answers)

    def _key(self, arrays: Sequence[np.ndarray]) -> str:
        """Tells this call's data from those of another with the same likelihood."""
        passed = [x.value for x in self.data_leaves if isinstance(x, _Passed)]
        sums = [zlib.crc32(x.tobytes()) for x in arrays]
        return repr((self.layout, sums, [x if type(x) in (str, bytes) else id(x) for x in passed]))

    def evaluate_all(
        self, rows: np.ndarray, arrays: Sequence[np.ndarray], with_gradient: bool, spread: Any
    ) -> _Answers:
        values, derived = self._answers(rows, arrays, with_gradient, spread)
        if derived:
            for keeper in list(self.likelihood._keepers):  # noqa: SLF001
                keeper.keep(self._key(arrays), derived)
        return values, derived

    def recall(
        self, rows: np.ndarray, arrays: Sequence[np.ndarray], kept: Byproducts, spread: Any
    ) -> np.ndarray:
        """The derived quantities, with a call only where they have not been kept."""
        is_known, table = kept.recall(self._key(arrays), rows)
        if len(unknown := rows[~is_known]):
            kept.repeated_calls += len(unknown)
            table[~is_known] = kept.flat(
                self.evaluate_all(unknown, arrays, False, spread)[1], unknown
            )
        return table

    def _answers(
        self, rows: np.ndarray, arrays: Sequence[np.ndarray], with_gradient: bool, spread: Any
    ) -> _Answers:
        pace = self.likelihood._pace  # noqa: SLF001
        if spread and pace.seconds_per_point * len(rows) > _SLOW_SECONDS:
            count = min(len(rows), _MOST_TASKS, 1 + int(pace.seconds_per_point * len(rows) / 1e-3))
            tasks = [(part, arrays, with_gradient) for part in np.array_split(rows, count)]
            if results := spread(_HostCall.evaluate, self, tasks):
                return np.concatenate([x for x, _ in results]), joined(x for _, x in results)
        with _ONE_AT_A_TIME:
            began = time.perf_counter()
            results = self.evaluate((rows, arrays, with_gradient))
            pace.seconds_per_point = (time.perf_counter() - began) / len(rows)
        return results


@dataclass(frozen=True)
class _Callback:
    host: _HostCall
    # How many numbers each point gives: the value and any derivatives, or else what is `recalled`.
    width: int
    spreader: Spreader | None
    recalled: Byproducts | None

    def __call__(self, flat: Any, *arrays: Any) -> np.ndarray:
        try:
            return self._evaluate(np.asarray(flat), [np.asarray(x) for x in arrays])
        except BaseException as error:  # Ctrl-C arrives here too, in the midst of a slow call.
            _FAILURES[token := secrets.token_hex(8)] = error
            for token_of_old in list(_FAILURES)[:-_MOST_FAILURES]:
                _FAILURES.pop(token_of_old, None)
            error_text = "\n".join([repr(error), *getattr(error, "__notes__", ())])
            raise RuntimeError(f"{error_text} [{token}]") from None

    def _at(self, rows: np.ndarray, data: list[np.ndarray]) -> np.ndarray:
        spread = self.spreader and self.spreader.map
        if self.recalled:
            return self.host.recall(rows, data, self.recalled, spread)
        return self.host.evaluate_all(rows, data, self.width > 1, spread)[0]

    def _evaluate(self, flat: np.ndarray, arrays: list[np.ndarray]) -> np.ndarray:
        """`vmap` gives every argument leading axes, of length one where it is not mapped."""
        depth = flat.ndim - 1
        sets = np.broadcast_shapes((1,) * depth, *(x.shape[:depth] for x in arrays))
        leading = np.broadcast_shapes(flat.shape[:-1], sets)
        flat = np.broadcast_to(flat, leading + flat.shape[-1:])
        results = np.full((*leading, self.width), np.nan, flat.dtype)
        for index in np.ndindex(sets):
            at = tuple(i if n > 1 else slice(None) for i, n in zip(index, sets, strict=True))
            data = [np.broadcast_to(x, sets + x.shape[depth:])[(*index, ...)] for x in arrays]
            rows = flat[at].reshape(-1, flat.shape[-1]).astype(float)
            # Batches are padded with repeats, and a diverging trajectory has no point to ask about.
            fresh = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
            wanted = np.isfinite(rows[fresh]).all(axis=1)
            found = np.full((len(wanted), results.shape[-1]), np.nan)
            if wanted.any():
                found[wanted] = self._at(rows[fresh][wanted], data)
            results[at] = found[np.cumsum(fresh) - 1].reshape(results[at].shape)
        return results
