"""The model and the sizes that a compiled fit is made of. They follow from the model alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Space
from batjax.exploration.kernels import PATTERN, LockstepRules
from batjax.exploration.shape import (
    UNIFORMS,
    CentredSpace,
    Centring,
    Frame,
    Hierarchy,
    Offers,
    Proposal,
    draw,
    is_hard_to_refit,
    log_density,
)
from batjax.exploration.stepping import noise_from, offer_faults
from batjax.numerics import as_key
from batjax.numerics.dispatch import Array
from batjax.staging import Staged, on_accelerator, over_rows

# The fewest chains that are compared in burn-in.
_STARTS = 8
# A mixture needs more draws than a short fit can spare in more dimensions than this.
_MOST_MIXED_DIMENSIONS, _COMPONENTS = 10, 3
# The arrays of one evaluation of many rows stay within this many numbers on a CPU.
_CACHED_NUMBERS = 2**17


class Schedule(NamedTuple):
    """All that fixes the shapes of the program."""

    rules: LockstepRules
    hierarchy: Hierarchy
    bounded: tuple[bool, ...]
    nchains: int
    nstarts: int
    target_ess: float
    planned_ess: float
    # The limit of the convergence test, and whether that looks along the worst direction.
    threshold: float
    by_direction: bool

    @property
    def ndim(self) -> int:
        return self.hierarchy.ndim

    @property
    def frame(self) -> Frame:
        return Frame(np.ones(self.ndim, bool), np.array(self.bounded))

    @property
    def cycle_length(self) -> int:
        """Long enough for a dense metric."""
        return PATTERN * max(2, -(-3 * self.ndim // (self.nstarts * PATTERN)))

    @property
    def draws(self) -> int:
        """In one round of fitting the proposal."""
        return 64 * int(np.clip(max(self.planned_ess, 24 * self.ndim) // 64, 6, 32))

    @property
    def refits(self) -> bool:
        return not is_hard_to_refit(self.ndim)

    @property
    def components(self) -> int:
        return _COMPONENTS if self.ndim <= _MOST_MIXED_DIMENSIONS else 1

    @property
    def stretch(self) -> int:
        """The steps of each chain in one stretch. A good proposal needs about two."""
        return 4 * int(np.clip(round(1.1 * self.target_ess / self.nchains / 4), 7, 512))


@dataclass(frozen=True, eq=False)
class Program:
    """A pytree. The last arrays of each function are the model's data, then any centring."""

    gradient: Staged
    value: Staged
    point_map: Staged
    survey: Staged | None
    schedule: Schedule
    # How many arrays the model's data has.
    ndata: int

    @staticmethod
    def of(space: Space, schedule: Schedule) -> "Program":
        survey = space.survey if isinstance(space, CentredSpace) else None
        schedule = schedule._replace(nstarts=schedule.nstarts or _STARTS)
        return Program(
            space.value_and_gradient,
            space.value,
            space.point_map,
            survey,
            schedule,
            len(space.model.data),
        )

    def with_data(self, data: Sequence[Array]) -> "Program":
        def swapped(function: Staged, centrings: int) -> Staged:
            last = self.ndata + len(Centring._fields) * centrings * (self.survey is not None)
            return function.with_last(
                [*data, *function.fixed[len(function.fixed) - last + len(data) :]]
            )

        return replace(
            self,
            gradient=swapped(self.gradient, 1),
            value=swapped(self.value, 1),
            point_map=swapped(self.point_map, 1),
            survey=self.survey and swapped(self.survey, 2),
        )

    def centred(self, centring: Centring | None) -> "Program":
        if centring is None:
            return self
        names = "gradient", "value", "point_map"
        return replace(self, **{name: getattr(self, name).with_last(centring) for name in names})

    def offers(self, proposal: Proposal, key: jax.Array, count: int) -> Offers:
        """A draw outside the proposal's box is a rejection here, since that costs no more."""
        ndim = self.schedule.ndim
        noise = noise_from(key, (), (ndim * count, (UNIFORMS + 1) * count), coarse=True)
        normal, uniform = (x.reshape(-1, count) for x in noise)
        z, y = jax.lax.optimization_barrier(draw(proposal, normal, uniform))
        logq, distance, _ = log_density(proposal, z, y)
        inside = logq > -np.inf
        z = jnp.where(inside[:, None], z, 0.5 * (proposal.lower + proposal.upper))
        return Offers(
            z, jnp.where(inside, of_rows(self.value, z), -np.inf), logq, distance, uniform[-1]
        )

    def log_weights(self, proposal: Proposal, key: jax.Array, count: int) -> tuple[Array, Array]:
        """Those of fresh draws, and whether the log-density was NaN or +inf at any."""
        offers = self.offers(proposal, key, count)
        return offers.log_weight, offer_faults(offers).any()


jax.tree_util.register_dataclass(
    Program, ["gradient", "value", "point_map", "survey"], ["schedule", "ndata"]
)


def of_rows(function: Staged, rows: Array) -> Any:
    """A few at a time, if the arrays of all would not fit the cache."""
    width = 1 << int(np.log2(max(_CACHED_NUMBERS / function.graph.largest, 1)))
    if on_accelerator() or 2 * width >= len(rows):
        return over_rows(function.bind())(rows)
    # A remainder would compile the function a second time.
    width = np.gcd(width, len(rows))
    found = jax.lax.map(over_rows(function.bind()), rows.reshape(-1, width, rows.shape[1]))
    return jax.tree.map(lambda x: x.reshape(len(rows), *x.shape[2:]), found)


def key_at(words: Array, purpose: int, turn: Array = 0) -> jax.Array:
    """Different Philox keys give independent streams, so a position is mixed into the fit's key."""
    return as_key(words ^ jnp.stack([jnp.asarray(turn).astype(jnp.uint32), jnp.uint32(purpose)]))
