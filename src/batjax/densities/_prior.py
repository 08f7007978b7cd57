"""Priors: named distributions, constants, and levels that depend on earlier entries."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities._alike import alike_from_normal, cut_normals
from batjax.densities._constraint import Constraint
from batjax.densities._layout import UNNAMED, Layout
from batjax.densities._protocol import Point, Shape, VarShape
from batjax.densities._usercode import call_user, unknown_name
from batjax.distributions import Distribution, Support, as_distribution
from batjax.distributions.combinators import charted, flat_elements, vector_of
from batjax.distributions.core import is_distribution_like
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.staging import usable_jax


@dataclass(frozen=True)
class Entry:
    name: str
    # A distribution, a constant, or a function of `parents` that gives either.
    source: Any
    parents: tuple[str, ...] | None
    shape: Shape
    # If some element has a Flat prior: whether each does, and whether it has a bound too.
    flat: tuple[tuple[bool, bool], ...] = field(default=(), kw_only=True)
    # None if the entry is not random.
    normal_shape: Shape | None = None
    discrete: bool = False
    circular: bool = False
    # One turn of a circular entry, if its length is fixed.
    turn: tuple[float, float] | None = None
    integer: bool = False
    # Whether its range has an end, at which the posterior may have a finite density.
    bounded: bool = False
    # Its declaration, if it is an auxiliary measurement.
    constraint: Constraint | None = None

    @property
    def declared(self) -> Any:
        """What stands for it in another dict prior."""
        return self.constraint or self.source

    def typed(self, value: Any) -> Any:
        """Whole numbers as integers, so that a likelihood can index with them."""
        return value.astype(int) if self.integer else value

    def resolve(self, earlier: Mapping[str, Any]) -> Any:
        if self.parents is None:
            return self.source
        made = call_user(
            f"prior of {self.name!r}",
            lambda arguments: self.source(**arguments),
            {name: earlier[name] for name in self.parents},
        )
        return _converted(made)


def lists_distributions(x: Any) -> bool:
    return isinstance(x, list | tuple) and any(map(is_distribution_like, x))


def _converted(x: Any) -> Any:
    """A distribution if `x` stands for one, and else `x`."""
    if is_distribution_like(x):
        return charted(as_distribution(x))
    return charted(vector_of(x)) if lists_distributions(x) else x


def _parents(name: str, function: Callable[..., Any], earlier: Mapping[str, Any]) -> list[str]:
    parents = []
    for argument in inspect.signature(function).parameters.values():
        if argument.kind is argument.VAR_KEYWORD:
            return list(earlier)
        if argument.name in earlier:
            parents.append(argument.name)
        elif argument.default is argument.empty:
            raise ModelError(
                f"The arguments of the prior of {name!r} must be entries declared before it, but "
                f"{unknown_name(argument.name, earlier, 'one of those')}"
            )
    return parents


def _turn(support: Support) -> tuple[float, float] | None:
    period, start = support.period, support.lower
    if period is None or isinstance(period, jax.core.Tracer) or np.ptp(period):
        return None
    period = float(np.min(period))
    # A range that moves with other parameters is reported on the turn around 0.
    start = -period / 2 if isinstance(start, jax.core.Tracer) else float(np.min(start))
    return start, start + period


def describe_entry(name: str, source: Any, parents: tuple[str, ...] | None, made: Any) -> Entry:
    if isinstance(made, Distribution):
        support = made.support
        circular = support.period is not None
        return Entry(
            name,
            source,
            parents,
            made.shape,
            made.normal_shape,
            support.discrete,
            circular,
            _turn(support),
            support.integer,
            xp.is_traced(support)
            or bool(np.isfinite(support.lower).any() | np.isfinite(support.upper).any()),
        )
    if not isinstance(made, jax.Array) and np.asarray(made).dtype.kind not in "biuf":
        raise ModelError(
            f"The prior of {name!r} must be a distribution, a number, an array of numbers, or a "
            f"function of earlier entries that gives one of these; got {made!r}."
        )
    return Entry(name, source, parents, np.shape(made))


def _described(name: str, source: Any, parents: tuple[str, ...] | None, made: Any) -> Entry:
    entry = describe_entry(name, source, parents, made)
    if not isinstance(made, Distribution) or not (flat := flat_elements(made)).any():
        return entry
    ends = made.support.lower, made.support.upper
    # A bound that depends on other parameters is taken to be finite.
    below, above = (isinstance(x, jax.core.Tracer) or np.isfinite(x) for x in ends)
    masks = (
        np.broadcast_to(x, made.shape).ravel().tolist() for x in (flat, flat & (below | above))
    )
    return replace(entry, flat=tuple(zip(*masks, strict=True)))


def _make_entry(name: str, source: Any, earlier: Mapping[str, Entry]) -> Entry:
    if not isinstance(name, str):
        raise ModelError(f"The names of a prior must be strings, got {name!r}.")
    if isinstance(source, Constraint):
        return replace(_make_entry(name, source.distribution, earlier), constraint=source)
    if is_distribution_like(source) or lists_distributions(source):
        try:
            source = _converted(source)
        except ModelError as error:
            raise ModelError(f"In the prior of {name!r}: {error}") from None
    elif isinstance(source, type):
        raise ModelError(
            f"The prior of {name!r} is the class {source.__name__}; call it with its parameters."
        )
    elif callable(source):
        return _trace_level(
            Entry(name, source, tuple(_parents(name, source, earlier)), ()), earlier
        )
    elif isinstance(source, tuple):
        raise ModelError(
            f"The prior of {name!r} is the tuple {source!r}. For a range write "
            "Uniform(lower, upper); for a constant vector, a list or an array."
        )
    elif isinstance(source, list | jax.Array) and not xp.is_traced(source):
        source = np.asarray(source)
    return _described(name, source, None, source)


@usable_jax()
def _trace_level(level: Entry, earlier: Mapping[str, Entry]) -> Entry:
    """Learn the shape of a dependent entry without computing anything."""
    found = []

    def trace() -> None:
        values: dict[str, Any] = {}
        for entry in (*earlier.values(), level):
            made = entry.resolve(values)
            if entry is level:
                found.append(_described(level.name, level.source, level.parents, made))
            elif entry.normal_shape is None:
                values[entry.name] = made
            else:
                values[entry.name] = entry.typed(jnp.zeros(entry.shape))

    jax.eval_shape(trace)
    return found[0]


class Levels:
    """The entries of a prior, and the ways to go through them: `Levels.of(prior)`."""

    def __init__(self, entries: Mapping[str, Entry], *, named: bool = True) -> None:
        self.entries, every = entries, entries.values()
        self.layout = Layout(tuple(entries), tuple(entry.shape for entry in every), named)
        random = {e.name: e.normal_shape for e in every if e.normal_shape is not None}
        self.normal_layout = Layout.of(random)

    @staticmethod
    def of(prior: "NamedTupleDist") -> "Levels":
        return prior._levels  # noqa: SLF001

    def require_proper(self, purpose: str) -> None:
        if names := [name for name, entry in self.entries.items() if entry.flat]:
            raise ModelError(
                f"{purpose} needs a proper prior, but that of {names} is Flat. Give a proper one, "
                "such as Uniform(lower, upper). Flat serves MCMCSampling and bat_findmode."
            )

    def require_no_constraints(self, purpose: str) -> None:
        marks = {name: e.constraint for name, e in self.entries.items() if e.constraint}
        if marks:
            owner = next(iter(marks.values()))._owner  # noqa: SLF001
            raise ModelError(
                f"{purpose} would drop {owner}'s constraints on {list(marks)!r:.200}, which are "
                "measurements in its prior. Where all other priors are uniform, the default "
                "objective gives the maximum-likelihood fit."
            )

    def walk(self, choose: Callable[[str, Distribution], Any]) -> Point:
        """Go down the hierarchy, asking `choose` for the value of each random entry."""
        values: dict[str, Any] = {}
        for name, entry in self.entries.items():
            made = entry.resolve(values)
            values[name] = made if entry.normal_shape is None else entry.typed(choose(name, made))
        return self.layout.pack(values.values())

    def alike(self, z: Any) -> dict[str, Any]:
        """The values that a standard-normal vector gives the entries that go best as vectors."""
        sources = {name: entry.source for name, entry in self.entries.items()}
        return alike_from_normal(sources, self.normal_layout, z)

    def visit(
        self, v: Point, measure: Callable[[Distribution, Any], Any]
    ) -> tuple[Point, list[Any]]:
        """`v` with its constants filled in, and a measure of each random entry."""
        given = v if self.layout.named else {UNNAMED: v}
        measures = []

        def choose(name: str, distribution: Distribution) -> Any:
            if not isinstance(given, Mapping) or name not in given:
                raise ModelError(f"A point must be a dict that has {name!r}, got {given!r}.")
            value = jnp.asarray(given[name])
            if value.shape != distribution.shape:
                raise ModelError(
                    f"{name!r} must have shape {distribution.shape}, got {value.shape}."
                )
            measures.append(measure(distribution, value))
            return value

        return self.walk(choose), measures

    def visit_together(
        self, v: Point, measure: Callable[[Distribution, Any], Any]
    ) -> tuple[dict[str, Any], list[str], Any]:
        """The measures by name; and the entries that go best as one vector, with its measure."""
        names, vector = cut_normals({name: entry.source for name, entry in self.entries.items()})
        joined = {id(self.entries[name].source) for name in names}
        point, found = self.visit(v, lambda d, x: None if id(d) in joined else measure(d, x))
        pairs = zip(self.normal_layout.names, found, strict=True)
        values = [point[name] for name in names]
        together = measure(vector, jnp.stack(values)) if vector else None
        return {name: x for name, x in pairs if x is not None}, names, together

    def complete(self, v: Point) -> Point:
        return self.visit(v, lambda distribution, value: None)[0]

    def off_the_bounds(self, v: Point) -> Point:
        """`v`, moved by one rounding step where a transform has saturated at a bound."""
        given = v if self.layout.named else {UNNAMED: v}

        def choose(name: str, distribution: Distribution) -> Any:
            support, value = distribution.support, jnp.asarray(given[name])
            if support.discrete:
                return value
            limits = jnp.finfo(jnp.result_type(float))
            step = jax.lax.stop_gradient(limits.eps * jnp.abs(value) + limits.tiny)
            return value + step * (1.0 * (value == support.lower) - (value == support.upper))

        return self.walk(choose)

    def log_terms(self, v: Point) -> list[jax.Array]:
        return self.visit(v, lambda distribution, value: jnp.sum(distribution.logpdf(value)))[1]


class NamedTupleDist:
    """The joint distribution of a dict prior.

    An entry is a distribution, a constant, or a function whose arguments name earlier entries.
    Such a function gives a distribution (a hierarchical prior) or a value (a derived parameter).
    With `**earlier` it gets all of them. A list of distributions is a vector of them. A
    `Constraint` marks a distribution as an auxiliary measurement.
    """

    def __init__(self, entries: Mapping[str, Any]) -> None:
        if not entries:
            raise ModelError("The prior is empty: give at least one parameter.")
        described: dict[str, Entry] = {}
        for name, source in entries.items():
            described[name] = _make_entry(name, source, described)
        self._levels = Levels(described)

    @property
    def varshape(self) -> VarShape:
        """A dict from each name to its shape, in the declared order."""
        return self._levels.layout.varshape

    @property
    def normal_shape(self) -> Shape:
        """The shape of the standard-normal vector that maps to one point."""
        return (self._levels.normal_layout.size,)

    def logdensity(self, v: Point) -> jax.Array:
        """The joint log-density at the point `v`."""
        terms, names, together = self._levels.visit_together(v, lambda d, x: jnp.sum(d.logpdf(x)))
        total = together if names else jnp.zeros(())
        for term in terms.values():
            # A parent outside its support may give its children invalid parameters.
            total = jnp.where(total == -jnp.inf, total, total + term)
        return total

    def from_normal(self, z: np.ndarray | jax.Array) -> Point:
        """The point that one standard-normal vector maps to, level by level."""
        parts = self._levels.normal_layout.unflatten(z)
        known = self._levels.alike(z)
        return self._levels.walk(
            lambda name, d: known[name] if name in known else d.from_normal(parts[name])
        )

    def to_normal(self, v: Point) -> jax.Array:
        """The inverse of `from_normal`."""
        parts, names, together = self._levels.visit_together(v, lambda d, x: d.to_normal(x))
        parts |= zip(names, jnp.unstack(together) if names else (), strict=True)
        return self._levels.normal_layout.flatten(parts, jnp)

    def sample(self, key: jax.Array, shape: int | Shape = ()) -> Point:
        """Draws from the JAX `key`: a point whose entries have the leading axes `shape`."""
        self._levels.require_proper("Drawing from a prior")
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        z = jax.random.normal(key, (math.prod(shape), *self.normal_shape))
        draws = jax.vmap(lambda row: self._levels.layout.unpack(self.from_normal(row)))(z)
        return self._levels.layout.pack(draw.reshape(shape + draw.shape[1:]) for draw in draws)

    def __repr__(self) -> str:
        sources = self._levels.layout.pack(
            entry.declared for entry in self._levels.entries.values()
        )
        return f"{type(self).__name__}({sources!r})"


class DistributionDensity(NamedTupleDist):
    """One distribution as a density, whose points are plain arrays."""

    def __init__(self, distribution: Any) -> None:
        self._levels = Levels({UNNAMED: _make_entry(UNNAMED, distribution, {})}, named=False)
