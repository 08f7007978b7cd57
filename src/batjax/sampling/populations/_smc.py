"""Sequential Monte Carlo from the prior to the posterior, by raising the likelihood's power."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from batjax.execution import Context, Run
from batjax.numerics import weighted
from batjax.sampling._integrand import Integrand
from batjax.sampling.populations._population import (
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

    particles: Population
    # The powers of the likelihood so far, starting with 0.
    betas: np.ndarray
    log_z: Any
    ideal_variance: Any
    copying_variance: Any
    widths: np.ndarray


@with_shared_options(PopulationSampler)
@dataclass(frozen=True, kw_only=True)
class TemperedSMC(PopulationSampler):
    """`nsamples` equally weighted samples and the evidence from one run, also with many modes.

    Each round raises the power of the likelihood as far as keeps the effective size at
    `ess_fraction` of the particles. They are then resampled, and take `nsweeps` slice steps along
    each axis. A narrow spike on a broad hill is better served by `NestedSampling`.
    """

    nsamples: int = 2000
    ess_fraction: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "nsamples", least=8)
        require(self, "ess_fraction", above=0, below=1)

    @property
    def _size_name(self) -> str:
        return "nsamples"

    def _run(self, integrand: Integrand, context: Context) -> Ending:
        particles, ndrawn = first_population(
            integrand, self.nsamples, self.maxevals, Run.of(context)
        )
        count, widths = len(particles.logl), np.full(integrand.space.ndim, FIRST_WIDTH)
        variance = 1 / count - 1 / ndrawn
        state = State(particles, np.zeros(1), np.log(count / ndrawn), variance, 1 / ndrawn, widths)
        while state.betas[-1] < 1 and not self._out_of_budget(integrand, context):
            note = f"rounds, power {state.betas[-1]:.2g}"
            context.progress("tempering", len(state.betas) - 1, _expected_rounds(state.betas), note)
            state = self._round(state, integrand, context)
        shares = np.bincount(state.particles.family) / len(state.particles.family)
        return Ending(
            state.particles,
            None,
            state.log_z,
            state.ideal_variance,
            shares,
            state.copying_variance,
            {"rounds": len(state.betas) - 1},
        )

    def _next_beta(self, beta: float, relative: np.ndarray) -> float:
        def is_gentle(step: float) -> bool:
            return weighted.kish_size(np.exp(step * relative)) >= self.ess_fraction * len(relative)

        if is_gentle(1 - beta):
            return 1.0
        # In logarithms, since the first steps may be as small as 1 / |log L|.
        low, high = -720.0, np.log(1 - beta)
        for _ in range(24):
            middle = (low + high) / 2
            low, high = (middle, high) if is_gentle(np.exp(middle)) else (low, middle)
        return float(max(beta + np.exp(low), np.nextafter(beta, 1)))

    def _round(self, state: State, integrand: Integrand, context: Context) -> State:
        old, stream = state.particles, Run.of(context).stream.at("round", len(state.betas))
        relative = old.logl - old.logl.max()
        beta = self._next_beta(state.betas[-1], relative)
        step = beta - state.betas[-1]
        weight = np.exp(step * relative)
        log_ratio = step * old.logl.max() + np.log(weight.mean())
        weight /= weight.sum()
        # Systematic resampling adds least noise; shuffled, that noise is independent of kinship.
        order = stream.at("order").permutation(len(weight))
        rows = order[
            weighted.systematic_rows(weight[order], self.nsamples, float(stream.uniform()))
        ]
        rounding = np.bincount(rows, minlength=len(weight)) / self.nsamples - weight
        copies = old.rows(rows)
        position, logl, widths = move(
            integrand,
            Moved(copies.position, copies.logl, state.widths),
            teams_of(copies, copies, old),
            Level(beta, -np.inf),
            self.nsweeps,
            stream.at("moves"),
        )
        return State(
            Population(position, logl, copies.family),
            np.append(state.betas, beta),
            state.log_z + log_ratio,
            state.ideal_variance + np.sum(weight**2) - 1 / len(weight),
            state.copying_variance + np.sum(rounding**2),
            widths,
        )


def _expected_rounds(betas: np.ndarray) -> int | None:
    """On a normal peak, the power rises by the same factor in each round."""
    if len(betas) < 3:
        return None
    return len(betas) - 1 + int(np.ceil(np.log(betas[-1]) / (np.log(betas[-2] / betas[-1]) - 1e-3)))
