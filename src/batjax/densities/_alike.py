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


def _cut_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> Truncated:
    return Truncated(Normal(mu, sigma), lower, upper)


def alike_from_normal(sources: Mapping[str, Any], layout: Layout, z: Any) -> dict[str, Any]:
    """By name, the values at `z` of those entries that are such scalars."""
    if not xp.is_traced(z) or z.ndim != 1:
        return {}
    groups: dict[Any, dict[str, Any]] = defaultdict(dict)
    values = dict[str, Any]()
    for name, source in sources.items():
        is_cut = type(source) is Truncated and type(source.base) is Normal
        if (is_cut or type(source) in _FAMILIES) and not xp.is_traced(source) and not source.shape:
            numbers = (*source.base.params, source.lower, source.upper) if is_cut else source.params
            groups[_cut_normal if is_cut else type(source)][name] = numbers
    for family, names in groups.items():
        if family is _cut_normal and len(names) < _MANY_CUT:
            continue
        parameters = np.array(list(names.values()), float).T
        at = np.array([layout.slices[name].start for name in names])
        own = z[at[0] : at[-1] + 1] if at[-1] - at[0] < len(at) else z[at]
        vector = jax.lax.optimization_barrier(family(*parameters).from_normal(own))
        values |= dict(zip(names, jax.numpy.unstack(vector), strict=True))
    return values
