"""The test of one hypothesis against all others within the bounds."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtri_exp

from batjax.densities import PosteriorDensity
from batjax.errors import ModelError
from batjax.execution import Executor
from batjax.frequentist._analysis import Session, session
from batjax.frequentist._counting import counted
from batjax.frequentist._profile import checked_fit, free_fit
from batjax.frequentist._results import Significance
from batjax.frequentist.fits import RESTARTS, Simulate, holding
from batjax.frequentist.toys import Test
from batjax.numerics import Seed
from batjax.samples import Result


def _read(study: Session, null: Any) -> tuple[list[int], np.ndarray]:
    if not isinstance(null, Mapping) or not null:
        raise ModelError(f"null must be a dict of values, such as {{'mu': 0}}; got {null!r:.80}.")
    own, values = study.parameters.columns, dict[int, float]()
    for name, value in null.items():
        at = study.parameters.of_interest(name)
        if np.asarray(value).dtype.kind not in "iuf" or np.size(value) not in (1, len(at)):
            raise ModelError(f"In null, {name!r} needs {len(at)} number(s), got {value!r:.80}.")
        given = np.broadcast_to(np.ravel(value), len(at))
        if not np.all((own.lower[at] <= given) & (given <= own.upper[at]) & np.isfinite(given)):
            raise ModelError(
                f"null has {name} = {value}, outside its range from {own.lower[at[0]]:g} to "
                f"{own.upper[at[0]]:g}. Widen the prior so that it holds the hypothesis."
            )
        values |= zip(at, given, strict=True)
    return list(values), np.array(list(values.values()), float)


def log_chi2_tail(q: float, ndof: int) -> float:
    if ndof < 2:
        return float(np.log(2) + log_ndtr(-np.sqrt(q))) if ndof else -np.inf
    log_p = stats.chi2.logsf(q, ndof)
    # Where that underflows, the tail is twice the density, but for a slowly varying factor.
    return float(
        log_p if log_p > -np.inf else stats.chi2.logpdf(q, ndof) + np.log(2 * q / (q - ndof + 2))
    )


def from_log_p(log_p: float, statistic: float) -> Significance:
    return Significance(float(np.exp(log_p)), 0.0, max(0.0, -float(ndtri_exp(log_p))), statistic)


def significance(
    posterior: PosteriorDensity,
    null: Mapping[str, Any],
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The p-value of the hypothesis `null`, such as `{"mu": 0}`: `.p_value`, `.p_error` and `.z`.

    The statistic is the profile likelihood ratio within the prior's bounds, so a null on a bound
    gives a one-sided test. Uniform and flat priors give only bounds. Normal, log-normal and gamma
    priors are auxiliary measurements, which toys draw anew.

    `toys` is a number of pseudo-experiments, drawn at the best fit under the null; None is the
    asymptotic formula. Where the null leaves a parameter undefined, such as a mass, toys give the
    global significance and the formula is refused. Helpers and workspaces simulate themselves. A
    plain function needs `simulate(key, p)`, as in `bat_calibrate`; for a combination it may be a
    dict of such functions by analysis. The other arguments are those of `bat_sample`.
    """
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("significance", posterior, toys, simulate, **options) as study:
        (at, values), fitter, limits = _read(study, null), study.fitter, study.parameters.limits
        words = ", ".join(f"{x} = {y:g}" for x, y in zip(study.labels(at), values, strict=True))
        undefined = study.undefined(bounds := holding(limits, at, values))
        nbounded = int(np.sum((values == limits[:, at]).any(axis=0)))
        if not study.toys:
            study.refuse_asymptotics(undefined, words)
            if nbounded > 1:
                raise ModelError(
                    f"With {words}, {nbounded} parameters are on their bounds, where the "
                    "asymptotic distribution depends on their correlations. Pass toys=."
                )
        bounds = holding(bounds, undefined, fitter.centre[undefined])
        held = fitter.lowest(
            checked_fit(fitter, [fitter.start], bounds, None, words), bounds, RESTARTS
        )
        scan = study.toys.scan(held.x, undefined, at) if study.toys and len(undefined) else None
        best = free_fit(fitter, [fitter.start, held.x], limits, scan)
        held = min(
            held,
            checked_fit(fitter, [best.x, held.x], bounds, None, words),
            key=lambda fit: fit.value,
        )
        if held.value == np.inf:
            raise ModelError(f"With {words}, the observed data is impossible: the likelihood is 0.")
        q = max(2 * (held.value - best.value), 0.0)
        study.doubts += study.model_doubts(best, held)
        info = {"statistic": q, "best_fit": study.point(best.x), "null_fit": study.point(held.x)}
        if study.toys:
            (fitted,) = study.toys.run([Test("null", held.x, held.x, bounds, limits, scan)])
            info |= {
                "statistics": {"null": fitted.statistic},
                "searched": tuple(study.labels(undefined)),
            }
            return study.result(counted(fitted.statistic, q, study.doubts), **info)
        # On a bound, half of all fits stay there, and so have one degree of freedom less.
        tails = [log_chi2_tail(q, len(at) - lost) for lost in range(nbounded + 1)]
        log_p = np.logaddexp.reduce(tails) - np.log(len(tails))
        if q > 1e-6:
            study.doubts += study.few_events("The p-value", held.x, at, best.x[at])
        return study.result(from_log_p(log_p, q), **info)
