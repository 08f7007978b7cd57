"""How much a fitted value depends on each nuisance parameter."""

import os
from collections.abc import Mapping, Sequence

import numpy as np

from batjax.densities import PosteriorDensity
from batjax.errors import ConvergenceError, ModelError
from batjax.execution import Executor
from batjax.frequentist._analysis import Session, session
from batjax.frequentist._profile import checked_fit, free_fit
from batjax.frequentist._results import Impacts
from batjax.frequentist.fits import Simulate, holding
from batjax.frequentist.toys import Test
from batjax.numerics import Seed
from batjax.samples import Result

Groups = Mapping[str, str | Sequence[str]]


def _members(study: Session, groups: Groups | None, at: int) -> dict[str, list[int]]:
    if not isinstance(groups := {} if groups is None else groups, Mapping):
        raise ModelError(f"groups must be a dict of lists of parameters, got {groups!r:.80}.")
    found = {}
    for group, names in groups.items():
        names = [names] if isinstance(names, str) else names
        found[group] = [index for name in names for index in study.parameters.positions(name)]
        if at in found[group] or not found[group]:
            raise ModelError(f"The group {group!r} must hold nuisance parameters, and only those.")
    return found


def _covariance(study: Session, hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    block, found = np.ix_(free, free), np.zeros(hessian.shape)
    scale = np.sqrt(abs(np.outer(hessian.diagonal(), hessian.diagonal())))[block]
    values, axes = np.linalg.eigh(hessian[block] / scale)
    if values[0] < 1e-7:
        names = study.labels(np.flatnonzero(free)[abs(axes[:, 0]) > 0.3 * abs(axes[:, 0]).max()])
        raise ConvergenceError(
            f"The data cannot tell {names} apart, so there are no errors. Fix or constrain one."
        )
    found[block] = (axes / values) @ axes.T / scale
    return found


def _spread(x: np.ndarray) -> tuple[float, float]:
    """The standard deviation of the toys that have not failed, and its error."""
    squares = (x[np.isfinite(x)] - np.nanmean(x)) ** 2
    spread = float(np.sqrt(squares.mean()))
    return spread, float(squares.std() / np.sqrt(len(squares)) / (2 * spread)) if spread else 0.0


def impacts(
    posterior: PosteriorDensity,
    name: str,
    groups: Groups | None = None,
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The shift of the fitted `name` when each other parameter is held one error off, by refitting.

    `.result` has `.value`, `.error`, `.shifts`, `.shifts_before`, `.pulls` and `.groups`, and
    prints as a table. `groups` is a dict of lists of parameters, each of which gets its part of the
    error. Errors come from the Hessian. With `toys`, that of `name` and the groups' parts are the
    scatter of fitted toys, with Monte Carlo errors in `.info["errors"]`. The other arguments are
    those of `significance`.
    """
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("impacts", posterior, toys, simulate, **options) as study:
        own, fitter, limits = study.parameters, study.fitter, study.parameters.limits
        members = _members(study, groups, at := own.one_of_interest(name))
        x = (best := free_fit(fitter, [fitter.start], limits)).x
        hessian = fitter.hessian(x, limits, fitter.unit)
        free = (limits[0] < x) & (x < limits[1]) & (hessian.diagonal() != 0)
        if not free[at]:
            raise ModelError(
                f"The best fit has {name!r} on its bound, or does not depend on it, so nothing has "
                "an impact on it. Widen its range, or fit Asimov data that holds a signal."
            )
        errors = np.sqrt(_covariance(study, hessian, free).diagonal())
        if len(
            pinned := np.flatnonzero(~free & (limits[0] < limits[1]) & (hessian.diagonal() != 0))
        ):
            study.doubts.append(f"{study.labels(pinned)} are on their bounds, and are held there.")

        def shifts(index: int, error: float) -> tuple[float, float]:
            ends = np.clip(x[index] + np.array([-error, error]), *limits[:, index])
            what = f"{own.layout.labels[index]!r} held"
            down, up = (
                checked_fit(fitter, [x], holding(limits, index, y), None, what) for y in ends
            )
            return float(down.x[at] - x[at]), float(up.x[at] - x[at])

        after, before, pulls = {}, {}, {}
        others, columns = (
            [index for index in np.flatnonzero(free).tolist() if index != at],
            own.columns,
        )
        for done, index in enumerate(others):
            study.progress("fits", done, len(others))
            after[label := own.layout.labels[index]] = shifts(index, errors[index])
            if own.is_measured[index]:
                before[label] = shifts(index, fitter.unit[index])
                offset = own.expected(x)[index] - columns.value[index]
                width = (
                    max(columns.value[index], 1) ** 0.5
                    if columns.poisson[index]
                    else columns.scale[index]
                )
                unit = x[index] * width if columns.lognormal[index] else fitter.unit[index]
                pulls[label] = float(offset / width), float(errors[index] / unit)
        error, parts, info = float(errors[at]), {}, {}
        for group, held in members.items():
            rest = _covariance(study, hessian, free & ~np.isin(range(len(x)), held))[at, at]
            parts[group] = float(np.sqrt(max(error**2 - rest, 0.0)))
        if study.toys:
            sets = list(members.values()) or [[]]
            tests = [
                Test("null", x, x, holding(limits, held, x[held]), limits, watched=at)
                for held in sets
            ]
            found = [
                np.where(np.isnan(f.values), np.nan, f.estimates) for f in study.toys.run(tests)
            ]
            spreads = {g: _spread(np.diff(y)[:, 0]) for g, y in zip(members, found, strict=False)}
            error, noise = _spread(found[0][:, 1])
            parts = {group: spread for group, (spread, _) in spreads.items()}
            info["errors"] = {name: noise} | {group: y for group, (_, y) in spreads.items()}
        study.doubts += study.model_doubts(best)
        ranked = dict(sorted(after.items(), key=lambda item: -max(map(abs, item[1]))))
        result = Impacts(name, float(x[at]), error, ranked, before, pulls, parts)
        return study.result(result, best_fit=study.point(x), **info)
