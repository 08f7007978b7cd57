"""One prior from those of several analyses."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from batjax.densities._constraint import Constraint
from batjax.densities._prior import Entry, Levels, NamedTupleDist
from batjax.densities._usercode import unknown_name
from batjax.distributions import Distribution
from batjax.distributions.core import is_distribution_like
from batjax.errors import ModelError
from batjax.numerics import Stream

# From an analysis's own names to the combined ones.
Names = Mapping[str, str]

# Dependent priors are compared at so many draws of what they depend on.
_PROBES = 4


def renamed(key: str, levels: Levels, separate: Collection[str], taken: Collection[str]) -> Names:
    names = {name: f"{key}.{name}" if name in separate else name for name in levels.entries}
    for own, name in names.items():
        if name != own and name in taken:
            raise ModelError(f"{own!r} of {key!r} would become {name!r}, but that name is taken.")
    return names


class _Dependent:
    """An entry that is a function of others, which have new names."""

    def __init__(self, entry: Entry, names: Names) -> None:
        self._source = entry.source
        self.parents = {own: names[own] for own in entry.parents or ()}

    def __call__(self, /, **earlier: Any) -> Any:
        return self._source(**{own: earlier[name] for own, name in self.parents.items()})

    def __repr__(self) -> str:
        return f"<function of {', '.join(self.parents.values())}>"


def _needs(source: Any) -> list[str]:
    if isinstance(source, _Dependent):
        return list(source.parents.values())
    if not callable(source) or is_distribution_like(source) or isinstance(source, type):
        return []
    arguments = inspect.signature(source).parameters.values()
    return [a.name for a in arguments if a.kind is not a.VAR_KEYWORD and a.default is a.empty]


def _parents_first(sources: Mapping[str, Any]) -> dict[str, Any]:
    ordered: dict[str, Any] = {}

    def place(name: str, waiting: tuple[str, ...]) -> None:
        if name in waiting:
            raise ModelError(f"The priors of {list(waiting)} depend on each other in a circle.")
        if name in sources and name not in ordered:
            for parent in _needs(sources[name]):
                place(parent, (*waiting, name))
            ordered[name] = sources[name]

    for name in sources:
        place(name, ())
    return ordered


def _are_equal(first: Any, second: Any) -> bool:
    """Distributions are equal if their densities are, however they were written."""
    if isinstance(first, Distribution) != isinstance(second, Distribution):
        return False
    if not isinstance(first, Distribution):
        return np.shape(first) == np.shape(second) and np.allclose(first, second, 1e-12, 0)
    if first is second or (first.shape, first.normal_shape) != (second.shape, second.normal_shape):
        return first is second
    ends = [
        np.broadcast_arrays(d.support.lower, d.support.upper, np.empty(d.shape))[:2]
        for d in (first, second)
    ]
    if first.support.period != second.support.period or not np.allclose(ends[0], ends[1], 1e-12, 0):
        return False
    z = 2 * Stream.from_seed(0).normal((16, *first.normal_shape))
    x = np.concatenate([first.from_normal(z), second.from_normal(z)])
    tolerance = 1e3 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    return np.allclose(first.logpdf(x), second.logpdf(x), tolerance, tolerance)


def _check_agreement(
    joint: NamedTupleDist, name: str, claims: Mapping[str, tuple[Entry, Names]]
) -> None:
    (key, _), *others = claims.items()
    points: list[Any] = [{}]
    if any(entry.parents is not None for entry, _ in claims.values()):
        z = Stream.from_seed(0).normal((_PROBES, *joint.normal_shape))
        points = [joint.from_normal(row) for row in z]
    for point in points:
        made = {
            part: entry.resolve({own: point[names[own]] for own in entry.parents or ()})
            for part, (entry, names) in claims.items()
        }
        for other, _ in others:
            if not _are_equal(made[key], made[other]):
                raise ModelError(
                    f"The priors of {name!r} disagree: {key!r} has {made[key]!r:.80}, and "
                    f"{other!r} has {made[other]!r:.80}. Settle it with prior={{{name!r}: ...}}, "
                    f"or give each its own parameter with separate=[{name!r}]."
                )


def _replacement(source: Any, entries: list[Entry]) -> Any:
    """A distribution that settles a constraint is a constraint too."""
    marks = [entry.constraint for entry in entries if entry.constraint]
    return type(marks[0])(source) if marks and is_distribution_like(source) else source


def merged_prior(
    levels: Mapping[str, Levels], names: Mapping[str, Names], replaced: Mapping[str, Any]
) -> NamedTupleDist:
    claims: dict[str, dict[str, tuple[Entry, Names]]] = {}
    for key, own in levels.items():
        for name, entry in own.entries.items():
            claims.setdefault(names[key][name], {})[key] = entry, names[key]
    sources: dict[str, Any] = {}
    for name, claimed in claims.items():
        if name in replaced:
            sources[name] = _replacement(replaced[name], [entry for entry, _ in claimed.values()])
            continue
        entry, own_names = max(
            claimed.values(), key=lambda x: isinstance(x[0].constraint, Constraint)
        )
        sources[name] = entry.declared if entry.parents is None else _Dependent(entry, own_names)
    needed = {parent for source in replaced.values() for parent in _needs(source)}
    for name in replaced:
        if name not in claims and name not in needed:
            raise ModelError(f"In the prior, {unknown_name(name, claims)}")
    joint = NamedTupleDist(
        _parents_first({**replaced, **sources} if needed - claims.keys() else sources)
    )
    for name, claimed in claims.items():
        shape = Levels.of(joint).entries[name].shape
        for key, (entry, _) in claimed.items():
            if entry.shape != shape:
                raise ModelError(
                    f"{name!r} has the shape {entry.shape} in {key!r}, but {shape} in the "
                    f"combination. To give each analysis its own, use separate=[{name!r}]."
                )
        if len(claimed) > 1 and name not in replaced:
            _check_agreement(joint, name, claimed)
    return joint
