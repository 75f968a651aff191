"""Run jobs on a thread for each core. JAX and NumPy release the interpreter while they compute."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import functools
import itertools
import operator
import os
import queue
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

from pnup_ppl.core import compat
from pnup_ppl.execution import exiting

Job = TypeVar("Job")
Result = TypeVar("Result")

_ALONE = contextvars.ContextVar("alone", default=False)
"""Whether this thread is one of several already, and so must start no others."""
_JOBS_PER_THREAD = 8
"""How many jobs are under way for each thread, counted from the oldest unfinished one.

Chosen by judgement: with more, a slow job stalls the others less, but more results wait in memory.
"""
_GRACE_SECONDS = 0.5
"""How long a call that ends waits for its threads. Chosen by judgement, to keep Ctrl-C prompt."""
_IDLE: list[queue.SimpleQueue[Any]] = []
"""The inboxes of the threads that wait for work. To start one takes as long as a small solve."""
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_IDLE.clear)
_CONTEXTS_OF_JOBS: set[Hashable] = set()
"""The JAX settings under which our threads have worked. A caller with any others, such as
`jax.disable_jit`, takes no job itself, since it would not find what they have compiled."""


class _ThreadPool:
    """The threads of one call. They come from `_IDLE` if it has any, and go back there.

    They are daemons. So unlike `ThreadPoolExecutor`, this lets Python exit while a compiled call is
    still running. `exiting` sees to it that this is safe.
    """

    def __init__(self, size: int, *, caller_helps: bool) -> None:
        """A caller that helps counts as the first thread, so a single job wakes no other."""
        self._size = size
        self._caller_helps = caller_helps
        self._num_jobs = 0
        self._finished: list[threading.Lock] = []
        # Each item is a job with its future, or None to tell all threads to leave.
        self._queue: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(self, job: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._queue.put((job, future))
        self._num_jobs += 1
        if self._caller_helps < self._num_jobs <= self._size:
            # The thread inherits the caller's context variables, such as the call's progress.
            work = functools.partial(contextvars.copy_context().run, self._work)
            self._finished.append(_hand_to_thread(work))
        return future

    def result_of(self, future: Future[Result]) -> Result:
        """Wait for a job's result. A caller that helps takes the next jobs meanwhile."""
        with contextlib.suppress(queue.Empty):
            while self._caller_helps and not future.done():
                _carry_out(*self._queue.get_nowait(), catching=Exception)
        return future.result()

    def close(self) -> None:
        self._queue.put(None)
        deadline = time.monotonic() + _GRACE_SECONDS
        for finished in self._finished:
            finished.acquire(timeout=max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        for job, future in iter(self._queue.get, None):
            _carry_out(job, future, catching=BaseException)
        self._queue.put(None)  # for the next thread


def _carry_out(
    job: Callable[[], Result], future: Future[Result], *, catching: type[BaseException]
) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(job())
        except catching as error:
            future.set_exception(error)


def _hand_to_thread(work: Callable[[], None]) -> threading.Lock:
    """Start the work on a thread, and return a lock that is released when it ends."""
    try:
        inbox = _IDLE.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), daemon=True).start()
    finished = threading.Lock()
    finished.acquire()
    inbox.put((work, finished))
    return finished


def _serve(inbox: queue.SimpleQueue[Any]) -> None:
    while True:
        work, finished = inbox.get()
        work()
        del work  # An idle thread must keep no result alive.
        _IDLE.append(inbox)
        finished.release()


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
    function: Callable[[Job], Result], jobs: Iterable[Job], threads: int, *, are_brief: bool = False
) -> Iterator[Result]:
    """Yield the results in order.

    The calling thread only waits, so that Ctrl-C reaches it even during a long compiled call. But
    to wake a thread and be woken by it takes longer than the scout takes for a hundred nodes. So if
    the jobs `are_brief`, the caller is one of the threads.
    """
    if _ALONE.get():
        yield from map(function, jobs)
        return
    run = _as_in_this_thread(function)
    caller_helps = are_brief and compat.cache_context() in _CONTEXTS_OF_JOBS
    with contextlib.closing(_ThreadPool(threads, caller_helps=caller_helps)) as pool:
        futures = (pool.submit(functools.partial(run, job)) for job in jobs)
        yield from in_order(futures, _JOBS_PER_THREAD * threads, pool.result_of)


def _as_in_this_thread(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return a function for another thread, which has JAX's present settings and starts no more."""
    settings = compat.thread_settings()

    def run(*arguments: Any) -> Result:
        with exiting.job(), contextlib.ExitStack() as stack:
            for setting, value in settings:
                stack.enter_context(setting(value))
            _CONTEXTS_OF_JOBS.add(compat.cache_context())
            return run_alone(function, *arguments)

    return run


def in_order(
    futures: Iterator[Any],
    most: int,
    result_of: Callable[[Any], Any] = operator.methodcaller("result"),
) -> Iterator[Any]:
    """Yield the futures' results in order, with at most `most` under way at once.

    `futures` must be lazy, so that a job starts only when its future is taken from it.
    """
    started = collections.deque(itertools.islice(futures, most))
    try:
        while started:
            # The oldest stays listed while we wait, so that an interrupt cancels it as well.
            result = result_of(started[0])
            started.popleft()
            started.extend(itertools.islice(futures, 1))
            yield result
    finally:
        for future in started:
            future.cancel()
