"""From one start to a maximum that has been checked, or to a statement of what is wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from batjax.optimization.climbing import _probes
from batjax.optimization.climbing._ascent import Box, Foothold, Goal, ascend, pin
from batjax.optimization.climbing._curvature import Curvature, measure
from batjax.optimization.climbing._objective import Objective
from batjax.optimization.climbing._summit import Summit, summit
from batjax.optimization.climbing._survey import survey

_ATTEMPTS = 20
_MOST_PROBED = 12
_RIVAL_STEPS = 4
AT_WALL = "it stopped where the likelihood turns -inf or NaN; put such limits into the prior"


@dataclass(frozen=True, eq=False)
class Peak:
    at: Foothold
    # Coordinates that have no error, which are all if there is no covariance.
    blind: np.ndarray
    # Why it is no maximum.
    trouble: str | None = None
    # Why its errors, or its being the highest, are in question. It follows "The likelihood".
    doubt: str | None = None

    @property
    def x(self) -> np.ndarray:
        return self.at.x

    @property
    def value(self) -> float:
        return float(self.at.value)

    @property
    def is_sound(self) -> bool:
        return not (self.trouble or self.doubt)


def highest(peaks: Sequence[Peak]) -> Peak:
    """Of peaks that are equally high, the one with the least amiss."""
    top = max(peak.value for peak in peaks)
    rivals = [p for p in peaks if p.value == top or p.value >= top - max(1e-6, 1e-12 * abs(top))]
    return max(rivals, key=lambda p: (not p.trouble, not p.doubt, p.at.pinned.sum(), p.value))


def _failed(at: Foothold, trouble: str) -> Peak:
    return Peak(at, np.ones(len(at.x), bool), trouble)


@dataclass(frozen=True, eq=False)
class Climber:
    """Climbs by derivatives, and turns to values alone where those do not give a sound maximum.

    `limits` are the true bounds as two rows, just outside those of `box`. Each column of `grid`
    spans a coordinate's range; if `thorough`, every maximum is held against those places.
    `discrete` coordinates move in steps. `decades` says how far beyond its expected range, in
    powers of ten, a coordinate is looked for.
    """

    objective: Objective
    box: Box
    limits: np.ndarray
    grid: np.ndarray
    discrete: np.ndarray
    thorough: bool = True
    frugal: bool = False
    decades: int = 3

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Climber":
        return replace(self, box=self.box.holding(held, x))

    def _names(self, chosen: np.ndarray) -> str:
        names = [self.objective.labels[i] for i in np.flatnonzero(chosen).tolist()]
        return ", ".join(names[:8]) + ", ..." * (len(names) > 8)

    def _main_axes(self, directions: np.ndarray, unit: np.ndarray) -> np.ndarray:
        """The coordinates that these directions mostly move."""
        share = np.abs(np.atleast_2d(directions)) / np.where(unit > 0, unit, np.inf)
        return np.any((share >= 0.3 * share.max(axis=1, keepdims=True)) & (share > 0), axis=0)

    @np.errstate(all="ignore")
    def summit(self, x: np.ndarray, goal: Peak | None = None) -> Summit:
        """Where the derivatives alone lead."""
        x = self.objective.rules.rounded(self.box.clip(x))
        box = self.box.holding(self.discrete, x)
        start = Foothold.at(x, self.objective.value(x), box)
        aim = Goal(goal.x, goal.at.errors, goal.value) if goal else Goal(x, 0.0, np.inf)
        evaluate, rules = partial(self.objective.evaluate, box), self.objective.rules
        return summit(evaluate, box, rules, start, aim, frugal=self.frugal)

    @np.errstate(all="ignore")
    def follow(self, x: np.ndarray, like: Foothold, tolerance: float) -> Foothold | None:
        """The maximum near `x`, by steps in the frame of a similar one; None if they fall short."""
        box, rules = self.box, replace(self.objective.rules, tolerance=tolerance)
        x = np.where(like.pinned, like.x, x)
        at = pin(like._replace(x=rules.rounded(box.clip(x))), box.lower == box.upper)
        evaluate = partial(self.objective.evaluate, box)
        values, gradients = evaluate(at.x[None], at)
        at = at._replace(value=values[0], gradient=gradients[0])
        end, _ = ascend(evaluate, box, rules, at, np.array(30 + len(x)), Goal(x, 0.0, np.inf))
        reached = np.isfinite(end.value) and end.promise <= 100 * rules.target(end.value)
        # The frame knows nothing yet of a coordinate that has left its bound.
        return end if reached and not (at.pinned & ~end.pinned).any() else None

    @np.errstate(all="ignore")
    def climb(
        self, x: np.ndarray, known: Sequence[Peak] = (), passed: list[Peak] | None = None
    ) -> Peak:
        """The maximum above `x`. One as high as a `known` one is not checked, and that is returned.

        Smooth maxima that it leaves behind are added to `passed`.
        """
        climber, rules = self, self.objective.rules
        goal = highest(known) if known and highest(known).is_sound else None
        for _ in range(_ATTEMPTS):
            top = climber.summit(x, goal)
            at = top.at
            if goal and top.known:
                return goal
            if not np.isfinite(at.value):
                return _failed(at, f"the log-density is {at.value}")
            if passed is not None and top.is_sound(rules):
                passed.append(Peak(at, at.pinned))
            slack = max(rules.resolution(at.value), rules.tolerance, 1e-8)
            for peak in known:
                if not peak.trouble and abs(peak.value - at.value) <= slack:
                    return peak
            if trouble := climber._pole(top):
                return _failed(at, trouble)
            if top.exhausted:
                return _failed(at, f"it was still rising after {rules.maxiters} steps")
            leading = all(at.value > peak.value for peak in known if not peak.trouble)
            outcome = climber._examine(top, leading)
            if isinstance(outcome, Peak):
                return outcome
            if isinstance(outcome, Box):
                climber, outcome = replace(climber, box=outcome), at.x
            x = outcome
        return _failed(at, f"it was still rising after {_ATTEMPTS} fresh starts")

    def _pole(self, top: Summit) -> str | None:
        """A density that gains as much from each factor of ten towards a bound has no maximum."""
        at, box = top.at, self.box
        lower = at.x - self.limits[0] < self.limits[1] - at.x
        gap = at.x - np.where(lower, *self.limits)
        suspects = at.pinned & (box.lower < box.upper) & np.isfinite(gap)
        inward = box.clip(at.x + np.diag(100 * gap)[suspects])
        suspects[suspects] = self.objective.values(inward) < at.value - 0.02
        if not top.is_sound(self.objective.rules):
            # In a funnel the others have to follow, and rounding stops them before the bound.
            close = (np.abs(gap) < 1e-6 * box.unit) & (box.lower < box.upper)
            suspects = suspects | (close & ~at.pinned)
        for axis in np.flatnonzero(suspects)[:_MOST_PROBED]:
            chosen, values = np.arange(len(gap)) == axis, [at.value]
            for factor in (1e2, 1e4):
                x = box.clip(at.x + chosen * factor * np.where(chosen, gap, 0.0))
                values.append(self.holding(chosen, x).summit(x).at.value)
            near, far = -np.diff(values)
            if near > 0.02 and 0.02 < far < 10 * near:
                return f"the density grows without limit as {self._names(chosen)} nears its bound"
        return None

    def _examine(self, top: Summit, leading: bool) -> Peak | np.ndarray | Box:
        """The verdict on a summit; or else a higher point, or wider units, to go on with."""
        objective, box, at = self.objective, self.box, top.at
        sound, cramped = top.is_sound(objective.rules), np.zeros(len(at.x), bool)
        hindered = not sound and (top.curvature.walled or not top.is_close(objective.rules))
        blocked = _probes.blocked_axes(objective, box, at) if hindered else cramped.copy()
        if blocked.sum() == 1:
            # A wall across one coordinate has kept the others from their best.
            along = self.holding(blocked, at.x).summit(at.x).at.x
            if (x := self._higher(at, along)) is not None:
                return x
        if self.thorough or not sound or at.pinned.any():
            grid = self.grid if self.thorough or not sound else np.where(at.pinned, self.grid, at.x)
            seen = survey(objective.values, box, objective.rules, top, grid)
            if seen.higher:
                return seen.x
            for axis in np.flatnonzero(seen.cramped & top.curvature.definite):
                step = np.where(np.arange(len(at.x)) == axis, top.curvature.widths, 0.0)
                cramped[axis] = _probes.has_jump(objective, at.x, step)
        stepping = self.discrete & (box.lower < box.upper)
        if stepping.any():
            frame = np.diag(np.where(stepping, box.unit, np.minimum(at.errors, box.unit)))
            if (x := self._higher(at, _probes.simplex(objective, box, at.x, frame))) is not None:
                return x
        if sound and not cramped.any():
            return Peak(at, at.pinned)
        if not leading:
            return Peak(at, np.ones(len(at.x), bool), doubt="has a lower peak that is not smooth")
        held = at.pinned & (box.lower < box.upper)
        if held.any():
            # The density need not be concave across a bound, nor is there room to measure it.
            rest = self.holding(held, at.x).summit(at.x)
            if rest.is_sound(objective.rules) and rest.at.value < at.value + 1e-6:
                return Peak(rest.at, rest.at.pinned)
        if blocked.any():
            return self._at_wall(at, blocked)
        return self._probe(top, cramped | _probes.jumping_axes(objective, box, at))

    def _higher(self, at: Foothold, *rows: np.ndarray) -> np.ndarray | None:
        values, rules = self.objective.values(np.array(rows)), self.objective.rules
        gain = values.max() - at.value - rules.resolution(at.value)
        return rows[np.argmax(values)] if gain > max(rules.tolerance, 1e-7) else None

    def _at_wall(self, at: Foothold, blocked: np.ndarray) -> Peak | np.ndarray:
        """A wall across one coordinate is a bound. Along any other the top may lie further on."""
        if blocked.sum() > 1:
            frame = np.diag(np.minimum(at.errors, self.box.unit))
            x = self._higher(at, _probes.simplex(self.objective, self.box, at.x, frame))
            return _failed(at, AT_WALL) if x is None else x
        rest = self.holding(blocked, at.x).climb(at.x)
        if (x := self._higher(at, rest.x)) is not None:
            return x
        doubt = f"ends at its maximum along {self._names(blocked)}, which therefore has no error"
        return Peak(
            rest.at._replace(pinned=rest.at.pinned & ~blocked),
            rest.blind,
            rest.trouble,
            rest.doubt or f"{doubt}. Put such limits into the prior",
        )

    def _probe(self, top: Summit, steep: np.ndarray) -> Peak | np.ndarray | Box:
        """For a summit that is flat, a saddle, or not smooth; `steep` axes are known to jump."""
        objective, box, at, shape = self.objective, self.box, top.at, top.curvature
        span, moving = box.span(at.x), ~at.pinned
        kinked = steep | self._main_axes(at.frame * shape.rough[:, None], at.errors)
        wide = moving & (at.errors > 0.1 * span) & ~shape.definite
        suspects = np.flatnonzero(wide | kinked)[:_MOST_PROBED]
        axes = np.eye(len(span))
        lines = {
            i: _probes.at_all_scales(objective, box, at.x, axes[i] * span, self.decades)
            for i in suspects
        }
        scans = {i: _probes.fine_scan(objective, box, at.x, i, self.grid[:, i]) for i in suspects}
        weakest = _probes.at_all_scales(objective, box, at.x, shape.weakest, 2)
        seen = [*lines.values(), *scans.values(), weakest]
        best = [line.rows[np.argmax(line.values)] for line in seen]
        if (x := self._higher(at, *best)) is not None:
            return x
        for axis, line in lines.items():
            if (verdict := self._far_out(at, axis, line)) is not None:
                return verdict
        noise = 10 * objective.rules.resolution(at.value)
        level = np.zeros(len(span), bool)
        for axis, line in lines.items():
            beside = line.values[np.argsort(np.abs(line.offsets))[:6]]
            unchanged = np.sum(np.abs(beside - at.value) <= noise) >= 3 and at.gradient[axis] == 0
            level[axis] = unchanged and np.ptp(np.append(scans[axis].values, at.value)) > 1e-3
        if (level | steep).any():
            return self._on_steps(at, level | steep, scans)
        if shape.rough.any() or not top.is_close(objective.rules):
            return self._at_kink(top, kinked)
        return self._on_plateau(at, shape)

    def _far_out(self, at: Foothold, axis: int, line: _probes.Line) -> Peak | Box | None:
        """A coordinate that has run away, or whose error dwarfs the range expected of it."""
        box, chosen = self.box, np.arange(len(at.x)) == axis
        drops, away = at.value - line.values, at.x[axis] - box.centre[axis]
        sides = [line.offsets < 0, line.offsets > 0]
        falling = [np.abs(line.offsets[side & (drops > 0.5) & (drops < np.inf)]) for side in sides]
        if all(map(len, falling)) and (width := min(map(np.min, falling))) > 100:
            return box._replace(unit=np.where(chosen, width * box.span(at.x), box.unit))
        outward = sides[int(away > 0)] & np.isfinite(drops)
        limit = self.limits[int(away > 0), axis]
        gone = np.isinf(limit) and abs(away) > box.unit[axis] and outward.any()
        if gone and drops[outward].max() < 1e-6 < drops[~outward].max(initial=0):
            return _failed(at, f"it levels off only as {self._names(chosen)} goes to {limit}")
        return None

    def _on_steps(
        self, at: Foothold, steps: np.ndarray, scans: dict[int, _probes.Line]
    ) -> Peak | np.ndarray:
        """The next highest steps may win once the other coordinates have adjusted to them."""
        rivals = [self.holding(steps, at.x).climb(at.x)]
        for axis in scans.keys() & set(np.flatnonzero(steps)):
            first = np.unique(-scans[axis].values, return_index=True)[1]
            for x in scans[axis].rows[first[: _RIVAL_STEPS + 1]]:
                rivals.append(Peak(self.holding(steps, x).summit(x).at, steps))
        frame = np.diag(np.minimum(at.errors, self.box.unit))
        ends = [*(p.x for p in rivals), _probes.simplex(self.objective, self.box, at.x, frame)]
        if (x := self._higher(at, *ends)) is not None:
            return x
        rest = rivals[0]
        doubt = (
            f"changes in steps along {self._names(steps)}, so there is no error for that, and a "
            "higher step may exist. Use profile=, or sample"
        )
        return Peak(
            rest.at._replace(pinned=rest.at.pinned & ~steps), rest.blind, rest.trouble, doubt
        )

    def _on_plateau(self, at: Foothold, shape: Curvature) -> Peak | np.ndarray:
        """A way up may bend away from the flat direction, so climb again from along it."""
        reach = np.max(np.abs(shape.weakest) / self.box.span(at.x))
        aside = [at.x + side * 0.3 * shape.weakest / reach for side in (-1, 1)] if reach else [at.x]
        if (x := self._higher(at, *(self.summit(start).at.x for start in aside))) is not None:
            return x
        loose = at.frame[np.argmax(np.abs(at.frame / self.box.span(at.x)).max(axis=1))]
        names = self._names(self._main_axes(loose, self.box.span(at.x)))
        doubt = (
            f"is flat at its maximum{f' in a direction that involves {names}' * bool(names)}, so "
            "there is no covariance. Some parameters may not be determined"
        )
        return Peak(at, np.ones(len(at.x), bool), doubt=doubt)

    def _remeasured(self, at: Foothold, length: float) -> tuple[Foothold, Curvature]:
        """The curvature over `length` standard deviations, once those have stopped changing."""
        box = self.box.holding(self.discrete, at.x)
        evaluate = partial(self.objective.evaluate, box)
        for _ in range(16):
            before = at.errors
            at, shape = measure(evaluate, box, self.objective.rules, at, length=length)
            if np.allclose(at.errors, before, rtol=0.03, atol=0):
                break
        return at, shape

    def _at_kink(self, top: Summit, kinked: np.ndarray) -> Peak | np.ndarray:
        rules = self.objective.rules
        # Noise, as from single precision inside the likelihood, fades over a longer step.
        at, shape = self._remeasured(top.at, 0.05)
        if (longer := top._replace(at=at, curvature=shape)).is_sound(rules):
            return Peak(at, at.pinned)
        blunt = all(np.array_equal(c.rough, c.blunt) for c in (top.curvature, shape))
        if top.is_close(rules) and (blunt or not (top.curvature.definite or shape.definite)):
            return self._on_plateau(top.at, top.curvature)
        at, shape = self._remeasured(at, 1.0)
        frame = at.frame + np.diag(at.pinned * np.minimum(at.scale, 0.1 * self.box.unit))
        frame[self.box.lower == self.box.upper] = 0
        if (
            x := self._higher(at, _probes.simplex(self.objective, self.box, at.x, frame))
        ) is not None:
            return x
        if not (top.curvature.rough.any() or longer.curvature.rough.any()):
            return _failed(top.at, f"it stalled about {top.at.promise:.2g} below the top")
        where = f" along {self._names(kinked)}" if kinked.any() else ""
        errors = "its errors are only a rough scale" if shape.definite else "there is no covariance"
        doubt = (
            f"has a kink, a jump or noise at its maximum{where}, so {errors}, and a higher maximum "
            "may exist. intervals=True finds errors that need no curvature"
        )
        # No gradient measures the distance to a kink.
        at = at._replace(gradient=0 * at.x, frame=_probes.half_drops(self.objective, self.box, at))
        return Peak(at, at.pinned | ~shape.definite, doubt=doubt)
