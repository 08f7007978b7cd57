"""A line shape smeared by a resolution, within a range."""

from itertools import product
from typing import Any

import numpy as np

from batjax.distributions.combinators._convolution_tables import (
    has_known_peak,
    parts_of,
    tabulated,
    within,
)
from batjax.distributions.combinators._normalized import range_of
from batjax.distributions.core import Distribution, DistributionLike, Support, as_distribution
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics import logsumexp
from batjax.numerics.dispatch import Array
from batjax.staging import Doubt, check_at_result

# For the interpolation's error in the log-density, averaged over the distribution.
_ALLOWED = 1e-3
# The share of the probability that an integral may get wrong, and the places that test it.
_MISPLACED, _PROBES = 5e-3, 400
_FAULT = "misplaces a part of the probability, as it does for a shape with several narrow peaks"
_REMEDY = "Write the shape as a MixtureModel of single peaks."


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
        tables, masses, errors = self._parts()
        total = logsumexp(masses)
        error = xp.sum(xp.exp(masses - total) * errors)
        if not xp.in_jax(error) and not error < _ALLOWED:
            raise ModelError(
                f"{self!r} has more detail than {self.panels} panels resolve. Raise `panels`, or "
                "write it as a mixture of single peaks."
            )
        self._tables = tables
        self._log_shares = xp.where(error < _ALLOWED, masses - total, np.nan)
        if not all(has_known_peak(x.d) for d in (self.base, self.resolution) for x in parts_of(d)):
            self._check_integral(total)

    def _parts(self, finer: int = 1) -> tuple[tuple[Any, ...], Array, Array]:
        """For each pair of peaks a table, its log-probability and its error."""
        pairs = product(parts_of(self.base), parts_of(self.resolution))
        found = (tabulated(*pair, self.lower, self.upper, self.panels, finer) for pair in pairs)
        tables, masses, errors = zip(*found, strict=True)
        return tables, xp.stack(masses), xp.stack(errors)

    def _check_integral(self, log_mass: Array) -> None:
        """More nodes show a second peak, and the cdf counts even one that slips between them."""
        d, log_mass = xp.stop_gradient((self, log_mass))
        even, ends = (np.arange(_PROBES) + 0.5) / _PROBES, d.support
        tables, masses, _ = d._parts(finer=6)
        x = ends.lower + (ends.upper - ends.lower) * even
        rough, fine = xp.exp(d._logpdf(x)), xp.exp(d._sum(tables, masses - log_mass, x))
        shifts = d.resolution.quantile(even)
        mass = xp.mean(d.base.cdf(d.upper - shifts) - d.base.cdf(d.lower - shifts))
        wrong = xp.sum(abs(rough - fine)) > _MISPLACED * xp.sum(fine)
        wrong = wrong | (abs(mass - xp.exp(log_mass)) > _MISPLACED)
        if xp.is_traced(wrong):
            check_at_result(
                lambda seen: Doubt(f"Convolved {_FAULT} {seen.where()}. {_REMEDY}"), wrong
            )
        elif wrong:
            raise ModelError(f"{self!r} {_FAULT}. {_REMEDY}")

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
        return self._sum(self._tables, self._log_shares, x)

    def _sum(self, tables: tuple[Any, ...], log_shares: Array, x: Array) -> Array:
        if len(tables) == 1:
            return tables[0].log_density(x, self.panels) + log_shares[0]
        terms = []
        for k, table in enumerate(tables):
            inner = within(x, table.grids[0].lower, table.upper)
            found = xp.where(inner == x, table.log_density(inner, self.panels), -np.inf)
            terms.append(found + log_shares[k])
        return logsumexp(xp.stack(terms))
