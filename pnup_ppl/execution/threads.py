"""Run jobs on a thread for each core. JAX and NumPy release the interpreter while they compute."""

from __future__ import annotations

import collections
import contextvars
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from pnup_ppl.precision import is_double

Job = TypeVar("Job")
Result = TypeVar("Result")

_ALONE = contextvars.ContextVar("alone", default=False)
_AHEAD = 8
"""Jobs started for each thread beyond the oldest unfinished one, so a slow job stalls no other."""


def cores() -> int:
    """Return how many threads the caller may start: one, if it is itself among several."""
    if _ALONE.get():
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_alone(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call a function that must start no threads."""
    token = _ALONE.set(True)
    try:
        return function(*arguments)
    finally:
        _ALONE.reset(token)


def on_threads(
    function: Callable[[Job], Result], jobs: Iterable[Job], threads: int
) -> Iterator[Result]:
    """Yield the results in order.

    The calling thread only waits, so that Ctrl-C reaches it even during a long compiled call.
    """
    if _ALONE.get():
        yield from map(function, jobs)
        return
    double, device = is_double(), jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(job: Job) -> Result:
        with jax.enable_x64(double), jax.default_device(device):  # both are local to a thread
            return run_alone(function, job)

    pool = ThreadPoolExecutor(threads, "pnup_ppl")
    try:
        futures = (pool.submit(contextvars.copy_context().run, run, job) for job in jobs)
        yield from in_order(futures, _AHEAD * threads)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_order(futures: Iterator[Any], most: int) -> Iterator[Any]:
    """Yield the results of futures that start when they are drawn, with few under way at once."""
    started = collections.deque(itertools.islice(futures, most))
    try:
        while started:
            result = started[0].result()
            started.popleft()
            started.extend(itertools.islice(futures, 1))
            yield result
    finally:
        for future in started:
            future.cancel()
