"""Telling whether a checkpoint belongs to this fit, also on another machine or release."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

from batjax.densities import Space
from batjax.numerics import Stream
from batjax.staging import float_dtype

# These say when to stop or how to complain, and may change from one job to the next.
_LIMITS = {"nsteps", "target_ess", "max_time", "maxevals", "max_cycles", "strict", "storage"}
# A run may choose these itself, so it is the run that checks them.
_RESOLVED = {"mcalg", "nchains", "schedule"}
_PROBES, _TRIES = 8, 4


def settings_of(value: Any, name: str = "algorithm", *, every: bool = False) -> dict[str, str]:
    """An algorithm's settings as text, by dotted names: `every` one, or those that must stay."""
    if dataclasses.is_dataclass(value):
        names = [
            field.name
            for field in dataclasses.fields(value)
            if every or field.name not in _LIMITS | _RESOLVED
        ]
        parts: Any = {key: getattr(value, key) for key in names}
    elif isinstance(value, Mapping | list | tuple):
        parts = value if isinstance(value, Mapping) else dict(enumerate(value))
    else:
        return {name: repr(value.tolist() if hasattr(value, "tolist") else value)}
    found = {
        name: type(value).__name__ if dataclasses.is_dataclass(value) else f"{len(parts)} items"
    }
    for key, part in parts.items():
        found |= settings_of(part, f"{name}.{key}", every=every)
    return found


def changed_setting(stored: Mapping[str, Any], present: Mapping[str, Any]) -> str | None:
    """A setting that only one side knows came with another release, and does not count."""
    for name, value in stored.items():
        if present.get(name, value) != value:
            return f"it has {name} = {value}, but this run has {present[name]}"
    return None


def signature(tree: Any) -> np.ndarray:
    """For each array, a sum that feels every element and its place, and the scale of that sum."""
    rows = []
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and not isinstance(leaf.dtype, np.dtype):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(jax.device_get(leaf))
        if array.dtype.kind in "biuf":
            x = np.nan_to_num(array.astype(float).ravel(), nan=0.7, posinf=1.3, neginf=-1.9)
            # Compressed, so that a huge element neither overflows nor hides the others.
            terms = np.arcsinh(x) * (2 + np.sin(np.arange(len(x))))
            rows.append((terms.sum(), np.abs(terms).sum()))
    return np.array(rows).reshape(-1, 2)


def alike(first: np.ndarray, second: np.ndarray, ulps: float = 100) -> bool:
    """Whether two signatures differ by no more than another machine's rounding would."""
    tolerance = min(ulps * np.finfo(float_dtype()).eps, 2e-5)
    return first.shape == second.shape and bool(
        np.all(np.abs(first - second) <= tolerance * first[:, 1:])
    )


def stamp(fit: Any, space: Space) -> str:
    """A hash of `fit`'s printed form and of the model's numbers, rounded as machines may differ."""
    numbers = signature([space.value.fixed, space.value.graph.literals])
    text = repr((fit, space.layout, [f"{x:.9g}" for x in numbers.ravel()]))
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def build() -> str:
    """Names this very code with its libraries. Unlike a version number, it cannot be forgotten."""
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


class ModelIdentity:
    """A model's parameters, its data, its traced computation, and some of its values.

    The computation is compared within one build only, since others trace it differently. The
    values vouch for the rest, and for code that JAX cannot see into. `evaluate` gives them.
    """

    def __init__(self, space: Space, evaluate: Callable[[np.ndarray], Any]) -> None:
        self._space = space
        self._values = lambda z: np.asarray(jax.tree.leaves(evaluate(z))[0], float)

    def _outline(self) -> dict[str, Any]:
        function, layout = self._space.value, self._space.layout
        return {
            "parameters": repr(dict(zip(layout.names, layout.shapes, strict=True))),
            "ndim": self._space.ndim,
            "precision": float_dtype().name,
            "versions": build(),
            "operations": hashlib.sha256(
                " ".join(function.graph.operation_names).encode()
            ).hexdigest(),
            "numbers": signature([function.fixed, function.graph.literals]),
            "data": signature(self._space.model.data),
        }

    def describe(self) -> dict[str, Any]:
        for turn in range(_TRIES):
            normal = Stream.from_seed(0).at(turn).normal((_PROBES * 8**turn, self._space.ndim))
            z = self._space.from_standard_normal(normal)
            if np.isfinite(values := self._values(z)).any():
                break
        chosen = np.argsort(~np.isfinite(values), kind="stable")[:_PROBES]
        return self._outline() | {"points": z[chosen], "values": values[chosen]}

    def difference(self, stored: Mapping[str, Any], *, in_outline: bool = False) -> str | None:
        """`in_outline` leaves out the values, which another stage takes of another function."""
        present = self._outline()
        for name in ("parameters", "ndim", "precision"):
            if stored[name] != present[name]:
                return f"it has {name} {stored[name]}, but this model has {present[name]}"
        same_build = stored["versions"] == present["versions"]
        same = "data" not in stored or alike(np.reshape(stored["data"], (-1, 2)), present["data"])
        if same_build:
            same &= stored["operations"] == present["operations"]
            same &= alike(np.reshape(stored["numbers"], (-1, 2)), present["numbers"])
        # Another version of XLA rounds a part in single precision differently.
        coarsest = float_dtype() if same_build else self._space.value.graph.coarsest_float
        tolerance = np.finfo(coarsest).eps ** 0.7
        if same and not in_outline:
            values = self._values(stored["points"])
            same = np.allclose(values, stored["values"], tolerance, tolerance, True)
        if not same:
            return "its likelihood, prior or data differ from those of this run"
        return None
