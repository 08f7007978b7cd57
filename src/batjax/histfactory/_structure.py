"""What a fit can use of a workspace's structure: its Fisher matrix, kinks and branches."""

from typing import Any

import jax
import numpy as np
from scipy import sparse

from batjax.densities import Layout
from batjax.frequentist.fits import Information, Structure
from batjax.histfactory._interpolation import KINKED, factor_roots
from batjax.histfactory._model import Model, Templates
from batjax.histfactory._parameters import Elements

# Up to this many parameters of single bins, dense matrices are quicker.
_MOST_DENSE = 150
# A systematic that bends the yields by less than this χ² needs a pull of 5 σ to make a second peak.
_STRAIGHT = 3e-3
_MOST_ROOTS = 16

_rows, _expected = jax.jit(Model.rows), jax.jit(Model.expected)


class _Yields:
    """The expected counts as a function of all numbers of the parameters, fixed ones included."""

    def __init__(self, model: Model, templates: Templates, elements: Elements) -> None:
        self._model, self._templates, self._own = model, templates, elements
        self._arguments = jax.device_put((model, templates))
        local = np.isin(np.arange(len(elements.start)), model.bin_factors)
        self._local = local & (local.sum() > _MOST_DENSE)

    def expected(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(_expected(*self._arguments, theta))

    def _with(self, theta: np.ndarray, index: int, value: float) -> np.ndarray:
        moved = theta.copy()
        moved[index] = value
        return self.expected(moved)

    def _local_slopes(self, theta: np.ndarray, weight: np.ndarray) -> Any:
        """A yield is proportional to each of its factors."""
        factors = np.where(self._local & (theta == 0), 1e-10, theta)
        yields = np.asarray(_rows(*self._arguments, factors)).ravel()
        cell, owner, bins = self._model.cells_of_bin_factors(len(theta))
        place = np.cumsum(self._local)[owner] - 1, bins
        slopes = yields[cell] / factors[owner] * weight[bins]
        return sparse.csr_array((slopes, place), (self._local.sum(), len(weight)))

    def information(self, theta: np.ndarray) -> Information:
        """By differences, which need no second compilation."""
        own, local, centre = self._own, self._local, self.expected(theta)
        # A nearly empty bin would claim a curvature that the likelihood does not have.
        weight, slopes = np.maximum(centre, 1.0) ** -0.5, np.zeros((np.sum(~local), len(centre)))
        for row, index in enumerate(np.flatnonzero(~local).tolist()):
            if not own.fixed[index]:
                step = 1e-6 * (1 + abs(theta[index]))
                slopes[row] = (self._with(theta, index, theta[index] + step) - centre) / step
        local_slopes = self._local_slopes(theta, weight) if local.any() else None
        return Information(local, slopes * weight, local_slopes, np.zeros(len(theta)))

    def bent(self) -> np.ndarray:
        """The systematics whose two variations do not mirror each other."""
        own, found = self._own, np.zeros(len(self._local), bool)
        for index in np.flatnonzero(self._model.interpolated(len(found)) & ~own.fixed).tolist():
            down, nominal, up = (self._with(own.start, index, x) for x in (-1, 0, 1))
            bend = (up + down) / 2 - nominal
            found[index] = np.sum(bend**2 / np.maximum(nominal, 1.0)) > _STRAIGHT
        return found

    def roots(self) -> list[tuple[int, float]]:
        """Parameters, and the values nearest to 0 at which one of their factors vanishes."""
        if self._model.normsys_code in KINKED:
            return []
        owners, table = self._model.normsys_parameter.ravel(), self._templates["normsys"]
        found = factor_roots(table.reshape(len(table), -1))
        # Right on a root, the slope of a product would be 0 times infinity.
        roots = {(int(owners[column]), float(root) + 1e-14) for column, root in found}
        return sorted(roots, key=lambda pair: abs(pair[1]))[:_MOST_ROOTS]


def structure_of(model: Model, templates: Templates, layout: Layout, own: Elements) -> Structure:
    yields, kinked = _Yields(model, templates, own), model.kinked(layout.size)
    return Structure(layout, own.start, yields.information, kinked, yields.bent, yields.roots)
