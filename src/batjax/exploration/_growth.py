"""Searching and fitting in turn, until a fresh search finds nothing that the proposal lacks."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from batjax.exploration._frozen import INCOMPLETE, Doubt, Exploration, Summary
from batjax.exploration._tools import Tools
from batjax.exploration.mixture import THIN, Modes, Refiner, modes_of
from batjax.exploration.search import Found, Search
from batjax.exploration.shape import Adjustment

# So many rounds of the search come before any fit, and so many more between short fits.
_FIRST_ROUNDS, _EARLY_ROUNDS, _SHORT_FIT = 2, 4, 2
_HEAVIEST = 8


class Growth:
    """Grows a mixture from summits and points. A `confined` one searches the prior no further."""

    def __init__(
        self,
        tools: Tools,
        adjustment: Adjustment | None,
        found: Found,
        *,
        confined: bool = False,
        most: int | None = None,
    ) -> None:
        self._tools, self._adjustment, self._confined = tools, adjustment, confined
        tools.stepper.expect_wide()
        self.landscape = tools.landscape(adjustment, wide=True)
        self._search: Search = tools.search(self.landscape)
        self.refiner: Refiner = tools.refiner(self.landscape, adjustment)
        self.refiner.most_splits = most or self.refiner.most_splits
        self.found = found
        while self._is_searching and self.found.rounds < _FIRST_ROUNDS:
            self.found = self._search.further(self.found)

    @property
    def _is_searching(self) -> bool:
        return not self._confined and self._search.can_go_on(self.found)

    def _adopt(self, found: Found) -> None:
        """Whatever is new in `found` joins the mixture."""
        periodic, old, self.found = self.landscape.periodic, self.found, found
        new = found.summits.rows(old.summits.owners(periodic, *found.summits[:2]) < 0)
        self.refiner.add_summits(
            new.joined(found.bases.rows(~np.isin(found.bases.logp, old.bases.logp)))
        )
        if len(found.population) and not np.array_equal(found.population, old.population):
            self.refiner.add_population(found.population)

    def climb_from(self, key: str, z: np.ndarray) -> None:
        cover = self.refiner.coverage if self.refiner.rounds else None
        self._adopt(self._search.climbed(key, self.found, self.landscape.from_space(z), cover))

    def _refine(self, most: float) -> None:
        refiner, done = self.refiner, 0
        while not refiner.is_settled and done < most:
            refiner.round()
            done += 1
            # The heaviest draws may lie on the flank of a spike. A late round seldom finds one.
            if self.found.summits.y.size and (refiner.rounds < 10 or refiner.rounds % 5 == 0):
                heaviest = refiner.trial.offers.z[
                    refiner.trial.offers.heaviest(_HEAVIEST, THIN / 5)
                ]
                self.climb_from(f"heaviest-{refiner.rounds}", heaviest)

    def seed(self) -> None:
        """Gives the mixture all that has been found so far."""
        found, self.found = self.found, Found.nothing(self.landscape.ndim)
        self._adopt(found)

    def _doubts(self) -> Iterator[Doubt]:
        if self.found.is_open and not self._confined:
            yield INCOMPLETE
        if (receding := self.refiner.receding).any():
            labels = np.array(self.landscape.space.coordinate_layout.labels)[receding][:8]
            yield Doubt(
                f"Exploration ran out of evaluations while it still found mass further out in "
                f"{', '.join(labels)}, so the end of that tail may be missed. Write scales that "
                "depend on other parameters into the prior, as functions of earlier entries."
            )

    def exploration(self, nchains: int, summary: Summary) -> Exploration:
        while True:
            is_early = self._is_searching and self.found.rounds < _EARLY_ROUNDS
            self._refine(_SHORT_FIT if is_early else np.inf)
            if not self._is_searching:
                break
            self._adopt(self._search.further(self.found, self.refiner.coverage))
        chains, tuning, mixing = self.refiner.frozen(nchains)
        summits, components = self.found.summits, self.refiner.trial.components
        return Exploration(
            self.landscape.space.turns,
            self._adjustment,
            tuning,
            mixing,
            chains,
            summits,
            Modes(
                *self._tools.budget.round(
                    self._tools.saved,
                    "modes",
                    partial(modes_of, self.landscape, self.refiner.trial, summits),
                    is_timed=False,
                )
            ),
            tuple(self._doubts()),
            summary._replace(
                cycles=summary.cycles + self.refiner.rounds,
                step_size=float(np.exp(components.share @ components.log_step)),
            ),
        )
