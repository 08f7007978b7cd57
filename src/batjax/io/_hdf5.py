"""Results in HDF5, in the plain layout of BAT.jl. All that batjax adds is in attributes."""

import errno
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from batjax import codec
from batjax.errors import FileFormatError
from batjax.io._damage import blank_chunks, require_sound_heaps, require_sound_storage
from batjax.io._deferring import DeferringFile
from batjax.io._memory import require_memory
from batjax.samples import DensitySampleVector, Origin, Result, SampleTable, with_origin

FORMAT_VERSION = 1
_LIBRARIES = ("jax", "jaxlib", "numpy", "blackjax", "optax", "h5py")
_TEXTS = ("algorithm", "seed", "info", "result", "samples")
_MAX_NESTING = 8
# What some network file systems answer to a lock; Linux gives it no public name.
_ENOTSUPP = 524


def _julia_order(values: np.ndarray) -> np.ndarray:
    """Julia reads the axes in reverse, and wants the sample axis last. This is its own inverse."""
    return values.transpose(0, *range(values.ndim - 1, 0, -1))


def _link_name(name: str) -> str:
    """HDF5 reads "/" and "." as paths, and ends a name at a NUL."""
    escaped = "".join(f"%{ord(char):02X}" if char in "%/\0" else char for char in name)
    return {"": "%", ".": "%2E"}.get(escaped, escaped)


def _checksum(texts: Iterable[Any]) -> int:
    """HDF5 has checksums for numbers, but none for text of variable length."""
    return zlib.crc32(json.dumps([str(text) for text in texts]).encode())


def _verify(node: Any, texts: Iterable[Any]) -> None:
    if "checksum" in node.attrs and node.attrs["checksum"] != _checksum(texts):
        raise ValueError(
            f"the text in {node.name} does not match its checksum. If you changed it on purpose, "
            'drop the attribute "checksum" there'
        )


def _write_column(parent: Any, name: str, values: np.ndarray) -> None:
    import h5py

    attributes: dict[str, Any] = {} if _link_name(name) == name else {"name": json.dumps(name)}
    if values.dtype.kind == "b":
        values, attributes["holds"] = values.astype(np.uint8), "bool"
    elif values.dtype.kind not in "iufc":
        attributes["holds"] = "text" if values.dtype.kind == "U" else "json"
        items = values.ravel().tolist()
        if values.dtype.kind != "U":
            items = [codec.dumps(item, exact=True) for item in items]
        values = np.array(items, h5py.string_dtype()).reshape(values.shape)
    texts = _julia_order(values).ravel() if values.dtype.kind == "O" else ()
    if attributes:
        attributes["checksum"] = _checksum(
            [attributes.get("name"), attributes.get("holds"), *texts]
        )
    options: dict[str, Any] = {}
    if values.size and values.dtype.kind != "O":
        rows = max(1, min(len(values), 2**20 // values[0].nbytes))
        options = {"fletcher32": True, "chunks": (rows, *values.shape[:0:-1])}
        attributes["blank_chunks"] = blank_chunks(values, rows)
    values = np.ascontiguousarray(_julia_order(values))
    if attributes.get("holds") == "bool":
        # Julia takes a field of eight bits for a Bool, and an integer for a number.
        bits = h5py.h5t.STD_B8LE
        dataset = parent.create_dataset(
            _link_name(name), values.shape, h5py.Datatype(bits.copy()), **options
        )
        dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, values, bits)
    else:
        dataset = parent.create_dataset(_link_name(name), data=values, **options)
    dataset.attrs.update(attributes)


def _write_columns(parent: Any, name: str, columns: np.ndarray | Mapping[str, np.ndarray]) -> None:
    if isinstance(columns, np.ndarray):
        _write_column(parent, name, columns)
    elif columns:
        group = parent.create_group(name, track_order=True)
        for key, values in columns.items():
            _write_column(group, key, values)


def write(path: Path, result: Result) -> None:
    from importlib import metadata

    import h5py

    holds_samples = isinstance(result.result, DensitySampleVector)
    samples = result.result if holds_samples else result.samples
    version = import_module("batjax").__version__
    attributes = {
        "batjax_format": FORMAT_VERSION,
        "versions": json.dumps({"batjax": version} | {x: metadata.version(x) for x in _LIBRARIES}),
        "algorithm": codec.dumps(result.algorithm),
        "seed": codec.dumps(result.seed),
        "info": codec.dumps(result.info),
    }
    if not holds_samples:
        attributes["result"] = codec.dumps(result.result, exact=True)
    # Since HDF5 1.8, the headers that hold types and shapes have checksums.
    with (
        DeferringFile(path) as draft,
        h5py.File(draft, "w", libver=("v108", "v108"), track_order=True) as file,
    ):
        if samples is not None:
            attributes["samples"] = codec.dumps(SampleTable.of(samples).origin.stored())
            # BAT.jl knows samples by these members, in this order.
            for name in ("v", "logd", "weight", "info"):
                _write_columns(file, name, getattr(samples, name))
        file.attrs.update(attributes, checksum=_checksum(map(attributes.get, _TEXTS)))


def _member(parent: Any, key: str) -> Any:
    import h5py

    if isinstance(parent.get(key, getlink=True), h5py.ExternalLink):
        raise ValueError(f"{key!r} is a link to another file")
    member = parent[key]
    if isinstance(member, h5py.Dataset) and (member.external or member.is_virtual):
        raise ValueError(f"the data of {member.name} lies in another file")
    return member


def _datasets(node: Any, name: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """The datasets below a group by name; those of nested groups are named "outer.inner"."""
    if not hasattr(node, "keys"):
        yield name, node
        return
    if depth > _MAX_NESTING:
        raise ValueError(f"its groups are nested without end at {node.name}")
    for key in node:
        member = _member(node, key)
        own = json.loads(member.attrs["name"]) if "name" in member.attrs else key
        yield from _datasets(member, f"{name}.{own}" if depth else own, depth + 1)


def _read_column(dataset: Any) -> np.ndarray:
    import h5py

    if not dataset.shape:
        raise ValueError(f"{dataset.name} has no sample axis")
    require_sound_storage(dataset)
    holds, stored_type = dataset.attrs.get("holds"), dataset.id.get_type()
    is_text = h5py.check_string_dtype(dataset.dtype)
    values = dataset.asstr("utf-8")[...] if is_text else np.empty(0)
    _verify(dataset, [dataset.attrs.get("name"), holds, *values.ravel()])
    if stored_type.get_class() == h5py.h5t.BITFIELD and stored_type.get_size() == 1:
        holds = "bool"
    if is_text:
        values = np.frompyfunc(codec.loads, 1, 1)(values) if holds == "json" else values.astype(str)
    elif dataset.dtype.kind in "biufc":
        values = dataset[...].astype(
            bool if holds == "bool" else dataset.dtype.newbyteorder("="), copy=False
        )
    else:
        raise ValueError(f"{dataset.name} holds {dataset.dtype}, not numbers or text")
    blank = dataset.attrs.get("blank_chunks")
    if blank is not None and dataset.chunks and blank_chunks(values, dataset.chunks[0]) > blank:
        raise ValueError(f"a part of {dataset.name} has been overwritten with zeros")
    return np.ascontiguousarray(_julia_order(values))


def _read_samples(path: Path, group: Any) -> DensitySampleVector:
    if missing := [name for name in ("v", "logd", "weight") if name not in group]:
        raise FileFormatError(
            f"{path} holds no samples in {group.name}: it lacks {missing}, and has "
            f"{list(group)[:12]}. If they are in one of these groups, pass group=."
        )
    members = {key: _member(group, key) for key in ("v", "logd", "weight", "info") if key in group}
    found = {key: dict(_datasets(member)) for key, member in members.items()}
    every = [dataset for datasets in found.values() for dataset in datasets.values()]
    require_memory(path, sum(math.prod(x.shape or ()) * x.dtype.itemsize for x in every))
    columns = {key: {n: _read_column(x) for n, x in part.items()} for key, part in found.items()}
    v = columns["v"] if hasattr(members["v"], "keys") else columns["v"][""]
    info = columns.get("info", {})
    if "info" in members and not hasattr(members["info"], "keys"):
        info = {"info": info[""]}
    samples = DensitySampleVector(v, columns["logd"][""], columns["weight"][""], info)
    if "samples" in group.attrs and "batjax_format" in group.attrs:
        stored = codec.loads(group.attrs["samples"])
        origin = Origin(**{key: stored[key] for key in Origin().stored() if key in stored})
        samples = with_origin(samples, origin)
    return samples


def _read_result(path: Path, group: Any) -> Result:
    attributes = group.attrs
    if "batjax_format" not in attributes:
        samples = _read_samples(path, group)
        return Result(samples, samples=samples)
    if attributes["batjax_format"] != FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {attributes['batjax_format']}, but this batjax reads "
            f"version {FORMAT_VERSION}. Upgrade batjax."
        )
    # They come in the order of their making, so one that a user has replaced follows the checksum.
    if [name for name in attributes if name in (*_TEXTS, "checksum")][-1:] == ["checksum"]:
        _verify(group, map(attributes.get, _TEXTS))
    alone = "result" in attributes and "samples" not in attributes
    held = None if alone else _read_samples(path, group)
    algorithm, seed, info = (codec.loads(attributes[key]) for key in ("algorithm", "seed", "info"))
    value = codec.loads(attributes["result"]) if "result" in attributes else held
    return Result(value, algorithm, seed, info, samples=held)


def _open(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _ENOTSUPP):
            raise
    return h5py.File(path, "r", locking=False)


def read(path: Path, group: str | None) -> Result:
    try:
        with _open(path) as file:
            if file.id.get_create_plist().get_sizes()[1] == 8:
                require_sound_heaps(path)
            if group is not None and group not in file:
                raise FileFormatError(f"{path} has no group {group!r}, only {list(file)[:12]}.")
            return _read_result(path, file if group is None else _member(file, group))
    except (PermissionError, BlockingIOError):
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise FileFormatError(
            f"{path} is truncated, damaged, or no HDF5 file of samples: {error}"
        ) from error
