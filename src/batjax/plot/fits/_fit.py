"""A fit function, or an unbinned likelihood, over its data."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from batjax.densities import Point, PosteriorDensity
from batjax.distributions.core import UhiHistogram
from batjax.errors import ModelError
from batjax.plot import _style
from batjax.plot._style import LEVELS, Colors, Levels
from batjax.plot.fits import _pulls
from batjax.plot.fits._data import Curve, Points, Spectrum, bin_means, points_of, shape_error
from batjax.samples import (
    DensitySampleVector,
    Result,
    SamplesLike,
    SampleTable,
    events_of,
    global_mode,
    likelihood_of,
)

_PART_COLORS = ("#1f5fd0", "#9c3fb5", "#8a5a2b", "#0f9aa8", "0.4")


def fit(
    samples: SamplesLike,
    f: Callable[..., Any] | PosteriorDensity | None = None,
    x: ArrayLike | None = None,
    *,
    data: Sequence[ArrayLike] | UhiHistogram | None = None,
    ax: Axes | None = None,
    levels: Levels = LEVELS,
    colors: Colors = "bat",
    mode: bool | Point | Result = True,
    legend: bool = True,
    bins: int | ArrayLike | None = None,
    components: bool | Sequence[str] = True,
    pulls: bool | Axes | None = None,
) -> Axes:
    """Central credible bands of `f(p, x)`, its median, and the curve at the mode, over `data`.

    `data` is `(x, y)`, `(x, y, yerr)`, or a histogram such as `(counts, edges)`; over a histogram
    `f` gives counts per unit of x, and is averaged over each bin. `x` defaults to the range of the
    data. `mode` is True for the best sample, a point or a result of `bat_findmode`, or False. Such
    a result in place of `samples` gives its curve alone. `samples`, `ax`, `levels`, `colors` and
    `legend` are as for `marginal`.

    `f` may also be an unbinned likelihood or its posterior, by default that of the `Result`. Its
    events go into `bins`, and its `components` are drawn, under these names if it is a list.
    `pulls` adds a panel below, or is the axes for it; by default a likelihood on new axes has one.
    """
    vector, best = _fitted(samples, mode)
    typical, spectrum = best or _single(vector, vector.mean()), _spectrum(samples, f)
    if spectrum:
        data = (
            spectrum.histogram(SampleTable.of(typical).point(0), bins, x) if data is None else data
        )
    curve: Any = spectrum.total if spectrum else f
    points = None if data is None else points_of(data)
    panel = _panel_wanted(pulls, points, by_default=bool(spectrum) and ax is None)
    x, values_of = _sampled(x, points)
    fills = _style.colored_levels(levels, colors) if vector is not best else {}
    tails = [0.5 + side * level / 2 for level in fills for side in (-1, 1)]
    median, *bounds = values_of(vector, curve, 0, [0.5, *tails])
    ax, below = _axes(ax, panel)
    for color, lower, upper in zip(fills.values(), bounds[::2], bounds[1::2], strict=True):
        ax.fill_between(x, lower, upper, color=color, linewidth=0)
    ax.plot(x, median, color="black", linewidth=1, label="best fit" if vector is best else "median")
    if best is not None and vector is not best:
        line = values_of(best, curve, 0, [0.5])[0]
        ax.plot(x, line, color="black", linewidth=1.2, linestyle=":", label="best fit")
    if spectrum and components is not False:
        _draw_parts(ax, x, values_of(typical, spectrum.parts, 1, [0.5])[0], components)
    if points:
        style: dict[str, Any] = {"color": "black", "markersize": 3, "elinewidth": 0.7}
        ax.errorbar(points.x, points.y, points.yerr, points.xerr, "o", label="data", **style)
        ax.set_ylabel(points.ylabel or ax.get_ylabel())
    if points and below:
        _draw_pulls(below, typical, curve, points)
    ax.margins(x=0 if points is None or points.xerr is not None else 0.02)
    if legend:
        _style.add_legend(ax, _style.level_keys(fills, "central"))
    return ax


def _single(samples: DensitySampleVector, mode: Any) -> Any:
    """The mode, or by default the best sample, as a single sample; None if it is unknown."""
    table = SampleTable.of(samples)
    values = np.array([list(global_mode(table, mode).values())])
    if np.isnan(values).all():
        return None
    layout = table.layout
    columns = zip(layout.names, layout.unpack(layout.unflatten(values)), strict=True)
    point = (x if np.isnan(x).any() else x.astype(table.entries[n].dtype) for n, x in columns)
    return DensitySampleVector(layout.pack(point), None)


def _fitted(given: Any, mode: Any) -> tuple[DensitySampleVector, DensitySampleVector | None]:
    """The samples and the best fit, which are one if there is only a best fit."""
    if isinstance(given, Result) and given.samples is None and "objective" in given.info:
        point = given.result
        named = isinstance(point, dict)
        one = (
            {k: np.asarray(x)[None] for k, x in point.items()} if named else np.asarray(point)[None]
        )
        return (best := DensitySampleVector(one, None)), best
    vector = _style.samples_in(given)
    return vector, None if mode is False else _single(vector, None if mode is True else mode)


def _spectrum(samples: Any, f: Any) -> Spectrum | None:
    """None for a plain function."""
    source = samples.density if f is None and isinstance(samples, Result) else f
    likelihood, data = likelihood_of(source)
    if events := events_of(likelihood):
        if not data and isinstance(samples, Result):
            data = likelihood_of(samples.density)[1]
        return Spectrum(events, *data or [None])
    if not callable(f) or hasattr(f, "pointwise"):
        raise ModelError(
            "fit needs a function f(p, x), or one Unbinned or ExtendedUnbinned likelihood; got "
            f"{source!r:.80}. Of a sum of likelihoods, pass the part to draw."
        )
    return None


def _sampled(x: Any, points: Points | None) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
    """Where the curves are drawn, and a function that gives their quantiles there."""
    if x is None and points is None:
        raise ModelError("fit needs x, the points at which to draw the function, or data.")
    edges, unit = (points.edges, points.unit) if points else (None, 1.0)
    if x is not None:
        x = np.sort(np.asarray(x, float))
        inside = (
            (x >= edges[0]) & (x <= edges[-1]) if edges is not None else np.zeros(x.shape, bool)
        )
        bins = np.searchsorted(edges[1:-1], x[inside], "right") if edges is not None else []
    elif edges is not None:
        x, bins = np.repeat(edges, 2)[1:-1], np.repeat(np.arange(len(edges) - 1), 2)
        inside = np.ones(len(x), bool)
    elif points:
        x = np.linspace(np.nanmin(points.x), np.nanmax(points.x), 400)
        inside, bins = np.zeros(len(x), bool), []

    def quantiles(samples: DensitySampleVector, f: Curve, lead: int, levels: Any) -> np.ndarray:
        found = []
        if edges is not None and inside.any():
            found.append(samples.propagate(bin_means(f, lead), edges).quantile(levels)[..., bins])
        if not inside.all():
            curves = samples.propagate(f, rest := x[~inside])
            if (
                x.ndim != 1
                or not isinstance(curves.varshape, tuple)
                or curves.varshape[lead:] != rest.shape
            ):
                raise shape_error(curves.varshape, x)
            found.append(curves.quantile(levels))
        order = np.argsort(np.argsort(~inside, kind="stable"))
        return unit * np.concatenate(found, axis=-1)[..., order]

    return x, quantiles


def _panel_wanted(pulls: bool | Axes | None, points: Points | None, by_default: bool) -> Any:
    panel = by_default if pulls is None else pulls
    if panel and (points is None or points.yerr is None):
        raise ModelError("Pulls need data with errors: a histogram, or (x, y, yerr).")
    return panel


def _axes(ax: Axes | None, panel: Any) -> tuple[Axes, Axes | None]:
    if isinstance(panel, Axes) or not panel:
        return _style.own_axes(ax), panel or None
    if ax is None:
        figure = _style.new_figure(figsize=(6, 5.2), layout="constrained")
        return tuple(figure.subplots(2, sharex=True, height_ratios=[3, 1]))
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    ax.tick_params(labelbottom=False)
    return ax, make_axes_locatable(ax).append_axes("bottom", "30%", pad=0.1, sharex=ax)


def _draw_parts(ax: Axes, x: np.ndarray, parts: np.ndarray, names: Any) -> None:
    if names is True:
        names = [f"component {i + 1}" for i in range(len(parts))] if len(parts) > 1 else []
    elif isinstance(names, str) or len(names) != len(parts):
        raise ModelError(f"components must be a list of {len(parts)} names, got {names!r}.")
    for i, (name, part) in enumerate(zip(names, parts, strict=False)):
        color = _PART_COLORS[i % len(_PART_COLORS)]
        ax.plot(x, part, color=color, linewidth=1, linestyle="--", label=name)


def _draw_pulls(ax: Axes, best: DensitySampleVector, f: Curve, points: Points) -> None:
    if points.edges is not None:
        means = best.propagate(bin_means(f), points.edges).v[0]
        if points.counts is None:
            # An empty bin of weights has no error, and so no pull.
            errors = np.where(points.yerr > 0, points.yerr, np.nan)
            _pulls.pulls(points.y, means * points.unit, errors, x=points.edges, ax=ax)
        else:
            # A bin with counts where none are expected is drawn far off the scale of the others.
            expected = np.maximum(means * np.diff(points.edges), 1e-300)
            _pulls.pulls(points.counts, expected, "poisson", x=points.edges, ax=ax)
        ax.margins(x=0)
        return
    expected, errors = best.propagate(f, points.x).v[0], points.yerr
    errors = np.where(expected < points.y, errors[0], errors[1]) if np.ndim(errors) == 2 else errors
    _pulls.pulls(points.y, expected, errors, x=points.x, ax=ax)
