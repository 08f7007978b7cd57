"""Turning what users have into distributions."""

from typing import Any

from batjax.distributions._base import Distribution
from batjax.errors import ModelError


def is_distribution_like(x: Any) -> bool:
    """Whether `as_distribution` takes `x`."""
    return isinstance(x, Distribution)


def as_distribution(x: Any) -> Distribution:
    """A batjax distribution from `x`."""
    if isinstance(x, Distribution):
        return x
    raise ModelError(f"Expected a distribution; got {x!r:.80}.")
