"""The smaller verbs: point estimates, diagnostics, transforms and starts."""

from typing import Any

from batjax.densities import (
    PriorToGaussian,
    Space,
    Transform,
    TransformedDensity,
    original_exceptions,
)
from batjax.errors import warn
from batjax.exploration.starts import find_starts
from batjax.numerics import Seed, Stream, record_seed
from batjax.numerics.weighted import rows_at
from batjax.samples import (
    BinnedModeEstimator,
    ConvergenceTest,
    DensitySampleVector,
    EssEstimator,
    Given,
    Result,
    SampleMedianEstimator,
    SamplesLike,
    SampleTable,
    Target,
    TargetLike,
    chains_of,
    effective_sizes,
    judge,
    marginal_modes,
    stands_still,
)
from batjax.sampling import MCMCInit
from batjax.staging import usable_jax
from batjax.verbs._defaults import default_algorithm
from batjax.verbs._main import bat_sample


def _prepare(verb: str, given: Any, algorithm: Any, kind: type) -> tuple[Target, Any]:
    target = Target(given, verb=verb)
    default = default_algorithm(verb, target)
    if algorithm is not None and not isinstance(algorithm, kind):
        raise TypeError(f"{verb} needs an algorithm such as {default!r}, got {algorithm!r}.")
    return target, default if algorithm is None else algorithm


def _result(value: Any, algorithm: Any, target: Target, seed: int | None = None) -> Result:
    given = Given.of(target)
    return Result(value, algorithm, seed, density=given.source, samples=given.samples)


def _with_samples(target: Target, seed: Any) -> tuple[Target, int | None]:
    if target.has_samples:
        return target, None
    run = bat_sample(Given.of(target).source, seed=seed)
    return Target(run), run.seed


def bat_marginalmode(
    target: TargetLike, algorithm: BinnedModeEstimator | None = None, *, seed: Seed | None = None
) -> Result:
    """The mode of each parameter's marginal, as a point.

    `algorithm` is a `BinnedModeEstimator`. A `target` without samples is sampled first, from
    `seed`.
    """
    subject, chosen = _prepare("bat_marginalmode", target, algorithm, BinnedModeEstimator)
    subject, seed = _with_samples(subject, seed)
    modes = marginal_modes(SampleTable.of(subject.samples), chosen.bins)
    return _result(modes, chosen, subject, seed)


def bat_findmedian(
    target: TargetLike, algorithm: SampleMedianEstimator | None = None, *, seed: Seed | None = None
) -> Result:
    """The median of each parameter's marginal, as a point.

    `algorithm` is a `SampleMedianEstimator`. A `target` without samples is sampled first, from
    `seed`.
    """
    subject, chosen = _prepare("bat_findmedian", target, algorithm, SampleMedianEstimator)
    subject, seed = _with_samples(subject, seed)
    return _result(subject.samples.quantile(0.5), chosen, subject, seed)


def bat_eff_sample_size(target: SamplesLike, algorithm: EssEstimator | None = None) -> Result:
    """The effective sample size of each parameter's mean, as a point; NaN for a constant.

    `target` is samples or their `Result`. `algorithm` is `GeyerESS()`, the default, or
    `SokalESS()`.
    """
    subject, chosen = _prepare("bat_eff_sample_size", target, algorithm, EssEstimator)
    samples = SampleTable.of(subject.samples)
    chains = chains_of(samples)
    if stuck := sum(map(stands_still, chains)):
        warn(f"{stuck} of {len(chains)} chains never move, so these samples cannot be trusted.")
    sizes = effective_sizes(samples, chosen)
    return _result(samples.layout.unflatten(sizes), chosen, subject)


def bat_convergence(target: SamplesLike, algorithm: ConvergenceTest | None = None) -> Result:
    """Whether the chains agree; `.result` has `converged`, `value` and `threshold`.

    `target` is samples or their `Result`. `algorithm` is `BrooksGelmanConvergence()`, the default,
    `GelmanRubinConvergence()` or `RankNormalizedRhatConvergence()`.
    """
    subject, chosen = _prepare("bat_convergence", target, algorithm, ConvergenceTest)
    chains = chains_of(SampleTable.of(subject.samples))
    return _result(judge(chosen, chains), chosen, subject)


@usable_jax()
def bat_transform(
    target: TargetLike | Transform, algorithm: Transform | TargetLike | None = None
) -> Result:
    """The density in the flat coordinates of a transform, with the same integral.

    `.result` is a density that also has `to_user(z)` and `from_user(v)`. The samples of an earlier
    `Result` are transformed too, as `.samples`. The transform may come first, as in BAT.jl.

    `algorithm` is `PriorToGaussian()`, the default, `PriorToUniform()` or `NoDensityTransform()`.
    """
    given, trafo = (algorithm, target) if isinstance(target, Transform) else (target, algorithm)
    subject, chosen = _prepare("bat_transform", given, trafo, Transform)
    density, samples = TransformedDensity(subject.density, chosen), Given.of(subject).samples
    if samples is not None:
        space = Space(subject.density, chosen)
        z = space.coordinates(samples.v)
        logd = samples.logd - space.points(z)[1]
        samples = DensitySampleVector(z, logd, samples.weight, samples.info)
    return Result(density, chosen, density=density, samples=samples)


@original_exceptions()
@usable_jax()
def bat_initval(
    target: TargetLike, algorithm: MCMCInit | None = None, *, seed: Seed | None = None
) -> Result:
    """A point with a finite log-density: one of the samples, or else a draw from the prior.

    `algorithm` is an `MCMCInit`. `target` and `seed` are as for `bat_sample`.
    """
    subject, chosen = _prepare("bat_initval", target, algorithm, MCMCInit)
    seed = record_seed(seed)
    stream = Stream.from_seed(seed)
    if subject.has_samples and chosen.points is None:
        row = rows_at(stream.uniform(), subject.samples.weight)
        return _result(SampleTable.of(subject.samples).point(int(row)), chosen, subject, seed)
    space = Given.of(subject).space(PriorToGaussian())
    starts = find_starts(chosen, space, space.value, 1, stream)
    if starts.doubt:
        warn(starts.doubt)
    return _result(space.point(starts.position[0]), chosen, subject, seed)
