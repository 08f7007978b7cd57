"""A check, before reading, that a file's data can be held at all."""

import contextlib
import math
import os
from pathlib import Path

from batjax.errors import FileFormatError

# A batch job or a container may have less than the machine.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _LIMIT_FILES:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def require_memory(path: Path, nbytes: float) -> None:
    if nbytes > (memory := _memory()):
        raise FileFormatError(
            f"{path} declares data that needs {nbytes / 1e9:.3g} GB, but there are only "
            f"{memory / 1e9:.3g} GB of memory. It is damaged, or needs a larger machine."
        )
