"""The memory on which machine code runs: one for each job, so that threads share none.

A call of Python costs as much as some hundred steps of a small model. So code that pauses for
Python runs on many *copies* of its arrays. Each runs until it pauses, and one call serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.machine import MachineCode

Service = Callable[["Workspace", Bool[np.ndarray, "copies"]], None]
"""It does what the code has paused for, in the copies that wait for it."""

_ALIGNMENT = 64
"""The bytes of a cache line. A vector that straddles two takes twice as long to load."""
_MOST_BYTES = 2**25
"""By judgement: beyond this, a pause is brief beside the work, which no longer fits a cache."""


class Pause(NamedTuple):
    workspace: Workspace
    service: str
    is_waiting: Bool[np.ndarray, "copies"]


class Workspace:
    """The arrays of a `Code`, and the buffers, hooks and services that it names."""

    def __init__(self, code: Code, num_problems: int = 1) -> None:
        self._code = code
        fitting = _MOST_BYTES // (code.size * code.width * np.dtype(float).itemsize)
        wanted = min(math.ceil(num_problems / code.width), fitting) if code.services else 1
        # A power of two, since XLA compiles a service anew for each number.
        self.copies = 2 ** math.ceil(math.log2(max(wanted, 1)))
        self.num_lanes = self.copies * code.width
        self._vectors = np.zeros((self.copies, 0, code.width))
        self._directory = np.zeros(0, np.uint64)
        self._entries: dict[str, tuple[int, int, object]] = {}
        """The address and the length of each, and the object that must outlive the address."""
        self._services: dict[str, Service] = {}

    def give(self, entries: Mapping[str, np.ndarray | MachineCode | Service]) -> None:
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
                self._services[name] = entry
        listed = [self._entries[name][:2] for name in self._code.directory]
        if self._entries["data"][1] < self._code.slots:
            raise ValueError(f"The code reads {self._code.slots} data, and was given fewer")
        self._directory = np.array(listed, np.uint64)
        self._fit()

    def run(self, machine_code: MachineCode) -> None:
        """Run the code to its end. If a service raises an error, the run cannot be continued."""
        for pause in self.pauses(machine_code):
            self.serve(pause)

    def pauses(self, machine_code: MachineCode) -> Iterator[Pause]:
        """Run the code to its end. Each pause must be served before the next is asked for."""
        if not self._entries:
            raise ValueError("The workspace has been given no buffers")
        first, stride = self._vectors.ctypes.data, self._vectors.strides[0]
        directory, requests = self._directory.ctypes.data, self[self._code.request][:, 0, 0]
        requests[:] = 0
        served = 0
        while True:
            machine_code.call(first, directory, self.copies, stride, served)
            if not requests.any():
                return
            # A few copies that are out of step wait until the others have caught up with them.
            served = 1 + int(np.bincount(requests.astype(int))[1:].argmax())
            yield Pause(self, self._code.services[served - 1], requests == served)

    def serve(self, pause: Pause) -> None:
        self._services[pause.service](self, pause.is_waiting)

    def __getitem__(self, array: Array) -> np.ndarray:
        """Return a view of an array of reals, by copy, by entry and by lane."""
        return self._vectors[:, array.start : array.start + len(array)]

    def _fit(self) -> None:
        """Make room for the arrays that a later module has added."""
        code, old = self._code, self._vectors
        shape = (self.copies, code.size, code.width)
        if shape[1] > old.shape[1]:
            memory = np.zeros(math.prod(shape) + _ALIGNMENT)
            skipped = -memory.ctypes.data % _ALIGNMENT // memory.itemsize
            self._vectors = memory[skipped : skipped + math.prod(shape)].reshape(shape)
            self._vectors[:, : old.shape[1]] = old
            self[code.places][:, 0] = np.arange(self.num_lanes).reshape(self.copies, -1)
            self[code.places][:, 1] = self.num_lanes
