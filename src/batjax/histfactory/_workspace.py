"""A workspace as users hold it, and the way from a file to one."""

import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from batjax.densities import Point, PosteriorDensity, outcomes_of, unknown_name
from batjax.distributions import Flat, Poisson
from batjax.errors import FileFormatError, ModelError, warn
from batjax.histfactory._doubts import Rules
from batjax.histfactory._estimate import Estimate, after_fit, before_fit
from batjax.histfactory._interpolation import CODES
from batjax.histfactory._json import Source, is_path, load, reading
from batjax.histfactory._likelihood import DataSet, WorkspaceLikelihood
from batjax.histfactory._model import Model, Templates, build_model
from batjax.histfactory._parameters import Parameters
from batjax.histfactory._patches import Patch, apply_patches
from batjax.histfactory._prior import WorkspacePrior
from batjax.histfactory._schema import Channel, Measurement, parse
from batjax.numerics import Stream, record_seed
from batjax.samples import DensitySampleVector, Result, check_level
from batjax.staging import stage
from batjax.validation import arguments_of, require_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from batjax.frequentist import Asymptotics, CLs

Fit = Result | DensitySampleVector


@jax.jit
def _yields(model: Model, templates: Templates, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    rows = model.rows(templates, theta)
    return model.total(rows), rows.ravel()


class Workspace:
    """One measurement of a HistFactory workspace, as `read_workspace` gives it.

    `poi` names the parameter of interest, or is None. `observed` has the counts by channel, sorted
    by name as in pyhf. `data` is the data set of the posterior: a dict with these counts end to end
    as "observed", the "auxdata" in pyhf's order, and the templates.

    Where a method takes a point `p`, parameters that it leaves out have the measurement's start
    values, and a result of `bat_findmode` will do too.
    """

    def __init__(
        self, _channels: Sequence[Channel], _measurement: Measurement, _codes: Mapping[str, str]
    ) -> None:
        self._parameters = parameters = Parameters(_channels, _measurement)
        self._layout, self._elements = parameters.layout, parameters.elements
        self._name, self._poi = _measurement.name, _measurement.poi or None
        if self._poi is not None:
            where = f"in measurement {self._name!r}, the parameter of interest"
            if (at := self._layout.slices.get(self._poi)) is None:
                raise FileFormatError(
                    f"{where} {self._poi!r} is no modifier of any sample. A background-only "
                    "workspace needs a signal from patches=, or else poi=''. The parameters are "
                    f"{list(self._layout.names)!r:.300}."
                )
            if at.stop - at.start > 1:
                raise FileFormatError(f"{where} {self._poi!r} has several bins, but must have one.")
        self._model, templates, self._cells = build_model(_channels, parameters, _codes)
        counts = np.concatenate([channel.observed for channel in _channels])
        self._rules = partial(Rules.of, parameters, _channels, self._poi)
        self._likelihood = WorkspaceLikelihood(
            parameters, self._model, templates, counts, self._rules([])
        )
        ends = np.cumsum([0, *(len(channel.observed) for channel in _channels)]).tolist()
        self._bins = {c.name: slice(*ends[i : i + 2]) for i, c in enumerate(_channels)}
        self._signals = {
            sample.name
            for channel in _channels
            for sample in channel.samples
            if any(modifier.name == self._poi for modifier in sample.modifiers)
        }

    def __repr__(self) -> str:
        return (
            f"<Workspace {self._name!r}: {len(self._bins)} channels, {len(self.data['observed'])} "
            f"bins, {self._layout.size} parameters, poi {self._poi!r}>"
        )

    @property
    def poi(self) -> str | None:
        """The name of the parameter of interest."""
        return self._poi

    @property
    def observed(self) -> dict[str, np.ndarray]:
        """The observed counts by channel."""
        return self._by_channel(self.data["observed"])

    @property
    def data(self) -> dict[str, Any]:
        """The workspace's own data set. Any posterior of the same structure takes it."""
        return dict(self._likelihood.data)

    def posterior(self, prior: Mapping[str, Any] | None = None) -> PosteriorDensity:
        """The posterior, whose log-density is pyhf's `logpdf` plus a constant.

        The constraints, cut to the bounds, are its prior, and free parameters are uniform within
        theirs. `prior` replaces entries by name, constraint and bounds included:
        `{workspace.poi: 0}` is the background alone.
        """
        if not isinstance(prior := {} if prior is None else prior, Mapping):
            raise ModelError(f"prior must be a dict from names to priors, got {prior!r:.80}.")
        joint = WorkspacePrior(self._parameters, prior)
        likelihood = self._likelihood.without_constraints(list(prior), self._rules(list(prior)))
        return PosteriorDensity(likelihood, joint, data=self.data)

    def expected(self, p: Point | Result = None, *, by_sample: bool = False) -> dict[str, Any]:
        """The expected counts at `p` by channel; with `by_sample`, a dict of samples for each.

        It works under `jit`, and so in `samples.derive`.
        """
        total, cells = self._yields_at(self._vector(p), self.data)
        return self._by_sample(cells) if by_sample else self._by_channel(total)

    def asimov(self, p: Point | Result = None) -> dict[str, Any]:
        """The data set in which counts and auxiliary data are as expected at `p`."""
        theta = self._vector(p)
        return self._likelihood.expectation(theta, self._yields_at(theta, self.data)[0], self.data)

    def toys(
        self, count: int, p: Point | Result = None, *, seed: int | jax.Array | None = None
    ) -> list[dict[str, Any]]:
        """`count` data sets for `bat_batch`, with counts and auxiliary data drawn at `p`.

        Each follows from `seed` and its index alone.
        """
        require_count(given := arguments_of("toys", count=count), "count", least=0)
        mean, own = self.asimov(p), self._elements.take(self._elements.constrained)
        stream = Stream.from_seed(record_seed(seed)).at("toys")

        def poisson(purpose: str, rate: np.ndarray) -> np.ndarray:
            uniform = stream.at(purpose).uniform((given.count, len(rate)))
            return np.asarray(Poisson(rate).quantile(uniform), float) if uniform.size else uniform

        noise = stream.at("normal").normal((given.count, len(own.scale)))
        auxdata = mean["auxdata"] + own.scale * noise
        auxdata[:, own.poisson] = poisson("poisson", mean["auxdata"][own.poisson])
        pairs = zip(poisson("counts", mean["observed"]), auxdata, strict=True)
        return [mean | {"observed": counts, "auxdata": aux} for counts, aux in pairs]

    def cls(self, mu: float, *, data: DataSet | None = None) -> "CLs":
        """Asymptotic CLs of the signal strength `mu`, from the statistic q̃, as in pyhf.

        It has `.observed`, and five `.expected` values from -2 to +2 sigma. `data` stands in for
        the workspace's own. The fits let the signal strength range from 0 up, whatever its bounds.
        For toys, give `posterior()` to `batjax.frequentist.cls`.
        """
        if np.ndim(mu) or np.asarray(mu).dtype.kind not in "iuf" or not 0 <= mu < np.inf:
            raise ValueError(f"mu must be one finite number of at least 0, got {mu!r}.")
        return self._tested(data, lambda fits: (*fits.cls(float(mu)), float(mu)))

    def cls_limit(self, level: float = 0.95, *, data: DataSet | None = None) -> "CLs":
        """The signal strengths at which `cls` falls to `1 - level`: `.observed` and `.expected`."""
        level = check_level(level)

        def limit(fits: "Asymptotics") -> tuple["CLs", Any, float]:
            found, profile = fits.limit(level)
            return found, profile, found.observed

        return self._tested(data, limit)

    def plot_yields(
        self,
        fit: Fit | None = None,
        *,
        channels: str | Sequence[str] | None = None,
        log: bool = False,
    ) -> "Figure":
        """Each channel's stacked samples and data, with a one-sigma band and a ratio panel.

        `fit` is a result of `bat_sample` or `bat_findmode`. Without it the yields are those before
        the fit, with free parameters at their starts. `log` makes the axis of events logarithmic.
        """
        from batjax.histfactory import _plots

        chosen = _chosen(channels, {name: [name] for name in self._bins}, "a channel")
        estimate, data = self._estimate(fit)
        observed, _, templates = self._likelihood.unpack(data)
        both = stage(lambda fixed, x: _yields(*fixed, x), (self._model, templates), estimate.centre)
        points = estimate.centre[None] if estimate.draws is None else estimate.draws
        samples = self._by_sample(both.map(points)[1].mean(axis=0))
        band = estimate.band(lambda rows: both.map(rows)[0])
        # Sizes before the fit set the order, so that colours are the same before and after it.
        sizes: Counter[str] = Counter()
        for channel in self._by_sample(templates["nominal"].ravel()).values():
            sizes.update({name: values.sum() for name, values in channel.items()})
        return _plots.yields(
            samples,
            {name: band[:, self._bins[name]] for name in chosen},
            self._by_channel(np.asarray(observed, float)),
            sorted(sizes, key=lambda name: (name in self._signals, sizes[name])),
            "before the fit" if fit is None else "after the fit",
            log,
        )

    def plot_pulls(
        self, fit: Fit, *, names: str | Sequence[str] | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """How far `fit` moves and narrows the constrained parameters, or those in `names`."""
        from batjax.histfactory import _plots

        _, pull, error = self._pulls(fit)
        groups = {label: [index] for index, label in enumerate(self._layout.labels)}
        groups |= {name: [*range(at.start, at.stop)] for name, at in self._layout.slices.items()}
        chosen = range(len(pull)) if names is None else _chosen(names, groups, "a parameter")
        if not (at := [index for index in chosen if np.isfinite(pull[index])]):
            raise ModelError("There is no pull to plot: these parameters are all free or fixed.")
        return _plots.pulls([self._layout.labels[i] for i in at], pull[at], error[at], ax)

    def plot_ranking(self, fit: Fit, *, top: int = 15, ax: "Axes | None" = None) -> "Axes":
        """The `top` nuisance parameters by their impact on the parameter of interest, with pulls.

        An impact is the shift that goes with one standard deviation of the nuisance parameter,
        after the fit or before it. It comes from the covariance of `fit`, so nothing is refitted.
        """
        from batjax.histfactory import _plots

        require_count(given := arguments_of("plot_ranking", top=top), "top")
        poi, (estimate, pull, error) = self._poi_position("A ranking"), self._pulls(fit)
        others = np.flatnonzero((estimate.error > 0) & (np.arange(len(pull)) != poi))
        if not estimate.error[poi] > 0:
            raise ModelError(
                f"In this fit {self._poi!r} is fixed or on its bound, so nothing has an impact on "
                "it. Rank with the result of bat_sample, in which it varies."
            )
        if not len(others):
            raise ModelError("There is nothing to rank: no nuisance parameter varies in this fit.")
        impact = estimate.covariance[poi, others] / estimate.error[others]
        order = np.argsort(-np.abs(impact), kind="stable")[: given.top]
        at, labels = others[order], self._layout.labels
        shown = [labels[index] for index in at]
        return _plots.ranking(shown, pull[at], error[at], impact[order], labels[poi], ax)

    def plot_cls(
        self, mu: ArrayLike | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Observed and expected CLs at the signal strengths `mu`; by default, past the limits."""
        from batjax.histfactory import _plots

        level = check_level(level)
        if mu is None:
            limit = self.cls_limit(level)
            mu = np.linspace(0, 1.15 * max(limit.observed, limit.expected[-1]), 41)
        points = np.sort(np.ravel(np.asarray(mu, float)))
        observed, expected = map(np.array, zip(*map(self.cls, points), strict=True))
        return _plots.scan(points, observed, expected, level, str(self._poi), ax)

    def _by_channel(self, counts: Any) -> dict[str, Any]:
        return {name: counts[at] for name, at in self._bins.items()}

    def _by_sample(self, cells: Any) -> dict[str, Any]:
        return {
            channel: {name: cells[at] for name, at in samples.items()}
            for channel, samples in self._cells.items()
        }

    def _vector(self, p: Any) -> Any:
        given = {} if p is None else p.result if isinstance(p, Result) else p
        if not isinstance(given, Mapping):
            raise ModelError(f"A point must be a dict of parameters, got {given!r:.80}.")
        point = self._layout.unflatten(self._elements.start)
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(dict(given)))
        xp = jnp if traced else np
        for name, value in given.items():
            if name not in point:
                raise ModelError(f"In the point, {unknown_name(name, point)}")
            if np.shape(value) not in ((), shape := np.shape(point[name])):
                raise ModelError(f"{name!r} must have shape {shape}, got {np.shape(value)}.")
            point[name] = xp.broadcast_to(xp.asarray(value, float), np.shape(point[name]))
            if not traced and not np.isfinite(point[name]).all():
                raise ModelError(f"In the point, {name!r} must be finite, got {value!r:.80}.")
        return self._layout.flatten(point, xp)

    def _yields_at(self, theta: Any, data: DataSet) -> Any:
        found = _yields(self._model, self._likelihood.unpack(data)[2], theta)
        return found if isinstance(found[0], jax.core.Tracer) else [np.array(x) for x in found]

    def _poi_position(self, purpose: str) -> int:
        if self._poi is None:
            raise ModelError(f"{purpose} needs a parameter of interest: read_workspace(poi=name).")
        return self._layout.slices[self._poi].start

    def _fit_asymptotics(self, data: DataSet, *, shared: bool = False) -> "Asymptotics":
        """Data whose templates are `shared` with the workspace's own needs no new trace."""
        from batjax.frequentist import Analysis, Asymptotics
        from batjax.frequentist.fits import DataSet as Observations

        poi = self._poi_position("CLs")
        if self._elements.fixed[poi]:
            raise ModelError(f"CLs has to fit {self._poi!r}, but the measurement fixes it.")
        name, own = self._layout.labels[poi], self._elements
        if shared:
            (outcomes,), analysis = (
                outcomes_of(self._likelihood, data) or (),
                self._own_asymptotics.analysis,
            )
            measured = self._layout.unflatten(np.asarray(self._likelihood.unpack(data)[1]))
            toy = Observations((outcomes.observed,), analysis.parameters.layout.flatten(measured))
            return Asymptotics(analysis.observing(toy), name)
        unbounded = {} if own.constrained[poi] else {str(self._poi): Flat(0.0)}
        return Asymptotics(Analysis(self.posterior(unbounded).with_data(data)), name)

    @cached_property
    def _own_asymptotics(self) -> "Asymptotics":
        return self._fit_asymptotics(self.data)

    def _tested(self, data: DataSet | None, test: Callable[["Asymptotics"], Any]) -> "CLs":
        """`test` gives its result, and the profile and signal strength on which that rests."""
        from batjax.frequentist.fits import fitting

        with fitting():
            if data is None:
                fits = self._own_asymptotics
            else:
                templates = (self._likelihood.unpack(x)[2] for x in (data, self.data))
                fits = self._fit_asymptotics(data, shared=operator.is_(*templates))
            found, profile, mu = test(fits)
            for message in fits.doubts(mu, profile):
                warn(message)
        return found

    def __getstate__(self) -> dict[str, Any]:
        # Traced functions cannot be sent to another process.
        return {name: x for name, x in vars(self).items() if name != "_own_asymptotics"}

    def _estimate(self, fit: Fit | None) -> tuple[Estimate, DataSet]:
        """With the data set that was fitted, which may be a toy."""
        if fit is None:
            return before_fit(self._elements), self.data
        data = getattr(fit.density, "data", None) if isinstance(fit, Result) else None
        return after_fit(fit, self._layout), self.data if data is None else data

    def _pulls(self, fit: Fit) -> tuple[Estimate, np.ndarray, np.ndarray]:
        """Shifts and errors in units of the constraints' errors, and NaN where there is none."""
        estimate, data = self._estimate(fit)
        _, auxdata, templates = jax.device_get(self._likelihood.unpack(data))
        value, error = self._elements._replace(auxdata=auxdata, scale=templates["scale"]).measured()
        unit = np.where(error > 0, error, np.nan)
        return estimate, (estimate.centre - value) / unit, estimate.error / unit


def _chosen(
    names: str | Sequence[str] | None, groups: Mapping[str, list[Any]], kind: str
) -> list[Any]:
    names = list(groups) if names is None else [names] if isinstance(names, str) else list(names)
    if not names:
        raise ModelError(f"The list of names is empty, but needs {kind}.")
    for name in names:
        if name not in groups:
            raise ModelError(unknown_name(name, groups, kind))
    return [member for name in names for member in groups[name]]


def _codes(interpolation: Mapping[str, str] | None) -> dict[str, str]:
    given = {} if interpolation is None else interpolation
    if not isinstance(given, Mapping) or any(x not in CODES.get(k, ()) for k, x in given.items()):
        raise ValueError(
            f"interpolation must be a dict that picks from {CODES}, got {interpolation!r:.80}."
        )
    return {kind: given.get(kind, codes[0]) for kind, codes in CODES.items()}


def read_workspace(
    source: Source,
    *,
    measurement: str | None = None,
    patches: Sequence[Patch | Source | Sequence[Mapping[str, Any]]] = (),
    poi: str | None = None,
    interpolation: Mapping[str, str] | None = None,
) -> Workspace:
    """Read a HistFactory workspace from a JSON file, a dict or a `pyhf.Workspace`.

    `measurement` names one, and is the first by default. `patches` are applied in turn: each is a
    patch of `read_patchset`, or a JSON patch as a path or a list of operations. `poi` replaces the
    measurement's parameter of interest, and "" is none. `interpolation` may ask for pyhf's other
    codes, as in `{"histosys": "code0", "normsys": "code1"}`.

    A fault in the workspace raises a `FileFormatError` that says where it lies.
    """
    if not (is_path(source) or isinstance(source, Mapping)):
        raise TypeError(
            f"read_workspace takes a path, a dict or a pyhf.Workspace, got {type(source).__name__}."
        )
    codes = _codes(interpolation)
    with reading(source, "workspace"):
        channels, chosen = parse(apply_patches(load(source), patches), measurement)
        return Workspace(channels, chosen if poi is None else chosen._replace(poi=poi), codes)
