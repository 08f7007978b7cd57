"""A file for HDF5 to write to, which keeps a failure from it."""

import io
from pathlib import Path
from typing import Any


class DeferringFile(io.FileIO):
    """Raises the first error of writing only at the end of its `with` block.

    After a failed write HDF5 cannot close its file, and crashes the process when that ends.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not self._error:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        if self._error:
            raise self._error
