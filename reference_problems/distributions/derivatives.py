"""Compiled values and derivatives of a distribution's methods, against the host's differences."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from batjax.distributions import Convolved, Normalized

# The parameters of discrete families that do not move their atoms.
_SMOOTH = ("p", "probs", "rate", "rate1", "rate2", "r", "weights", "alpha", "beta")


def quick_jit(function):
    """For code that runs once: machine code is not optimised, which saves most of the time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def direction_of(d, rng):
    """A way to move the parameters that keeps them valid, and atoms where they are."""

    def leaf_direction(path, leaf):
        name = jax.tree_util.keystr(path).rpartition(".")[2]
        leaf = np.asarray(leaf, dtype=float)
        atoms = d.support.discrete and name not in _SMOOTH
        if atoms or not np.isfinite(leaf).all():
            return np.zeros_like(leaf)
        step = rng.uniform(0.2, 1.0, leaf.shape) * np.where(leaf == 0, 0.1, leaf)
        if name in ("probs", "weights"):
            return step - leaf * step.sum()
        square = leaf.ndim == 2 and len(leaf) == len(leaf.T)
        return step + step.T if square else step

    return jax.tree_util.tree_map_with_path(leaf_direction, d)


def check_derivatives(d, methods, *, order=1):
    """Each method, with traced parameters and under vmap, along a line through all its inputs."""
    rng = np.random.default_rng(0)
    direction = direction_of(d, rng)
    z = np.stack([rng.normal(size=d.normal_shape) * size for size in (0.3, 1.0, 2.0)])
    x = d.from_normal(z)
    still = d.support.discrete or d.event_shape

    def along(s, z, x):
        moved = jax.tree.map(lambda p, step: p + s * step, d, direction)
        if isinstance(d, Normalized | Convolved):
            # Their stored normalisation is no parameter: it has to follow from the others.
            moved = type(d)(*moved.params)
        inputs = {"from_normal": z + 0.3 * s, "quantile": 0.4 + 0.1 * s}
        point = x if still else x * (1 + 0.1 * s)
        values = [getattr(moved, m)(inputs.get(m, point)) for m in methods]
        return sum(value.sum() * (1 + i) for i, value in enumerate(values))

    def derivatives(z, x):
        both = jax.value_and_grad(along)
        if order == 1:
            return jnp.array(both(0.0, z, x))
        (value, first), (_, second) = jax.jvp(lambda s: both(s, z, x), (0.0,), (1.0,))
        return jnp.array([value, first, second])

    compiled = np.asarray(quick_jit(jax.vmap(derivatives))(z, x))
    h = 1e-4 if order == 2 else 1e-6
    for row, point in zip(compiled, zip(z, x, strict=True), strict=True):
        before, here, after = (float(along(s, *point)) for s in (-h, 0.0, h))
        size = 1 + abs(here)
        assert_allclose(row[0], here, rtol=1e-11, atol=1e-12)
        assert_allclose(row[1], (after - before) / (2 * h), rtol=2e-5, atol=1e-7 * size)
        if order == 2:
            assert_allclose(row[2], (after - 2 * here + before) / h**2, rtol=1e-3, atol=1e-5 * size)
