"""A density as a function to maximise: traced once, and compiled into one program for all uses."""

from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import (
    Point,
    PosteriorDensity,
    PriorToGaussian,
    Space,
    evaluate_rows,
    factors_of,
)
from batjax.errors import ModelError
from batjax.optimization._chart import Chart
from batjax.optimization.climbing import Climber, Objective, Rules
from batjax.samples import Given, Target
from batjax.staging import QuickJit, Staged, float_dtype

_MOST_ROWS, _REMEMBERED = 128, 24
# Operations that a call takes however small the density is.
_OVERHEAD = 3e3
# Limits on the operations of one Hessian, up to which all starts, and a survey, are cheap.
_CHEAP, _AFFORDABLE = 5e6, 2e7
# Beyond this, the steps and the linear algebra of a climb are dear however cheap the density is.
_MOST_CHEAP_PARAMETERS = 32


@runtime_checkable
class Structured(Protocol):
    """A likelihood that knows its structure, and so finds its maximum sooner than a search does."""

    def _best_fit(self, posterior: PosteriorDensity) -> Point | None: ...


@QuickJit
def _tabulate(function: Staged, rows: jax.Array) -> jax.Array:
    """For each row the value and any gradient. The last row only says how many are wanted."""
    call = function.bind()

    def one(index: jax.Array, table: jax.Array) -> jax.Array:
        # Without the barrier, XLA would compile a kernel that fetches each parameter by itself.
        row = jax.lax.optimization_barrier(rows[index])
        found = jnp.hstack(jax.tree.leaves(call(row))).astype(table.dtype)
        return jax.lax.dynamic_update_slice(table, found[None], (index, jnp.zeros_like(index)))

    table = jnp.zeros((len(rows) - 1, 1 + rows.shape[1]), rows.dtype)
    return jax.lax.fori_loop(0, rows[-1, 0].astype(int), one, table)


def tabulate(function: Staged, rows: np.ndarray) -> np.ndarray:
    """One program serves a single step and a whole Hessian, and evaluates no padding."""
    if function.graph.calls_host:
        return np.column_stack(jax.tree.leaves(evaluate_rows(function, rows))).astype(float)
    most, pieces = min(max(8192 // rows.shape[1], 1), _MOST_ROWS), []
    for first in range(0, len(rows), most):
        block, count = (
            np.zeros((most + 1, rows.shape[1]), float_dtype()),
            min(len(rows) - first, most),
        )
        block[:count], block[-1] = rows[first : first + count], count
        # Handing a host array straight to the call is several times quicker than placing it.
        with jax.transfer_guard("allow"):
            pieces.append(np.asarray(_tabulate(function, block))[:count])
    return np.concatenate(pieces, dtype=float)


def log_density(space: Space, likelihood: bool, data: Any, v: Any, log_prior: Any) -> jax.Array:
    """In the user's space, with no Jacobian; or the log-likelihood within the prior's support."""
    total = space.model.log_likelihood(data[0], v)
    return jnp.where(log_prior == -jnp.inf, -jnp.inf, total if likelihood else total + log_prior)


class Problem:
    """The posterior or the `likelihood` in a `Chart`, with a `gradient` or not."""

    def __init__(self, space: Space, *, likelihood: bool, gradient: bool) -> None:
        self.space, self.chart = space, Chart(space)
        self.likelihood, self.gradient = likelihood, gradient
        self._recent: dict[bytes, np.ndarray] = {}

    @staticmethod
    def of(target: Target, *, likelihood: bool, gradient: bool) -> "Problem | None":
        """None if all parameters are constant. The choice of the default has traced it already."""
        given, key = Given.of(target), (Problem, likelihood, gradient)
        if key not in given.prepared:
            space = Space(given.density, PriorToGaussian())
            made = Problem(space, likelihood=likelihood, gradient=gradient) if space.ndim else None
            given.prepared[key] = made
        return given.prepared[key]

    def _value(self, data: Any, x: jax.Array) -> jax.Array:
        v = self.chart.to_user(x)
        # With a point of its own, the prior's gradient is added as one vector, and not entry by
        # entry, which would take longer to compile than all the rest of a large model.
        log_prior = self.space.reference.logdensity(
            self.chart.to_user(x) if self.chart.is_plain else v
        )
        return log_density(self.space, self.likelihood, data, v, log_prior)

    @cached_property
    def value(self) -> Staged:
        return self.space.stage(self._value, ("objective", self.likelihood), self.chart.size)

    @cached_property
    def staged(self) -> Staged:
        """x -> the value, and the gradient if there is one."""
        if not self.gradient:
            return self.value
        name = "objective", self.likelihood
        return self.space.differentiate(self._value, name, self.chart.size)

    @cached_property
    def _unconfined(self) -> Staged:
        def value(data: Any, x: jax.Array) -> jax.Array:
            return self.space.model.log_likelihood(data[0], self.chart.to_user(x))

        stage = self.space.differentiate if self.gradient else self.space.stage
        return stage(value, "unconfined", self.chart.size)

    def beyond_support(self, rows: np.ndarray) -> np.ndarray:
        """The table of the likelihood where the prior vanishes, which a profile may ask for."""
        return tabulate(self._unconfined, rows)

    @property
    def _work(self) -> float:
        return (self.staged.cost + _OVERHEAD) * self.chart.size

    @cached_property
    def is_cheap(self) -> bool:
        few = self.chart.size <= _MOST_CHEAP_PARAMETERS
        return few and self._work < _CHEAP and not self.staged.graph.calls_host

    @property
    def can_survey(self) -> bool:
        return self._work < _AFFORDABLE

    @property
    def _structured(self) -> Structured | None:
        density = self.space.density
        if not (
            isinstance(density, PosteriorDensity)
            and self.space.model.levels
            and self.space.layout.named
        ):
            return None
        functions: list[object] = [factor.function for factor in factors_of(density)]
        return next((x for x in functions if isinstance(x, Structured)), None)

    @property
    def knows_its_best_fit(self) -> bool:
        """Whether a likelihood has a search of its own, and is costly enough to need it."""
        return self._structured is not None and not self.is_cheap

    def own_best_fit(self) -> np.ndarray | None:
        """What that search finds, as a row of coordinates."""
        if not self.knows_its_best_fit:
            return None
        point = self._structured._best_fit(self.space.density)  # type: ignore[union-attr, arg-type]  # noqa: SLF001
        if point is None:
            return None
        rows = self.chart.box.clip(self.chart.from_user({k: x[None] for k, x in point.items()}))
        return rows if np.isfinite(self.table(rows)[0, 0]) else None

    def table(self, rows: np.ndarray) -> np.ndarray:
        """A search comes back to its starts and to its last step, which a costly density feels."""
        if self.is_cheap or len(rows) > _REMEMBERED:
            return tabulate(self.staged, rows)
        keys, known = [row.tobytes() for row in rows], self._recent
        if new := [i for i, key in enumerate(keys) if key not in known]:
            known |= zip((keys[i] for i in new), tabulate(self.staged, rows[new]), strict=True)
        found = np.array([known[key] for key in keys])
        self._recent = dict(list(known.items())[-4 * _REMEMBERED :])
        return found

    def climber(self, tolerance: float, maxiters: int) -> Climber:
        chart, rules = self.chart, Rules(tolerance, maxiters, float_dtype(), self.gradient)
        return Climber(
            Objective(self.table, chart.layout.labels, rules),
            chart.box,
            chart.limits,
            chart.grid,
            chart.discrete,
            thorough=self.can_survey,
            frugal=not self.is_cheap,
            decades=3 if self.space.has_prior else 60,
        )


def gradient_leads(target: Target) -> bool:
    """Whether there are finite gradients, and not those of a staircase, at a few fixed points."""
    problem = Problem.of(target, likelihood=False, gradient=True)
    if problem is None:
        return False
    try:
        _ = problem.staged
    except ModelError:
        if not problem.space.discrete:
            # A fault of the likelihood itself is the user's to see.
            _ = problem.value
        return False
    box = problem.chart.box
    for count in (1, 16):
        table = problem.table(np.vstack([box.clip(box.centre), problem.chart.draws[: count - 1]]))
        table = table[np.isfinite(table[:, 0])]
        sound = np.isfinite(table).all(axis=1)
        if len(table) and sound.all() and table[:, 1:].any():
            return True
    if not len(table):
        return True
    return sound.mean() >= 0.5 and bool(table[sound, 1:].any() or np.ptp(table[:, 0]) == 0)
