"""Whether the chains of a burn-in agree."""

import numpy as np

from batjax.exploration.kernels import DENSE_LIMIT, Cycle, Note, positions
from batjax.exploration.sizing import suitable_test
from batjax.samples import ChainRows, ConvergenceTest, judge

# In more dimensions, noise alone keeps the worst of all directions off until cycles are long.
_MOST_DIRECTIONS = 40
# Among very many coordinates, this share must pass the test, and the rest one so much milder.
_PASSING_SHARE, _MILDER = 0.9, 10


class Agreement:
    """Judges each cycle. Among very many coordinates cycles are short, so it pools the later ones.

    The worst of thousands passes a test only once the chains are long, though they have long since
    forgotten their starts. The final samples are held to the test itself.
    """

    def __init__(self, test: ConvergenceTest) -> None:
        self._test = test
        # For each cycle, as (chain, column): the means and the variances.
        self._moments: list[tuple[np.ndarray, np.ndarray]] = []
        self._count = 0

    def forget(self) -> None:
        """For when the coordinates have changed."""
        self._moments, self._count = [], 0

    def disagreement(self, cycle: Cycle, *, is_bent: bool) -> str | None:
        """On a bend the slow direction lies across the coordinates, so the test stays as it is."""
        if cycle.ndim > DENSE_LIMIT:
            return self._among_many(cycle)
        test = self._test if is_bent else suitable_test(self._test, cycle.ndim, _MOST_DIRECTIONS)
        weight = np.full(len(cycle.records), cycle.thin)
        if verdict := judge(test, [ChainRows(x, weight) for x in cycle.position.swapaxes(0, 1)]):
            return None
        return (
            f"the chains disagree ({type(test).__name__} gives {verdict.value:.3g}, "
            f"above {verdict.threshold})"
        )

    def _among_many(self, cycle: Cycle) -> str | None:
        parts = positions(cycle.records, cycle.ndim), cycle[Note.LOGP]
        mean = np.column_stack([x.mean(axis=0) for x in parts])
        variance = np.column_stack([x.var(axis=0) for x in parts])
        self._count += 1
        self._moments = [*self._moments, (mean, variance)][-(1 + self._count // 2) :]
        means, variances = map(np.array, zip(*self._moments, strict=True))
        within = (variances.mean(axis=0) + means.var(axis=0)).mean(axis=0)
        ratios = 1 + np.nan_to_num(means.mean(axis=0).var(axis=0, ddof=1) / within, nan=np.inf)
        threshold = self._test.threshold
        for value, limit in (
            (np.quantile(ratios, _PASSING_SHARE, method="lower"), threshold),
            (ratios.max(), 1 + _MILDER * (threshold - 1)),
        ):
            if value > limit:
                return (
                    f"the chains disagree (a ratio of variances is {value:.3g}, above {limit:.3g})"
                )
        return None
