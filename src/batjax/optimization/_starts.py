"""Where a search starts, and when it has tried enough starts."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import Point, Space, draw_starts, given_starts, likelihood_mistake
from batjax.execution import Context, Run
from batjax.numerics import dispatch as xp
from batjax.numerics import weighted
from batjax.numerics.dispatch import Array
from batjax.optimization._problem import Problem
from batjax.optimization.climbing import Objective
from batjax.samples import DensitySampleVector, SampleTable

# Peaks that differ by less than this in the log-density count as one.
_SAME = 1e-3
_LOG_PRIOR = 10.0
# Where peaks are contested, a search hops from so many summits: along each coordinate on a grid so
# many times finer than a survey's, and to so many of the highest tops there.
SOURCES, FINER, HOPS = 5, 6, 6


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
    def is_contested(self) -> Array:
        """Whether the highest peak has a rival or is one of many, so that others are likely."""
        return (self.peaks >= 4) | (self.lead < 10)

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
    starts = [problem.chart.from_user(samples[chosen].v)]
    # The highest peak may be too narrow to hold the best sample.
    if len(modes := SampleTable.of(samples).origin.modes[:count]) > 1:
        starts.insert(
            0,
            problem.chart.from_user(
                jax.tree.map(lambda *x: np.array(x), *(m.point for m in modes))
            ),
        )
    return problem.chart.box.clip(np.vstack(starts))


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


def hops_from(
    values: Callable[[Array], Array], grid: Array, x: Array, turn: Array, count: int
) -> tuple[Array, Array, int]:
    """The highest other tops along the axes through `x`, their values, and the evaluations.

    A peak that is lower there may be higher once the other coordinates have followed.
    """
    size = len(x)
    # Golden-ratio shifts fill the gaps of the grid evenly, turn after turn.
    shares = ((np.arange(FINER) + (0.618 * turn) % 1) / FINER).astype(x.dtype)
    fine = (grid[:-1, None] + shares[:, None] * xp.diff(grid, axis=0)[:, None]).reshape(-1, size)
    rows = xp.where(np.eye(size, dtype=bool), fine[..., None], x).reshape(-1, size)
    found = xp.fmax(values(rows), -np.inf).reshape(-1, size).astype(x.dtype)
    padded = xp.pad(found, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_far = abs(np.arange(len(fine))[:, None] - abs(fine - x).argmin(axis=0)) > 1
    tops = xp.where((found > padded[:-2]) & (found >= padded[2:]) & is_far, found, -np.inf).ravel()
    chosen = jax.lax.top_k(tops, count)[1] if xp.in_jax(tops) else np.argsort(-tops)[:count]
    return rows[chosen], tops[chosen], len(rows)
