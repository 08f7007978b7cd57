"""Looks at a density before any chain runs: for steps, for tails that never end, and for widths."""

from collections.abc import Callable

import numpy as np

from batjax.densities import PriorToGaussian, Space, Starts
from batjax.errors import ModelError
from batjax.numerics import bending_lengths, resolution
from batjax.staging import float_dtype

Values = Callable[[np.ndarray], np.ndarray]

# What a transform alone adds to the log-density in one coordinate, with its slope: that of a prior,
# of no bound, of one and of two.
_REFERENCES: tuple[tuple[Values, Values], ...] = (
    (lambda z: -0.5 * z**2, lambda z: -z),
    (np.zeros_like, np.zeros_like),
    (lambda z: z, np.ones_like),
    (lambda z: z - 2 * np.logaddexp(0, z), lambda z: -np.tanh(z / 2)),
)


def has_steps(starts: Starts, values: Values, is_discrete: np.ndarray) -> bool:
    """Whether the likelihood changes with a continuous coordinate in which it never has a slope."""
    z, (logp, gradient) = starts.position, starts.values
    tolerance = 1e3 * np.finfo(float_dtype()).eps
    other, expected, unfelt = np.roll(z, 1, axis=0), logp.astype(float), np.zeros(z.shape[1], bool)
    for level, slope in _REFERENCES:
        fits = (np.abs(gradient - slope(z)) <= tolerance * (1 + np.abs(z))).all(axis=0)
        fits &= ~unfelt & ~is_discrete
        expected = expected + (level(other) - level(z))[:, fits].sum(axis=1)
        unfelt |= fits
    if not unfelt.any():
        return False
    # A wall that the density vanishes behind is no step.
    difference = np.nan_to_num(values(np.where(unfelt, other, z)) - expected, neginf=0.0)
    return bool((np.abs(difference) > 0.01 + tolerance * np.abs(logp)).any())


def improper_error(space: Space, coordinates: np.ndarray, evidence: str) -> ModelError:
    names = ", ".join(np.array(space.coordinate_layout.labels)[coordinates][:8])
    return ModelError(
        f"The posterior may be improper: {evidence} in {names}, so it has no finite mass to "
        f"sample. Give {names} a prior or bounds, or add data that limits it."
    )


def refuse_if_improper(space: Space, z: np.ndarray, logp: float, values: Values) -> None:
    """Follows each axis without a prior outwards, for as long as its mass does not fall off."""
    axes = np.repeat(np.flatnonzero(~space.reference.standard), 2)
    signs, highest = np.resize([1.0, -1.0], len(axes)), np.full(len(axes), logp - 20)
    logarithmic = space.reference.logarithmic & isinstance(space.trafo, PriorToGaussian)
    units, furthest = (
        np.where(logarithmic, 1.0, np.maximum(np.abs(z), 1.0)),
        np.finfo(float_dtype()).max ** 0.45,
    )
    for distance in 10.0 ** np.arange(1, np.log10(furthest), 2):
        if not len(axes):
            return
        rows = np.tile(z, (len(axes), 1))
        step = np.where(logarithmic[axes], np.log(distance), distance * units[axes])
        rows[np.arange(len(axes)), axes] += signs * step
        mass = values(rows) + np.where(logarithmic[axes], 0.0, np.log(distance))
        rising = (mass > highest - 0.5) & (mass < np.inf)
        axes, signs, highest = axes[rising], signs[rising], np.maximum(mass, highest)[rising]
    if len(axes):
        raise improper_error(
            space, np.unique(axes), f"the density has not fallen off {furthest:.0e} away"
        )


def refuse_flat_ridge(space: Space, z: np.ndarray, gradient: np.ndarray, values: Values) -> None:
    """Looks for a direction without a prior in which none of these rows has a slope."""
    free = np.flatnonzero(~space.reference.standard)
    rows = gradient[np.isfinite(gradient).all(axis=1)][:, free]
    if len(free) < 2 or len(rows) < 2 * len(free) or not (size := np.abs(rows).max(axis=0)).all():
        return
    _, slopes, axes = np.linalg.svd(rows / size, full_matrices=False)
    rounding = np.finfo(float_dtype()).eps
    if slopes[-1] < 100 * rounding * slopes[0]:
        ridge = np.zeros(space.ndim)
        ridge[free] = axes[-1] / size / np.abs(axes[-1] / size).max()
        here, *far = values(z + np.outer([0, 1, -1], ridge) * rounding**-0.6)
        if max(far) > here - 1:
            raise improper_error(
                space, free[np.abs(axes[-1]) > 0.01], "the density is flat along a ridge"
            )


def axis_widths(
    z: np.ndarray, logp: float, values: Values, units: np.ndarray, widest: float
) -> np.ndarray:
    """The width along each axis, searched from `units`. A random walk takes long to learn it."""
    bend = max(1.0, 100 * resolution(logp))
    lengths = bending_lengths(values, z, np.diag(units), bend, widest * np.sqrt(bend))
    # Right at a jump, no step is short enough to tell a width.
    return units * np.where(lengths > 1e-30, lengths / np.sqrt(bend), 1.0)


def curvature_factor(z: np.ndarray, width: float, gradients: Values) -> np.ndarray | None:
    """A metric from the second derivatives at `z`, where the narrowest direction has this `width`.

    Off the mode they may have either sign, and only their size counts. No width exceeds 1.
    """
    steps = 10 * np.finfo(float_dtype()).eps ** (1 / 3) * width * np.eye(len(z))
    ahead, behind = np.split(gradients(z + np.vstack([steps, -steps])).astype(float), 2)
    if not (np.isfinite(ahead).all() and np.isfinite(behind).all()):
        return None
    hessian = (behind - ahead) / (2 * steps[0, 0])
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * np.maximum(np.abs(values), 1.0) ** -0.5) @ vectors.T
