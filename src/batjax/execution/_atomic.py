"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


def _taken(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists already. Pass overwrite=True to replace it.")


def _publish_new(draft: Path, path: Path) -> None:
    try:
        # Unlike a rename, a link fails if another job has taken the name meanwhile.
        os.link(draft, path)
    except OSError:
        if path.exists():
            raise _taken(path) from None
        os.replace(draft, path)  # this file system has no links


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[Path]:
    """Gives a path to write to, which becomes `path` once the block ends without an error."""
    path = Path(path).expanduser().resolve()
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file.")
    if path.exists() and not overwrite:
        raise _taken(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path.name} cannot be written: there is no folder {path.parent}.")
    draft = path.with_name(f".{path.name[:40]}.{secrets.token_hex(6)}.tmp")
    try:
        yield draft
        with open(draft, "rb+") as written:
            os.fsync(written.fileno())
        if overwrite:
            with contextlib.suppress(OSError):
                shutil.copymode(path, draft)
            os.replace(draft, path)
        else:
            _publish_new(draft, path)
    finally:
        draft.unlink(missing_ok=True)
