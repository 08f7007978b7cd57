"""The data sets of a batch: taking a stack apart, and telling which can share compiled code."""

import inspect
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import PosteriorDensity, PriorToGaussian, Space, with_arrays
from batjax.errors import ModelError
from batjax.staging import float_dtype, is_traceable

# Each kind of data set is compiled for anew, which takes as long as a hundred small fits.
_MOST_KINDS = 8


class Fit(NamedTuple):
    number: int
    data: Any
    # Data sets of one kind have the same shapes and types.
    kind: int


def check_takes_data(posterior: Any, caller: str) -> None:
    remedy = (
        f"{caller} needs a PosteriorDensity whose likelihood takes the data as its second "
        "argument, log_likelihood(p, data)"
    )
    if not isinstance(posterior, PosteriorDensity):
        raise ModelError(f"{remedy}; got {type(posterior).__name__}.")
    try:
        inspect.signature(posterior.log_likelihood).bind(None, None)
    except TypeError:
        raise ModelError(f"{remedy}; that of {posterior!r} does not.") from None
    except ValueError:
        pass  # compiled functions may not tell their arguments


def _on_host(data: Any) -> Any:
    if type(data) is np.ndarray and data.dtype in (
        np.bool_,
        np.int32,
        np.float32,
        float_dtype(),
        jax.dtypes.canonicalize_dtype(int),
    ):
        return data
    if type(data) is dict:
        return {name: _on_host(value) for name, value in data.items()}

    def typed(leaf: Any) -> Any:
        if not is_traceable(leaf):
            return leaf
        array = np.asarray(jax.device_get(leaf))
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)

    if isinstance(data := with_arrays(data), dict):
        # JAX would sort the names.
        return {name: _on_host(value) for name, value in data.items()}
    return jax.tree.map(typed, data)


def _shapes(data: Any) -> dict[str, tuple[int, ...]]:
    leaves = jax.tree.leaves_with_path(data)
    return {f"data{jax.tree_util.keystr(at)}": np.shape(x) for at, x in leaves if is_traceable(x)}


def _is_sequence(datasets: Any, example: Any) -> bool:
    if type(datasets) is tuple:
        if example is None:
            return all(isinstance(item, Mapping | tuple) for item in datasets)
        return len(set(map(jax.tree.structure, (with_arrays(datasets), example)))) > 1
    stacked = isinstance(datasets, Mapping | tuple | str) or hasattr(datasets, "__array__")
    return isinstance(datasets, Iterable) and not stacked


def _unstack(stack: Any, example: Any) -> list[Any]:
    shapes, expected = _shapes(stack), _shapes(example)
    counts = {shape[:1] for shape in shapes.values()}
    lacks_axis = any(len(shapes[at]) != len(expected[at]) + 1 for at in shapes.keys() & expected)
    if len(counts) != 1 or counts == {()} or lacks_axis:
        own = f" The posterior's own data has {expected}." if lacks_axis else ""
        raise ModelError(
            "datasets must be a list of data sets, or one data set whose arrays all have a further "
            f"first axis of the same length; got {shapes or repr(stack)[:80]}.{own} Use "
            "np.broadcast_to for an array that all of them share."
        )
    ((count,),) = counts
    leaves, tree = jax.tree.flatten(stack)
    stacked = list(map(is_traceable, leaves))
    return [
        jax.tree.unflatten(
            tree, [x[index, ...] if own else x for x, own in zip(leaves, stacked, strict=True)]
        )
        for index in range(count)
    ]


def _kind(data: Any) -> Hashable:
    def describe(leaf: Any) -> Hashable:
        if is_traceable(leaf):
            return leaf.shape, leaf.dtype
        return leaf if isinstance(leaf, Hashable) else repr(np.asarray(leaf).tolist())

    leaves, tree = jax.tree.flatten(data)
    return tree, tuple(map(describe, leaves))


def _ragged_error(datasets: list[Any], kinds: list[int]) -> ModelError:
    other = kinds.index(1)
    first, second = _shapes(datasets[0]), _shapes(datasets[other])
    where = next((at for at in first if first[at] != second.get(at, first[at])), None)
    if where is None:
        return ModelError(
            f"The data sets are of {max(kinds) + 1} kinds, and each kind would be compiled anew: "
            f"0 and {other} differ in their names, their types or an entry that is not a number. "
            "Give them all the same entries and types, and leave out labels."
        )
    return ModelError(
        f"The data sets have {max(kinds) + 1} different shapes, and each would be compiled anew: "
        f"{where} has shape {first[where]} in data set 0 and {second[where]} in data set {other}. "
        "Pad the arrays to one length with harmless values, add a mask that is False for the "
        "padding, and write jnp.sum(terms, where=data['mask']) in the likelihood."
    )


def split_datasets(datasets: Any, example: Any, posterior: PosteriorDensity) -> list[Fit]:
    """Each data set in host arrays. `example` is one data set, or None."""
    if _is_sequence(datasets, example):
        each = [_on_host(data) for data in datasets]
    else:
        return [Fit(*numbered, 0) for numbered in enumerate(_unstack(_on_host(datasets), example))]
    for index, data in enumerate(each):
        if data is None:
            raise ModelError(f"Data set {index} is None. Is a return statement missing?")
    numbers: dict[Hashable, int] = {}
    kinds = [numbers.setdefault(_kind(data), len(numbers)) for data in each]
    if len(numbers) > _MOST_KINDS:
        for kind in (0, 1):
            # If the model cannot take one of them at all, it knows best why.
            _ = Space(posterior.with_data(each[kinds.index(kind)]), PriorToGaussian()).value
        raise _ragged_error(each, kinds)
    return list(map(Fit, range(len(each)), each, kinds))
