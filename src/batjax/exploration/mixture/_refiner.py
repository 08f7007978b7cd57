"""Rounds of local steps, fresh draws and refits, for a posterior that no simple proposal serves.

Walkers take local steps, and so go where the mixture is thin. Its own draws weigh what it already
reaches. Each component is refitted to both, and the heaviest draws send walkers to its faults.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from batjax.execution import Section
from batjax.exploration.kernels import Tuning
from batjax.exploration.mixture._components import Cloud, Components, grown, refitted
from batjax.exploration.mixture._judging import (
    THIN,
    Reach,
    coverage_of,
    steps_per_sample,
    without_strays,
)
from batjax.exploration.mixture._pooled import pooled_root, pooled_steps
from batjax.exploration.mixture._walkers import LocalSteps, after_jumps, chains_at
from batjax.exploration.search import RELEVANT, Coverage, Landscape, Summits, local_normals
from batjax.exploration.shape import (
    Adjustment,
    Mixing,
    Offers,
    Proposal,
    is_hard_to_refit,
    kish_size,
    log_density,
    spanned,
    tail_stress,
)
from batjax.exploration.stepping import Chains, Walker
from batjax.numerics import Stream, weighted

# The local steps of a walker in a round, and in the first one after new summits.
_STEPS, _FIRST_STEPS = 3, 8
# What a walker's point is worth in independent draws.
_VISIT_WORTH = 0.25
# The proposal's shares follow the masses, but for these parts: one follows the walkers, and one
# the cube roots of the masses, so that a light mode gets draws to be weighed by.
_WALKERS_PART, _EVEN_PART = 0.15, 0.08
_MOST_COMPONENTS, _MOST_NUMBERS = 256, 2e5
# The draws of so many rounds are fitted together, up to so many rows.
_ROUNDS_KEPT, _MOST_ROWS = 3, 30_000
# Rounds end when so many in a row have not gained a tenth, or one would cost more than it saves.
_PATIENCE, _EXPECTED_GAIN, _IDEAL_STEPS = 4, 0.25, 1.5
_MOST_ROUNDS = 80
# Beyond so many steps for a sample, long trajectories are tried.
_POOR_STEPS = 30.0
# The operations of all rounds, those on the host for each dimension, and limits on evaluations.
_WORK, _HOST_COST, _EVALUATIONS = 1.2e11, 2e3, (60_000, 1_500_000)
# Once a proposal has needed so many steps for a sample, this share goes to the far tails. They show
# in few draws, so at least so many rounds are taken. In many dimensions local steps see to them.
_BENT_STEPS, _STRESSED, _BENT_ROUNDS = 3.0, 0.3, 6
# A new component goes where the log-weight exceeds that of the mean by this.
_PATCHED = 1.5
# The finest tail that is stressed would hold so many of the planned samples.
_FINEST_TAIL = 0.2


class Trial(NamedTuple):
    """A proposal, and what fresh draws from it say."""

    components: Components
    proposal: Proposal
    offers: Offers
    log_z: float
    # About how many independence steps make one effective sample.
    steps: float


class Refiner:
    """`offer(proposal, key, count)` draws, and `walker` takes the local steps of its kernel."""

    def __init__(
        self,
        landscape: Landscape,
        walker: Walker,
        adjustment: Adjustment | None,
        offer: Callable[[Proposal, int, int], Offers],
        planned_ess: float,
        stream: Stream,
        saved: Section,
    ) -> None:
        self._landscape, self._local = landscape, LocalSteps(landscape, walker, adjustment)
        self._offer, self._ess, self._stream, self._saved = offer, planned_ess, stream, saved
        self._periodic, ndim = landscape.periodic, landscape.ndim
        none = Summits.none(ndim)
        self._components = Components(none.logp, none.logp, none.y, none.root, none.logp)
        self._most = int(np.clip(_MOST_NUMBERS / ndim**2, 16, _MOST_COMPONENTS))
        # No component is split once there are so many.
        self.most_splits = self._most
        self._allowed = np.clip(_WORK / (landscape.cost + _HOST_COST * ndim), *_EVALUATIONS)
        # Walkers that sample the posterior, and those that are sent to where the proposal is thin.
        self._walkers = self._sent = none.y
        self._drawn: list[tuple[np.ndarray, np.ndarray, int]] = []
        self._best, self._idle, self._is_new, self._spent = np.inf, 0, True, 0
        self.rounds, self.is_settled, self._is_bent = 0, False, False
        self._reach, self.receding = Reach(ndim), np.zeros(ndim, bool)
        self.trial: Trial

    @property
    def _scale(self) -> float:
        """The size of a round, relative to that for a cheap density."""
        allowed = min(self._allowed, self._landscape.budget.maxevals / 2)
        return float(np.clip(allowed / 400_000, 0.05, 1))

    @property
    def _nwalkers(self) -> int:
        return max(16, int(self._scale * np.clip(4 * len(self._components.share), 192, 512)))

    def add_summits(self, summits: Summits) -> None:
        """Each gets its Laplace approximation as a component, and walkers to improve on that."""
        old = self._components
        top = max(summits.log_total, np.logaddexp.reduce(old.log_mass, initial=-np.inf))
        summits = summits.rows(summits.log_mass > top - RELEVANT).rows(slice(self._most // 2))
        if not (count := len(summits.y)):
            return
        log_step = self._first_log_steps(count)
        new = Components(np.ones(count), summits.log_mass, summits.y, summits.root, log_step)
        self._components = self._shared(old.joined(new), np.zeros(1))
        even = np.exp((summits.log_mass - top) / 3)
        walkers = np.ceil(even / (even.sum() + (top > summits.log_total)) * self._nwalkers)
        self._send(
            np.repeat(summits.y, walkers.astype(int), axis=0), matters=summits.log_total > top - 5
        )

    def add_points(self, y: np.ndarray, worth: np.ndarray | None = None) -> None:
        """Rows that are typical of the posterior, or of a part that the mixture lacks.

        They have this `worth` in independent draws, or else that of a walker's points.
        """
        worth = np.full(len(y), _VISIT_WORTH) if worth is None else worth
        new, old = (
            grown(self._periodic, y, worth, min(self._most // 4, self.most_splits)),
            self._components,
        )
        log_step = self._local.log_step(0.5)
        log_mass = np.logaddexp.reduce(old.log_mass) - 1.5 if len(old.share) else 0.0
        new = new._replace(log_step=new.log_step + log_step, log_mass=log_mass + new.log_mass)
        self._components = self._shared(old.joined(new), np.zeros(1))
        self._send(y[weighted.systematic_rows(worth, self._nwalkers, 0.5)], matters=True)

    def add_draws(self, offers: Offers) -> None:
        points = offers.as_points(offers.z[offers.log_weight.argmax()])
        self.add_points(self._landscape.from_space(points.z), points.weight)

    def add_population(self, y: np.ndarray) -> None:
        """A tempered population counts only if the mixture does not serve a good part of it."""
        logp = self._landscape.budget.round(
            self._saved, f"population-{self.rounds}", partial(self._landscape.values, y)
        )
        if not self.rounds or np.mean(self.coverage.serves(y, logp)) < 0.9:
            self.add_points(y)

    def add_proposal(self, mixing: Mixing, typical: np.ndarray, thin: np.ndarray) -> None:
        """Goes on from a frozen proposal, from `typical` rows, and from rows where it is `thin`."""
        proposal = mixing.proposal
        if mixing.log_steps is None:
            self.add_draws(self._offer(proposal, -1, self._draws()))
        else:
            share = proposal.share[:-1] / proposal.share[:-1].sum()
            shapes = proposal.mean[:-1], proposal.root[:-1], mixing.log_steps
            self._components = Components(share, mixing.level + np.log(share), *shapes)
        rows = np.vstack([typical, np.repeat(thin, 8, axis=0)])
        self._send(self._landscape.from_space(rows), matters=True)

    def _send(self, y: np.ndarray, *, matters: bool) -> None:
        self._sent = np.vstack([self._sent, self._landscape.to_space(y)])
        if matters:
            self._best, self._idle, self._is_new, self.is_settled = np.inf, 0, True, False
            self._drawn = []

    def _shared(self, components: Components, visits: np.ndarray, trust: float = 1.0) -> Components:
        """With new shares, and without the components that have neither mass nor walkers."""
        mass = np.exp(components.log_mass - np.logaddexp.reduce(components.log_mass))
        visited = visits / visits.sum() if visits.any() else mass
        even = np.cbrt(mass) / np.cbrt(mass).sum()
        share = (1 - _WALKERS_PART - _EVEN_PART) * (trust * mass + (1 - trust) * visited)
        share = share + _WALKERS_PART * visited + _EVEN_PART * even
        kept = np.argsort(-share, kind="stable")[: self._most]
        kept = np.sort(kept[np.maximum(mass, visited)[kept] > np.exp(-RELEVANT - 2)])
        return components._replace(share=share / share[kept].sum()).rows(kept)

    def _draws(self) -> int:
        """Enough for each component's numbers, but never many more than the walkers' steps."""
        count, ndim = len(self._components.share), len(self._periodic)
        steps = self.trial.steps if self.rounds else 1
        # The draws of a very poor mixture say little however many they are, and walkers say more.
        wanted = count * 5 * ndim * min(steps, 10, max(3, 300 / steps))
        return int(self._scale * np.clip(wanted, 4000, 20_000))

    @np.errstate(all="ignore")
    def round(self) -> None:
        """Tries the present mixture, and refits it."""
        landscape, before = self._landscape, self._landscape.budget.spent
        sent = self._stream.at(self.rounds, "sent").permutation(len(self._sent))[: self._nwalkers]
        components, z = self._components, np.vstack([self._walkers, self._sent[sent]])
        proposal = self._proposal(components)
        length = _FIRST_STEPS if self._is_new else _STEPS
        stream = self._stream.at(self.rounds, "walk")
        walk = partial(self._local.walk, components, proposal, z, length, stream)
        positions, logp, log_step = landscape.budget.round(self._saved, self.rounds, walk)
        offers = self._offer(proposal, self.rounds, self._draws())
        log_z = offers.log_z
        # If there are new summits, all walkers compete for the places.
        rows = self._stream.at(self.rounds).permutation(
            len(z) if self._is_new else len(self._walkers)
        )
        rows = np.resize(rows[np.isfinite(logp[-1, rows])], self._nwalkers)
        walkers, held = after_jumps(
            chains_at(positions[-1, rows], logp[-1, rows]), proposal, offers
        )
        rows = np.flatnonzero(offers.log_weight > log_z - RELEVANT)
        weight = np.exp(offers.log_weight[rows] - log_z)
        steps = steps_per_sample(offers.z[rows], weight, np.exp(held - log_z))
        self.trial = Trial(components._replace(log_step=log_step), proposal, offers, log_z, steps)
        self._walkers, self._is_bent = (
            walkers.state.position,
            self._is_bent or (steps > _BENT_STEPS and not is_hard_to_refit(landscape.ndim)),
        )
        beyond = self._reach.extended_by(offers.z[rows], weight / len(offers.all_log_weights))
        self.receding = beyond & ~self._periodic & self._is_bent
        stress = self._stress(offers.z[rows], weight)
        count = min(self._nwalkers // 2, np.sum(weight * stress > 3))
        thinnest = rows[np.argsort(-weight * stress, kind="stable")[:count]]
        self._sent = offers.z[thinnest]
        late = slice(len(positions) // 3 * self._is_new, None)
        visits, heights = (x[late][np.isfinite(logp[late])] for x in (positions, logp))
        self._refit(rows, visits)
        worst = self._patch(
            np.vstack([offers.z[thinnest], visits]), np.append(offers.logp[thinnest], heights)
        )
        self._review(landscape.budget.spent - before, worst)

    def _patch(self, z: np.ndarray, logp: np.ndarray) -> float:
        """Where the refitted mixture is thin, the curvature gives a component at once.

        It gives the largest log-weight among these rows.
        """
        landscape, components = self._landscape, self._components
        here = log_density(self._proposal(components), z)
        log_weight = np.nan_to_num(logp - here.logq - self.trial.log_z, nan=0.0, posinf=0.0)
        rows = np.argsort(-log_weight, kind="stable")[: min(np.sum(log_weight > _PATCHED), 500)]
        # The worst in each component's reach, before the second worst in any.
        rank = np.tril(here.component[rows, None] == here.component[rows]).sum(axis=1)
        room = min(
            24 * self._scale / landscape.evaluations_per_slope, self._most - len(components.share)
        )
        rows = rows[np.argsort(rank, kind="stable")][: max(0, min(int(room), np.sum(rank <= 2)))]
        if not (len(rows) and self._is_bent) or landscape.space.discrete:
            return 0.0
        patches = partial(
            local_normals,
            landscape,
            landscape.from_space(z[rows]),
            components.root[here.component[rows]],
        )
        found = Summits(*landscape.budget.round(self._saved, f"patches-{self.rounds}", patches))
        log_mass = np.minimum(found.log_mass, self.trial.log_z - 2)
        share = np.clip(np.exp(log_mass - self.trial.log_z), 0.003, 0.03)
        new = Components(share, log_mass, found.y, found.root, self._first_log_steps(len(share)))
        both = components.joined(new)
        self._components = both._replace(share=both.share / both.share.sum())
        return float(log_weight.max())

    def _at_centres(self, y: np.ndarray) -> np.ndarray:
        values = partial(self._landscape.values, y)
        return self._landscape.budget.round(self._saved, f"centres-{self.rounds}", values)

    def _first_log_steps(self, count: int) -> np.ndarray:
        return np.full(count, self._local.log_step(0.7))

    def _proposal(self, components: Components) -> Proposal:
        return spanned(self._landscape.frame, self._periodic, components.share, *components[2:4])

    def _stress(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Normal modes are best served by their own shapes, but other tails are hard to reach."""
        if not (self._is_bent and len(y)) or self._periodic.all():
            return np.ones(len(y))
        return tail_stress(y[:, ~self._periodic], weight, _STRESSED, _FINEST_TAIL / self._ess)

    def _refit(self, rows: np.ndarray, visits: np.ndarray) -> None:
        components, offers = self.trial.components, self.trial.offers
        drawn = self._landscape.from_space(offers.z[rows]), offers.log_weight[rows]
        count = len(offers.all_log_weights)
        self._drawn = [(*drawn, count), *self._drawn[: _ROUNDS_KEPT - 1]]
        while len(self._drawn) > 1 and sum(len(part[0]) for part in self._drawn) > _MOST_ROWS:
            self._drawn.pop()
        points, log_weights, counts = zip(*self._drawn, strict=True)
        y, log_weight = np.vstack(points), np.concatenate(log_weights) - np.log(sum(counts))
        weight = np.exp(log_weight - log_weight.max(initial=-np.inf))
        cloud = Cloud(
            np.vstack([y, self._landscape.from_space(visits)]),
            log_weight + np.log(self._stress(y, weight)),
            np.full(len(visits), _VISIT_WORTH),
        )
        size = kish_size(weight)
        components = without_strays(components, offers, self._periodic, self._at_centres)
        for room in (min(self._most, self.most_splits) - len(components.share), 0):
            components, visited = refitted(components, self._periodic, cloud, room)
            if not size:
                components = components._replace(log_mass=np.log(visited))
            components = self._shared(components, visited, size / (size + len(self._walkers) / 4))
        self._components = components

    def _review(self, cost: int, worst: float) -> None:
        steps, offers = self.trial.steps, self.trial.offers
        # While the longest stays hide all else, the rate of acceptance still shows any gain.
        weight = np.sort(np.exp(offers.log_weight - self.trial.log_z))
        merit = steps * len(weight) ** 2 / (np.cumsum(weight).sum() + 1e-30)
        self._idle = 0 if merit < 0.9 * self._best else self._idle + 1
        self._best, self._spent, self.rounds = (
            min(merit, self._best),
            self._spent + cost,
            self.rounds + 1,
        )
        repays = _EXPECTED_GAIN * self._ess * (steps - _IDEAL_STEPS) > cost
        is_patching = worst > np.log(THIN) and not self._idle
        repays |= self._is_bent and self.rounds < _BENT_ROUNDS * (1 + is_patching)
        patience = _PATIENCE * (1 + (steps > 100))
        affordable = min(self._allowed, self._landscape.budget.maxevals / 3)
        exhausted = self._spent > affordable or self.rounds >= _MOST_ROUNDS
        is_moving = self._is_new or self.receding.any()
        self.is_settled = exhausted or (not is_moving and (self._idle >= patience or not repays))
        self._is_new = False

    @property
    def coverage(self) -> Coverage:
        return coverage_of(self._landscape, self.trial.proposal, self.trial.log_z)

    def frozen(self, nchains: int) -> tuple[Chains, Tuning, Mixing]:
        """The last proposal that was tried, and chains at points of the posterior."""
        components, proposal, offers, log_z, steps = self.trial
        z, tuning = (
            np.resize(self._walkers, (nchains, len(self._periodic))),
            self._local.tuning(components),
        )
        self._landscape.budget.spend(nchains)
        chains = chains_at(z, self._landscape.value(z))
        chains = after_jumps(chains, proposal, Offers(*(x[::-1] for x in offers)))[0]
        pooled_log_step, cost = None, float(self._local.cost(tuning))
        if steps > _POOR_STEPS and self._local.has_fixed_lengths:
            arguments = self._local, components, proposal, chains, self._stream.at("pooled")
            log_step, length = self._landscape.budget.round(
                self._saved, "pooled", partial(pooled_steps, *arguments), is_timed=False
            )
            if length:
                lengths = np.resize([tuning.lengths[0], length], len(tuning.lengths))
                root = pooled_root(components, self._periodic)
                tuning = tuning._replace(factor=root, lengths=lengths.astype(np.int32))
                pooled_log_step, cost = log_step, (cost + length) / 2
        share = np.clip(0.1 * steps**0.5, 0.3 if self._is_bent else 0.1, 0.5)
        period = 1 + int(np.ceil(cost * (1 - share) / share))
        mixing = Mixing(
            proposal,
            period,
            self._local.substeps,
            min(steps, 30),
            log_z,
            components.log_step,
            pooled_log_step,
        )
        return chains, self._local.refining(tuning, nchains), mixing
