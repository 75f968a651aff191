"""Find how tightly the scout must solve a problem, by a pilot run at a few inputs.

A solver's tolerance bounds the error of one step relative to the state. What matters here is the
error of the whole solve relative to the spread, and that can be any multiple of it. So it is
measured, as the difference between two solves at different tolerances.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.integration.ensemble import REFERENCE_DIGITS, draw_scores, tighten
from pnup_ppl.integration.task import Task
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.scout_solver import TIGHTEST_RTOL, Scout
from pnup_ppl.system import inspection

# These constants were chosen by judgement. tests/integration/test_scouting.py holds the errors that
# they give to closed forms.
_POINTS = 64
_STREAM = 98
"""The stream of the seed from which the points come. No rule and no draw uses it."""
SCOUTS_SHARE = 0.2
"""The scout's scaled error may be this share of tol. The same share of tol is its first rtol."""
_LOOSEST_RTOL = 1e-3
"""Beyond this, the estimate of a step's error is itself unreliable."""
_MOST_STUCK = 1 / 8
"""If the scout runs out of steps at a larger share of the points, it is not used."""
_RESOLVED = 3
"""A spread counts as the inputs' doing if it is this many times the scout's error.

The spread is read off the tighter solve. So it also counts at a third of that error, which is ten
times the error of the tighter solve.
"""
_RTOL_BESIDE_FIXED_STEPS = 1e-7
"""Whoever sets `dt` may want more accuracy than `tol` asks for, so the scout is tight."""
_SMALLEST_SPREAD = 1e-6
"""A state is declared unmoved only once it is solved to this share of its peak.

It has no spread to measure its errors by, so its unit is the one that allows the scout this error.
"""
_FEWEST_AUTONOMOUS_STEPS = 8
"""A field that does not read the time can hide no pulse, and needs no more steps than this."""
_SHARE_OF_LEAST = 0.1
"""A state keeps its relative accuracy down to this share of its least size in the pilot run."""
_DIGITS_OF_A_CLOSER_LOOK = 3
_STEPS_OF_A_CLOSER_LOOK = 1024
"""These are for a scout that has disagreed with the filter, and may have missed a pulse."""


class Pilot(NamedTuple):
    """What the pilot run has found."""

    scout: Scout
    """It is tight enough for draws, unless `settled` is False."""
    settled: bool
    """False if no tolerance was tight enough, as under chaos."""
    error: float
    """The scout's scaled error, as a root mean square over the points."""
    unit: Float[np.ndarray, "d"]
    """The unit of that error: each state's largest std or, if it has none, a share of its size."""
    is_moved: Bool[np.ndarray, "d"]
    """Whether the inputs move a state by more than the scout errs."""
    relative_spread: float
    """The smallest unit, as a share of its state's peak."""
    values: Float[np.ndarray, "n m"]
    means: Float[np.ndarray, "n T d"]
    """The points that could be solved, and their solutions."""
    span: float
    num_solves: int

    def tightened(self) -> Pilot:
        """Return the same with a far tighter scout, which also takes shorter steps."""
        scout = self.scout.tightened(_DIGITS_OF_A_CLOSER_LOOK, self.span)
        max_dt = min(scout.max_dt or 0, self.span / _STEPS_OF_A_CLOSER_LOOK)
        return self._replace(scout=dataclasses.replace(scout, max_dt=max_dt or None))


class _Comparison(NamedTuple):
    """For each state, the largest values over time."""

    error: Float[np.ndarray, "d"]
    peak: Float[np.ndarray, "d"]
    rounding: Float[np.ndarray, "d"]
    """The error that no tolerance can remove."""
    unit: Float[np.ndarray, "d"]
    is_moved: Bool[np.ndarray, "d"]
    has_error: Bool[np.ndarray, "d"]
    """False for a state that is solved exactly, such as a constant one."""


def run_pilot(task: Task, tol: float) -> Pilot | None:
    """Tighten the scout until its error is well below `tol`. Return None if it cannot be used.

    If it gets stuck only once it is tightened, the last run stands, unsettled. The spread that it
    has measured is all that tells the user's solver how tight to be.
    """
    count = len(task.inputs.variables())
    if not count:
        return None
    values = task.values_at(draw_scores(count, 0, _POINTS, task.seed, _STREAM))
    target = SCOUTS_SHARE * tol
    first, pilot = first_scout(task, min(target, _LOOSEST_RTOL)), None

    @functools.cache
    def solve(digits: float) -> tuple[Scout, NodeSolutions]:
        scout = first.tightened(digits, task.span)
        return scout, task.with_solver(scout).solve(values)

    def excess(rough: tuple[Scout, NodeSolutions], fine: tuple[Scout, NodeSolutions]) -> float:
        nonlocal pilot
        (scout, solutions), (_, reference) = rough, fine
        usable = ~solutions.failed & ~reference.failed
        if _is_stuck(reference) or usable.sum() < 2:
            return 0.0
        found = _compare(solutions.mean[usable], reference.mean[usable], target)
        ratio = float(_ratio(found.error, target * found.unit + found.rounding).max())
        noise = tuple(np.minimum(found.error, target * found.unit).tolist())
        if pilot is not None and pilot.settled and ratio > 1:
            return ratio
        pilot = Pilot(
            scout=dataclasses.replace(
                scout, fallback=task.solver, least_noise=noise, is_noise_measured=True
            ),
            settled=ratio <= 1,
            error=float(_ratio(found.error, found.unit).max()),
            unit=found.unit,
            is_moved=found.is_moved,
            relative_spread=float(_ratio(found.unit, found.peak)[found.has_error].min(initial=1)),
            values=values[usable],
            means=reference.mean[usable],
            span=task.span,
            num_solves=_POINTS * solve.cache_info().currsize,
        )
        return ratio

    tighter, reference = solve(REFERENCE_DIGITS)
    if _is_stuck(reference):
        return None
    if not task.solver.has_own_rtol:
        first = first.with_rtol(
            first.rtol, _least_sizes(task.with_solver(tighter), values, reference)
        )
    tighten(solve, excess, most=first.digits_left)
    return pilot


def scaled_difference(
    weights: Float[np.ndarray, "n"],
    squared_differences: Float[np.ndarray, "n T d"],
    unit: Float[np.ndarray, "d"],
) -> float:
    """Return the largest root mean square over the nodes. It bounds the change of mean and std."""
    weights = abs(weights) / abs(weights).sum()
    return float(_ratio(np.sqrt(np.tensordot(weights, squared_differences, 1)), unit).max())


def first_scout(task: Task, rtol: float) -> Scout:
    """Return a scout that keeps to whatever limits the user has set on the solver."""
    solver, problem = task.solver, task.problem
    max_dt = solver.max_dt
    span = task.span
    reads_time = any(map(inspection.reads_time, problem.ode.watching_outputs().watched))
    if max_dt is None and not reads_time and span > 0:
        max_dt = span / _FEWEST_AUTONOMOUS_STEPS
    if solver.has_own_accuracy:
        rtol = min(rtol, solver.rtol if solver.has_own_rtol else _RTOL_BESIDE_FIXED_STEPS)
    return Scout(atol=solver.atol, max_dt=max_dt).with_rtol(max(rtol, TIGHTEST_RTOL))


def _least_sizes(
    task: Task, values: Float[np.ndarray, "n m"], solutions: NodeSolutions
) -> tuple[float, ...]:
    """Return for each state a size well below any that it has at an output.

    A state that starts at zero passes through many decades before its first output. To follow
    them all to rtol would take a stiff model a third of its steps.
    """
    ode = task.problem.ode
    if ode.events:  # These may read a state's digits wherever it is small.
        return ()
    if ode.has_outputs:
        solutions = task.solve_for_states(values)
    sizes = abs(solutions.mean[~solutions.failed]).reshape(-1, ode.size)
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    # An initial value need not be an output, and a small one may be the seed of all later growth.
    times = task.problem.times
    has_all_starts = np.all(times.ts[0] == times.t0) and not ode.has_changes
    return tuple(np.where(np.isfinite(least) & has_all_starts, _SHARE_OF_LEAST * least, 0).tolist())


def _is_stuck(solutions: NodeSolutions) -> bool:
    stuck = np.isin(solutions.status, (Status.OUT_OF_STEPS, Status.STEP_VANISHED))
    return bool(stuck.mean() > _MOST_STUCK or solutions.failed.all())


@np.errstate(over="ignore", invalid="ignore")
def _compare(
    means: Float[np.ndarray, "n T d"], reference: Float[np.ndarray, "n T d"], target: float
) -> _Comparison:
    errors = np.sqrt(((means - reference) ** 2).mean(axis=0))
    sizes = np.sqrt((reference**2).mean(axis=0))
    error, peak = errors.max(axis=0), sizes.max(axis=0)
    spread = reference.std(axis=0).max(axis=0)
    # Where the terms of f cancel, a state may be nothing but the rounding of the others.
    rounding = TIGHTEST_RTOL * peak.max()
    is_clear = spread > _RESOLVED * error + TIGHTEST_RTOL * peak
    is_clear_of_reference = spread > error / _RESOLVED + _RESOLVED * rounding
    # Under narrow priors all points take about the same steps, and their errors are then alike.
    scatter = (means - reference).std(axis=0).max(axis=0)
    is_reproduced = spread > _RESOLVED * (scatter + rounding)
    is_moved = is_clear | is_clear_of_reference | is_reproduced
    if not is_moved.any():
        # Inputs that did nothing would give the very same solutions. So look closer.
        is_moved = spread > _RESOLVED * rounding
    # A state that is only rounding has no size of its own, and no filter could resolve it.
    size = np.where((peak < rounding) & (peak < _RESOLVED * error), peak.max(), peak)
    unit_if_still = (min(_SMALLEST_SPREAD, target) * size + rounding) / target
    return _Comparison(
        error=error,
        peak=peak,
        # An initial value is exact, and excuses no error in a state that has decayed far below it.
        rounding=TIGHTEST_RTOL * np.where(errors > 0, sizes, 0).max(axis=0),
        unit=np.where(is_moved, spread, unit_if_still),
        is_moved=is_moved,
        has_error=error > rounding,
    )


@np.errstate(divide="ignore", invalid="ignore")
def _ratio(size: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Divide, such that zero is within any unit, and NaN is beyond it."""
    return np.where(size == 0, 0, np.nan_to_num(size / unit, nan=np.inf, posinf=np.inf))
