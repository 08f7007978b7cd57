"""Scalar priors of one family, transformed as one vector.

XLA compiles each scalar's special functions anew, and again inside everything that reads it.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from batjax.densities._layout import Layout
from batjax.distributions import (
    Exponential,
    HalfCauchy,
    HalfNormal,
    LogUniform,
    Normal,
    Truncated,
    Uniform,
)
from batjax.numerics import dispatch as xp

# These have closed forms, which cost a vector no more than a scalar.
_FAMILIES = (Uniform, LogUniform, Exponential, HalfNormal, HalfCauchy)


# A few cut normals compile as quickly one by one. Combined workspaces have hundreds.
_MANY_CUT = 8


def _is_plain(source: Any) -> bool:
    return not xp.is_traced(source) and source.shape == ()


def cut_normals(sources: Mapping[str, Any]) -> tuple[list[str], Truncated | None]:
    """The scalar cut normals as one vector, if there are many."""
    found = {
        name: (*d.base.params, d.lower, d.upper)
        for name, d in sources.items()
        if type(d) is Truncated and type(d.base) is Normal and _is_plain(d)
    }
    if len(found) < _MANY_CUT:
        return [], None
    loc, scale, lower, upper = np.array(list(found.values()), float).T
    return list(found), Truncated(Normal(loc, scale), lower, upper)


def alike_from_normal(sources: Mapping[str, Any], layout: Layout, z: Any) -> dict[str, Any]:
    """By name, the values at `z` of those entries that are such scalars."""
    if not xp.is_traced(z) or z.ndim != 1:
        return {}
    groups, values = defaultdict(list), dict[str, Any]()
    for name, source in sources.items():
        if type(source) in _FAMILIES and _is_plain(source):
            groups[type(source)].append(name)
    vectors: list[tuple[list[str], Any]] = [
        (names, family(*np.array([sources[name].params for name in names], float).T))
        for family, names in groups.items()
    ]
    for names, d in [*vectors, cut_normals(sources)]:
        if d is not None:
            at = np.array([layout.slices[name].start for name in names])
            own = z[at[0] : at[-1] + 1] if at[-1] - at[0] < len(at) else z[at]
            vector = jax.lax.optimization_barrier(d.from_normal(own))
            values |= dict(zip(names, jax.numpy.unstack(vector), strict=True))
    return values
