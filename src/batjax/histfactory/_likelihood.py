"""The likelihood of a workspace, and the data sets that it takes.

A data set holds the `observed` counts, the `auxdata`, and the templates. The prior is the
constraint for the workspace's own auxiliary data. For any other data set the likelihood makes up
the difference, so that toys and signal points change nothing but traced arrays.
"""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from batjax.densities import Outcomes, Point, PosteriorDensity
from batjax.errors import ModelError
from batjax.histfactory._doubts import Rules
from batjax.histfactory._model import Model, Templates
from batjax.histfactory._parameters import Parameters
from batjax.numerics import LOG_2PI, draw_counts

DataSet = Mapping[str, Any]


def _log_poisson(counts: jax.Array, expected: jax.Array) -> jax.Array:
    """As in pyhf, a bin without counts gives minus its expectation, whatever the sign."""
    n = jnp.where(counts == 0, 1.0, counts)
    stirling = (1 / (360 * n * n) - 1 / 12) / n - 0.5 * (jnp.log(n) + LOG_2PI)
    peak = jnp.where(n > 200, stirling, n * jnp.log(n) - n - gammaln(n + 1))
    # Measured from its peak, a term keeps its digits at millions of counts.
    ratio = jnp.where(expected <= 0, 1.0, expected / n)
    terms = jnp.where(expected <= 0, -jnp.inf, peak - n * (ratio - 1 - jnp.log(ratio)))
    return jnp.where(counts == 0, -expected, terms)


class WorkspaceLikelihood:
    """`log_likelihood(p, data)`, for data sets like its own `data`."""

    def __init__(
        self,
        parameters: Parameters,
        model: Model,
        templates: Templates,
        observed: np.ndarray,
        rules: Rules,
    ) -> None:
        self.parameters, self.model, self.rules = parameters, model, rules
        elements = parameters.elements
        self.replaced = np.zeros(parameters.layout.size, bool)
        # As a key, the structure's digest is known under `jit`, and the data stays all numbers.
        self._key = f"templates {self._structure()}"
        self.data = {
            "observed": observed,
            "auxdata": elements.auxdata[elements.constrained],
            self._key: {**templates, "scale": elements.scale},
        }
        for array in jax.tree.leaves(self.data):
            array.flags.writeable = False

    def _structure(self) -> str:
        elements = self.parameters.elements
        arrays = [*jax.tree.leaves(self.model), elements.lower, elements.upper, elements.fixed]
        arrays += [elements.normal, elements.poisson, elements.start[elements.fixed]]
        digest = hashlib.sha256(repr(self.parameters.layout).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.hexdigest()[:12]

    def without_constraints(self, names: Sequence[str], rules: Rules) -> "WorkspaceLikelihood":
        """For a prior in which the entries of these parameters are the user's own."""
        other = copy.copy(self)
        other.replaced, other.rules = self.parameters.mask(names), rules
        return other

    def unpack(self, data: DataSet) -> tuple[Any, Any, Templates]:
        """The counts, the auxiliary data with an entry for every element, and the templates."""
        if not isinstance(data, Mapping) or not {"observed", "auxdata"} <= set(data):
            raise ModelError(
                "A workspace takes data sets such as its own `data`, `asimov()` and `toys()`. For "
                f"other counts write workspace.data | {{'observed': counts}}. Got {data!r:.80}."
            )
        if self._key not in data:
            raise ModelError(
                "This data set comes from a workspace of another structure: the parameters, their "
                "bounds or fixed values, or the samples and modifiers differ. Fit it with the "
                "posterior of its own workspace."
            )
        for name in ("observed", "auxdata"):
            if np.shape(data[name]) != self.data[name].shape:
                raise ModelError(
                    f"data[{name!r}] must have the shape {self.data[name].shape}, with channels "
                    f"and parameters in the workspace's order; got {np.shape(data[name])}."
                )
        constrained = self.parameters.elements.constrained
        xp = jnp if isinstance(data["auxdata"], jax.Array) else np
        auxdata = xp.concatenate([xp.zeros(1), xp.asarray(data["auxdata"], float)])
        return data["observed"], auxdata[np.cumsum(constrained) * constrained], data[self._key]

    def _constraint_change(self, theta: jax.Array, auxdata: Any, scale: Any) -> jax.Array:
        """The log of the constraints for this auxiliary data, over those in the prior."""
        own, change = self.parameters.elements, jnp.zeros(())
        if (normal := own.normal & ~self.replaced).any():
            pull, own_pull = (theta - auxdata) / scale, (theta - own.auxdata) / own.scale
            terms = 0.5 * (own_pull - pull) * (own_pull + pull) + jnp.log(own.scale / scale)
            change += jnp.sum(jnp.where(normal, terms, 0.0))
        if (poisson := own.poisson & ~self.replaced).any():
            terms = (auxdata - own.auxdata) * jnp.log(jnp.where(poisson & (theta > 0), theta, 1.0))
            terms -= (scale - own.scale) * theta
            counts, scales = jnp.stack([auxdata, own.auxdata]), jnp.stack([scale, own.scale])
            constants = counts * jnp.log(scales) - gammaln(counts + 1)
            change += jnp.sum(jnp.where(poisson, terms + (constants[0] - constants[1]), 0.0))
        return change

    def _vector(self, p: Point) -> jax.Array:
        own = self.parameters.elements
        return jnp.where(
            own.fixed & ~self.replaced, own.start, self.parameters.layout.flatten(p, jnp)
        )

    def __call__(self, p: Point, data: DataSet) -> jax.Array:
        observed, auxdata, templates = self.unpack(data)
        theta, observed = self._vector(p), jnp.asarray(observed, float)
        expected = self.model.expected(templates, theta)
        if isinstance(expected, jax.core.Tracer):
            self.rules.check(theta, expected)
        total = jnp.sum(_log_poisson(observed, expected))
        return total + self._constraint_change(theta, auxdata, templates["scale"])

    def _with_priors_replaced(self, names: Sequence[str]) -> "WorkspaceLikelihood":
        """For `combine`, whose `prior` replaces these entries."""
        mask = self.parameters.mask(names)
        other = copy.copy(self)
        other.replaced = self.replaced | mask
        other.rules = replace(self.rules, bounded=self.rules.bounded & ~mask)
        return other

    def _outcomes(self, data: DataSet) -> list[Outcomes]:
        observed, auxdata, templates = jax.device_get(self.unpack(data))
        observed, own, layout = (
            np.asarray(observed, float),
            self.parameters.elements,
            self.parameters.layout,
        )
        if not (np.all(observed >= 0) and np.isfinite(np.append(observed, auxdata)).all()):
            raise ModelError("A fit needs finite data, and observed counts of at least 0.")

        def expected(p: Point) -> jax.Array:
            return self.model.expected(templates, self._vector(p))

        def asimov(p: Point) -> jax.Array:
            return jnp.maximum(expected(p), 0.0)

        def structure() -> Any:
            from batjax.histfactory._structure import structure_of

            return structure_of(
                self.model, templates, layout, own._replace(fixed=own.fixed & ~self.replaced)
            )

        differs = (auxdata != own.auxdata) | (templates["scale"] != own.scale)
        differs &= own.constrained & ~own.fixed & ~self.replaced
        outcomes = Outcomes(
            observed=observed,
            log_likelihood=lambda p, counts: jnp.sum(_log_poisson(counts, expected(p))),
            draw=lambda key, p, _: draw_counts(key, asimov(p)),
            asimov=asimov,
            are_counts=True,
            saturated=lambda counts: jnp.sum(_log_poisson(counts, counts)),
            size=len(observed),
            measured={
                name: (auxdata[at], templates["scale"][at])
                for name, at in layout.slices.items()
                if differs[at].any()
            },
            structure=structure,
        )
        return [outcomes]

    def _best_fit(self, posterior: PosteriorDensity) -> Point | None:
        """Where `bat_findmode` starts, on this posterior or on a combination that holds it."""
        from batjax.frequentist.fits import best_fit

        return best_fit(posterior)

    def expectation(self, theta: np.ndarray, counts: np.ndarray, data: DataSet) -> dict[str, Any]:
        """`data`, with the `counts` and the auxiliary data that are expected at `theta`."""
        elements, scale = self.parameters.elements, self.unpack(data)[2]["scale"]
        auxdata = np.where(elements.poisson, theta * scale, theta)[elements.constrained]
        return {**data, "observed": np.maximum(counts, 0.0), "auxdata": auxdata}
