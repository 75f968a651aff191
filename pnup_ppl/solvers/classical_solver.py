"""The scout, or a diffrax solver, in place of the filter: the method without a covariance."""

from __future__ import annotations

import dataclasses
import functools
import sys
from typing import Any

import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import Chunking, Footprint, in_one_batch, map_in_chunks
from pnup_ppl.execution.forward_mode import call_with_forward_jacobian
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver, default_max_steps
from pnup_ppl.solvers.common.outputs import as_outputs, followed_by_outputs
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.solvers.sensitivities.rule import Mode
from pnup_ppl.system.problem import OdeProblem


@dataclasses.dataclass(frozen=True)
class Classical(Solver):
    """Solve each node without a covariance. The numerical covariance is zero, whatever the error.

    Args:
        solver: An adaptive diffrax solver, such as `diffrax.Dopri8()`. The default is our own,
            the scout, which needs no diffrax. It takes Runge–Kutta steps, or Rosenbrock steps
            where it finds the problem stiff.
        rtol: The error allowed in a step, relative to each state's size.
            Unless you set it, the default rule chooses it from its own `tol`.
        atol: The absolute error allowed on top: one number, or one for each state. The default is
            rtol times a millionth of the state's initial size.
        jumps: Times at which the field switches, and any `Jump` or `Event`. See `propagate`.
        max_steps: The most steps to try. The default is 100,000, or 1,000 for each dose if that
            is more.
        max_dt: The longest step. The default is 1/32 of the span.
        gradient: "forward" costs time for each parameter, and "reverse" does not. "auto" chooses by
            their number. A diffrax solver has only forward mode.
    """

    solver: Any = None
    rtol: float = DEFAULT_RTOL
    atol: Any = None
    _: dataclasses.KW_ONLY
    jumps: Any = ()
    max_steps: int | None = None
    max_dt: float | None = None
    gradient: Mode = "auto"

    def __post_init__(self) -> None:
        if self.solver is not None and not _is_adaptive_diffrax_solver(self.solver):
            raise TypeError(
                "solver must be an instance of a diffrax solver with an error estimate, such as "
                f"diffrax.Tsit5() or diffrax.Kvaerno5(), or be left out; got {self.solver!r}"
            )
        self._check_options()
        if self.solver is not None and self.gradient == "reverse":
            raise ValueError("gradient='reverse' needs our own solver; leave out the diffrax one")

    def summary(self) -> str:
        method = "" if self.solver is None else f"{type(self.solver).__name__}, "
        return f"Classical({method}rtol={self.rtol:.3g})"

    def covariance_size(self, d: int) -> int:
        return 0

    def noise(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.rtol * abs(mean) + np.resize(self.atol or 0, mean.shape[-1])

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        scout = Scout(
            rtol=self.rtol,
            atol=self.atol,
            max_steps=self.max_steps,
            max_dt=self.max_dt,
            gradient=self.gradient,
        )
        if self.solver is None:
            return scout.solve(problem, inputs, chunking=chunking)

        from pnup_ppl.solvers.classical.diffrax_kernel import solve_at_own_times, solve_chunk

        ode, times = problem.ode, problem.times
        if ode.events:
            raise ValueError("jumps: an Event needs our own solver; leave out the diffrax one")
        max_steps = self.max_steps or default_max_steps(ode)
        floats = Footprint(ode.size, ode.size * (len(times.ts) + ode.size))

        def run(shared: tuple[Any, ...], inputs: Numeric) -> NodeSolutions:
            ode, limits = shared
            solve = solve_chunk if times.shared else solve_at_own_times
            of_states = functools.partial(
                solve, self.solver, max_steps, ode.without_outputs(), limits
            )
            kernel = followed_by_outputs(of_states, ode, limits.times)
            if not times.shared:
                return in_one_batch(kernel, inputs)
            return map_in_chunks(kernel, (inputs,), floats, chunking)

        limits = self._step_limits(problem)
        if not inside_transformation():
            return run((ode, limits), inputs).with_zero_variance()
        states = call_with_forward_jacobian(
            lambda *x: run(*x).without_failures(), (ode.without_outputs(), limits), inputs
        )
        states = scout.mend_derivative(problem, inputs, states)
        return as_outputs(ode, times, inputs, states).with_zero_variance()


def _is_adaptive_diffrax_solver(solver: Any) -> bool:
    diffrax = sys.modules.get("diffrax")  # Whoever holds such a solver has imported it.
    return diffrax is not None and isinstance(solver, diffrax.AbstractAdaptiveSolver)
