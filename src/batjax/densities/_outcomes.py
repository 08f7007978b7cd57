"""What a likelihood tells of itself so that it can be tested: its data, and how to draw others."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeGuard

import jax

from batjax.densities._protocol import Point


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcomes:
    """One factor of a likelihood, as a function of its observations. None is what it lacks."""

    observed: Any
    log_likelihood: Callable[[Point, Any], jax.Array]
    # From a key, a point, and the length to which a list of events is padded.
    draw: Callable[[jax.Array, Point, int], Any] | None = None
    # The expected number of events in such a list.
    nevents: Callable[[Point], jax.Array] | None = None
    # The Asimov data set, which holds expected counts if the observations `are_counts`.
    asimov: Callable[[Point], Any] | None = None
    are_counts: bool = False
    # The log-likelihood of a model that meets each of the `size` observations exactly.
    saturated: Callable[[Any], jax.Array] | None = None
    size: int = 0
    # Where the data set brings other auxiliary measurements than the prior has: the value and the
    # scale of each element, by parameter. They take the prior's place.
    measured: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    # What a fit can use beyond values and gradients: a `frequentist.fits.Structure`.
    structure: Callable[[], Any] | None = None


class Simulating(Protocol):
    def _outcomes(self, data: Any) -> Sequence[Outcomes] | None:
        """Its factors for this data set of the posterior; None if it cannot draw them all."""


def _is_simulating(likelihood: object) -> TypeGuard[Simulating]:
    return hasattr(likelihood, "_outcomes")


def outcomes_of(likelihood: object, data: Any) -> Sequence[Outcomes] | None:
    return likelihood._outcomes(data) if _is_simulating(likelihood) else None  # noqa: SLF001
