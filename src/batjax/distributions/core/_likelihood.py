"""The sum of a distribution's log-density over data, with the checks that a sum would hide."""

from typing import Any

import numpy as np

from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics.dispatch import Array


def _check_shapes(d: Any, shape: tuple[int, ...]) -> None:
    try:
        joint = np.broadcast_shapes(shape, d.shape)
    except ValueError:
        joint = None
    if joint not in (shape, d.shape):
        outcome = "do not broadcast" if joint is None else f"would broadcast to {joint}"
        raise ModelError(
            f"Data of shape {shape} and a {type(d).__name__} of shape {d.shape} {outcome}. The "
            "data's last axes must match the distribution's: reshape one of them, e.g. by ravel()."
        )


def _as_mask(mask: Any, terms: tuple[int, ...]) -> Array:
    mask = xp.as_float(mask) != 0
    lengths = zip(mask.shape[::-1], terms[::-1], strict=False)
    if mask.ndim > len(terms) or any(have not in (1, need) for have, need in lengths):
        raise ModelError(f"`mask` must have the shape {terms}, one flag a term; got {mask.shape}.")
    return mask


def summed_logpdf(d: Any, x: Any, mask: Any) -> Array:
    events = tuple(range(-len(d.event_shape), 0))
    present = None
    if isinstance(x, np.ma.MaskedArray):
        present, x = ~np.any(np.ma.getmaskarray(x), axis=events), x.data
    x = d._as_input(x)
    _check_shapes(d, x.shape)
    if mask is not None:
        mask = _as_mask(mask, np.broadcast_shapes(x.shape[: x.ndim - len(events)], d.batch_shape))
    if present is not None:
        mask = present if mask is None else mask & present
    if mask is not None:
        x = xp.where(xp.leading(mask, len(events)), x, d._interior())
    # Traced bounds may have made the substitute a tracer, and data behind a traced mask is unknown.
    if not xp.in_jax(x) and np.isnan(x).any():
        first = tuple(map(int, np.argwhere(np.isnan(x))[0]))
        raise ModelError(
            f"The data of a {type(d).__name__} holds {np.isnan(x).sum()} NaN, the first at index "
            f"{first}. Remove missing values, or leave them out with `mask=~np.isnan(x)`."
        )
    terms = d.logpdf(x)
    return xp.sum(terms if mask is None else xp.where(mask, terms, 0.0))
