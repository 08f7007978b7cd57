"""A traced computation as a flat list of operations that can be compared, costed and replayed."""

import hashlib
import math
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from batjax.staging._devices import on_accelerator
from batjax.staging._fusion import slots_to_keep
from batjax.staging._unstable import (
    apply_equation,
    has_derivative_rules,
    host_callback,
    nested_jit,
    open_jaxpr,
    outside_any_trace,
)

# These only rearrange or repeat values: XLA fuses them for free, so hoisting would add work.
_LAYOUT = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice", "iota"}
_ARITHMETIC = {"add", "add_any", "sub", "mul", "neg", "select_n", "max", "min", "abs", "and", "or"}
_ARITHMETIC |= {"lt", "le", "gt", "ge", "eq", "ne", "reduce_sum", "integer_pow", "square", "pad"}
_CALLBACK_COST = 1e6
_LOOP_TURNS = 10
# A text that names an object by its address, or that leaves something out.
_INCOMPLETE = re.compile(r"0x[0-9a-f]+|\.\.\.")


class Operation(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


def _is_jaxpr(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


class Graph:
    """The operations of a jaxpr, with nested `jit` calls inlined and dead ones dropped.

    Values live in numbered slots: the `nfixed` inputs that stay the same over a run come first,
    then the arguments. Two graphs are equal if they compute the same function of their inputs.
    """

    def __init__(self, jaxpr: Any, nfixed: int = 0) -> None:
        inner, _ = open_jaxpr(jaxpr)
        self._inputs = [var.aval for var in (*inner.constvars, *inner.invars)]
        self.output_types = [atom.aval for atom in inner.outvars]
        self._nfixed, self._nslots = nfixed, len(self._inputs)
        self._literals: dict[int, Any] = {}
        self._operations: list[Operation] = []
        self._outputs = self._inline(inner, range(self._nslots))
        self._operations = self.needed_for(self._outputs, self._operations)

    def _new_slot(self) -> int:
        self._nslots += 1
        return self._nslots - 1

    def _inline(self, jaxpr: Any, inputs: Sequence[int]) -> tuple[int, ...]:
        slots = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

        def read(atom: Any) -> int:
            if not isinstance(atom, core.Literal):
                return slots[atom]
            self._literals[slot := self._new_slot()] = atom.val
            return slot

        for equation in jaxpr.eqns:
            arguments = tuple(map(read, equation.invars))
            called, constants = open_jaxpr(nested_jit(equation))
            if called is not None and not len(constants):
                results = self._inline(called, arguments)
            else:
                results = tuple(self._new_slot() for _ in equation.outvars)
                self._operations.append(Operation(equation, arguments, results))
            slots.update(zip(equation.outvars, results, strict=True))
        return tuple(map(read, jaxpr.outvars))

    @staticmethod
    def needed_for(slots: Sequence[int], operations: list[Operation]) -> list[Operation]:
        live, kept = set(slots), []
        for operation in reversed(operations):
            if operation.equation.effects or not live.isdisjoint(operation.outputs):
                live.update(operation.inputs)
                kept.append(operation)
        return kept[::-1]

    @cached_property
    def _stages(self) -> tuple[list[Operation], list[Operation]]:
        """The operations worth doing once for all calls, and those left for each call."""
        varying = set(range(self._nfixed, len(self._inputs)))
        from_fixed = set(range(self._nfixed))
        hoisted: list[int] = []
        remaining = []
        for operation in self._operations:
            if operation.equation.effects or not varying.isdisjoint(operation.inputs):
                varying.update(operation.outputs)
            elif not from_fixed.isdisjoint(operation.inputs):
                from_fixed.update(operation.outputs)
                if operation.equation.primitive.name not in _LAYOUT:
                    hoisted += operation.outputs
                    continue
            remaining.append(operation)
        pure = [op for op in self._operations if not op.equation.effects]
        return self.needed_for(hoisted, pure), self.needed_for(self._outputs, remaining)

    @cached_property
    def _kept(self) -> set[int]:
        each_call, arguments = self._stages[1], range(self._nfixed, len(self._inputs))
        return slots_to_keep(each_call, arguments, [_cost(op.equation) for op in each_call])

    def bind(self, fixed: Sequence[Any]) -> Callable[..., list[Any]]:
        """The function of the arguments. What depends on `fixed` alone is computed right here."""
        once, each_call = self._stages
        kept = () if on_accelerator() else self._kept
        known = replay(once, {**self._literals, **dict(enumerate(fixed))})

        def call(*arguments: Any) -> list[Any]:
            values = replay(each_call, {**known, **dict(enumerate(arguments, self._nfixed))}, kept)
            return [values[slot] for slot in self._outputs]

        return call

    @cached_property
    def cost(self) -> float:
        """Roughly the arithmetic operations of one call: a measure that no clock enters."""
        return sum(_cost(operation.equation) for operation in self._stages[1])

    @cached_property
    def largest(self) -> int:
        """The size of the largest array that one call makes."""
        made = [var.aval for op in self._stages[1] for var in op.equation.outvars]
        return max((math.prod(getattr(aval, "shape", ())) for aval in made), default=1)

    @cached_property
    def coarsest_float(self) -> np.dtype:
        """The least precise floating-point type that it computes in."""

        def types(equations: Any) -> Iterator[Any]:
            for equation in equations:
                yield from (getattr(var.aval, "dtype", None) for var in equation.outvars)
                for inner in core.jaxprs_in_params(equation.params):
                    yield from types(open_jaxpr(inner)[0].eqns)

        found = set(types(operation.equation for operation in self._operations))
        floats = [kind for kind in found if isinstance(kind, np.dtype) and kind.kind == "f"]
        return min(floats, key=lambda kind: kind.itemsize, default=np.dtype(float))

    def reads(self, slots: Sequence[int]) -> bool:
        """Whether the outputs depend on any of these inputs."""
        used = {slot for operation in self._operations for slot in operation.inputs}
        return not used.union(self._outputs).isdisjoint(slots)

    @property
    def operation_names(self) -> list[str]:
        return [operation.equation.primitive.name for operation in self._operations]

    @property
    def literals(self) -> list[Any]:
        """The numbers written into the computation itself."""
        return [np.asarray(value) for value in self._literals.values()]

    def last_operations(self, through: Collection[str]) -> set[str]:
        """What makes the outputs from the arguments, looking back `through` these operations."""
        varying, makers = set(range(self._nfixed, len(self._inputs))), {}
        for operation in self._operations:
            if not varying.isdisjoint(operation.inputs):
                varying.update(operation.outputs)
                makers.update(dict.fromkeys(operation.outputs, operation))
        found, slots = set(), list(self._outputs)
        while slots:
            if (slot := slots.pop()) in varying:
                varying.remove(slot)
                name = makers[slot].equation.primitive.name if slot in makers else "argument"
                if name not in through:
                    found.add(name)
                else:
                    # The first input of a selection is its condition.
                    slots += makers[slot].inputs[name == "select_n" :]
        return found

    @cached_property
    def calls_host(self) -> bool:
        return bool(self._identity[1].callbacks)

    @property
    def digest(self) -> str:
        """Names the computation, alike in every process; Python objects enter by type alone."""
        return self._identity[0]

    @cached_property
    def _identity(self) -> tuple[str, "_Objects"]:
        objects = _Objects([], [])
        text = "\n".join(self.describe(objects))
        return hashlib.sha256(text.encode()).hexdigest(), objects

    def describe(self, objects: "_Objects") -> Iterator[str]:
        yield f"{self._nfixed} {self._inputs} {self._outputs}"
        for slot, value in self._literals.items():
            yield f"{slot} {_describe_array(value)}"
        for equation, inputs, outputs in self._operations:
            yield f"{equation.primitive.name} {inputs} {outputs}"
            if (callback := host_callback(equation)) is not None:
                objects.callbacks.append(callback)
            # Where derivative rules matter, the derivative is traced as a graph of its own.
            skips_rules = has_derivative_rules(equation)
            for name, value in sorted(equation.params.items()):
                yield name
                if not (skips_rules and _is_function(value)):
                    yield from _describe_parameter(value, objects)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Graph) or self.digest != other.digest:
            return False
        try:
            return self._identity[1] == other._identity[1]
        except Exception:
            # What cannot be compared counts as different.
            return False


class _Objects(NamedTuple):
    """The parts of a graph that no text tells apart, and that are compared themselves."""

    callbacks: list[Any]
    others: list[Any]


def _is_function(value: Any) -> bool:
    return not _is_jaxpr(value) and (callable(value) or hasattr(value, "call_wrapped"))


def _describe_array(value: Any) -> str:
    """Type, shape and a hash of the contents."""
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        with outside_any_trace():
            return f"{value.dtype}{_describe_array(jax.random.key_data(value))}"
    array = np.asarray(value)
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _describe_parameter(value: Any, objects: _Objects) -> Iterator[str]:
    if _is_jaxpr(value):
        yield from Graph(value).describe(objects)
        yield from map(_describe_array, open_jaxpr(value)[1])
    elif isinstance(value, tuple | list):
        yield f"{type(value).__name__} {len(value)}"
        for item in value:
            yield from _describe_parameter(item, objects)
    elif isinstance(value, np.ndarray | jax.Array):
        yield _describe_array(value)
    elif _is_function(value) or _INCOMPLETE.search(text := repr(value)):
        objects.others.append(value)
        yield type(value).__name__
    else:
        yield text


def replay(
    operations: list[Operation], values: dict[int, Any], kept: Collection[int] = ()
) -> dict[int, Any]:
    """XLA does not fuse what makes the `kept` slots with what reads them."""
    for equation, inputs, outputs in operations:
        results = apply_equation(equation, [values[slot] for slot in inputs])
        for slot, value in zip(outputs, results, strict=True):
            values[slot] = jax.lax.optimization_barrier(value) if slot in kept else value
    return values


def _cost(equation: Any) -> float:
    name = equation.primitive.name
    if host_callback(equation) is not None:
        return _CALLBACK_COST
    if name in _LAYOUT:
        return 0.0
    nested = [open_jaxpr(jaxpr)[0] for jaxpr in core.jaxprs_in_params(equation.params)]
    if nested and not name.startswith(("scatter", "reduce")):
        turns = equation.params.get("length", _LOOP_TURNS if name == "while" else 1)
        return turns * sum(_cost(inner) for jaxpr in nested for inner in jaxpr.eqns)
    shapes: list[Any] = [
        getattr(atom.aval, "shape", ()) for atom in (*equation.invars, *equation.outvars)
    ]
    sizes = [math.prod(shape) for shape in shapes] or [0]
    if name == "dot_general":
        contracted = equation.params["dimension_numbers"][0][0]
        return sizes[-1] * math.prod(shapes[0][axis] for axis in contracted) / 2
    if name in ("cholesky", "lu", "eigh", "svd", "qr", "triangular_solve"):
        return float(sizes[-1] + max(sizes) * shapes[0][-1])
    if name in ("gather", "dynamic_slice"):
        return float(sizes[-1])
    return max(sizes) * (1.0 if name in _ARITHMETIC else 5.0)
