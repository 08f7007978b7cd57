"""A line shape smeared by a resolution, within a range."""

from itertools import product
from typing import Any

import numpy as np

from batjax.distributions.combinators._convolution_tables import parts_of, tabulated, within
from batjax.distributions.combinators._normalized import range_of
from batjax.distributions.core import Distribution, DistributionLike, Support, as_distribution
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics import logsumexp
from batjax.numerics.dispatch import Array

# For the interpolation's error in the log-density, averaged over the distribution.
_ALLOWED = 1e-3


def _operand(role: str, d: DistributionLike) -> Distribution:
    d = as_distribution(d)
    if d.shape or d.support.discrete or d.support.period is not None:
        raise ModelError(
            f"Convolved: `{role}` must be one continuous distribution on the line; got {d!r:.80}."
        )
    return d._on_host()


class Convolved(Distribution):
    """The sum of variates from `d` and `resolution`, given that it lies from `lower` to `upper`.

    Each of the two has one peak, or is a mixture of such. The logarithm is interpolated on
    `panels` pieces around each peak and each end of a support. If they are too few, that is an
    error, or NaN under a trace. The attribute `base` holds `d`.
    """

    batch_shape = ()

    def __init__(
        self,
        d: DistributionLike,
        resolution: DistributionLike,
        lower: Array,
        upper: Array,
        panels: int = 16,
    ) -> None:
        self.base, self.resolution = _operand("d", d), _operand("resolution", resolution)
        self.lower, self.upper = range_of("Convolved", lower, upper, finite=True)
        if not isinstance(panels, int) or panels < 1:
            raise ModelError(f"Convolved: `panels` must be a positive integer; got {panels!r}.")
        self.panels = panels
        with np.errstate(all="ignore"):
            self._tabulate()

    def _tabulate(self) -> None:
        support = self.support
        if not xp.is_traced(support) and not support.lower < support.upper:
            raise ModelError(f"{self!r} is invalid: the range holds no probability.")
        pairs = product(parts_of(self.base), parts_of(self.resolution))
        tables, masses, errors = zip(
            *(tabulated(*pair, self.lower, self.upper, self.panels) for pair in pairs), strict=True
        )
        total = logsumexp(xp.stack(masses))
        error = sum(xp.exp(mass - total) * x for mass, x in zip(masses, errors, strict=True))
        if not xp.in_jax(error) and not error < _ALLOWED:
            raise ModelError(
                f"{self!r} has more detail than {self.panels} panels resolve. Raise `panels`, or "
                "write it as a mixture of single peaks."
            )
        self._tables = tables
        self._log_shares = xp.where(error < _ALLOWED, xp.stack(masses) - total, np.nan)

    def _argument(self, name: str) -> Any:
        return self.base if name == "d" else super()._argument(name)

    @property
    def support(self) -> Support:
        parts = self.base.support, self.resolution.support
        return Support(
            xp.maximum(self.lower, parts[0].lower + parts[1].lower),
            xp.minimum(self.upper, parts[0].upper + parts[1].upper),
        )

    def _logpdf(self, x: Array) -> Array:
        if len(self._tables) == 1:
            return self._tables[0].log_density(x, self.panels) + self._log_shares[0]
        terms = []
        for k, table in enumerate(self._tables):
            inner = within(x, table.grids[0].lower, table.upper)
            found = xp.where(inner == x, table.log_density(inner, self.panels), -np.inf)
            terms.append(found + self._log_shares[k])
        return logsumexp(xp.stack(terms))
