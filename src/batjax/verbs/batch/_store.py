"""Finished fits in a checkpoint: one record for each task. docs/batch-jobs.md has the format."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from batjax import codec
from batjax.densities import Space
from batjax.execution import ModelIdentity, Run, Section, alike, settings_of, signature
from batjax.samples import DensitySampleVector, Origin, Result, SampleTable, with_origin
from batjax.verbs.batch._data import Fit
from batjax.verbs.batch._plan import Plan
from batjax.verbs.batch._tasks import Finished, reduced


def _squeezed(value: Any, *, exact: bool = False) -> np.ndarray:
    return np.frombuffer(zlib.compress(codec.dumps(value, exact=exact).encode(), 1), np.uint8)


def _unsqueezed(stored: np.ndarray) -> Any:
    return codec.loads(zlib.decompress(stored.tobytes()))


def _stored_samples(samples: DensitySampleVector | None) -> dict[str, Any] | None:
    if samples is None:
        return None
    origin = codec.dumps(SampleTable.of(samples).origin.stored() | {"algorithm": None})
    return {"samples": [samples.v, samples.logd, samples.weight, samples.info], "origin": origin}


def _samples_from(stored: Mapping[str, Any] | None, algorithm: Any) -> DensitySampleVector | None:
    if not stored or "samples" not in stored:
        return None
    origin = Origin(**codec.loads(stored["origin"]) | {"algorithm": algorithm})
    return with_origin(DensitySampleVector(*stored["samples"]), origin)


def _pack(results: Sequence[Result], given: Any) -> dict[str, Any]:
    # The algorithm that was given comes back as it is, even if it is the user's own.
    algorithms = {id(r.algorithm): r.algorithm for r in results if r.algorithm is not given}
    numbers = {key: number for number, key in enumerate(algorithms)}
    is_samples = [r.samples is not None and r.result is r.samples for r in results]
    about = [
        [numbers.get(id(r.algorithm)), r.seed, r.info, own]
        for r, own in zip(results, is_samples, strict=True)
    ]
    try:
        values = _squeezed(
            [None if own else r.result for r, own in zip(results, is_samples, strict=True)],
            exact=True,
        )
    except TypeError as error:
        error.add_note("With a checkpoint, that is all that an algorithm or `keep` may return.")
        raise
    samples = [_stored_samples(result.samples) for result in results]
    return {
        "about": _squeezed([list(algorithms.values()), about]),
        "values": values,
        "samples": samples if any(samples) else None,
    }


def _as_point(value: Any) -> Any:
    return (
        {name: np.asarray(x)[()] for name, x in value.items()} if isinstance(value, dict) else value
    )


def _unpack(record: Mapping[str, Any], given: Any, *, reduced: bool = False) -> Iterator[Result]:
    if "results" in record:
        yield from (_unpack_format_1(packed, given) for packed in record["results"])
        return
    (algorithms, about), values = _unsqueezed(record["about"]), _unsqueezed(record["values"])
    for (number, seed, info, is_samples), value, stored in zip(
        about, values, record["samples"] or [None] * len(values), strict=True
    ):
        algorithm = given if number is None else algorithms[number]
        samples = _samples_from(stored, algorithm)
        value = samples if is_samples else value if reduced else _as_point(value)
        yield Result(value, algorithm, seed, info, samples=samples)


def _unpack_format_1(packed: Mapping[str, Any], given: Any) -> Result:
    algorithm, seed, info = codec.loads(packed["about"])
    algorithm = given if algorithm is None else algorithm
    samples = _samples_from(packed, algorithm)
    value = samples if packed["result"] is None else _as_point(codec.loads(packed["result"]))
    return Result(value, algorithm, seed, info, samples=samples)


def _are_alike(first: Any, second: Any) -> bool:
    (ours, tree), (theirs, other) = (
        jax.tree.flatten(codec.loads(codec.dumps(x))) for x in (first, second)
    )
    return str(tree) == str(other) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True)
        if np.asarray(a).dtype.kind == np.asarray(b).dtype.kind == "f"
        else np.array_equal(a, b)
        for a, b in zip(ours, theirs, strict=True)
    )


class Store:
    """Refuses a file unless the verb, the algorithm, the model and all its data sets match."""

    def __init__(self, plan: Plan, fits: Sequence[Fit], space: Space, run: Run) -> None:
        self._plan, self._fits, self._saved = plan, fits, Section()
        # The numbers of the fits in each record.
        self.finished: dict[str, list[int]] = {}
        self.wants_witness = False
        if not run.checkpoint:
            return
        # Unlike a single run, finished fits cannot be extended, so every setting counts.
        self._section = run.journal({"verb": plan.verb} | settings_of(plan.algorithm, every=True))
        self._saved = self._section.within("chunks")
        run.journal(ModelIdentity(space, space.value.map), "batch-model")
        for key in self._saved.names():
            record = self._saved.get(key)
            for number, data in zip(record["numbers"], record["data"], strict=True):
                if number < len(fits) and not alike(data, signature(fits[number].data)):
                    raise self._saved.refuse(f"its data set {number} differs from this run's")
            if record.get("reduced") and plan.keep is None:
                raise self._saved.refuse(
                    "it holds only what `keep` made of its fits, and this run has no `keep`"
                )
            self.finished[key] = [int(number) for number in record["numbers"]]
        self._check_keep()

    def _check_keep(self) -> None:
        """A function is known by what it makes of one fit, which the file holds whole."""
        stored, plan = self._section.get("witness"), self._plan
        self.wants_witness = plan.keep is not None and stored is None
        if stored and plan.keep and stored["number"] < len(self._fits):
            (whole,) = _unpack(stored["whole"], plan.algorithm)
            value = reduced(plan, self._fits[stored["number"]], whole).result
            if not _are_alike(value, _unsqueezed(stored["value"])):
                raise self._saved.refuse("its fits were reduced by another `keep`")

    def load(self) -> Iterator[tuple[Fit, Result]]:
        for key, numbers in self.finished.items():
            record = self._saved.get(key)
            is_reduced = bool(record.get("reduced"))
            for number, result in zip(
                numbers, _unpack(record, self._plan.algorithm, reduced=is_reduced), strict=True
            ):
                if number < len(self._fits):
                    fit = self._fits[number]
                    yield fit, result if is_reduced else reduced(self._plan, fit, result)

    def save(self, fits: Sequence[Fit], finished: Finished) -> None:
        if not self._saved:
            return
        given, packed = self._plan.algorithm, _pack(finished.results, self._plan.algorithm)
        if finished.witness and self.wants_witness:
            place, whole = finished.witness
            value = _squeezed(finished.results[place].result)
            self._section.put(
                "witness",
                {"number": fits[place].number, "whole": _pack([whole], given), "value": value},
            )
            self.wants_witness = False
        data = [signature(fit.data) for fit in fits]
        record = {
            "numbers": np.array([fit.number for fit in fits]),
            "data": np.array(data) if len({x.shape for x in data}) == 1 else data,
            "reduced": self._plan.keep is not None,
        }
        self._saved.put(fits[0].number, record | packed)
