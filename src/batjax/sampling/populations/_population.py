"""What nested sampling and tempered SMC share: a population that starts from the prior."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from batjax.densities import (
    AbstractDensity,
    Model,
    Point,
    PriorToGaussian,
    PriorToUniform,
    Space,
    likelihood_mistake,
    log_standard_normal,
)
from batjax.distributions import Normal
from batjax.execution import Context, Run
from batjax.exploration.budget import Budget
from batjax.samples import (
    DensitySampleVector,
    Evidence,
    Given,
    Origin,
    Result,
    SampleTable,
    Target,
    nested_record,
    vector_of,
    with_origin,
)
from batjax.sampling._integrand import Integrand
from batjax.sampling.populations._audit import audit
from batjax.sampling.populations._slice_moves import compile_moves, most_evaluations, principal_axes
from batjax.staging import float_dtype
from batjax.validation import require_count

# At most this many times the population is drawn from the prior, to get off a plateau.
_MOST_DRAWS = 128
_FEWEST_FAMILIES = 3.0
_POINTS_PER_DIMENSION = 10


class LikelihoodSpace(Space):
    """Coordinates with a standard-normal prior, in which `value` is the log-likelihood alone.

    A density without a prior gets the one that is uniform in its unit cube.
    """

    def __init__(self, density: AbstractDensity) -> None:
        proper = Model(density).reference.proper
        super().__init__(density, PriorToGaussian() if proper else PriorToUniform())

    def __reduce__(self) -> tuple[Any, ...]:
        return LikelihoodSpace, (self.density,)

    def to_user(self, data: Any, z: jax.Array) -> tuple[Point, jax.Array]:
        return super().to_user(data, z if self.has_prior else Normal(0.0, 1.0).cdf(z))

    def logdensity(self, data: Any, z: jax.Array) -> jax.Array:
        return self.log_parts(data, z)[1] if self.has_prior else super().logdensity(data, z)

    def samples(self, z: np.ndarray, logl: np.ndarray, weight: Any) -> DensitySampleVector:
        v, shift = self.points(z.astype(float_dtype()))
        logd = logl + shift + (log_standard_normal(z) if self.has_prior else 0.0)
        return with_origin(DensitySampleVector(v, logd, weight), Origin(periodic=self.periodic))


class Population(NamedTuple):
    position: np.ndarray
    logl: np.ndarray
    # The draw from the prior that each point descends from.
    family: np.ndarray

    def rows(self, chosen: Any) -> "Population":
        return Population(*(column[chosen] for column in self))

    def joined(self, other: "Population") -> "Population":
        return Population(*map(np.concatenate, zip(self, other, strict=True)))


class Contours(NamedTuple):
    """What tells the prior mass at each death of a nested run."""

    births: np.ndarray
    # How many draws from the prior had no finite likelihood, and so became no points.
    impossible: int


class Ending(NamedTuple):
    points: Population
    weight: np.ndarray | None
    log_z: float
    # The relative variance of Z if every move gave an independent point.
    ideal_variance: float
    # Each family's share of Z, and how much of their scatter is due to copying alone.
    family_shares: np.ndarray
    copying_variance: float
    info: dict[str, Any]
    contours: Contours | None = None


def _samples(space: LikelihoodSpace, ending: Ending, order: np.ndarray) -> DensitySampleVector:
    position, logl, _ = ending.points.rows(order)
    samples = space.samples(position, logl, None if ending.weight is None else ending.weight[order])
    if ending.contours is None:
        return samples
    # Points whose weight has underflowed stay too, since each death shrinks the prior mass.
    table, (births, impossible) = SampleTable.of(samples), ending.contours
    origin = replace(table.origin, nested=nested_record(table, impossible))
    return vector_of(
        replace(table, info={"logl": logl, "logl_birth": births[order]}, origin=origin)
    )


def first_population(
    integrand: Integrand, size: int, most: int, run: Run
) -> tuple[Population, int]:
    """The draws from the prior with a finite likelihood, and how many were drawn.

    Drawing goes on until half of `size` lie above the lowest value, which may be a plateau, or
    until there are `most`.
    """
    position, logl = np.zeros((0, integrand.space.ndim)), np.zeros(0)
    ndrawn, stream = 0, run.stream.at("prior")
    while ndrawn < min(_MOST_DRAWS * size, most):
        count = min(max(size, ndrawn), 8 * size, most - ndrawn)
        z = stream.at(ndrawn).normal((count, position.shape[1])).astype(float_dtype())
        values, ndrawn = integrand(z), ndrawn + count
        finite = values > -np.inf
        position, logl = np.vstack([position, z[finite]]), np.append(logl, values[finite])
        lowest = logl.min() if len(logl) == ndrawn else -np.inf
        if np.sum(logl > lowest) >= size / 2:
            break
    if not len(logl):
        raise integrand.nowhere_error()
    run.alert(likelihood_mistake(integrand.space, logl.min()))
    return Population(position, logl, np.arange(len(logl))), ndrawn


def _axes_of(*clouds: np.ndarray) -> np.ndarray:
    """The axes of the first cloud that has enough distinct points; else those of the prior."""
    ndim = clouds[0].shape[1]
    for cloud in clouds:
        if len(np.unique(cloud[:, 0])) > 2 * ndim + 2:
            return principal_axes(cloud)
    return np.eye(ndim)


def teams_of(movers: Population, *guides: Population) -> list[tuple[np.ndarray, np.ndarray]]:
    """Two teams of families, each with axes that come from the other's points among `guides`.

    Axes that know of a point, or of its kin, bias its moves. In 30 dimensions that adds up to
    many units of log Z.
    """
    counts = np.bincount(movers.family, minlength=max(g.family.max() for g in guides) + 1)
    is_second = np.cumsum(counts) - counts / 2 > len(movers.family) / 2
    teams = []
    for side in (False, True):
        if len(rows := np.flatnonzero(is_second[movers.family] == side)):
            others = [guide.position[is_second[guide.family] != side] for guide in guides]
            teams.append((rows, _axes_of(*others, *(guide.position for guide in guides))))
    return teams


@dataclass(frozen=True, kw_only=True)
class PopulationSampler:
    """The options of a sampler that moves a population from the prior to the posterior.

    `bat_sample` puts the evidence in `.info["evidence"]`, where `bat_integrate` finds it. The
    masses of the modes and the evidence are checked against an exploration. A failed check, or a
    round that could pass `maxevals` evaluations of the likelihood, raises a
    `ConvergenceError`, or warns if `strict` is false.
    """

    nsweeps: int = 3
    maxevals: int = 10**9
    strict: bool = True

    def __post_init__(self) -> None:
        require_count(self, "nsweeps", "maxevals")

    @property
    def _size_name(self) -> str:
        raise NotImplementedError

    def _run(self, integrand: Integrand, context: Context) -> Ending:
        raise NotImplementedError

    def sample(self, target: Target, context: Context) -> Result:
        """The work of `bat_sample`, which is the way to call it."""
        space = LikelihoodSpace(target.density)
        integrand = Integrand(space, context, without_prior=space.has_prior)
        if not space.ndim:
            only = integrand.at_only_point()
            samples = space.samples(np.zeros((1, 0)), np.array([only.result.log_value]), None)
            return Result(samples, info={**only.info, "evidence": only.result})
        if getattr(self, self._size_name) < _POINTS_PER_DIMENSION * space.ndim:
            context.report(
                f"{type(self).__name__} needs {self._size_name} of at least "
                f"{_POINTS_PER_DIMENSION * space.ndim} in {space.ndim} dimensions, got "
                f"{getattr(self, self._size_name)}: the evidence will be biased.",
                fatal=self.strict,
            )
        Run.of(context).workers.in_background(compile_moves, space)
        ending = self._run(integrand, context)
        evidence, families = self._evidence(ending, context)
        # Shuffled, but with kin together. The effective sample size reads rows as a chain, and
        # so sees what relatives have in common, such as their mode.
        order = Run.of(context).stream.at("order").permutation(len(ending.points.logl))
        order = order[np.argsort(ending.points.family[order], kind="stable")]
        samples = _samples(space, ending, order)
        info = {"evidence": evidence, "families": families, **ending.info, **integrand.finish()}
        if integrand.is_cut_short:
            return Result(samples, info=info)
        budget = Budget(self.maxevals, spent=integrand.evaluations)
        plain = Space(target.density, PriorToGaussian())
        z = ending.points.position[order].astype(float)
        z = z if space.has_prior else np.nan_to_num(plain.coordinates(samples.v))
        counted = samples.weight > 0
        rows = (
            z[counted],
            samples.weight[counted].astype(float),
            ending.points.family[order][counted],
        )
        doubts, explored = audit(plain, rows, evidence, Run.of(context), budget)
        for doubt in doubts:
            context.report(
                f"{type(self).__name__} {doubt.message}", fatal=doubt.fatal and self.strict
            )
        samples = with_origin(samples, replace(SampleTable.of(samples).origin, explored=explored))
        return Result(samples, info=info | {"evaluations": budget.spent})

    def integrate(self, target: Target, context: Context) -> Result:
        """The work of `bat_integrate`, which is the way to call it."""
        earlier = Given.of(target).earlier
        if earlier is None or not has_evidence_by(earlier, self):
            run = self.sample(target, context)
            return Result(run.info["evidence"], info=run.info, samples=run.result)
        for message in earlier.info.get("warnings", ()):
            context.report(message)
        return Result(earlier.info["evidence"], info=earlier.info)

    def _evidence(self, ending: Ending, context: Context) -> tuple[Evidence, float]:
        """Where moves mix poorly, a few families come to hold Z; their scatter tells the error.

        This is the estimator of Chan and Lai (2013), continued to a small number of families.
        """
        concentration = float(np.sum(ending.family_shares**2))
        scatter = -np.log(max(1 - concentration, 1e-2)) - ending.copying_variance
        if concentration > 1 / _FEWEST_FAMILIES:
            context.report(
                f"The evidence rests on the descendants of about {1 / concentration:.0f} first "
                f"points, too few to trust it or its error. Raise {self._size_name} or nsweeps.",
                fatal=self.strict,
            )
        error = np.sqrt(max(ending.ideal_variance, scatter, 0.0))
        return Evidence(ending.log_z, error), 1 / concentration

    def _out_of_budget(self, integrand: Integrand, context: Context) -> bool:
        worst = most_evaluations(integrand.space, getattr(self, self._size_name), self.nsweeps)
        if spent := integrand.evaluations + worst > self.maxevals:
            integrand.is_cut_short = True
            context.report(
                f"{type(self).__name__} reached maxevals = {self.maxevals} before it reached the "
                "posterior, so its samples and evidence are wrong. Raise maxevals.",
                fatal=self.strict,
            )
        return spent


def has_evidence_by(run: Result, sampler: PopulationSampler) -> bool:
    return run.algorithm == sampler and isinstance(run.info.get("evidence"), Evidence)
