"""Solve a batch of nodes in a plain call, and share the rows of its tables among threads."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core import checks
from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.execution.progress import tracking
from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.at_nodes import AtNodes
from pnup_ppl.solvers.native_loop.cache import kernel_for
from pnup_ppl.solvers.native_loop.filter.method import FilterOptions
from pnup_ppl.solvers.native_loop.kernel import Kernel
from pnup_ppl.solvers.native_loop.measures import KINDS, Watchlist
from pnup_ppl.solvers.native_loop.tables import Ends, Nodes
from pnup_ppl.system.ode import Ode

MOST_NODES = 2048
"""The nodes of a job. For the smallest systems, they take about ten times a bare call."""
_JOB_BYTES = 16 * 2**20
"""The most for a job's states at the output times, which then fit a processor's last cache when
their outputs or moments are computed. By judgement."""
_JOBS_PER_THREAD = 2
"""By judgement: more jobs share the work more evenly, and each costs some Python."""
_SECONDS_FOR_A_THREAD = 1e-3
"""Less work than this is done before a second thread has paid for waking it."""
_NODES_FOR_A_PAUSE = 256
"""Code that pauses for Python keeps so many nodes in one job, since threads take turns there. By
judgement."""


def nodes_per_job(ode: Ode, num_times: int) -> int:
    """Return the most nodes in a job, as a power of two."""
    fitting = max(_JOB_BYTES // (checks.BYTES_PER_FLOAT * num_times * ode.size), 8)
    return min(2 ** int(math.log2(fitting)), MOST_NODES)


def solve_nodes(
    nodes: Nodes,
    chunking: Chunking,
    *,
    watchlist: Watchlist | None = None,
    filter: FilterOptions | None = None,
) -> Ends:
    """Return the outputs at the times of the limits, or else the measures of a watchlist."""
    ode, n, times = nodes.ode, len(nodes.inputs), nodes.limits.times
    tables = {name: np.asarray(x) for name, x in nodes.tables(by_filter=bool(filter)).items()}
    variant = nodes.variant(filter)._replace(is_measuring=watchlist is not None)
    kernel, leaves = kernel_for(Kernel, ode if watchlist else ode.without_outputs(), variant)
    outputs = AtNodes(Ode.outputs, ode, 1) if ode.has_outputs and not watchlist else None

    shape = (len(times.ts), ode.result_size)
    if watchlist is not None:
        tables |= watchlist.tables()
        shape = (len(KINDS), len(watchlist.columns))
    mean, ends = np.empty((n, *shape)), np.empty((n, 4))
    peak, noise = np.empty((2, n, 0 if nodes.stretch is None else ode.size))
    spreads = np.empty((n, *shape, 0 if filter is None else shape[1] if filter.is_dense else 1))
    written = {"results": mean, "ends": ends, "peaks": peak, "noise": noise, "spreads": spreads}
    slopes = AtNodes(Ode.outputs, ode, 1, jacobian=True) if outputs and filter else None

    def solve(rows: slice, report: Callable[[int], None]) -> None:
        own = {name: x if len(x) == 1 else x[rows] for name, x in (tables | written).items()}
        count = len(own["ends"])
        if outputs is not None:
            own["results"] = np.empty((count, len(times.ts), ode.size))
            if filter is not None:
                own["spreads"] = np.empty(
                    (*own["results"].shape, ode.size if filter.is_dense else 1)
                )
        for finished in kernel.run(leaves, own, count):
            report(finished)
        if outputs is not None:
            ts = variant.direction * own["ts"]
            outputs(own["inputs"], ts, own["results"], out=mean[rows])
            _mark_bad_outputs(mean[rows], own["ends"], own["ts"])
        if slopes is not None and filter is not None:
            entries = slopes(own["inputs"], ts, own["results"])
            spreads[rows] = _spread_of_outputs(
                slopes.pattern, entries, own["spreads"], filter.is_dense
            )

    most = chunking.size or nodes_per_job(
        ode, len(times.ts) * (ode.size if filter and filter.is_dense else 1)
    )
    _in_jobs(solve, n, most, kernel)
    return Ends.of(written, nodes, filter)


def _in_jobs(
    solve: Callable[[slice, Callable[[int], None]], None], n: int, most: int, kernel: Kernel
) -> None:
    threads, width = cores(), kernel.code.width
    is_brief = n * kernel.seconds_per_node < _SECONDS_FOR_A_THREAD
    jobs = 1 if threads == 1 or is_brief else _JOBS_PER_THREAD * threads
    if kernel.code.services:
        jobs = min(math.ceil(n / _NODES_FOR_A_PAUSE), threads)
    stride = min(width * math.ceil(n / (width * jobs)), most)

    def run(start: int) -> None:
        counted = 0

        def report(finished: int) -> None:
            nonlocal counted
            progress.stop_if_ended()
            if finished > counted:
                progress.advance(finished - counted)
                counted = finished

        report(0)
        solve(slice(start, start + stride), report)
        report(min(stride, n - start))

    with tracking() as progress:
        progress.expect(n)
        # Once all is compiled, the calling thread can work too, and still notice Ctrl-C.
        for _ in on_threads(
            run, range(0, n, stride), threads, are_brief=kernel.seconds_per_node < math.inf
        ):
            pass


@np.errstate(all="ignore")  # A node that has failed holds arbitrary numbers.
def _spread_of_outputs(
    pattern: Bool[np.ndarray, "k d"],
    entries: Float[np.ndarray, "n T e"],
    spreads: Float[np.ndarray, "n T d #d"],
    is_dense: bool,
) -> Float[np.ndarray, "n T k #k"]:
    """Return G·Σ·Gᵀ, or its diagonal for a diagonal Σ. See `common/outputs.py`."""
    entries[~np.isfinite(entries)] = 0
    rows, columns = np.nonzero(pattern)
    if not is_dense:
        variances = np.zeros((*entries.shape[:2], len(pattern), 1))
        filled, starts = np.unique(rows, return_index=True)
        variances[:, :, filled, 0] = np.add.reduceat(
            entries**2 * spreads[:, :, columns, 0], starts, 2
        )
        return variances
    jacobian = np.zeros((*entries.shape[:2], *pattern.shape))
    jacobian[..., rows, columns] = entries
    covariance = jacobian @ spreads @ jacobian.mT
    own = np.arange(len(pattern))
    covariance[..., own, own] = np.maximum(covariance[..., own, own], 0)
    return (covariance + covariance.mT) / 2


def _mark_bad_outputs(
    values: Float[np.ndarray, "n T k"],
    ends: Float[np.ndarray, "n 4"],
    ts: Float[np.ndarray, "#n T"],
) -> None:
    status, _, reached, _ = ends.T
    values[status >= Status.DIVERGED] = np.nan
    if np.isfinite(values).all():
        return
    is_bad = ~np.isfinite(values).all(axis=2) & (status < Status.DIVERGED)[:, None]
    rows: Int[np.ndarray, "k"] = np.flatnonzero(is_bad.any(axis=1))
    reached[rows] = np.broadcast_to(ts, is_bad.shape)[rows, is_bad[rows].argmax(axis=1)]
    status[rows], values[rows] = Status.BAD_OUTPUT, np.nan
