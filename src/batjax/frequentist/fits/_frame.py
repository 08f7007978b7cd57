"""Steps of about one standard deviation, from the Fisher matrix of a binned likelihood.

A parameter of one bin meets few others. Many such `local` ones are eliminated block by block, so
that time and memory grow only linearly with their number.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

_NEAR = 0.5
_RIDGE = 1e-10


class Information(NamedTuple):
    """The Fisher matrix is `slopes @ slopes.T + diag(constraints)`."""

    local: np.ndarray
    # A row for each parameter that is not local, and sparse rows for those that are.
    slopes: np.ndarray
    local_slopes: Any
    constraints: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        found = self.constraints.copy()
        found[~self.local] += np.sum(self.slopes**2, axis=1)
        if self.local.any():
            found[self.local] += self.local_slopes.multiply(self.local_slopes).sum(axis=1)
        return found

    def of_free(self, free: np.ndarray, more: np.ndarray) -> "Information":
        """For some of the parameters, with `more` on the diagonal."""
        local, rows = self.local, self.local_slopes
        rows = rows[np.flatnonzero(free[local])] if local.any() else rows
        return Information(
            local[free], self.slopes[free[~local]], rows, self.constraints[free] + more
        )


def _dense_frame(fisher: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps as columns, and which parameters are near a bound."""
    if not len(room):
        return fisher, room > 0
    unit = np.diag(fisher) ** -0.5
    matrix = fisher * np.outer(unit, unit) + _RIDGE * np.eye(len(unit))
    covariance = linalg.cho_solve(linalg.cho_factor(matrix), np.eye(len(unit)))
    near = room < _NEAR * unit * np.sqrt(np.diag(covariance))
    rest, frame = np.ix_(~near, ~near), np.diag(near.astype(float))
    if not near.all():
        root = linalg.solve_triangular(linalg.cholesky(matrix[rest]), np.eye(np.sum(~near)))
        frame[rest] = root
        frame[np.ix_(~near, near)] = -root @ (root.T @ matrix[np.ix_(~near, near)])
    columns = frame[:, near]
    frame[:, near] /= np.sqrt(np.sum(columns * (matrix @ columns), axis=0))
    return unit[:, None] * frame, near


def _inverse_root(matrix: Any) -> Any:
    """R with R Rᵀ the inverse of a sparse matrix that falls into small blocks."""
    block = connected_components(matrix, directed=False)[1]
    sizes, order = np.bincount(block)[block], np.argsort(block, kind="stable")
    entries = []
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        rows, columns = (
            x.ravel() for x in np.broadcast_arrays(members[..., None], members[:, None])
        )
        blocks = np.asarray(matrix[rows, columns]).reshape(-1, size, size)
        roots = np.linalg.inv(np.linalg.cholesky(blocks * (1 + _RIDGE * np.eye(size)))).mT
        entries.append((roots.ravel(), rows, columns))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), matrix.shape)


class Frame:
    """`room` is each parameter's distance from its nearer bound.

    One that is `near` it is moved by its own step alone, of the size in `lengths`, so that its
    bounds remain a box.
    """

    def __init__(self, information: Information, room: np.ndarray) -> None:
        local, slopes, local_slopes, constraints = information
        self._local, self._has_local = local, bool(local.any())
        self.near, self.lengths = np.zeros(len(room), bool), np.ones(len(room))
        if self._has_local:
            own = information.diagonal[local]
            near = self.near[local] = room[local] < _NEAR * own**-0.5
            rows = sparse.csr_array(sparse.diags_array(1.0 * ~near) @ local_slopes)
            diagonal = sparse.diags_array(np.where(near, own, constraints[local]))
            self._root = _inverse_root(sparse.csr_array(rows @ rows.T + diagonal))
            self.lengths[local] = self._root.diagonal()
            # How the local parameters follow the others, and the slopes that this leaves.
            self._follow = -self._root @ (self._root.T @ (rows @ slopes.T))
            slopes = np.hstack(
                [slopes + (rows.T @ self._follow).T, self._follow.T * np.sqrt(constraints[local])]
            )
        fisher = slopes @ slopes.T + np.diag(constraints[~local])
        self._dense, self.near[~local] = _dense_frame(fisher, room[~local])
        self.lengths[~local] = np.diag(self._dense)

    def move(self, steps: np.ndarray) -> np.ndarray:
        """The change of the parameters for so many of each step."""
        if not self._has_local:
            return self._dense @ steps
        local, change = self._local, np.empty(len(steps))
        change[~local] = shared = self._dense @ steps[~local]
        change[local] = self._root @ steps[local] + self._follow @ shared
        return change

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the parameters as one by the steps."""
        if not self._has_local:
            return gradient @ self._dense
        local, slopes = self._local, np.empty(len(gradient))
        slopes[local] = self._root.T @ gradient[local]
        slopes[~local] = (gradient[~local] + gradient[local] @ self._follow) @ self._dense
        return slopes
