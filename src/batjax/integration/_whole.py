"""An evidence as one compiled program: importance sampling from the proposal that MCMC learns.

The check is a bridge (Meng and Wong, 1996) between those draws and the chains, whose local steps
go where the proposal may not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import AbstractDensity
from batjax.execution import Status, Stretch
from batjax.exploration.estimates import HEAVIEST_TAIL, agree, tail_length
from batjax.numerics.dispatch import Array
from batjax.samples import Evidence, Result
from batjax.sampling import LearnedProposal, MCMCInit, MCMCSampling, default_budget
from batjax.sampling.mcmc.whole import Output, Sampling, WholeSampling, key_at, whole_sampling

_DRAWS = 7
# Twice the usual starts, since no search of the whole prior looks for further modes here.
_STARTS = 16
_LARGEST_KEPT = 512
# After so many stretches, a heavy tail or a budget that will not do is believed.
_PATIENCE = 4


class _Sums(NamedTuple):
    """Of weights in units of e to the `level`, which the first draws set."""

    level: Array
    # The count, the sum and the sum of squares: of the weights w, of w / (1 + w) at the same
    # draws, and of 1 / (1 + w) at the chains' points.
    weights: Array
    drawn: Array
    visited: Array
    largest: Array


class _Output(NamedTuple):
    chains: Output
    # The evidence and its check, each with its error; Pareto's k; and the draws.
    numbers: Array


def _plus(sums: Array, x: Array) -> Array:
    return sums + jnp.stack([jnp.full((), x.size, x.dtype), x.sum(), (x * x).sum()])


def _mean(sums: Array, independent: Array) -> tuple[Array, Array]:
    """Its logarithm, and the error of that."""
    mean = sums[1] / sums[0]
    return jnp.log(mean), jnp.sqrt(jnp.maximum(sums[2] / sums[0] / mean**2 - 1, 0.0) / independent)


@dataclass(frozen=True, eq=False)
class WholeEvidence:
    """A pytree, whose `algorithm` stays on the host with the sampler's reader."""

    sampling: WholeSampling
    rtol: float
    budget: int
    is_checked: bool
    algorithm: Any = None

    @property
    def _draws(self) -> int:
        return 1 << int(
            np.log2(np.clip(self.rtol**-2 / 2, 512, min(2**15, max(self.budget / 2, 512))))
        )

    def begin(self, data: Sequence[jax.Array], words: jax.Array) -> tuple[Sampling, _Sums]:
        none = jnp.zeros(3)
        sums = _Sums(jnp.zeros(()), none, none, none, jnp.full(_LARGEST_KEPT, -np.inf))
        return self.sampling.begin(data, words), sums

    def extend(
        self, data: Sequence[jax.Array], words: jax.Array, state: tuple[Sampling, _Sums]
    ) -> Stretch:
        (status, chains, steps), sums = self.sampling.steps(data, words, state[0]), state[1]
        program, turn = (
            self.sampling.program.with_data(data).centred(chains.centring),
            sums.weights[0] / self._draws,
        )
        log_weight, faulty = program.log_weights(
            chains.proposal, key_at(words, _DRAWS, turn), self._draws
        )
        level = jnp.where(turn == 0, jax.nn.logsumexp(log_weight) - np.log(self._draws), sums.level)
        sums = _Sums(
            level,
            _plus(sums.weights, jnp.exp(log_weight - level)),
            _plus(sums.drawn, jax.nn.sigmoid(log_weight - level)),
            _plus(sums.visited, jax.nn.sigmoid(level - steps.log_weights(chains.proposal))),
            jax.lax.top_k(jnp.append(sums.largest, log_weight), _LARGEST_KEPT)[0],
        )
        count = sums.weights[0]
        value, error = _mean(sums.weights, count)
        (above, first), (below, second) = (
            _mean(sums.drawn, count),
            _mean(sums.visited, chains.counts.ess),
        )
        check, check_error = above - below, jnp.hypot(first, second)
        # Hill's estimator, as for a single fit.
        tail = jnp.minimum(tail_length(count, count), jnp.isfinite(sums.largest).sum() - 1).astype(
            int
        )
        pareto_k = jnp.mean(
            sums.largest - sums.largest[tail], where=np.arange(_LARGEST_KEPT) < tail
        )
        sound, agreed = (
            pareto_k <= HEAVIEST_TAIL,
            agree(value - check, jnp.hypot(error, check_error)),
        )
        done = sound & agreed & (error <= self.rtol) & (status == Status.DONE.value)
        hopeless = ~(sound & agreed) | (count * (error / self.rtol) ** 2 > self.budget)
        # Chains that had to be replaced tell of further modes, which call for a full search.
        doubtful = (
            faulty
            | (status == Status.DOUBTFUL.value)
            | (chains.counts.replaced_chains > _STARTS / 4)
        )
        doubtful |= ~done & (
            (hopeless & (turn + 1 >= _PATIENCE)) | (count + self._draws > self.budget)
        )
        numbers = jnp.stack([level + value, error, level + check, check_error, pareto_k, count])
        status = jnp.where(
            doubtful, Status.DOUBTFUL.value, jnp.where(done, Status.DONE.value, Status.SHORT.value)
        )
        return Stretch(status, (chains, sums), _Output(Output.of(steps, chains.counts), numbers))

    def result(self, outputs: Sequence[_Output]) -> Result:
        value, error, check, check_error, pareto_k, count = outputs[-1].numbers.tolist()
        run = self.sampling.result([output.chains for output in outputs])
        components = self.sampling.program.schedule.components + 1
        info = {
            "pareto_k": pareto_k,
            "components": components,
            "evaluations": int(count) + run.info["evaluations"],
        }
        info |= {"check": Evidence(check, check_error)} if self.is_checked else {}
        return Result(Evidence(value, error), self.algorithm, info=info, samples=run.result)


jax.tree_util.register_pytree_node(
    WholeEvidence,
    lambda whole: ((whole.sampling,), (whole.rtol, whole.budget, whole.is_checked)),
    lambda settings, children: WholeEvidence(*children, *settings),
)


def is_fixed(sampler: object) -> bool:
    return isinstance(sampler, MCMCSampling) and sampler.schedule == "fixed"


def whole_evidence(
    density: AbstractDensity,
    limits: tuple[float, int | None],
    sampler: Any,
    resolved: Callable[[MCMCSampling, int], Any],
    *,
    is_checked: bool,
) -> WholeEvidence | None:
    """`limits` are `rtol` and `maxevals`; `resolved(sampler, budget)` is the result's algorithm."""
    rtol, maxevals = limits
    if sampler is None:
        kernel = LearnedProposal(planned_ess=float(np.clip(rtol**-2, 400, 2000)))
        sampler = MCMCSampling(
            kernel, target_ess=100, init=MCMCInit(nstarts=_STARTS), schedule="fixed"
        )
    if not is_fixed(sampler) or (sampling := whole_sampling(sampler, density)) is None:
        return None
    assert sampling.reader
    budget = maxevals or default_budget(sampling.program.value)
    return WholeEvidence(
        sampling, rtol, budget, is_checked, resolved(sampling.reader.algorithm, budget)
    )
