"""What batjax asks of a density."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

Shape = tuple[int, ...]
VarShape = Mapping[str, Shape] | Shape
# A dict of arrays, or one array for an unnamed variate.
Point = Any


@runtime_checkable
class AbstractDensity(Protocol):
    """Anything with these two members is a density; it needs no base class."""

    @property
    def varshape(self) -> VarShape:
        """A dict from each name to its shape, or one shape for an unnamed variate."""

    def logdensity(self, v: Point) -> Any:
        """The log-density at one point: a pure JAX function that gives a scalar."""
