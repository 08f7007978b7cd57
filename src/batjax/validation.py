"""Checks of the numbers in an algorithm's settings, and of arrays."""

import inspect
import math
from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np

from batjax.errors import ModelError

Settings = TypeVar("Settings", bound=type)


def arguments_of(function: str, **values: Any) -> Any:
    """A function's arguments as settings, so that they can be checked alike."""
    return type(function, (SimpleNamespace,), {})(**values)


def _check(settings: Any, name: str, valid: bool, expected: str) -> None:
    if not valid:
        value = getattr(settings, name)
        raise ValueError(f"{type(settings).__name__}: {name} must be {expected}, got {value!r}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def require(settings: Any, *names: str, above: float, below: float = math.inf) -> None:
    """Each named setting is None or a number strictly between the limits."""
    for name in names:
        if (value := getattr(settings, name)) is not None:
            within = _is_number(value) and above < value and (value < below or below == math.inf)
            limits = f"above {above}" if below == math.inf else f"between {above} and {below}"
            _check(settings, name, within, f"a number {limits}")


def require_count(settings: Any, *names: str, least: int = 1) -> None:
    """Each named setting is None or a whole number, and is stored as an int: 1e5 will do."""
    for name in names:
        if (value := getattr(settings, name)) is not None:
            whole = _is_number(value) and least <= value < math.inf and value == int(value)
            _check(settings, name, whole, f"a whole number of at least {least}")
            object.__setattr__(settings, name, int(value))


def require_kind(settings: Any, name: str, kind: Any, example: str) -> None:
    """The named setting is an instance of `kind`."""
    value = getattr(settings, name)
    if not isinstance(value, kind):
        raise TypeError(
            f"{type(settings).__name__}: {name} must be an object such as {example}, got {value!r}."
        )


def with_shared_options(base: type) -> Callable[[Settings], Settings]:
    """Append to a class's docstring what that of `base` says after its first line."""

    def extend(cls: Settings) -> Settings:
        shared = inspect.cleandoc(base.__doc__ or "").partition("\n")[2]
        cls.__doc__ = f"{inspect.cleandoc(cls.__doc__ or '')}\n{shared}"
        return cls

    return extend


def require_plain(owner: str, x: Any) -> None:
    """Refuse an array that would lose its mask or its imaginary part as floats."""
    if getattr(getattr(x, "dtype", None), "kind", None) == "c":
        raise ModelError(
            f"{owner} needs real numbers, but got complex ones. Take their real and imaginary "
            "parts as numbers of their own, as in np.stack([z.real, z.imag])."
        )
    if isinstance(x, np.ma.MaskedArray) and x.mask.any():
        raise ModelError(
            f"{owner} got an array with masked entries, which it cannot leave out. Pass its "
            "compressed(), or use loglikelihood or a likelihood helper, which honour the mask."
        )
