"""Keep BLAS to one thread while ours solve. Its own would compete, even while they idle."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_LOCK = threading.Lock()
_LIMIT = contextlib.ExitStack()
_users = 0
"""How many threads are inside `single_threaded`."""


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread.

    The limit holds for the whole process, so the first thread to enter sets it and the last to
    leave lifts it.
    """
    global _users
    with _LOCK:
        if _users == 0:
            _LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if _users == 0:
                _LIMIT.close()


@functools.cache
def _libraries() -> Any:
    """Find the libraries once, since that takes milliseconds."""
    # JAX calls SciPy's BLAS, which threadpoolctl finds only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
