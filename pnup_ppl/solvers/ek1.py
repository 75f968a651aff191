"""The EK1 solver: its options, its grid and its batches."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl import checks
from pnup_ppl.arrays import Numeric, is_traced
from pnup_ppl.execution.chunks import map_in_chunks
from pnup_ppl.precision import inside_transformation
from pnup_ppl.solvers import grid as grids
from pnup_ppl.solvers.grid import Grid
from pnup_ppl.solvers.interface import Ode, Paths, Status, Times
from pnup_ppl.solvers.kernel import solve_chunk
from pnup_ppl.solvers.refinement import (
    STEP_COUNTS,
    TRACED_STEP_COUNT,
    Tolerance,
    fail_unresolved,
    refine,
)
from pnup_ppl.solvers.smoothing import floats_per_step
from pnup_ppl.solvers.wiener import IntegratedWiener


@dataclasses.dataclass(frozen=True)
class EK1:
    """An extended Kalman filter for ODEs that linearises the field with its exact Jacobian.

    Args:
        order: The number of derivatives in the integrated Wiener prior, from 1 to 8.
        dt: The step. The grid is t0 + k·dt with its last step shortened; output times never move
            it. With None, the number of equal steps grows until the error meets `rtol` and `atol`.
        rtol: The tolerance relative to each state's largest magnitude. Unused if dt is given.
        atol: The absolute tolerance, added to the relative one. Unused if dt is given.
        smooth: Condition each output on the whole grid, not only on its past.
        max_steps: The largest number of steps to accept.
    """

    order: int = 4
    dt: float | None = None
    rtol: float = 1e-6
    atol: float = 0.0
    smooth: bool = False
    max_steps: int = dataclasses.field(default=1_000_000, kw_only=True)

    def __post_init__(self) -> None:
        checks.choice(self.smooth, "smooth", (False, True))
        checked = {
            "order": checks.integer(self.order, "order", 1, 8),
            "dt": None if self.dt is None else checks.positive(self.dt, "dt"),
            "rtol": checks.positive(self.rtol, "rtol"),
            "atol": checks.positive(self.atol, "atol", or_zero=True),
            "smooth": bool(self.smooth),
            "max_steps": checks.integer(self.max_steps, "max_steps", 2, 2**30),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def summary(self) -> str:
        """Return the options that shaped a result."""
        steps = f"rtol={self.rtol:g}" if self.dt is None else f"dt={self.dt:g}"
        return f"EK1(order={self.order}, {steps}{', smooth=True' if self.smooth else ''})"

    def solve(
        self,
        ode: Ode,
        times: Times,
        inputs: Float[Numeric, "n m"],
        weights: Float[Numeric, "n"],
        *,
        share: float = 0.0,
    ) -> tuple[Grid, Paths]:
        """Choose a grid and solve every node on it.

        Without a dt, `weights` say whose error matters, and `share` widens the tolerance by that
        share of the spread between the nodes.
        """
        tolerance = Tolerance(self.rtol, self.atol, share)
        if self.dt is not None:
            grid = grids.with_step(times, self.dt, self.max_steps)
        elif inside_transformation():
            grid = grids.with_count(times, min(TRACED_STEP_COUNT, self.max_steps))
            return grid, fail_unresolved(self._run(grid, ode, inputs), tolerance)
        else:
            # The filter compiles once for all step counts; the smoother would for each.
            forward = dataclasses.replace(self, smooth=False)
            count, paths = refine(
                lambda count: forward._run(grids.with_count(times, count), ode, inputs),
                self._step_counts(len(times.ts)),
                weights,
                self.order,
                tolerance,
            )
            grid = grids.with_count(times, count)
            if not self.smooth:
                return grid, _expose_poles(grid, ode, inputs, paths)
        return grid, self.solve_on(grid, ode, inputs)

    def solve_on(
        self,
        grid: Grid,
        ode: Ode,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None = None,
    ) -> Paths:
        """Solve every node on `grid`. With `seeds`, also draw a trajectory from each solution."""
        paths = self._run(grid, ode, inputs, seeds)
        return paths if inside_transformation() else _expose_poles(grid, ode, inputs, paths)

    def _run(self, grid: Grid, ode: Ode, inputs: Numeric, seeds: Numeric = None) -> Paths:
        length = self._static_length(grid)
        stored = len(grid.index) + (length if self.smooth and length else 0)
        floats = stored * floats_per_step(self.order, ode.size)
        checks.memory(
            floats,
            f"solver: storing {stored:,} filter states of one node",
            "use fewer output times, a lower order, or smooth=False",
        )
        kernel = functools.partial(
            solve_chunk,
            ode,
            grid,
            process=IntegratedWiener(self.order),
            smooth=self.smooth,
            length=length,
        )
        return map_in_chunks(kernel, (inputs, seeds), floats_per_node=floats)

    def _static_length(self, grid: Grid) -> int | None:
        """Return the number of steps where smoothing or a gradient needs it at compile time."""
        if not is_traced(grid.num_steps):
            return int(grid.num_steps) if self.smooth or inside_transformation() else None
        if self.smooth:
            raise TypeError(
                "ts: the smoother needs the number of steps at compile time, but ts or t0 is "
                "traced by JAX; create them with NumPy, or outside the jitted function"
            )
        return None

    def _step_counts(self, num_outputs: int) -> list[int]:
        """Start at the resolution of the output times, and keep two counts to compare."""
        counts = [count for count in STEP_COUNTS if count <= self.max_steps]
        if len(counts) < 2:
            return [self.max_steps // 2, self.max_steps]
        return [count for count in counts[:-2] if 2 * count >= num_outputs] + counts[-2:]


def _expose_poles(grid: Grid, ode: Ode, inputs: Float[np.ndarray, "n m"], paths: Paths) -> Paths:
    """Mark as diverged those coarse nodes that no finer solve of order 4 gets through.

    A filter of low order crosses a pole as calmly as a merely coarse stretch. One of order 4
    breaks down at a pole however small its step.
    """
    suspects = np.flatnonzero(paths.status == Status.COARSE)
    span = Times(grid.t0, np.reshape(grid.end, 1), np.zeros_like(grid.t0), np.True_)
    steps = int(grid.num_steps)
    for count in (max(2 * steps, 127), max(8 * steps, STEP_COUNTS[-1])):
        if not suspects.size:
            return paths
        finer = EK1(order=4)._run(grids.with_count(span, count), ode, inputs[suspects])
        lost = finer.failed & (finer.status != Status.BAD_START)
        suspects, reached = suspects[lost], finer.time_reached[lost]
    status, time_reached = paths.status.copy(), paths.time_reached.copy()
    status[suspects], time_reached[suspects] = Status.DIVERGED, reached
    return paths._replace(status=status, time_reached=time_reached)


def read_solver(solver: object) -> EK1:
    """Return the solver that a user's `solver` argument stands for."""
    if solver is None:
        return EK1()
    if not isinstance(solver, EK1):
        raise TypeError(f"solver must be an instance such as pnup.EK1(dt=0.01), got {solver!r}")
    return solver
