"""Migrating the MCMC records of format 1, which held each round of steps in its own coordinates."""

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np

from batjax.densities import Space
from batjax.execution import Section, Workers
from batjax.exploration import Summary
from batjax.exploration.kernels import Rules, State
from batjax.exploration.stepping import Chains, Segment, Totals
from batjax.sampling.mcmc.production import as_block
from batjax.sampling.mcmc.saving._plan import KERNELS, Plan, built
from batjax.sampling.mcmc.saving._saved import SavedRun, Standing
from batjax.staging import float_dtype

# A record of format 1 has the log-density first, and the position after this many columns.
_NOTES = 7
_NAME = "format-1"
_TURNS_TRIED, _POINTS_COMPARED = 200, 64


def _last_kernel(section: Section) -> str | None:
    """Each kernel that took over from another came later in the file."""
    names = [key.split("/")[0] for key in section.names() if key.endswith("/settings")]
    return next((name for name in names[::-1] if name in KERNELS), None)


def plan_of_format_1(section: Section) -> Plan | None:
    if (kind := _last_kernel(section)) is None:
        return None
    stored, settings = section.get(f"{kind}/settings"), dict[str, Any]()
    for key, text in stored.items():
        _, *path = key.split(".")
        if len(path) == 2:
            settings[path[0]] = (*settings.get(path[0], ()), ast.literal_eval(text))
        elif path and not text.endswith(" items"):
            settings[path[0]] = ast.literal_eval(text)
    return Plan(
        built({"kind": kind, "settings": settings}), stored["nchains"], None, kind == "LockstepHMC"
    )


def _cycles(section: Section, phase: str) -> list[int]:
    return sorted({int(key.split("/")[0]) for key in section.within(phase).names()})


def _rounds(section: Section, phase: str, cycle: int) -> Iterator[tuple[int, int, Segment]]:
    start, section = 0, section.within(phase, cycle)
    while stored := section.get(start):
        *state, log_step, suspect = stored["chains"]
        rows = (stored[name] for name in ("records", "steps", "counts"))
        yield (
            start,
            stored["stop"],
            Segment(Chains(State(*state), log_step, suspect), Totals(*stored["totals"]), *rows),
        )
        start = stored["stop"]


def _turned(section: Section, space: Space, records: np.ndarray) -> Space:
    """The space with its seams where the run had them.

    That was not stored. It followed from the scouts' last points, after some of them may have been
    replaced, so it is found from there as the place that gives the stored log-densities.
    """
    from scipy.optimize import least_squares

    *_, (_, _, scouts) = _rounds(section, "scouting", _cycles(section, "scouting")[-1])
    first = space.centred_on(space.points(scouts.chains.state.position)[0])
    rows = records[:: -(-len(records) // _POINTS_COMPARED)]
    z, logp = rows[:, _NOTES : _NOTES + space.ndim], rows[:, 0]
    tolerance = np.finfo(float_dtype()).eps ** 0.6 * (1 + np.abs(logp).max())

    def misfit(turns: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            first.value.with_last([turns]).map(z, width=len(z)) - logp, nan=1e9, neginf=1e9
        )

    assert first.turns is not None
    for shift in np.arange(_TURNS_TRIED) * (5**0.5 - 1) / 2 % 1:
        turns = first.turns + shift
        if np.abs(misfit(turns)).max() > tolerance:
            turns = least_squares(misfit, turns, xtol=1e-15, ftol=1e-15, gtol=1e-15).x
        if np.abs(misfit(turns)).max() <= tolerance:
            return Space(space.density, space.trafo, turns)
    raise section.refuse("its samples do not have the densities that this model gives them")


def migrate_format_1(whole: Section, space: Space, plan: Plan, workers: Workers) -> None:
    """Appends the samples and the chains' last points in the present format."""
    section, saved = whole.within(_last_kernel(whole)), SavedRun(whole, plan.attempt)
    cycles, stretches = _cycles(section, "burn-in"), _cycles(section, "sampling")
    summary, last = Summary(cycles=len(cycles)), None
    for cycle in cycles:
        for start, stop, last in _rounds(section, "burn-in", cycle):
            evaluations = summary.evaluations + int(last.totals.evaluations.sum())
            summary = summary._replace(evaluations=evaluations, steps=summary.steps + stop - start)
    if last is None:
        return
    if space.has_seams:
        space = _turned(section, space, next(_rounds(section, "burn-in", cycles[0]))[2].records)
    # Samples after which burn-in went on had been given up.
    kept = [_NAME] if stretches and stretches[-1] > cycles[-1] else []
    hamiltonian = Rules.of(plan.kernel).uses_gradient
    for start, stop, last in _rounds(section, "sampling", stretches[-1]) if kept else ():
        saved.save_block(
            _NAME, start, as_block(space, last, stop, workers, hamiltonian=hamiltonian), None
        )
    summary = summary._replace(
        step_size=float(np.exp(last.chains.log_step[0])),
        steps_per_sample=1.5 if hamiltonian else 3 * space.ndim,
    )
    points = space.point_map.map(last.chains.state.position)[0]
    saved.save_standing(Standing(summary, points, kept, _NAME, None))
