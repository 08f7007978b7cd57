"""Discrete coordinates one at a time, and then a trajectory in the continuous ones."""

from dataclasses import dataclass

import numpy as np

from batjax.errors import ModelError
from batjax.exploration.kernels._kernel import Density, Move, Rules, State, Step, Tuning
from batjax.exploration.kernels._lockstep import LockstepRules
from batjax.exploration.kernels._metric import Update
from batjax.exploration.kernels._records import Cycle
from batjax.exploration.kernels._sweeps import swept
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# In a coordinate's own widths. A value that seldom changes has a width of 0.29 steps, so this
# reaches its neighbours; for a broad one it is near the best for a jump of fixed size.
_JUMP, _JUMP_SPREAD = 2.8, 0.3
# This share of the jumps has any size from a small part of that up to so many widths of the prior.
_ODD_SHARE, _SMALLEST, _FURTHEST = 0.2, 0.05, 3.0
# What a width is multiplied by after a cycle in which no jump was accepted.
_SHRINKING = 0.2


@dataclass(frozen=True)
class GibbsRules(LockstepRules):
    """The density has no slope in the `discrete` coordinates, and the metric no correlation."""

    discrete: tuple[int, ...]

    def _is_continuous(self, ndim: int) -> np.ndarray:
        mask = np.ones(ndim, bool)
        mask[list(self.discrete)] = False
        return mask

    def draws(self, ndim: int) -> tuple[int, int]:
        return ndim + len(self.discrete), 2 + 2 * len(self.discrete)

    def natural_step(self, ndim: int) -> float:
        return super().natural_step(max(1, ndim - len(self.discrete)))

    def fixed_evaluations(self) -> int:
        return len(self.discrete) + 1

    def _jumps(self, factor: Array, normal: Array, u: Array) -> Array:
        """(chain, site), symmetric about zero."""
        rows = factor[:, None] if factor.ndim == 1 else factor
        usual = _JUMP * xp.sqrt((rows[..., np.array(self.discrete), :] ** 2).sum(axis=-1))
        part, least = abs(2 * u - 1) / _ODD_SHARE, _SMALLEST * usual
        odd = least * (xp.maximum(_FURTHEST, 2 * usual) / least) ** xp.minimum(part, 1.0)
        return xp.sign(u - 0.5) * xp.where(part < 1, odd, usual) * (1 + _JUMP_SPREAD * normal)

    def step(self, density: Density, tuning: Tuning, state: State, move: Move) -> Step:
        ndim, factor, sites = state.position.shape[1], tuning.factor, np.array(self.discrete)
        jumps = self._jumps(factor, move.normal[:, ndim:], move.uniform[:, 2::2])

        def jump(turn: Array) -> Array:
            return (np.arange(ndim) == xp.take(sites, turn)) * xp.take(jumps, turn, axis=1)[:, None]

        # A step of no size only evaluates the density.
        is_moving, is_continuous = (move.size > 0).any(), self._is_continuous(ndim)
        sweep = swept(density, state, is_moving * np.int32(len(sites)), jump, move.uniform[:, 3::2])
        held = factor * (is_continuous if factor.ndim == 1 else is_continuous[:, None])
        inner = move._replace(normal=move.normal[:, :ndim], stale=xp.maximum(move.stale, is_moving))
        step = super().step(density, tuning._replace(factor=held), sweep.state, inner)
        if not is_continuous.any():
            step = step._replace(acceptance=tuning.target_acceptance)
        return sweep.followed_by(step, state)

    def with_directions(self, tuning: Tuning, cycle: Cycle, update: Update) -> Tuning:
        return tuning

    def metric_update(self, cycle: Cycle) -> Update:
        is_continuous = self._is_continuous(cycle.ndim)
        spread = np.sqrt(cycle.position[len(cycle.records) // 3 :].var(axis=0).mean(axis=0))
        factor, change = np.where(spread > 0, spread, _SHRINKING), 1.0
        factor = factor if cycle.factor.ndim == 1 else np.diag(factor)
        if is_continuous.any():
            block = np.ix_(*[is_continuous] * factor.ndim)
            factor[block], change = super().metric_update(cycle.of_coordinates(is_continuous))
        return Update(factor, change)

    def best_lengths(self, tuning: Tuning, cycle: Cycle) -> tuple[Tuning, Array]:
        if not (is_continuous := self._is_continuous(cycle.ndim)).any():
            return tuning._replace(lengths=np.ones_like(tuning.lengths)), False
        return super().best_lengths(tuning, cycle.of_coordinates(is_continuous))


def with_discrete(rules: Rules, discrete: tuple[int, ...], names: tuple[str, ...]) -> Rules:
    if not isinstance(rules, LockstepRules):
        raise ModelError(
            f"This kernel needs a gradient, but {list(names)} are discrete. Use the default "
            "MCMCSampling() or MetropolisHastings(), or sum over them in the likelihood."
        )
    return GibbsRules(rules.target_acceptance, rules.longest, discrete)
