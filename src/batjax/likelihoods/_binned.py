"""Counts in bins."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Outcomes, Point
from batjax.distributions import Distribution, NegativeBinomial, Poisson
from batjax.distributions.core import UhiHistogram
from batjax.errors import ModelError, warn
from batjax.likelihoods._base import (
    Likelihood,
    Observations,
    Source,
    is_traced,
    shaped_like,
    unmasked,
    with_data,
)
from batjax.likelihoods._counting import (
    Weights,
    contents_of,
    is_histogram,
    log_counts,
    log_smeared_counts,
)
from batjax.likelihoods._expectations import Expectation, Integrated, Templates, edges_of
from batjax.numerics import draw_normal, poisson_at_score


class BinnedPoisson(Likelihood):
    """Independent Poisson `counts`, of any shape, of which `expected(p)` are expected.

    Counts may be zero, or no whole numbers, as in Asimov data. A histogram of weighted events
    brings its variances, which then set the errors. Bins where `mask` is false are left out. A
    negative expectation has probability 0. An array may be given as a string that names it in the
    posterior's `data`, and a function that has one more argument is handed that data.
    """

    def __init__(
        self,
        expected: Callable[..., Any],
        counts: Source | UhiHistogram,
        *,
        mask: Source | None = None,
    ) -> None:
        if not isinstance(expected, Expectation):
            expected = Expectation(with_data("expected", expected))
        self._expected, self._weights = expected, None
        values: Any = counts
        if is_histogram(counts):
            values, variances = contents_of("counts", counts)
            self._weights = Weights.of(values, variances)
            if variances is None and hasattr(counts, "variances"):
                warn(
                    "This histogram was weighted or scaled, and has lost its variances, so the "
                    "errors will be those of plain counts. Fill one with Weight storage; or, if "
                    "these are plain counts, pass its values()."
                )
        self._observed = Observations("counts", values, mask, counts=self._weights is None)

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        counts: Source | UhiHistogram,
        edges: Source,
        *,
        mask: Source | None = None,
        nodes: int = 5,
    ) -> "BinnedPoisson":
        """From `f(p, x)`, the expected counts per unit of x, integrated over each bin.

        The rule is Gauss-Legendre's with `nodes` points. A verb checks it at its result, and cuts
        the bins that need it into panels. `edges` bound the bins; `counts` and `mask` are as for
        the class.
        """
        density = with_data("f", f, 2)
        if not isinstance(nodes, int) or nodes < 1:
            raise ValueError(f"nodes must be a positive whole number, got {nodes!r}.")
        if not isinstance(edges, str):
            edges_of(edges, None)
        return cls(Integrated(density, edges, nodes), counts, mask=mask)

    @classmethod
    def from_templates(
        cls,
        templates: Mapping[Any, Any],
        counts: Source | UhiHistogram,
        *,
        mask: Source | None = None,
        barlow_beeston: bool | None = None,
    ) -> "BinnedPoisson":
        """From a dict of templates, each multiplied by its key, and then added up.

        A key is the name of a parameter, a function of the parameters, or a number. A template is
        an array or a histogram. With `barlow_beeston`, the histograms' variances give each bin a
        nuisance factor, which is integrated out. By default a verb warns if they would matter.
        """
        return cls(Templates(templates, barlow_beeston), counts, mask=mask)

    def _replacing(self, old: object, new: Any) -> Likelihood:
        if old is not self._expected:
            return self
        other = copy.copy(self)
        other._expected = new  # noqa: SLF001
        return other

    def expected(self, p: Point, data: Any = None) -> jax.Array:
        """The expected counts in all bins: the Asimov data set of the point `p`."""
        value = self._expected(p, data)
        return shaped_like("The expected counts", value, jnp.shape(jnp.asarray(value)))

    def distribution(self, p: Point, data: Any = None) -> Distribution:
        """The distribution of the counts in all bins."""
        if self._weights is not None:
            raise ModelError(
                "Sums of weights cannot be predicted, since a histogram does not tell how its "
                "weights are distributed. Give a function that returns the distribution."
            )
        mean, variance = self.expected(p, data), self._expected.variance(p, data)
        if variance is None:
            return Poisson(mean)
        # A bin without a variance has one too small to show.
        excess = jnp.maximum(variance / jnp.where(mean > 0, mean, 1.0), 1e-6)
        return NegativeBinomial(jnp.maximum(mean, 1e-30) / excess, 1 / (1 + excess))

    def _outcomes(self, data: Any) -> list[Outcomes]:
        (counts, mask), weights = self._observed.resolve(data), self._weights
        # A sum of weights is a scaled count, as the likelihood has it.
        scale, normal = (weights.scale, weights.cancel) if weights else (1.0, np.False_)

        def asimov(p: Point) -> jax.Array:
            mean = shaped_like("The expected counts", self.expected(p, data), counts.shape)
            return mean if mask is None else jnp.where(mask, mean, 0.0)

        def draw(key: jax.Array, p: Point, _: int) -> jax.Array:
            mean, variance = asimov(p), self._expected.variance(p, data)
            rate = mean
            if variance is not None:
                uncertain = (mean > 0) & (variance > 0)
                shape = jnp.where(uncertain, mean**2 / variance, 1.0)
                factor = jax.random.gamma(jax.random.fold_in(key, 1), shape) / shape
                rate *= jnp.where(uncertain, factor, 1.0)
            z = draw_normal(key, mean.shape)
            drawn = scale * poisson_at_score(rate / scale, z)
            if weights is None or not normal.any():
                return drawn
            spread = jnp.sqrt(weights.variances + (0.0 if variance is None else variance))
            return jnp.where(normal, mean + spread * z, drawn)

        def saturated(drawn: jax.Array) -> jax.Array:
            terms = weights.log_density(drawn, drawn, None) if weights else log_counts(drawn, drawn)
            return jnp.sum(unmasked(terms, mask))

        is_plain = not (isinstance(self._expected, Templates) and self._expected.is_uncertain)
        known = {"draw": draw, "asimov": asimov, "saturated": saturated if is_plain else None}
        return [self._redrawn(data, are_counts=True, **known)]

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        (counts, mask), weights = self._observed.resolve(data), self._weights
        expected = shaped_like("The expected counts", self.expected(p, data), counts.shape)
        if is_traced(expected):
            weight = (1.0 if mask is None else mask) / (weights.scale if weights else np.ones(()))
            self._expected.check(p, data, expected, counts, weight)
        variance = self._expected.variance(p, data)
        if mask is not None:
            expected = jnp.where(mask, expected, 1.0)
            variance = None if variance is None else jnp.where(mask, variance, 0.0)
        if weights is not None:
            terms = weights.log_density(counts, expected, variance)
        elif variance is not None:
            terms = log_smeared_counts(counts, expected, variance)
        else:
            terms = log_counts(counts, expected)
        return unmasked(terms, mask)
