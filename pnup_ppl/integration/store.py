"""The results at the first points of a sequence. They are added in doublings, and never copied."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import make_read_only

FIRST_DRAWS = 4096
MOST_DRAWS = 32768
"""A question starts from the first number of points, and by default doubles it up to the second."""

_RESERVED_BYTES = 2**29
"""The most address space that is set aside for later doublings. It takes no memory until it is
written, and it saves moving the earlier rows."""
_ALIGNMENT = 64
"""XLA reads a NumPy array in place if it starts at a multiple of this many bytes."""

Record = TypeVar("Record")
"""A pytree with a row for each point, such as its inputs and how its solve has ended."""


class Store(Generic[Record]):
    """`fill(start, stop, out)` writes those points' results to `out`, and returns their record.

    It may leave points out, and then fills only the first rows.
    """

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, fill: Callable[[int, int, np.ndarray], Record]
    ) -> None:
        self._fill = fill
        self._results = np.empty((0, *shape), dtype)
        self._record: Any = None
        self._num_rows = {0: 0}
        """For each number of points that has been reached, how many rows they have left."""
        self._lock = threading.RLock()

    @property
    def size(self) -> int:
        return max(self._num_rows)

    def first(self, size: int) -> tuple[Float[np.ndarray, "n ..."], Record]:
        """Return read-only views. Each doubling is filled alone, whatever is asked for first."""
        with self._lock:
            while (start := self.size) < size:
                stop, filled = max(2 * start, min(size, FIRST_DRAWS)), self._num_rows[start]
                self._reserve(max(size, stop), filled)
                record = self._fill(start, stop, self._results[filled : filled + stop - start])
                if start:
                    record = jax.tree.map(lambda *x: np.concatenate(x), self._record, record)
                self._record, self._num_rows[stop] = record, len(jax.tree.leaves(record)[0])
            rows = self._num_rows.get(size, size)
            found = jax.tree.map(lambda x: x[:rows], (self._results, self._record))
        make_read_only(found)
        return found

    def _reserve(self, size: int, filled: int) -> None:
        old = self._results
        if size > len(old):
            row_bytes = max(math.prod(old.shape[1:]) * old.itemsize, 1)
            rows = max(size, min(MOST_DRAWS, _RESERVED_BYTES // row_bytes))
            raw = np.empty(rows * row_bytes + _ALIGNMENT, np.uint8)
            offset = -raw.ctypes.data % _ALIGNMENT
            self._results = np.ndarray((rows, *old.shape[1:]), old.dtype, raw, offset)
            self._results[:filled] = old[:filled]
