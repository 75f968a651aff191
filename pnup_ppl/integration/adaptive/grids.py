"""Which grids the default rule tries, and for how long."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pnup_ppl.core.errors import SolverError
from pnup_ppl.integration.adaptive.axes import as_axes
from pnup_ppl.integration.adaptive.importance import refine_by_importance
from pnup_ppl.integration.adaptive.products import Check, first_sizes, refine_product
from pnup_ppl.integration.adaptive.solves import Estimate, Solves
from pnup_ppl.quadrature.rules import product
from pnup_ppl.quadrature.variables import Discrete

_GRID_SHARE = 1 / 4
_MOST_IN_VAIN = 12_500
"""Grids may spend that share of the budget, up to so many solves, however slowly they converge."""
_MOST_IN_VAIN_ON_THREE = 1200
"""With three inputs or more, widened Sobol points soon cost less than the next grid."""

_TIGHT_TOL = 5e-5
"""That holds down to this tol, below which a sixth input gets a grid too. The error of a grid falls
much faster than theirs."""

_RIVAL_FACTOR = 10
_RIVAL_RATE = 0.75
"""Past its share, a grid goes on while its error is below 10·n^−0.75, for the n Sobol points that
would then follow.

That is a few times what they reach on a rough response. The rate lies between theirs for a jump in
many inputs, 1/2, and for a smooth response, about 1. The factor was tuned on the problems of
tests/integration/adaptive/suite.py.
"""

# These constants were chosen by judgement.

_FIRST_GRID_SHARE = 2 / 3
"""The most of the budget that the first grid and its checks may take."""
_NODES_FOR_TAILS = 8192
"""The most solves that are spent on tails alone. The bands take about as many."""
AGREEMENT = 3
"""A grid agrees with a better estimate if it lies within this many times the error."""


def best_grid(solves: Solves, tol: float, check: Check, extra: float = 0) -> Estimate | None:
    """Return the first grid within `tol`, or else the last that is worth its solves, if any."""
    grids = worthwhile_grids(solves, tol, check, extra)
    grid = _first_within(tol, grids)
    return _with_tails(grid, grids, solves, tol) if grid is not None and grid.error <= tol else grid


def worthwhile_grids(
    solves: Solves, tol: float, check: Check, extra: float = 0
) -> Iterator[Estimate]:
    """Yield finer and finer grids, until the rest of the budget is better kept for Sobol points.

    They may spend an `extra` number of solves in vain.
    """
    has_three = (
        sum(not isinstance(x, Discrete) for x in solves.inputs.variables()) >= 3
        and tol > _TIGHT_TOL
    )
    in_vain = extra + min(
        _GRID_SHARE * solves.budget, _MOST_IN_VAIN_ON_THREE if has_three else _MOST_IN_VAIN
    )
    for number, grid in enumerate(_grids(solves, tol, check)):
        yield grid
        spent = solves.spent + grid.next_cost
        rivals_sobol = (
            grid.error * min(solves.left, spent / _GRID_SHARE) ** _RIVAL_RATE <= _RIVAL_FACTOR
        )
        # The first grid's error does not yet show how fast the grids converge.
        if not (
            solves.can_afford(grid.next_cost)
            and (spent <= in_vain or rivals_sobol or (number == 0 and not has_three))
        ):
            return


def _grids(solves: Solves, tol: float, check: Check) -> Iterator[Estimate]:
    """Return the refinement that suits the inputs. It is empty if none does."""
    variables = solves.inputs.variables()
    discrete = [variable for variable in variables if isinstance(variable, Discrete)]
    combinations = math.prod(len(variable.atoms) for variable in discrete)
    if len(discrete) == len(variables) and solves.can_afford(combinations):
        return iter([_all_values(solves, discrete)])

    axes = as_axes(variables)
    if axes is None:
        return refine_by_importance(solves)
    start = first_sizes(
        axes, min(_FIRST_GRID_SHARE * solves.left, solves.most_held, 4 * _MOST_IN_VAIN)
    )
    if start is None or len(variables) - len(discrete) > (6 if tol <= _TIGHT_TOL else 5):
        return iter([])
    return refine_product(solves, axes, start, tol, check)


def _all_values(solves: Solves, variables: Sequence[Discrete]) -> Estimate:
    """Solve at every combination of the variables' values, which is exact."""
    nodes = solves.at(*product((variable.atoms, variable.masses) for variable in variables))
    moments = solves.moments(nodes)
    norm = solves.error_norm(moments, nodes)
    return Estimate(nodes, 0.0, "all values", moments, norm, next_cost=0, tail_error=0.0)


def _first_within(tol: float, estimates: Iterator[Estimate]) -> Estimate | None:
    """Return the first estimate within `tol`, or else the last, if there is any."""
    estimate = None
    for estimate in estimates:
        if estimate.error <= tol:
            break
    return estimate


def _with_tails(
    settled: Estimate, grids: Iterator[Estimate], solves: Solves, tol: float
) -> Estimate:
    """Refine a settled grid for its tails, as long as that is cheap and all nodes can be solved.

    A finer grid may also reveal that the settled one was wrong, and is then pursued to the end.
    """
    affordable = min(solves.spent + _NODES_FOR_TAILS, solves.budget)
    latest = settled
    while (settled.tail_error or 0) > tol and solves.spent + latest.next_cost <= affordable:
        try:
            finer = next(grids, None)
        except SolverError:
            break
        if finer is None or finer.nodes.solutions.failed.any():
            break
        latest = finer
        if latest.error <= tol:
            settled = latest
        elif latest.norm(latest.moments.distance(settled.moments)) > AGREEMENT * tol:
            return _first_within(tol, grids) or latest
    return settled
