"""Count the solves of one call, show a bar if they take long, and stop them when the call ends."""

from __future__ import annotations

import contextlib
import contextvars
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

QUIET_SECONDS = 2.0
"""How long solves go on without a bar, from the first one's end. So compilation does not count."""
_LONGEST_SILENCE = 15.0


class Progress:
    """Any thread may report to it. `show` is None to leave the choice to the run's length."""

    def __init__(self, show: bool | None) -> None:
        self._show, self._lock = show, threading.Lock()
        self._done = self._total = 0
        self._due = time.monotonic() + _LONGEST_SILENCE
        self._bar: Any = None
        self._ended = False

    def expect(self, solves: int) -> None:
        """Announce solves, unless they are part of those announced already."""
        with self._lock:
            self._total = max(self._total, self._done + solves)

    def stop_if_ended(self) -> None:
        """Raise in a thread that has outlived its call, as after Ctrl-C."""
        if self._ended:
            raise CancelledError

    def advance(self, solves: int) -> None:
        """Count finished solves."""
        with self._lock:
            self.stop_if_ended()
            now = time.monotonic()
            self._done, self._due = self._done + solves, min(self._due, now + QUIET_SECONDS)
            if self._bar is not None:
                self._bar.total = max(self._total, self._done)
                self._bar.update(solves)
            elif self._show or (self._show is None and now >= self._due and _is_watched()):
                self._bar = _new_bar(self._done, max(self._total, self._done), bool(self._show))

    def end(self) -> None:
        with self._lock:
            self._ended = True
            if self._bar is not None:
                self._bar.close()


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def tracking(show: bool | None = False) -> Iterator[Progress]:
    """Yield the progress of the call that is under way, or else begin one."""
    if (progress := _CURRENT.get()) is not None:
        yield progress
        return
    token = _CURRENT.set(progress := Progress(show))
    try:
        yield progress
    finally:
        _CURRENT.reset(token)
        progress.end()


def _is_watched() -> bool:
    """Tell a terminal or a notebook from a log file."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _new_bar(done: int, total: int, leave: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, a notebook gets a bar of text
        from tqdm.auto import tqdm

    return tqdm(
        desc="pnup_ppl", initial=done, total=total, unit=" solves", unit_scale=True, leave=leave
    )
