"""What all local optimisers share: their options, the choice among peaks, and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import (
    Levels,
    NamedTupleDist,
    Points,
    PriorToGaussian,
    Space,
    Transform,
    infinity_error,
    only_point,
    root_prior,
)
from batjax.execution import Context, Run
from batjax.exploration.budget import Budget
from batjax.exploration.search import MOST_DIMENSIONS
from batjax.optimization._exploring import highest_summits
from batjax.optimization._problem import Problem, log_density
from batjax.optimization._report import describe
from batjax.optimization._starts import (
    HOPS,
    SOURCES,
    Quota,
    Tally,
    check_sign,
    from_init,
    from_prior,
    from_samples,
    hops_from,
)
from batjax.optimization.climbing import Climber, Peak, highest
from batjax.optimization.profiles import Profiler, contour, interval, pieces, profile
from batjax.samples import Given, Result, Target
from batjax.staging import Staged
from batjax.validation import require, require_count, require_kind

ONE_SIGMA = 0.6826894921370859
_MOST_RESTARTS = 4


def _are_labels(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(label, str) for label in value)


@dataclass(frozen=True, kw_only=True)
class LocalSearch:
    """The options of a local optimiser.

    It climbs from `init` (a point or a list of them), or else from the best samples, or else from
    the best `nstarts` of some draws from the prior, at first in the coordinates of `trafo`. If
    those end on several peaks, it searches the whole prior as the default sampler does. It has
    converged when a Newton step would gain less than `tolerance` in the log-density; if not, it
    raises, or warns if `strict` is false. `objective="likelihood"` leaves the prior out, but for
    its support, and is refused if the prior holds a `Constraint`.

    `intervals` is True or a list of labels, and gives profile (MINOS) intervals as
    `.info["intervals"][label]`, with those around other peaks too in `.info["interval_pieces"]`.
    `contours` is a list of pairs of labels, and gives the rows of a closed curve as
    `.info["contours"][pair]`. `level` is the probability of both.

    `profile` maps labels to values; each label is held at each of its values in turn, while the
    rest is maximised. `.info["profile"][label]` then has these `values`, the maximum `logd` at
    each, the `points` where it lies, and `delta_chi2`, twice the drop from the overall maximum.
    """

    init: Points | None = None
    nstarts: int | None = 8
    tolerance: float = 1e-10
    objective: Literal["posterior", "likelihood"] = "posterior"
    profile: Mapping[str, ArrayLike] | None = None
    trafo: Transform | None = field(default_factory=PriorToGaussian)
    strict: bool = True
    maxiters: int = 1000
    intervals: bool | Sequence[str] = False
    contours: Sequence[tuple[str, str]] = ()
    level: float = ONE_SIGMA

    _uses_gradient: ClassVar[bool]

    def __post_init__(self) -> None:
        require_count(self, "nstarts", "maxiters")
        require(self, "tolerance", above=0)
        require(self, "level", above=0, below=1)
        require_kind(self, "trafo", Transform | None, "PriorToGaussian()")
        require_kind(self, "profile", Mapping | None, "{'mu': [0, 1, 2]}")
        if self.objective not in ("posterior", "likelihood"):
            raise ValueError(
                f"objective must be 'posterior' or 'likelihood', got {self.objective!r}."
            )
        if not (isinstance(self.intervals, bool) or _are_labels(self.intervals)):
            raise TypeError(
                f"intervals must be True or a list such as ['mu'], got {self.intervals!r}."
            )
        if not isinstance(self.contours, list | tuple) or not all(
            _are_labels(pair) and len(pair) == len(set(pair)) == 2 for pair in self.contours
        ):
            raise TypeError(
                "contours must be a list of pairs of different labels, such as [('mu', 'sigma')]; "
                f"got {self.contours!r}."
            )

    def _approach(self, function: Staged, z: np.ndarray) -> tuple[np.ndarray, int]:
        """A better point than `z` by the algorithm's own method, and the evaluations it took."""
        raise NotImplementedError

    def _problem(self, target: Target) -> Problem | None:
        likelihood = self.objective == "likelihood"
        if likelihood and isinstance(prior := root_prior(target.density), NamedTupleDist):
            Levels.of(prior).require_no_constraints("objective='likelihood'")
        return Problem.of(target, likelihood=likelihood, gradient=self._uses_gradient)

    def _climber(self, problem: Problem) -> Climber:
        return problem.climber(self.tolerance, max(self.maxiters, LocalSearch.maxiters))

    def _starts(
        self, target: Target, problem: Problem, climber: Climber, context: Context
    ) -> tuple[np.ndarray, Quota]:
        if self.init is not None:
            starts = from_init(problem, climber.objective, self.init)
            check_sign(problem, climber.objective.values(starts), context)
            return starts, Quota(len(starts), len(starts))
        if not (self.nstarts or target.has_samples) and (own := problem.own_best_fit()) is not None:
            return own, Quota(1, 1)
        quota = Quota.of(problem, self.nstarts)
        if target.has_samples:
            return from_samples(problem, target.samples, self.nstarts or 8), quota
        draws = max((8 if problem.can_survey else 4) * quota.least, quota.most)
        return from_prior(problem, climber.objective, draws, context)[: quota.most], quota

    def _approached(self, target: Target, problem: Problem, climber: Climber, starts: Any) -> Any:
        """Where the algorithm's own method leads, in the coordinates of `trafo`."""
        if self.trafo is None:
            return starts
        space, chart = Given.of(target).space(self.trafo), problem.chart

        def value(data: Any, z: Any) -> Any:
            v, log_reference = space.to_user(data, z)
            total = log_density(space, problem.likelihood, data, v, space.reference.logdensity(v))
            return jnp.where(log_reference == -jnp.inf, -jnp.inf, total)

        stage = space.differentiate if self._uses_gradient else space.stage
        function = stage(value, ("approach", problem.likelihood))
        z = np.nan_to_num(space.coordinates(chart.points(starts)[0]), posinf=5, neginf=-5)
        ends, counts = zip(*(self._approach(function, row) for row in z), strict=True)
        climber.objective.evaluations += sum(counts)
        ends = chart.box.clip(chart.from_user(space.points(np.array(ends))[0]))
        better = climber.objective.values(ends) > climber.objective.values(starts)
        return np.where(better[:, None], ends, starts)

    def findmode(self, target: Target, context: Context) -> Result:
        """The work of `bat_findmode`, which is the way to call it."""
        if (problem := self._problem(target)) is None:
            point, logd = only_point(Space(target.density, PriorToGaussian()))
            info = {"objective": self.objective, "converged": True, "logd": logd}
            return Result(point, info=info)
        climber = self._climber(problem)
        starts, quota = self._starts(target, problem, climber, context)
        ends = self._approached(target, problem, climber, starts)
        peaks, passed = _climb_from(climber, ends, quota, context)
        is_explored = self.init is None and _explore(problem, climber, peaks, passed, context)
        for _ in range(_MOST_RESTARTS):
            best = highest(peaks)
            if best.value == np.inf:
                z = problem.space.coordinates(problem.chart.points(best.x[None])[0])
                raise infinity_error(problem.space, z[0])
            profiler = Profiler(problem, climber, best, [*peaks, *passed], context)
            curves = self._curves(profiler, starts[: quota.least])
            if profiler.higher is None:
                break
            peaks.append(climber.climb(profiler.higher))
        else:
            profiler.doubts.append("A profile rises above the maximum found. Raise nstarts.")
        for doubt in profiler.doubts:
            context.report(doubt)
        self._report_doubts(best, [best] if is_explored else peaks, context)
        point, info = describe(problem.chart, best)
        work = {"evaluations": climber.objective.evaluations}
        return Result(point, info={"objective": self.objective} | info | curves | work)

    def _curves(self, profiler: Profiler, starts: np.ndarray) -> dict[str, Any]:
        curves: dict[str, Any] = {}
        if self.profile or self.intervals or self.contours:
            profiler.check_rounding()
        if self.profile:
            curves["profile"] = {
                label: profile(profiler, label, values, starts)
                for label, values in self.profile.items()
            }
        labels = profiler.labels_for(self.intervals)
        pairs = [profiler.pair(*pair) for pair in self.contours]
        if profiler.best.trouble:
            return curves
        if self.intervals:
            found = {label: interval(profiler, label, self.level) for label in labels}
            curves["intervals"] = {label: ends for label, (ends, _) in found.items()}
            curves["interval_at_bound"] = {label: cut for label, (_, cut) in found.items()}
            curves["interval_pieces"] = {
                x: pieces(profiler, x, self.level, ends) for x, ends in curves["intervals"].items()
            }
        if pairs:
            curves["contours"] = {pair: contour(profiler, pair, self.level) for pair in pairs}
        return curves | ({"level": self.level} if self.intervals or pairs else {})

    def _report_doubts(self, best: Peak, peaks: list[Peak], context: Context) -> None:
        if best.trouble:
            context.report(
                f"No maximum of the {self.objective} was found: {best.trouble}.", fatal=self.strict
            )
        elif best.doubt:
            context.report(f"The {self.objective} {best.doubt}.")
        elif (tally := _tally(peaks)).is_lonely:
            context.report(
                f"{tally.climbs} starts ended on {tally.peaks} different peaks, and only one on "
                "the highest, so a higher one may exist. Raise nstarts, or start from samples."
            )


@np.errstate(invalid="ignore")
def _tally(peaks: list[Peak]) -> Tally:
    return Tally.of(np.array([-np.inf if peak.trouble else peak.value for peak in peaks]))


def _climb_from(
    climber: Climber, starts: np.ndarray, quota: Quota, context: Context
) -> tuple[list[Peak], list[Peak]]:
    """The peak that each start led to, and those that were passed on the way."""
    peaks: list[Peak] = []
    passed: list[Peak] = []
    for done, start in enumerate(starts, 1):
        context.progress("starts", done - 1, max(done, min(quota.least, len(starts))))
        peaks.append(climber.climb(start, peaks, passed))
        best, tally = highest(peaks), _tally(peaks)
        if done >= quota.least and (best.trouble or tally.agrees) and (best.is_sound or done >= 4):
            break
        # Among few parameters, one on its bound is often a peak that has shrunk to nothing.
        if (
            tally.peaks > 1 or (best.at.pinned.any() and len(start) <= 20)
        ) and not climber.thorough:
            # A peak may have been missed, so a look around is worth its cost.
            climber = replace(climber, thorough=True)
            if (checked := climber.climb(best.x)).value > best.value + 1e-3:
                peaks.append(checked)
    return peaks, passed


def _explore(
    problem: Problem, climber: Climber, peaks: list[Peak], passed: list[Peak], context: Context
) -> bool:
    """Adds the highest peaks of a search of the whole prior, if those seen call for one."""
    best, budget = highest(peaks), Budget()
    if (
        best.trouble
        or problem.space.ndim > MOST_DIMENSIONS
        or not _tally([*peaks, *passed]).is_contested
    ):
        return False
    starts, is_quiet = highest_summits(problem, Run.of(context), budget)
    climber.objective.evaluations += budget.spent
    passed += [climber.climb(start, peaks) for start in starts]
    # That search stops short of a peak on a bound, which may decide a near tie.
    distinct = {round(peak.value, 3): peak for peak in [*peaks, *passed] if not peak.trouble}
    for turn, value in enumerate(sorted(distinct, reverse=True)[: SOURCES * problem.is_cheap]):
        rows, heights, _ = hops_from(
            climber.objective.values, climber.grid, distinct[value].x, turn, HOPS
        )
        passed += [climber.climb(row, peaks) for row in rows[heights > value - 10]]
    if (better := highest([best, *passed])).value > best.value + 1e-3:
        peaks.append(better)
    if not is_quiet:
        context.report(
            "The search among many peaks ran out of evaluations while it still found higher ones, "
            "so yet another may exist. Narrow the prior, or compare several seeds."
        )
    return True
