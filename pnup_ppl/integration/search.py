"""The default rule's work: scout cheaply, and filter few.

1. A pilot run finds how tightly the scout must solve (`scouting.py`).
2. The scout solves at more and more nodes, until their moments have settled (`adaptive/`).
3. A few of those nodes get new weights, under which they keep the moments (`thinning/`).
4. The user's solver, usually the filter, solves these few, and the two solvers check each other
   (`cross_check.py`).

If they disagree, all that is done again with both solvers tighter. If they still disagree, the
user's solver does step 2 alone, and what remains of the disagreement is reported.

The errors of steps 2 to 4 have independent causes, so they are added in squares.
"""

from __future__ import annotations

import collections
import math
from typing import NamedTuple

import numpy as np

from pnup_ppl.core.errors import warn
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution import blas
from pnup_ppl.integration import advice
from pnup_ppl.integration.adaptive.rough_tails import best_tails
from pnup_ppl.integration.adaptive.rule import Adaptive, find_moments
from pnup_ppl.integration.adaptive.solves import Estimate, Solves
from pnup_ppl.integration.cross_check import (
    cross_check,
    first_solver,
    unexplained_difference,
    widening_by,
)
from pnup_ppl.integration.draw_solvers import DrawSolvers
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.fixed_rule import FEWEST_HELD, SolvedRule, check_memory, solve_at_nodes
from pnup_ppl.integration.scouting import SCOUTS_SHARE, Pilot, run_pilot
from pnup_ppl.integration.task import Task
from pnup_ppl.integration.thinning.thin import Thinned, thin
from pnup_ppl.quadrature.rules import Gauss
from pnup_ppl.quadrature.variables import Discrete
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver

_RULES_SHARE = 0.9
"""The share of tol that the search aims for. It leaves √(1 − 0.9²) = 0.44 to the later steps.

By judgement: the search may need many more nodes for a smaller share, and thinning only a few.
"""
_LEAST_ROOM = 0.1
"""The later steps get this share of tol even if the search has used up nearly all of it."""
_LARGEST_LOSS = 0.03
"""However far the search is from converging, the mixture stays this close to what it has found."""
_GROSS_ERROR = 0.1
"""Whoever sets dt or rtol has chosen the solver's accuracy, and `tol` does not cover it. They are
warned only if it errs by this much more than it admits. By judgement: that shows in a plot."""
_SOLVES_PER_FILTER_SOLVE = 16
"""A filter is so much dearer than the scout that it gets only this share of the default budget."""

Counts = collections.Counter[str]
"""The number of solves of each `Solver.kind`."""


class _Found(NamedTuple):
    """Steps 2 and 3, by one solver."""

    solves: Solves
    estimate: Estimate
    thinned: Thinned
    allowed_loss: float


def solve_adaptively(rule: Adaptive, task: Task, keep_components: bool | None) -> SolvedRule:
    variables = task.inputs.variables()
    if variables and not inside_transformation():
        check_memory(FEWEST_HELD, task, keep=True)
        with blas.single_threaded(), np.errstate(all="ignore"):  # An infinite error is reported.
            return _search(rule, task)
    if not all(isinstance(variable, Discrete) for variable in variables):
        raise TypeError(advice.inside_a_transformation(variables))
    # A Gauss rule lists all values of a discrete input, so there is nothing to search for.
    exact = solve_at_nodes(Gauss(1), task, keep_components)
    return exact._replace(error=np.float64(0), converged=np.True_, description="all values")


def _search(rule: Adaptive, task: Task) -> SolvedRule:
    tol, counts = rule.tol, Counts()
    pilot = run_pilot(task, tol)
    if pilot is None:
        return _search_alone(rule, task, None, counts)
    counts["scout"] += pilot.num_solves
    solver = first_solver(task, pilot, tol)

    for attempt in (pilot, pilot.tightened()) if pilot.settled else ():
        found = _find_and_thin(task.with_solver(attempt.scout), tol, rule.max_nodes, counts)
        scouted, unit = found.thinned.nodes, found.estimate.norm.scale
        check = cross_check(
            task.with_solver(solver),
            scouted,
            found.thinned.moments,
            unit=np.where(np.isfinite(unit), unit, pilot.unit),
            tol=max(tol, found.allowed_loss),
            allowed_loss=found.allowed_loss,
        )
        solver = check.solver
        counts[solver.kind] += check.num_solves
        if check.agrees:
            loss = found.thinned.loss
            if solver.has_own_accuracy:
                # The scout's error enters only through the weights that thinning has fitted to it.
                error = math.hypot(found.estimate.error, loss, pilot.error if loss else 0)
            else:
                error = math.hypot(found.estimate.error, max(check.loss, loss), pilot.error)
            solved = _reported(rule, found, check.nodes, solver, max(error, check.widening), counts)
            return solved._replace(
                draw_solvers=DrawSolvers.scouts(attempt), ensemble=found.solves.ensemble
            )
        if check.nodes.solutions.failed.any():
            break  # Only a search by this solver can tell how much weight its failures have.
        unexplained = unexplained_difference(
            task.with_solver(solver), check.nodes, scouted.solutions.mean, pilot.unit
        )
        if solver.has_own_accuracy and unexplained <= tol:
            break  # The user's solver is merely coarse, and a tighter scout would not change that.
    return _search_alone(rule, task, pilot, counts)


def _search_alone(rule: Adaptive, task: Task, pilot: Pilot | None, counts: Counts) -> SolvedRule:
    """Search with the user's solver, and then measure its distance from any scout."""
    solver, tol, budget = task.solver, rule.tol, rule.max_nodes
    if not solver.has_own_accuracy:
        # With no check on its error, it gets as much room below tol as it has below the default.
        rtol = DEFAULT_RTOL * min(tol / Adaptive().tol, 1)
        if pilot is not None:
            rtol = min(rtol, first_solver(task, pilot, tol).rtol)
        solver = solver.with_rtol(rtol)
    if budget == Adaptive().max_nodes:
        budget //= _SOLVES_PER_FILTER_SOLVE
    task = task.with_solver(solver.for_nodes(task.problem.ode, budget))
    found = _find_and_thin(task, tol, budget, counts)
    nodes, moments, unit = found.thinned.nodes, found.thinned.moments, found.estimate.norm.scale
    nodes = nodes._replace(solutions=task.solve(nodes.values))  # The search keeps no covariances.
    counts[solver.kind] += len(nodes.weights)

    disagreement = widening = 0.0
    if pilot is not None:
        unit = np.where(pilot.is_moved, np.minimum(unit, pilot.unit), unit)
        scouted = task.with_solver(pilot.tightened().scout).solve(nodes.values)
        counts["scout"] += len(scouted.mean)
        if (usable := ~scouted.failed).any():
            disagreement = unexplained_difference(
                task, nodes.select(usable), scouted.mean[usable], pilot.unit
            )
    if not solver.has_own_accuracy:
        widening = widening_by(moments, np.zeros_like(moments.numerical), unit)

    error = math.hypot(found.estimate.error, found.thinned.loss)
    solved = _reported(rule, found, nodes, task.solver, error, counts)
    if disagreement > max(tol, _GROSS_ERROR if solver.has_own_accuracy else 0):
        warn(advice.solvers_disagree(solver, disagreement))
    elif widening > tol:
        warn(advice.solver_widens(solver, widening, tol))
    error = np.float64(max(error, widening, 0 if solver.has_own_accuracy else disagreement))
    return solved._replace(
        error=error, converged=error <= tol, draw_solvers=DrawSolvers.alone(task.solver)
    )


def _find_and_thin(task: Task, tol: float, budget: int, counts: Counts) -> _Found:
    solves = Solves(task, budget)
    estimate, guard = find_moments(solves, _RULES_SHARE * tol)
    tails = best_tails(solves, estimate, tol)
    counts[task.solver.kind] += solves.spent
    allowed_loss = _room_after(estimate.error, tol)
    thinned = thin(
        estimate,
        tails,
        [*guard.batches, *estimate.reserves] if estimate.of_inputs else [],
        allowed_loss,
    )
    if thinned.loss > allowed_loss:  # That is reported, and no fault of the solver that comes next.
        allowed_loss += thinned.loss
    if tails is not None and not (tails.is_settled and thinned.keeps_tails):
        estimate = estimate._replace(method=f"{estimate.method} (rough in decayed tails)")
    return _Found(solves, estimate, thinned, allowed_loss)


def _reported(
    rule: Adaptive, found: _Found, nodes: Batch, solver: Solver, error: float, counts: Counts
) -> SolvedRule:
    solves, estimate = found.solves, found.estimate
    if not error <= rule.tol:
        warn(advice.not_converged(rule, error, solves.spent, solves.budget))
    return SolvedRule(
        batch=estimate.outcomes or estimate.nodes,
        thinned=nodes,
        sums=None,
        error=np.float64(error),
        converged=np.bool_(error <= rule.tol),
        num_solves=solves.spent,
        solves_by_kind=counts,
        signed=False,
        description=f"Adaptive(tol={rule.tol:g}) by {estimate.method}",
        solver=solver,
    )


def _room_after(error: float, tol: float) -> float:
    """Return the error that thinning and the solver may add to that of the search."""
    most = math.sqrt(1 - _RULES_SHARE**2)
    if error > tol:
        return max(most * tol, min(most * error, _LARGEST_LOSS))
    left = math.sqrt(max(1 - (error / tol) ** 2 - SCOUTS_SHARE**2, 0))
    return tol * min(max(left, _LEAST_ROOM), most)
