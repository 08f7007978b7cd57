"""What the samplers inside bilby and cobaya share: their options, and one run with its evidence."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from batjax.densities import PosteriorDensity
from batjax.errors import ConvergenceError, warn
from batjax.execution import Executor
from batjax.samples import Evidence, Result
from batjax.sampling import MCMCSampling, NestedSampling, TemperedSMC
from batjax.verbs import bat_default, bat_integrate, bat_sample

_ALGORITHMS = {kind.__name__: kind for kind in (MCMCSampling, NestedSampling, TemperedSMC)}
# The options of a host that are settings of the algorithm. None leaves the default.
SETTINGS = ("target_ess", "nlive", "maxevals", "strict")


def algorithm_for(posterior: PosteriorDensity, algorithm: Any, settings: dict[str, Any]) -> Any:
    """From an algorithm, its name or None, with those `settings` that are not None."""
    if isinstance(algorithm, str):
        if algorithm not in _ALGORITHMS:
            raise ValueError(f"algorithm must be one of {list(_ALGORITHMS)}, got {algorithm!r}.")
        algorithm = _ALGORITHMS[algorithm]()
    # YAML has only floats for a number such as 1e5.
    given = {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in settings.items()
        if value is not None
    }
    if not given:
        return algorithm
    algorithm = bat_default(bat_sample, posterior) if algorithm is None else algorithm
    for name in given.keys() - {field.name for field in dataclasses.fields(algorithm)}:
        owners = [key for key, kind in _ALGORITHMS.items() if hasattr(kind, name)]
        raise ValueError(
            f"{name} is no setting of {type(algorithm).__name__}. Leave it out, or choose the "
            f"algorithm {' or '.join(owners)}."
        )
    return dataclasses.replace(algorithm, **given)


def checkpoints(path: Path) -> tuple[Path, Path]:
    """That of the samples, and that of an evidence which they did not bring along."""
    return path, path.with_name(path.name + ".evidence")


def sample_with_evidence(
    posterior: PosteriorDensity,
    algorithm: Any,
    *,
    seed: int | None,
    progress: bool | None,
    executor: Executor | None,
    checkpoint: Path | None,
) -> tuple[Result, Evidence | None, int]:
    """The run, its evidence unless that has failed with a warning, and the calls that both took."""
    first, second = checkpoints(checkpoint) if checkpoint else (None, None)
    options: dict[str, Any] = {"progress": progress, "executor": executor}
    run = bat_sample(posterior, algorithm, seed=seed, checkpoint=first, **options)
    calls = run.info.get("evaluations", 0)
    if "evidence" in run.info:
        return run, run.info["evidence"], calls
    try:
        integral = bat_integrate(run, seed=run.seed, checkpoint=second, **options)
    except ConvergenceError as error:
        warn(f"The samples stand, but their evidence is NaN. {error}")
        return run, None, calls
    return run, integral.result, calls + integral.info.get("evaluations", 0)


def log_and_error(evidence: Evidence | None) -> tuple[float, float]:
    return (float(evidence.log_value), float(evidence.log_error)) if evidence else (np.nan, np.nan)
