"""The mark on a prior that stands for a measurement."""

from dataclasses import dataclass
from typing import Any, ClassVar

from batjax.distributions.core import is_distribution_like
from batjax.errors import ModelError


@dataclass(frozen=True, eq=False)
class Constraint:
    """An entry of a dict prior that is an auxiliary measurement: `Constraint(Normal(1, 0.05))`.

    It is the prior `distribution`, and also a part of the likelihood, so no best fit may leave it
    out. It stays one in `combine`, and where its posterior serves as a prior.
    """

    distribution: Any

    # Who has declared it, for messages.
    _owner: ClassVar[str] = "this model"

    def __post_init__(self) -> None:
        given = self.distribution
        parts = given if isinstance(given, list | tuple) and given else [given]
        if not all(map(is_distribution_like, parts)):
            raise ModelError(
                f"Constraint needs a distribution, such as Normal(1, 0.05); got {given!r:.80}."
            )

    def __repr__(self) -> str:
        return f"Constraint({self.distribution!r})"
