"""The one way in which integrators and weighting samplers evaluate a density: in batches."""

from collections.abc import Callable
from typing import Any

import numpy as np

from batjax.densities import Space, infinity_error, nan_message, resolution_message
from batjax.errors import ModelError
from batjax.execution import Context, ModelIdentity, Run, Section, alike, signature
from batjax.samples import Evidence, Result
from batjax.staging import Staged, float_dtype

_WIDEST = 1024
_TASKS = 8
# Above this many operations for one evaluation, default budgets are a tenth.
_COSTLY = 1e6
# In prior standard deviations: this far beyond all mass, a likelihood may fail by overflow.
FAR_OUT = 6.0


class NowhereError(ModelError):
    """The density was zero at every point tried."""


def default_budget(function: Staged) -> int:
    return 2_000_000 if function.cost < _COSTLY else 200_000


def _width(space: Space) -> int:
    return min(space.parts.batch_width, _WIDEST)


def evaluate_batch(space: Space, z: np.ndarray) -> np.ndarray:
    """The log-density in two parts, so that one compiled program serves all who need either."""
    return np.array(space.parts.map(z.astype(float_dtype()), width=_width(space)), float)


class Integrand:
    """Gives the log-density of rows of coordinates, and keeps count of them and of NaN."""

    def __init__(self, space: Space, context: Context, *, without_prior: bool = False) -> None:
        self.space, self._run, self._without_prior = space, Run.of(context), without_prior
        self.evaluations = self.nans = 0
        self.nan_example: tuple[Space, np.ndarray] | None = None
        self.largest, self.is_cut_short = -np.inf, False
        self._near: tuple[Any, Any] = (-np.inf, np.inf)
        self._saved, self._calls = Section(), 0
        if checkpoint := self._run.checkpoint:
            identity = ModelIdentity(space, lambda z: evaluate_batch(space, z)[1])
            self._saved = self._run.journal(identity, f"batches-{checkpoint.nsections}")

    def spread(self, function: Callable[[Space, Any], Any], tasks: list[Any]) -> list[Any]:
        """`function` of each task, by the workers or from the checkpoint."""
        if not self._saved:
            return self._run.workers.map(function, self.space, tasks)
        self._calls += 1
        stored, asked = self._saved.get(self._calls), signature(tasks)
        if stored and alike(stored["asked"], asked, ulps=1e6):
            return stored["results"]
        results = self._run.workers.map(function, self.space, tasks)
        self._saved.put(self._calls, {"asked": asked, "results": results})
        return results

    def excuse_far_from(self, z: np.ndarray) -> None:
        """Count NaN and +inf as zero far beyond these samples, where only heavy tails reach."""
        lower, upper = z.min(axis=0), z.max(axis=0)
        if self.space.has_prior:
            self._near = np.minimum(lower, 0) - FAR_OUT, np.maximum(upper, 0) + FAR_OUT
        else:
            self._near = lower - (upper - lower), upper + (upper - lower)

    def move_to(self, space: Space, z: np.ndarray) -> None:
        """Go on in other coordinates of the same density, in which its samples are the rows `z`."""
        self.space = space
        self.excuse_far_from(z)

    @property
    def default_budget(self) -> int:
        return default_budget(self.space.parts)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """NaN comes back as -inf, and `finish` reports it."""
        rows, width = z.reshape(int(np.prod(z.shape[:-1])), self.space.ndim), _width(self.space)
        size = width * -(-len(rows) // (width * _TASKS))
        batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        reference, logl = np.hstack(self.spread(evaluate_batch, batches))
        self.evaluations += len(rows)
        logp = np.where(reference == -np.inf, 0.0, logl) + reference
        return self.screen(rows, logl if self._without_prior else logp).reshape(z.shape[:-1])

    def screen(self, z: np.ndarray, logp: np.ndarray) -> np.ndarray:
        faulty = np.flatnonzero(~(logp < np.inf))
        logp[faulty[((z[faulty] < self._near[0]) | (z[faulty] > self._near[1])).any(1)]] = -np.inf
        if np.isposinf(logp).any():
            raise infinity_error(self.space, z[np.argmax(np.isposinf(logp))])
        nan = np.isnan(logp)
        if nan.any() and self.nan_example is None:
            self.nan_example = self.space, z[np.argmax(nan)]
        self.nans += int(nan.sum())
        logp = np.where(nan, -np.inf, logp)
        self.largest = max(self.largest, logp.max(initial=-np.inf))
        return logp

    def nowhere_error(self) -> NowhereError:
        nan = ""
        if self.nan_example is not None:
            nan = f" It is NaN at {self.nans}, for example at {Space.describe(*self.nan_example)}."
        return NowhereError(
            f"The log-density is finite at none of the {self.evaluations} points tried.{nan} Check "
            "that the prior covers the region that the likelihood allows. If that region is "
            "tiny, sample it with MCMCSampling(init=...) and pass that Result on."
        )

    def finish(self) -> dict[str, int]:
        """Report what was amiss with the values, and give the entries for `info`."""
        if self.nan_example is not None:
            often = f"at {self.nans} or more of {self.evaluations} points"
            self._run.report(nan_message(*self.nan_example, often))
        if message := resolution_message(self.largest):
            self._run.report(message)
        return {"evaluations": self.evaluations}

    def at_only_point(self) -> Result:
        """The evidence of a model whose parameters are all constant: its likelihood."""
        logp = self(np.zeros((1, 0)))[0]
        if logp == -np.inf:
            raise self.nowhere_error()
        return Result(Evidence(logp, 0.0), info=self.finish())
