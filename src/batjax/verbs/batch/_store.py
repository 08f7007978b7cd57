"""Finished fits in a checkpoint: one record for each task. docs/batch-jobs.md has the format."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from batjax import codec
from batjax.densities import Space
from batjax.execution import ModelIdentity, Run, Section, alike, settings_of, signature
from batjax.samples import DensitySampleVector, Origin, Result, SampleTable, with_origin
from batjax.verbs.batch._data import Fit
from batjax.verbs.batch._fingerprints import fingerprint, fingerprints_of
from batjax.verbs.batch._plan import Plan
from batjax.verbs.batch._tasks import KEEP_RAISED, Finished, reduced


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


def _failed_in_keep(record: Mapping[str, Any]) -> list[bool]:
    if not record.get("reduced"):
        return [False] * len(record["numbers"])
    about = _unsqueezed(record["about"])[1]
    return [info.get("error", "").startswith(KEEP_RAISED) for _, _, info, _ in about]


def _same_data(record: Mapping[str, Any], place: int, fit: Fit) -> bool:
    if "hashes" in record:
        return record["hashes"][place] == fingerprint(fit.data)
    # Earlier releases stored a sum over each array.
    return alike(record["data"][place], signature(fit.data))


class Store:
    """Refuses a file unless the verb, the algorithm, the model and all its data sets match.

    A fit is done again if `keep` failed on it, or may have changed since.
    """

    def __init__(self, plan: Plan, fits: Sequence[Fit], space: Space, run: Run) -> None:
        self._plan, self._fits, self._saved = plan, fits, Section()
        # The key of the record that holds each finished fit.
        self.finished: dict[int, str] = {}
        self.wants_witness = False
        if not run.checkpoint:
            return
        # Unlike a single run, finished fits cannot be extended, so every setting counts.
        self._section = run.journal({"verb": plan.verb} | settings_of(plan.algorithm, every=True))
        self._saved = self._section.within("chunks")
        run.journal(ModelIdentity(space, space.value.map), "batch-model")
        self._keep, self._keys = plan.keep and fingerprints_of(plan.keep), set(self._saved.names())
        same_keep = self._check_keep()
        for key in self._saved.names():
            record = self._saved.get(key)
            own = [(at, int(n)) for at, n in enumerate(record["numbers"]) if n < len(fits)]
            for place, number in own:
                if not _same_data(record, place, fits[number]):
                    raise self._saved.refuse(f"its data set {number} differs from this run's")
            if record.get("reduced") and plan.keep is None:
                raise self._saved.refuse(
                    "it holds only what `keep` made of its fits, and this run has no `keep`"
                )
            if same_keep(record.get("keep")):
                failed = _failed_in_keep(record)
                self.finished |= {number: key for place, number in own if not failed[place]}

    def _check_keep(self) -> Callable[[Mapping[str, str] | None], bool]:
        """Refuses a `keep` that makes something else of the one fit which the file holds whole.

        Two may agree on that fit by chance, so it gives a test of the stored fingerprints too.
        """
        stored, plan, present = self._section.get("witness"), self._plan, self._keep or {}
        self.wants_witness = plan.keep is not None and stored is None
        if stored and plan.keep and stored["number"] < len(self._fits):
            (whole,) = _unpack(stored["whole"], plan.algorithm)
            value = reduced(plan, self._fits[stored["number"]], whole).result
            if not _are_alike(value, _unsqueezed(stored["value"])):
                raise self._saved.refuse("its fits were reduced by another `keep`")
            # A variable that the function itself changes, such as a count of calls, is no setting.
            present = dict(present.items() & fingerprints_of(plan.keep).items())
        return lambda theirs: theirs is None or present.items() <= theirs.items()

    def load(self) -> Iterator[tuple[Fit, Result]]:
        for key in dict.fromkeys(self.finished.values()):
            record = self._saved.get(key)
            is_reduced = bool(record.get("reduced"))
            results = _unpack(record, self._plan.algorithm, reduced=is_reduced)
            for number, result in zip(record["numbers"], results, strict=True):
                if self.finished.get(int(number)) == key:
                    fit = self._fits[number]
                    yield fit, result if is_reduced else reduced(self._plan, fit, result)

    def save(self, fits: Sequence[Fit], finished: Finished) -> None:
        if not self._saved:
            return
        given, packed = self._plan.algorithm, _pack(finished.results, self._plan.algorithm)
        if finished.witness:
            place, whole = finished.witness
            value = _squeezed(finished.results[place].result)
            self._section.put(
                "witness",
                {"number": fits[place].number, "whole": _pack([whole], given), "value": value},
            )
        record = {
            "numbers": np.array([fit.number for fit in fits]),
            "hashes": [fingerprint(fit.data) for fit in fits],
            "reduced": self._plan.keep is not None,
            "keep": self._keep,
        }
        # An earlier record that begins with the same fit may hold others that still count.
        key = str(fits[0].number)
        while key in self._keys:
            key += "'"
        self._saved.put(key, record | packed)
