"""`Adaptive`, and the order in which it tries grids and Sobol points."""

from __future__ import annotations

import contextlib
import dataclasses

import numpy as np

from pnup_ppl.core import checks
from pnup_ppl.core.errors import SolverError
from pnup_ppl.integration.adaptive.far_tails import Guard
from pnup_ppl.integration.adaptive.grids import AGREEMENT, best_grid
from pnup_ppl.integration.adaptive.sampling import best_sample
from pnup_ppl.integration.adaptive.solves import Estimate, Solves

MOST_NODES = 100_000_000

_GRIDS_REACH = 1.5
"""A Gauss rule integrates a smooth tail beyond its outer nodes too. By judgement, a solution
belongs to that until it is this many times as far from the mean as any of theirs."""
_LAST_RESORT = 25_000
"""The solves that grids get once Sobol points have failed. It is chosen by judgement."""
_MEANINGFUL_ERROR = 0.1
"""A grid with a larger error has not begun to converge, so that error means little."""


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Refine until the estimated scaled error of mean and standard deviation is below `tol`.

    A cheap solver, the scout, tries products of Gauss rules for a few inputs, and Sobol points for
    more or if those converge too slowly. The filter then solves a few of the nodes, with positive
    weights that keep the moments. It cannot run inside `jit`, `grad` or `vmap`.

    Args:
        tol: The error allowed, in units of each state's largest standard deviation. It covers the
            solver too, unless that has an `rtol` or a `dt` of your own.
        max_nodes: The most nodes to try in all. It stops earlier if they would plainly not suffice.
    """

    tol: float = 1e-3
    max_nodes: int = 1_200_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", checks.positive(self.tol, "Adaptive: tol"))
        most = checks.integer(self.max_nodes, "Adaptive: max_nodes", 1, MOST_NODES)
        object.__setattr__(self, "max_nodes", most)


@np.errstate(all="ignore")  # An infinite error is reported as one.
def find_moments(solves: Solves, tol: float) -> tuple[Estimate, Guard]:
    """Return the first estimate within `tol`, or the best one that the budget allows."""
    guard = Guard(solves)

    def beyond(grid: Estimate) -> float:
        solutions = grid.nodes.survivors().solutions.mean
        ends = np.stack([solutions.min(axis=0), solutions.max(axis=0)])
        return guard.error(grid, _GRIDS_REACH * abs(ends - grid.moments.mean).max(axis=0))

    def checked_grid(extra: float = 0) -> Estimate | None:
        grid = best_grid(solves, tol, beyond, extra)
        if grid is not None and grid.next_cost and grid.polynomial is None and grid.error <= tol:
            return grid._replace(error=max(grid.error, beyond(grid)))
        return grid

    best = grid = checked_grid()
    if best is not None and best.next_cost == 0:  # It lists all values, and is exact.
        return best, guard
    if best is None or best.error > tol:
        sample = best_sample(solves, guard, tol)
        if grid is not None and sample is not None and sample.error > tol and solves.left:
            # A smooth response with heavy tails defeats Sobol points, so the grids may go on.
            with contextlib.suppress(SolverError):  # Their outer nodes need not be solvable.
                finer = checked_grid(solves.spent + min(solves.left, _LAST_RESORT))
                grid = finer if finer is not None and finer.error < grid.error else grid
        best = _better(grid, sample)
    # No error is claimed below the solver's noise, unless that noise is itself near tol.
    noise = float((best.norm.noise / best.norm.scale).max())
    return best._replace(error=max(best.error, min(noise, tol / 2))), guard


def _better(grid: Estimate | None, sobol: Estimate | None) -> Estimate:
    """Prefer an unfinished grid only if its error is smaller and the Sobol points bear it out."""
    if sobol is None:
        assert grid is not None
        return grid
    if grid is None:
        return sobol
    agrees = sobol.norm(grid.moments.distance(sobol.moments)) <= AGREEMENT * sobol.error
    if agrees and grid.error < min(sobol.error, _MEANINGFUL_ERROR):
        return grid
    return sobol
