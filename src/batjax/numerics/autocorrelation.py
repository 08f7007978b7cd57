"""Effective sample sizes of weighted chains."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from batjax.numerics import weighted
from batjax.numerics.weighted import Floats

# Gives the autocorrelation time, or None if the sum has not ended within the lags at hand.
Window = Callable[[Floats], float | None]

# Up to here, plain sums over a few lags are cheaper than an FFT over all of them.
_DIRECT_LAGS = (24, 96)
# Slow chains with this many rows each are summed in blocks, which leaves few lags to look at.
_LONG, _BLOCK = 2**14, 8
# Weights that favour the centre can beat Kish's size, but not by more than about this.
_LUCK = 2.0


def geyer_time(rho: Floats) -> float | None:
    """Geyer's (1992) initial monotone sequence."""
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(axis=1)
    ended = np.flatnonzero(pairs <= 0)
    return float(2 * np.minimum.accumulate(pairs[: ended[0]]).sum() - 1) if len(ended) else None


def sokal_time(rho: Floats, factor: float) -> float | None:
    """Sokal's (1997) window: the first lag that exceeds `factor` times the running estimate."""
    times = 2 * np.cumsum(rho) - 1
    # Alternating correlations make the estimate small long before they have died away.
    shortest = 2 * np.abs(rho[:3]).sum() - 1
    ended = np.flatnonzero(np.arange(len(rho)) >= factor * np.maximum(times, shortest))
    return float(times[ended[0]]) if len(ended) else None


def lagged_products(chains: Sequence[Floats]) -> Floats:
    """The sums of y[t] y[t + lag] within chains, for every lag up to the longest chain."""
    longest = max(map(len, chains))
    size = 1 << (2 * longest - 1).bit_length()
    power = sum(np.abs(np.fft.rfft(chain, size)) ** 2 for chain in chains)
    return np.fft.irfft(power, size)[:longest]


def _first_products(chains: Sequence[Floats], count: int) -> Floats:
    """The first `count` of those sums, as two matrix products of the chains cut into rows."""
    # At least one row of zeros follows each chain, so that no product joins two of them.
    starts = np.cumsum([0, *(chain.shape[-1] // count + 2 for chain in chains)])
    leading = chains[0].shape[:-1]
    rows = np.zeros((*leading, starts[-1], count))
    flat = rows.reshape(*leading, -1)
    for start, chain in zip((starts * count).tolist(), chains, strict=False):
        flat[..., start : start + chain.shape[-1]] = chain
    earlier = rows[..., :-1, :]
    pairs = np.concatenate([earlier.swapaxes(-1, -2) @ x for x in (earlier, rows[..., 1:, :])], -1)
    lags = np.arange(count)
    return pairs[..., lags[:, None], lags[:, None] + lags].sum(axis=-2)


class EffectiveSize:
    """The number of independent draws whose mean is as precise as a weighted mean.

    Rows hold the chains one after another, and a new one starts at each of `boundaries`. The
    error of the mean is the sum of w (x - mean), so the autocorrelation of that series serves
    repeat counts and importance weights alike. The mean is shared, so chains that disagree
    count as correlated.
    """

    def __init__(
        self, weight: Floats, boundaries: Sequence[int] = (), window: Window = geyer_time
    ) -> None:
        self._weight = weight / weight.sum()
        self._kish_size = weighted.kish_size(weight)
        self._chains = [slice(*ends) for ends in pairwise([0, *boundaries, len(weight)])]
        self._window = window

    def __call__(self, x: Floats, *, spread: bool = False) -> float:
        """With `spread`, that of the squared deviations if it is lower. NaN for a constant."""
        return float(self.of_each(x[None], spread=spread)[0])

    def of_each(self, series: Floats, *, spread: bool = False) -> Floats:
        """The same for each row. Short ones take far less time together."""
        deviation = np.subtract(series, series[:, :1], order="C", dtype=float)
        deviation -= np.einsum("i,ki->k", self._weight, deviation)[:, None]
        largest = np.maximum(deviation.max(axis=1), -deviation.min(axis=1))
        varies = (largest > 0) & (largest < np.inf)
        deviation[~varies] = 0.0
        deviation *= 1 / np.where(varies, largest, 1.0)[:, None]
        sizes = self._of_centred(deviation)
        if not spread:
            return sizes
        deviation *= deviation
        deviation -= np.einsum("i,ki->k", self._weight, deviation)[:, None]
        return np.fmin(sizes, self._of_centred(deviation))

    def _of_centred(self, deviation: Floats) -> Floats:
        series = deviation * self._weight
        power, time = np.einsum("ki,ki->k", series, series), np.full(len(series), np.nan)
        first = _first_products([series[:, at] for at in self._chains], _DIRECT_LAGS[0])
        for row in np.flatnonzero(power):
            found = self._window(first[row] / first[row, 0])
            if found is None:
                found = self._time([series[row, at] for at in self._chains], first[row])
            time[row] = found
        # Antithetic chains do beat independent draws, but a short sum can overstate by how much.
        time = np.maximum(time, 1 / np.log10(max(series.shape[1], 10)))
        sizes = np.einsum("ki,ki->k", series, deviation) / (time * power)
        # One long stay near the mean adds nothing to the series, yet it is a single draw.
        return np.maximum(1.0, np.minimum(sizes, _LUCK * self._kish_size / np.minimum(time, 1.0)))

    def _time(self, chains: Sequence[Floats], known: Floats | tuple[()] = ()) -> float:
        for count in _DIRECT_LAGS:
            sums = np.asarray(known) if len(known) == count else _first_products(chains, count)
            if (time := self._window(sums / sums[0])) is not None:
                return time
            if min(map(len, chains)) > _LONG:
                return self._time_of_blocks(chains, sums[0])
        products = lagged_products(chains)
        time = self._window(np.concatenate([products / products[0], np.zeros(4)]))
        return float(len(products)) if time is None else time

    def _time_of_blocks(self, chains: Sequence[Floats], power: float) -> float:
        """The variance of a series' sum, its time times its power, is that of its block sums."""
        blocks = [np.add.reduceat(chain, np.arange(0, len(chain), _BLOCK)) for chain in chains]
        return self._time(blocks) * sum(np.einsum("i,i->", b, b) for b in blocks) / power
