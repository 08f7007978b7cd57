"""A posterior as a likelihood of one vector, for the observed data and for any other."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import (
    Cut,
    Factor,
    Levels,
    NamedTupleDist,
    Outcomes,
    Point,
    PosteriorDensity,
    as_traced,
    evaluate,
    factors_of,
    outcomes_of,
    root_prior,
)
from batjax.errors import ModelError
from batjax.frequentist.fits._parameters import Parameters
from batjax.frequentist.fits._simulate import Simulate, Source, numbers_of, sources_of, with_numbers
from batjax.numerics import as_key
from batjax.optimization import tabulate
from batjax.staging import Staged, stage


class DataSet(NamedTuple):
    """The observations of each term, and the auxiliary measurements."""

    observations: tuple[Any, ...]
    measured: Any


class Term(NamedTuple):
    outcomes: Outcomes
    # From the likelihood's own names to the posterior's.
    names: Mapping[str, str]
    # Terms that one `simulate` draws share a stream.
    stream: int
    source: Source | None
    title: str

    def local(self, p: Point) -> Point:
        return {own: p[name] for own, name in self.names.items()}

    def log_likelihood(self, p: Point, observations: Any) -> jax.Array:
        return self.outcomes.log_likelihood(self.local(p), observations)


def _title(factor: Factor) -> str:
    if factor.path is None:
        return "The likelihood of the posterior that serves as the prior"
    return f"The likelihood of {'.'.join(factor.path)!r}" if factor.path else "The likelihood"


def _plain(factor: Factor) -> Outcomes:
    def log_likelihood(p: Point, numbers: list[Any]) -> jax.Array:
        data = as_traced(with_numbers(factor.data, numbers))
        # A test may go beyond the prior's bounds, so those do not stop outside code here.
        return evaluate(factor.function, None, p, data)

    return Outcomes(observed=numbers_of(factor.data), log_likelihood=log_likelihood)


class Experiment:
    """Its functions of the parameters' vector are traced once for each shape of the data."""

    def __init__(self, posterior: Any, simulate: Simulate | None = None) -> None:
        if not isinstance(posterior, PosteriorDensity):
            hint = " Pass its .posterior()." if hasattr(posterior, "posterior") else ""
            raise ModelError(
                f"This needs a PosteriorDensity, got {type(posterior).__name__}.{hint}"
            )
        if not (
            isinstance(prior := root_prior(posterior), NamedTupleDist)
            and Levels.of(prior).layout.named
        ):
            raise ModelError("A test refers to parameters by name, so it needs a dict prior.")
        self.posterior, self._simulate, factors = posterior, simulate, factors_of(posterior)
        if any(isinstance(factor.function, Cut) for factor in factors):
            raise ModelError(
                "A prior that is cut by a condition has no frequentist meaning. Choose parameters "
                "in which the condition is a bound, such as the difference of two masses."
            )
        self.parameters = Parameters(Levels.of(prior))
        self.terms: list[Term] = []
        example = partial(self.parameters.point, self.parameters.centre)
        for factor, given in zip(factors, sources_of(simulate, factors, example), strict=True):
            own = None if given else outcomes_of(factor.function, factor.data)
            for outcomes in own or ():
                self._remeasure(factor, outcomes)
                stream = len(factors) + 1 + len(self.terms)
                self.terms.append(Term(outcomes, factor.names, stream, None, _title(factor)))
            if not own:
                stream, source = given or (0, None)
                plain = _plain(factor)
                self.terms.append(Term(plain, factor.names, stream, source, _title(factor)))
        observations = tuple(term.outcomes.observed for term in self.terms)
        self.observed = DataSet(observations, self.parameters.columns.value)
        self._made: dict[Any, Any] = {}
        self._lock = threading.RLock()
        for at in np.flatnonzero(self.parameters.is_open).tolist():
            self._find_magnitude(at)

    def _find_magnitude(self, at: int) -> None:
        """An open range tells nothing of a parameter's units, so the likelihood has to."""
        own = self.parameters
        ends = own.limits[:, at]
        origin = ends[np.isfinite(ends)].sum()
        offsets = np.outer([-1, 1], 10.0 ** np.arange(-40, 41)).ravel()
        offsets = offsets[(origin + offsets > ends[0]) & (origin + offsets < ends[1])]
        rows = np.tile(own.centre, (len(offsets), 1))
        rows[:, at] = origin + offsets
        function = self.function(self.observed)
        # Outside code may raise at such values.
        if function.graph.calls_host:
            return
        values = np.fmax(tabulate(function, rows)[:, 0], -np.inf)
        likely = offsets[values >= values.max() - 2]
        widest = likely[abs(likely).argmax()]
        if abs(widest) < abs(offsets).max() and not 1e-3 < abs(widest) / own.unit[at] < 1e3:
            own.centre[at], own.unit[at] = origin + widest, abs(widest)

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced graphs cannot be sent to another process; they are traced again there.
        return Experiment, (self.posterior, self._simulate)

    def _remeasure(self, factor: Factor, outcomes: Outcomes) -> None:
        for own, (value, scale) in outcomes.measured.items():
            name = factor.names[own]
            if sum(name in other.names.values() for other in factors_of(self.posterior)) > 1:
                raise ModelError(
                    f"{_title(factor)} has data with its own auxiliary measurement of {name!r}, "
                    "which it shares with another. Use the workspace's own 'auxdata'."
                )
            self.parameters.remeasure(name, value, scale)

    def shared(self, key: Any, make: Callable[[], Any]) -> Any:
        """What `make` gave when any thread first asked for it."""
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]

    def log_likelihood(self, data: DataSet, x: jax.Array, averaged: Sequence[bool] = ()) -> Any:
        """The observations of an `averaged` term are several, along a first axis."""
        p, total = self.parameters.point(x), self.parameters.log_likelihood(x, data.measured)
        for number, (term, own) in enumerate(zip(self.terms, data.observations, strict=True)):
            if averaged and averaged[number]:
                total += jnp.mean(jax.vmap(partial(term.log_likelihood, p))(own))
            else:
                total += term.log_likelihood(p, own)
        return total

    def staged(self, name: Any, function: Callable[..., Any], data: Any, *examples: Any) -> Staged:
        """`function(data, *arguments)`, where `name` tells what the function is."""
        leaves, tree = jax.tree.flatten(data)
        key = name, tree, tuple((x.shape, x.dtype) for x in leaves)
        found = self.shared(key, partial(stage, function, data, *examples))
        return found.with_last(jax.device_put(leaves))

    @cached_property
    def has_gradient(self) -> bool:
        x = np.zeros(self.parameters.layout.size)
        try:
            self.staged((True, ()), jax.value_and_grad(self.log_likelihood, 1), self.observed, x)
        except (ModelError, ValueError, TypeError, NotImplementedError):
            # A fault of the function itself goes to the user as it is.
            self.staged((False, ()), self.log_likelihood, self.observed, x)
            return False
        return True

    def function(self, data: DataSet, averaged: tuple[bool, ...] = ()) -> Staged:
        """x -> the log-likelihood, and its gradient if it has one."""
        value = partial(self.log_likelihood, averaged=averaged)
        both = jax.value_and_grad(value, 1) if self.has_gradient else value
        x = np.zeros(self.parameters.layout.size)
        return self.staged((self.has_gradient, averaged), both, data, x)

    def at(self, name: str, function: Callable[[Point], Any], x: np.ndarray) -> Any:
        """A function of the point, compiled, on the host."""
        staged = self.staged(name, lambda _, x: function(self.parameters.point(x)), (), x)
        return jax.tree.map(lambda y: y[0], staged.map(x[None], width=1, hasty=True))

    def asimov(self, x: np.ndarray) -> DataSet:
        """With None for the observations of a term that has no Asimov data."""

        def expected(p: Point) -> tuple[Any, ...]:
            return tuple(t.outcomes.asimov and t.outcomes.asimov(t.local(p)) for t in self.terms)

        known = any(term.outcomes.asimov for term in self.terms)
        observations = self.at("asimov", expected, x) if known else (None,) * len(self.terms)
        return DataSet(observations, self.parameters.expected(x))

    def require_draws(self, purpose: str) -> None:
        for term in self.terms:
            if not (term.source or term.outcomes.draw):
                raise ModelError(
                    f"{term.title} cannot simulate its data, which {purpose} needs. Pass "
                    "simulate=, a function simulate(key, p) that gives a data set like the "
                    "posterior's `data`; or write it with the helpers of batjax.likelihoods."
                )

    @cached_property
    def draws_compiled(self) -> bool:
        point, x = self.parameters.point, self.parameters.centre
        return all([t.source.is_traceable(point, x) for t in self.terms if t.source])  # noqa: C419

    def capacities(self, x: np.ndarray) -> tuple[int, ...]:
        """For each list of events a length that holds it, which nearby points share."""

        def expected(p: Point) -> list[Any]:
            own = [(t.outcomes.nevents, t.local(p)) for t in self.terms]
            return [nevents(q) if nevents else jnp.zeros(()) for nevents, q in own]

        if not any(term.outcomes.nevents for term in self.terms):
            return (0,) * len(self.terms)
        mean = np.fmax(self.at("events", expected, x), 0.0)
        step = 2 ** np.ceil(np.log2(4 * np.sqrt(mean) + 16))
        return tuple((np.ceil((mean + 7 * np.sqrt(mean) + 12) / step) * step).astype(int).tolist())

    @property
    def nstreams(self) -> int:
        return 2 + max(term.stream for term in self.terms)

    def draw(self, capacities: tuple[int, ...], x: Any, words: jax.Array) -> DataSet:
        """Under a trace, from a row of `words` for each stream. What the host draws is None."""
        p, observations = self.parameters.point(x), []
        for term, capacity in zip(self.terms, capacities, strict=True):
            if term.outcomes.draw:
                observations.append(
                    term.outcomes.draw(as_key(words[term.stream]), term.local(p), capacity)
                )
            else:
                assert term.source
                observations.append(
                    term.source.draw(words[term.stream], p) if self.draws_compiled else None
                )
        return DataSet(tuple(observations), self.parameters.draw(as_key(words[-1]), x))

    def draw_on_host(self, x: np.ndarray, words: np.ndarray) -> tuple[Any, ...]:
        """What `draw` leaves out, for each row of `words`."""
        if self.draws_compiled:
            return (None,) * len(self.terms)
        p, found = self.parameters.point(x), list[Any]()
        for term in self.terms:
            drawn = [term.source.draw(row[term.stream], p) for row in words if term.source]
            if len(shapes := {tuple(map(np.shape, toy)) for toy in drawn}) > 1:
                raise ModelError(
                    f"Toys need data of one shape, but simulate gave {list(shapes)[:2]}. Pad lists "
                    "of events to one length, with a mask; or use ExtendedUnbinned, which does."
                )
            found.append([np.array(column) for column in zip(*drawn, strict=True)] or None)
        return tuple(found)

    def require_read(self, toys: DataSet) -> None:
        """`toys` have a first axis. A likelihood that reads none of them would pass any test."""
        x = self.parameters.centre
        for term, own in zip(self.terms, toys.observations, strict=True):
            if not term.source or not (
                varied := [i for i, y in enumerate(own) if (y != y[0]).any()]
            ):
                continue
            value = stage(
                lambda toy, x, term=term: term.log_likelihood(self.parameters.point(x), toy),
                [y[0] for y in own],
                x,
            )
            if not value.graph.reads([len(value.fixed) - len(own) + i for i in varied]):
                raise ModelError(
                    f"{term.title} reads nothing of what simulate draws, so all toys would be the "
                    "same. Take the observations from `data`, not from a variable outside."
                )
