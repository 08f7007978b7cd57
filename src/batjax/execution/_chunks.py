"""Mapping a whole fit over a chunk of data sets, and going on with those that are not done."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import AbstractDensity, Model
from batjax.execution._context import Context, Run
from batjax.execution._whole import Status, Stretch, WholeFit, whole_fit_of
from batjax.execution._workers import submit_with_settings
from batjax.staging import (
    QuickJit,
    Staged,
    device_count,
    on_accelerator,
    on_each_device,
    place,
)


class Shape(NamedTuple):
    """A chunk has `length` places on each of `ndevices`, of which `width` are one vector."""

    length: int
    width: int
    ndevices: int
    # Whether the density is, which decides how it is compiled.
    is_small: bool

    @property
    def places(self) -> int:
        return self.length * self.ndevices


def _for_each(
    shape: Shape, function: Callable[..., Any], fit: WholeFit, taken: jax.Array, rows: Any
) -> Any:
    def on_device(fit: WholeFit, taken: jax.Array, rows: Any) -> Any:
        def one(row: Any) -> Any:
            return function(fit, *row)

        if shape.width > 1:
            vectors = jax.tree.map(lambda x: x.reshape(-1, shape.width, *x.shape[1:]), rows)
            found = jax.lax.map(jax.vmap(one), vectors)
            return jax.tree.map(lambda x: x.reshape(shape.length, *x.shape[2:]), found)
        # In turn, where a place that no fit has taken costs nothing.
        like = jax.eval_shape(one, jax.tree.map(lambda x: x[0], rows))

        def fill(index: jax.Array, results: Any) -> Any:
            found = one(jax.tree.map(lambda x: x[index], rows))
            return jax.tree.map(lambda x, y: x.at[index].set(y), results, found)

        empty = jax.tree.map(lambda x: jnp.zeros((shape.length, *x.shape), x.dtype), like)
        return jax.lax.fori_loop(0, taken.sum(), fill, empty)

    return on_each_device(on_device, shape.ndevices, (None, 0, 0), 0)(fit, taken, rows)


# Each is traced once, however often its shapes are asked for.
_begin = jax.jit(lambda fit, data, words: fit.begin(data, words))
_extend = jax.jit(lambda fit, data, words, state: fit.extend(data, words, state))


@partial(QuickJit, static_argnums=0)
def begin_chunk(shape: Shape, fit: WholeFit, taken: jax.Array, data: Any, words: jax.Array) -> Any:
    return _for_each(shape, _begin, fit, taken, (data, words))


@partial(QuickJit, static_argnums=0)
def extend_chunk(
    shape: Shape, fit: WholeFit, taken: jax.Array, data: Any, words: jax.Array, state: Any
) -> Stretch:
    return _for_each(shape, _extend, fit, taken, (data, words, state))


# The arrays of one chunk on a CPU, and the most places there; the same for an accelerator.
_NUMBERS, _LONGEST = 2**19, 256
_DEVICE_NUMBERS, _WIDEST = 2**24, 512
# About the evaluations of one fit, and the operations after which a chunk should have ended.
_EVALUATIONS, _MOST_WORK = 1000, 2e9


class Chunks:
    """Fits data sets shaped like `example`.

    The two programs are compiled side by side, and the device hands the state from one to the
    other. So the host calls twice for a new chunk, once for a later one, and waits once for either.
    """

    def __init__(self, fit: WholeFit, example: Sequence[np.ndarray], width: int | None) -> None:
        self.fit, self._ready, self._lock = fit, False, threading.Lock()
        self._example = [np.asarray(x) for x in example], np.zeros(2, np.uint32)
        functions = jax.tree.leaves(fit, is_leaf=lambda x: isinstance(x, Staged))
        staged = [x for x in functions if isinstance(x, Staged)]
        self._cost = max((x.cost for x in staged), default=1.0)
        self._is_small = all(x.is_small for x in staged)
        self._width = width

    def _prepare(self) -> None:
        state = _begin.eval_shape(self.fit, *self._example)
        outcome = _extend.eval_shape(self.fit, *self._example, state)
        numbers = sum(x.size for x in jax.tree.leaves((self._example, outcome)))
        wide = on_accelerator()
        most = (
            min(_DEVICE_NUMBERS / (numbers + self._cost), _WIDEST)
            if wide
            else min(_NUMBERS / numbers, _MOST_WORK / (_EVALUATIONS * self._cost + 1), _LONGEST)
        )
        length = 1 << int(np.log2(max(most, 1)))
        width = self._width or (length if wide else 1)
        self.shape = Shape(width if width > 1 else length, width, device_count(), self._is_small)
        self._on_device = place(self.fit, self.shape.ndevices)
        data, words, state = jax.tree.map(
            lambda x: np.zeros((1, *x.shape), x.dtype), (*self._example, state)
        )
        taken, rows = self._placed(np.arange(0), (data, words, state))
        with ThreadPoolExecutor(1) as thread:
            later = submit_with_settings(
                thread, extend_chunk, self.shape, self._on_device, taken, *rows
            )
            begin_chunk(self.shape, self._on_device, taken, *rows[:2])
            later.result()

    def _placed(self, members: np.ndarray, rows: Any) -> tuple[jax.Array, Any]:
        """The other places hold copies, so that a vector of fits meets only sound numbers."""
        padded = (
            np.resize(members, self.shape.places)
            if len(members)
            else np.zeros(self.shape.places, int)
        )
        taken = np.arange(self.shape.places) < len(members)
        return place((taken, jax.tree.map(lambda x: x[padded], rows)), self.shape.ndevices, 0)

    def _call(self, members: np.ndarray, rows: tuple[Any, ...]) -> Stretch:
        taken, (data, words, *state) = self._placed(members, rows)
        arguments = self.shape, self._on_device, taken, data, words
        stretch = jax.device_get(
            extend_chunk(*arguments, state[0] if state else begin_chunk(*arguments))
        )
        return jax.tree.map(lambda x: x[: len(members)], stretch)

    def prepare(self) -> Shape:
        with self._lock:
            if not self._ready:
                self._prepare()
                self._ready = True
        return self.shape

    def run(self, data: Sequence[np.ndarray], words: np.ndarray) -> Iterator[tuple[int, Any]]:
        """Each fit's number and `Result` as it ends; None for one that is doubtful.

        `data` holds each leaf with a first axis of data sets, and `words` the key of each.
        """
        places, numbers = self.prepare().places, np.arange(len(words))
        rows: tuple[Any, ...] = list(data), words
        outputs: dict[int, list[Any]] = {number: [] for number in numbers.tolist()}
        while len(numbers):
            short, states = [], []
            for first in range(0, len(numbers), places):
                members = np.arange(first, min(first + places, len(numbers)))
                stretch = self._call(members, rows)
                leaves, tree = jax.tree.flatten(stretch.output)
                for number, status, *own in zip(
                    numbers[members].tolist(), stretch.status.tolist(), *leaves, strict=True
                ):
                    outputs[number].append(jax.tree.unflatten(tree, own))
                    if status != Status.SHORT:
                        found = outputs.pop(number)
                        yield number, self.fit.result(found) if status == Status.DONE else None
                going = stretch.status == Status.SHORT
                short.append(members[going])
                states.append(jax.tree.map(lambda x, going=going: x[going], stretch.state))
            going = np.concatenate(short)
            numbers = numbers[going]
            rows = (
                *jax.tree.map(lambda x, going=going: x[going], rows[:2]),
                jax.tree.map(lambda *x: np.concatenate(x), *states),
            )


def fit_alone(algorithm: object, density: AbstractDensity, context: Context) -> Any:
    """The `Result` that a batch gives for this seed; None if it would take the ordinary path."""
    if (fit := whole_fit_of(algorithm, density)) is None:
        return None
    data, words = (
        [np.asarray(x) for x in Model(density).data],
        np.array([Run.of(context).stream.words], np.uint32),
    )
    context.progress("fitting", 0, 1)
    ((_, result),) = Chunks(fit, data, None).run([x[None] for x in data], words)
    return result
