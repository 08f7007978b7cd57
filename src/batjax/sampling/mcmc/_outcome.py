"""What an MCMC run hands back: samples, diagnostics, modes and the evidence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import Space
from batjax.errors import ConvergenceError
from batjax.exploration import Concern, Doubt, Exploration, Explored, Summary
from batjax.exploration.budget import Budget
from batjax.exploration.burnin import BurninState
from batjax.exploration.estimates import batch_sums, evidence_of
from batjax.exploration.kernels import Fault
from batjax.exploration.stepping import Engine, Trace
from batjax.samples import DensitySampleVector, Mode, SampleTable, with_origin
from batjax.sampling.mcmc._findings import sample_doubts
from batjax.sampling.mcmc.production import Production, Selection, as_samples
from batjax.sampling.mcmc.saving import Standing

# An evidence with a larger error is not supported, since the error itself is then unknown.
_LARGEST_ERROR = 0.2


class Outcome(NamedTuple):
    samples: DensitySampleVector
    info: dict[str, Any]
    doubts: list[Doubt]
    # The setting that ended the run early, and whether it holds samples of an earlier release.
    limit: str | None
    inherited: bool
    # The label with the least effective sample size, and whether the samples filled the memory.
    slowest: str = ""
    is_full: bool = False


def _modes(
    space: Space, exploration: Exploration, trace: Trace | None, ess: float
) -> tuple[Mode, ...]:
    """Each with the share of the steps that lie in it. A mode that none has visited is left out."""
    position, of_component = exploration.modes
    if trace is None or len(position) == 1:
        return (Mode(1.0, 0.0, space.point(position[0])),)
    labels, modes = of_component[trace.component], []
    for label in np.flatnonzero(np.bincount(labels.ravel())):
        mass = np.mean(inside := labels == label)
        sums = batch_sums(inside - mass) / labels.size
        # The scatter of few visits understates the error, so they count as one more at least.
        least = (mass * (1 - mass) + 4 / ess) / max(ess, min(2 * ess, labels.size / 2))
        error = np.sqrt(max(sums @ sums * len(sums) / (len(sums) - 1), least))
        modes.append(Mode(float(mass), float(error), space.point(position[label])))
    return tuple(sorted(modes, key=lambda mode: -mode.mass))


def _diagnostics(summary: Summary, restarts: Sequence[str], budget: Budget) -> dict[str, Any]:
    return {
        "step_size": float(summary.step_size),
        "evaluations": budget.spent,
        "burnin_cycles": summary.cycles,
        "burnin_steps": summary.steps,
        "replaced_chains": summary.replaced,
        "independence": summary.independence,
        "restarts": len(restarts),
        "restart_causes": tuple(restarts),
    }


def outcome_of(
    space: Space,
    standing: Standing,
    run: Production,
    limit: str | None,
    budget: Budget,
    traits: tuple[bool, bool],
) -> Outcome:
    """`traits` tell whether the kernel uses a gradient, and whether all modes were taken in."""
    exploration, trace, faults = standing.exploration, run.trace, run.totals.faults.sum(axis=0)
    doubts = [*(exploration.doubts if exploration else ()), *sample_doubts(space, run)]
    failed = exploration and any(doubt.fatal for doubt in exploration.doubts)
    info: dict[str, Any] = {
        "converged": bool(run.verdict) and not failed,
        "convergence": run.verdict.value,
        "ess": run.ess,
        "nsteps": run.step,
        "acceptance": float(run.totals.moves.sum() / (run.step * run.goal.nchains)),
        "divergences": int(faults[Fault.DIVERGENCE]),
        "saturated": int(faults[Fault.SATURATION]),
        "stalled": run.stalled,
    } | _diagnostics(standing.summary, standing.restarts, budget)
    origin = SampleTable.of(run.samples).origin
    if exploration:
        if trace or not exploration.doubts_modes():
            info["modes"] = _modes(space, exploration, trace, run.ess)
        if trace and trace.offered.size and exploration.mixing and not space.has_flat_prior:
            evidence = evidence_of(trace, exploration.mixing.level, run.ess)
            info |= {"evidence": evidence} if evidence.log_error < _LARGEST_ERROR else {}
        explored = Explored(exploration._replace(doubts=tuple(doubts)), space.trafo, *traits)
        explored = explored.with_trace(trace, run.ess) if trace and trace.offered.size else explored
        origin = replace(origin, modes=info.get("modes", ()), explored=explored)
        if run.selection.is_partial:
            origin = replace(origin, examples=space.points(exploration.chains.state.position)[0])
    samples = with_origin(run.samples, origin)
    return Outcome(samples, info, doubts, limit, bool(standing.kept), run.slowest, run.is_full)


def unexplored(
    engine: Engine,
    selection: Selection,
    reached: BurninState | Exploration | None,
    limit: str,
    budget: Budget,
) -> Outcome:
    """For a run that a limit has ended before its first sample: the chains as they stand."""
    message = (
        f"{'The time was up (max_time)' if limit == 'max_time' else 'The run reached maxevals'} "
        f"after {budget.spent} evaluations, before sampling had begun. Raise {limit}."
    )
    if reached is None:
        raise ConvergenceError(message)
    space, (z, logp, _) = engine.adjusted(reached.adjustment), reached.chains.state
    varying, shift = space.point_map.map(z)
    chains = np.arange(len(z), dtype=np.int32)
    columns = {
        "v": selection.stored(varying),
        "logd": logp + shift,
        "chainid": chains,
        "stepno": 0 * chains,
    }
    info = {"converged": False, "convergence": np.inf, "ess": 0.0, "nsteps": 0, "stalled": False}
    info |= {"acceptance": np.nan, "divergences": 0, "saturated": 0}
    return Outcome(
        as_samples(selection, columns | {"weight": np.ones(len(z), int)}),
        info | _diagnostics(Summary(), [], budget),
        [Doubt(message, True, Concern.OTHER)],
        limit,
        False,
    )
