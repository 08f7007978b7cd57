"""Asymptotic CLs from the test statistic q̃ (Cowan, Cranmer, Gross and Vitells, 2011)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtr, ndtri

from batjax.errors import ConvergenceError, warn
from batjax.histfactory._fits import fitting
from batjax.histfactory._likelihood import DataSet, WorkspaceLikelihood
from batjax.histfactory._minimize import Minimum

# From the background's -2 sigma band to its +2 sigma band, in pyhf's order.
_BANDS = np.array([2.0, 1.0, 0.0, -1.0, -2.0])
_LARGEST_LIMIT = 1e15
_MOST_BRANCHES = 12
# Of background. Below this, the asymptotic limit of one bin is too low by some 15% or more.
_FEW_EVENTS = 2.0


class CLs(NamedTuple):
    """The `observed` value, and the five `expected` from background alone, -2 to +2 sigma."""

    observed: float
    expected: np.ndarray


class _Profile:
    """The fits to one data set. The signal strength may take any value from 0 up."""

    def __init__(
        self, likelihood: WorkspaceLikelihood, data: DataSet, poi: int, start: np.ndarray
    ) -> None:
        self.fits, self.poi, self.start = likelihood.fits(data), poi, start
        self._own, self.rules = likelihood.parameters.elements, likelihood.rules
        self._label = likelihood.parameters.layout.labels[poi]
        self.background = self.lowest(self.fit([start], 0.0), 0.0)
        self.best = self.lowest(self.fit([start, self.background.x]))

    def _bounds(self, mu: float | None) -> tuple[np.ndarray, np.ndarray]:
        own = self._own
        lower, upper = (np.where(own.fixed, own.start, end) for end in (own.lower, own.upper))
        lower[self.poi], upper[self.poi] = (0.0, np.inf) if mu is None else (mu, mu)
        return lower, upper

    def fit(self, starts: list[np.ndarray], mu: float | None = None) -> Minimum:
        try:
            return self.fits.local(starts, self._bounds(mu))
        except ConvergenceError as error:
            held = "free" if mu is None else f"at {mu:.6g}"
            raise ConvergenceError(
                f"There is no CLs: with {self._label!r} {held}, {error}. Look for yields that "
                "reach zero, or for parameters that the data cannot tell apart."
            ) from None

    def lowest(self, fit: Minimum, mu: float | None = None) -> Minimum:
        return self.fits.lowest(fit, self._bounds(mu))


class _Statistic:
    """q̃ as a function of the signal strength, from the branches that have been found so far."""

    def __init__(self, profile: _Profile) -> None:
        self._profile, self._best = profile, profile.best
        self._starts, self._held = [profile.best.x, profile.start], dict[float, Minimum]()

    def _is_beyond(self, mu: float) -> bool:
        return bool(mu > self._best.x[self._profile.poi])

    def _at(self, mu: float) -> Minimum:
        if mu not in self._held:
            self._held[mu] = self._profile.fit(self._starts, mu)
        return self._held[mu]

    def __call__(self, mu: float) -> float:
        if self._is_beyond(mu) and self._at(mu).value < self._best.value - 1e-6:
            # The free fit had stopped on a lesser peak.
            self._best = self._profile.fit([self._at(mu).x])
        return max(2 * (self._at(mu).value - self._best.value), 0.0) if self._is_beyond(mu) else 0.0

    def finds_branch(self, mu: float) -> bool:
        """Whether a search, which costs several fits, finds a better branch at `mu`."""
        if not self._is_beyond(mu):
            return False
        if (lowest := self._profile.lowest(self._at(mu), mu)) is self._at(mu):
            return False
        self._starts, self._held = [*self._starts, lowest.x], {mu: lowest}
        return True

    def warn_of_doubts(self, mu: float) -> None:
        """About the two fits that a test of `mu` compares; one of each kind."""
        fits, profile = (
            [self._best, *([self._at(mu)] if self._is_beyond(mu) else [])],
            self._profile,
        )
        found = [profile.rules.doubts(fit.x, profile.fits.expected(fit.x)) for fit in fits]
        for message in {kind: text for one in found for kind, text in one.items()}.values():
            warn(message)


def _log_cls(q: float, asimov: float) -> float:
    if asimov <= 0:
        return 0.0
    root = np.sqrt(asimov)
    score = np.sqrt(q) - root if q <= asimov else (q - asimov) / (2 * root)
    return log_ndtr(-score - root) - log_ndtr(-score)


class Asymptotics:
    """The fits that all signal strengths share: to the data and to background Asimov data."""

    def __init__(self, likelihood: WorkspaceLikelihood, data: DataSet, poi: int) -> None:
        with fitting():
            self._data = _Profile(likelihood, data, poi, likelihood.parameters.elements.start)
            theta = self._data.background.x
            asimov = likelihood.expectation(theta, self._data.fits.expected(theta), data)
            self._asimov = _Profile(likelihood, asimov, poi, theta)
        self._poi, self._label = poi, likelihood.parameters.layout.labels[poi]

    def _warn_of_few_events(self, mu: float) -> None:
        """The background that counts is that of the bins which tell the signal from it."""
        fits, theta = self._data.fits, self._data.background.x
        background = np.maximum(fits.expected(theta), 0.0)
        total = np.maximum(
            fits.expected(np.where(np.arange(len(theta)) == self._poi, mu, theta)), 0.0
        )
        weight = ((total - background) / np.maximum(total, background).clip(1e-300)) ** 2
        if not (weight**2 @ total) > 0:
            return
        if (events := (weight @ background) * (weight @ total) / (weight**2 @ total)) < _FEW_EVENTS:
            warn(
                f"CLs is asymptotic, but the bins that are sensitive to {self._label} expect only "
                f"about {events:.2g} background events, for which it excludes too much. Use toys, "
                "or the posterior's upper limit."
            )

    def cls(self, mu: float) -> CLs:
        on_data, on_asimov = _Statistic(self._data), _Statistic(self._asimov)
        with fitting():
            on_data.finds_branch(mu)
            on_asimov.finds_branch(mu)
            q, asimov = on_data(mu), on_asimov(mu)
            on_data.warn_of_doubts(mu)
            self._warn_of_few_events(mu)
        expected = np.exp(log_ndtr(-_BANDS - np.sqrt(asimov)) - log_ndtr(-_BANDS))
        return CLs(float(np.exp(_log_cls(q, asimov))), expected)

    def limit(self, level: float) -> CLs:
        q, asimov = _Statistic(self._data), _Statistic(self._asimov)
        tried = [0.0]

        def crossing(excess: Callable[[float], float], guess: float) -> float:
            """Where `excess`, which is negative at 0, first turns positive."""
            while (high := next((mu for mu in sorted(tried) if excess(mu) > 0), None)) is None:
                tried.append(max(2 * max(tried), guess))
                if tried[-1] > _LARGEST_LIMIT:
                    raise ConvergenceError(
                        f"CLs stays above {1 - level:.3g} for any {self._label!r}, so there is no "
                        "limit. Is the signal empty, or can a free background stand in for it?"
                    )
            low = max(mu for mu in tried if mu < high)
            return brentq(excess, low, high, xtol=1e-300, rtol=1e-7)

        def settled(excess: Callable[[float], float], guess: float, *used: _Statistic) -> float:
            """A crossing at which no better branch turns up."""
            for _ in range(_MOST_BRANCHES):
                mu = crossing(excess, guess)
                if not any(statistic.finds_branch(mu) for statistic in used):
                    return mu
            raise ConvergenceError(
                f"There is no limit: the fits near {self._label} = {mu:.6g} keep finding better "
                "branches. Look for one-sided systematics that are very large."
            )

        def expected_excess(root: float, mu: float) -> float:
            return np.sqrt(asimov(mu)) - root

        def observed_excess(mu: float) -> float:
            return np.sqrt(-_log_cls(q(mu), asimov(mu)) + 1e-300) - np.sqrt(-np.log1p(-level))

        with fitting():
            curvature = self._asimov.fits.information(self._asimov.best.x).diagonal[self._poi]
            guess = max(curvature, 1e-24) ** -0.5
            roots = -ndtri((1 - level) * ndtr(-_BANDS)) - _BANDS
            expected = [settled(partial(expected_excess, root), guess, asimov) for root in roots]
            observed = settled(observed_excess, guess, q, asimov)
            q.warn_of_doubts(observed)
            self._warn_of_few_events(observed)
            return CLs(observed, np.array(expected))
