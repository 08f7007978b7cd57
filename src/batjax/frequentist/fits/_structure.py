"""What likelihoods know of themselves beyond values and gradients, joined for an experiment."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from batjax.densities import Layout
from batjax.frequentist.fits._experiment import Experiment, Term
from batjax.frequentist.fits._frame import Information
from batjax.optimization import tabulate


class Structure(NamedTuple):
    """Of one likelihood, by the positions in its own `layout`, constants included."""

    layout: Layout
    start: np.ndarray
    # The Fisher matrix, without the auxiliary measurements.
    information: Callable[[np.ndarray], Information]
    # Which numbers have a corner at 0.
    kinked: np.ndarray
    # Which may have a second minimum nearby, and the places beside which one lies.
    bent: Callable[[], np.ndarray]
    roots: Callable[[], Sequence[tuple[int, float]]]


class _Placed(NamedTuple):
    structure: Structure
    # For each of its numbers the position among the experiment's, or -1 and the constant's value.
    positions: np.ndarray
    constants: np.ndarray

    @staticmethod
    def of(experiment: Experiment, term: Term) -> "_Placed | None":
        """None also if it reads a derived parameter."""
        entries, free = experiment.parameters.levels.entries, experiment.parameters.layout
        if not term.outcomes.structure or any(
            entries[x].parents is not None for x in term.names.values()
        ):
            return None
        structure = term.outcomes.structure()
        positions, constants = np.full(len(structure.start), -1), structure.start.copy()
        for own, at in structure.layout.slices.items():
            if (name := term.names[own]) in free.slices:
                positions[at] = np.r_[free.slices[name]]
            else:
                constants[at] = np.ravel(entries[name].source)
        return _Placed(structure, positions, constants)

    def spread(self, own: np.ndarray, other: np.ndarray) -> np.ndarray:
        """`other`, with its own values where it has any."""
        found, used = other.copy(), self.positions >= 0
        found[self.positions[used]] = own[used]
        return found

    def slopes(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        """A row for each of the experiment's numbers, and which of those are local."""
        used = self.positions >= 0
        own = self.structure.information(np.where(used, x[self.positions], self.constants))
        if not own.local.any():
            rows = np.zeros((len(x), own.slopes.shape[1]))
            rows[self.positions[used]] = own.slopes[used]
            return rows, np.zeros(len(x), bool)
        places = self.positions[np.argsort(own.local, kind="stable")]
        taken = np.flatnonzero(places >= 0)
        scatter = sparse.csr_array(
            (np.ones(len(taken)), (places[taken], taken)), (len(x), len(places))
        )
        rows = scatter @ sparse.vstack([sparse.csr_array(own.slopes), own.local_slopes])
        return rows, self.spread(own.local, np.zeros(len(x), bool))


class Joined:
    """For an experiment of which at least one term has a structure: `Joined.of(experiment)`."""

    def __init__(self, experiment: Experiment, placed: list[_Placed], plain: list[Term]) -> None:
        self._experiment, self._placed, self._terms = experiment, placed, plain
        own = experiment.parameters
        self.start, self._unit = own.centre, own.unit
        self._none = np.zeros(own.layout.size, bool)
        # The numbers of the terms that have no structure.
        self.plain, self.kinked = self._none.copy(), self._any(lambda structure: structure.kinked)
        for name in {name for term in plain for name in term.names.values()} & {*own.layout.names}:
            self.plain[own.layout.slices[name]] = True
        for part in placed:
            self.start = part.spread(part.structure.start, self.start)

    @staticmethod
    def of(experiment: Experiment) -> "Joined | None":
        pairs = [(term, _Placed.of(experiment, term)) for term in experiment.terms]
        if not (placed := [part for _, part in pairs if part]) or not experiment.has_gradient:
            return None
        return Joined(experiment, placed, [term for term, part in pairs if not part])

    def _any(self, flags: Callable[[Structure], np.ndarray]) -> np.ndarray:
        return np.any([part.spread(flags(part.structure), self._none) for part in self._placed], 0)

    @cached_property
    def bent(self) -> np.ndarray:
        return self._any(lambda structure: structure.bent())

    @cached_property
    def roots(self) -> list[tuple[int, float]]:
        found = (
            (int(part.positions[at]), x)
            for part in self._placed
            for at, x in part.structure.roots()
        )
        return [pair for pair in found if pair[0] >= 0]

    def _plain_slopes(self, x: np.ndarray) -> np.ndarray:
        """A root of the other terms' Hessian. That of the observed data serves toys as well."""
        experiment, at = self._experiment, np.flatnonzero(self.plain)

        def value(_: Any, x: jax.Array) -> Any:
            p = experiment.parameters.point(x)
            return sum(term.log_likelihood(p, term.outcomes.observed) for term in self._terms)

        steps = 1e-6 * self._unit[at]
        steps = np.where(x[at] + 2 * steps > experiment.parameters.limits[1, at], -steps, steps)
        rows = np.tile(x, (len(at) + 1, 1))
        rows[:, at] += steps + np.vstack([0 * steps, np.diag(steps)])
        table = tabulate(experiment.staged("plain", jax.value_and_grad(value, 1), (), x), rows)[
            :, 1 + at
        ]
        scaled = np.nan_to_num((table[1:] - table[0]) / steps[:, None], posinf=0, neginf=0)
        values, axes = np.linalg.eigh(
            (scaled + scaled.T) / 2 * np.outer(self._unit[at], self._unit[at])
        )
        found = np.zeros((len(x), len(at)))
        found[at] = axes * np.sqrt(abs(values)) / self._unit[at, None]
        return found

    def information(self, x: np.ndarray) -> Information:
        blocks, flags = map(list, zip(*(part.slopes(x) for part in self._placed), strict=True))
        blocks += [self._plain_slopes(x)] if self.plain.any() else []
        local = np.any(flags, axis=0) & ~self.plain
        constraints = self._experiment.parameters.is_measured / self._unit**2
        if not np.any(flags):
            return Information(local, np.hstack(blocks), None, constraints)
        rows = sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
        shared, own = (rows[np.flatnonzero(mask)] for mask in (~local, local))
        return Information(local, shared.toarray(), sparse.csr_array(own), constraints)
