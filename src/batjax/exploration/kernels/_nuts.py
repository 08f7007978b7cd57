"""The No-U-Turn sampler, on BlackJAX's kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from batjax.exploration.kernels._gradient_kernel import GradientKernel, GradientRules
from batjax.exploration.kernels._kernel import (
    DIVERGENCE,
    Density,
    Move,
    Rules,
    State,
    Step,
    Tuning,
    displace,
    whitened_state,
)
from batjax.numerics import as_key
from batjax.numerics.dispatch import Array
from batjax.staging import over_rows
from batjax.validation import require_count


@dataclass(frozen=True)
class _TreeRules(GradientRules):
    max_depth: int

    lockstep = False

    def natural_step(self, ndim: int) -> float:
        return 1.1 * ndim**-0.25

    def most_evaluations(self, tuning: Tuning) -> int:
        return 2**self.max_depth

    def draws(self, ndim: int) -> tuple[int, int]:
        # The two words of a key.
        return 0, 2

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        assert density.of_point
        return over_rows(partial(self._grow, density.of_point, tuning))(
            state, move.size, move.uniform
        )

    def _grow(
        self,
        density: Callable[[Array], Array],
        tuning: Tuning,
        state: State,
        size: Array,
        uniform: Array,
    ) -> Step:
        from blackjax.mcmc import hmc, nuts

        # BlackJAX sees whitened displacements from the present point, and so a unit metric.
        def place(shift: jax.Array) -> jax.Array:
            return state.position + displace(tuning.factor, shift)

        def at_shift(shift: jax.Array) -> State:
            return whitened_state(tuning.factor, place(shift), *density(place(shift)))

        # BlackJAX would accept a log-density of +inf; this value ends the trajectory instead.
        stand_in = jnp.finfo(state.logp.dtype).min

        @jax.custom_jvp
        def logdensity(shift: jax.Array) -> jax.Array:
            return at_shift(shift).logp

        @logdensity.defjvp
        def with_slope(shifts: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            at = at_shift(*shifts)
            return jnp.where(at.logp == jnp.inf, stand_in, at.logp), jnp.sum(
                at.gradient * tangents[0]
            )

        origin = jnp.zeros_like(state.position)
        new, info = nuts.build_kernel(divergence_threshold=int(DIVERGENCE))(
            as_key((uniform * 2.0**32).astype(jnp.uint32)),
            hmc.HMCState(origin, state.logp, state.gradient),
            logdensity,
            size,
            jnp.ones_like(origin),
            self.max_depth,
        )
        left, right = (
            end._replace(logdensity=jnp.where(end.logdensity == stand_in, jnp.inf, end.logdensity))
            for end in (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
        )
        end = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(left.logdensity), b, a), left, right)
        # Meeting a wall at a moderate speed is a plain rejection, not a divergence.
        gentle = 0.5 * jnp.sum(end.momentum**2 - info.momentum**2) < DIVERGENCE
        stopped = ~jnp.isfinite(end.logdensity) & gentle
        return Step(
            State(place(new.position), new.logdensity, new.logdensity_grad),
            jnp.any(new.position != 0),
            info.acceptance_rate,
            State(place(end.position), end.logdensity, end.logdensity_grad),
            divergent=info.is_divergent & ~stopped,
            saturated=~(info.is_turning | info.is_divergent),
            evaluations=info.num_integration_steps,
            energy=info.energy,
        )


@dataclass(frozen=True, kw_only=True)
class HamiltonianMC(GradientKernel):
    """Hamiltonian Monte Carlo that ends each trajectory where it turns back (NUTS).

    Burn-in adapts the metric, and the step size to `target_acceptance`, which it raises if
    trajectories diverge. A trajectory has fewer than `2 ** max_depth` leapfrog steps.
    """

    max_depth: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "max_depth")

    def _rules(self) -> Rules:
        return _TreeRules(self.target_acceptance, self.max_depth)
