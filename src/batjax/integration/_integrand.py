"""The one way in which integrators evaluate a density: in batches, on the workers."""

import numpy as np

from batjax.densities._space import Space
from batjax.densities._starts import infinity_error, nan_message
from batjax.errors import ModelError
from batjax.execution import Context
from batjax.numerics._staging import float_dtype
from batjax.samples import Evidence, Result

_WIDEST = 1024
_TASKS = 8
# Above this many operations for one evaluation, default budgets are a tenth.
_COSTLY = 1e6


def _width(space: Space) -> int:
    return min(space.value.batch_width, _WIDEST)


def _evaluate(space: Space, z: np.ndarray) -> np.ndarray:
    return space.value.map(z.astype(float_dtype()), width=_width(space))


class Integrand:
    """Gives the log-density of rows of coordinates, and keeps count of them and of NaN."""

    def __init__(self, space: Space, context: Context) -> None:
        self.space, self._context = space, context
        self.evaluations = self.nans = 0
        self.nan_example: np.ndarray | None = None
        self._largest = -np.inf

    @property
    def default_budget(self) -> int:
        return 2_000_000 if self.space.value.cost < _COSTLY else 200_000

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """NaN comes back as -inf, and `finish` reports it."""
        rows, width = z.reshape(int(np.prod(z.shape[:-1])), self.space.ndim), _width(self.space)
        size = width * -(-len(rows) // (width * _TASKS))
        batches = [rows[start : start + size] for start in range(0, len(rows), size)]
        logp = np.concatenate(self._context._workers.map(_evaluate, self.space, batches))
        self.evaluations += len(rows)
        return self.screen(rows, logp.astype(float)).reshape(z.shape[:-1])

    def screen(self, z: np.ndarray, logp: np.ndarray) -> np.ndarray:
        if np.isposinf(logp).any():
            raise infinity_error(self.space, z[np.argmax(np.isposinf(logp))])
        nan = np.isnan(logp)
        if nan.any() and self.nan_example is None:
            self.nan_example = z[np.argmax(nan)]
        self.nans += int(nan.sum())
        logp = np.where(nan, -np.inf, logp)
        self._largest = max(self._largest, logp.max(initial=-np.inf))
        return logp

    def nowhere_error(self) -> ModelError:
        """For a density that was zero at every point tried."""
        nan = ""
        if self.nan_example is not None:
            nan = (
                f" It is NaN at {self.nans}, for example at "
                f"{self.space.describe(self.nan_example)}."
            )
        return ModelError(
            f"The log-density is finite at none of the {self.evaluations} points tried.{nan} Check "
            "that the prior covers the region that the likelihood allows. If that region is "
            "tiny, sample it with MCMCSampling(init=...) and pass that Result on."
        )

    def finish(self) -> dict[str, int]:
        """Report what was amiss with the values, and give the entries for `info`."""
        if self.nan_example is not None:
            often = f"at {self.nans} or more of {self.evaluations} points"
            self._context.report(nan_message(self.space, self.nan_example, often))
        resolution = np.spacing(float_dtype().type(abs(self._largest)))
        if resolution > 0.01:
            self._context.report(
                f"The log-density is about {self._largest:.3g}, which {float_dtype()} resolves "
                f"only to {resolution:.2g}. Subtract a constant inside the sum of terms."
            )
        return {"evaluations": self.evaluations}

    def at_only_point(self) -> Result:
        """The evidence of a model whose parameters are all constant: its likelihood."""
        logp = self(np.zeros((1, 0)))[0]
        if logp == -np.inf:
            raise self.nowhere_error()
        return Result(Evidence(logp, 0.0), info=self.finish())
