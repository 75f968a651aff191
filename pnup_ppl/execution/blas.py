"""Keep BLAS to one thread while ours solve a node each. Its own would compete with them."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

_LOCK = threading.Lock()
_LIMIT = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The limit holds for the whole process, so the last thread to leave lifts it."""
    import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be found
    from threadpoolctl import threadpool_limits

    global _users
    with _LOCK:
        if not _users:
            _LIMIT.enter_context(threadpool_limits(1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _LIMIT.close()
