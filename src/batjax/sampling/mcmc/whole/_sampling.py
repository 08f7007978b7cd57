"""The default sampler as a `WholeFit`: which settings allow it, and its way to a `Result`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import AbstractDensity, PriorToGaussian, Space
from batjax.execution import Stretch
from batjax.exploration import sizing
from batjax.exploration.burnin import MCMCBurnin
from batjax.exploration.kernels import LearnedProposal, LockstepHMC, LockstepRules, Note, Rules
from batjax.exploration.shape import MOST_DIMENSIONS, Frame, Hierarchy, with_centring
from batjax.numerics.dispatch import Array
from batjax.samples import (
    BrooksGelmanConvergence,
    DensitySampleVector,
    GelmanRubinConvergence,
    Origin,
    Result,
    SampleTable,
    vector_of,
)
from batjax.sampling.mcmc._settings import Settings, starts_of
from batjax.sampling.mcmc.production import step_columns
from batjax.sampling.mcmc.whole import _chains
from batjax.sampling.mcmc.whole._chains import Counts, Sampling, Steps
from batjax.sampling.mcmc.whole._program import Program, Schedule

_NCHAINS = 16


class Output(NamedTuple):
    """A stretch for the host: (column, chain, step), so that each column is one piece."""

    table: Array
    counts: Array

    @staticmethod
    def of(steps: Steps, counts: Counts) -> "Output":
        notes = steps.records[..., : len(Note)].at[..., Note.LOGP.value].add(steps.shift)
        return Output(
            jnp.concatenate([notes[..., : Note.LOG_STEP.value], steps.values], axis=-1).T,
            jnp.stack(counts),
        )


@dataclass(frozen=True, eq=False)
class _Reader:
    """What the host needs to make samples of a fit's outputs."""

    space: Space
    algorithm: Any

    @cached_property
    def _entries(self) -> list[tuple[slice, tuple[int, ...], np.dtype]]:
        point = jax.ShapeDtypeStruct((self.space.ndim,), jnp.result_type(float))
        entries, first = [], int(Note.LOG_STEP)
        for x in jax.eval_shape(
            lambda function, z: function.bind()(z), self.space.point_map, point
        )[0]:
            entries.append((slice(first, first := first + x.size), x.shape, np.dtype(x.dtype)))
        return entries

    def samples(self, outputs: Sequence[Output]) -> DensitySampleVector:
        table = np.concatenate([output.table for output in outputs], axis=2)
        _, nchains, length = table.shape
        table, count = table.reshape(len(table), -1), nchains * length
        varying = [
            table[at].T.reshape(count, *shape).astype(dtype) for at, shape, dtype in self._entries
        ]
        info: dict[str, np.ndarray] = {
            "chainid": np.arange(nchains, dtype=np.int32).repeat(length),
            "stepno": np.tile(np.arange(length), nchains),
        }
        v, layout = self.space.with_constants(varying, count), self.space.layout
        entries = dict(zip(layout.names, layout.unpack(v), strict=True))
        logd, origin = table[Note.LOGP].astype(float), Origin(periodic=self.space.periodic)
        return vector_of(
            SampleTable(
                entries,
                layout.named,
                logd,
                np.ones(count, int),
                info | step_columns(table.T),
                origin,
            )
        )


@jax.tree_util.register_pytree_node_class
class WholeSampling:
    """Under `jit` it has no `reader`, which would make each one's code its own."""

    def __init__(self, program: Program, reader: _Reader | None = None) -> None:
        self.program, self.reader = program, reader

    def tree_flatten(self) -> tuple[tuple[Program], None]:
        return (self.program,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Program]) -> "WholeSampling":
        return cls(*children)

    def begin(self, data: Sequence[jax.Array], words: jax.Array) -> Sampling:
        return _chains.begin(self.program.with_data(data), words)

    def steps(
        self, data: Sequence[jax.Array], words: jax.Array, state: Sampling
    ) -> tuple[Array, Sampling, Steps]:
        return _chains.extend(self.program.with_data(data), words, state)

    def extend(self, data: Sequence[jax.Array], words: jax.Array, state: Sampling) -> Stretch:
        status, state, steps = self.steps(data, words, state)
        return Stretch(status, state, Output.of(steps, state.counts))

    def result(self, outputs: Sequence[Output]) -> Result:
        assert self.reader
        counts, schedule = Counts(*outputs[-1].counts.tolist()), self.program.schedule
        info = {
            "converged": True,
            "convergence": counts.convergence,
            "ess": counts.ess,
            "nsteps": int(counts.nsteps),
            "acceptance": counts.moves / (counts.nsteps * schedule.nchains),
            "step_size": counts.step_size,
            "divergences": int(counts.divergences),
            "saturated": 0,
            "evaluations": int(counts.evaluations),
            "burnin_cycles": int(counts.burnin_cycles),
            "burnin_steps": int(counts.burnin_cycles) * schedule.cycle_length,
            "replaced_chains": int(counts.replaced_chains),
            "independence": counts.independence,
            "stalled": False,
            "restarts": 0,
            "restart_causes": (),
        }
        return Result(self.reader.samples(outputs), self.reader.algorithm, info=info)


def _is_plain(settings: Settings) -> bool:
    """Whether the settings ask for nothing that needs the host."""
    return (
        settings.schedule != "adaptive"
        and (settings.nsteps, settings.max_time, settings.maxevals, settings.storage, settings.thin)
        == (None, None, None, None, 1)
        and (settings.trafo, settings.burnin) == (PriorToGaussian(), MCMCBurnin())
        and type(settings.convergence) in (BrooksGelmanConvergence, GelmanRubinConvergence)
        and starts_of(settings).points is None
        and settings.nchains != 1
        and settings.store is None
    )


def whole_sampling(settings: Settings, density: AbstractDensity) -> WholeSampling | None:
    kernel, space = settings.mcalg or LearnedProposal(), Space(density, PriorToGaussian())
    if not (isinstance(kernel, LearnedProposal) and _is_plain(settings)):
        return None
    rules = Rules.of(kernel)
    suits = (
        0 < space.ndim <= MOST_DIMENSIONS and space.reference.standard.all() and not space.has_seams
    )
    if not (isinstance(rules, LockstepRules) and suits) or space.discrete:
        return None
    space = with_centring(space, has_gradient=True)
    if not space.is_differentiable or space.calls_host:
        return None
    ess = settings.target_ess or sizing.default_ess(space.value_and_gradient, space.ndim)
    nchains, test = (
        settings.nchains or _NCHAINS,
        sizing.suitable_test(settings.convergence, space.layout.size),
    )
    schedule = Schedule(
        rules,
        Hierarchy.of(space),
        tuple(Frame.of(space).bounded.tolist()),
        nchains,
        starts_of(settings).nstarts or 0,
        ess,
        kernel.planned_ess or ess,
        test.threshold,
        isinstance(test, BrooksGelmanConvergence),
    )
    kernel = LearnedProposal(
        local=kernel.local or LockstepHMC(), planned_ess=kernel.planned_ess or ess
    )
    algorithm = replace(settings, mcalg=kernel, nchains=nchains, target_ess=ess, schedule="fixed")
    return WholeSampling(Program.of(space, schedule), _Reader(space, algorithm))
