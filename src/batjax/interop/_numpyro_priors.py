"""The distribution of a latent NumPyro site as an entry of a prior."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as numpyro
from numpyro.distributions import constraints, transforms

from batjax.distributions import Distribution, Support, as_distribution
from batjax.errors import ModelError


class _Circular(Distribution):
    """NumPyro's angles lie between -π and π, wherever their peak is."""

    support = Support(-math.pi, math.pi, period=2 * math.pi)

    def __init__(self, original: Any) -> None:
        self.original = original

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.original.batch_shape)

    def logpdf(self, x: Any) -> Any:
        return self.original.log_prob(x)


class _Pushforward(Distribution):
    """`original`, whose draws are the images of those of `base` under a bijection."""

    def __init__(self, original: Any, base: Any, bijection: Any) -> None:
        # A batjax distribution held here would lend this one its own batch axes.
        self.original, self.base, self.bijection = original, base, bijection

    @property
    def support(self) -> Support:
        allowed = getattr(self.original.support, "base_constraint", self.original.support)
        return Support(
            getattr(allowed, "lower_bound", -math.inf), getattr(allowed, "upper_bound", math.inf)
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.original.batch_shape)

    @property
    def event_shape(self) -> tuple[int, ...]:
        return tuple(self.original.event_shape)

    @property
    def normal_shape(self) -> tuple[int, ...]:
        return prior_of(self.base).normal_shape

    def logpdf(self, x: Any) -> Any:
        return jnp.where(self.original.support(x), self.original.log_prob(x), -jnp.inf)

    def from_normal(self, z: Any) -> Any:
        return self.bijection(jnp.asarray(prior_of(self.base).from_normal(z)))

    def to_normal(self, x: Any) -> Any:
        return prior_of(self.base).to_normal(self.bijection.inv(jnp.asarray(x)))


def _as_image(d: Any) -> tuple[Any, Any] | None:
    """A base distribution and the bijection that make `d`, where batjax has no such family."""
    kind = type(d)
    if kind in (numpyro.TransformedDistribution, numpyro.ZeroSumNormal):
        return d.base_dist, transforms.ComposeTransform(d.transforms)
    if kind is numpyro.LKJCholesky:
        return numpyro.LKJ(d.dimension, d.concentration), transforms.CholeskyTransform()
    if kind is numpyro.WishartCholesky:
        return numpyro.Wishart(d.concentration, d.scale_matrix), transforms.CholeskyTransform()
    if kind is numpyro.GaussianRandomWalk:
        steps = numpyro.Normal(jnp.zeros(d.shape()), jnp.asarray(d.scale)[..., None])
        sums = np.tri(d.num_steps)
        return steps, transforms.LowerCholeskyAffine(np.zeros(d.num_steps), sums)
    return None


def prior_of(d: Any) -> Distribution:
    """A `ModelError` if there is none."""
    kind = type(d)
    if kind is numpyro.Independent:
        return prior_of(d.base_dist)
    if kind is numpyro.ExpandedDistribution:
        extra = len(d.shape()) - len(d.base_dist.shape())
        if d.shape()[extra:] == d.base_dist.shape():
            base = prior_of(d.base_dist)
            return base.iid(d.shape()[:extra]) if extra else base
    if kind is numpyro.MaskedDistribution:
        raise ModelError(
            "It is masked, so a part of it has no prior. Sample only the elements that count, or "
            "write ImproperUniform for a flat prior."
        )
    if d.support is constraints.circular:
        return _Circular(d)
    if image := _as_image(d):
        if isinstance(image[0], numpyro.ImproperUniform):
            raise ModelError("It transforms an improper prior. Do that in a deterministic site.")
        return _Pushforward(d, *image)
    return as_distribution(d)
