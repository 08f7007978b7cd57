"""Asymptotic CLs from the test statistic q̃ (Cowan, Cranmer, Gross and Vitells, 2011)."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from batjax.errors import ConvergenceError, ModelError
from batjax.frequentist._analysis import Analysis
from batjax.frequentist._profile import Profile, checked_fit, free_fit
from batjax.frequentist._results import BANDS, CLs
from batjax.frequentist.fits import Minimum, holding
from batjax.frequentist.toys import Scan

_LARGEST_LIMIT = 1e15
_MOST_BRANCHES = 12


def _log_cls(q: float, asimov: float) -> float:
    if asimov <= 0:
        return 0.0
    root = np.sqrt(asimov)
    score = np.sqrt(q) - root if q <= asimov else (q - asimov) / (2 * root)
    return log_ndtr(-score - root) - log_ndtr(-score)


class Asymptotics:
    """The fits that all signal strengths share: to the data and to background Asimov data.

    The strength may take any value from 0 up, since its upper bound does not enter q̃.
    """

    def __init__(self, analysis: Analysis, name: str) -> None:
        self.analysis, own = analysis, analysis.parameters
        self.at = at = own.one_of_interest(name)
        self.label, lower, upper = name, own.columns.lower[at], own.columns.upper[at]
        if not lower <= 0 < upper or own.columns.periodic[at]:
            raise ModelError(
                f"CLs compares {name!r} with the background, where it is 0, but it ranges from "
                f"{lower:g} to {upper:g}. Let it start at 0, or use feldman_cousins."
            )
        self.bounds, self.null = own.limits.copy(), holding(own.limits, at, 0.0)
        self.bounds[:, at] = 0.0, np.inf
        self.undefined = analysis.undefined(self.null)
        self.null = holding(self.null, self.undefined, analysis.fitter.centre[self.undefined])
        self.scan: Scan | None = None

    @cached_property
    def background(self) -> Minimum:
        fitter = self.analysis.fitter
        fit = checked_fit(fitter, [fitter.start], self.null, None, f"{self.label!r} at 0")
        return fitter.lowest(fit, self.null)

    @cached_property
    def _best(self) -> Minimum:
        fitter = self.analysis.fitter
        return free_fit(fitter, [fitter.start, self.background.x], self.bounds, self.scan)

    @cached_property
    def _expectation(self) -> tuple:
        fitter, x = self.analysis.asimov(self.background.x), self.background.x
        return fitter, self.bounds, self.at, free_fit(fitter, [x], self.bounds)

    # Each test starts afresh, so that its result does not depend on earlier ones.
    def on_data(self) -> Profile:
        return Profile(self.analysis.fitter, self.bounds, self.at, self._best, self.scan)

    def on_asimov(self) -> Profile:
        return Profile(*self._expectation)

    def doubts(self, mu: float, on_data: Profile) -> list[str]:
        """About the two fits that a test of `mu` compares, and the formula."""
        fits = [on_data.best, *([on_data.held(mu)] if mu > on_data.estimate else [])]
        few = self.analysis.few_events(
            "CLs", self.background.x, [self.at], mu, self._expectation[0]
        )
        return [*self.analysis.model_doubts(*fits), *few]

    def cls(self, mu: float) -> tuple[CLs, Profile]:
        on_data, on_asimov = self.on_data(), self.on_asimov()
        for profile in (on_data, on_asimov):
            if mu > profile.estimate:
                profile.finds_branch(mu)
        return self.estimate(mu, on_data, on_asimov), on_data

    def estimate(self, mu: float, on_data: Profile, on_asimov: Profile) -> CLs:
        q, asimov = on_data.one_sided(mu), on_asimov.one_sided(mu)
        if asimov == np.inf:
            raise ConvergenceError(
                f"The likelihood is not defined with {self.label!r} at {mu:.6g}."
            )
        expected = np.exp(log_ndtr(-BANDS - np.sqrt(asimov)) - log_ndtr(-BANDS))
        return CLs(float(np.exp(_log_cls(q, asimov))), expected)

    def limit(self, level: float, rtol: float = 1e-7) -> tuple[CLs, Profile]:
        q, asimov = self.on_data(), self.on_asimov()
        tried, guess = [0.0], asimov.fitter.scale(asimov.best.x, self.bounds, self.at)
        # With no background the curvature at 0 is unbounded, and tells nothing.
        guess = max(guess, 1e-9 * asimov.fitter.unit[self.at])

        def crossing(excess: Callable[[float], float]) -> float:
            """Where `excess`, which is negative at 0, first turns positive."""
            while (high := next((mu for mu in sorted(tried) if excess(mu) > 0), None)) is None:
                tried.append(max(2 * max(tried), guess))
                if tried[-1] > _LARGEST_LIMIT * asimov.fitter.unit[self.at]:
                    raise ConvergenceError(
                        f"CLs stays above {1 - level:.3g} for any {self.label!r}, so there is no "
                        "limit. Is the signal empty, or can a free background stand in for it?"
                    )
            low = max(mu for mu in tried if mu < high)
            return brentq(lambda mu: min(excess(mu), 1e3), low, high, xtol=1e-300, rtol=rtol)

        def settled(excess: Callable[[float], float], *used: Profile) -> float:
            """A crossing at which no better branch turns up."""
            for _ in range(_MOST_BRANCHES):
                mu = crossing(excess)
                if not any(mu > profile.estimate and profile.finds_branch(mu) for profile in used):
                    return mu
            raise ConvergenceError(
                f"There is no limit: the fits near {self.label} = {mu:.6g} keep finding better "
                "branches. Look for one-sided systematics that are very large."
            )

        def expected_excess(root: float, mu: float) -> float:
            return np.sqrt(asimov.one_sided(mu)) - root

        def observed_excess(mu: float) -> float:
            if (expected := asimov.one_sided(mu)) == np.inf:
                return np.inf
            return np.sqrt(1e-300 - _log_cls(q.one_sided(mu), expected)) - np.sqrt(
                -np.log1p(-level)
            )

        roots = -ndtri((1 - level) * ndtr(-BANDS)) - BANDS
        expected = [settled(partial(expected_excess, root), asimov) for root in roots]
        return CLs(settled(observed_excess, q, asimov), np.array(expected)), q
