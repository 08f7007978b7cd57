"""A program of fixed structure as a list of operations, cut into segments at its observations.

Between segments a particle filter can resample. Segments that differ only in their constants
share compiled code, so a loop over many observations is compiled once.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from batjax.densities import users_line
from batjax.distributions import Distribution
from batjax.errors import ModelError
from batjax.numerics import Stream
from batjax.ppl.engines._interpreter import Run
from batjax.ppl.engines._tracing import Misplaced, Traced, Untraceable, draw_from
from batjax.ppl.language import Mode, Noise
from batjax.staging import (
    Graph,
    Operation,
    Staged,
    float_dtype,
    open_jaxpr,
    replay,
    same_numbers,
    stage,
)

# Tracing is slow, so the interpreter first makes sure that a program this long has an end.
LONG = 1000
_DRAWS_PER_SEGMENT = 32


class Term(NamedTuple):
    """The log-density of the draw `name`, or the log-weight of the statement `name`."""

    name: str
    is_weight: bool
    slot: int = -1


class Segment(NamedTuple):
    function: Staged | None
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    # The terms that are known after it, and the slots that are no longer needed then.
    terms: Sequence[Term]
    spent: Sequence[int]


class _TooLong(BaseException):
    pass


class _Recorder(Traced):
    def __init__(self, program: Any, mode: Mode, root: jax.Array, longest: float) -> None:
        super().__init__(program, mode)
        self._root, self._longest = root, longest
        self.terms: list[Term] = []
        self.numbers: list[Any] = []
        self.noise: list[jax.Array] = []
        self.is_discrete = False

    def count(self) -> None:
        super().count()
        if self.statements > self._longest:
            raise _TooLong

    def choose(self, name: str, d: Distribution) -> Any:
        # Only a placeholder: the tape takes the result of this operation as an input.
        self.noise.append(jax.lax.neg(jax.lax.broadcast(self._root, d.normal_shape)))
        value, logp = draw_from(d, self.noise[-1])
        self.is_discrete = self.is_discrete or d.support.discrete
        self.terms.append(Term(name, False))
        self.numbers.append(logp)
        return value

    def weigh(self, log_weight: Any, source: Any) -> None:
        self.terms.append(Term(source, True))
        self.numbers.append(log_weight)


def _key(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Tape:
    """Values live in numbered slots. Those in `noise` are standard normal, one for each draw."""

    def __init__(self, program: Any, mode: Mode, longest: float) -> None:
        recorders = []

        def run(root: jax.Array) -> Any:
            recorders.append(recorder := _Recorder(program, mode, root, longest))
            entries = recorder.entries()
            self.blank = type(entries).fromkeys(entries)
            leaves, self.tree = jax.tree.flatten(list(entries.values()))
            return recorder.noise, recorder.numbers, leaves

        jaxpr, constants = open_jaxpr(jax.make_jaxpr(run)(np.zeros((), float_dtype())))
        recorder = recorders[0]
        self.avals: list[Any] = []
        self.constants: dict[int, Any] = {}
        slots: dict[Any, int] = {}

        def slot(atom: Any) -> int:
            if isinstance(atom, core.Literal):
                aval: Any = atom.aval
                self.constants[len(self.avals)] = np.asarray(atom.val, aval.dtype)
            elif slots.setdefault(atom, len(self.avals)) < len(self.avals):
                return slots[atom]
            self.avals.append(atom.aval)
            return len(self.avals) - 1

        self.constants.update(zip(map(slot, jaxpr.constvars), constants, strict=True))
        operations = [
            Operation(e, tuple(map(slot, e.invars)), tuple(map(slot, e.outvars)))
            for e in jaxpr.eqns
        ]
        results = iter([slot(atom) for atom in jaxpr.outvars])
        self.noise = [next(results) for _ in recorder.noise]
        self.terms = [term._replace(slot=next(results)) for term in recorder.terms]
        self.leaves = list(results)
        self.is_discrete = recorder.is_discrete
        # The slots that differ between particles.
        self.varying = set(self.noise)
        self._operations = Graph.needed_for(
            [*self.leaves, *(term.slot for term in self.terms)],
            [op for op in operations if self.varying.isdisjoint(op.outputs)],
        )
        for operation in self._operations:
            if not self.varying.isdisjoint(operation.inputs):
                self.varying.update(operation.outputs)

    @cached_property
    def ndim(self) -> int:
        return sum(math.prod(self.avals[slot].shape) for slot in self.noise)

    def split(self, z: Any) -> Iterator[Any]:
        """The noise of each draw, from the last axis of `z`."""
        start = 0
        for slot in self.noise:
            shape = self.avals[slot].shape
            yield z[..., start : start + math.prod(shape)].reshape(z.shape[:-1] + shape)
            start += math.prod(shape)

    def log_likelihood(self, z: jax.Array) -> jax.Array:
        """The whole tape at once, as a function of all its noise; NaN if any term is invalid."""
        noise = dict(zip(self.noise, self.split(z), strict=True))
        values = replay(self._operations, {**self.constants, **noise})
        total = jnp.zeros(())
        for term in self.terms:
            number = values[term.slot]
            number = number if term.is_weight else jnp.where(jnp.isnan(number), jnp.nan, 0.0)
            total = jnp.where(total == -jnp.inf, total, total + number)
        return total

    def _cuts(self) -> Iterator[tuple[int, list[Term]]]:
        """Where each segment ends, and its terms."""
        made = {slot: i + 1 for i, op in enumerate(self._operations) for slot in op.outputs}
        end, terms = 0, []
        for term in self.terms:
            end = max(end, made.get(term.slot, 0))
            terms.append(term)
            if term.is_weight or len(terms) == _DRAWS_PER_SEGMENT:
                yield end, terms
                terms = []
        yield len(self._operations), terms

    @cached_property
    def segments(self) -> list[Segment]:
        cuts = list(self._cuts())
        starts = [0, *(end for end, _ in cuts)]
        needed = set(self.leaves)
        staged: dict[Hashable, Staged] = {}
        segments = []
        for start, (end, terms) in reversed(list(zip(starts, cuts, strict=False))):
            operations = self._operations[start:end]
            made = dict.fromkeys(slot for op in operations for slot in op.outputs)
            inputs = tuple(
                dict.fromkeys(s for op in operations for s in op.inputs if s not in made)
            )
            read = {term.slot for term in terms}
            outputs = tuple(slot for slot in made if slot in needed or slot in read)
            function = self._stage(operations, inputs, outputs, staged) if operations else None
            spent = [slot for slot in {*inputs, *read} if slot not in needed]
            segments.append(Segment(function, inputs, outputs, terms, spent))
            needed.update(spent)
        return segments[::-1]

    def _stage(
        self,
        operations: list[Operation],
        inputs: tuple[int, ...],
        outputs: tuple[int, ...],
        staged: dict[Hashable, Staged],
    ) -> Staged:
        every = [*inputs, *(slot for op in operations for slot in op.outputs)]
        local = {slot: i for i, slot in enumerate(every)}
        types = [(self.avals[slot].shape, self.avals[slot].dtype) for slot in inputs]
        steps = [
            (
                op.equation.primitive,
                *map(local.get, op.inputs),
                *map(_key, op.equation.params.values()),
            )
            for op in operations
        ]
        key = (tuple(types), tuple(steps), tuple(map(local.get, outputs)))

        def segment(_: Any, *arguments: Any) -> tuple[Any, ...]:
            values = replay(operations, dict(zip(inputs, arguments, strict=True)))
            return tuple(values[slot] for slot in outputs)

        if key not in staged:
            staged[key] = stage(segment, (), *(jax.ShapeDtypeStruct(*kind) for kind in types))
        return staged[key]


def trace(program: Any, mode: Mode = "posterior", longest: float = math.inf) -> Tape:
    """The tape of a program with at most `longest` statements; else it is `Untraceable`."""
    try:
        return _attempt(program, mode, min(longest, LONG))
    except _TooLong:
        if longest <= LONG:
            raise Untraceable(f"it has more than {longest} statements") from None
    Run(program, Noise(Stream.from_seed(0)), mode).finish()
    return _attempt(program, mode, math.inf)


def checked_trace(program: Any, mode: Mode = "posterior", longest: float = math.inf) -> Tape:
    """`trace`, for a tape that is to stand for every execution."""

    def differ(first: Tape, second: Tape) -> bool:
        ours, theirs = (list(tape.constants.values()) for tape in (first, second))
        return len(ours) != len(theirs) or not all(map(same_numbers, ours, theirs))

    tape = trace(program, mode, longest)
    # The first execution may differ by filling a cache.
    if differ(tape, second := _attempt(program, mode, math.inf)) and differ(
        second, _attempt(program, mode, math.inf)
    ):
        raise ModelError(
            "The program differs from call to call, as it does if it draws random numbers with "
            "NumPy, or changes a variable outside. Compiled, one draw would stand for all. Take "
            "all randomness from sample(name, d)."
        )
    return tape


def _attempt(program: Any, mode: Mode, longest: float) -> Tape:
    try:
        return Tape(program, mode, longest)
    except Untraceable:
        raise
    except Exception as error:
        if isinstance(error, ModelError) and isinstance(error.__cause__, Misplaced):
            raise
        # A true fault of the program comes up again in the interpreter.
        reason = f"tracing it raised {type(error).__name__}: {str(error).partition(chr(10))[0]}"
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            reason = "it branches on a draw, or uses one as a Python or NumPy value"
        raise Untraceable(reason + users_line(error)) from None
