"""The test of a model against the one that meets every observation."""

import os
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import PosteriorDensity
from batjax.errors import ModelError
from batjax.execution import Executor
from batjax.frequentist._analysis import Session, session
from batjax.frequentist._counting import counted
from batjax.frequentist._profile import free_fit
from batjax.frequentist._significance import from_log_p, log_chi2_tail
from batjax.frequentist.fits import DataSet, Experiment, Fitter, Simulate
from batjax.frequentist.toys import Test
from batjax.numerics import Seed, Stream
from batjax.samples import Result

# The toys from which a plain function's data gets its means and variances.
_MOMENT_TOYS = 8192
_UNBINNED = (
    "has no saturated model to be compared with. That takes counts with exact templates, or "
    "measurements with known normal errors. Put events in bins, with BinnedPoisson."
)


def _saturated(moments: list[Any], x: np.ndarray, experiment: Experiment, toys: DataSet) -> Any:
    """The log-likelihood of the saturated model, for toys along a first axis.

    For a plain function, it lies half of Pearson's χ² above that of the point `x`.
    """

    def one(fixed: Any, toy: DataSet) -> jax.Array:
        (moments, x), total = fixed, jnp.zeros(())
        for term, known, own in zip(experiment.terms, moments, toy.observations, strict=True):
            if term.outcomes.saturated:
                total += term.outcomes.saturated(own)
                continue
            total += term.log_likelihood(experiment.parameters.point(x), own)
            for y, (mean, weight) in zip(own, known, strict=True):
                total += 0.5 * jnp.sum(jnp.where(weight > 0, weight * (y - mean) ** 2, 0.0))
        return total

    leaves, tree = jax.tree.leaves(toys), jax.tree.structure(toys)
    rows = [y[0] for y in leaves]
    name = "saturated", *((y.shape, y.dtype) for y in rows)
    staged = experiment.staged(
        name, lambda fixed, *own: one(fixed, jax.tree.unflatten(tree, own)), (moments, x), *rows
    )
    return staged.map(*leaves, width=min(staged.batch_width, 256))


def _moments(study: Session, x: np.ndarray) -> list[Any]:
    """For each plain term, the mean and the inverse variance of each of its numbers."""
    experiment = study.experiment
    for term in experiment.terms:
        if term.outcomes.draw and not term.outcomes.saturated:
            raise ModelError(f"{term.title} {_UNBINNED}")
    if all(term.outcomes.saturated for term in experiment.terms):
        return [None] * len(experiment.terms)
    experiment.require_draws("a test of the fit")
    toys, found = (
        study.workshop.drawn(x, Stream.from_seed(0).at("moments"), _MOMENT_TOYS),
        list[Any](),
    )
    for number, (term, own) in enumerate(zip(experiment.terms, toys.observations, strict=True)):
        if term.outcomes.saturated:
            found.append(None)
            continue
        spreads = [np.ptp(y.astype(float), axis=0) for y in own]
        same_shapes = [y.shape for y in spreads] == [np.shape(y) for y in term.outcomes.observed]
        if not same_shapes or not _is_linear(study, x, number, own):
            raise ModelError(f"{term.title} {_UNBINNED}")
        # A count that no toy has filled is still allowed, though rare.
        varied = [
            (spread > 0) | (y[0] != seen)
            for spread, y, seen in zip(spreads, own, term.outcomes.observed, strict=True)
        ]
        variances = [np.where(y.var(axis=0) > 0, y.var(axis=0), 1 / _MOMENT_TOYS) for y in own]
        found.append(
            [(y.mean(axis=0), v / s) for y, v, s in zip(own, varied, variances, strict=True)]
        )
    return found


def _is_linear(study: Session, x: np.ndarray, number: int, drawn: list[np.ndarray]) -> bool:
    """Whether log-likelihood ratios are linear in the data, as for counts and measurements."""
    experiment, limits = study.experiment, study.parameters.limits
    if any(y.dtype.kind == "b" and y.size > 2 * len(y) and (y != y[0]).any() for y in drawn):
        return False
    rows = np.array(
        [x, np.clip(x + 0.01 * study.fitter.unit * np.where(x < limits[1], 1, -1), *limits)]
    )

    def ratio(own: list[np.ndarray]) -> float:
        observations = list(experiment.observed.observations)
        observations[number] = own
        function = experiment.function(DataSet(tuple(observations), experiment.observed.measured))
        return float(np.diff(Fitter(experiment, function).values(rows))[0])

    # With whole numbers, the sum of two toys less a third is a data set of the same types.
    first, second, third = (ratio([y[i] for y in drawn]) for i in range(3))
    mixed = ratio([y[0] if y.dtype.kind == "b" else y[0] + y[1] - y[2] for y in drawn])
    scale = abs(first - third) + abs(second - third)
    return not abs(first + second - third - mixed) > 1e-5 * scale + 1e-8


def _degrees_of_freedom(study: Session, x: np.ndarray, moments: list[Any]) -> int:
    own = study.parameters
    count = sum(term.outcomes.size for term in study.experiment.terms)
    count += sum(int(np.count_nonzero(weight)) for known in moments for _, weight in known or ())
    free = (own.limits[0] < x) & (x < own.limits[1]) & ~own.is_measured
    return int(count - free.sum())


def goodness_of_fit(
    posterior: PosteriorDensity,
    *,
    toys: int | None = None,
    simulate: Simulate | None = None,
    seed: Seed | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """The p-value of the best fit: `.p_value`, `.p_error`, `.z` and the χ² as `.statistic`.

    The statistic is the likelihood ratio to the saturated model, auxiliary measurements included.
    For a plain function it is Pearson's χ² of the data, with means and variances from `simulate`.
    Unbinned events are refused. `.info["ndof"]` has the degrees of freedom. The other arguments
    are those of `significance`.
    """
    options = {"seed": seed, "progress": progress, "executor": executor, "checkpoint": checkpoint}
    with session("goodness_of_fit", posterior, toys, simulate, **options) as study:
        experiment, limits = study.experiment, study.parameters.limits
        best = free_fit(study.fitter, [study.fitter.centre], limits)
        moments = _moments(study, best.x)
        summary = partial(_saturated, moments, study.fitter.inside(best.x))
        observed = jax.tree.map(lambda y: np.asarray(y)[None], experiment.observed)
        q = max(2 * float(best.value + summary(experiment, observed)[0]), 0.0)
        ndof = _degrees_of_freedom(study, best.x, moments)
        study.doubts += study.model_doubts(best)
        info = {"statistic": q, "ndof": ndof, "best_fit": study.point(best.x)}
        if ndof < 1:
            raise ModelError("There are as many free parameters as observations, so any data fits.")
        if study.toys:
            test = Test("null", best.x, best.x, np.array([best.x, best.x]), limits, summary=summary)
            (fitted,) = study.toys.run([test])
            statistics = 2 * (fitted.values[:, 1] + fitted.summary)
            return study.result(
                counted(statistics, q, study.doubts), **info, statistics={"null": statistics}
            )
        means = [study.expected_counts(best.x)] if study.counts_known else []
        for own, known in zip(experiment.observed.observations, moments, strict=True):
            pairs = zip(own, known, strict=True) if known else ()
            means += [mean[weight > 0] for y, (mean, weight) in pairs if np.all(y % 1 == 0)]
        # Cochran's rule.
        if len(counts := np.hstack([[], *means])) and (
            counts.min() < 1 or np.mean(counts < 5) > 0.2
        ):
            study.doubts.append(
                f"This result is asymptotic, but {np.sum(counts < 5)} of {len(counts)} bins expect "
                "fewer than 5 events, which are too few for that. Pass toys=, or merge bins."
            )
        return study.result(from_log_p(log_chi2_tail(q, ndof), q), **info)
