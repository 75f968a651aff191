"""Draws that are added in doublings, and read without a copy."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import make_read_only
from pnup_ppl.questions.draws.source import FIRST_DRAWS, MOST_DRAWS, Draws

_RESERVED_BYTES = 2**29
"""The most address space that is set aside for later doublings. Chosen by judgement.

It takes no memory until it is written, and it saves moving the earlier draws.
"""
_ALIGNMENT = 64
"""XLA reads a NumPy array in place if it starts at a multiple of this many bytes."""

Solve = Callable[[int, int, Float[np.ndarray, "n T d"]], Float[np.ndarray, "kept m"]]
"""`solve(start, stop, out)` solves at those Sobol points.

It writes the trajectories that it keeps to the first rows of `out`, and returns their inputs.
"""


class GrowingDraws:
    """The draws so far, in one array with room for more. A row never changes once it is kept."""

    def __init__(self, num_inputs: int, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._values = np.empty((0, num_inputs), dtype)
        self._trajectories = np.empty((0, *shape), dtype)
        self._num_kept: dict[int, int] = {}
        """For each size that has been solved, how many of its draws were not dropped."""
        self._lock = threading.RLock()

    def __deepcopy__(self, memo: Any) -> GrowingDraws:
        return self  # The copy of a result would make the very same draws.

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self._num_kept)

    def first(self, size: int, solve: Solve) -> Draws:
        """Return read-only views of the first draws, after solving the doublings that they lack."""
        with self._lock:
            start = max(self._num_kept, default=0)
            while start < size:
                stop = max(2 * start, FIRST_DRAWS)
                self._reserve(size)
                filled = len(self._values)
                values = solve(start, stop, self._trajectories[filled : filled + stop - start])
                self._values = np.concatenate([self._values, values])
                self._num_kept[stop] = len(self._values)
                start = stop
            kept = self._num_kept[size]
            draws = Draws(values=self._values[:kept], trajectories=self._trajectories[:kept])
        make_read_only(draws)
        return draws

    def _reserve(self, size: int) -> None:
        old = self._trajectories
        if size <= len(old):
            return
        bytes_per_draw = max(math.prod(old.shape[1:]) * old.itemsize, 1)
        capacity = max(size, min(MOST_DRAWS, _RESERVED_BYTES // bytes_per_draw))
        new = _aligned_empty((capacity, *old.shape[1:]), old.dtype)
        filled = len(self._values)
        new[:filled] = old[:filled]
        self._trajectories = new


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    num_bytes = math.prod(shape) * dtype.itemsize
    raw = np.empty(num_bytes + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + num_bytes].view(dtype).reshape(shape)
