"""The checks on data and weights that every fit shares."""

from typing import Any

import numpy as np

from batjax import distributions as dist
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.validation import require_plain

_VECTORS = (dist.MvNormal, dist.MvStudentT, dist.Dirichlet, dist.Multinomial, dist.Product)
_MATRICES = (dist.Wishart, dist.InverseWishart, dist.LKJ, dist.MatrixNormal)


def event_rank(family: Any) -> int:
    if not isinstance(family, type):
        return len(getattr(family, "event_shape", ()))
    if issubclass(family, _VECTORS + _MATRICES):
        return 1 if issubclass(family, _VECTORS) else 2
    declared = getattr(family, "event_shape", ())
    return len(declared) if isinstance(declared, tuple) else 0


def _numbers(what: str, given: Any) -> np.ndarray:
    if xp.is_traced(given):
        raise ModelError(f"A fit needs concrete {what}: call it outside jit, vmap and grad.")
    require_plain("A fit", np.ma.getdata(given) if hasattr(given, "dtype") else None)
    try:
        # A masked entry becomes NaN, and is reported as such.
        return np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ModelError(f"The {what} must be an array of numbers; got {given!r:.80}.") from None


def weighted_data(
    x: Any, weights: Any, *, ranks: tuple[int, ...], drop: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Observations along the first axis and their weights, less those of weight 0 if `drop`."""
    x = _numbers("data", x)
    if x.ndim - 1 not in ranks or not x.size:
        forms = " or ".join(("(n,)", "(n, d)", "(n, rows, columns)")[rank] for rank in ranks)
        raise ModelError(f"Expected data of shape {forms}, one observation a row; got {x.shape}.")
    w = np.ones(len(x)) if weights is None else _numbers("weights", weights)
    if w.shape != (len(x),):
        raise ModelError(f"Expected {len(x)} `weights`, one an observation; got shape {w.shape}.")
    if not (np.isfinite(w).all() and (w >= 0).all() and w.any()):
        raise ModelError("`weights` must be finite and not negative, and not all 0.")
    bad = np.flatnonzero(~np.isfinite(x).reshape(len(x), -1).all(axis=1) & (w > 0))
    if bad.size:
        raise ModelError(
            f"{bad.size} of the observations are NaN, infinite or masked, the first at index "
            f"{bad[0]}. Remove them, or give them the weight 0."
        )
    if w.all():
        return x, w
    return (
        (x[w > 0], w[w > 0])
        if drop
        else (np.where(xp.leading(w > 0, x.ndim - 1), x, x[np.argmax(w)]), w)
    )
