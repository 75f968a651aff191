"""The memory on which machine code runs: one for each job, so that threads share none."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Mapping

import numpy as np

from pnup_ppl.native.code import Array, Code
from pnup_ppl.native.machine import SIGNATURE, MachineCode

Hook = Callable[["Workspace"], None]

_ALIGNMENT = 64
"""The bytes of a cache line. A vector that straddles two takes twice as long to load."""


class Workspace:
    """The arrays of a `Code`, and the buffers and hooks that its directory lists."""

    def __init__(self, code: Code) -> None:
        self._code = code
        self._vectors = np.zeros((0, code.width))
        self._directory = np.zeros(0, np.uint64)
        self._entries: dict[str, tuple[int, int, object]] = {}
        """The address and the length of each, and the object that must outlive the address."""
        self._errors: list[BaseException] = []

    def give(self, entries: Mapping[str, np.ndarray | MachineCode | Hook]) -> None:
        """Equip it for the modules that have been written so far, with all that they list.

        An array that the code writes to must be contiguous float64, or a copy gets the writes.
        """
        for name, entry in entries.items():
            if isinstance(entry, np.ndarray):
                array = np.ascontiguousarray(entry, np.float64) if entry.size else np.zeros(1)
                self._entries[name] = (array.ctypes.data, array.size, array)
            elif isinstance(entry, MachineCode):
                self._entries[name] = (entry.address, 0, entry)
            else:
                hook = SIGNATURE(self._guarded(entry))
                self._entries[name] = (ctypes.cast(hook, ctypes.c_void_p).value or 0, 0, hook)
        listed = [self._entries[name][:2] for name in self._code.directory]
        self._directory = np.array(listed, np.uint64)
        self._fit()

    def run(self, machine_code: MachineCode) -> None:
        """Run the code, and then raise what a hook has raised."""
        if not self._entries:
            raise ValueError("The workspace has been given no buffers, or has been closed")
        machine_code.call(self._vectors.ctypes.data, self._directory.ctypes.data)
        if self._errors:
            raise self._errors.pop()

    def close(self) -> None:
        """Let go of the buffers now. A hook refers back to this, which would delay that."""
        self._entries.clear()

    def __getitem__(self, array: Array) -> np.ndarray:
        """Return a view of an array of reals, with the lanes along the last axis."""
        return self._vectors[array.start : array.start + len(array)]

    def _fit(self) -> None:
        """Make room for the arrays that a later module has added."""
        size, width = self._code.size, self._code.width
        if size > len(self._vectors):
            memory = np.zeros(size * width + _ALIGNMENT)
            skipped = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
            vectors = memory[skipped : skipped + size * width].reshape(size, width)
            vectors[: len(self._vectors)] = self._vectors
            self._vectors = vectors

    def _guarded(self, hook: Hook) -> Callable[[int, int], None]:
        """An exception cannot pass through machine code, so it waits until that has returned."""

        def call(work: int, directory: int) -> None:
            try:
                if not self._errors:
                    hook(self)
            except BaseException as error:
                self._errors.append(error)

        return call
