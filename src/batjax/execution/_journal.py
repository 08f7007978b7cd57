"""The checkpoint file: named records, only ever appended. docs/batch-jobs.md has the format.

A record counts only if its checksum holds, so a job may die at any moment, and saving costs the
same however long the run has been.
"""

import contextlib
import errno
import json
import os
import struct
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from batjax.errors import FileFormatError

VERSION = 2
_MAGIC = b"batjax checkpoint "
_HEADER = _MAGIC + b"%d\n" % VERSION
# The framing is the same. A file gets the new header with its first new record.
_OLDER_HEADERS = (_MAGIC + b"1\n",)
# The lengths of a record's text and of its arrays, and the CRC-32 of both.
_FRAME = struct.Struct("<QQI")
_SECONDS_BETWEEN_SYNCS = 10.0


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _encode(item, arrays) for key, item in value.items()}}
    array = np.asarray(value, order="C")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A checkpoint holds numbers, text, lists and dicts, not {value!r:.80}.")
    arrays.append(array)
    return {"dtype": array.dtype.str, "shape": array.shape}


def _decode(node: Any, data: memoryview, offset: list[int]) -> Any:
    if isinstance(node, list):
        return [_decode(item, data, offset) for item in node]
    if not isinstance(node, dict):
        return node
    if "dict" in node:
        return {key: _decode(item, data, offset) for key, item in node["dict"].items()}
    array = np.frombuffer(data, node["dtype"], int(np.prod(node["shape"])), offset[0])
    offset[0] += array.nbytes
    return array.reshape(node["shape"]).copy()[()]


def _lock(file: BinaryIO, path: Path) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error means a file system without locks, which is no reason to give up.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise FileFormatError(
                f"The checkpoint {path} is in use by a running job. Give each job its own file."
            ) from None


class Journal:
    """Nothing is written before the first `append`. Tuples come back as lists."""

    def __init__(self, path: str | os.PathLike[str], *, first_only: bool = False) -> None:
        self.path = Path(path).expanduser()
        self._places: dict[str, int] = {}
        self._end, self._synced = len(_HEADER), time.monotonic()
        self._file: BinaryIO | None = None
        self._is_older = False
        # Why the file could be opened only for reading.
        self._refusal: OSError | None = None
        if self.path.is_dir() or not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The checkpoint {self.path} must be a file in an existing folder."
            )
        if self.path.exists() and self.path.stat().st_size:
            try:
                self._open("r+b")
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
                    raise
                self._refusal = error
                self._open("rb")
            try:
                self._index(first_only)
            except BaseException:
                self.close()
                raise

    def _open(self, mode: str) -> BinaryIO:
        file: Any = open(self.path, mode, buffering=0)  # noqa: SIM115
        self._file = file
        try:
            _lock(file, self.path)
        except FileFormatError:
            self.close()
            raise
        return file

    def _index(self, first_only: bool) -> None:
        assert self._file
        line = self._file.readline(64)
        self._is_older = line in _OLDER_HEADERS
        if line != _HEADER and not self._is_older:
            what = "is not a batjax checkpoint"
            if line.startswith(_MAGIC):
                what = f"has a newer format than version {VERSION}; upgrade batjax to resume it"
            raise FileFormatError(f"{self.path} {what}. It was left as it is.")
        # Whatever follows a damaged record is computed again.
        while not (first_only and self._places) and (record := self._read(self._end)):
            self._places[record[0]["key"]] = self._end
            self._end = self._file.tell()

    def _read(self, place: int) -> tuple[Any, memoryview] | None:
        assert self._file
        self._file.seek(place)
        frame = self._file.read(_FRAME.size)
        if len(frame) < _FRAME.size:
            return None
        text_size, data_size, checksum = _FRAME.unpack(frame)
        remaining = os.fstat(self._file.fileno()).st_size - self._file.tell()
        if not 0 < text_size <= remaining - data_size:
            return None
        body = self._file.read(text_size + data_size)
        if zlib.crc32(body) != checksum:
            return None
        return json.loads(body[:text_size]), memoryview(body)[text_size:]

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._places))

    def get(self, key: str) -> Any:
        """The latest value under `key`, or None."""
        record = self._read(self._places[key]) if key in self._places else None
        return record and _decode(record[0]["value"], record[1], [0])

    def append(self, key: str, value: Any) -> None:
        """After an `OSError` the file holds all earlier records, and nothing else."""
        arrays: list[np.ndarray] = []
        text = json.dumps({"key": key, "value": _encode(value, arrays)}).encode()
        parts = [memoryview(text), *(array.reshape(-1).view(np.uint8).data for array in arrays)]
        checksum = 0
        for part in parts:
            checksum = zlib.crc32(part, checksum)
        frame = _FRAME.pack(len(text), sum(array.nbytes for array in arrays), checksum)
        file = self._file or self._create()
        if self._refusal:
            raise self._refusal
        try:
            if self._is_older:
                file.seek(0)
                self._is_older = file.write(_HEADER) != len(_HEADER)
            file.truncate(file.seek(self._end))
            for part in (memoryview(frame), *parts):
                while part:
                    part = part[file.write(part) :]
            if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(self._end)
            raise
        self._places[key], self._end = self._end, file.tell()

    def _create(self) -> BinaryIO:
        """An empty file counts as none, so the lock alone decides between two jobs."""
        try:
            self.path.touch()
            file = self._open("r+b")
            if os.fstat(file.fileno()).st_size:
                raise FileFormatError(
                    f"Another job has begun the checkpoint {self.path} since this one started. "
                    "Give each job its own file, or start again to resume that one."
                )
            file.write(_HEADER)
        except OSError as error:
            raise OSError(
                error.errno,
                f"The checkpoint {self.path} cannot be created ({error.strerror}). Choose a "
                "folder that this job may write to, and that has room.",
            ) from None
        return file

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None
