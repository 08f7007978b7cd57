"""Weighted samples with their log-densities."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import UNNAMED, Point, VarShape
from batjax.errors import ModelError
from batjax.numerics import Seed, weighted
from batjax.samples._anesthetic import to_anesthetic
from batjax.samples._derived import DataModel, Periods, derive, p_value, predictive, propagate
from batjax.samples._exchange import from_arviz, to_arviz, to_pandas
from batjax.samples._getdist import to_getdist
from batjax.samples._intervals import Interval, check_level
from batjax.samples._marginal import marginal_of
from batjax.samples._quantile_error import quantile_errors
from batjax.samples._summary import Answer, Summary, summarize
from batjax.samples._table import Origin, SampleTable


class DensitySampleVector:
    """Samples `v`, the log-density `logd` at each, their `weight`, and further columns in `info`.

    `v` maps names to arrays with the sample axis first, or is one such array. After MCMC, weights
    are repeat counts, `info["chainid"]` tells the chain, and each chain's rows are in order.
    Every statistic honours the weights, of which only the ratios matter. `logd` is NaN, or None
    as a whole, where it is not known.
    """

    def __init__(
        self,
        v: Point,
        logd: ArrayLike | None,
        weight: ArrayLike | None = None,
        info: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self._hold(SampleTable.checked(v, logd, weight, info))

    def _hold(self, table: SampleTable) -> None:
        self._entries, self._origin = table.entries, table.origin
        self.v: Point = table.entries if table.named else table.entries[UNNAMED]
        self.logd, self.weight, self.info = table.logd, table.weight, table.info

    @property
    def _table(self) -> SampleTable:
        # Made afresh, since users may assign to the columns.
        named = isinstance(self.v, dict)
        return SampleTable(self._entries, named, self.logd, self.weight, self.info, self._origin)

    def __len__(self) -> int:
        return len(self.logd)

    def __getitem__(self, rows: Any) -> "DensitySampleVector":
        """Some of the rows, by a slice, a mask or indices."""
        first = rows[0] if isinstance(rows, list | tuple) and rows else rows
        if isinstance(first, str):
            raise TypeError(
                f"Samples are indexed by row; for a parameter, write .v[{first!r}]. Summaries and "
                "plots take a list of names."
            )
        return vector_of(self._table.rows([rows] if isinstance(rows, int | np.integer) else rows))

    def __iter__(self) -> NoReturn:
        # Otherwise NumPy would walk through them as a sequence of sequences, without end.
        raise TypeError("Samples are no array: use their .v, and their .weight with it.")

    def __repr__(self) -> str:
        return f"DensitySampleVector({len(self)} samples, varshape={self.varshape})"

    @property
    def varshape(self) -> VarShape:
        """A dict from each name to its shape in one sample, or one shape if unnamed."""
        return self._table.varshape

    @property
    def labels(self) -> tuple[str, ...]:
        """One label for each number in a sample, such as "B[0]": the rows of `cov()`."""
        return self._table.layout.labels

    def mean(self) -> Point:
        """The weighted mean, shaped like a point."""
        return self._table.located(weighted.mean)

    def var(self) -> Point:
        """The weighted variance, shaped like a point."""
        return self._table.each(weighted.var)

    def std(self) -> Point:
        """The weighted standard deviation, shaped like a point."""
        return self._table.each(lambda x, weight: np.sqrt(weighted.var(x, weight)))

    def median(self) -> Point:
        """The weighted median, shaped like a point."""
        return self.quantile(0.5)

    def mode(self) -> Point:
        """The sample of highest density. `bat_findmode` finds the maximum itself."""
        logd = np.where((self.weight > 0) & ~np.isnan(self.logd), self.logd, -np.inf)
        if logd.max() == -np.inf:
            raise ModelError(
                "These samples have no log-densities, so none of them is the best. "
                "bat_marginalmode gives the peak of each marginal."
            )
        return self._table.point(int(np.argmax(logd)))

    def quantile(self, q: ArrayLike) -> Point:
        """Quantiles at the level `q`, shaped like a point; several levels give a leading axis."""
        return self._table.located(lambda x, weight: weighted.quantile(x, q, weight))

    def quantile_error(self, q: ArrayLike) -> Point:
        """The Monte Carlo error of `quantile(q)`, and so of a limit at that level.

        It is infinite where less than one effective sample lies beyond the quantile.
        """
        return quantile_errors(self._table, q)

    def cov(self) -> np.ndarray:
        """The covariance matrix of all numbers in a sample, in the order of `labels`."""
        return self._table.cov()

    def summary(
        self,
        names: str | Sequence[str] | None = None,
        *,
        levels: float | Sequence[float] = 0.683,
        limits: float | Sequence[float] = (),
        mode: Point | Answer | None = None,
    ) -> Summary:
        """Estimates and diagnostics, with smallest intervals at `levels` and one-sided `limits`.

        `names` chooses parameters or labels. The global mode is the best sample, unless `mode` is
        a point or a `bat_findmode` result.
        """
        return summarize(self._table, names, levels, limits, mode)

    def smallest_intervals(self, name: str | None = None, level: float = 0.683) -> list[Interval]:
        """The `(lower, upper)` pairs of least total length that hold the probability `level`.

        `name` is a label, such as "S" or "B[0]". Intervals are split only at dips in the density
        that are too deep for Monte Carlo noise.
        """
        return marginal_of(self._table, self._table.finite(name)).smallest(level)

    def upper_limit(self, name: str | None = None, level: float = 0.9) -> float:
        """The value below which the parameter `name` lies with the probability `level`."""
        return float(weighted.quantile(self._table.finite(name), check_level(level), self.weight))

    def lower_limit(self, name: str | None = None, level: float = 0.9) -> float:
        """The value above which the parameter `name` lies with the probability `level`."""
        return self.upper_limit(name, 1 - check_level(level))

    def derive(
        self, f: Callable[[Point], Any], *, name: str | None = None, periodic: Periods = None
    ) -> "DensitySampleVector":
        """These samples with further entries: the dict that `f(p)` gives at each of them.

        Any other value of `f` is stored under `name`, which defaults to that of the function.
        `periodic` is the range `(lower, upper)` of one turn of an angle, or a dict of such by name.
        """
        return vector_of(derive(self._table, f, name, periodic))

    def propagate(
        self, f: Callable[[Point, Any], Any], x: ArrayLike, *, nsamples: int = 10_000
    ) -> "DensitySampleVector":
        """Samples of the curve `f(p, x)`, at most `nsamples`: ask for their `mean()` or `std()`."""
        return vector_of(propagate(self._table, f, x, nsamples))

    def predictive(
        self, model: DataModel, *, nsamples: int = 4000, seed: Seed | None = None
    ) -> np.ndarray | list[np.ndarray]:
        """`nsamples` posterior predictive data sets, drawn from `seed`, along a first axis.

        `model(p)` gives the distribution of the data. A likelihood helper, or a posterior made
        from one, will do as well. `ExtendedUnbinned` gives a list, as the lengths differ.
        """
        return predictive(self._table, model, nsamples, seed)

    def p_value(
        self,
        model: DataModel,
        observed: ArrayLike | None = None,
        *,
        statistic: Callable[[Point, Any], Any] | None = None,
        nsamples: int = 4000,
        seed: Seed | None = None,
    ) -> float:
        """The share of predictive data sets y whose `statistic(p, y)` reaches the observed one.

        The default statistic is the negative log-likelihood, or for `ExtendedUnbinned` on the line
        the deviance in bins. A likelihood helper knows `observed`.
        `model`, `nsamples` and `seed` are as for `predictive`.
        """
        return p_value(self._table, model, observed, statistic, nsamples, seed)

    def to_pandas(self) -> Any:
        """A data frame with a column for each label, then `logd`, `weight` and those of `info`."""
        return to_pandas(self._table)

    def to_getdist(self, *, labels: Mapping[str, str] | None = None) -> Any:
        """GetDist's `MCSamples`, with the weights, the chains, and the prior's ranges and periods.

        `labels` maps labels of these samples to LaTeX.
        """
        return to_getdist(self._table, labels or {})

    def to_anesthetic(self, *, labels: Mapping[str, str] | None = None) -> Any:
        """anesthetic's `NestedSamples` for a whole nested run, and else its weighted `Samples`.

        `labels` maps labels of these samples to LaTeX.
        """
        return to_anesthetic(self._table, labels or {})

    def to_arviz(
        self, *, log_likelihood: DataModel | ArrayLike | Mapping[str, ArrayLike] | None = None
    ) -> Any:
        """The chains for ArviZ, with repeat counts expanded and other weights resampled.

        For `az.loo`, `log_likelihood` is a function of the parameters that gives one term for each
        observation, a likelihood helper, a posterior made from one, or an array of such terms.
        """
        return to_arviz(self._table, log_likelihood)

    @staticmethod
    def from_arviz(data: Any, *, logd: str | None = None) -> "DensitySampleVector":
        """The posterior group of ArviZ data. `logd` names the sampler statistic that holds it.

        The "lp" of another sampler is not taken unasked, as it usually includes a Jacobian.
        """
        return vector_of(from_arviz(data, logd))


def vector_of(table: SampleTable) -> DensitySampleVector:
    """The inverse of `SampleTable.of`."""
    samples = object.__new__(DensitySampleVector)
    samples._hold(table)
    return samples


def with_origin(samples: DensitySampleVector, origin: Origin) -> DensitySampleVector:
    other = copy.copy(samples)
    other._origin = origin  # noqa: SLF001
    return other
