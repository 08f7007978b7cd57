"""Functions traced afresh, so that compiled code is shared but never stale.

`jax.jit` keys its cache on the function object. That recompiles for every new closure, and
silently reuses old values when a global that the function reads has changed. A `Staged` function
is keyed on what it computes, and carries every array that it captured as an ordinary argument.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.staging._compiling import QuickJit
from batjax.staging._devices import device_count, on_accelerator, on_each_device, place
from batjax.staging._graph import Graph
from batjax.staging._process import forget_other_precisions, usable_jax

# Operations per compiled call in `Staged.map`: bounds its memory and its time.
_BATCH_WORK = 2**22
_MAX_BATCH = 4096
_ACCELERATOR_SCALE = 16
# Outside code is not called for padding, and a wide batch can be spread over more workers.
_HOST_BATCH = 256
_LARGEST_JOINED = 256
# A function is small below the first cost, or below the second if no array is larger than this.
_SMALL_COSTS, _SMALL_ARRAY = (5e4, 1e6), 2**13
_WIDE_TYPES = (np.float64, np.int64, np.uint64, np.complex128)


def float_dtype() -> np.dtype:
    """float64, unless JAX runs in 32-bit mode."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def uses_x64() -> bool:
    return float_dtype().itemsize == 8


def is_traceable(leaf: Any) -> bool:
    """Whether a piece of data is numeric. Anything else reaches the likelihood as it is."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, int | float | complex | jax.Array)


def in_present_precision(leaf: Any) -> Any:
    """JAX narrows NumPy's 64-bit arrays in its 32-bit mode, but not its own from earlier."""
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    stale = concrete and leaf.dtype in _WIDE_TYPES and not uses_x64()
    return np.asarray(leaf) if stale else leaf


@dataclass(frozen=True, eq=False)
class Staged:
    """A pytree: pass it to a `jit` function, and call `bind()` there, outside any loop."""

    fixed: Sequence[Any]
    graph: Graph
    output_tree: Any

    def bind(self) -> Callable[..., Any]:
        call = self.graph.bind(self.fixed)
        return lambda *args: jax.tree.unflatten(self.output_tree, call(*jax.tree.leaves(args)))

    def with_last(self, leaves: Sequence[Any]) -> "Staged":
        """The same function with other values for the last of its fixed arrays, such as data."""
        return replace(self, fixed=[*self.fixed[: len(self.fixed) - len(leaves)], *leaves])

    @property
    def cost(self) -> float:
        return self.graph.cost

    @property
    def is_small(self) -> bool:
        """Whether starting its operations takes about as long as running them."""
        return self.cost < _SMALL_COSTS[self.graph.largest <= _SMALL_ARRAY]

    @property
    def batch_width(self) -> int:
        """How many rows one compiled call of `map` takes."""
        if self.graph.calls_host:
            return _HOST_BATCH
        scale = _ACCELERATOR_SCALE if on_accelerator() else 1
        return 1 << int(
            np.log2(np.clip(_BATCH_WORK * scale / (self.cost + 1), 1, _MAX_BATCH * scale))
        )

    @property
    def ndevices(self) -> int:
        """How many devices it can be spread over."""
        return 1 if self.graph.calls_host else device_count()

    def map(self, *arrays: Any, width: int | None = None, hasty: bool = False) -> Any:
        """Apply to each row of host arrays, giving host arrays; one compilation for any length.

        A `hasty` compilation is shorter, and gives slower code.
        """
        ndevices, count = self.ndevices, len(arrays[0])
        width = (width or self.batch_width) * ndevices
        placed, pieces = place(self, ndevices) if ndevices > 1 else self, []
        apply = _apply_to_rows.hasty if hasty else _apply_to_rows
        # Host arrays are handed straight to the call, which is several times quicker than placing.
        with jax.transfer_guard("allow"), usable_jax():
            for start in range(0, count, width):
                # Padding repeats a real row, so the function sees no point that was not asked for.
                rows: Any = slice(start, start + width)
                if start + width > count:
                    rows = np.minimum(np.arange(start, start + width), count - 1)
                batch = [np.asarray(array)[rows] for array in arrays]
                if self.graph.calls_host and start + width > count and batch[0].dtype.kind == "f":
                    # A repeat may round differently, and outside code is not called at NaN.
                    batch[0][count - start :] = np.nan
                batch = place(batch, ndevices, 0) if ndevices > 1 else batch
                joined, others = apply(ndevices, placed, batch)
                pieces.append([np.asarray(x)[: count - start] for x in (joined, *others)])
        return self.output_tree.unflatten(self._parted(*zip(*pieces, strict=True)))

    def _parted(self, joined: Sequence[np.ndarray], *others: Sequence[np.ndarray]) -> list[Any]:
        """The outputs, from the pieces of what `_apply_to_rows` gives."""
        rest, outputs, end = iter(others), [], 0
        for output in self.graph.output_types:
            if not _is_joined(output):
                outputs.append(np.concatenate(next(rest)))
                continue
            start, end = end, end + output.size
            columns = np.concatenate([piece[:, start:end] for piece in joined])
            outputs.append(columns.reshape(len(columns), *output.shape))
        return outputs


jax.tree_util.register_dataclass(Staged, ["fixed"], ["graph", "output_tree"])


def _is_joined(output: Any) -> bool:
    """XLA makes a kernel for each output, and repeats in it the work that they share."""
    return output.dtype == float_dtype() and output.size <= _LARGEST_JOINED


@partial(QuickJit, static_argnums=0)
def _apply_to_rows(ndevices: int, function: Staged, arrays: list[jax.Array]) -> Any:
    """The small outputs side by side in one array, and the others."""

    def apply(function: Staged, arrays: list[jax.Array]) -> Any:
        outputs, count = jax.tree.leaves(jax.vmap(function.bind())(*arrays)), len(arrays[0])
        joined, others = [], []
        for x, kind in zip(outputs, function.graph.output_types, strict=True):
            if _is_joined(kind):
                joined.append(x.reshape(count, kind.size))
            else:
                others.append(x)
        return jax.lax.concatenate(joined, 1) if joined else jnp.zeros((count, 0)), others

    return on_each_device(apply, ndevices, (None, 0), 0)(function, arrays)


def over_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.vmap`, but a single row goes in as it is, so that only one side of each branch runs."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(function)(*arguments)
        results = function(*jax.tree.map(lambda x: x[0], arguments))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], results)

    return mapped


@usable_jax()
def stage(function: Callable[..., Any], data: Any, *examples: Any) -> Staged:
    """Trace `function(data, *arguments)`; the result is a function of the arguments alone."""
    forget_other_precisions(float_dtype())
    traced, output = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(
        data, *examples
    )
    fixed = [*traced.consts, *jax.tree.leaves(data)]
    return Staged(jax.device_put(fixed), Graph(traced, len(fixed)), jax.tree.structure(output))


class Traces:
    """Staged functions by name, for one model and data sets of the same shapes and types."""

    def __init__(self) -> None:
        self._staged: dict[Hashable, Staged | Exception] = {}
        self._lock = threading.RLock()

    def get(self, name: Hashable, data: Any, trace: Callable[[], Staged]) -> Staged:
        """What `trace` gave when it was first asked for, now with `data`."""
        with self._lock:
            if name not in self._staged:
                try:
                    self._staged[name] = trace()
                except Exception as error:
                    # Finding out that there is no gradient takes as long as tracing one.
                    self._staged[name] = error
                    raise
        staged, leaves = self._staged[name], jax.tree.leaves(data)
        if isinstance(staged, Exception):
            raise staged.with_traceback(None)
        return staged.with_last(jax.device_put(leaves))
