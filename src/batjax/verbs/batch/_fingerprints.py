"""Hashes by which a checkpoint knows a data set, and the function that reduced its fits."""

import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Set
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

# Code in these folders is known by its name, so that an upgrade costs no finished fit.
_LIBRARIES = (
    *(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib")),
    os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep,
)
_PLAIN = (bool, int, float, complex, str, bytes, range, slice, os.PathLike, type(None))


def _is_users(module: str | None) -> bool:
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    if path is None:
        return (module or "").partition(".")[0] not in sys.stdlib_module_names
    return not path.startswith(_LIBRARIES) or module == "__main__"


def _names(code: CodeType) -> list[str]:
    inner = (name for x in code.co_consts if isinstance(x, CodeType) for name in _names(x))
    return list(dict.fromkeys([*code.co_names, *inner]))


def _variables(function: FunctionType) -> dict[str, Any]:
    """All that it may read from outside. Of the user's modules, that is the attributes it names."""
    names, found = _names(function.__code__), dict[str, Any]()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue
    found |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    for name, module in list(found.items()):
        if isinstance(module, ModuleType) and _is_users(module.__name__):
            found |= {f"{name}.{x}": vars(module)[x] for x in names if x in vars(module)}
    return found


def _parts(value: Any) -> Any:
    """What an object that is neither a number nor a container consists of."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, FunctionType) and _is_users(value.__globals__.get("__name__")):
        return value.__code__, value.__defaults__, value.__kwdefaults__, _variables(value)
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    if isinstance(value, type) and _is_users(value.__module__):
        return value.__bases__, {
            k: x for k, x in vars(value).items() if k[:2] != "__" or callable(x)
        }
    if isinstance(value, type | FunctionType | ModuleType):
        return value.__name__
    if not jax.tree_util.all_leaves([value]):
        return jax.tree.leaves(value)
    own, attributes = _is_users(type(value).__module__), getattr(value, "__dict__", {})
    # A library's object keeps caches and handles in its private attributes.
    public = {name: x for name, x in attributes.items() if own or name[0] != "_"}
    return type(value), getattr(value, "__name__", None), public


def _pieces(value: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(value, _PLAIN):
        yield repr(value).encode()
    elif hasattr(value, "__array__") and not isinstance(value, type | ModuleType):
        is_key = isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype)
        array = np.asarray(jax.device_get(jax.random.key_data(value) if is_key else value))
        yield f"{array.dtype.str}{array.shape}".encode()
        yield repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    elif id(value) not in seen:
        if isinstance(value, Mapping):
            items: Any = sorted(value.items(), key=lambda item: str(item[0]))
        elif isinstance(value, Set):
            items = sorted(value, key=repr)
        else:
            items = value if isinstance(value, list | tuple) else [_parts(value)]
        # Holding on to the object keeps its id taken.
        seen[id(value)] = value
        yield b"(%d" % len(items)
        for item in items:
            yield from _pieces(item, seen)
        if isinstance(value, Mapping | Set | list | tuple):
            del seen[id(value)]


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value, {}):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()[:24]


def fingerprints_of(function: Any) -> dict[str, str]:
    """One for its code, and one for each variable that it reads."""
    if not (isinstance(function, FunctionType) and _is_users(function.__globals__.get("__name__"))):
        return {"": fingerprint(function)}
    own = {"": (function.__code__, function.__defaults__, function.__kwdefaults__)}
    return {name: fingerprint(value) for name, value in (own | _variables(function)).items()}
