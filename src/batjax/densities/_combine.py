"""Several analyses as one posterior."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from batjax.densities._cut import Cut, with_conditions
from batjax.densities._merging import Names, merged_prior, renamed
from batjax.densities._posterior import (
    Composite,
    PosteriorDensity,
    as_traced,
    evaluate,
    root_prior,
)
from batjax.densities._prior import Levels, NamedTupleDist
from batjax.densities._protocol import AbstractDensity, Point
from batjax.densities._usercode import unknown_name
from batjax.errors import BATError, ModelError
from batjax.staging import usable_jax


class Factor(NamedTuple):
    """A likelihood within a posterior. `names` leads from its parameters to the posterior's."""

    function: Callable[..., Any]
    data: Any
    names: Names
    # The keys that lead to its data within the posterior's; None if it lies in the prior.
    path: tuple[str, ...] | None

    def local(self, p: Point) -> Point:
        return {own: p[name] for own, name in self.names.items()}


class _InNames(NamedTuple):
    """A function of an analysis's own parameters, as one of the combined ones."""

    function: Callable[[Point], Any]
    names: Names

    def __call__(self, p: Point) -> Any:
        return self.function({own: p[name] for own, name in self.names.items()})


class Combination(Composite):
    """The product of the `factors`, whose data sets come as a dict by analysis."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = tuple(factors)

    def given(self, data: Any) -> Iterator[Factor]:
        """The factors, with `data` in place of their own."""
        for factor in self.factors:
            own = factor.data
            if factor.path is not None and (own is not None or data is not None):
                own = data
                for key in factor.path:
                    if isinstance(own, Mapping) and key in own:
                        own = own[key]
                    elif factor.data is None and (own is None or isinstance(own, Mapping)):
                        own = None
                    else:
                        raise ModelError(
                            "The data of a combination is a dict with a data set for each analysis "
                            f"that has one, but {key!r} is missing from {own!r:.80}."
                        )
            yield factor._replace(data=own)

    def evaluate(self, root: AbstractDensity | None, v: Point, data: Any) -> jax.Array:
        total = jnp.zeros(())
        for factor in self.given(data):
            try:
                term = evaluate(factor.function, root, v, as_traced(factor.data), factor.local)
            except BATError as error:
                if factor.path:
                    error.add_note(f"This is in the analysis {'.'.join(factor.path)!r}.")
                raise
            # Where an earlier factor forbids the point, a later one need not be defined.
            total = jnp.where(total == -jnp.inf, total, total + term)
        return total

    def mended(self, mend: Callable[[Any], Any]) -> "Combination":
        factors = [factor._replace(function=mend(factor.function)) for factor in self.factors]
        same = all(a.function is b.function for a, b in zip(factors, self.factors, strict=True))
        return self if same else Combination(factors)


def factors_of(posterior: PosteriorDensity) -> list[Factor]:
    """Of a posterior with a dict prior: through combinations, and posteriors that are priors."""
    names = {name: name for name in posterior.varshape}
    own = [Factor(posterior.log_likelihood, posterior.data, names, ())]  # type: ignore[arg-type]
    if isinstance(posterior.log_likelihood, Combination):
        own = list(posterior.log_likelihood.given(posterior.data))
    if not isinstance(posterior.prior, PosteriorDensity):
        return own
    return [*(factor._replace(path=None) for factor in factors_of(posterior.prior)), *own]


def _as_posterior(key: Any, given: Any) -> PosteriorDensity:
    if not isinstance(key, str):
        raise ModelError(f"The names of the analyses must be strings, got {key!r}.")
    # A workspace makes its posterior, and the result of a verb carries one.
    found = given.posterior() if callable(getattr(given, "posterior", None)) else given
    found = getattr(found, "density", found)
    if not isinstance(found, PosteriorDensity):
        raise ModelError(
            f"combine needs a PosteriorDensity or a workspace for {key!r}, got "
            f"{type(given).__name__}. Give a likelihood its prior: PosteriorDensity(f, prior)."
        )
    if not (isinstance(root := root_prior(found), NamedTupleDist) and Levels.of(root).layout.named):
        raise ModelError(f"combine matches parameters by name, so {key!r} needs a dict prior.")
    return found


def _counted_once(factors: list[Factor]) -> list[Factor]:
    """A posterior that is the prior of several analyses, or one of them too, is one measurement."""
    kept = [factor for factor in factors if factor.path is not None]
    earlier: list[Factor] = []
    for factor in factors:
        if factor.path is None and not any(
            factor.function is other.function
            and factor.names == other.names
            and list(map(id, jax.tree.leaves(factor.data)))
            == list(map(id, jax.tree.leaves(other.data)))
            for other in [*kept, *earlier]
        ):
            earlier.append(factor)
    return [*earlier, *kept]


@usable_jax()
def combine(
    analyses: Mapping[str, Any],
    *,
    separate: str | Sequence[str] = (),
    prior: Mapping[str, Any] | None = None,
) -> PosteriorDensity:
    """The posterior of the product of the likelihoods of `analyses`: posteriors or workspaces.

    Parameters of one name are shared, and their prior counts once. Those in `separate` become
    `"a.name"` and `"b.name"`. Priors that disagree are an error, unless `prior`, a dict by the
    combined names, replaces them. Its `data` is a dict of the analyses' data sets.
    """
    if not isinstance(analyses, Mapping) or not analyses:
        raise ModelError(
            "combine needs a dict from names to posteriors, such as {'a': first, 'b': second}; "
            f"got {analyses!r:.80}."
        )
    if not isinstance(prior := {} if prior is None else prior, Mapping):
        raise ModelError(f"prior must be a dict from names to priors, got {prior!r:.80}.")
    parts = {key: _as_posterior(key, given) for key, given in analyses.items()}
    levels = {key: Levels.of(root_prior(part)) for key, part in parts.items()}  # type: ignore[arg-type]
    separate = [separate] if isinstance(separate, str) else list(separate)
    known = dict.fromkeys(name for own in levels.values() for name in own.entries)
    for name in separate:
        if name not in known:
            raise ModelError(f"In separate, {unknown_name(name, known)}")
    names = {key: renamed(key, own, separate, known) for key, own in levels.items()}
    joint = merged_prior(levels, names, prior)
    factors, conditions = [], list[Any]()
    for key, part in parts.items():
        for function, data, inner, path in factors_of(part):
            outer = {own: names[key][name] for own, name in inner.items()}
            if isinstance(function, Cut):
                conditions += [_InNames(condition, outer) for condition in function.conditions]
                continue
            replaced = [own for own, name in outer.items() if name in prior]
            if replaced and hasattr(function, "_with_priors_replaced"):
                function = function._with_priors_replaced(replaced)  # noqa: SLF001
            factors.append(Factor(function, data, outer, path if path is None else (key, *path)))
    datasets = {key: part.data for key, part in parts.items() if part.data is not None}
    return PosteriorDensity(
        Combination(_counted_once(factors)),
        with_conditions(joint, conditions),
        data=datasets or None,
    )
