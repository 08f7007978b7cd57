"""How a systematic acts between and beyond its variations at -1 and 1, under pyhf's names."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.numerics import polynomial

CODES = {"histosys": ("code4p", "code0", "code2"), "normsys": ("code4", "code1")}
# These have a corner at 0.
KINKED = ("code0", "code1")


def shift_weights(code: str, alpha: jax.Array) -> tuple[jax.Array, jax.Array]:
    """What multiplies (high - low) / 2 and (high + low) / 2 - nominal in a histosys."""
    size, square = jnp.abs(alpha), alpha * alpha
    if code == "code0":
        return alpha, size
    if code == "code4p":
        return alpha, jnp.where(size > 1, size, square * (15 + square * (3 * square - 10)) / 8)
    # As in pyhf's scalar reference. The lines of its release 0.7.6 do not meet the parabola.
    return alpha, jnp.where(size > 1, 2 * size - 1, square)


def factor_table(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each normsys a column: log low, log high, and the coefficients of alpha to alpha**6.

    The polynomial meets low**-alpha at -1 and high**alpha at 1, with two derivatives.
    """
    n = np.arange(1, 7)
    conditions, targets = [], []
    for side, value in ((-1.0, low), (1.0, high)):
        conditions += [side**n, n * side**n, n * (n - 1) * side**n]
        targets += [value - 1, value * np.log(value), value * np.log(value) ** 2]
    return np.vstack([np.log(low), np.log(high), np.linalg.inv(conditions) @ np.array(targets)])


def factor_roots(table: np.ndarray) -> list[tuple[int, float]]:
    """The columns whose polynomial turns negative, each with a place where it does so."""
    series = np.vstack([np.ones(table.shape[1]), table[2:]])
    dipping = (np.vander(np.linspace(-1, 1, 41), 7, increasing=True) @ series).min(axis=0) < 0
    return [
        (column, root.real)
        for column in np.flatnonzero(dipping).tolist()
        for root in np.roots(series[::-1, column])
        if root.imag == 0 and abs(root) < 1
    ]


def _factors(code: str, alpha: jax.Array, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each normsys factor, and the slope of its logarithm."""
    slope = jnp.where(alpha > 0, table[1], -table[0])
    factor = jnp.exp(alpha * slope)
    if code == "code1":
        return factor, slope
    inside = jnp.abs(alpha) < 1
    near, terms = jnp.where(inside, alpha, 0.0), [table[1 + power] for power in range(1, 7)]
    value = polynomial([1.0, *terms], near)
    rise = polynomial([power * term for power, term in enumerate(terms, 1)], near)
    return jnp.where(inside, value, factor), jnp.where(inside, rise / value, slope)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def factor_products(code: str, alpha: jax.Array, table: jax.Array) -> jax.Array:
    """The product of the normsys factors along the first axis of `alpha`. `table` is a constant."""
    return jnp.prod(_factors(code, alpha, table)[0], axis=0)


@factor_products.defjvp
def _product_slopes(code: str, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # Left to itself, the derivative would have a kernel for each partial sum and partial product.
    product = factor_products(code, *primals)
    return product, product * jnp.sum(_factors(code, *primals)[1] * tangents[0], axis=0)
