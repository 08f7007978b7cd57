"""From starting points to chains that are ready for their first step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import (
    PriorToUniform,
    Starts,
    evaluate_rows,
    far_from_unit,
    gradient_guides,
    likelihood_mistake,
    log_standard_normal,
)
from batjax.errors import ModelError
from batjax.exploration.budget import Budget
from batjax.exploration.kernels import DENSE_LIMIT, FEW_DIMENSIONS, State, Tuning, compose
from batjax.exploration.shape import discrete_mask
from batjax.exploration.starts._approach import Approached, Evaluate, approach, lie_far
from batjax.exploration.starts._init import MCMCInit, find_starts
from batjax.exploration.starts._probes import (
    axis_widths,
    curvature_factor,
    has_steps,
    refuse_if_improper,
)
from batjax.exploration.stepping import Chains, Stepper, chains_from
from batjax.numerics import Stream

# In more dimensions a random walk is no remedy for a stepwise parameter.
_MOST_DIMENSIONS = 30
# Without a prior, starts lie within a unit of the example. That suits widths between these.
_NARROW, _WIDE = 1e-6, 1e2
# A start that ends this far below most others, for each dimension, is not worth following.
_HOPELESS = 1e4


class UnusableGradientError(ModelError):
    """The gradient exists, but cannot guide a chain."""


class Launch(NamedTuple):
    chains: Chains
    tuning: Tuning
    # The start that each chain has.
    ancestors: np.ndarray
    doubt: str | None
    # The widths of coordinates that have no prior, where those are far from one.
    scales: np.ndarray | float

    @staticmethod
    def restored(stored: Any) -> "Launch":
        return Launch(chains_from(stored[0]), Tuning.restored(stored[1]), *stored[2:])


class Launcher:
    def __init__(
        self, stepper: Stepper, budget: Budget, alert: Callable[[str | None], None]
    ) -> None:
        self._stepper, self._budget, self._alert = stepper, budget, alert
        self._engine, self._space = stepper.engine, stepper.engine.space
        self._units = np.ones(self._space.ndim)

    def _evaluate(self, z: np.ndarray) -> Any:
        self._budget.spend(len(z))
        return self._stepper.evaluate(self._space, z)

    def _values(self, z: np.ndarray) -> np.ndarray:
        return jax.tree.leaves(self._evaluate(z))[0].astype(float)

    def _with_gradient(
        self, scaled: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        logp, gradient, z = (
            np.full(len(scaled), np.nan),
            np.zeros(scaled.shape),
            scaled[wanted] * self._units,
        )
        if self._engine.rules.uses_gradient:
            logp[wanted], gradient[wanted] = self._evaluate(z)
        else:
            self._budget.spend(len(z))
            logp[wanted], gradient[wanted] = evaluate_rows(self._space.value_and_gradient, z)
        return logp, gradient * self._units

    def _look_around(self, z: np.ndarray, logp: float) -> None:
        """Without a prior, nothing says that there is a finite mass, or what scale it has."""
        space = self._space
        if space.reference.standard.all() or isinstance(space.trafo, PriorToUniform):
            return
        if space.ndim > DENSE_LIMIT:
            return
        refuse_if_improper(space, z, logp, self._values)
        odd = far_from_unit(z)
        widths = axis_widths(
            z, logp, self._values, np.where(odd, np.abs(z), 1.0), self._engine.widest
        )
        unusual = (widths > _WIDE) | (odd & (widths < _NARROW) & (np.abs(z) < _NARROW))
        self._units = np.where(unusual & ~space.reference.standard, widths, 1.0)

    def _starts(self, init: MCMCInit, count: int, stream: Stream) -> Starts:
        space, target = self._space, self._engine.target
        if init.points is None and not space.reference.standard.all():
            example = space.from_standard_normal(np.zeros((1, space.ndim)))
            if np.isfinite(logp := self._values(example)[0]):
                self._look_around(example[0], logp)
        starts = find_starts(init, space, target, count, stream, self._evaluate, self._units)
        if init.points is not None:
            self._look_around(starts.position[0], jax.tree.leaves(starts.values)[0][0])
            # Outside code may have been given a start because it fails elsewhere.
            if space.calls_host:
                return starts

        def log_likelihood(z: np.ndarray, logp: np.ndarray) -> np.ndarray:
            return logp - log_standard_normal(z.astype(float))

        least = np.min(log_likelihood(starts.position, jax.tree.leaves(starts.values)[0]))
        self._alert(likelihood_mistake(space, least, lambda z: log_likelihood(z, self._values(z))))
        return starts

    def _known_starts(self, z: np.ndarray) -> Starts | None:
        # A value right on a bound has no finite coordinate, so it moves just inside.
        z = np.nan_to_num(z, posinf=5.0, neginf=-5.0)
        values = self._evaluate(z)
        if not (finite := np.isfinite(logp := jax.tree.leaves(values)[0])).any():
            return None
        self._look_around(z[finite][0], logp[finite][0])
        return Starts(*jax.tree.map(lambda x: x[finite], (z, values)))

    def _check_gradient(self, starts: Starts, *, picky: bool) -> None:
        space, usable = self._space, np.isfinite(starts.values[1]).all(axis=1).any()
        if usable and picky:
            stepwise = space.ndim <= _MOST_DIMENSIONS and has_steps(
                starts, self._values, discrete_mask(space)
            )
            usable = not stepwise and gradient_guides(
                space, starts._replace(values=(starts.values[0], starts.values[1] * self._units))
            )
        if not usable:
            raise UnusableGradientError(
                f"The gradient of the log-density is {starts.values[1][0]} at "
                f"{space.describe(starts.position[0])}, where its value is finite. Often both "
                "branches of a jnp.where are to blame: keep each of them free of NaN, or use "
                "MetropolisHastings()."
            )

    def _approached(self, starts: Starts) -> Approached:
        units = self._units
        evaluate: Evaluate = self._with_gradient
        scaled = starts.position / units
        if self._engine.rules.uses_gradient:
            values = starts.values[0].astype(float), starts.values[1] * units
        else:
            values = evaluate(scaled, np.ones(len(scaled), bool))
        near = approach(evaluate, scaled, values)[0]
        return near._replace(position=near.position * units, gradient=near.gradient / units)

    def launch(
        self, init: MCMCInit, count: int, stream: Stream, known: np.ndarray | None, *, picky: bool
    ) -> Launch:
        """At least `count` chains, at the `known` positions if earlier chains have left any.

        If `picky`, a gradient of doubtful use is refused too.
        """
        space, rules, tuning = self._space, self._engine.rules, self._engine.first_tuning()
        starts = None if known is None else self._known_starts(known)
        given, starts = (
            bool(starts) or init.points is not None,
            starts or self._starts(init, count, stream),
        )
        if rules.uses_gradient:
            self._check_gradient(starts, picky=picky)
        position, (logp, *gradients) = starts.position, jax.tree.leaves(starts.values)
        widths, rows = np.ones(len(logp)), np.arange(max(count, len(logp))) % len(logp)
        far = not given and lie_far(logp, space.ndim)
        if far and (rules.uses_gradient or space.is_differentiable):
            position, logp, gradient, narrowest = self._approached(starts)
            gradients, widths = [gradient], narrowest if rules.uses_gradient else widths
            hopeless = (logp < np.median(logp) - _HOPELESS * space.ndim)[rows]
            rows[hopeless] = np.resize(rows[~hopeless], hopeless.sum())
        scales = self._units
        if (given or (far and not rules.uses_gradient)) and tuning.factor.ndim == 2:
            # This also keeps the first steps from a given start short enough to stay in its mode.
            scales = axis_widths(
                position[np.argmax(logp)], logp.max(), self._values, scales, self._engine.widest
            )
        factor = tuning.factor * scales
        if far and rules.uses_gradient and FEW_DIMENSIONS < space.ndim <= DENSE_LIMIT:
            best = np.argmax(logp)
            found = curvature_factor(
                position[best] / scales,
                widths[best],
                lambda x: self._evaluate(x * scales)[1] * scales,
            )
            if found is not None:
                factor, widths = factor @ found, np.minimum(widths / widths[best], 1.0) / 2
        gradient = (
            compose(np.nan_to_num(gradients[0], posinf=0, neginf=0), factor)
            if rules.uses_gradient
            else position[:, :0]
        )
        chains = Chains(
            State(position, logp, gradient),
            np.log(rules.natural_step(space.ndim) * widths),
            position,
        )
        ancestors = np.where(rows == np.arange(len(rows)) % len(logp), np.arange(len(rows)), rows)
        return Launch(
            jax.tree.map(lambda x: x[rows].astype(float), chains),
            tuning._replace(factor=factor),
            ancestors,
            starts.doubt,
            self._units,
        )
