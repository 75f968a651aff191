"""A scout that returns measures of the continuous solution in place of its output times.

As a solver it runs wherever the others do: on threads, on Dask, and over the subjects of a plate.
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.execution.chunks import Chunking
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.common.stragglers import Kernel
from pnup_ppl.solvers.scout.measuring import Watchlist, measure_group
from pnup_ppl.solvers.scout.method import IfStiff
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem


@dataclasses.dataclass(frozen=True, kw_only=True)
class MeasuringScout(Scout):
    """Its solutions have a row for each of `measuring.KINDS`. It serves plain calls only."""

    columns: tuple[int, ...]
    since: float
    until: float
    """These two increase, as the times in `Times` do."""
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

    def _kernel(self, if_stiff: IfStiff, ode: Ode, limits: StepLimits) -> Kernel:
        watchlist = Watchlist(
            columns=np.array(self.columns, np.int32),
            since=np.asarray(self.since, ode.dtype),
            counts_end=np.bool_(self.counts_end),
            level=np.asarray(np.nan if self.level is None else self.level, ode.dtype),
            heading=np.asarray(self.heading, ode.dtype),
        )
        return functools.partial(measure_group, if_stiff, ode, limits, watchlist)
