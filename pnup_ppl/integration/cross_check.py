"""Solve the mixture's nodes with the user's solver, and hold the solutions against the scout's."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.core import checks
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import Moments, mixture_moments
from pnup_ppl.integration.scouting import Pilot, scaled_difference
from pnup_ppl.integration.task import Task
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver
from pnup_ppl.solvers.scout_solver import TIGHTEST_RTOL

_RTOL_PER_ERROR = 4
"""The first rtol is this many times the error allowed, relative to the state.

It was measured on Lotka–Volterra and on the models of Raia and Bachmann, where the filter's error
at the outputs is between a tenth and a fiftieth of its rtol.
"""
_LOOSEST_RTOL = 1e-3
"""By judgement: beyond this, the filter saves few steps."""
_MOST_WIDENING = 0.7
"""The share of tol by which the numerical variance may widen a std. By judgement."""
_ATTEMPTS = 3
_MARGIN = 0.6
"""A further attempt aims at this share of what is allowed, so that it is the last."""
_LARGEST_TIGHTENING = 1e3
"""By judgement, one measured error is trusted to predict that of another rtol only so far."""
_ADMITTED_STDS = 10
"""A difference of up to this many of the solver's own standard deviations is no surprise.

By judgement: the paper's solver, of order 1, errs by up to 4.5 of them on Lotka–Volterra.
"""
_VISIBLE_ERROR = 0.01
"""A solver's scaled error below this is lost in the sampling error of a quantile."""


_PROBES = 16


class CrossCheck(NamedTuple):
    """The mixture's nodes as the user's solver has solved them."""

    nodes: Batch
    solver: Solver
    """That solver, with the rtol that was used."""
    loss: float
    """The scaled distance of the mixture's moments from those that the scout has found."""
    widening: float
    """The most by which a numerical variance of our own choosing widens a std. That happens where
    the priors leave no spread and the rule has no error, so it does not add to the other errors."""
    agrees: bool
    num_solves: int


def first_solver(task: Task, pilot: Pilot, tol: float) -> Solver:
    """Return the user's solver. Unless the user has set its rtol, that follows from `tol`."""
    if task.solver.has_own_accuracy:
        return task.solver
    rtol = min(_RTOL_PER_ERROR * tol * pilot.relative_spread, tol, _LOOSEST_RTOL)
    return task.solver.with_rtol(max(rtol, TIGHTEST_RTOL), pilot.scout.least_sizes)


def cross_check(
    task: Task,
    scouted: Batch,
    moments: Moments,
    unit: Float[np.ndarray, "d"],
    *,
    tol: float,
    allowed_loss: float,
) -> CrossCheck:
    """Solve again at the scouted nodes, and tighten an rtol of our own until both agree.

    They agree if their solutions differ by at most `tol`, and the mixture keeps the `moments`.
    """
    solver = task.solver.for_nodes(task.problem.ode, len(scouted.weights) * task.subjects)
    checks.memory(
        len(scouted.weights) * task.with_solver(solver).floats_per_node,
        f"rule: the solutions at the mixture's {len(scouted.weights):,} nodes",
        "use fewer output times, a larger tol, or SparseEK1 in place of EK1",
    )
    for attempt in range(1, _ATTEMPTS + 1):
        solutions = task.with_solver(solver).solve(scouted.values)
        nodes = scouted._replace(solutions=solutions)
        loss = widening = excess = np.inf
        if not solutions.failed.any():
            squares = (solutions.mean - scouted.solutions.mean) ** 2
            found = mixture_moments(nodes.weights, solutions.mean, solutions.variance)
            loss = _distance(found._replace(numerical=moments.numerical), moments, unit)
            # A numerical variance that the user has asked for is part of the answer.
            widening = 0 if solver.has_own_accuracy else widening_by(moments, found.numerical, unit)
            difference = scaled_difference(nodes.weights, squares, unit)
            excess = max(difference / tol, loss / allowed_loss, widening / (_MOST_WIDENING * tol))
        # Our own choice of rtol must not be the cause of a failure or a warning.
        is_troubled = solutions.failed.any() or solutions.doubtful.any()
        is_loosened = solver.rtol > DEFAULT_RTOL or any(solver.least_sizes)
        if is_troubled and not solver.has_own_accuracy and is_loosened:
            rtol = min(solver.rtol, DEFAULT_RTOL)
        elif 1 < excess < np.inf and not solver.has_own_accuracy:
            rtol = solver.rtol * max(_MARGIN / excess, 1 / _LARGEST_TIGHTENING)
        else:
            break
        if attempt < _ATTEMPTS:
            solver = solver.with_rtol(max(rtol, TIGHTEST_RTOL), () if is_troubled else None)
    return CrossCheck(
        nodes=nodes,
        solver=solver,
        loss=loss,
        widening=widening,
        agrees=bool(excess <= 1),
        num_solves=attempt * len(nodes.weights),
    )


def unexplained_difference(
    task: Task, nodes: Batch, scouted: Float[np.ndarray, "n T d"], unit: Float[np.ndarray, "d"]
) -> float:
    """Return by how much the two solvers differ beyond the error that the user's solver admits."""
    means, variances = nodes.solutions.mean, nodes.solutions.variance
    admitted = np.maximum(np.sqrt(variances), task.noise(means, variances)).max(axis=1)
    beyond = np.maximum(abs(means - scouted) - _ADMITTED_STDS * admitted[:, None], 0)
    return scaled_difference(nodes.weights, beyond**2, unit)


def error_is_visible(task: Task, pilot: Pilot) -> bool:
    """Tell whether draws from the user's solver would differ from the scout's."""
    count = min(_PROBES, len(pilot.values))
    solutions = task.solve(pilot.values[:count])
    if solutions.failed.any():
        return True
    squares = (solutions.mean - pilot.means[:count]) ** 2 + solutions.variance
    return scaled_difference(np.ones(count), squares, pilot.unit) > _VISIBLE_ERROR


def widening_by(
    moments: Moments, numerical: Float[np.ndarray, "T d"], unit: Float[np.ndarray, "d"]
) -> float:
    """Return the scaled change of the stds if they had this numerical variance."""
    return _distance(moments._replace(numerical=numerical), moments, unit)


def _distance(one: Moments, other: Moments, unit: Float[np.ndarray, "d"]) -> float:
    return scaled_difference(np.ones(1), one.distance(other)[None] ** 2, unit)
