"""A NumPyro model as a posterior: each entry of the prior runs the model as far as its site."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from batjax.densities import PosteriorDensity, call_user
from batjax.distributions import Distribution
from batjax.distributions.combinators import charted
from batjax.errors import ModelError
from batjax.interop._numpyro_priors import prior_of
from batjax.numerics import Stream
from batjax.staging import float_dtype, usable_jax

Site = dict[str, Any]

# NumPyro has one stack of handlers for the whole process, and verbs trace on several threads.
_HANDLER_STACK = threading.RLock()


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _distribution(site: Site) -> Any:
    copies = site["kwargs"].get("sample_shape", ())
    return site["fn"].expand_by(copies) if copies else site["fn"]


def _refusal(site: Site) -> str | None:
    """Why a posterior cannot have this site, whatever its distribution."""
    if site["type"] in ("param", "mutable"):
        return "It has no prior. Make it a sample site, or a constant."
    if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
        return "It draws a subsample, which makes the likelihood random. Leave out subsample_size."
    if not _is_latent(site):
        return None
    if site.get("_control_flow_done"):
        return (
            "It is latent within scan or cond. Sample the innovations of all steps before the "
            "loop, and hand them in."
        )
    if site["scale"] is not None and np.any(site["scale"] != 1):
        return "Its prior is scaled, and so not normalised. Scale only observed sites."
    return None


def _example(site: Site) -> Any:
    """A value of a latent site, at which its conversion has been checked."""
    original = _distribution(site)
    prior = charted(prior_of(original))
    normal = Stream.from_seed(0).at(site["name"]).normal(prior.normal_shape)
    value = np.asarray(prior.from_normal(0.3 * normal))
    value = value.astype(int) if prior.support.integer else value
    tolerance = np.finfo(float_dtype()).eps ** 0.4
    if value.shape != original.shape() or not np.isclose(
        np.sum(prior.logpdf(value)), np.sum(original.log_prob(value)), tolerance, tolerance
    ):
        raise ModelError(f"batjax has no distribution with the density of {original!r:.80}.")
    return jnp.asarray(value)


class _Examiner(Messenger):
    """Refuses what cannot be converted, and gives each latent site an example value."""

    def process_message(self, site: Site) -> None:
        if site["type"] == "prng_key":
            raise ModelError(
                "The NumPyro model calls prng_key, which makes its density random. Draw from a "
                "sample site instead."
            )
        try:
            if reason := _refusal(site):
                raise ModelError(reason)
            if _is_latent(site):
                site["value"] = _example(site)
        except ModelError as error:
            raise ModelError(
                f"The NumPyro {site['type']} site {site['name']!r} cannot be converted. {error}"
            ) from None


class _Reached(BaseException):
    """Leaves a model early. A model's own `except Exception` lets it pass."""


class _Until(Messenger):
    def __init__(self, name: str | None) -> None:
        super().__init__()
        self._name = name

    def process_message(self, site: Site) -> None:
        if site["type"] in ("sample", "deterministic") and site["name"] == self._name:
            raise _Reached(site)


@dataclass(frozen=True, eq=False)
class _Model:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    latent: tuple[str, ...] = ()

    def sites(self, *outer: Any) -> dict[str, Site]:
        """All sites of one execution under these handlers, from the innermost outwards."""

        def execute(_: None) -> dict[str, Site]:
            wrapped = self.function
            for handler in outer:
                wrapped = handler(wrapped)
            return handlers.trace(wrapped).get_trace(*self.args, **self.kwargs)

        with _HANDLER_STACK:
            return call_user("NumPyro model", execute, None)

    def at(self, p: Mapping[str, Any], until: str | None = None) -> dict[str, Site]:
        values = {name: jnp.asarray(p[name]) for name in self.latent if name in p}
        try:
            return self.sites(handlers.substitute(data=values), _Until(until))
        except _Reached as reached:
            return {reached.args[0]["name"]: reached.args[0]}

    def log_likelihood(self, p: Mapping[str, Any]) -> jax.Array:
        total = jnp.zeros(())
        for site in self.at(p).values():
            if site["type"] == "sample" and site["is_observed"]:
                terms = site["fn"].log_prob(site["value"])
                total += jnp.sum(terms if site["scale"] is None else site["scale"] * terms)
        return total

    def entry(self, name: str) -> Callable[..., Any]:
        def from_earlier(**earlier: Any) -> Any:
            return _entry_of(self.at(earlier, until=name)[name])

        return from_earlier


def _entry_of(site: Site) -> Distribution | jax.Array:
    if _is_latent(site):
        return prior_of(_distribution(site))
    try:
        return jnp.asarray(site["value"])
    except (TypeError, ValueError):
        raise ModelError(
            f"The NumPyro deterministic site {site['name']!r} cannot be converted. It must be an "
            f"array of numbers, but is {site['value']!r:.80}."
        ) from None


def _dependent(model: _Model, examples: Mapping[str, Any]) -> set[str]:
    """The latent sites whose distribution depends on another."""

    def ingredients(**values: Any) -> dict[str, Any]:
        sites = model.at(values)
        own = {name: sites[name]["fn"] for name in examples}
        return {name: (jax.tree.leaves(d), d.log_prob(examples[name])) for name, d in own.items()}

    parents = eval_provenance(ingredients, **examples)
    return {name for name in examples if any(jax.tree.leaves(parents[name]))}


@usable_jax()
def posterior_of(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> PosteriorDensity:
    if not callable(function):
        raise TypeError(f"from_numpyro needs the model's function first, got {function!r:.80}.")
    # A latent site within a loop shows itself only after the loop has drawn it from a seed.
    sites = _Model(function, args, kwargs).sites(_Examiner(), handlers.seed(rng_seed=0))
    examples = {name: site["value"] for name, site in sites.items() if _is_latent(site)}
    if not examples:
        raise ModelError(f"The NumPyro model has no latent site among {list(sites)}.")
    model = _Model(function, args, kwargs, tuple(examples))
    dependent, prior = _dependent(model, examples), {}
    for name, site in sites.items():
        if name in examples or site["type"] == "deterministic":
            entry = _entry_of(site)
            prior[name] = entry if name in examples.keys() - dependent else model.entry(name)
    return PosteriorDensity(model.log_likelihood, prior)
