"""What the likelihood helpers share: where their data comes from, masks, and sums."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import Outcomes, Point
from batjax.errors import ModelError
from batjax.samples import Events, Observed
from batjax.validation import require_plain

# An array, or its name in the posterior's data.
Source: TypeAlias = ArrayLike | str


def is_traced(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer)


def held(x: Any) -> Any:
    """`x` for a check, whose derivative nobody needs."""
    return jax.lax.stop_gradient(x) if is_traced(x) else x


def look_up(role: str, source: Any, data: Any) -> Any:
    """`source` itself, or for a string that entry of the posterior's data."""
    if not isinstance(source, str):
        return source
    if not isinstance(data, Mapping) or source not in data:
        has = f"has {list(data)}" if isinstance(data, Mapping) else f"is {data!r:.40}"
        raise ModelError(
            f"{role}={source!r} names an entry of the dict in PosteriorDensity(..., data=), but "
            f"that {has}."
        )
    return data[source]


def as_array(role: str, source: Any, data: Any = None) -> Any:
    """Floats, on the host unless they are traced. Masked entries become NaN."""
    x = look_up(role, source, data)
    x = np.ma.filled(x * 1.0, np.nan) if isinstance(x, np.ma.MaskedArray) else x
    require_plain(role, x)
    if is_traced(x):
        return x.astype(float)
    try:
        return np.asarray(x, float)
    except (TypeError, ValueError):
        raise ModelError(f"{role} must be an array of numbers, got {x!r:.80}.") from None


def check(role: str, wanted: str, x: Any, good: Any, mask: Any = None) -> None:
    """Refuse values that are not `good`, unless they are masked or not known yet."""
    if is_traced(good) or is_traced(mask):
        return
    bad = ~np.asarray(good) & (True if mask is None else mask)
    if bad.any():
        first = tuple(np.argwhere(np.atleast_1d(bad))[0].tolist())
        value = np.atleast_1d(x)[first] if np.shape(x) == bad.shape else x[first[0]]
        raise ModelError(
            f"{role} must be {wanted}, but {bad.sum()} of them are not; the first is "
            f"{str(value).replace('nan', 'NaN')} at index {list(first)}. Correct them, or leave "
            "them out with mask=."
        )


def with_data(role: str, function: Any, nargs: int = 1) -> Callable[..., Any]:
    """A function of `nargs` arguments and the data, which it is given only if it asks for it."""
    if not callable(function):
        raise ModelError(f"{role} must be a function of the parameters, got {function!r:.80}.")
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:
        arguments = []
    needed = [a for a in arguments if a.kind <= a.POSITIONAL_OR_KEYWORD and a.default is a.empty]
    if len(needed) <= nargs:
        return lambda *args: function(*args[:-1])

    def call(*args: Any) -> Any:
        if args[-1] is None:
            raise ModelError(
                f"{role} asks for the argument {needed[nargs].name!r}, which is the data of "
                "PosteriorDensity(..., data=), but there is none."
            )
        return function(*args)

    return call


def shaped_like(role: str, value: Any, shape: tuple[int, ...]) -> jax.Array:
    """A single number is repeated. Other broadcasting is refused, as it hides mistakes."""
    value = jnp.asarray(value if isinstance(value, list | tuple) else as_array(role, value), float)
    if value.shape not in (shape, ()):
        raise ModelError(f"{role} must have the data's shape {shape}, got {value.shape}.")
    return jnp.broadcast_to(value, shape)


class Likelihood:
    """A log-likelihood, called as `f(p)` or `f(p, data)`. Add them, or add a plain function."""

    _observed: "Observations"

    def __call__(self, p: Point, data: Any = None) -> jax.Array:
        return jnp.sum(self.pointwise(p, data))

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        """A vector with the term of each observation that is not masked, as `az.loo` needs it."""
        raise NotImplementedError

    def _observations(self) -> Observed | None:
        if not hasattr(self, "_observed"):
            return None
        return Observed(lambda data: self._observed.resolve(data)[0], self._observing)

    def _events(self) -> Events | None:
        return None

    def _observing(self, values: Any, mask: Any = None) -> "Likelihood":
        other = copy.copy(self)
        other._observed = self._observed.replaced(values, mask)  # noqa: SLF001
        return other

    def _outcomes(self, data: Any) -> list[Outcomes] | None:
        return None

    def _redrawn(self, data: Any, **known: Any) -> Outcomes:
        """For toys that have as many observations as the data, and its mask."""
        values, mask = self._observed.resolve(data)
        return Outcomes(
            observed=values,
            log_likelihood=lambda p, drawn: self._observing(drawn)(p, data),
            size=values.size if mask is None else int(mask.sum()),
            **known,
        )

    def _replacing(self, old: object, new: object) -> "Likelihood":
        """With `new` in place of its part `old`; itself if it has no such part."""
        return self

    def __add__(self, other: Any) -> "Likelihood":
        return _Sum(self, other) if callable(other) else NotImplemented

    def __radd__(self, other: Any) -> "Likelihood":
        if isinstance(other, int) and other == 0:  # where sum() starts
            return self
        return _Sum(other, self) if callable(other) else NotImplemented


class _Term(Likelihood):
    """A plain function in a sum, such as a constraint: one more observation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = with_data("A term of the likelihood", function)

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        value = jnp.asarray(self._function(p, data), float)
        if value.size != 1:
            raise ModelError(
                f"A function that is added to a likelihood must give one number, but gave shape "
                f"{value.shape}. Add up its terms with jnp.sum."
            )
        return value.reshape(1)


class _Sum(Likelihood):
    def __init__(self, *parts: Any) -> None:
        self.parts: list[Likelihood] = []
        for part in parts:
            own = part if isinstance(part, Likelihood) else _Term(part)
            self.parts += own.parts if isinstance(own, _Sum) else [own]

    def __call__(self, p: Point, data: Any = None) -> jax.Array:
        return sum((part(p, data) for part in self.parts[1:]), self.parts[0](p, data))

    def pointwise(self, p: Point, data: Any = None) -> jax.Array:
        return jnp.concatenate([part.pointwise(p, data) for part in self.parts])

    def _outcomes(self, data: Any) -> list[Outcomes] | None:
        parts = [part._outcomes(data) for part in self.parts]  # noqa: SLF001
        return [x for part in parts for x in part or ()] if all(parts) else None

    def _replacing(self, old: object, new: object) -> Likelihood:
        parts = [with_part_replaced(old, new, part) for part in self.parts]
        return self if parts == self.parts else _Sum(*parts)


def with_part_replaced(old: object, new: object, likelihood: Any) -> Any:
    """A helper that is called within a plain function is out of reach."""
    is_helper = isinstance(likelihood, Likelihood)
    return likelihood._replacing(old, new) if is_helper else likelihood  # noqa: SLF001


class Observations:
    """Observed values and their mask, each an array or the name of one in the posterior's data.

    With `rows`, an observation is a whole row, and the mask has one flag for each.
    """

    def __init__(
        self, role: str, values: Any, mask: Any, *, counts: bool = False, rows: bool = False
    ) -> None:
        self._role, self._counts, self._rows = role, counts, rows
        self._present = None
        if isinstance(values, np.ma.MaskedArray):
            hidden = np.ma.getmaskarray(values)
            self._present = ~(hidden.reshape(len(hidden), -1).any(axis=1) if rows else hidden)
        # A copy, so that a later change to the array cannot get past the checks.
        self.values = values if isinstance(values, str) else as_array(role, values).copy()
        self._mask = mask
        if not (isinstance(values, str) or isinstance(mask, str)):
            self.resolve(None)

    def replaced(self, values: Any, mask: Any = None) -> "Observations":
        """With other values, and with another mask if one is given."""
        other = copy.copy(self)
        other.values = values
        if mask is not None:
            vars(other).update(_mask=mask, _present=None)
        return other

    def present(self, data: Any) -> np.ndarray:
        """The values that are not masked."""
        values, mask = self.resolve(data)
        return values if mask is None else values[mask]

    def resolve(self, data: Any) -> tuple[Any, Any]:
        """The values, with harmless ones in place of the masked; and the mask, or None."""
        values, mask = as_array(self._role, self.values, data), self._present
        values = values.reshape(1) if self._rows and not values.ndim else values
        shape = values.shape[:1] if self._rows else values.shape
        if self._mask is not None:
            given = as_array("mask", self._mask, data)
            if given.shape != shape or not (is_traced(given) or np.isin(given, (0, 1)).all()):
                raise ModelError(
                    f"mask must hold True for each observation that counts and False for the rest, "
                    f"in the shape {shape}; got {given!r:.80} of shape {given.shape}."
                )
            mask = (given != 0) if mask is None else mask & (given != 0)
        xp: Any = jnp if is_traced(values) or is_traced(mask) else np
        good = (abs(values) < np.inf) & ((values >= 0) if self._counts else True)
        good = good.all(axis=tuple(range(len(shape), values.ndim)))
        check(self._role, "finite" + " and not negative" * self._counts, values, good, mask)
        if xp is jnp and self._counts:
            values = jnp.where(good, values, jnp.nan)
        if mask is None or not values.size:
            return values, None
        # An event that counts lies in the model's support, so it keeps gradients finite.
        filler = xp.nan_to_num(values)[xp.argmax(mask)] if self._rows else 0.0
        return xp.where(
            mask.reshape(shape + (1,) * (values.ndim - len(shape))), values, filler
        ), mask


def unmasked(terms: jax.Array, mask: Any) -> jax.Array:
    """The terms that count, as a vector. Under a traced mask the others stay, as zeros."""
    if mask is None:
        return terms.ravel()
    return jnp.where(mask, terms, 0.0).ravel() if is_traced(mask) else terms[np.asarray(mask)]
