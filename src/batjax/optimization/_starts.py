"""Where a search starts, and when it has tried enough starts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import Point, Space, draw_starts, given_starts, likelihood_mistake
from batjax.execution import Context, Run
from batjax.numerics import dispatch as xp
from batjax.numerics import weighted
from batjax.numerics.dispatch import Array
from batjax.optimization._problem import Problem
from batjax.optimization.climbing import Box, Climber, Foothold, Objective, Peak
from batjax.samples import DensitySampleVector, SampleTable

# Peaks that differ by less than this in the log-density count as one.
_SAME = 1e-3
_FINE_STARTS = 4
_LOG_PRIOR = 10.0


class Quota(NamedTuple):
    """A search climbs from `least` starts, and from up to `most` while their ends disagree."""

    least: int
    most: int

    @staticmethod
    def of(problem: Problem, nstarts: int | None) -> "Quota":
        if nstarts:
            return Quota(nstarts, nstarts)
        return Quota(8, 24) if problem.is_cheap else Quota(2, 8)


class Tally(NamedTuple):
    """The number of climbs, of those that reached the highest peak, and of different peaks."""

    climbs: Array
    votes: Array
    peaks: Array
    # How far the highest lies above the next.
    lead: Array

    @staticmethod
    def of(levels: Array) -> "Tally":
        """From the value that each climb reached; -inf stands for none."""
        done, earlier = levels > -np.inf, np.tri(len(levels), k=-1, dtype=bool)
        repeats = xp.any(earlier & (abs(levels[:, None] - levels) <= _SAME), axis=1)
        votes = done & (levels >= xp.max(levels) - _SAME)
        lead = xp.max(levels) - xp.max(xp.where(votes, -np.inf, levels))
        return Tally(xp.sum(done), xp.sum(votes), xp.sum(done & ~repeats), lead)

    @property
    def agrees(self) -> Array:
        return self.votes >= xp.where(self.peaks > 1, 3, 2)

    @property
    def is_crowded(self) -> Array:
        """Whether the highest peak is one of many that are alike."""
        return (self.peaks >= 4) & (self.lead < 10)

    @property
    def is_lonely(self) -> Array:
        """Whether so many peaks turned up that a higher one may well have been missed."""
        return (self.votes == 1) & (self.peaks - 1 >= xp.maximum(3, self.climbs / 2))


def _is_well_formed(space: Space, point: Any) -> bool:
    free = space.reference.free_layout
    named = isinstance(point, Mapping) and set(free.names) <= point.keys() <= set(
        space.layout.names
    )
    return (named or not free.named) and tuple(map(np.shape, free.unpack(point))) == free.shapes


def from_init(problem: Problem, objective: Objective, init: Any) -> np.ndarray:
    space, chart, free = problem.space, problem.chart, problem.space.reference.free_layout
    several = isinstance(init, list | tuple) and (
        space.layout.named or np.ndim(init) > len(space.layout.shapes[0])
    )
    points: list[Point] = list(init) if several else [init]
    if chart.own.all() and points and all(_is_well_formed(space, point) for point in points):
        rows = np.array([free.flatten(point) for point in points])
        inside = np.all((rows >= chart.limits[0]) & (rows <= chart.limits[1]))
        if inside and np.isfinite(objective.values(rows := chart.box.clip(rows))).all():
            return rows
    # This way compiles more, and says what is wrong with a start.
    starts = given_starts(
        space, problem.staged, init, lambda z: objective.raw_values(_placed(problem, z))
    )
    return _placed(problem, starts.position)


def _placed(problem: Problem, z: np.ndarray) -> np.ndarray:
    return problem.chart.box.clip(problem.chart.from_normal(z))


def from_samples(problem: Problem, samples: DensitySampleVector, count: int) -> np.ndarray:
    order, places = SampleTable.of(samples).chain_rows()
    rows, logd = np.arange(len(samples))[order], np.nan_to_num(samples.logd[order], nan=-np.inf)
    best = sorted((at.start + np.argmax(logd[at]) for at in places), key=lambda i: -logd[i])
    chosen = rows[best[:count]]
    if len(places) == 1:
        # With no chains to tell modes apart, rows spread by weight stand for them.
        chosen = np.append(chosen, weighted.rows_at(np.arange(1, count) / count, samples.weight))
    return problem.chart.box.clip(problem.chart.from_user(samples[chosen].v))


def check_sign(problem: Problem, values: np.ndarray, context: Context) -> None:
    # These values may include the log-prior, which is seldom lower than this.
    least = np.min(values) + _LOG_PRIOR * problem.space.ndim
    Run.of(context).alert(likelihood_mistake(problem.space, least))


def from_prior(problem: Problem, objective: Objective, count: int, context: Context) -> np.ndarray:
    """The prior's centre, and then `count` draws from the best down."""
    starts = draw_starts(
        problem.space,
        problem.staged,
        count,
        Run.of(context).stream.at("starts"),
        evaluator=lambda z: objective.raw_values(_placed(problem, z)),
    )
    if starts.doubt:
        context.report(starts.doubt)
    check_sign(problem, starts.values, context)
    ranked = _placed(problem, starts.position)[np.argsort(-starts.values, kind="stable")]
    centre = problem.chart.box.clip(problem.chart.box.centre)[None]
    return np.vstack([centre[np.isfinite(objective.values(centre))], ranked])


def coarseness(lowest: Array, highest: Array, best: Foothold, box: Box) -> Array:
    """How many times too coarse a survey is for each coordinate along which the peaks lie apart.

    `lowest` and `highest` are the corners of the box that holds those peaks.
    """
    apart = (highest - lowest > 10 * best.errors) & (best.errors > 0)
    return xp.where(apart, box.unit / (16 * xp.where(apart, best.errors, 1.0)), 0.0)


def between_peaks(climber: Climber, best: Peak, seen: list[Peak]) -> tuple[list[np.ndarray], bool]:
    """Further starts from a fine scan, as a frequency or the place of a narrow line needs it.

    Also whether that scan was fine enough.
    """
    places, starts = np.array([peak.x for peak in seen]), []
    factors = coarseness(places.min(axis=0), places.max(axis=0), best.at, climber.box)
    most = 16 if climber.frugal else 128
    for axis in np.argsort(-factors)[: min(2, np.sum(factors > 1))]:
        column = climber.grid[:, axis]
        rows = np.repeat(best.x[None], int(len(column) * min(factors[axis], most)), axis=0)
        rows[:, axis] = np.quantile(column, np.linspace(0, 1, len(rows)))
        values = climber.objective.values(rows)
        padded = np.pad(values, 1, constant_values=-np.inf)
        tops = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
        starts += list(rows[tops[np.argsort(-values[tops])[:_FINE_STARTS]]])
    return starts, bool(factors.max() <= most)
