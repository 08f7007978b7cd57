"""Parametric families: annotations give the constructor, its checks and the batch shape."""

import inspect
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np

from batjax.distributions.core._base import Distribution, describe
from batjax.distributions.core._hooks import all_of
from batjax.distributions.core._primitives import Shape
from batjax.distributions.core._support import Chart, interior
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array


class Domain(NamedTuple):
    """The values that a parameter may take."""

    kind: str
    wording: str
    holds: Callable[[Array], Array] | None
    ndim: int = 0
    # The constructor's name for it, where the attribute's is different.
    keyword: str | None = None


def _is_simplex(p: Array) -> Array:
    return xp.all(p >= 0, axis=-1) & (abs(xp.sum(p, axis=-1) - 1) < 1e-5)


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor; NaN, as in JAX, for a matrix that is not positive definite."""
    try:
        return xp.linalg_cholesky(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(matrix, np.nan)
        return np.stack([cholesky(part) for part in matrix])


def is_covariance(matrix: Array) -> Array:
    if matrix.shape[-1] != matrix.shape[-2]:
        return np.zeros(matrix.shape[:-2], dtype=bool)
    matrix = xp.stop_gradient(matrix)
    spread = xp.sqrt(abs(xp.diagonal(matrix, axis1=-2, axis2=-1)))
    allowed = 1e-5 * spread[..., None] * spread[..., None, :]
    symmetric = abs(matrix - xp.swapaxes(matrix, -1, -2)) <= allowed
    pivots = xp.diagonal(cholesky(matrix), axis1=-2, axis2=-1)
    return xp.all(symmetric, axis=(-2, -1)) & xp.all(pivots > 0, axis=-1)


_POSITIVE = Domain("positive", "positive and finite", lambda x: x > 0)
REAL = Domain("real", "finite", None)
SIMPLEX = Domain("simplex", "a vector of probabilities that sum to 1", _is_simplex, 1)

Real = Annotated[Any, REAL]
Positive = Annotated[Any, _POSITIVE]
# `shape` is what every distribution calls the shape of a draw, so the attribute is `alpha`.
ShapeParameter = Annotated[Any, _POSITIVE._replace(keyword="shape")]
NonNegative = Annotated[Any, Domain("positive", "finite and at least 0", lambda x: x >= 0)]
Probability = Annotated[Any, Domain("unit", "between 0 and 1", lambda p: (p >= 0) & (p <= 1))]
Integer = Annotated[Any, Domain("integer", "an integer", lambda n: n == xp.floor(n))]
Count = Annotated[Any, Domain("integer", "an integer from 0 up", lambda n: n == abs(xp.floor(n)))]
Vector = Annotated[Any, Domain("real", "a finite vector", None, 1)]
Matrix = Annotated[Any, Domain("real", "a finite matrix", None, 2)]
PositiveVector = Annotated[
    Any, Domain("positive", "a vector of positive numbers", lambda x: xp.all(x > 0, axis=-1), 1)
]
Simplex = Annotated[Any, SIMPLEX]
Covariance = Annotated[
    Any, Domain("covariance", "a symmetric, positive definite matrix", is_covariance, 2)
]


def parameter(owner: str, name: str, value: Any, domain: Domain) -> Array:
    """A parameter as an array: a read-only copy if it is concrete, and then checked."""
    try:
        if value is None or isinstance(value, str | bytes):
            raise TypeError
        if (hasattr(value, "dtype") or not xp.is_traced(value)) and np.iscomplexobj(value):
            raise TypeError
        array = xp.as_float(value)
    except (TypeError, ValueError):
        hint = ""
        if isinstance(value, Distribution):
            hint = " For a hierarchical prior, make this entry a function of an earlier one."
        raise ModelError(
            f"{owner}: `{name}` must be {domain.wording}; got {value!r:.80}.{hint}"
        ) from None
    if array.ndim < domain.ndim or 0 in array.shape[array.ndim - domain.ndim :]:
        raise ModelError(f"{owner}: `{name}` must be {domain.wording}; got shape {array.shape}.")
    if xp.in_jax(array):
        return array
    if not (np.isfinite(array).all() and (domain.holds is None or np.all(domain.holds(array)))):
        raise ModelError(f"{owner}: `{name}` must be {domain.wording}; got {describe(array)}.")
    array = array.copy()
    array.flags.writeable = False
    return array


_NUMBERS = frozenset({int, float, np.int64, np.float64})
_HUGE = float(np.finfo(float).max)
# The pytree layout of each family with scalar parameters, once one instance has shown it.
_SCALAR_LAYOUTS: dict[type, Any] = {}


class Family(Distribution):
    """A distribution that is fixed by the arrays which its class annotates with a domain."""

    _domains: ClassVar[dict[str, Domain]] = {}
    __signature__: ClassVar[inspect.Signature] = inspect.Signature()
    # Instances can be joined into one by stacking their parameters.
    _stackable = True
    _has_gaps = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        hints = inspect.get_annotations(cls).items()
        own = {name: hint.__metadata__[0] for name, hint in hints if hasattr(hint, "__metadata__")}
        if own:
            cls._domains = own
            kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
            cls.__signature__ = inspect.Signature(
                [
                    inspect.Parameter(
                        domain.keyword or name, kind, default=vars(cls).get(name, empty)
                    )
                    for name, domain in own.items()
                ]
            )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if not kwargs and self._take_numbers(args):
            return
        arguments = self._bind(args, kwargs).items()
        for (name, domain), given in zip(self._domains.items(), arguments, strict=True):
            setattr(self, name, parameter(type(self).__name__, *given, domain))
        try:
            _ = self.batch_shape
        except ValueError:
            raise self._shape_error("do not broadcast") from None
        for holds, wording in self._relations():
            if not xp.in_jax(holds) and not np.all(holds):
                raise ModelError(f"{self!r} is invalid: {wording}.")

    def _take_numbers(self, args: tuple[Any, ...]) -> bool:
        """The short way for valid scalars: an interpreted program builds millions of these."""
        layout = _SCALAR_LAYOUTS.get(type(self))
        if layout is None or len(args) != len(layout[0]):
            return False
        state = vars(self)
        for (name, domain), x in zip(self._domains.items(), args, strict=True):
            if type(x) not in _NUMBERS or not -_HUGE < x < _HUGE:
                return False
            if domain.holds is not None and not domain.holds(float(x)):
                return False
            state[name] = array = np.array(x, float)
            array.setflags(write=False)
        for holds, _ in self._relations():
            if not holds:
                return False
        state["_layout"] = layout
        return True

    def _freeze(self) -> None:
        if "_layout" in vars(self):
            return
        super()._freeze()
        cls, layout = type(self), vars(self)["_layout"]
        is_plain = cls.__init__ is Family.__init__ and layout == (tuple(self._domains), ())
        if is_plain and not any(domain.ndim for domain in self._domains.values()):
            _SCALAR_LAYOUTS[cls] = layout

    def _bind(self, args: Any, kwargs: Any) -> dict[str, Any]:
        try:
            bound = self.__signature__.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}{self.__signature__}: {error}") from None
        bound.apply_defaults()
        return dict(bound.arguments)

    def _shape_error(self, problem: str) -> ModelError:
        names = zip(self.__signature__.parameters, self.params, strict=True)
        shapes = ", ".join(f"`{name}` {np.shape(value)}" for name, value in names)
        return ModelError(f"{type(self).__name__}: the shapes of {shapes} {problem}.")

    @classmethod
    def _unchecked(cls, *params: Array) -> Self:
        """An instance from parameters that are known to be valid, or that may be NaN."""
        return cls._unflatten((tuple(cls._domains), ()), [xp.as_float(p) for p in params])

    @classmethod
    def _shared(cls, *params: Array) -> Self:
        """`_unchecked`, but equal concrete parameters share one instance and its tables."""
        if xp.in_jax(*params) or sum(map(np.size, params)) > 256:
            return cls._unchecked(*params)
        return _interned(cls, *((np.shape(p), xp.as_float(p).tobytes()) for p in params))

    def _arrays(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self._domains)

    @property
    def params(self) -> tuple[Any, ...]:
        return self._arrays()

    @property
    def batch_shape(self) -> Shape:
        shapes = zip(map(np.shape, self._arrays()), self._domains.values(), strict=True)
        return np.broadcast_shapes(*(shape[: len(shape) - domain.ndim] for shape, domain in shapes))

    def _relations(self) -> Iterator[tuple[Array, str]]:
        """Conditions between parameters, each with its wording."""
        return iter(())

    def _valid(self) -> Array:
        if not xp.in_jax(*self._arrays()):
            return True
        pairs = zip(self._arrays(), self._domains.values(), strict=True)
        masks = [domain.holds(p) for p, domain in pairs if domain.holds and xp.in_jax(p)]
        return all_of(masks + [holds for holds, _ in self._relations() if xp.in_jax(holds)])

    def _statistic(self, hook: Callable[[Any], Array], gives: Shape) -> Array:
        # Unlike a density, a moment need not depend on the parameter that is NaN.
        value = super()._statistic(hook, gives)
        for p, domain in zip(self._arrays(), self._domains.values(), strict=True):
            if xp.in_jax(p):
                finite = xp.all(xp.isfinite(p), axis=tuple(range(-domain.ndim, 0)))
                value = xp.where(xp.leading(finite, len(gives)), value, np.nan)
        return value


@lru_cache(maxsize=256)
def _interned(family: Any, *params: tuple[Shape, bytes]) -> Any:
    return family._unchecked(*(np.frombuffer(data).reshape(shape) for shape, data in params))


class Scaled(Family):
    """A family with a `scale`, and perhaps a `loc`, that only stretch and shift a standard form."""

    def _frame(self) -> tuple[Array, Array]:
        return getattr(self, "loc", 0.0), self.scale  # type: ignore[attr-defined]

    def _standardise(self, x: Array) -> Array:
        loc, scale = self._frame()
        return (x if _is_constant(loc, 0) else x - loc) / scale

    def _rescale(self, y: Array) -> Array:
        loc, scale = self._frame()
        y = y if _is_constant(scale, 1) else scale * y
        return y if _is_constant(loc, 0) else loc + y

    def _peak(self) -> tuple[Array, Array] | None:
        return self._frame() if hasattr(self, "loc") else None

    def _standard(self) -> Self:
        standard = {"loc": 0.0, "scale": 1.0}
        return self._shared(*(standard.get(name, getattr(self, name)) for name in self._domains))

    def _interior(self) -> Array:
        return xp.stop_gradient(self._rescale(interior(self._standard().support)))

    def _line(self) -> tuple[Any, Chart]:
        # The tables of the standard form serve every location and scale, traced ones too.
        line, chart = Distribution._line(self._standard())
        return line, Chart(
            lambda u: self._rescale(chart.to_x(u)), lambda x: chart.to_u(self._standardise(x))
        )

    def _nodes(self) -> tuple[Array, Array]:
        y, log_weights = Distribution._nodes(self._standard())
        rank = len(self.batch_shape)
        return self._rescale(xp.lift(y, rank)), xp.lift(log_weights, rank)


def _is_constant(value: Array, constant: float) -> bool:
    return not xp.in_jax(value) and np.ndim(value) == 0 and bool(value == constant)
