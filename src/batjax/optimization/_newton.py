"""Quasi-Newton steps in the frame of the Hessian."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from batjax.densities import PosteriorDensity, Transform
from batjax.execution import WholeFit
from batjax.optimization._problem import Problem, tabulate
from batjax.optimization._search import LocalSearch
from batjax.optimization._whole import whole_search
from batjax.optimization.climbing import Box, Climber, Objective, Rules
from batjax.samples import Target
from batjax.staging import Staged, float_dtype
from batjax.validation import with_shared_options


@with_shared_options(LocalSearch)
@dataclass(frozen=True, kw_only=True)
class Newton(LocalSearch):
    """Steps by the gradient and the curvature, at most `maxiters` times from each start.

    With `trafo=None` it works in your own parameters throughout. `nstarts=None` takes 8 starts on
    a cheap density and 2 on a costly one, and more if they disagree.
    """

    nstarts: int | None = None
    trafo: Transform | None = None

    _uses_gradient = True

    def _climber(self, problem: Problem) -> Climber:
        return problem.climber(self.tolerance, self.maxiters)

    def _approach(self, function: Staged, z: np.ndarray) -> tuple[np.ndarray, int]:
        limits, rules = (
            np.outer([-np.inf, np.inf], np.ones(len(z))),
            Rules(1e-3, 200, float_dtype()),
        )
        objective = Objective(partial(tabulate, function), (), rules)
        box = Box(limits[0], limits[1], z, np.ones(len(z)))
        top = Climber(objective, box, limits, z[None], np.zeros(len(z), bool)).summit(z)
        return top.at.x, objective.evaluations

    def _whole_fit(self, density: PosteriorDensity) -> WholeFit | None:
        if self.trafo or self.profile or self.intervals or self.contours:
            return None
        problem = self._problem(Target(density))
        if problem is None or (
            problem.knows_its_best_fit and not self.nstarts and self.init is None
        ):
            return None
        return whole_search(self, problem)
