"""Progress as a bar on a terminal or in a notebook, and as sparse lines in a log file."""

import sys
import time
from typing import Any

_SECONDS_BETWEEN_LINES = 30.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """`show` is True for a bar, False for silence, and None for what suits the output."""

    def __init__(self, show: bool | None, title: str) -> None:
        if show not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, got {show!r}.")
        self._silent = show is not None and not show
        self._as_bar = bool(show) or _is_interactive()
        self._title = title
        self._stage: str | None = None
        self._bar: Any = None
        self._last_line = 0.0
        # When the present stage was first shown, and how much of it was done then.
        self._began = (0.0, 0.0)

    def update(self, stage: str, done: float, total: float | None = None, note: str = "") -> None:
        if self._silent:
            return
        if stage != self._stage:
            self._began = time.monotonic(), done
        if self._as_bar:
            self._draw(stage, done, total, note)
        elif stage != self._stage or time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            count = f"{done:.0f}" + (f" of {total:.0f}" if total else "")
            line = f"{self._title}: {stage}, {count} {note}".rstrip()
            if total and done > self._began[1]:
                pace = (time.monotonic() - self._began[0]) / (done - self._began[1])
                line += f", about {pace * max(total - done, 0):.0f} s left"
            print(line, file=sys.stderr, flush=True)
            self._last_line = time.monotonic()
        self._stage = stage

    def _draw(self, stage: str, done: float, total: float | None, note: str) -> None:
        # The plain bar also works in notebooks, and needs no widget extension there.
        from tqdm import tqdm

        if stage != self._stage:
            self.close()
            self._bar = tqdm(desc=f"{self._title}: {stage}", total=total, leave=False, unit="")
        self._bar.total = total
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = self._stage = None
