"""A scout that returns measures of the continuous solution in place of its output times.

As a solver it runs wherever the others do: on threads, on Dask, and over the subjects of a plate.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.native_loop.measures import Watchlist
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasuringScout(Scout):
    """Its solutions have a row for each of `measures.KINDS`. It serves plain calls only."""

    columns: tuple[int, ...]
    since: float
    until: float
    """These two increase, as the times in `Times` do."""
    margin: float
    counts_end: bool
    level: float | None
    heading: int
    """`Watchlist` describes these."""

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        times = problem.times._replace(ts=np.array([self.until], problem.ode.dtype))
        problem = dataclasses.replace(problem, ode=problem.ode.watching_outputs(), times=times)
        return super()._solve(problem, inputs, seeds, joint=joint, chunking=chunking)

    def _solve_natively(
        self, ode: Ode, limits: StepLimits, inputs: Float[np.ndarray, "n m"], chunking: Chunking
    ) -> NodeSolutions:
        columns, places = np.unique(np.array(self.columns) % ode.result_size, return_inverse=True)
        level = np.nan if self.level is None else self.level
        watchlist = Watchlist(
            tuple(columns), self.since, self.margin, self.counts_end, level, self.heading
        )
        solutions = self._run(ode, limits, inputs, chunking, watchlist)
        return solutions._replace(mean=solutions.mean[..., places])
