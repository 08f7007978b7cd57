"""The sampler that a cobaya input names as `batjax.interop.CobayaSampler`."""

import importlib.metadata
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.conventions import Extension
from cobaya.log import LoggedError
from cobaya.model import Model, get_model
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump_file

from batjax import distributions as dist
from batjax.densities import ExternalLikelihood, PosteriorDensity
from batjax.errors import ModelError
from batjax.interop._hosted import (
    SETTINGS,
    algorithm_for,
    checkpoints,
    log_and_error,
    sample_with_evidence,
)
from batjax.interop._processes import processes
from batjax.samples import SampleTable
from batjax.sampling import NestedSampling

_CHECKPOINT = ".batjax"
# No parameter of cobaya has a space in its name.
_PRIORS, _LIKELIHOODS = "log priors", "log likelihoods"


def _periodic(model: Model) -> list[str]:
    sampled = model.parameterization.sampled_params_info()
    return [name for name, info in sampled.items() if info.get("periodic")]


def _prior_of(model: Model) -> dict[str, dist.Distribution]:
    prior, periodic = {}, _periodic(model)
    for name, pdf in zip(model.prior.params, model.prior.pdf, strict=True):
        try:
            circle = name in periodic and dist.CircularUniform(*pdf.support())
            prior[name] = circle or dist.as_distribution(pdf)
        except ModelError as error:
            raise ModelError(f"In the prior of {name!r}: {error}") from None
    return prior


class _Likelihood:
    """All of a cobaya posterior that `_prior_of` leaves out, with the columns of its chains."""

    def __init__(self, model: Model, stop_at_error: bool) -> None:
        self.model, self._stop_at_error = model, stop_at_error
        self._names = list(model.prior.params)
        self._derived = list(model.parameterization.derived_params())
        pdfs = dict(zip(self._names, model.prior.pdf, strict=True))
        self._on_circles = {x: pdfs[x] for x in _periodic(model) if pdfs[x].dist.name != "uniform"}

    def __getstate__(self) -> dict[str, Any]:
        """A theory code cannot be copied, so each worker builds a model of its own."""
        state = {name: value for name, value in vars(self).items() if name != "model"}
        return state | {"_info": self.model.info()}

    @cached_property
    def model(self) -> Model:
        return get_model(vars(self)["_info"], stop_at_error=self._stop_at_error)

    def __call__(self, p: Mapping[str, Any]) -> Any:
        found = self.model.logposterior(np.array([p[name] for name in self._names]))
        if found.logpost == -np.inf:
            return -np.inf
        value = found.loglike + sum(found.logpriors[1:])
        for name, pdf in self._on_circles.items():
            value += pdf.logpdf(p[name]) + np.log(np.ptp(pdf.support()))
        derived = dict(zip(self._derived, found.derived, strict=True))
        return value, derived | {_PRIORS: found.logpriors, _LIKELIHOODS: found.loglikes}


class CobayaSampler(Sampler):
    """batjax as a sampler of cobaya, which an input names as `batjax.interop.CobayaSampler`.

    Its options are `algorithm` ("MCMCSampling", the default, "NestedSampling" or "TemperedSMC"),
    that algorithm's `target_ess`, `nlive`, `maxevals` and `strict`, a `seed`, `progress`, and
    `npool`, the number of processes that call the likelihood.
    """

    algorithm: str | None = None
    target_ess: float | None = None
    nlive: int | None = None
    maxevals: int | None = None
    strict: bool | None = None
    seed: int | Sequence[int] | None = None
    progress: bool | None = None
    npool: int = 1
    # GetDist reads from this how to treat the rows.
    sampler_type: str = "mcmc"
    supports_periodic_params: bool = True

    _at_resume_prefer_new: ClassVar[list[str]] = [
        *("version", "sampler_type", "progress", "npool"),
        *("target_ess", "maxevals", "strict"),
    ]

    def initialize(self) -> None:
        """Convert the model and check the options, as `cobaya-run --test` expects."""
        if mpi.more_than_one_process():
            raise LoggedError(
                self.log, "batjax runs in one MPI process. Start it without mpirun, and set npool."
            )
        strictly = all(part.stop_at_error for part in self.model.components)
        likelihood = ExternalLikelihood(_Likelihood(self.model, strictly))
        self._posterior = PosteriorDensity(likelihood, _prior_of(self.model))
        settings = {name: getattr(self, name) for name in SETTINGS}
        self._algorithm = algorithm_for(self._posterior, self.algorithm, settings)
        self.sampler_type = "nested" if isinstance(self._algorithm, NestedSampling) else "mcmc"
        self._products: dict[str, Any] = {}

    def info(self) -> dict[str, Any]:
        """The options, as they go into the updated input."""
        return super().info() | {"sampler_type": self.sampler_type}

    def get_version(self) -> str:
        """That of batjax."""
        return importlib.metadata.version("batjax")

    def run(self) -> None:
        """Sample, and write the chain and the evidence."""
        seed, output = self.seed, self.output
        if isinstance(seed, Sequence):
            seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
        with processes(self.npool) as executor:
            run, evidence, calls = sample_with_evidence(
                self._posterior,
                self._algorithm,
                seed=seed,
                progress=self.progress,
                executor=executor,
                checkpoint=Path(output.add_suffix(_CHECKPOINT, "")) if output else None,
            )
        log_z, log_z_error = log_and_error(evidence)
        numbers = {"logZ": log_z, "logZstd": log_z_error}
        self._products = {"sample": self._chain(SampleTable.of(run.result)), "run": run, **numbers}
        self.log.info("log Z = %.4f +- %.4f, from %d calls.", log_z, log_z_error, calls)
        for message in run.info["warnings"]:
            self.log.warning("%s", message)
        if output:
            path = output.add_suffix(Extension.evidence, "")
            yaml_dump_file(path, numbers, comment="log-evidence", error_if_exists=False)

    def _chain(self, table: SampleTable) -> SampleCollection:
        """All chains one after another, in place of any that an earlier job wrote."""
        table = table.rows(table.chain_rows()[0])
        table = table.rows(table.weight > 0)
        chain = SampleCollection(self.model, self.output, name="1", sample_type=self.sampler_type)
        columns = table.entries
        for row, weight in enumerate(table.weight):
            chain.add(
                [columns[name][row] for name in chain.sampled_params],
                derived=[columns[name][row] for name in chain.derived_params],
                logpriors=columns[_PRIORS][row],
                loglikes=columns[_LIKELIHOODS][row],
                weight=weight,
            )
        chain.out_update()
        return chain

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The `SampleCollection`, or with `to_getdist` its `MCSamples`.

        The chains are always `combined`, and hold no burn-in for `skip_samples` to remove.
        """
        if not self._products:
            raise LoggedError(self.log, "There are no samples before the sampler has run.")
        chain = self._products["sample"]
        chain = chain.skip_samples(skip_samples, inplace=False) if skip_samples else chain
        return chain.to_getdist() if to_getdist else chain

    def products(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> dict[str, Any]:
        """`"sample"` as `samples` gives it, `"logZ"`, `"logZstd"`, and batjax's own `"run"`.

        `combined`, `skip_samples` and `to_getdist` are those of `samples`.
        """
        return self._products | {"sample": self.samples(combined, skip_samples, to_getdist)}

    @classmethod
    def output_files_regexps(
        cls, output: Any, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern[str], None]]:
        """The files in `output` that `force` deletes, whatever the `info`.

        The `minimal` ones show that there is a run to resume.
        """
        endings = [path.name for path in checkpoints(Path(_CHECKPOINT))]
        endings += [] if minimal else [Extension.evidence]
        own = [re.compile(re.escape(output.prefix + ending) + "$") for ending in endings]
        return [(pattern, None) for pattern in (*own, output.collection_regexp(name=None))]
