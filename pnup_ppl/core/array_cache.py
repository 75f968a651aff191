"""A cache of arrays that is bounded in bytes, where `functools.lru_cache` counts entries."""

from __future__ import annotations

import collections
import threading
from collections.abc import Callable, Hashable

import numpy as np


class ArrayCache:
    """It keeps the most recently used arrays, read-only, and may be shared among threads."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._arrays: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the array that is kept under `key`, or else compute it."""
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
                return self._arrays[key]
        array = compute()
        array.flags.writeable = False
        if array.nbytes <= self._most_bytes:
            with self._lock:
                self._arrays[key] = array
                while sum(kept.nbytes for kept in self._arrays.values()) > self._most_bytes:
                    self._arrays.popitem(last=False)
        return array
