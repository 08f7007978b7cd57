"""Effective sample sizes of weighted chains."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from batjax.numerics import _weighted
from batjax.numerics._weighted import Floats

# Gives the autocorrelation time, or None if the sum has not ended within the lags at hand.
Window = Callable[[Floats], float | None]

# Up to here, plain sums over a few lags are cheaper than an FFT over all of them.
_DIRECT_LAGS = (8, 16, 32, 64, 128)


def geyer_time(rho: Floats) -> float | None:
    """Geyer's (1992) initial monotone sequence."""
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(axis=1)
    ended = np.flatnonzero(pairs <= 0)
    return float(2 * np.minimum.accumulate(pairs[: ended[0]]).sum() - 1) if len(ended) else None


def sokal_time(rho: Floats, factor: float) -> float | None:
    """Sokal's (1997) window: the first lag that exceeds `factor` times the running estimate."""
    times = 2 * np.cumsum(rho) - 1
    # Alternating correlations make the estimate small long before they have died away.
    ended = np.flatnonzero(np.arange(len(rho)) >= factor * (2 * np.cumsum(np.abs(rho[:3]))[-1] - 1))
    ended = ended[ended >= factor * times[ended]]
    return float(times[ended[0]]) if len(ended) else None


def lagged_products(chains: Sequence[Floats]) -> Floats:
    """The sums of y[t] y[t + lag] within chains, for every lag up to the longest chain."""
    longest = max(map(len, chains))
    size = 1 << (2 * longest - 1).bit_length()
    power = sum(np.abs(np.fft.rfft(chain, size)) ** 2 for chain in chains)
    return np.fft.irfft(power, size)[:longest]


def _growing_correlations(chains: Sequence[Floats]) -> Iterator[Floats]:
    gap = np.zeros(_DIRECT_LAGS[-1])
    joined = np.concatenate([part for chain in chains for part in (chain, gap)])
    sums: list[float] = []
    for count in _DIRECT_LAGS:
        sums += [
            np.einsum("i,i->", joined[lag:], joined[: len(joined) - lag])
            for lag in range(len(sums), count)
        ]
        yield np.array(sums) / sums[0]
    products = lagged_products(chains)
    yield np.concatenate([products / products[0], np.zeros(4)])


def effective_size(
    x: Floats, weight: Floats, boundaries: Sequence[int] = (), window: Window = geyer_time
) -> float:
    """The number of independent draws whose mean is as precise as the weighted mean of `x`.

    `x` holds the chains one after another, and a new one starts at each of `boundaries`. The
    error of the mean is the sum of w (x - mean), so the autocorrelation of that series serves
    repeat counts and importance weights alike. The mean is shared, so chains that disagree
    count as correlated. NaN for a constant.
    """
    deviation = x - _weighted.mean(x, weight)
    largest = np.abs(deviation).max()
    if not 0 < largest < np.inf:
        return np.nan
    deviation /= largest
    series = deviation * (weight / weight.sum())
    time = next(
        (t for rho in _growing_correlations(np.split(series, boundaries)) if (t := window(rho))),
        None,
    )
    if time is None:
        return 1.0
    # Antithetic chains do beat independent draws, but a short sum can overstate by how much.
    time = max(time, 1 / np.log10(max(len(x), 10)))
    variance = np.einsum("i,i->", series, deviation)
    size = variance / (time * np.einsum("i,i->", series, series))
    # One long stay near the mean adds nothing to the series, yet it is a single draw.
    return float(min(size, _weighted.kish_size(weight) / min(time, 1.0)))
