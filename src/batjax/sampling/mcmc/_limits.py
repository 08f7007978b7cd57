"""The limits beyond which a run has a doubt, alike for single fits and compiled ones."""

from batjax.numerics.dispatch import Array

FEWEST_EFFECTIVE = 100
# Steps are numbered by 32-bit integers.
MOST_STEPS = 2**31 - 2


def too_many_divergences(count: Array, steps: Array, share: float) -> Array:
    return (count > 2) & (count > share * steps)
