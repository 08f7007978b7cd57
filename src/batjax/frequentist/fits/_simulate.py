"""The user's `simulate` as the source of a likelihood's data."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import Factor, Point, call_user, unknown_name, with_arrays
from batjax.errors import BATError, ModelError
from batjax.staging import is_traceable, stage
from batjax.verbs.batch import Simulator

# One function for the posterior's data, or for a combination one for each analysis that needs it.
Simulate = Callable[..., Any] | Mapping[str, Callable[..., Any]]


def numbers_of(data: Any) -> list[Any]:
    return [
        x if isinstance(x, jax.Array) else np.asarray(x)
        for x in jax.tree.leaves(data)
        if is_traceable(x)
    ]


def with_numbers(data: Any, numbers: list[Any]) -> Any:
    given = iter(numbers)
    return jax.tree.map(lambda x: next(given) if is_traceable(x) else x, data)


class Source:
    """Draws the numbers of one factor's data. `keys` lead to them within what `function` gives."""

    def __init__(
        self, function: Any, factor: Factor, keys: tuple[str, ...], local: Callable[[Point], Point]
    ) -> None:
        self.simulator, self._data = Simulator(function), factor.data
        self._keys, self._local = keys, local

    def _made(self, words: Any, p: Point) -> Any:
        made = call_user("simulate function", lambda p: self.simulator(words, p), self._local(p))
        for key in self._keys:
            if not isinstance(made, Mapping):
                raise ModelError(
                    "For a combination, simulate must give a dict of data sets by analysis, or "
                    f"be a dict of functions by analysis; it gave {made!r:.80}."
                )
            if key not in made:
                return None
            made = made[key]
        if made is None:
            raise ModelError("simulate must return a data set. Is a return statement missing?")
        return made

    def covers(self, p: Point) -> bool:
        """Whether it gives data for this factor. A function for a whole combination need not."""
        return not self._keys or self._made(np.zeros(2, np.uint32), p) is not None

    def draw(self, words: Any, p: Point) -> list[Any]:
        made, own = with_arrays(self._made(words, p)), self._data
        if isinstance(made, Mapping) and isinstance(own, Mapping):
            # What it leaves out, such as an exposure, stays as it is.
            made = {**own, **made}
        trees: list[Any] = [jax.tree.structure(data) for data in (own, made)]
        if trees[0] != trees[1]:
            raise ModelError(
                f"simulate must give a data set like the posterior's, {trees[0]}; "
                f"it gave {trees[1]}."
            )
        pairs = zip(numbers_of(made), numbers_of(own), strict=True)
        # With the types of the observed data, toys share its compiled fit.
        return [x.astype(float) if like.dtype.kind == "f" else x for x, like in pairs]

    def is_traceable(self, point: Callable[[Any], Point], x: np.ndarray) -> bool:
        if self.simulator.takes_generator:
            return False

        def trace() -> Any:
            return stage(lambda x, words: self.draw(words, point(x)), x, jnp.zeros(2, np.uint32))

        try:
            first, second = trace(), trace()
        except (BATError, TypeError):
            # Either JAX cannot trace it, or it has a fault, which this call then shows.
            self.draw(np.zeros(2, np.uint32), point(x))
            return False
        pairs = zip(
            [*first.fixed, *first.graph.literals],
            [*second.fixed, *second.graph.literals],
            strict=False,
        )
        if not (
            first.graph.reads([len(first.fixed)])
            and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
        ):
            raise ModelError(
                "simulate must take all its randomness from its key. To draw with NumPy, call that "
                "argument rng, simulate(rng, p), and it gets a NumPy generator."
            )
        return True


def sources_of(
    simulate: Simulate | None, factors: list[Factor], p: Callable[[], Point]
) -> list[tuple[int, Source] | None]:
    """For each factor its source, and a number that is shared by those of one function."""
    if simulate is None:
        return [None] * len(factors)
    found: list[tuple[int, Source] | None] = []
    analyses = [None if factor.path is None else ".".join(factor.path) for factor in factors]
    known = list(filter(None, analyses))
    for key in simulate if isinstance(simulate, Mapping) else ():
        if key not in known:
            raise ModelError(f"In simulate, {unknown_name(key, known, 'a combined analysis')}")
    for number, (factor, name) in enumerate(zip(factors, analyses, strict=True)):
        own = None
        if isinstance(simulate, Mapping) and name and name in simulate:
            own = number, Source(simulate[name], factor, (), factor.local)
        elif not isinstance(simulate, Mapping) and factor.path is not None:
            source = Source(simulate, factor, factor.path, lambda p: p)
            own = (len(factors), source) if source.covers(p()) else None
        if own and factor.data is None:
            raise ModelError(
                "simulate makes data sets like the posterior's, but that has none. Write the "
                "likelihood as log_likelihood(p, data), and pass PosteriorDensity(..., data=). "
                "A likelihood helper needs no simulate."
            )
        found.append(own)
    if not any(found):
        raise ModelError(f"simulate gives data for none of the analyses {known}.")
    return found
