"""Calls into users' functions, with the usual mistakes turned into errors that give the remedy."""

import difflib
import os
import traceback
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.errors import BATError, ModelError

_REMEDIES: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "branches on a parameter or on traced data (if, while, and, or, min, max). Use "
        "jnp.where(condition, a, b), jnp.minimum or jax.lax.cond instead",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "selects array elements by a condition on a parameter or on traced data, so the shape is "
        "not fixed. Keep every element and use jnp.where(condition, x, 0)",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "calls NumPy or SciPy on a parameter or on traced data. Use jax.numpy (jnp.log for "
        "np.log), jax.scipy and batjax.distributions, and jnp.asarray(table)[i] for a look-up",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a parameter or traced data as a Python integer. Index a jnp array instead of a "
        "list, and keep sizes and loop counts fixed",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs the plain value of a parameter or of traced data, as float(), int(), the math "
        "module and array sizes do. Use jax.numpy (jnp.log for math.log)",
    ),
)
# What other samplers' users write for log 0.
_STAND_INS = (1e10, 1e12, 1e15, 1e20, 1e25, 1e30, 1e50, 1e90, 1e99, 1e100, 1e200, 1e300, 1e308)
_LIBRARY_FOLDERS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, "site-packages" + os.sep)


def unknown_name(name: Any, names: Iterable[str], kind: str = "a parameter") -> str:
    """Words for a name that is not among `names`."""
    known = list(names)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"{name!r} is not {kind}; the names are {known}.{hint}"


def users_line(error: BaseException) -> str:
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not any(folder in frame.filename for folder in _LIBRARY_FOLDERS):
            return f"\n  {frame.filename}, line {frame.lineno}: {frame.line}"
    return ""


def _explain(error: BaseException, point: Any, data: tuple[Any, ...]) -> str | None:
    if isinstance(point, Mapping):
        if isinstance(error, KeyError) and error.args and error.args[0] not in point:
            keys = "".join(f" The data has {list(d)}." for d in data if isinstance(d, Mapping))
            return f"asks for an unknown name: {unknown_name(error.args[0], point)}{keys}"
        if isinstance(error, AttributeError) and error.obj is point:
            return f"reads p.{error.name}, but parameters come as a dict: write p[{error.name!r}]."
    if isinstance(error, TypeError) and not users_line(error):
        # Raised by the call itself, before any line of the function ran.
        if not data and "missing 1 required positional" in str(error):
            return "takes a second argument, but has no data: pass data= or use with_data(data)."
        if data and "takes 1 positional argument" in str(error):
            return "is given data=, so it must take two arguments: the parameters and the data."
    # NumPy wraps the tracer's complaint in errors of its own.
    cause: BaseException | None = error
    while cause is not None:
        for kind, remedy in _REMEDIES:
            if isinstance(cause, kind):
                return f"{remedy}. Code that JAX cannot trace goes in bat.ExternalLikelihood."
        cause = cause.__cause__ or cause.__context__
    return None


def call_user(role: str, function: Callable[..., Any], point: Any, *data: Any) -> Any:
    """`function(point, *data)`; `role` names the function in messages."""
    try:
        return function(point, *data)
    except BATError:
        raise
    except Exception as error:
        explanation = _explain(error, point, data)
        if explanation is None:
            raise
        raise ModelError(f"The {role} {explanation}{users_line(error)}") from None


def call_log_density(role: str, function: Callable[..., Any], point: Any, *data: Any) -> jax.Array:
    """As `call_user`, for a function that must give one real number."""
    value = call_user(role, function, dict(point) if isinstance(point, dict) else point, *data)
    if not isinstance(value, int | float | np.generic | np.ndarray | jax.Array):
        raise ModelError(
            f"The {role} must return one number, but returned {type(value).__name__}."
            + (" Is a return statement missing?" if value is None else "")
        )
    if np.size(value) != 1:
        raise ModelError(
            f"The {role} must return one number, but returned an array of shape "
            f"{np.shape(value)}. Add up the terms with jnp.sum, or use d.loglikelihood(x)."
        )
    if not jnp.isrealobj(value) or jnp.result_type(value).kind == "b":
        raise ModelError(
            f"The {role} must return a real logarithm, but returned {jnp.result_type(value)}. "
            "For a condition, use jnp.where(condition, 0.0, -jnp.inf)."
        )
    return with_true_zeros(jnp.asarray(value, float).reshape(()))


def with_true_zeros(log_likelihood: jax.Array) -> jax.Array:
    """-inf in place of a stand-in for it, on whose plateau a search would take itself to be done.

    A low value that was computed is no such round number, and stays: its gradient leads somewhere.
    """
    largest = float(np.finfo(log_likelihood.dtype).max)
    stand_ins = np.array([x for x in (*_STAND_INS, largest) if x <= largest], log_likelihood.dtype)
    return jnp.where(jnp.any(log_likelihood == -stand_ins), -jnp.inf, log_likelihood)
