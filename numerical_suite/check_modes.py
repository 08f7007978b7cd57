"""Modes: their masses and the evidence, on default settings and on fresh instances."""

import warnings
from typing import NamedTuple

import numpy as np

import batjax as bat
from reference_problems import landscapes
from reference_problems.checks import mean_and_error

SEEDS, LARGEST_PULL, LARGEST_ERROR, ESS = 20, 4, 0.02, 10_000
LARGEST_MEAN, LARGEST_SD = 4 / SEEDS**0.5, 1.6
EVALUATIONS = dict.fromkeys(landscapes.EXACT, 400_000) | dict.fromkeys(landscapes.LARGE, 2_000_000)


class Trial(NamedTuple):
    is_loud: bool
    evaluations: int
    # Of the run's own evidence and of `bat_integrate`'s; and of each mass.
    evidence_pulls: tuple[float, float]
    mass_pulls: np.ndarray
    is_precise: bool

    @property
    def is_right(self):
        return np.all(np.abs([*self.evidence_pulls, *self.mass_pulls]) <= LARGEST_PULL)


def mass_pulls(problem, run):
    """By the errors that the run quotes for its modes; for other regions, by their own ESS."""
    samples, exact = run.result, problem.masses
    if problem.are_modes:
        pulls = np.full(len(exact), np.inf)
        for mode in run.info["modes"]:
            region = problem.region({name: np.array([x]) for name, x in mode.point.items()})[0]
            pull = (mode.mass - exact[region]) / max(mode.mass_error, 1e-12)
            # A mode that is listed twice is as wrong as one that is missing.
            pulls[region] = pull if pulls[region] == np.inf else np.nan
        return pulls
    regions, pulls = problem.region(samples.v), []
    for region, mass in enumerate(exact):
        inside = bat.DensitySampleVector(
            1.0 * (regions == region), None, samples.weight, samples.info
        )
        found, error = mean_and_error(inside)
        least = np.sqrt(mass * abs(1 - mass) / samples.weight.sum()) + 1e-9
        pulls.append((found - mass) / np.fmax(error, least))
    return np.array(pulls)


def trial(problem, seed):
    with warnings.catch_warnings(action="ignore", category=bat.BATWarning):
        try:
            run = bat.bat_sample(problem.posterior, seed=seed, progress=False)
            refined = bat.bat_integrate(run, seed=seed, progress=False)
        except bat.ConvergenceError as error:
            return Trial(True, error.result.info["evaluations"], (np.nan,) * 2, np.zeros(0), False)
        # A region's indicator may never change in a chain, which its ESS would warn of.
        masses = mass_pulls(problem, run)
    evidences = run.info["evidence"], refined.result
    return Trial(
        bool(run.info["warnings"] or refined.info["warnings"]),
        run.info["evaluations"],
        tuple((x.log_value - problem.log_z) / x.log_error for x in evidences),
        masses,
        run.info["ess"] >= ESS and all(x.log_error <= LARGEST_ERROR for x in evidences),
    )


def judge(report, name, trials):
    silent = [x for x in trials if not x.is_loud]
    errors = sum(not x.is_right for x in silent)
    right = sum(x.is_right and x.is_precise for x in silent)
    cheap = sum(x.evaluations <= EVALUATIONS[name] for x in trials)
    evidences = np.array([x.evidence_pulls for x in silent]).reshape(-1, 2).T
    masses = np.concatenate([[], *(x.mass_pulls for x in silent)])
    calibrated = len(trials) < SEEDS or all(
        abs(pulls.mean()) <= LARGEST_MEAN and pulls.std() <= LARGEST_SD
        for pulls in (*evidences, masses)
    )
    enough = min(right, cheap) >= 0.95 * len(trials)
    report.row(
        name,
        right,
        len(trials) - len(silent),
        errors,
        *(f"{pulls.mean():+.2f} ± {pulls.std():.2f}" for pulls in (*evidences, masses)),
        "{:,.0f}; {:,.0f}".format(*np.quantile([x.evaluations for x in trials], [0.5, 1])),
        report.require(not errors and calibrated and enough, f"the modes of {name}"),
    )


def run(report, quick):
    problems, seeds = landscapes.EXACT | landscapes.LARGE, range(SEEDS)
    if quick:
        problems, seeds = {name: problems[name] for name in ("two hills", "spike 5")}, range(2)
    report.text(
        f"Each of {len(seeds)} seeds draws its own rotations, centres and noise. A run is right if "
        f"every mass and log Z is within {LARGEST_PULL} errors, at an ESS of {ESS:,} and with "
        f"log Z to {LARGEST_ERROR}. All runs but one in twenty must be right, silent and "
        "within their evaluations, and none may be wrong in silence."
    )
    pulls = "pulls: run's log Z", "bat_integrate's", "masses"
    counts = "right", "loud", "silent errors"
    report.table("problem", *counts, *pulls, "evaluations: median; most", "verdict")
    for name, build in problems.items():
        judge(report, name, [trial(build(seed), seed) for seed in seeds])
