"""A program of fixed structure as a posterior density over its named draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from batjax.densities import (
    Entry,
    Levels,
    NamedTupleDist,
    Point,
    PosteriorDensity,
    describe_entry,
)
from batjax.distributions import Distribution
from batjax.errors import ModelError
from batjax.numerics.dispatch import is_traced
from batjax.ppl.engines import Traced, Untraceable, checked_trace, stacked
from batjax.ppl.language import Draws, Mode
from batjax.samples import DensitySampleVector, SampleTable, with_origin
from batjax.staging import stage


class _Walk(Traced):
    def __init__(self, program: Any, mode: Mode, choose: Callable[[str, Any], Any]) -> None:
        super().__init__(program, mode)
        self._choose = choose
        self.log_likelihood: Any = 0.0

    def choose(self, name: str, d: Distribution) -> Any:
        value = jnp.asarray(self._choose(name, d))
        return value.astype(int) if d.support.integer else value

    def weigh(self, log_weight: Any, source: Any) -> None:
        total = self.log_likelihood
        self.log_likelihood = jnp.where(total == -jnp.inf, total, total + log_weight)


class _ProgramLevels(Levels):
    """One pass of the program visits every level, where a dict prior has a function for each."""

    def __init__(self, program: Any) -> None:
        entries: dict[str, Entry] = {}

        def describe(root: jax.Array) -> None:
            def choose(name: str, d: Distribution) -> Any:
                source, parents = (program, tuple(entries)) if is_traced(d) else (d, None)
                entries[name] = describe_entry(name, source, parents, d)
                return jnp.broadcast_to(root, d.shape)

            _Walk(program, "prior", choose).call()

        jax.eval_shape(describe, 0.0)
        if not entries:
            raise ModelError("The program draws nothing, so it has no density.")
        super().__init__(entries)
        self._program = program

    def walk(self, choose: Callable[[str, Distribution], Any]) -> Point:
        walk = _Walk(self._program, "prior", choose)
        walk.call()
        return walk.values


class _ProgramPrior(NamedTupleDist):
    def __init__(self, program: Any) -> None:
        self._program, self._levels = program, _ProgramLevels(program)

    def __repr__(self) -> str:
        return f"<prior of {self._program!r}>"


def density_of(program: Any) -> PosteriorDensity:
    try:
        checked_trace(program)
    except Untraceable as reason:
        raise ModelError(
            f"This needs a density of fixed structure, but the program has none, because {reason}\n"
            "Use an algorithm of batjax.ppl, such as SingleSiteMH(), or write it in jax.numpy, "
            "with jnp.where for a branch."
        ) from None

    def log_likelihood(p: Point) -> Any:
        walk = _Walk(program, "posterior", lambda name, d: p[name])
        walk.call()
        return walk.log_likelihood

    return PosteriorDensity(log_likelihood, _ProgramPrior(program))


def outputs_at(program: Any, draws: DensitySampleVector) -> DensitySampleVector:
    """The samples of the program's output, from those of its draws."""
    names, blanks = list(draws.v), []

    def output(_: Any, *values: Any) -> list[Any]:
        point = dict(zip(names, values, strict=True))
        blanks.append(entries := _Walk(program, "prior", lambda name, d: point[name]).entries())
        return jax.tree.map(jnp.asarray, list(entries.values()))

    function = stage(output, (), *(column[0] for column in draws.v.values()))
    if type(blanks[0]) is Draws:
        return draws
    v = stacked(dict(zip(blanks[0], function.map(*draws.v.values()), strict=True)))
    origin = SampleTable.of(draws).origin
    periodic = {
        name: turn
        for name, turn in origin.periodic.items()
        if name in v and np.array_equal(v[name], draws.v[name])
    }
    origin = replace(origin, periodic=periodic, derived=tuple(v), bounds={})
    return with_origin(DensitySampleVector(v, draws.logd, draws.weight, draws.info), origin)
