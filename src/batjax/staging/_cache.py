"""A folder for JAX's persistent cache, where the user has set none.

JAX runs whatever that folder holds, writes to it in place, and never mends a damaged entry. So the
folder is private to one user and one kind of processor, and each process first tidies it.
"""

import hashlib
import os
import platform
import re
import stat
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 2**29
# Its time of change is that of the last check for damage.
_CHECKED = "checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_CACHE_FAULT = "Error (reading|writing) persistent compilation cache entry"


def _user_cache() -> Path:
    if os.path.isabs(given := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(given)
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or Path.home())
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _processor() -> str:
    """A name for the instructions that compiled code may use."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(16384).split("\n\n")[0]
        traits = re.findall(r"^(?:model name|flags|Features|CPU part|cpu)\s*:.*", first, re.M)
    except OSError:
        traits = []
    # Without such a list, only this very machine is known to have them.
    name = repr([platform.machine(), traits or platform.node()])
    return hashlib.sha256(name.encode()).hexdigest()[:16]


def _private(folder: Path) -> Path:
    """It is made if need be. An `OSError` if anyone else could put code into it."""
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.stat()
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if hasattr(os, "geteuid") and (status.st_uid != os.geteuid() or is_shared):
        raise PermissionError(folder)
    return folder


def _is_whole(entry: Path) -> bool:
    """JAX compresses by zlib, which has a checksum, unless Zstandard is installed."""
    content = entry.read_bytes()
    try:
        if not content.startswith(_ZSTANDARD):
            zlib.decompress(content)
        elif zstd := sys.modules.get("compression.zstd") or sys.modules.get("zstandard"):
            zstd.decompress(content)
    except Exception:
        return False
    return True


def _files(folder: Path) -> list[tuple[Path, os.stat_result]]:
    """Another job may be deleting some of them."""
    found = []
    for path in folder.glob("*/*-cache"):
        with suppress(OSError):
            found.append((path, path.stat()))
    return found


def tidy(own: Path, most_bytes: int = _MOST_BYTES) -> None:
    """Deletes damaged entries, and beyond `most_bytes` for all processors, those longest unused."""
    marker, total = own / _CHECKED, 0
    checked = marker.stat().st_mtime if marker.exists() else 0.0
    marker.write_bytes(b"")
    by_use = sorted(_files(own.parent), key=lambda x: -max(x[1].st_atime, x[1].st_mtime))
    for path, status in by_use:
        is_new = path.parent == own and max(status.st_mtime, status.st_ctime) >= checked
        with suppress(OSError):
            if total + status.st_size > most_bytes or (is_new and not _is_whole(path)):
                path.unlink()
            else:
                total += status.st_size


def hush_cache_faults() -> None:
    """An entry that another job is writing, or a full disk, costs a compilation and no more."""
    first = warnings.filters[0][1] if warnings.filters else None
    if getattr(first, "pattern", None) != _CACHE_FAULT:
        folder = jax.config.jax_compilation_cache_dir or ""  # type: ignore[attr-defined]
        if os.path.basename(os.path.dirname(folder)) == "batjax":
            warnings.filterwarnings("ignore", _CACHE_FAULT)


def use_cache() -> None:
    config: Any = jax.config
    if config.jax_compilation_cache_dir is not None or not config.jax_enable_compilation_cache:
        return
    try:
        (root := _user_cache()).mkdir(mode=0o700, parents=True, exist_ok=True)
        tidy(folder := _private(_private(root / "batjax") / _processor()))
    except (OSError, RuntimeError):
        return
    config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # A fit's many small programs add up to seconds.
        config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    hush_cache_faults()
