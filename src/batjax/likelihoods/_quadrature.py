"""Integrals over bins by Gauss-Legendre rules, on as many panels as each bin needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.likelihoods._base import is_traced
from batjax.numerics.quadrature import gauss_legendre

# A bin whose edges differ by more than this factor is cut evenly in the logarithm.
_WIDE = 3.0
_FINER, _MOST_PANELS = 8, 512
# Errors that add up to this χ² move no parameter by more than a tenth of its own error.
TOLERATED_CHI2 = 0.01


def _is_wide(lower: Any, upper: Any) -> Any:
    return (lower > 0) & (upper > _WIDE * lower)


@dataclass(frozen=True, eq=False)
class BinRule:
    nodes: int
    # For each bin.
    panels: np.ndarray

    @staticmethod
    def first(nodes: int, edges: Any) -> "BinRule":
        """One panel for each bin, or for each octave of a wide one, as a power law needs it."""
        if is_traced(edges):
            return BinRule(nodes, np.ones(len(edges) - 1, int))
        wide = _is_wide(edges[:-1], edges[1:])
        octaves = np.log2(np.where(wide, edges[1:], 2) / np.where(wide, edges[:-1], 1))
        return BinRule(nodes, np.minimum(np.ceil(octaves), _MOST_PANELS).astype(int))

    def integrate(self, f: Callable[[Any], jax.Array], edges: Any) -> jax.Array:
        panels, xp = self.panels, jnp if is_traced(edges) else np
        cuts, owner = edges, np.repeat(np.arange(len(panels)), panels)
        if len(owner) > len(panels):
            share = (np.arange(len(owner)) - (np.cumsum(panels) - panels)[owner]) / panels[owner]
            lower, upper = edges[:-1][owner], edges[1:][owner]
            wide = _is_wide(lower, upper)
            growth = (xp.where(wide, upper, 1) / xp.where(wide, lower, 1)) ** share
            starts = xp.where(wide, lower * growth, lower + (upper - lower) * share)
            cuts = xp.concatenate([starts, edges[-1:]])
        (places, weights), width = gauss_legendre(self.nodes), cuts[1:] - cuts[:-1]
        values = f((cuts[:-1] + width * places[:, None]).ravel()).reshape(self.nodes, -1)
        parts = width * jnp.sum(weights[:, None] * values, axis=0)
        if len(owner) == len(panels):
            return parts
        return jax.ops.segment_sum(parts, owner, len(panels), indices_are_sorted=True)

    @property
    def finer(self) -> "BinRule":
        """The rule that this one is checked against."""
        return BinRule(self.nodes, _FINER * self.panels)

    def refined(self, chi2: np.ndarray) -> "BinRule | None":
        """With more panels in the bins that are to blame for `chi2`, if they can have more."""
        more = (chi2 > 0.1 * TOLERATED_CHI2 / len(chi2)) & (self.panels < _MOST_PANELS)
        return BinRule(self.nodes, np.where(more, 4, 1) * self.panels) if more.any() else None


def misfit(rough: jax.Array, fine: jax.Array, counts: Any) -> jax.Array:
    """For each bin, the χ² between two values of its expectation."""
    size = jnp.maximum(abs(rough), abs(fine))
    return ((rough - fine) / jnp.where(size > 0, size, 1.0)) ** 2 * jnp.maximum(size, counts)
