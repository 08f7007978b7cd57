"""Checks that a model makes on itself, and that cost nothing while it runs.

A traced function cannot warn. So it leaves a mark, an operation without outputs that every
compilation drops. A verb later finds the marks, and computes their inputs at its result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from batjax.staging._graph import Graph
from batjax.staging._process import forget_other_precisions, usable_jax
from batjax.staging._staged import Staged, float_dtype, stage
from batjax.staging._unstable import apply_equation, nested_jit, open_jaxpr

# A fault in a smaller share of the posterior moves no quantile that is commonly quoted.
_NOTABLE_SHARE = 0.01
SCREENED_AT_ONCE = 32


class Doubt(NamedTuple):
    message: str
    # Makes a likelihood that is free of the fault from the one that has it; else gives that back.
    mend: Callable[[Any], Any] | None = None


class Readings:
    """What a check saw at some points of a result. `suspects` are those at which it was tripped."""

    def __init__(self, tripped: np.ndarray, details: Callable[[int], Any]) -> None:
        self.count, self.details = len(tripped), details
        self.suspects: list[int] = np.flatnonzero(tripped).tolist()

    @staticmethod
    def is_notable(share: float) -> bool:
        return share > _NOTABLE_SHARE

    def where(self, share: float | None = None) -> str:
        """Words for the part of the result that is at fault; by default that of the suspects."""
        share = len(self.suspects) / self.count if share is None else share
        return "at the result" if self.count == 1 else f"in about {share:.0%} of the posterior"


Judge = Callable[[Readings], Doubt | None]


@dataclass(frozen=True, eq=False)
class _Mark:
    judge: Judge
    tree: Any
    # The details' leaves, with the shape in place of each that is traced.
    leaves: list[Any]

    def details(self, columns: Sequence[np.ndarray], row: int) -> Any:
        given = iter(columns)
        return self.tree.unflatten(
            next(given).reshape(-1, *x.shape)[row] if isinstance(x, jax.ShapeDtypeStruct) else x
            for x in self.leaves
        )


def _batched(values: Sequence[Any], axes: Sequence[Any], *, mark: _Mark) -> Any:
    size = next(x.shape[axis] for x, axis in zip(values, axes, strict=True) if axis is not None)
    rows = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(values, axes, strict=True)
    ]
    return _CHECK.bind(*rows, mark=mark), []


_CHECK = core.Primitive("batjax_check")
_CHECK.multiple_results = True
_CHECK.def_impl(lambda *values, mark: [])
_CHECK.def_abstract_eval(lambda *values, mark: [])
mlir.register_lowering(_CHECK, lambda context, *values, mark: [])
ad.primitive_jvps[_CHECK] = lambda values, _, *, mark: (_CHECK.bind(*values, mark=mark), [])
batching.primitive_batchers[_CHECK] = _batched


def check_at_result(judge: Judge, tripped: Any, details: Any = None) -> None:
    """Have `judge` called if the flag `tripped` holds in a notable part of a verb's result.

    `details` is a pytree, which the judge gets with NumPy arrays in place of traced ones. A check
    within a loop or a branch of `jax.lax` is not seen.
    """
    leaves, tree = jax.tree.flatten(details)
    traced = [x for x in leaves if isinstance(x, jax.core.Tracer)]
    held = [
        jax.ShapeDtypeStruct(x.shape, x.dtype) if isinstance(x, jax.core.Tracer) else x
        for x in leaves
    ]
    _CHECK.bind(tripped, *traced, mark=_Mark(judge, tree, held))


def _marks(jaxpr: Any) -> list[_Mark]:
    found = []
    for equation in open_jaxpr(jaxpr)[0].eqns:
        if equation.primitive is _CHECK:
            found.append(equation.params["mark"])
        elif (called := nested_jit(equation)) is not None:
            found += _marks(called)
    return found


def _replay(jaxpr: Any, arguments: Sequence[Any], seen: list[list[Any]]) -> list[Any]:
    """The outputs. The inputs of each mark are added to `seen`."""
    inner, constants = open_jaxpr(jaxpr)
    values = dict(zip((*inner.constvars, *inner.invars), (*constants, *arguments), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in inner.eqns:
        inputs, called = list(map(read, equation.invars)), nested_jit(equation)
        if equation.primitive is _CHECK:
            seen.append(inputs)
            continue
        opened = called is not None and _marks(called)
        results = _replay(called, inputs, seen) if opened else apply_equation(equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, inner.outvars))


class Checks:
    """Those of `function(data, x)`, where `data` is a list of arrays and x a vector."""

    @usable_jax()
    def __init__(self, function: Callable[[Any, Any], Any], data: list[Any], size: int) -> None:
        forget_other_precisions(float_dtype())
        self._function, self._example = function, (data, np.zeros(size, float_dtype()))
        self._jaxpr = self._trace()
        self._marks = _marks(self._jaxpr)
        self._screens: dict[tuple[int, ...], Staged] = {}

    def __bool__(self) -> bool:
        return bool(self._marks)

    def _trace(self) -> Any:
        # A new function each time, since JAX remembers the trace of one that it has seen.
        return jax.make_jaxpr(lambda *args: self._function(*args))(*self._example)

    @usable_jax()
    def is_repeatable(self) -> bool:
        """Whether calling the function again gives the same computation, with the same numbers."""
        # The first call may differ by filling a cache.
        return _same(self._jaxpr, second := self._trace()) or _same(second, self._trace())

    def _inputs(self, part: slice, data: Sequence[Any], x: jax.Array) -> list[list[Any]]:
        seen: list[list[Any]] = []
        _replay(self._jaxpr, [*data, x], seen)
        return [[jnp.asarray(value) for value in values[part]] for values in seen]

    # The details may take long to compile, and are seldom needed.
    @cached_property
    def _flags(self) -> Staged:
        return stage(partial(self._inputs, slice(1)), *self._example)

    @cached_property
    def _details(self) -> Staged:
        return stage(partial(self._inputs, slice(1, None)), *self._example)

    def tripped(self, datasets: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """For many fits along a first axis, whether any check trips at any of their `rows`.

        `datasets` take the place of the first arrays of the example's data.
        """

        def any_flag(shared: list[Any], rows: jax.Array, *own: jax.Array) -> jax.Array:
            flags = jax.vmap(partial(self._inputs, slice(1), [*own, *shared]))(rows)
            return jnp.stack([flag.any() for (flag,) in flags]).any()

        arrays = [rows.astype(float_dtype()), *datasets]
        if rows.shape[1:] not in self._screens:
            shared = self._example[0][len(datasets) :]
            self._screens[rows.shape[1:]] = stage(any_flag, shared, *(x[0] for x in arrays))
        screen = self._screens[rows.shape[1:]]
        return screen.map(*arrays, width=min(screen.batch_width, SCREENED_AT_ONCE), hasty=True)

    def doubts(self, data: list[Any], rows: np.ndarray) -> list[Doubt]:
        """For points of equal weight as `rows`, and data of the example's shapes."""

        def at_rows(function: Staged) -> Any:
            width = min(len(rows), function.batch_width)
            return function.with_last(data).map(rows.astype(float_dtype()), width=width, hasty=True)

        flags = [flag.ravel() for (flag,) in at_rows(self._flags)]
        tripped = [index for index, flag in enumerate(flags) if flag.mean() > _NOTABLE_SHARE]
        columns = at_rows(self._details) if tripped else []

        def verdict(index: int) -> Doubt | None:
            mark = self._marks[index]
            return mark.judge(Readings(flags[index], lambda row: mark.details(columns[index], row)))

        return [doubt for doubt in map(verdict, tripped) if doubt]


def same_numbers(a: Any, b: Any) -> bool:
    if a is b or not isinstance(a.dtype, np.dtype):
        return True
    return np.array_equal(jax.device_get(a), jax.device_get(b), equal_nan=a.dtype.kind in "fc")


def _same(first: Any, second: Any) -> bool:
    constants = open_jaxpr(first)[1], open_jaxpr(second)[1]
    return Graph(first).digest == Graph(second).digest and all(map(same_numbers, *constants))
