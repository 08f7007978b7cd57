"""Rounds of climbs from the prior, from hops and from a tempered population, until they agree."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from batjax.execution import Section
from batjax.exploration.search import _candidates
from batjax.exploration.search._climbs import climb, laplace_roots
from batjax.exploration.search._landscape import Landscape
from batjax.exploration.search._summits import RELEVANT, Summits, catalogued
from batjax.exploration.search._switches import other_combinations
from batjax.exploration.search._tempering import tempered
from batjax.numerics import Stream

# In more dimensions, dense climbs from the whole prior cost more than most fits do.
MOST_DIMENSIONS = 64
# The operations that the first look may take, and all rounds together. Each evaluation takes
# some on the host too, for each dimension.
_FIRST_WORK, _WORK, _HOST_COST = 2e7, 8e10, 1e3
# The rounds start from between so many draws, and the first look screens at most that many. It
# finds a basin that holds three of them, as a rule.
_SCREENED, _MOST_SCREENED = (256, 2048), 100_000
_SCATTERED = 8
# The search may take this many evaluations whatever they cost, and never more than that.
_EVALUATIONS = (20_000, 1_000_000)
# The rounds double in size so many times, and hop at most so often.
_DOUBLINGS, _MOST_TRIES = 3, 16_000
# A round is quiet if it adds less than this share of the mass, with so many climbs for each summit
# that holds more.
_QUIET, _CLIMBS_PER_SUMMIT = 0.002, 8
# The landscape is rugged if a further climb has this chance to end somewhere new (Good, 1953).
_RUGGED, _RUGGED_ROUNDS = 0.08, 5


class Coverage(NamedTuple):
    """What a fitted proposal says: which rows it serves, given their log-density, and log Z."""

    serves: Callable[[np.ndarray, np.ndarray], np.ndarray]
    log_z: float


class Found(NamedTuple):
    """What a search knows between two rounds."""

    summits: Summits
    # Hills whose summit another one hides: a narrower one, or one with other discrete values.
    bases: Summits
    # Typical points, if a tempered population has been run.
    population: np.ndarray
    # The chance that a further climb ends on a new summit, by the last round.
    novelty: float = 0.0
    # How many rounds in a row have added no mass.
    quiet: int = 0
    # Whether any two climbs have ended apart.
    disagree: bool = False
    # The rounds after the first look, and the evaluations of all rounds and of one climb.
    rounds: int = 0
    evaluations: int = 0
    per_climb: float = 50.0

    @staticmethod
    def nothing(ndim: int) -> "Found":
        return Found(Summits.none(ndim), Summits.none(ndim), np.zeros((0, ndim)))

    @staticmethod
    def restored(stored: Any) -> "Found":
        return Found(Summits(*stored[0]), Summits(*stored[1]), *stored[2:])

    @property
    def is_rugged(self) -> bool:
        return self.novelty > _RUGGED

    @property
    def is_complete(self) -> bool:
        """Each round has fresh starts, and more than the last, so it is a test of those before.

        Among many summits one with a small basin is likely, and one such test is not enough.
        """
        is_searched = self.rounds >= _RUGGED_ROUNDS or not self.is_rugged
        return not self.is_open and is_searched

    @property
    def is_open(self) -> bool:
        """Whether the last rounds still found new mass."""
        return self.disagree and self.quiet < 1 + self.is_rugged


@dataclass(frozen=True)
class Search:
    landscape: Landscape
    # The evaluations that the run is expected to take anyway.
    planned: float
    stream: Stream
    saved: Section
    progress: Callable[[str], None]
    # Told of the ends of all climbs, before those on one summit are merged.
    observe: Callable[[np.ndarray, np.ndarray], None] = lambda y, logp: None

    @cached_property
    def _draws(self) -> int:
        """The scale of all rounds."""
        wanted = np.clip(max(_FIRST_WORK / self.landscape.cost, self.planned / 40), *_SCREENED)
        return int(max(32, min(wanted, self.landscape.budget.maxevals / 40)))

    def can_afford(self, found: Found) -> bool:
        landscape = self.landscape
        allowed = np.clip(_WORK / (landscape.cost + _HOST_COST * landscape.ndim), *_EVALUATIONS)
        return found.evaluations < min(allowed, landscape.budget.maxevals / 6)

    def can_go_on(self, found: Found) -> bool:
        return self.can_afford(found) and len(found.summits.y) > 0 and not found.is_complete

    def _round(self, key: object, compute: Callable[[], Found]) -> Found:
        budget, before = self.landscape.budget, self.landscape.budget.spent
        found = Found.restored(budget.round(self.saved, key, compute))
        self.progress(f"{len(found.summits.y)} summits")
        return found._replace(evaluations=found.evaluations + budget.spent - before)

    def _with_climbs(
        self, found: Found, starts: np.ndarray, cover: Coverage | None = None
    ) -> Found:
        if not len(starts):
            return found
        landscape, before = self.landscape, self.landscape.budget.spent
        ends = climb(landscape, starts)
        per_climb = (landscape.budget.spent - before) / len(starts)
        self.observe(ends.y, ends.logp)
        if cover:
            ends = ends.rows(~cover.serves(ends.y, ends.logp))
        most = max(4, self._draws // (16 * landscape.evaluations_per_slope))
        summits, unknown = catalogued(landscape, found.summits, ends, most)
        return found._replace(
            summits=summits,
            novelty=unknown / len(starts),
            disagree=found.disagree or len(found.summits.y) + unknown > 1,
            per_climb=per_climb,
        )

    def climbed(
        self, key: str, found: Found, starts: np.ndarray, cover: Coverage | None = None
    ) -> Found:
        """With the summits that these starts lead to."""
        if not len(starts):
            return found
        more = self._round(key, partial(self._with_climbs, found, starts, cover))
        return more._replace(novelty=found.novelty, per_climb=found.per_climb)

    def _looked_around(self, found: Found, before: Summits, stream: Stream) -> Found:
        """At the heaviest summits, unless they were known `before`."""
        heaviest, bases = found.summits.relevant.rows(slice(4)), found.bases
        starts: list[np.ndarray] = []
        for rank in np.flatnonzero(
            before.owners(self.landscape.periodic, *heaviest[:2]) < 0
        ).tolist():
            top, tries = heaviest.rows(slice(rank, rank + 1)), self._draws // 4
            higher, base = _candidates.surroundings(self.landscape, top, tries, stream.at(rank))
            bases, starts = bases.joined(base), [*starts, *higher]
        more = self._with_climbs(found, np.array(starts))
        if self.landscape.switches and more.summits.logp.max(initial=-np.inf) > before.logp.max(
            initial=-np.inf
        ):
            more, hidden = self._at_all_values(more._replace(bases=bases))
            bases = bases.joined(hidden)
        return found._replace(summits=more.summits, disagree=more.disagree, bases=bases)

    def _at_all_values(self, found: Found) -> tuple[Found, Summits]:
        """Climbs from the top summit with the switches set otherwise.

        It also gives those ends that lie too near to a summit of other values to count as one.
        """
        landscape, top = self.landscape, found.summits.y[0]
        found = self._with_climbs(found, other_combinations(landscape.switches, top, top[None]))
        known = found.summits.joined(found.bases)
        if not len(starts := other_combinations(landscape.switches, top, known.y)):
            return found, known.rows(slice(0))
        ends = climb(landscape, starts)
        ends = ends.rows(ends.logp > known.logp.max() - RELEVANT)
        if not len(ends.y):
            return found, known.rows(slice(0))
        return found, Summits(ends.y, ends.logp, laplace_roots(landscape, ends))

    def _screened(self, found: Found, draws: int, climbs: int, stream: Stream) -> np.ndarray:
        """Starts among fresh draws: the highest, and those that no known summit accounts for."""
        landscape = self.landscape
        logp = landscape.values(y := landscape.draws(draws, stream))
        starts = [_candidates.highest(y, logp, climbs // 2)]
        if len((known := found.summits.rows(slice(32))).y):
            starts.append(_candidates.unexplained(landscape, known, y, logp, climbs // 2))
        return np.vstack(starts)

    def _first_look(self, found: Found) -> Found:
        stream, size = self.stream.at("first"), self.landscape.evaluations_per_slope**0.5
        climbs = int(max(4, self._draws / 128 / size))
        # A wider look adds little time if the density is cheap, or another sampler has run long.
        # If the starts have ended far and wide, many rounds will follow anyway.
        budget, is_scattered = self.landscape.budget, len(found.summits.y) >= _SCATTERED
        cheap = 0 if is_scattered else _FIRST_WORK / self.landscape.cost
        wider = max(min(cheap, self.planned), budget.spent / 8)
        draws = int(max(self._draws, min(wider, budget.left / 20, _MOST_SCREENED)))
        found = self._with_climbs(found, self._screened(found, draws, climbs, stream))
        return self._looked_around(found, Summits.none(self.landscape.ndim), stream.at("around"))

    def first_look(self, found: Found) -> Found:
        return self._round("first", partial(self._first_look, found))

    def _further(self, found: Found, cover: Coverage | None) -> Found:
        landscape, turn, before = self.landscape, found.rounds, found.summits
        stream, size = self.stream.at(turn), self._draws << min(turn, _DOUBLINGS)
        climbs = int(np.clip(size / found.per_climb, 4, 128))
        # On rugged ground a summit is narrow, and found by many cheap tries rather than by climbs.
        tries = min(4 * size, _MOST_TRIES) if found.is_rugged else size
        if not found.is_rugged:
            climbs = max(climbs, min(turn, 3) * min(len(before.relevant.y), 64))
        # The heaviest summits, and in turn some of the lesser ones.
        sources = before.rows(slice(1 + turn)).joined(before.rows(slice(1 + turn, 32, 5)))
        starts = [
            landscape.draws(climbs // (1 + 3 * found.is_rugged), stream.at("plain")),
            self._screened(found, tries // 4, climbs // 2, stream.at("prior")),
            _candidates.hops(landscape, sources, before, (tries, climbs), stream.at("hops")),
            _candidates.images(landscape, sources, before, 2 * climbs),
        ]
        if found.is_rugged and turn % 4 == 2:
            found = self._with_population(found, stream.at("tempering"))
            starts.append(np.unique(found.population, axis=0)[:: -(-self._draws // (4 * climbs))])
        found = self._with_climbs(found, rows := np.vstack(starts), cover)
        found = self._looked_around(found, before, stream.at("around"))
        summits = found.summits
        shares = np.exp(summits.log_mass - cover.log_z) if cover else summits.shares
        added = shares[before.owners(landscape.periodic, summits.y, summits.logp) < 0].sum()
        telling = (
            len(rows) >= _CLIMBS_PER_SUMMIT * int(np.sum(shares > _QUIET)) or turn > _DOUBLINGS
        )
        return found._replace(quiet=(found.quiet + telling) * bool(added < _QUIET), rounds=turn + 1)

    def further(self, found: Found, cover: Coverage | None = None) -> Found:
        """One more round. Summits that a proposal is known to `cover` are nothing new."""
        return self._round(found.rounds, partial(self._further, found, cover))

    def _with_population(self, found: Found, stream: Stream) -> Found:
        size, moves = max(32, self._draws // 8), 6 + self.landscape.ndim // 4
        return found._replace(population=tempered(self.landscape, size, moves, stream))
