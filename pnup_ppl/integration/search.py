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
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from pnup_ppl.execution.chunks import FEW_NODES_CHUNK
from pnup_ppl.execution.threads import meanwhile
from pnup_ppl.integration.adaptive.far_draws import best_tails
from pnup_ppl.integration.adaptive.rule import Adaptive, refine
from pnup_ppl.integration.adaptive.solve_cache import Estimate, SolveCache
from pnup_ppl.integration.cross_check import (
    CrossCheck,
    cross_check,
    first_solver,
    unexplained_difference,
    widening_by,
)
from pnup_ppl.integration.draw_solvers import DrawSolvers
from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import Moments
from pnup_ppl.integration.scouting import SCOUTS_SHARE, Pilot, run_pilot
from pnup_ppl.integration.task import Task
from pnup_ppl.integration.thinning.thin import thin
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver

_RULES_SHARE = 0.9
"""The share of tol that the search aims for. It leaves √(1 − 0.9²) = 0.44 to the later steps.

By judgement: the search may need many more nodes for a smaller share, and thinning only a few.
"""
_LEAST_ROOM = 0.1
"""The later steps get this share of tol even if the search has used up nearly all of it."""
_LARGEST_LOSS = 0.03
"""However far the search is from converging, the mixture stays this close to what it has found."""
_SURELY_COMPILING = 0.05
"""If the scout takes this many seconds, it is probably compiling. Then the filter needs compiling
too, and another core does that meanwhile."""


class Search(NamedTuple):
    """The outcome, before anything is judged."""

    rule: Batch
    """All nodes of the rule that was found, failed ones included."""
    nodes: Batch
    """The nodes of the mixture."""
    error: float
    disagreement: float
    """The scaled difference between the two solvers that neither of them accounts for."""
    blur: float
    """The scaled error from a solver of our own choosing that could not be made tight enough."""
    method: str
    cache: SolveCache
    solver: Solver
    """The user's solver, with the rtol that was used."""
    draw_solvers: DrawSolvers
    solves: collections.Counter[str]
    """The number of solves of each `Solver.kind`."""


class _Thinned(NamedTuple):
    """A search and its thinning, by one solver."""

    cache: SolveCache
    estimate: Estimate
    method: str
    rule: Batch
    moments: Moments
    unit: Float[np.ndarray, "d"]
    nodes: Batch
    loss: float
    allowed_loss: float


def search(rule: Adaptive, task: Task) -> Search:
    compile_filter = functools.partial(task.compile, sized_for=FEW_NODES_CHUNK)
    with meanwhile(compile_filter, after=_SURELY_COMPILING) as wait_for_filter:
        return _search(rule, task, run_pilot(task, rule.tol), wait_for_filter)


def _search(
    rule: Adaptive, task: Task, pilot: Pilot | None, wait_for_filter: Callable[[], None]
) -> Search:
    tol = rule.tol
    solves: collections.Counter[str] = collections.Counter()
    if pilot is None or not pilot.settled:
        wait_for_filter()
    if pilot is None:
        return _search_alone(rule, task, None, solves)
    solves[pilot.scout.kind] += pilot.num_solves

    solver = first_solver(task, pilot, tol)
    for pilot_now in (pilot, pilot.tightened()) if pilot.settled else ():
        scout = pilot_now.scout
        found = _refine_and_thin(rule, task.with_solver(scout, sized_for=FEW_NODES_CHUNK))
        solves[scout.kind] += found.cache.spent
        wait_for_filter()
        check = cross_check(
            task.with_solver(solver),
            found.nodes,
            found.moments,
            unit=np.where(np.isfinite(found.unit), found.unit, pilot.unit),
            tol=max(tol, found.allowed_loss),
            allowed_loss=found.allowed_loss,
        )
        solver = check.solver
        solves[solver.kind] += check.num_solves
        if check.agrees:
            return Search(
                rule=found.rule,
                nodes=check.nodes,
                error=_whole_error(found, check, pilot),
                disagreement=0.0,
                blur=0.0,
                method=found.method,
                cache=found.cache,
                solver=solver,
                draw_solvers=DrawSolvers.scouts(pilot_now),
                solves=solves,
            )
        if check.nodes.solutions.failed.any():
            break  # Only a search by this solver can tell how much weight its failures have.
        scouted = found.nodes.solutions.mean
        unexplained = unexplained_difference(
            task.with_solver(solver), check.nodes, scouted, pilot.unit
        )
        if solver.has_own_accuracy and unexplained <= tol:
            break  # The user's solver is merely coarse, and a tighter scout would not change that.
    return _search_alone(rule, task, pilot, solves)


def _whole_error(found: _Thinned, check: CrossCheck, pilot: Pilot) -> float:
    """Add up the errors. `tol` does not cover a solver whose accuracy the user has set."""
    if check.solver.has_own_accuracy:
        # The scout's error enters only through the weights that thinning has fitted to it.
        return math.hypot(found.estimate.error, found.loss, pilot.error if found.loss else 0)
    error = math.hypot(found.estimate.error, max(check.loss, found.loss), pilot.error)
    return max(error, check.widening)


def _search_alone(
    rule: Adaptive, task: Task, pilot: Pilot | None, solves: collections.Counter[str]
) -> Search:
    """Search with the user's solver, and then measure its distance from any scout."""
    solver = task.solver
    if not solver.has_own_accuracy:
        # With no check on its error, it gets as much room below tol as it has below the default.
        rtol = DEFAULT_RTOL * min(rule.tol / Adaptive().tol, 1)
        if pilot is not None:
            rtol = min(rtol, first_solver(task, pilot, rule.tol).rtol)
        solver = solver.with_rtol(rtol)
    found = _refine_and_thin(rule, task.with_solver(solver, sized_for=FEW_NODES_CHUNK))
    solves[solver.kind] += found.cache.spent

    disagreement = blur = 0.0
    unit = found.unit
    if pilot is not None:
        unit = np.where(pilot.is_moved, np.minimum(unit, pilot.unit), unit)
        scout = pilot.tightened().scout
        scouted = task.with_solver(scout).solve(found.nodes.values)
        solves[scout.kind] += len(scouted.mean)
        if not scouted.failed.all():
            usable = ~scouted.failed
            nodes = found.nodes.select(usable)
            disagreement = unexplained_difference(
                task.with_solver(solver), nodes, scouted.mean[usable], pilot.unit
            )
    if not solver.has_own_accuracy:
        blur = widening_by(found.moments, np.zeros_like(found.moments.numerical), unit)
    return Search(
        rule=found.rule,
        nodes=found.nodes,
        error=math.hypot(found.estimate.error, found.loss),
        disagreement=disagreement,
        blur=blur,
        method=found.method,
        cache=found.cache,
        solver=solver,
        draw_solvers=DrawSolvers.alone(solver),
        solves=solves,
    )


def _refine_and_thin(rule: Adaptive, task: Task) -> _Thinned:
    cache = SolveCache(task, rule.max_nodes)
    estimate = refine(cache, _RULES_SHARE * rule.tol)
    whole = cache.batch(estimate.rows, estimate.weights)
    allowed_loss = _room_after(estimate.error, rule.tol)
    tail_norm = cache.tail_norm(estimate.moments, estimate.norm, whole)
    tails = None if tail_norm is None else best_tails(cache, estimate, tail_norm, rule.tol)
    thinned = thin(cache, estimate, whole, tails, allowed_loss)
    method = estimate.method
    if tails is not None and not (tails.is_settled and thinned.keeps_tails):
        method += " (rough in decayed tails)"
    return _Thinned(
        cache=cache,
        estimate=estimate,
        method=method,
        rule=whole,
        moments=thinned.moments,
        unit=estimate.norm.scale,
        nodes=cache.batch(thinned.rows, thinned.weights, whole=True),
        loss=thinned.loss,
        allowed_loss=allowed_loss,
    )


def _room_after(error: float, tol: float) -> float:
    """Return the error that thinning and the solver may add to that of the search."""
    most = math.sqrt(1 - _RULES_SHARE**2)
    if error > tol:
        return max(most * tol, min(most * error, _LARGEST_LOSS))
    left = math.sqrt(max(1 - (error / tol) ** 2 - SCOUTS_SHARE**2, 0))
    return tol * min(max(left, _LEAST_ROOM), most)
