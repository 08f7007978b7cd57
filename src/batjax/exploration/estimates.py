"""The evidence from a proposal's weights: their mean, and the bridge to the chains' points."""

from typing import NamedTuple

import numpy as np

from batjax.exploration.stepping import Trace
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array
from batjax.samples import Evidence

# The variance is infinite from 0.5 on; a little beyond, the estimated error is still usable.
HEAVIEST_TAIL = 0.6
# Estimates agree if they differ by less than this many combined errors, or this little in log Z.
_AGREEING_ERRORS, _NEGLIGIBLE = 4.0, 0.005
# Errors come from the scatter of at least so many stretches of the chains.
_BATCHES = 64


def agree(difference: Array, error: Array) -> Array:
    """Whether two estimates of log Z, of this combined error, can both be right."""
    return abs(difference) <= xp.maximum(_AGREEING_ERRORS * error, _NEGLIGIBLE)


def tail_length(count: Array, possible: Array) -> Array:
    """As many weights as Vehtari et al. (2024) take for the tail; `possible` are above zero."""
    return xp.minimum(possible // 5, xp.floor(3 * count**0.5))


class Estimate(NamedTuple):
    evidence: Evidence
    # The shape of a Pareto distribution fitted to the largest weights.
    pareto_k: float

    @property
    def is_sound(self) -> bool:
        return self.pareto_k <= HEAVIEST_TAIL

    def meets(self, rtol: float) -> bool:
        return self.is_sound and self.evidence.log_error <= rtol


def estimate_from(log_weight: np.ndarray) -> Estimate:
    top, count = log_weight.max(), len(log_weight)
    if top == -np.inf:
        return Estimate(Evidence(-np.inf, np.inf), np.inf)
    weight = np.exp(log_weight - top)
    evidence = Evidence(top + np.log(weight.mean()), weight.std() / weight.mean() / count**0.5)
    # Hill's estimator.
    possible = log_weight[log_weight > -np.inf]
    tail = int(tail_length(count, len(possible)))
    if tail < 5:
        return Estimate(evidence, np.inf)
    largest = np.partition(possible, -tail - 1)[-tail - 1 :]
    return Estimate(evidence, float(np.mean(largest[1:] - largest[0])))


def _logistic(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(-x, 700))) * (x > -700)


class Bridge(NamedTuple):
    """The optimal bridge (Meng and Wong, 1996), whose terms are bounded whatever the tails.

    Z is the ratio of the two means of these terms.
    """

    log_z: float
    at_draws: np.ndarray
    at_samples: np.ndarray

    @staticmethod
    def between(drawn: np.ndarray, held: np.ndarray, weight: Array, odds: float) -> "Bridge":
        """From log-weights at draws and at weighted samples, which are worth `odds` draws each."""
        share, log_z = weight / np.sum(weight * np.ones(held.shape)), float(np.median(held))
        for _ in range(100):
            at_draws = _logistic(drawn - log_z + np.log(odds)) / odds
            at_samples = _logistic(log_z - held - np.log(odds))
            step = np.log((at_draws.mean() + 1e-300) / (np.sum(share * at_samples) + 1e-300))
            log_z += np.clip(step, -20, 20)
            if abs(step) < 1e-5:
                break
        return Bridge(log_z, at_draws, at_samples)

    def evidence(self, error_of_samples: float) -> Evidence:
        """With that relative error of the samples' mean, for draws that are independent of them."""
        if not (self.at_draws.any() and self.at_samples.any()):
            return Evidence(self.log_z, np.inf)
        error = np.std(self.at_draws / self.at_draws.mean()) / np.sqrt(len(self.at_draws))
        return Evidence(self.log_z, np.hypot(error, error_of_samples))


def batch_sums(terms: np.ndarray) -> np.ndarray:
    """Of (step, chain) terms, over stretches of each chain that count as independent."""
    parts = -(-_BATCHES // terms.shape[1])
    return np.array([part.sum(axis=0) for part in np.array_split(terms, parts)]).ravel()


def evidence_of(trace: Trace, level: float, ess: float) -> Evidence:
    """The chains consist of accepted offers, so the error is that of both means together."""
    drawn, held = trace.all_log_weights, trace.held.astype(float)
    log_z, at_draws, at_samples = Bridge.between(drawn, held, 1.0, min(ess / len(drawn), 1))
    offered = at_draws[: trace.offered.size].reshape(trace.offered.shape)
    above = batch_sums(offered - at_draws.mean() * (1 + trace.misses)) / at_draws.sum()
    below = batch_sums(at_samples - at_samples.mean()) / at_samples.sum()
    return Evidence(
        level + log_z, np.sqrt(np.sum((above - below) ** 2) * len(above) / (len(above) - 1))
    )
