"""Nested sampling (Skilling, 2006), replacing half of the live points at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from batjax.execution import Context, Run
from batjax.numerics import weighted
from batjax.sampling._integrand import Integrand
from batjax.sampling.populations._population import (
    Contours,
    Ending,
    Population,
    PopulationSampler,
    first_population,
    teams_of,
)
from batjax.sampling.populations._slice_moves import FIRST_WIDTH, Level, Moved, move
from batjax.validation import require, require_count, with_shared_options


class State(NamedTuple):
    """All that passes from one round to the next."""

    live: Population
    dead: Population
    dead_log_weight: np.ndarray
    # The contours above which the live points, and the dead ones, were drawn.
    births: np.ndarray
    dead_births: np.ndarray
    # For each round so far, and the coming one: among how many points the prior mass is shared.
    sizes: np.ndarray
    # For each round so far: how many points died.
    deaths: np.ndarray
    # The prior mass that each live point stands for.
    log_mass: np.ndarray
    widths: np.ndarray


@with_shared_options(PopulationSampler)
@dataclass(frozen=True, kw_only=True)
class NestedSampling(PopulationSampler):
    """Weighted samples and the evidence from one run, also with many modes or with plateaus.

    Each round retires the lower half of `nlive` points, and replaces them by copies of the rest
    that take `nsweeps` slice steps along each axis. The run ends when the live points can add at
    most the fraction `remainder` to the evidence. The error falls as 1 / sqrt(nlive).

    The samples' `info["logl"]` and `info["logl_birth"]` are the contours of death and of birth.
    """

    nlive: int = 2000
    remainder: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "nlive", least=8)
        require(self, "remainder", above=0, below=1)

    @property
    def _size_name(self) -> str:
        return "nlive"

    def _run(self, integrand: Integrand, context: Context) -> Ending:
        live, ndrawn = first_population(integrand, self.nlive, self.maxevals, Run.of(context))
        state = State(
            live,
            live.rows(slice(0)),
            np.zeros(0),
            np.full(len(live.logl), -np.inf),
            np.zeros(0),
            np.array([ndrawn]),
            np.zeros(0, int),
            -np.log(ndrawn),
            np.full(integrand.space.ndim, FIRST_WIDTH),
        )
        while not self._is_done(state) and not self._out_of_budget(integrand, context):
            context.progress(
                "nested sampling",
                done := len(state.deaths),
                done + self._rounds_left(state),
                "rounds",
            )
            state = self._round(state, integrand, context)
        return _ending(state)

    def _halvings_left(self, state: State) -> float:
        """Those of the prior mass that the live points call for, if none were to rise."""
        logl = state.live.logl
        most = logl.max() + state.log_mass + np.log(len(logl))
        log_z = np.logaddexp.reduce(state.dead_log_weight)
        return (most - log_z - np.log(self.remainder)) / np.log(2)

    def _is_done(self, state: State) -> bool:
        return bool(np.ptp(state.live.logl) == 0 or self._halvings_left(state) < 0)

    def _rounds_left(self, state: State) -> int:
        """On a normal peak, the spread of the live points halves in half as many rounds as there
        are dimensions, and the bulk of the mass is passed once it is about one."""
        ndim, spread = (
            state.live.position.shape[1],
            np.ptp(np.quantile(state.live.logl, [0.5, 0.9])),
        )
        bulk = min(self._halvings_left(state), 2 * ndim**0.5 - np.log2(self.remainder))
        return int(1 + bulk + ndim / 2 * np.log2(np.clip(spread, 1, 1e30)))

    def _round(self, state: State, integrand: Integrand, context: Context) -> State:
        live, stream = state.live, Run.of(context).stream.at("round", len(state.deaths))
        ranked = np.sort(live.logl)
        floor = ranked[-1 - min(self.nlive, len(ranked)) // 2]
        # Tied points retire together, so that a plateau counts with its true mass.
        floor = min(floor, ranked[ranked < ranked[-1]][-1])
        dying, alive = live.rows(live.logl <= floor), live.rows(live.logl > floor)
        count, widths = len(alive.logl), state.widths
        if (wanted := self.nlive - count) > 0:
            # Copying evenly keeps the shares of separate modes from drifting.
            evenly = weighted.systematic_rows(np.ones(count), wanted, float(stream.uniform()))
            copies = alive.rows(stream.at("copies").permutation(count)[evenly])
            position, logl, widths = move(
                integrand,
                Moved(copies.position, copies.logl, widths),
                teams_of(copies, alive, live),
                Level(0.0, floor),
                self.nsweeps,
                stream.at("moves"),
            )
            alive = alive.joined(Population(position, logl, copies.family))
        return State(
            alive,
            state.dead.joined(dying),
            np.append(state.dead_log_weight, dying.logl + state.log_mass),
            np.append(state.births[live.logl > floor], np.full(max(wanted, 0), floor)),
            np.append(state.dead_births, state.births[live.logl <= floor]),
            np.append(state.sizes, len(alive.logl)),
            np.append(state.deaths, len(dying.logl)),
            state.log_mass + np.log(count / len(alive.logl)),
            widths,
        )


def _ending(state: State) -> Ending:
    points = state.dead.joined(state.live)
    log_weight = np.append(state.dead_log_weight, state.live.logl + state.log_mass)
    log_z = np.logaddexp.reduce(log_weight)
    weight = np.exp(log_weight - log_z)
    # Each round is a Monte Carlo sum: the dying give their weight, the rest share what is left.
    deaths = np.append(state.deaths, len(state.live.logl))
    round_of = np.repeat(np.arange(len(deaths)), deaths)
    before = np.cumsum(np.bincount(round_of, weight)[::-1])[::-1]
    # The first round's size counts impossible points too; each possible one founded a family.
    survivors = np.append(points.family.max() + 1, state.sizes[1:]) - deaths
    variance = (
        np.sum(weight**2)
        + np.sum(before[1:] ** 2 / survivors[:-1])
        - np.sum(before**2 / state.sizes)
    )
    information = np.sum(weight * (points.logl - log_z), where=weight > 0)
    info = {"rounds": len(state.deaths), "information": float(information)}
    shares = np.bincount(points.family, weight)
    births = np.append(state.dead_births, state.births)
    contours = Contours(births, int(state.sizes[0] - np.sum(births == -np.inf)))
    return Ending(points, weight, log_z, variance, shares, 1 / state.sizes[0], info, contours)
