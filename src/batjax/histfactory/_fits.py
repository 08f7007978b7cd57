"""Maximum-likelihood fits that use what is known of a workspace's structure."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from batjax.errors import ConvergenceError
from batjax.execution import single_threaded_blas
from batjax.histfactory._branches import lowest_branch
from batjax.histfactory._frame import Information
from batjax.histfactory._interpolation import KINKED, factor_roots
from batjax.histfactory._minimize import Loss, Minimum, minimize
from batjax.histfactory._model import Model, Templates
from batjax.histfactory._parameters import Elements

Bounds = tuple[np.ndarray, np.ndarray]

# Below this share of its count, an expectation is penalised by a parabola, so that a line search
# which steps to negative yields finds its way back.
_FLOOR = 1e-8
# Up to this many parameters of single bins, dense matrices are quicker.
_MOST_DENSE = 150
# A systematic that bends the yields by less than this χ² needs a pull of 5 σ to make a second peak.
_STRAIGHT = 3e-3
_MOST_ROOTS = 16


@contextmanager
def fitting() -> Iterator[None]:
    with jax.enable_x64(True), single_threaded_blas():
        yield


def _poisson_loss(counts: jax.Array | np.ndarray, expected: jax.Array) -> jax.Array:
    ratio = jnp.where(counts > 0, expected / jnp.where(counts > 0, counts, 1.0), 1.0)
    kept = jnp.where(ratio < _FLOOR, _FLOOR, ratio)
    short = (kept - ratio) / _FLOOR
    loss = counts * (ratio - 1 - jnp.log(kept) + short + 0.5 * short**2)
    return jnp.where(counts > 0, loss, expected)


@jax.jit
def _evaluate(theta: jax.Array, model: Model, templates: Any, observed: Any, own: Elements) -> Any:
    """Half the deviance, its gradient and the expected counts, in one array."""

    def loss(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        expected = model.expected(templates, theta)
        normal = jnp.where(own.normal, 0.5 * ((theta - own.auxdata) / own.scale) ** 2, 0.0)
        poisson = jnp.where(own.poisson, _poisson_loss(own.auxdata, theta * own.scale), 0.0)
        return jnp.sum(_poisson_loss(observed, expected)) + jnp.sum(normal + poisson), expected

    (value, expected), gradient = jax.value_and_grad(loss, has_aux=True)(theta)
    return jnp.concatenate([value[None], gradient, expected])


_rows = jax.jit(Model.rows)


class Fits:
    """To one data set, whose auxiliary data are in `elements`. Use it within `fitting()`."""

    def __init__(
        self, model: Model, templates: Templates, observed: np.ndarray, elements: Elements
    ) -> None:
        self._model, self._templates, self._own = model, templates, elements
        self._arguments = jax.device_put((model, templates, observed, elements))
        local = np.isin(np.arange(len(elements.start)), model.bin_factors)
        self._local = local & (local.sum() > _MOST_DENSE)
        self._loss = Loss(self._objective, self.information, model.kinked(len(local)))

    def _objective(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        packed = np.asarray(_evaluate(theta, *self._arguments))
        return packed[0], packed[1 : 1 + len(theta)]

    def expected(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(_evaluate(theta, *self._arguments))[1 + len(theta) :]

    def _with(self, theta: np.ndarray, index: int, value: float) -> np.ndarray:
        moved = theta.copy()
        moved[index] = value
        return self.expected(moved)

    def _local_slopes(self, theta: np.ndarray, weight: np.ndarray) -> Any:
        """A yield is proportional to each of its factors."""
        factors = np.where(self._local & (theta == 0), 1e-10, theta)
        yields = np.asarray(_rows(*self._arguments[:2], factors)).ravel()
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
        constraints = own.normal / own.scale**2 + own.poisson * own.scale
        local_slopes = self._local_slopes(theta, weight) if local.any() else None
        return Information(local, slopes * weight, local_slopes, constraints)

    @cached_property
    def _bent(self) -> np.ndarray:
        """The systematics whose two variations do not mirror each other."""
        own, found = self._own, np.zeros(len(self._local), bool)
        for index in np.flatnonzero(self._model.interpolated(len(found)) & ~own.fixed).tolist():
            down, nominal, up = (self._with(own.start, index, x) for x in (-1, 0, 1))
            bend = (up + down) / 2 - nominal
            found[index] = np.sum(bend**2 / np.maximum(nominal, 1.0)) > _STRAIGHT
        return found

    @cached_property
    def _roots(self) -> list[tuple[int, float]]:
        """Parameters, and the values nearest to 0 at which one of their factors vanishes."""
        if self._model.normsys_code in KINKED:
            return []
        owners, table = self._model.normsys_parameter.ravel(), self._templates["normsys"]
        found = factor_roots(table.reshape(len(table), -1))
        # Right on a root, the slope of a product would be 0 times infinity.
        roots = {(int(owners[column]), float(root) + 1e-14) for column, root in found}
        return sorted(roots, key=lambda pair: abs(pair[1]))[:_MOST_ROOTS]

    def local(self, starts: list[np.ndarray], bounds: Bounds) -> Minimum:
        """The lowest of the minima that these starts lead to."""
        fits, errors = [], []
        for index, start in enumerate(starts):
            if not any(np.allclose(start, earlier, 1e-6, 1e-6) for earlier in starts[:index]):
                try:
                    fits.append(minimize(self._loss, start, *bounds))
                except ConvergenceError as error:
                    errors.append(error)
        if not fits:
            raise errors[0]
        return min(fits, key=lambda fit: fit.value)

    def lowest(self, fit: Minimum, bounds: Bounds) -> Minimum:
        """`fit`, or a better one on another branch. None beats a deviance of 0."""
        if abs(fit.value) < 1e-9:
            return fit
        return lowest_branch(self._loss, fit, bounds, self._bent, self._roots)
