"""Metropolis jumps along one direction at a time, for what a trajectory cannot cross."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batjax.exploration.kernels._kernel import Density, State, Step, metropolis
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array


class Swept(NamedTuple):
    """Its gradients are stale."""

    state: State
    # The last point at which the density was NaN or +inf, if there was one.
    undefined: State
    evaluations: Array

    def followed_by(self, step: Step, origin: State) -> Step:
        """As one step from the `origin`."""
        is_defined = (self.undefined.logp < np.inf) | (self.evaluations == 0)
        return step._replace(
            moved=(step.state.position != origin.position).any(axis=1),
            probe=xp.either(is_defined, step.probe, self.undefined),
            evaluations=step.evaluations + self.evaluations,
        )


def swept(
    density: Density, state: State, count: Array, jump: Callable[[Array], Array], u: Array
) -> Swept:
    """`jump(turn)` is each chain's displacement, symmetric about zero. `u` is (chain, turn)."""

    def visit(turn: Array, carry: tuple[State, State]) -> tuple[State, State]:
        (at, undefined), position = carry, carry[0].position + jump(turn)
        new = State(position, density.of_rows(position)[0], None)
        at = metropolis(at, new, new.logp - at.logp, xp.take(u, turn, axis=1))[0]
        return at, xp.either(new.logp < np.inf, undefined, new)

    ends = xp.for_loop(count, visit, (state._replace(gradient=None),) * 2)
    at, undefined = (end._replace(gradient=state.gradient) for end in ends)
    return Swept(at, undefined, count)
