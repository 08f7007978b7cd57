"""What a fit is drawn over, and the curves of an unbinned likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from batjax.densities import Point
from batjax.distributions import Distribution, MixtureModel, Truncated
from batjax.errors import ModelError
from batjax.numerics import dispatch as xp
from batjax.numerics.quadrature import gauss_legendre
from batjax.samples import Events

Curve = Callable[[Point, Any], Any]

_ONE_SIGMA = 0.15865525393145707


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    xerr: np.ndarray | None = None
    yerr: Any = None
    # What turns the fit function into the unit of y.
    unit: float = 1.0
    ylabel: str = ""
    # Of a histogram; the counts only if it has no weights.
    counts: Any = None
    edges: Any = None


def _binned(counts: np.ndarray, edges: np.ndarray, variances: Any) -> Points:
    """Counts with Garwood's intervals, or sums of weights; in unequal bins, per unit of x."""
    from scipy.special import gammaincinv

    widths = np.diff(edges)
    lower = np.where(counts > 0, gammaincinv(np.where(counts > 0, counts, 1), _ONE_SIGMA), 0)
    errors = np.array([counts - lower, gammaincinv(counts + 1, 1 - _ONE_SIGMA) - counts])
    is_weighted = variances is not None and not np.allclose(variances, counts, rtol=1e-9, atol=0)
    errors = np.sqrt(variances) if is_weighted else errors
    equal = np.allclose(widths, widths[0], atol=0)
    scale, unit = (1, widths[0]) if equal else (1 / widths, 1.0)
    label = "counts per bin" if equal else "counts / bin width"
    centres = edges[:-1] + widths / 2
    y, plain = counts * scale, None if is_weighted else counts
    return Points(centres, y, widths / 2, errors * scale, unit, label, plain, edges)


def points_of(data: Any) -> Points:
    variances = None
    if hasattr(data, "axes") and callable(getattr(data, "values", None)):
        bounds = np.array(list(data.axes[0]), float)
        variances = data.variances() if hasattr(data, "variances") else None
        data = (data.values(), np.append(bounds[:, 0], bounds[-1, 1]))
    given = data if isinstance(data, tuple | list) else []
    # Masked entries become NaN, which is not drawn.
    parts: list[Any] = [np.ma.filled(np.ma.asarray(part, float), np.nan) for part in given]
    if len(parts) in (2, 3) and parts[0].ndim == parts[1].ndim == 1:
        if len(parts) == 2 and len(parts[1]) == len(parts[0]) + 1:
            return _binned(parts[0], parts[1], variances)
        if len(parts[1]) == len(parts[0]):
            return Points(parts[0], parts[1], None, parts[2] if len(parts) == 3 else None)
    raise ModelError(
        "data must be (x, y), (x, y, yerr), (counts, edges) or a one-dimensional histogram; got "
        f"{[part.shape for part in parts] or type(data).__name__}."
    )


def bin_means(f: Curve, lead: int = 0) -> Curve:
    """`f` as a function of bin edges. Its values may have `lead` axes in front of that of x."""

    def averaged(p: Point, edges: np.ndarray) -> Any:
        nodes, weights = gauss_legendre(int(np.clip(2048 // len(edges), 4, 32)))
        x = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
        values = xp.asarray(f(p, x))
        if values.shape[lead:] not in (x.shape, ()):
            raise shape_error(values.shape, x)
        values = xp.expand(values, x.shape)
        return values.reshape(*values.shape[:-1], -1, len(nodes)) @ weights

    return averaged


def shape_error(shape: Any, x: np.ndarray) -> ModelError:
    return ModelError(
        f"f(p, x) must give one value for each x of a vector, but gave {shape} for the shape "
        f"{x.shape}."
    )


def _split(d: Distribution, x: Any) -> Any:
    """The density as rows, one for each component of a mixture."""
    inner = d.base if isinstance(d, Truncated) else d
    if not isinstance(inner, MixtureModel):
        return d.pdf(x)[None]
    return xp.where(d.pdf(x) > 0, d.pdf(x) * inner.responsibilities(x).T, 0.0)


class Spectrum:
    """Events per unit of x under an unbinned likelihood, given the posterior's `data`."""

    def __init__(self, events: Events, data: Any) -> None:
        self._events, self._data = events, data

    def total(self, p: Point, x: Any) -> Any:
        return sum(count * d.pdf(x) for count, d in self._events.components(p, self._data))

    def parts(self, p: Point, x: Any) -> Any:
        pairs = self._events.components(p, self._data)
        if len(pairs) == 1:
            return pairs[0][0] * _split(pairs[0][1], x)
        return xp.stack([count * d.pdf(x) for count, d in pairs])

    def histogram(self, p: Point, bins: Any, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Over the range of `x`, or else of the support where that ends, or else of the events."""
        events = self._events.values(self._data)
        parts = [d for _, d in self._events.components(p, self._data)]
        if any(d.shape or d.support.discrete for d in parts):
            raise ModelError(
                "fit draws events that are single continuous numbers, all from one model. For "
                "others, give it a histogram and a function."
            )
        ends = np.array([(d.support.lower, d.support.upper) for d in parts], float)
        ends = np.array([ends[:, 0].min(), ends[:, 1].max()])
        seen = np.histogram_bin_edges(events, 1)
        ends = np.where(np.isfinite(ends), ends, seen) if x is None else np.quantile(x, [0, 1])
        bins = 10 * int(np.clip(len(events) ** 0.4 / 6, 1, 10)) if bins is None else bins
        return np.histogram(events, bins, (ends[0], ends[1]))
