"""Rounds of drawing from a proposal and fitting a better one, for as long as that repays itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from batjax.exploration.shape._fitting import Frame, best_ranges, best_widened, fit_proposal
from batjax.exploration.shape._mixing import LocalCost
from batjax.exploration.shape._proposal import Proposal, log_density
from batjax.exploration.shape._tails import with_tails
from batjax.exploration.shape._weights import (
    Offers,
    Points,
    joined,
    steps_by_other_draws,
    steps_per_sample,
)
from batjax.numerics import Stream, weighted
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array

# In more dimensions, no fit from a burn-in's points is good enough.
MOST_DIMENSIONS = 300
# A share of a mixture is spread about evenly over the decades of each marginal's tails; the power
# leans it towards the far ones.
_POWER = 1.2
_MOST_ROUNDS, _PATIENCE = 20, 3
# A proposal is poor if it needs so many steps for a sample. After one such, this share goes to the
# tails down to the finest, for so many more rounds. A second calls for a grown mixture.
POOR_STEPS, _STRESSED, _FINEST_TAIL, _TAIL_ROUNDS = 5.0, 0.25, 2e-4, 2
# A round for the tails has at least this share of the draws so far.
_TAIL_DRAWS = 0.1
_MOST_COMPONENTS, _ITERATIONS = 16, 12
_MOST_FITTED_ROWS, _LARGEST_ROUND = 6000, 8000
# No proposal does better than this, and a round may be expected to remove this share of the rest.
_IDEAL_STEPS, _EXPECTED_GAIN = 1.4, 0.3
# A first proposal that is this good is taken as it is, where a refit would have so many numbers.
_GOOD_STEPS, _MOST_NUMBERS = 3.0, 200
# Log-weights that spread over this range make a chain stay for millions of steps.
_WIDEST_MISFIT = 8.0
# The least share of a fit that the local steps' points keep, so that no mode of theirs is dropped.
VISITED_SHARE = 0.1


class Effort(NamedTuple):
    """What decides how long a proposal is worked on."""

    local: LocalCost
    # The effective sample size that the run is to reach.
    ess: float
    stream: Stream
    # Whether a first proposal that is not good is improved, or given up.
    refit: bool


class Trial(NamedTuple):
    """A proposal, fresh draws from it, and the steps for one effective sample by those."""

    proposal: Proposal
    offers: Offers
    steps: float


def pooled(visited: Points, *drawn: Points) -> Points:
    found = joined(*drawn)
    least = VISITED_SHARE * found.weight.sum() / visited.weight.sum()
    return joined(visited._replace(weight=visited.weight * (1 + least)), found)


def _fewer(points: Points) -> Points:
    if len(points.z) <= _MOST_FITTED_ROWS:
        return Points(*(x[points.weight > 0] for x in points))
    chosen = weighted.systematic_rows(points.weight, _MOST_FITTED_ROWS, 0.5)
    rows, repeats = np.unique(chosen, return_counts=True)
    worth = min(points.weight.sum(), _MOST_FITTED_ROWS)
    return Points(points.z[rows], points.logp[rows], repeats * worth / _MOST_FITTED_ROWS)


def _numbers(ndim: int) -> float:
    """Those that describe one component."""
    return (ndim + 1) * (ndim + 2) / 2


def tail_stress(z: np.ndarray, weight: np.ndarray, stressed: float, finest: float) -> np.ndarray:
    """Factors for the rows' weights, which give this share to the far tails of the marginals.

    A mixture that is fitted to these reaches further out with each round, down a neck too.
    """
    share, tail = weight / weight.sum(), np.ones(len(weight))
    for rows in np.argsort(z, axis=0).T:
        below = np.cumsum(share[rows]) - share[rows] / 2
        tail[rows] = np.minimum(tail[rows], np.minimum(below, 1 - below).clip(0))
    stress = (tail + finest) ** -_POWER
    return 1 - stressed + stressed * stress / (share @ stress)


def best_fit(
    frame: Frame, points: Points, steps: float, stream: Stream, stressed: float = 0.0
) -> Proposal:
    """One component, or as many as the points afford, whichever serves them better.

    The mixture pays for its tails with the `stressed` share of its bulk.
    """
    numbers, worth, fewer = _numbers(points.z.shape[1]), points.weight.sum(), _fewer(points)
    count = int(min(affordable_components(points, steps), _MOST_COMPONENTS))
    outer = fewer
    if stressed:
        weight = points.weight * tail_stress(points.z, points.weight, stressed, _FINEST_TAIL)
        outer = _fewer(points._replace(weight=weight))
    on_range, candidates = best_ranges(frame, fewer), []
    for size in (1, count) if count > 1 else (1,):
        fitted = fit_proposal(
            frame, points if size == 1 else outer, on_range, stream.uniform(size), _ITERATIONS
        )
        proposal, score = best_widened(fitted, fewer)
        # Each fitted number makes the points look a little better served than fresh ones will be.
        candidates.append((score + size * numbers / worth, size, proposal))
    return with_tails(min(candidates)[2], fewer)


def affordable_components(points: Points, steps: Array) -> Array:
    """More, the more `steps` have been needed: then a noisy fit costs less than a rigid one."""
    return points.weight.sum() / _numbers(points.z.shape[1]) / xp.clip(20 / steps, 3, 10)


def price_of(steps: Array, local: LocalCost) -> Array:
    """What one effective sample would cost, in draws, by the better of the two ways.

    The poorer a proposal looks, the larger are the weights that its draws have not shown.
    """
    return xp.minimum(steps * xp.maximum(1, steps / 2), 1 / local.ratio(1.0))


def refit_repays(price: Array, ess: float, ndim: int, spent: Array, count: Array) -> Array:
    """Whether `count` draws more, after those `spent`, would save more on the way to `ess`."""
    # A refit has an error of its own, from the points that it would rest on.
    floor = _IDEAL_STEPS + 2 * _numbers(ndim) * price / spent * (price < _GOOD_STEPS)
    return _EXPECTED_GAIN * ess * (price - floor) > count


def is_hard_to_refit(ndim: int) -> bool:
    """Whether further gradients improve a normal proposal more cheaply than its own draws do."""
    return _numbers(ndim) > _MOST_NUMBERS


def is_out_of_reach(first: Proposal, visited: Points, *, refit: bool) -> bool:
    """Whether the `visited` points show, at no evaluation, that no draws need be tried."""
    if refit and _numbers(visited.z.shape[1]) < _LARGEST_ROUND / 4:
        return False
    low, high = np.percentile(visited.logp - log_density(first, visited.z)[0], [16, 84])
    return bool(high - low > _WIDEST_MISFIT)


def learn_proposal(
    frame: Frame,
    first: Proposal | None,
    visited: Points,
    offer: Callable[[Proposal, int, int], Offers],
    effort: Effort,
) -> Trial | None:
    """The best proposal found, if it beats local steps. `offer(proposal, turn, count)` draws.

    In few dimensions it may be a poor one, from which a mixture is to be grown.
    """
    (local, ess, stream, refit), ndim = effort, visited.z.shape[1]
    proposal = first or best_fit(frame, visited, 10.0, stream.at("first"))
    count = fewest = int(np.clip(max(ess / 14, 20 * ndim), 400, 2000))
    best, drawn = None, list[Points]()
    spent = idle = owed = poor = 0
    for turn in range(_MOST_ROUNDS):
        offers = offer(proposal, turn, count)
        trial = Trial(proposal, offers, float(steps_per_sample(proposal, offers, visited)))
        # A better proposal finds tails that an earlier one never saw, and so may look worse.
        before = max(best.steps, steps_by_other_draws(best.proposal, offers)) if best else np.inf
        # The lesser of two noisy figures flatters, and a later fit rests on more points.
        best = trial if not best or trial.steps <= 1.4 * before else best._replace(steps=before)
        idle, spent = 0 if trial.steps < 0.9 * before else idle + 1, spent + len(offers.z)
        poor += trial.steps > POOR_STEPS
        if poor > (1 if trial.steps > 20 * POOR_STEPS else 3) and not is_hard_to_refit(ndim):
            return trial
        drawn.append(offers.as_points(visited.z[0]))
        if not refit and best.steps > _GOOD_STEPS:
            return None
        price = price_of(best.steps, local)
        count = int(np.clip(ess / 20 * price, fewest, min(2 * count, _LARGEST_ROUND)))
        hopeless = turn >= 2 and drawn[-1].weight.sum() < ndim / 4
        hopeless |= turn >= 1 and local.ratio(best.steps) > 5
        # Far from normal, a fit reaches into the tails only some rounds after it has the bulk.
        owed = _TAIL_ROUNDS * bool(poor) if turn and before > 2.5 * best.steps else owed - 1
        repays = idle < _PATIENCE and spent <= ess * price + fewest
        repays = repays and refit_repays(price, ess, ndim, spent, count)
        if not refit or hopeless or not (repays or owed > 0):
            break
        if owed > 0:
            count = max(count, int(min(_TAIL_DRAWS * spent, _LARGEST_ROUND)))
        try:
            proposal = best_fit(
                frame, pooled(visited, *drawn), best.steps, stream.at(turn), _STRESSED * bool(poor)
            )
        except np.linalg.LinAlgError:
            break
    assert best
    if best.proposal is first:
        best = best._replace(proposal=with_tails(first, pooled(visited, *drawn)))
    return best if local.is_beaten_by(best.steps) else None
