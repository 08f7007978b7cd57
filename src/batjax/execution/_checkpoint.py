"""Checkpoints: one run's file, and the sections in which each stage of the run keeps its work."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from batjax.errors import FileFormatError, warn
from batjax.execution._identity import ModelIdentity, build, changed_setting, settings_of
from batjax.execution._journal import Journal


def opening_record(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What a file says of its run; empty if there is none yet."""
    journal = Journal(path, first_only=True)
    try:
        return journal.get("run") or {}
    finally:
        journal.close()


class Checkpoint:
    """One run's file. It stays untouched until the seed, the settings and the model all match."""

    def __init__(self, path: str | os.PathLike[str], algorithm: Any) -> None:
        self._journal = Journal(path)
        self.on_failure: Callable[[str], None] = warn
        self._settings = settings_of(algorithm)
        self._stored = self._journal.get("run")
        self._vouched: set[str] = set()
        self._writable = True
        # Further entries for the opening record of a new file.
        self.about: dict[str, Any] = {}

    @property
    def nsections(self) -> int:
        """How many stages of this run have begun to use it."""
        return len(self._vouched)

    def refuse(self, reason: str) -> FileFormatError:
        return FileFormatError(
            f"The checkpoint {self._journal.path} belongs to another fit: {reason}. It was left "
            "as it is. Restore the script that wrote it, or give this run another path."
        )

    def settle_seed(self, given: int | None, fresh: int) -> int:
        """The stored seed, unless the file is new."""
        self._seed = fresh if self._stored is None else self._stored["seed"]
        if given not in (None, self._seed):
            raise self.refuse(f"it has seed {self._seed}, but this run has {given}")
        if self._stored and (reason := changed_setting(self._stored["settings"], self._settings)):
            raise self.refuse(reason)
        return self._seed

    def section(self, name: str, identity: ModelIdentity | Mapping[str, Any]) -> "Section":
        """The records of one stage of the run, once `identity` has been checked or stored."""
        key = f"{name}/identity"
        if name not in self._vouched:
            stored = self._journal.get(key)
            if stored is not None:
                if isinstance(identity, ModelIdentity):
                    reason = identity.difference(stored)
                else:
                    reason = changed_setting(stored, identity)
                if reason:
                    raise self.refuse(reason)
            elif reason := self._other_stage(identity):
                raise self.refuse(reason)
            else:
                described = (
                    identity.describe() if isinstance(identity, ModelIdentity) else dict(identity)
                )
                if self._stored is None:
                    self._stored = {"seed": self._seed, "settings": self._settings} | self.about
                    # Failing here, at the very start, costs nothing and so is not softened.
                    self._journal.append("run", self._stored)
                self.save(key, described)
            self._vouched.add(name)
        return Section(self, name)

    def _other_stage(self, identity: ModelIdentity | Mapping[str, Any]) -> str | None:
        """Why a file that began with another stage is not this run's. Releases differ in that."""
        first = next((key for key in self._journal if key.endswith("/identity")), None)
        if self._vouched or first is None:
            return None
        stored = self._journal.get(first)
        if isinstance(identity, ModelIdentity) and stored.get("versions", build()) != build():
            return identity.difference(stored, in_outline=True)
        return "it was written for another verb or another kind of target"

    def load(self, key: str) -> Any:
        return self._journal.get(key)

    def names(self) -> list[str]:
        return list(self._journal)

    def save(self, key: str, value: Any) -> None:
        try:
            if self._writable:
                self._journal.append(key, value)
        except OSError as error:
            self._writable = False
            self.on_failure(
                f"The checkpoint {self._journal.path} could not be written ({error.strerror}). It "
                "holds the run up to that moment, and the run goes on without saving."
            )

    def close(self) -> None:
        self._journal.close()


class Section:
    """Values by key: arrays, numbers and text, in lists and dicts. Without a file it keeps none."""

    def __init__(self, checkpoint: Checkpoint | None = None, name: str = "") -> None:
        self._checkpoint, self._prefix = checkpoint, f"{name}/"

    def __bool__(self) -> bool:
        return self._checkpoint is not None

    def refuse(self, reason: str) -> FileFormatError:
        assert self._checkpoint
        return self._checkpoint.refuse(reason)

    def within(self, *names: object) -> "Section":
        return Section(self._checkpoint, self._prefix + "/".join(map(str, names)))

    def of_this_build(self) -> "Section":
        """For records that only the very code which wrote them can go on from."""
        return self.within(build()) if self else self

    def get(self, key: object) -> Any:
        return self._checkpoint and self._checkpoint.load(f"{self._prefix}{key}")

    def put(self, key: object, value: Any) -> None:
        if self._checkpoint:
            self._checkpoint.save(f"{self._prefix}{key}", value)

    def names(self) -> list[str]:
        every = self._checkpoint.names() if self._checkpoint else []
        return [key.removeprefix(self._prefix) for key in every if key.startswith(self._prefix)]

    def remember(self, key: object, compute: Callable[[], Any]) -> Any:
        """The stored value, or else a new one, which is stored. Tuples may come back as lists."""
        if (value := self.get(key)) is None:
            self.put(key, value := compute())
        return value
