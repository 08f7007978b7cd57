"""A population that is led from the prior to the posterior, as a search that needs no slope.

It follows the mass rather than the height, and so is not stopped by ripples, steps or plateaus.
Its moves are differential evolution (ter Braak, 2006) on some of the coordinates at a time.
"""

import numpy as np

from batjax.exploration.search._landscape import Landscape
from batjax.exploration.shape import log_slopes
from batjax.numerics import Stream, weighted

_MOST_LEVELS = 80
# The share of the population that a rise of the power is to leave effective.
_SURVIVING = 0.5
_ACCEPTANCE = 0.25


def _next_step(logl: np.ndarray, most: float) -> float:
    steps = most * 0.7 ** np.arange(120)
    weight = np.exp(steps[:, None] * (logl - logl.max()))
    gentle = weight.sum(axis=1) ** 2 >= _SURVIVING * len(logl) * (weight**2).sum(axis=1)
    return float(steps[np.argmax(gentle) if gentle.any() else -1])


@np.errstate(all="ignore")
def tempered(landscape: Landscape, size: int, moves: int, stream: Stream) -> np.ndarray:
    """`size` points of the posterior, roughly. Each level takes so many `moves`."""
    ndim, start = landscape.ndim, landscape.draws(4 * size, stream.at("prior"))
    centre, width = (0.0, 1.0) if landscape.frame.standard.all() else (start.mean(0), start.std(0))

    def log_prior(y: np.ndarray) -> np.ndarray:
        return log_slopes((y - centre) / width) @ ~landscape.periodic

    logl = landscape.values(start) - log_prior(start)
    y, logl, power, scale = start[logl > -np.inf], logl[logl > -np.inf], 0.0, 0.5
    for level in range(_MOST_LEVELS if len(y) > 2 else 0):
        step = _next_step(logl, 1 - power)
        rows = weighted.systematic_rows(np.exp(step * (logl - logl.max())), size, 0.5)
        y, logl, power = y[rows], logl[rows], power + step
        for move in range(moves):
            normal, uniform = stream.at(level, move).quick_draws(size, size * (ndim + 4))
            first, second, crossover, accept, *axes = uniform.reshape(-1, size)
            way = landscape.difference(
                y[(size * first).astype(int)], y[(size * second).astype(int)]
            )
            # One move in eight goes the whole way, which carries a point from mode to mode.
            length = np.where(np.arange(size) % 8 == move % 8, 1.0, scale * np.exp(normal))
            chosen = np.transpose(axes <= np.maximum(1.3 * crossover, np.min(axes, axis=0)))
            tried = y + length[:, None] * way * chosen
            found = landscape.values(tried) - (prior := log_prior(tried))
            taken = np.log(accept) < power * (found - logl) + prior - log_prior(y)
            y[taken], logl[taken] = tried[taken], found[taken]
            scale = min(1.0, scale * np.exp(taken.mean() - _ACCEPTANCE))
        if power > 1 - 1e-9:
            break
    return y
