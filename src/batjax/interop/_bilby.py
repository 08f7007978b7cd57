"""The sampler that bilby finds as "batjax"."""

import contextlib
import inspect
import signal
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any, ClassVar

import numpy as np
import pandas
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import logger

from batjax.densities import ExternalLikelihood, PosteriorDensity
from batjax.errors import ConvergenceError, FileFormatError, warn
from batjax.interop._bilby_priors import Cube
from batjax.interop._hosted import (
    SETTINGS,
    algorithm_for,
    checkpoints,
    log_and_error,
    sample_with_evidence,
)
from batjax.interop._processes import processes
from batjax.numerics import Stream, weighted
from batjax.samples import Result, SampleTable, effective_sizes

# Closer than this to its upper face, the unit cube has too few floats to follow a prior's tail.
_UNRESOLVED = 1e-14


def _takes_parameters(method: Any) -> bool:
    return "parameters" in inspect.signature(method).parameters


class _Likelihood:
    """A bilby likelihood as a function of the cube's coordinates."""

    def __init__(self, likelihood: Any, cube: Cube, use_ratio: bool) -> None:
        self._likelihood, self._cube = likelihood, cube
        self._method = likelihood.log_likelihood_ratio if use_ratio else likelihood.log_likelihood
        self._is_passed = _takes_parameters(self._method)
        # The inherited ratio takes parameters even where the likelihood behind it does not.
        self._is_state = not (self._is_passed and _takes_parameters(likelihood.log_likelihood))
        self.signal: int | None = None

    def __call__(self, p: Mapping[str, Any]) -> Any:
        if self.signal is not None:
            raise InterruptedError(f"The run was stopped by signal {self.signal}.")
        parameters = self._cube.parameters(self._cube.unit(p))
        if not self._cube.allows(parameters):
            return -np.inf
        if self._is_state:
            self._likelihood.parameters.update(parameters)
        return self._method(parameters=parameters) if self._is_passed else self._method()


class Batjax(Sampler):
    """batjax as a sampler of bilby: `run_sampler(..., sampler="batjax")`.

    Parameters
    ==========
    algorithm: str or a sampler of batjax
        "MCMCSampling", the default, "NestedSampling" or "TemperedSMC".
    target_ess, nlive, maxevals, strict:
        Settings of that algorithm.
    seed: int
        Also known as `sampling_seed`.
    check_point, resume: bool
        Whether the run saves itself in `outdir`, and whether it goes on from there.
    pool: concurrent.futures.Executor
        Takes the calls of the likelihood, in place of `npool` processes.
    progress: bool
        False hides the progress display.
    """

    sampler_name = "batjax"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(["algorithm", *SETTINGS, "seed", "pool", "progress"]),
        "check_point": True,
        "resume": True,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        for name in kwargs.keys() & set(self.npool_equiv_kwargs):
            self._npool = kwargs.pop(name)
        if kwargs.get("nlive") is not None and kwargs.get("algorithm") is None:
            # It is left over from a script for another sampler, which bilby only warns of.
            logger.warning("nlive is not used unless algorithm='NestedSampling'; removing.")
            del kwargs["nlive"]
        return super()._translate_kwargs(kwargs)

    def _time_likelihood(self, n_evaluations: int = 3) -> float:
        """bilby's hundred calls would take minutes of a costly likelihood."""
        return super()._time_likelihood(n_evaluations)

    def _checkpoint(self) -> Path | None:
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        path = folder / "checkpoint"
        if not self.kwargs["check_point"]:
            return None
        folder.mkdir(parents=True, exist_ok=True)
        for stale in () if self.kwargs["resume"] else checkpoints(path):
            stale.unlink(missing_ok=True)
        return path

    @contextlib.contextmanager
    def _exiting_on_signals(self, likelihood: _Likelihood) -> Iterator[None]:
        """Batch systems tell by `exit_code` that a job wants to be resumed."""

        def stop(number: int, _: FrameType | None) -> None:
            likelihood.signal = number
            raise SystemExit(self.exit_code)

        names = ("SIGTERM", "SIGINT", "SIGALRM")
        numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
        is_main = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, stop) for number in numbers if is_main}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
            if likelihood.signal is not None:
                # The calls that were cut short may have raised first.
                self._log_interruption(likelihood.signal)
                raise SystemExit(self.exit_code) from None

    def run_sampler(self) -> Any:
        """Sample, and fill in bilby's `Result`."""
        options, pool = self.kwargs, self.kwargs["pool"]
        cube = Cube(self.priors, self.search_parameter_keys, self.parameters)
        cube.check()
        log_share, share_error = cube.log_allowed_share()
        likelihood = _Likelihood(self.likelihood, cube, bool(self.use_ratio))
        posterior = PosteriorDensity(ExternalLikelihood(likelihood), cube.prior)
        settings = {name: options[name] for name in SETTINGS}
        algorithm = algorithm_for(posterior, options["algorithm"], settings)
        with self._exiting_on_signals(likelihood), processes(None if pool else self.npool) as own:
            try:
                run, evidence, calls = sample_with_evidence(
                    posterior,
                    algorithm,
                    seed=options["seed"],
                    progress=options["progress"],
                    executor=pool or own,
                    checkpoint=self._checkpoint(),
                )
            except FileFormatError as error:
                error.add_note("In bilby, pass resume=False to start afresh, or another label.")
                raise
        log_z, log_z_error = log_and_error(evidence)
        # bilby's priors are normalised within their constraints.
        self.result.log_evidence = log_z - log_share
        self.result.log_evidence_err = float(np.hypot(log_z_error, share_error))
        self.result.num_likelihood_evaluations = calls
        self._record(run, cube)
        return self.result

    def _tail_doubts(self, run: Result, unit: np.ndarray) -> Iterator[str]:
        for key, is_at_face in zip(
            self.search_parameter_keys, unit.max(axis=0) > 1 - _UNRESOLVED, strict=True
        ):
            if is_at_face and np.isinf(self.priors[key].maximum):
                doubt = (
                    f"The posterior of {key} lies further in the tail of its prior than bilby's "
                    "unit cube reaches, so it and the evidence are wrong. Widen that prior."
                )
                if getattr(run.algorithm, "strict", True):
                    raise ConvergenceError(doubt, run)
                warn(doubt)
                yield doubt

    def _record(self, run: Result, cube: Cube) -> None:
        result, table = self.result, SampleTable.of(run.result)
        unit, logl = cube.unit(table.entries), table.logd + cube.log_volume

        def values(rows: np.ndarray) -> np.ndarray:
            points = map(cube.parameters, unit[rows])
            return np.array([[point[key] for key in cube.keys] for point in points], float)

        # bilby reads the rows of a posterior as independent, and in no order.
        size = max(1, int(np.nanmin(effective_sizes(table))))
        stream = Stream.from_seed(run.seed or 0).at("bilby")
        rows = weighted.systematic_rows(table.weight, size, float(stream.uniform()))
        rows = rows[stream.at("order").permutation(size)]
        result.samples, result.log_likelihood_evaluations = values(rows), logl[rows]
        counted = table.weight > 0
        mean_logl = weighted.mean(logl[counted], table.weight[counted])
        result.information_gain = float(mean_logl - result.log_evidence)
        if table.origin.nested:
            order = np.argsort(logl)
            result.nested_samples = pandas.DataFrame(values(order), columns=cube.keys).assign(
                weights=table.weight[order], log_likelihood=logl[order]
            )
        doubts = [*run.info["warnings"], *self._tail_doubts(run, unit[rows])]
        # A result file holds neither of these objects.
        result.sampler_kwargs = self.kwargs | {
            "algorithm": repr(run.algorithm),
            "seed": run.seed,
            "pool": None,
        }
        result.meta_data["run_statistics"] = {
            "nlikelihood": result.num_likelihood_evaluations,
            "neffsamples": size,
            "ncores": self.npool or 1,
        }
        result.meta_data["batjax_warnings"] = doubts
