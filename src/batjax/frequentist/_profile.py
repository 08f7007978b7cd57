"""The likelihood of one data set, maximised with one parameter held."""

import numpy as np

from batjax.errors import ConvergenceError
from batjax.frequentist.fits import RESTARTS, Bounds, Fitter, Minimum, holding
from batjax.frequentist.toys import Scan, searched


def checked_fit(
    fitter: Fitter, starts: list[np.ndarray], bounds: Bounds, scan: Scan | None, what: str
) -> Minimum:
    try:
        return searched(fitter, starts, bounds, scan)
    except ConvergenceError as error:
        raise ConvergenceError(
            f"In the fit with {what}, {error}. Look for expectations that reach zero, or for "
            "parameters that the data cannot tell apart.",
            error.result,
        ) from None


def free_fit(
    fitter: Fitter, starts: list[np.ndarray], bounds: Bounds, scan: Scan | None = None
) -> Minimum:
    fit = checked_fit(fitter, starts, bounds, scan, "all parameters free")
    if fit.value == np.inf:
        raise ConvergenceError(
            "The likelihood is zero or NaN at every start within the bounds. Look for NaN in the "
            "data, and for observations that the model cannot give."
        )
    return fitter.lowest(fit, bounds, RESTARTS)


class Profile:
    """Along the parameter `at`, from the branches that have been found so far."""

    def __init__(
        self, fitter: Fitter, bounds: Bounds, at: int, best: Minimum, scan: Scan | None = None
    ) -> None:
        self.fitter, self.bounds, self.at, self.best, self._scan = fitter, bounds, at, best, scan
        self.label = fitter.experiment.parameters.layout.labels[at]
        self._starts, self._held = [best.x, fitter.start], dict[float, Minimum]()

    @property
    def estimate(self) -> float:
        return float(self.fitter.experiment.parameters.wrapped(self.best.x)[self.at])

    def holding(self, value: float) -> Bounds:
        return holding(self.bounds, self.at, value)

    def held(self, value: float) -> Minimum:
        if value not in self._held:
            what = f"{self.label!r} at {value:.6g}"
            fit = checked_fit(self.fitter, self._starts, self.holding(value), self._scan, what)
            self._held[value] = fit
            if fit.value < self.best.value - 1e-6:
                # The free fit had stopped on a lesser peak.
                self.best = free_fit(self.fitter, [fit.x], self.bounds)
        return self._held[value]

    def statistic(self, value: float) -> float:
        """Twice the log of the likelihood ratio."""
        held = self.held(value)
        return max(2 * (held.value - self.best.value), 0.0)

    def one_sided(self, value: float) -> float:
        """q̃, which counts only an estimate below `value` against it."""
        statistic = self.statistic(value) if value > self.estimate else 0.0
        return statistic if value > self.estimate else 0.0

    def finds_branch(self, value: float) -> bool:
        """Whether a search, which costs several fits, finds a better branch at `value`."""
        if (lowest := self.fitter.lowest(fit := self.held(value), self.holding(value))) is fit:
            return False
        self._starts, self._held = [*self._starts, lowest.x], {}
        return True

    def settled(self, value: float) -> Minimum:
        """`held`, after such a search."""
        self.finds_branch(value)
        return self.held(value)
