"""Solve a batch of nodes: put all that they need into tables, and share the rows among threads."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core import checks
from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.execution.progress import tracking
from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.solvers.common.breaks import MIN_TIME_SCALE, NUDGE_ROUNDINGS
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.common.tolerance import (
    LOOSEST_TAIL_RTOL,
    ROUNDING_GROWTH,
    SMALLEST_SHARE_OF_PEAK,
    TAIL_RTOL_PER_RTOL,
)
from pnup_ppl.solvers.native_loop.at_nodes import AtNodes
from pnup_ppl.solvers.native_loop.cache import kernel_for
from pnup_ppl.solvers.native_loop.filter.method import FilterOptions
from pnup_ppl.solvers.native_loop.kernel import Kernel
from pnup_ppl.solvers.native_loop.lanes import Settings
from pnup_ppl.solvers.native_loop.loop import Variant
from pnup_ppl.solvers.native_loop.measures import KINDS, Watchlist
from pnup_ppl.solvers.native_loop.schedule import Schedule, schedule_of
from pnup_ppl.solvers.scout.method import IfStiff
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
_NOTHING = np.zeros((1, 0))


class Stretch(NamedTuple):
    """What the search for a steady state asks of a solve, in place of what the ODE says."""

    y0: Float[np.ndarray, "n d"]
    schedule: Schedule
    frozen_time: Float[np.ndarray, "n"] | None
    """If this is given, the user's functions always get this time."""


class Ends(NamedTuple):
    solutions: NodeSolutions
    peak: Float[np.ndarray, "n d"]
    swings: Bool[np.ndarray, "n d"]
    """Only a `Stretch` has these two. See `settling.Stretch`."""


def nodes_per_job(ode: Ode, num_times: int) -> int:
    """Return the most nodes in a job, as a power of two."""
    fitting = max(_JOB_BYTES // (checks.BYTES_PER_FLOAT * num_times * ode.size), 8)
    return min(2 ** int(math.log2(fitting)), MOST_NODES)


def solve_nodes(
    ode: Ode,
    limits: StepLimits,
    inputs: Float[np.ndarray, "n m"],
    chunking: Chunking,
    *,
    if_stiff: IfStiff,
    watchlist: Watchlist | None = None,
    stretch: Stretch | None = None,
    filter: FilterOptions | None = None,
) -> Ends:
    """Return the outputs at `limits.times`, or else the measures of a watchlist."""
    n, times, direction = len(inputs), limits.times, int(limits.times.direction)
    tables = _tables(ode, limits, np.asarray(inputs), if_stiff, stretch)
    variant = Variant(direction, tables["schedule"].shape[1] > 1, watchlist is not None, filter)
    kernel, leaves = kernel_for(Kernel, ode if watchlist else ode.without_outputs(), variant)
    outputs = AtNodes(Ode.outputs, ode, 1) if ode.has_outputs and not watchlist else None

    shape = (len(times.ts), ode.result_size)
    if watchlist is not None:
        tables |= watchlist.tables()
        shape = (len(KINDS), len(watchlist.columns))
    mean, ends = np.empty((n, *shape)), np.empty((n, 4))
    peak, noise = np.empty((2, n, 0 if stretch is None else ode.size))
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
            ts = direction * own["ts"]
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
    status, num_steps, reached, stiff = ends.T
    spreads = spreads.astype(ode.dtype, copy=False)
    variance = covariance = None
    if filter is not None:
        covariance = spreads if filter.is_dense else None
        variance = spreads.diagonal(axis1=2, axis2=3).copy() if filter.is_dense else spreads[..., 0]
    solutions = NodeSolutions(
        mean=mean.astype(ode.dtype, copy=False),
        variance=variance,
        covariance=covariance,
        diffusion=None,
        num_steps=num_steps.astype(int),
        status=status.astype(int),
        time_reached=(direction * reached).astype(ode.dtype),
        draw=None,
        stiff=None if filter else stiff > 0,
    )
    return Ends(solutions, peak, noise > 0)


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


def _tables(
    ode: Ode, limits: StepLimits, inputs: np.ndarray, if_stiff: IfStiff, stretch: Stretch | None
) -> dict[str, np.ndarray]:
    """Each has a row for each node, or one row for all."""
    times, tolerances, parts = limits.times, limits.tolerances, ode.split(inputs)
    y0 = parts.y0 if stretch is None else stretch.y0
    frozen_time = None if stretch is None else stretch.frozen_time
    eps = float(np.finfo(ode.dtype).eps)
    schedule = schedule_of(ode, parts.own) if stretch is None else stretch.schedule
    nudge = NUDGE_ROUNDINGS * eps * np.maximum(abs(times.t0), MIN_TIME_SCALE * times.span)
    table, are_times = schedule.in_order(times, earliest=times.t0 - nudge)
    changes_backward = times.direction < 0 and (ode.has_changes or ode.effect_program is not None)

    atol, rtol_of_tails = tolerances.atol, float(tolerances.rtol_of_tails)
    settings = {
        "t0": times.t0,
        "end": times.end,
        "epsilon": times.epsilon,
        "origin": 0.0 if frozen_time is None else frozen_time,
        "pace": times.direction if frozen_time is None else 0.0,
        "is_valid": times.valid & are_times & (not changes_backward),
        "is_y0_given": y0 is not None,
        "num_times": len(times.ts),
        "num_jumps": table.shape[1],
        "max_dt": limits.max_dt,
        "max_steps": limits.max_steps,
        "rtol": max(float(tolerances.rtol), ROUNDING_GROWTH * eps),
        "tail_rtol": min(TAIL_RTOL_PER_RTOL * rtol_of_tails, LOOSEST_TAIL_RTOL),
        "atol_per_peak": SMALLEST_SHARE_OF_PEAK * rtol_of_tails if atol is None else 0.0,
        "starts_stiff": if_stiff == "assume",
        "may_turn_stiff": if_stiff == "switch",
        "wants_peaks": stretch is not None,
    }
    fixed = np.atleast_2d((tolerances.rtol * tolerances.least_sizes if atol is None else atol).T)
    return {
        "settings": Settings.table(settings),
        "inputs": parts.own,
        "ts": np.ascontiguousarray(np.atleast_2d(np.asarray(times.ts).T), float),
        "atol": fixed + np.zeros(ode.size),
        "y0": _NOTHING if y0 is None else y0,
        "steady states": _NOTHING if parts.steady_states is None else parts.steady_states,
        "schedule": table,
    }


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
