"""Drawing and fitting some toys, in whichever thread or process they are sent to."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.errors import ConvergenceError, ModelError
from batjax.frequentist.fits import DataSet, Experiment, Fitter, fitting
from batjax.frequentist.toys._descent import Descent, Metric, descend
from batjax.frequentist.toys._scan import Scan, search, searched
from batjax.numerics import Stream
from batjax.staging import QuickJit, Staged, device_count, on_accelerator, on_each_device, place

# The numbers in one chunk's arrays and its operations for each evaluation, on a CPU; and the most
# toys in it. An accelerator gets more of each.
_NUMBERS, _WORK, _LONGEST, _ACCELERATOR_SCALE = 2**20, 2**24, 2048, 16
# On a CPU, toys advance as one vector while its operations are fewer than this.
_VECTOR_WORK, _WIDEST = 2**16, 32


class Fits(NamedTuple):
    """How each toy of an ensemble is fitted. All but `start` have an axis for the two fits."""

    start: Any
    bounds: Any
    metric: Metric
    # Added to the end of the fit before. Without it, a start on a stationary point would stay.
    nudge: Any
    most: Any
    is_scanned: Any


class Ensemble(NamedTuple):
    truth: np.ndarray
    capacities: tuple[int, ...]
    stream: Stream
    fits: Fits
    scan: Scan | None = None
    # The parameter whose fitted values are kept, and a function of each toy's data.
    watched: int = 0
    summary: Callable[[Experiment, DataSet], Any] | None = None


class Fitted(NamedTuple):
    """A row for each toy, of the held fit and the free one: NaN where they have failed."""

    values: np.ndarray
    estimates: np.ndarray
    summary: np.ndarray
    # Whether it took the full optimiser.
    refitted: np.ndarray

    @property
    def statistic(self) -> np.ndarray:
        return np.maximum(2 * (self.values[:, 0] - self.values[:, 1]), 0.0)


class Shape(NamedTuple):
    """A chunk has `length` places on each of `ndevices`, of which `width` are one vector."""

    length: int
    width: int
    ndevices: int
    is_small: bool


def _filled(drawn: DataSet, given: tuple[Any, ...]) -> DataSet:
    pairs = zip(drawn.observations, given, strict=True)
    return DataSet(tuple(other if own is None else own for own, other in pairs), drawn.measured)


def _fit_twice(function: Callable[..., Any], fits: Fits, scan: Scan | None) -> Descent:
    def one(x: jax.Array, own: Any) -> tuple[jax.Array, Descent]:
        bounds, metric, nudge, most, is_scanned = own
        arguments = function, x + nudge, bounds, metric, most
        fit = descend(*arguments) if scan is None else search(*arguments, scan, is_scanned)
        return fit.x, fit

    return jax.lax.scan(one, fits.start, fits[1:])[1]


@partial(QuickJit, static_argnums=0)
def run_chunk(
    shape: Shape, draw: Staged, function: Staged | None, fits: Any, scan: Any, taken: Any, rows: Any
) -> tuple[DataSet, Descent | None]:
    """The toys of the `taken` places, and their fits if there is a `function`."""

    def on_device(shared: Any, taken: jax.Array, rows: Any) -> Any:
        draw, function, fits, scan = shared
        drawn = draw.bind()

        def one(words: jax.Array, given: tuple[Any, ...]) -> Any:
            toy = jax.lax.optimization_barrier(_filled(drawn(words), given))
            if function is None:
                return toy, None
            return toy, _fit_twice(function.with_last(jax.tree.leaves(toy)).bind(), fits, scan)

        def vector(rows: Any) -> Any:
            if shape.width > 1:
                return jax.vmap(one)(*rows)
            return jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], rows)))

        vector = jax.jit(vector)
        vectors = jax.tree.map(lambda x: x.reshape(-1, shape.width, *x.shape[1:]), rows)
        like = vector.eval_shape(jax.tree.map(lambda x: x[0], vectors))

        def fill(index: jax.Array, results: Any) -> Any:
            found = vector(jax.tree.map(lambda x: x[index], vectors))
            return jax.tree.map(lambda x, y: x.at[index].set(y), results, found)

        count = shape.length // shape.width
        empty = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)
        results = jax.lax.fori_loop(0, -(-taken.sum() // shape.width), fill, empty)
        return jax.tree.map(lambda x: x.reshape(shape.length, *x.shape[2:]), results)

    shared = draw, function, fits, scan
    return on_each_device(on_device, shape.ndevices, (None, 0, 0), 0)(shared, taken, rows)


def row_of(tree: Any, row: Any) -> Any:
    return jax.tree.map(lambda x: x[row], tree)


class Workshop:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.abandoned = experiment, threading.Event()

    def __reduce__(self) -> tuple[Any, ...]:
        return Workshop, (self.experiment,)

    @property
    def fits_compiled(self) -> bool:
        experiment = self.experiment
        return (
            experiment.has_gradient
            and not experiment.function(experiment.observed).graph.calls_host
        )

    def shape(self) -> Shape:
        """It follows from counted operations, so that results do not depend on any clock."""
        function, size = (
            self.experiment.function(self.experiment.observed),
            len(self.experiment.observed.measured),
        )
        numbers = sum(map(np.size, jax.tree.leaves(self.experiment.observed))) + size**2
        work, scale = function.cost + 8 * size**2, _ACCELERATOR_SCALE if on_accelerator() else 1
        length, width = (
            1 << int(np.log2(max(x, 1)))
            for x in (
                scale * min(_NUMBERS / numbers, _WORK / work, _LONGEST),
                min(_VECTOR_WORK / work, _WIDEST),
            )
        )
        width = length if on_accelerator() else min(width, length)
        return Shape(length, width, device_count(), function.is_small)

    def _chunk(
        self,
        truth: np.ndarray,
        capacities: tuple[int, ...],
        stream: Stream,
        numbers: np.ndarray,
        *plan: Any,
    ) -> tuple[DataSet, Descent | None]:
        """`plan` is the fits and the scan, if the toys are to be fitted."""
        experiment, shape = self.experiment, self.shape()
        streams = (stream.at(index).words_at(numbers) for index in range(experiment.nstreams))
        words = np.stack(list(streams), axis=1)
        given = experiment.draw_on_host(truth, words)
        draw = experiment.staged(
            ("draw", capacities), partial(experiment.draw, capacities), truth, words[0]
        )
        function = None
        if plan and self.fits_compiled:
            drawn = draw.output_tree.unflatten(
                np.zeros(x.shape, x.dtype) for x in draw.graph.output_types
            )
            function = experiment.function(_filled(drawn, row_of(given, 0)))
        # Toys go to the devices in turn. Other places hold copies, so that all numbers are sound.
        places = np.arange(shape.length * shape.ndevices).reshape(-1, shape.ndevices).T.ravel()
        rows = places < len(numbers), row_of((words, given), places % len(numbers))
        shared = place((draw, function, *(plan or (None, None))), shape.ndevices)
        found = jax.device_get(run_chunk(shape, *shared, *place(rows, shape.ndevices, 0)))
        return row_of(found, np.argsort(places)[: len(numbers)])

    def drawn(self, truth: np.ndarray, stream: Stream, count: int, *plan: Any) -> DataSet:
        """The first toys of a stream. With a `plan`, by the program that will fit them."""
        shape, capacities = self.shape(), self.experiment.capacities(truth)
        cuts = np.split(np.arange(count), range(0, count, shape.length * shape.ndevices)[1:])
        parts = [self._chunk(truth, capacities, stream, numbers, *plan)[0] for numbers in cuts]
        toys = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        observed = jax.tree.leaves(self.experiment.observed)
        # NaN may be the padding of a data set.
        if any(
            np.isnan(x).any() > np.isnan(like).any()
            for x, like in zip(jax.tree.leaves(toys), observed, strict=True)
        ):
            own = self.experiment.parameters.layout
            raise ModelError(
                f"The toys hold NaN at {own.describe(own.unflatten(truth)):.300}. A yield or an "
                "expected count is probably negative there: keep it from 0 up by its bounds."
            )
        return toys

    def refit(self, ensemble: Ensemble, toy: DataSet, starts: np.ndarray) -> tuple[Any, Any]:
        """Both fits of one toy by the full optimiser: the values, and the points."""
        fitter, found = Fitter(self.experiment, self.experiment.function(toy)), list[Any]()
        earlier = ensemble.fits.start
        for bounds, start in zip(ensemble.fits.bounds, starts, strict=True):
            own = [start, earlier] if np.isfinite(start).all() else [earlier]
            found.append(fitter.lowest(searched(fitter, own, bounds, ensemble.scan), bounds))
            earlier = found[-1].x
        return [fit.value for fit in found], [fit.x for fit in found]

    def fit(self, ensemble: Ensemble, numbers: np.ndarray, *, audit: bool = False) -> Fitted:
        """With `audit`, every toy takes the full optimiser too."""
        toys, fits = self._chunk(*ensemble[:3], numbers, ensemble.fits, ensemble.scan)
        shape = len(numbers), 2
        x, values, converged = fits or (
            np.full((*shape, len(ensemble.truth)), np.nan),
            np.full(shape, np.nan),
            np.zeros(shape, bool),
        )
        # The held fit's point is open to the free one, so it cannot be better.
        refitted = ~converged.all(axis=1) | (values[:, 1] > values[:, 0] + 1e-4) | audit
        for row in np.flatnonzero(refitted):
            # Ctrl-C reaches the main thread only.
            if self.abandoned.is_set():
                raise CancelledError
            try:
                values[row], x[row] = self.refit(ensemble, row_of(toys, row), x[row])
            except ConvergenceError:
                values[row] = np.nan
        values[~np.isfinite(values[:, 1])] = np.nan
        summary = np.zeros(0)
        if ensemble.summary:
            summary = np.asarray(ensemble.summary(self.experiment, toys), float)
        return Fitted(values, x[:, :, ensemble.watched].copy(), summary, refitted)


def fit_task(workshop: Workshop, task: tuple[Ensemble, range]) -> Fitted:
    with fitting():
        return workshop.fit(task[0], np.array(task[1]))
