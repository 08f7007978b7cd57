"""Newton's search as one program of fixed shapes, which a batch maps over its data sets.

It takes the same steps as a single fit, and gives up wherever that would probe or warn.
Among several peaks it hops from summit to summit, and leaves those too narrow for that to the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Layout
from batjax.errors import ModelError
from batjax.execution import Status, Stretch
from batjax.optimization._problem import Problem
from batjax.optimization._report import Report, covariance
from batjax.optimization._search import LocalSearch
from batjax.optimization._starts import FINER, HOPS, SOURCES, Quota, Tally, from_init, hops_from
from batjax.optimization.climbing import (
    Box,
    Foothold,
    Goal,
    Rules,
    Summit,
    Survey,
    is_singular,
    summit,
    survey,
)
from batjax.samples import Result
from batjax.staging import Staged, float_dtype

# Beyond this the linear algebra outweighs the trips to the host.
_MOST_COORDINATES = 300


class _Reader:
    """Makes each fit's `Result`. It has no part in the program, so all of them count as equal."""

    def __init__(self, search: LocalSearch, problem: Problem) -> None:
        self._search, self._chart, self._report = search, problem.chart, Report(problem.chart)
        self._layout = layout = problem.space.layout
        example = problem.chart.points(problem.chart.box.centre[None])[0]
        self._types = [column.dtype for column in layout.unpack(example)]
        self._places = _places(layout)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reader)

    def __hash__(self) -> int:
        return 0

    def _entries(self, numbers: np.ndarray) -> list[Any]:
        return [numbers[at].reshape(shape) if shape else numbers[at] for at, shape in self._places]

    def _typed(self, numbers: np.ndarray) -> list[Any]:
        pairs = zip(self._entries(numbers), self._types, strict=True)
        return [x if x.dtype == kind else x.astype(kind) for x, kind in pairs]

    def _repeating(self, start: np.ndarray) -> LocalSearch:
        """The start that won leads a single fit to the same maximum."""
        if self._search.init is not None:
            return self._search
        # Lists, unlike arrays, let two algorithms be compared.
        init = self._layout.pack([x.tolist() for x in self._typed(start)])
        # Checking all settings again, as `replace` does, would take a tenth of a quick fit's time.
        repeat = object.__new__(type(self._search))
        vars(repeat).update(vars(self._search), init=init)
        return repeat

    def result(self, output: "_Output") -> Result:
        cov, pack = np.array(output.cov, float), self._layout.pack
        info: dict[str, Any] = {"objective": self._search.objective, "converged": True}
        info |= self._report.info(float(output.logd), float(output.distance), output.pinned, cov)
        info["std"] = pack(self._entries(np.sqrt(info["cov"].diagonal())))
        info["evaluations"] = int(output.evaluations)
        best = self._report.rounded_to_bounds(self._typed(output.numbers[0].copy()), info)
        return Result(best, self._repeating(output.numbers[1]), info=info)


def _places(layout: Layout) -> list[tuple[Any, tuple[int, ...]]]:
    pairs = zip(layout.slices.values(), layout.shapes, strict=True)
    return [(at if shape else at.start, shape) for at, shape in pairs]


class _Output(NamedTuple):
    # Those of the maximum and of its start, as two rows.
    numbers: Any
    cov: Any
    logd: Any
    distance: Any
    pinned: Any
    evaluations: Any


class _Progress(NamedTuple):
    best: Foothold
    origin: Any
    sound: Any
    # What the climb from each start reached, and the heights of the starts that are left.
    levels: Any
    left: Any
    starts: Any
    # The value and the place of every summit, those that a survey left behind too.
    seen: Any
    places: Any
    # The values of the summits that it has hopped from.
    sources: Any
    # Where the next climb begins: a start, or a higher point that a survey saw.
    x: Any
    value: Any
    climbs: Any
    evaluations: Any
    over: Any


def _select(condition: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class _Settings(NamedTuple):
    rules: Rules
    quota: Quota
    surveys: bool
    # Whether the candidates are the user's own starts, and how many leaves the data has.
    given: bool
    nleaves: int


@dataclass(frozen=True, eq=False)
class _WholeSearch:
    value: Staged
    value_and_gradient: Staged
    numbers: Staged
    box: Box
    limits: Any
    grid: Any
    # The same for every data set, so that no prior has to be sampled here.
    candidates: Any
    own: Any
    stands_for: Any
    settings: _Settings
    reader: _Reader

    def _bound(self, function: Staged, data: Sequence[jax.Array]) -> Callable[..., Any]:
        rest = function.fixed[len(function.fixed) - self.settings.nleaves + len(data) :]
        return function.with_last([*data, *rest]).bind()

    def _values(self, data: Sequence[jax.Array]) -> Callable[[jax.Array], jax.Array]:
        function = self._bound(self.value, data)
        width = max(1, min(self.value.batch_width, 256))
        if width == 256:
            return jax.vmap(function)
        return lambda rows: jax.lax.map(function, rows)

    def begin(self, data: Sequence[jax.Array], words: jax.Array) -> jax.Array:
        return self._values(data)(self.candidates).astype(self.candidates.dtype)

    def _summit(self, data: Sequence[jax.Array]) -> Callable[[_Progress], Summit]:
        both = jax.vmap(self._bound(self.value_and_gradient, data))

        def evaluate(rows: jax.Array, _: Foothold) -> tuple[jax.Array, jax.Array]:
            value, gradient = both(rows)
            value = jnp.where(jnp.isnan(value), -jnp.inf, value).astype(rows.dtype)
            return value, jnp.where(jnp.isfinite(gradient), gradient, 0.0)

        def climb(state: _Progress) -> Summit:
            best, start = state.best, Foothold.at(state.x, state.value, self.box)
            goal = Goal(best.x, best.errors, jnp.where(state.sound, best.value, jnp.inf))
            return summit(evaluate, self.box, self.settings.rules, start, goal)

        return climb

    def _survey(self, values: Callable[..., Any], top: Summit, wanted: Any) -> Survey:
        def look() -> Survey:
            return survey(
                lambda rows: jnp.fmax(values(rows), -jnp.inf).astype(rows.dtype),
                self.box,
                self.settings.rules,
                top,
                self.grid,
            )

        at = top.at
        nothing = Survey(at.x, at.value, np.False_, jnp.zeros_like(at.pinned))
        return jax.lax.cond(wanted, look, lambda: nothing)

    def _next_start(self, state: _Progress) -> _Progress:
        chosen = jnp.argmax(state.left)
        left = jnp.where(np.arange(len(state.left)) == chosen, -jnp.inf, state.left)
        return state._replace(x=state.starts[chosen], value=state.left[chosen], left=left)

    def _with_hops(self, state: _Progress, values: Callable[..., Any]) -> _Progress:
        """New starts, from the highest summit that it has not hopped from."""
        is_used = jnp.any(abs(state.seen[:, None] - state.sources) < 1e-3, axis=1)
        source = jnp.argmax(jnp.where(is_used, -jnp.inf, state.seen))
        turn, hops = jnp.sum(state.sources > -jnp.inf), min(HOPS, len(state.left))
        starts, heights, spent = hops_from(values, self.grid, state.places[source], turn, hops)
        return state._replace(
            starts=state.starts.at[:hops].set(starts),
            left=jnp.full_like(state.left, -jnp.inf).at[:hops].set(heights),
            sources=state.sources.at[turn].set(state.seen[source]),
            evaluations=state.evaluations + spent,
        )

    def _is_too_narrow(self, state: _Progress) -> Any:
        """Whether the summits lie apart along a coordinate in which the hops could skip one."""
        errors, is_seen = state.best.errors, (state.seen > -jnp.inf)[:, None]
        apart = jnp.max(abs(state.places - state.best.x) * is_seen, axis=0) > 10 * errors
        return jnp.any(apart & (errors > 0) & (self.box.unit > 16 * FINER * SOURCES * errors))

    def _after(self, state: _Progress, top: Summit, values: Callable[..., Any]) -> _Progress:
        box, (rules, quota, surveys, given, _), at = self.box, self.settings, top.at
        level = jnp.where(top.known, state.best.value, at.value)
        slack = jnp.maximum(rules.resolution(level), 1e-6)
        fresh = ~jnp.any(abs(state.levels - level) <= slack)
        # The slope of a pinned coordinate may vanish at its bound, and so hide a higher point.
        wanted = fresh & (surveys | jnp.any(at.pinned & (box.lower < box.upper)))
        look = self._survey(values, top, wanted)
        sound = top.is_sound(rules) & ~jnp.any(look.cramped | is_singular(top, box, self.limits))
        # Of two summits that are equally high, the sound one counts.
        margin = jnp.where(state.sound | ~sound, slack, -slack)
        wins = ~look.higher & ~top.known & (level > state.best.value + margin)
        best, origin, sound = _select(wins, (at, state.x, sound), state[:3])
        done = jnp.sum(state.levels > -jnp.inf)
        ended = (np.arange(quota.most) == done) & ~look.higher
        levels = jnp.where(ended, jnp.maximum(level, jnp.finfo(level.dtype).min), state.levels)
        seen = jnp.where(np.arange(len(state.seen)) == state.climbs, level, state.seen)
        state = state._replace(
            best=best,
            origin=origin,
            sound=sound,
            levels=levels,
            seen=seen,
            places=state.places.at[state.climbs].set(at.x, mode="drop"),
            climbs=state.climbs + 1,
            evaluations=state.evaluations + top.evaluations + jnp.where(wanted, self.grid.size, 0),
        )
        tally = Tally.of(levels)
        enough = (tally.climbs >= quota.least) & tally.agrees & sound
        hopped = jnp.sum(state.sources > -jnp.inf)
        enough = ((enough | (tally.climbs >= quota.most)) & (hopped == 0)) | (
            jnp.max(state.left) == -jnp.inf
        )
        among = Tally.of(seen)
        hops = (
            enough
            & ~look.higher
            & among.is_contested
            & (hopped < jnp.minimum(among.peaks, SOURCES))
        )
        if not given:
            state = jax.lax.cond(hops, lambda: self._with_hops(state, values), lambda: state)
            enough &= ~hops | (jnp.max(state.left) == -jnp.inf)
        onward = self._next_start(state)._replace(over=enough)
        return _select(look.higher, state._replace(x=look.x, value=look.value), onward)

    def _search(self, data: Sequence[jax.Array], heights: jax.Array) -> _Progress:
        climb, values, most = self._summit(data), self._values(data), self.settings.quota.most
        zero, x, none = np.zeros((), int), self.candidates[0], jnp.full_like(heights[0], -jnp.inf)
        most_climbs = 2 * (most + SOURCES * HOPS)
        # The first candidate is the centre of the prior, or the user's first start.
        left = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        first = _Progress(
            best=Foothold.at(x, none, self.box),
            origin=x,
            sound=np.False_,
            levels=jnp.full(most, none),
            left=left.at[0].set(none),
            starts=self.candidates,
            seen=jnp.full(most_climbs, none),
            places=jnp.zeros((most_climbs, len(x)), x.dtype),
            sources=jnp.full(SOURCES, none),
            x=x,
            value=left[0],
            climbs=zero,
            evaluations=zero + len(heights),
            over=np.False_,
        )
        return jax.lax.while_loop(
            lambda state: ~state.over & (state.climbs < most_climbs),
            lambda state: self._after(state, climb(state), values),
            _select(left[0] > none, first, self._next_start(first)),
        )

    def extend(self, data: Sequence[jax.Array], words: jax.Array, state: jax.Array) -> Stretch:
        end = self._search(data, state)
        at, numbers = end.best, self._bound(self.numbers, data)
        lower, upper = self.limits
        nearer = jnp.where(at.x - lower < upper - at.x, lower, upper)
        x = jnp.where(at.pinned & self.own & jnp.isfinite(nearer), nearer, at.x)
        entries, jacobians = jax.vmap(numbers)(jnp.stack([x, end.origin]))
        flat = jnp.hstack([entry.reshape(2, -1).astype(x.dtype) for entry in entries])
        cov = covariance(at.frame, jacobians[0], jnp.any(self.stands_for & at.pinned, axis=1))
        expected = jnp.isfinite(state) if self.settings.given else state < jnp.inf
        missed = (
            Tally.of(end.seen).is_contested & self._is_too_narrow(end) & (not self.settings.given)
        )
        lonely = Tally.of(end.levels).is_lonely & (end.sources[0] == -jnp.inf)
        fine = end.over & end.sound & jnp.all(expected) & ~lonely & ~missed
        output = _Output(flat, cov, at.value, at.promise, at.pinned, end.evaluations)
        return Stretch(jnp.where(fine, int(Status.DONE), int(Status.DOUBTFUL)), state, output)

    def result(self, outputs: Sequence[_Output]) -> Result:
        return self.reader.result(outputs[-1])


jax.tree_util.register_dataclass(
    _WholeSearch,
    [name for name in _WholeSearch.__annotations__ if name not in ("settings", "reader")],
    ["settings", "reader"],
)


def whole_search(search: LocalSearch, problem: Problem) -> _WholeSearch | None:
    chart, dtype = problem.chart, float_dtype()
    try:
        if chart.size > _MOST_COORDINATES or problem.staged.graph.calls_host:
            return None
        climber = problem.climber(search.tolerance, search.maxiters)
        if search.init is not None:
            candidates = from_init(problem, climber.objective, search.init)
    except ModelError:
        # The ordinary path reports it, for each data set that it holds for.
        return None
    quota = Quota.of(problem, search.nstarts)
    if search.init is not None:
        quota = Quota(len(candidates), len(candidates))
    elif quota.most > len(chart.draws):
        return None
    else:
        candidates = np.vstack([chart.box.clip(chart.box.centre), chart.draws])
        candidates = candidates[: None if problem.can_survey else max(quota.most, 8) + 1]
    nleaves = len(jax.tree.leaves(problem.space.data))
    rules, given = climber.objective.rules, search.init is not None
    return _WholeSearch(
        problem.value,
        problem.staged,
        chart.numbers,
        Box(*(part.astype(dtype) for part in chart.box)),
        chart.limits.astype(dtype),
        chart.grid.astype(dtype),
        candidates.astype(dtype),
        chart.own,
        Report(chart).stands_for,
        _Settings(rules, quota, problem.can_survey, given, nleaves),
        _Reader(search, problem),
    )
