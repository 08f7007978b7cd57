"""The limits beyond which a run has a doubt, alike for single fits and compiled ones."""

from batjax.numerics.dispatch import Array
from batjax.sampling.mcmc.kernels import DIVERGENCES_TOLERATED

FEWEST_EFFECTIVE = 100
# The most by which divergences shorten the steps at a time.
SOFTENING = 0.65


def too_many_divergences(count: Array, steps: Array, share: float) -> Array:
    return (count > 2) & (count > share * steps)


def softening(count: int, steps: int) -> float:
    """By what factor so many divergences shorten the steps. Their share falls steeply with it."""
    share = count / (steps * DIVERGENCES_TOLERATED)
    return 1.0 if share <= 0.5 else max(SOFTENING, 0.85 * share**-0.12)


def few_survive(survivors: Array, starts: int) -> Array:
    """Whether so many starts stuck in lesser modes that a better one may have been missed."""
    return survivors <= starts / 4
