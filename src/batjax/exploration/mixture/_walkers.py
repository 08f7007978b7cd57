"""Walkers, which go where a mixture is thin by local steps in the metrics of its components."""

from dataclasses import dataclass

import numpy as np

from batjax.exploration.kernels import PATTERN, LockstepRules, Note, Rules, State, Tuning
from batjax.exploration.mixture._components import Components
from batjax.exploration.search import Landscape
from batjax.exploration.shape import Adjustment, Offers, Proposal, log_density
from batjax.exploration.stepping import Chains, Request, Walker, jump_records
from batjax.numerics import Stream, weighted

# All chains wait for one that refines, so its step may take only so many times the evaluations.
_DEAREST = 26


@dataclass(frozen=True)
class LocalSteps:
    landscape: Landscape
    walker: Walker
    adjustment: Adjustment | None

    @property
    def _rules(self) -> Rules:
        return self.walker.engine.rules

    @property
    def substeps(self) -> int:
        return 1 if self._rules.uses_gradient else 2 + self.landscape.ndim // 2

    @property
    def has_fixed_lengths(self) -> bool:
        return isinstance(self._rules, LockstepRules)

    def log_step(self, share: float) -> float:
        """For this `share` of the step that suits a normal."""
        return float(np.log(share * self._rules.natural_step(self.landscape.ndim)))

    def tuning(self, components: Components) -> Tuning:
        """A trajectory crosses about one component."""
        step = np.exp(weighted.quantile(components.log_step, 0.5, components.share))
        length = int(np.clip(np.rint(1.6 / step), 2, 10))
        tuning = self._rules.first_tuning(np.ones(self.landscape.ndim))
        return tuning._replace(lengths=np.full(PATTERN, length, np.int32))

    def refining(self, tuning: Tuning, nchains: int) -> Tuning:
        """For sampling, where a chain must be able to leave a place that no component suits."""
        dearest = _DEAREST * self._rules.most_evaluations(tuning)
        most = min(self.landscape.budget.for_a_step(nchains), dearest)
        return self._rules.refining(tuning, most)

    def cost(self, tuning: Tuning) -> int:
        rules = self._rules
        return (
            int(tuning.lengths[0]) + rules.fixed_evaluations()
            if rules.uses_gradient
            else self.substeps
        )

    def walk(
        self, components: Components, proposal: Proposal, z: np.ndarray, steps: int, stream: Stream
    ) -> tuple[np.ndarray, ...]:
        """The walkers' positions and log-densities after each step, and the new step sizes."""
        budget = self.landscape.budget
        budget.spend(len(z))
        chains, log_step = chains_at(z, self.landscape.value(z)), components.log_step.copy()
        keys, trail = stream.words_at(np.arange(len(z))), []
        for step in range(steps):
            tuning = self.tuning(components._replace(log_step=log_step))
            budget.spend(len(z) * self.cost(tuning))
            request = Request(chains, keys, tuning, self.adjustment, step, step + 1)
            chains, records, chosen = self.walker.among_components(
                request, proposal, log_step, self.substeps
            )
            surplus = records[..., Note.ACCEPTANCE].mean(axis=0) - tuning.target_acceptance
            counts = np.bincount(chosen, minlength=len(log_step))
            log_step += 1.2 * np.bincount(chosen, surplus, len(log_step)) / (counts + 3)
            trail.append(chains.state[:2])
        return *map(np.array, zip(*trail, strict=True)), np.minimum(log_step, 1.0)


def chains_at(z: np.ndarray, logp: np.ndarray) -> Chains:
    logp = np.where(logp < np.inf, logp, -np.inf).astype(float)
    return Chains(State(z, logp, np.zeros(z.shape)), np.zeros(len(z)), z)


@np.errstate(all="ignore")
def after_jumps(chains: Chains, proposal: Proposal, offers: Offers) -> tuple[Chains, np.ndarray]:
    """Each chain gets its part of the draws as independence steps. Also the log-weights held."""
    count = len(chains.log_step)
    steps = max(1, len(offers.z) // count)
    offers = Offers(*(np.resize(x, (steps, count, *x.shape[1:])) for x in offers))
    chains, _, held = jump_records(chains, log_density(proposal, chains.state.position), offers)
    return chains, held.log_weight[-1]
