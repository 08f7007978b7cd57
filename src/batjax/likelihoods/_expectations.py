"""The expected counts of a binned likelihood: from a function of x, or from templates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Point
from batjax.errors import ModelError
from batjax.likelihoods._base import (
    as_array,
    check,
    held,
    is_traced,
    shaped_like,
    with_data,
    with_part_replaced,
)
from batjax.likelihoods._counting import contents_of, is_histogram
from batjax.likelihoods._quadrature import TOLERATED_CHI2, BinRule, misfit
from batjax.staging import Doubt, Readings, check_at_result

# A variance of this share of the data's own widens the errors by 5%.
_NOTABLE_VARIANCE = 0.1


class Expectation:
    """The user's own function of the parameters and the data."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, p: Point, data: Any) -> Any:
        return self._function(p, data)

    def variance(self, p: Point, data: Any) -> jax.Array | None:
        """That of the expectation itself, if the likelihood is to allow for one."""
        return None

    def check(self, p: Point, data: Any, expected: jax.Array, counts: Any, weight: Any) -> None:
        """`weight` turns a bin's content into effective events, and is 0 where it is masked."""


def edges_of(source: Any, data: Any) -> Any:
    edges = as_array("edges", source, data)
    if edges.ndim != 1 or len(edges) < 2:
        raise ModelError(f"edges must be a vector, one longer than counts; got {edges!r:.80}.")
    if not is_traced(edges):
        check(
            "edges", "finite and rising", edges[1:], np.isfinite(gap := np.diff(edges)) & (gap > 0)
        )
    return edges


@dataclass(frozen=True, eq=False)
class Integrated(Expectation):
    density: Callable[..., Any]
    edges: Any
    nodes: int
    # None until the first rule has been found too coarse.
    refined: BinRule | None = None

    def _rule(self, edges: Any) -> BinRule:
        fits = self.refined and len(self.refined.panels) == len(edges) - 1
        return self.refined if self.refined and fits else BinRule.first(self.nodes, edges)

    def _integrand(self, p: Point, data: Any) -> Callable[[Any], jax.Array]:
        return lambda x: shaped_like("f(p, x)", self.density(p, x, data), x.shape)

    def __call__(self, p: Point, data: Any) -> jax.Array:
        f, rule = self._integrand(p, data), self._rule(edges := edges_of(self.edges, data))
        # Outside a trace, the rule can be refined on the spot.
        while not is_traced(expected := rule.integrate(f, edges)):
            chi2 = np.nan_to_num(misfit(expected, rule.finer.integrate(f, edges), 0.0))
            if chi2.sum() <= TOLERATED_CHI2 or (finer := rule.refined(chi2)) is None:
                break
            rule = finer
        return expected

    def check(self, p: Point, data: Any, expected: jax.Array, counts: Any, weight: Any) -> None:
        rule = self._rule(edges := edges_of(self.edges, data))
        rough, p = jax.tree.map(held, (expected, p))
        fine = rule.finer.integrate(self._integrand(p, data), edges)
        chi2 = jnp.where(weight > 0, weight * misfit(rough, fine, counts), 0.0)
        check_at_result(partial(self._too_coarse, rule), chi2.sum() > TOLERATED_CHI2, (chi2, edges))

    def _too_coarse(self, rule: BinRule, seen: Readings) -> Doubt:
        chi2 = np.max([seen.details(row)[0] for row in seen.suspects], axis=0)
        edges, worst = seen.details(0)[1], np.argmax(chi2)
        finer = rule.refined(chi2)
        return Doubt(
            f"The integral of f over the bin from {edges[worst]:.6g} to {edges[worst + 1]:.6g} is "
            f"off by up to {chi2[worst] ** 0.5:.2g} standard deviations of its counts "
            f"{seen.where()}. Raise nodes= in from_function, or give BinnedPoisson differences of "
            "a cdf.",
            partial(with_part_replaced, self, replace(self, refined=finer)) if finer else None,
        )


class Templates(Expectation):
    def __init__(self, templates: Any, barlow_beeston: bool | None) -> None:
        if not isinstance(templates, Mapping) or not templates:
            raise ModelError(
                f"templates must be a dict such as {{'mu': signal, 1: background}}, got "
                f"{templates!r:.80}."
            )
        self._values, self._variances, self._allow = dict(templates), {}, barlow_beeston
        self.is_uncertain = bool(barlow_beeston)
        for key in (key for key, source in templates.items() if is_histogram(source)):
            self._values[key], variances = contents_of(f"The template {key!r}", templates[key])
            if variances is not None:
                check("A template's variances", "at least 0", variances, ~(variances < 0))
                self._variances[key] = variances
            elif barlow_beeston:
                raise ModelError(
                    f"barlow_beeston needs the variances of the template {key!r}, but that "
                    "histogram has lost them. Fill one with Weight storage."
                )
        if barlow_beeston and not self._variances:
            raise ModelError(
                "barlow_beeston needs templates that carry variances, such as those of `hist`; "
                "an array counts as exact."
            )

    def _sum(self, arrays: Mapping[Any, Any], power: int, p: Point, data: Any) -> jax.Array:
        parts: list[jax.Array] = []
        for key, source in arrays.items():
            scale = with_data("A template's key", key)(p, data) if callable(key) else key
            scale = p[key] if isinstance(key, str) else scale
            template = as_array("template", source, data)
            if parts and template.shape != parts[0].shape:
                raise ModelError(
                    f"All templates must have one shape, but that of {key!r} is "
                    f"{template.shape}, not {parts[0].shape}."
                )
            # NaN in a masked bin must not reach the gradient of the scale.
            known, factor = abs(template) < np.inf, scale if power == 1 else scale**power
            parts.append(jnp.where(known, factor * jnp.where(known, template, 0), jnp.nan))
        return sum(parts[1:], parts[0])

    def __call__(self, p: Point, data: Any) -> jax.Array:
        return self._sum(self._values, 1, p, data)

    def variance(self, p: Point, data: Any) -> jax.Array | None:
        return self._sum(self._variances, 2, p, data) if self._allow else None

    def check(self, p: Point, data: Any, expected: jax.Array, counts: Any, weight: Any) -> None:
        if self._allow is None and self._variances:
            # Both in effective events.
            variance = self._sum(self._variances, 2, p, data) * weight**2
            ratio = jnp.where(weight > 0, variance / jnp.maximum(expected * weight, 1.0), 0.0)
            check_at_result(_templates_fluctuate, jnp.any(ratio > _NOTABLE_VARIANCE), ratio)


def _templates_fluctuate(seen: Readings) -> Doubt:
    ratio = seen.details(seen.suspects[0])
    worst = np.unravel_index(np.argmax(ratio), ratio.shape)
    return Doubt(
        f"The templates' own variance is {ratio[worst]:.2g} times that of the data in bin "
        f"{list(map(int, worst))}, but was left out, so the errors are too small. Pass "
        "barlow_beeston=True to from_templates to allow for it, or False to take them as exact."
    )
