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
"""How long solves go on without a bar, from the first one's end. So compilation does not count.

Chosen by judgement, so that a short call shows none.
"""
_LONGEST_SILENCE = 15.0
"""After this many seconds in all, the next finished solve shows the bar. Chosen by judgement."""


class Progress:
    """The count of one call's solves. Any thread may report to it.

    Args:
        show: Whether to show a bar. None leaves that to the length of the run.
        within: The progress of an outer call, whose end stops these solves too.
        unit: What the bar says that it counts.
    """

    def __init__(
        self, show: bool | None, within: Progress | None = None, unit: str = "solves"
    ) -> None:
        self._unit = unit
        self._show = show
        self._within = within
        self._lock = threading.Lock()
        self._done = 0
        self._total = 0
        self._bar_due_at = time.monotonic() + _LONGEST_SILENCE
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
        if self._within is not None:
            self._within.stop_if_ended()

    def advance(self, solves: int) -> None:
        """Count finished solves."""
        with self._lock:
            self.stop_if_ended()
            now = time.monotonic()
            self._done += solves
            self._bar_due_at = min(self._bar_due_at, now + QUIET_SECONDS)
            total = max(self._total, self._done)
            if self._bar is not None:
                self._bar.total = total
                self._bar.update(solves)
            elif self._wants_bar(now):
                self._bar = _new_bar(self._done, total, self._unit, leave=bool(self._show))

    def _wants_bar(self, now: float) -> bool:
        if self._show is None:
            return now >= self._bar_due_at and _is_watched()
        return self._show

    def end(self) -> None:
        """Close the bar, and make the threads that still report to this call stop."""
        with self._lock:
            self._ended = True
            if self._bar is not None:
                self._bar.close()


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def tracking(show: bool | None = False) -> Iterator[Progress]:
    """Yield the progress of the call that is under way, or else begin one."""
    progress = _CURRENT.get()
    if progress is not None:
        yield progress
        return
    progress = Progress(show)
    token = _CURRENT.set(progress)
    try:
        yield progress
    finally:
        _CURRENT.reset(token)
        progress.end()


@contextlib.contextmanager
def uncounted() -> Iterator[None]:
    """Leave the solves in here out of the count. They still stop when their call has ended."""
    token = _CURRENT.set(Progress(show=False, within=_CURRENT.get()))
    try:
        yield
    finally:
        progress = _CURRENT.get()
        _CURRENT.reset(token)
        assert progress is not None
        progress.end()


def _is_watched() -> bool:
    """Tell a terminal or a notebook from a log file."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _new_bar(done: int, total: int, unit: str, *, leave: bool) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and draws a bar of text.
        from tqdm.auto import tqdm

    return tqdm(
        desc="pnup_ppl",
        initial=done,
        total=total,
        unit=f" {unit}",
        unit_scale=unit == "solves",
        leave=leave,
    )
