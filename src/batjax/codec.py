"""Settings and diagnostics as JSON. Reading builds only plain data and batjax's own records."""

import dataclasses
import importlib
import json
import math
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import jax
import numpy as np

from batjax.optimization import Profile
from batjax.samples import BayesFactor, Convergence, Mode

_PACKAGES = ("densities", "samples", "sampling", "optimization", "integration", "verbs", "ppl")


class Description(str):
    """The printed form of something that a file cannot rebuild, such as a user's own class."""

    _usage: ClassVar[str] = (
        " It is only the description that a file kept: build the algorithm again."
    )

    def __repr__(self) -> str:
        return str(self)


@cache
def _known_classes() -> dict[str, type]:
    """A file may name only these, so it never decides what is imported."""
    found: list[Any] = [BayesFactor, Convergence, Mode, Profile]
    frequentist = importlib.import_module("batjax.frequentist")
    found += [frequentist.Impacts, frequentist.Significance]
    for package in _PACKAGES:
        module = importlib.import_module(f"batjax.{package}")
        found += [getattr(module, name) for name in getattr(module, "__all__", ())]
    return {x.__name__: x for x in found if isinstance(x, type) and dataclasses.is_dataclass(x)}


def _encode(value: Any, exact: bool) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, Description):
        return {"description": str(value)}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple | range):
        items = [_encode(item, exact) for item in value]
        return {"tuple": items} if isinstance(value, tuple) else items
    if isinstance(value, Mapping):
        return {"dict": [[_encode(k, exact), _encode(x, exact)] for k, x in value.items()]}
    if isinstance(value, np.ndarray | jax.Array) and getattr(value.dtype, "kind", "O") in "biufU":
        flat = _encode(np.ravel(value).tolist(), exact)
        dtype = "str" if value.dtype.kind == "U" else value.dtype.name
        return {"array": flat, "dtype": dtype, "shape": value.shape}
    if dataclasses.is_dataclass(value) and _known_classes().get(type(value).__name__) is type(
        value
    ):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        fields = {name: _encode(getattr(value, name), exact) for name in names}
        return {"class": type(value).__name__, "fields": fields}
    if exact:
        raise TypeError(
            f"A file holds numbers, text, lists, tuples and dicts, but not {value!r:.80}."
        )
    return {"description": repr(value)}


def _is_described(value: Any) -> bool:
    return any(isinstance(leaf, Description) for leaf in jax.tree.leaves(value))


def _rebuild(name: str, fields: dict[str, Any]) -> Any:
    if name in _known_classes() and not _is_described(fields):
        try:
            return _known_classes()[name](**fields)
        except (TypeError, ValueError):
            pass  # another release had other settings
    return Description(f"{name}({', '.join(f'{key}={x!r}' for key, x in fields.items())})")


def _decode(node: Any) -> Any:
    match node:
        case list():
            return [_decode(item) for item in node]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(_decode(items))
        case {"dict": list(pairs)}:
            return dict(_decode(pairs))
        case {"array": list(flat), "dtype": str(dtype), "shape": list(shape)}:
            if dtype != "str" and np.dtype(dtype).kind not in "biuf":
                raise ValueError(f"an array of type {dtype}")
            return np.array(_decode(flat), dtype).reshape(shape)
        case {"class": str(name), "fields": dict(fields)}:
            return _rebuild(name, {key: _decode(x) for key, x in fields.items()})
        case {"description": str(text)}:
            return Description(text)
        case dict():
            raise ValueError(f"an unknown record with the keys {list(node)}")
    return node


def dumps(value: Any, *, exact: bool = False) -> str:
    """What JSON cannot hold is described in words, or refused if it has to be `exact`."""
    return json.dumps(_encode(value, exact), allow_nan=False)


def loads(text: str | bytes) -> Any:
    return _decode(json.loads(text))
