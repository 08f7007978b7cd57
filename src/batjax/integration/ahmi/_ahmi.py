"""Adaptive harmonic mean integration (Caldwell et al., arXiv:1808.08051)."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import PriorToGaussian, Transform
from batjax.errors import ConvergenceError, ModelError
from batjax.execution import Context, Run
from batjax.integration import _draws
from batjax.integration._draws import BLOCKS, Draws, mean_of_blocks
from batjax.integration._sampled import (
    drawn_here,
    pass_on_doubts,
    require_algorithm,
    spent_on,
    with_samples,
)
from batjax.integration.ahmi import _fences
from batjax.integration.ahmi._fences import Outline, Region
from batjax.integration.ahmi._rectangles import grow_rectangles
from batjax.numerics import Stream, weighted
from batjax.protocols import Sampler
from batjax.samples import Evidence, Given, Result, Target
from batjax.sampling import Integrand
from batjax.staging import float_dtype
from batjax.validation import require, require_count, require_kind

_ROWS_AT_ONCE = 8192
_TRAINING_ROWS_PER_DIMENSION = 3000
# In standard errors: a region this far from the median of all is trimmed.
_OUTLYING = 5.0
# Beyond this the error is itself too uncertain to quote.
_LARGEST_ERROR = 0.25
_REMEDY = "Draw more samples, or give the posterior to BridgeSampling(), which needs far fewer."


class _Half(NamedTuple):
    """What one half of the samples says in the regions of the other."""

    log_reciprocal: float
    error: float
    grown: int
    fenced: int
    kept: int


@dataclass(frozen=True, kw_only=True)
class AHMIntegration:
    """The evidence from samples and their `logd` alone, in up to about 20 dimensions.

    Each half of the samples grows up to `nregions` rectangles, within which the density varies
    by at most the factor `threshold`; the other half gives a harmonic mean in each.

    If the target has a density, the work is done in the space of `trafo`, and some 30,000
    evaluations keep the rectangles within the support. A density without samples is first sampled
    by `sampler`. A failed check raises a `ConvergenceError`, or warns if `strict` is false.
    """

    threshold: float = 500.0
    nregions: int = 16
    trafo: Transform = field(default_factory=PriorToGaussian)
    sampler: Sampler | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        require(self, "threshold", above=1)
        require_count(self, "nregions")
        require_kind(self, "trafo", Transform, "PriorToGaussian()")
        require_algorithm(self, "sample", "sampler")

    def integrate(self, target: Target, context: Context) -> Result:
        """The work of `bat_integrate`, which is the way to call it."""
        settings, target = with_samples(self, target, context)
        pass_on_doubts(target, context)
        integrand = None
        if target.has_density:
            integrand = Integrand(Given.of(target).space(self.trafo), context)
            if not integrand.space.ndim:
                return integrand.at_only_point()
            _draws.refuse_discrete(self, integrand.space.discrete)
            draws = _draws.transformed_draws(target.samples, integrand)
        else:
            draws = _draws.bare_draws(target.samples, self)
        if len(draws.z) < 50 * (draws.z.shape[1] + 1):
            raise ConvergenceError(_too_few(draws))
        first, second = draws.halves()
        halves = []
        for turn, pair in enumerate([(first, second), (second, first)]):
            context.progress("AHMI", turn, 2, "halves")
            halves.append(self._estimate(*pair, integrand, Run.of(context).stream.at("ahmi", turn)))
        evidence = _average(halves)
        if evidence is None:
            raise ConvergenceError(_unfilled(halves) or _too_few(draws))
        large = evidence.log_error > _LARGEST_ERROR and _too_few(draws)
        if doubt := _unfilled(halves) or large or _discord(halves):
            context.report(doubt, fatal=self.strict)
        info = {"regions": sum(half.kept for half in halves)}
        info |= integrand.finish() if integrand else {"evaluations": 0}
        info["evaluations"] += spent_on(self, settings, target)
        return Result(evidence, settings, info=info, samples=drawn_here(self, settings, target))

    def _estimate(
        self, train: Draws, test: Draws, integrand: Integrand | None, stream: Stream
    ) -> _Half:
        train = train.thinned(_TRAINING_ROWS_PER_DIMENSION * max(train.z.shape[1], 3))
        centre, factor = _whitening(train)
        inverse = np.linalg.inv(factor).T
        train, test = (half._replace(z=(half.z - centre) @ inverse) for half in (train, test))
        rectangles = grow_rectangles(train, self.nregions, self.threshold)
        counted = test
        if integrand:
            regions = _fences.regions_by_density(
                rectangles, train, lambda z: integrand(centre + z @ factor.T), stream
            )
        else:
            outline = Outline(train.z, factor, stream.at("outline"))
            regions = _fences.regions_by_outline(rectangles, train, outline, stream)
            counted = test._replace(weight=test.weight * outline.holds(test.z))
        if not regions:
            return _Half(-np.inf, np.inf, len(rectangles), 0, 0)
        scale = np.array([-region.level - region.log_volume for region in regions])
        sums = _block_sums(counted, regions, self.nregions) * np.exp(scale - scale.max())
        weight = np.bincount(test.blocks(), test.weight)
        covariance = _relative_covariance(train, _block_sums(train, regions, self.nregions))
        volume_errors = np.array([region.volume_error for region in regions])
        covariance += np.diag(volume_errors**2)
        kept = _consistent(sums, weight, np.sqrt(np.diag(covariance)))
        shares = _shares(covariance[np.ix_(kept, kept)])
        mean, error = mean_of_blocks((sums[:, kept] * shares).sum(axis=1), weight)
        if not mean > 0:
            return _Half(-np.inf, np.inf, len(rectangles), len(regions), 0)
        volume_error = np.linalg.norm(shares * volume_errors[kept])
        log_reciprocal = np.log(mean) + scale.max() - np.log(np.diag(factor)).sum()
        error = np.hypot(error / mean, volume_error)
        return _Half(log_reciprocal, error, len(rectangles), len(regions), int(kept.sum()))


def _whitening(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance of the bulk; far tails would dominate both."""
    cut = weighted.quantile(draws.logp, 0.2, draws.weight)
    z, _, weight = draws.rows(draws.logp >= cut)
    covariance = weighted.cov(z, weight)
    scale = np.sqrt(np.diag(covariance))
    if not scale.all() or weighted.kish_size(weight) < 2 * len(scale):
        raise ConvergenceError(_too_few(draws))
    correlation = covariance / np.outer(scale, scale)
    if np.linalg.eigvalsh(correlation)[0] < 1e-13:
        raise ModelError(
            f"The samples do not fill their {len(scale)} dimensions: some numbers follow from "
            "others, as with a Dirichlet or a derived parameter. Pass the whole Result of "
            "bat_sample instead of its .result."
        )
    return weighted.mean(z, weight), scale[:, None] * np.linalg.cholesky(correlation)


@jax.jit
def _sum_by_block(rows: Any, regions: Any, quadrics: Any) -> jax.Array:
    (z, logp, weight, block), (lower, upper, floor, level) = rows, regions
    inside = ((z[:, None] >= lower) & (z[:, None] <= upper)).all(axis=-1) & (logp[:, None] >= floor)
    if quadrics is not None:
        u = 2 * (z[:, None] - lower) / (upper - lower) - 1
        u = jnp.concatenate([jnp.ones_like(u[..., :1]), u], axis=-1)
        inside &= jnp.einsum("nri,rij,nrj->nr", u, quadrics, u) >= 0
    terms = jnp.where(inside, weight[:, None] * jnp.exp(level - logp[:, None]), 0.0)
    return jax.ops.segment_sum(terms, block, BLOCKS, indices_are_sorted=True)


def _block_sums(draws: Draws, regions: list[Region], width: int) -> np.ndarray:
    """(block, region): the sum of weight × level / density. Padding keeps the shapes fixed."""
    offset, dtype = regions[0].level, float_dtype()
    padded = regions + regions[:1] * (width - len(regions))
    columns = zip(
        *((*r.rectangle, r.floor - offset, r.level - offset) for r in padded), strict=True
    )
    limits = [np.array(column, dtype) for column in columns]
    bare = regions[0].quadric is not None
    quadrics = np.array([region.quadric for region in padded], dtype) if bare else None
    blocks, count = draws.blocks(), len(draws.z)
    sums = np.zeros((BLOCKS, width))
    for start in range(0, count, _ROWS_AT_ONCE):
        wanted = np.arange(start, start + _ROWS_AT_ONCE)
        at = np.minimum(wanted, count - 1)
        z, logp, weight = draws.rows(at)
        rows = [x.astype(dtype) for x in (z, logp - offset, weight * (wanted < count))]
        sums += np.asarray(_sum_by_block((*rows, blocks[at]), limits, quadrics))
    return sums[: blocks[-1] + 1, : len(regions)]


def _relative_covariance(draws: Draws, sums: np.ndarray) -> np.ndarray:
    weight = np.bincount(draws.blocks(), draws.weight)
    deviations = sums / sums.sum(axis=0) - (weight / weight.sum())[:, None]
    return deviations.T @ deviations + 1e-12 * np.eye(sums.shape[1])


def _shares(covariance: np.ndarray) -> np.ndarray:
    """Positive shares near those of least variance; the exact ones would chase noise."""
    overlap = np.maximum(covariance, 0)
    shares = 1 / np.diag(overlap)
    for _ in range(3):
        shares = shares / np.sqrt((overlap * shares).sum(axis=1))
    return shares / shares.sum()


def _consistent(sums: np.ndarray, weight: np.ndarray, expected_error: np.ndarray) -> np.ndarray:
    """Which regions agree with the median of all."""
    means, errors = np.array([mean_of_blocks(column, weight) for column in sums.T]).T
    median = weighted.quantile(means, 0.5, expected_error**-2.0)
    errors = np.hypot(np.maximum(errors, expected_error * median), expected_error.min() * median)
    kept = np.abs(means - median) <= _OUTLYING * errors
    return kept if kept.any() else ~kept


def _average(halves: list[_Half]) -> Evidence | None:
    logs, errors = np.array([half[:2] for half in halves]).T
    if not np.isfinite(logs).all():
        return None
    reciprocals = np.exp(logs - logs.max())
    error = np.linalg.norm(reciprocals * errors) / reciprocals.sum()
    # The reciprocal is unbiased, so its logarithm is low by half its relative variance.
    return Evidence(-logs.max() - np.log(reciprocals.mean()) - error**2 / 2, error)


def _too_few(draws: Draws) -> str:
    return (
        f"Too few samples for AHMI in {draws.z.shape[1]} dimensions: they are worth about "
        f"{draws.effective_size():.0f} independent ones, and too few of those fall in regions of "
        f"even density. {_REMEDY}"
    )


def _unfilled(halves: list[_Half]) -> str | None:
    grown, fenced = sum(half.grown for half in halves), sum(half.fenced for half in halves)
    if fenced >= grown / 2:
        return None
    return (
        f"The samples leave holes in {grown - fenced} of AHMI's {grown} rectangles. Either the "
        "support has an odd shape, or some parameters follow from others, or logd is not the "
        "density that was sampled. Give the posterior to BridgeSampling()."
    )


def _discord(halves: list[_Half]) -> str | None:
    first, second = halves
    gap = abs(first.log_reciprocal - second.log_reciprocal)
    trimmed = 1 - (first.kept + second.kept) / (first.fenced + second.fenced)
    if trimmed <= 0.25 and gap <= _OUTLYING * np.hypot(first.error, second.error):
        return None
    return (
        f"AHMI's estimates disagree: {trimmed:.0%} of its regions are outliers, and the halves of "
        f"the samples differ by {gap:.2g} in log Z. The samples may not follow logd, as when "
        "chains have not converged or weigh their modes wrongly."
    )
