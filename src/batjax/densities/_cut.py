"""A prior cut to the region where a condition holds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities._convert import DensityLike, as_density
from batjax.densities._posterior import PosteriorDensity, root_prior
from batjax.densities._prior import Levels, NamedTupleDist
from batjax.densities._protocol import AbstractDensity, Point
from batjax.densities._usercode import call_user
from batjax.errors import ModelError, warn
from batjax.staging import float_dtype, stage, usable_jax

Condition = Callable[[Point], Any]

# Scrambled Sobol sequences, whose scatter gives the error, and the lengths that each may reach.
_REPLICATES, _FIRST_LENGTH, _MOST_NUMBERS = 8, 2**13, 2**23
_AIM, _NOTABLE_ERROR = 5e-4, 1e-2


def _holds(condition: Condition, p: Point) -> jax.Array:
    flags = call_user("condition", condition, dict(p) if isinstance(p, dict) else p)
    if not isinstance(flags, bool | np.generic | np.ndarray | jax.Array) or (
        jnp.result_type(flags).kind != "b"
    ):
        raise ModelError(
            f"The condition must give True or False, as p['a'] < p['b'] does; got {flags!r:.80}. "
            "Join several with & and |."
        )
    return jnp.all(jnp.asarray(flags))


class Cut:
    """The factor that cuts a prior. `log_mass` is the prior's probability within the cut."""

    def __init__(self, conditions: Sequence[Condition], log_mass: float = 0.0) -> None:
        self.conditions, self.log_mass = tuple(conditions), log_mass

    def holds(self, p: Point) -> jax.Array:
        return jnp.all(jnp.stack([_holds(condition, p) for condition in self.conditions]))

    def __call__(self, p: Point) -> jax.Array:
        return jnp.where(self.holds(p), -self.log_mass, -jnp.inf)


def _log_mass(prior: NamedTupleDist, cut: Cut) -> float:
    from scipy.special import ndtri
    from scipy.stats import qmc

    ndim = max(prior.normal_shape[0], 1)
    holds = stage(
        lambda _, z: cut.holds(prior.from_normal(z[: prior.normal_shape[0]])),
        (),
        jax.ShapeDtypeStruct((ndim,), float_dtype()),
    )
    if any(entry.flat for entry in Levels.of(prior).entries.values()):
        return 0.0
    engines = [qmc.Sobol(ndim, seed=number) for number in range(_REPLICATES)]
    inside, length = np.zeros(_REPLICATES), 0
    while True:
        more = length or _FIRST_LENGTH
        for row, engine in enumerate(engines):
            z = ndtri(engine.random(more) + 2.0**-31).astype(float_dtype())
            inside[row] += holds.map(z).sum()
        length += more
        mass = inside.mean() / length
        error = inside.std(ddof=1) / length / np.sqrt(_REPLICATES)
        if (mass > 0 and error <= _AIM * mass) or 2 * _REPLICATES * length * ndim > _MOST_NUMBERS:
            break
    remedy = "Narrow the prior, or choose parameters in which the condition is a bound."
    if not mass:
        raise ModelError(
            f"The condition holds at none of {_REPLICATES * length:,} draws from the prior. "
            + remedy
        )
    if error > _NOTABLE_ERROR * mass:
        warn(
            f"The condition keeps only {mass:.2g} of the prior, so the normalisation, and log Z "
            f"with it, is uncertain by {error / mass:.2g}. {remedy}"
        )
    return float(np.log(mass))


def _recut(density: AbstractDensity, conditions: Sequence[Condition]) -> AbstractDensity:
    """All conditions form one factor, right on the prior at the bottom."""
    if isinstance(density, NamedTupleDist):
        return PosteriorDensity(Cut(conditions, _log_mass(density, Cut(conditions))), density)
    assert isinstance(density, PosteriorDensity)
    if isinstance(earlier := density.log_likelihood, Cut):
        return _recut(density.prior, [*earlier.conditions, *conditions])
    prior = _recut(density.prior, conditions)
    return PosteriorDensity(density.log_likelihood, prior, data=density.data)


@usable_jax()
def with_conditions(prior: AbstractDensity, conditions: Sequence[Condition]) -> AbstractDensity:
    return _recut(prior, conditions) if conditions else prior


def constrained(prior: DensityLike, condition: Condition) -> AbstractDensity:
    """`prior`, cut to where `condition(p)` is true, and normalised.

    An array of flags has to be true throughout. The normalisation is integrated with Sobol points,
    and a warning comes if it is uncertain by more than 1%. A `Flat` prior stays improper. Of a
    posterior, it is the prior that is cut and normalised.
    """
    if not callable(condition):
        raise ModelError(
            f"constrained(prior, condition) needs a function of the parameters, got {condition!r}."
        )
    density = as_density(prior)
    if not isinstance(root_prior(density), NamedTupleDist):
        raise ModelError(
            f"constrained needs a dict prior or a distribution, got {type(density).__name__}."
        )
    return with_conditions(density, [condition])
