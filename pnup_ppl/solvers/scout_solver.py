"""The scout as a solver, for plain calls and inside a transformation."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt32

from pnup_ppl.core.arrays import Numeric, is_traced, without_derivatives
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import (
    Chunking,
)
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver, default_max_steps
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.outputs import as_outputs
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.native_loop.measures import Watchlist
from pnup_ppl.solvers.native_loop.solving import nodes_per_job, solve_nodes
from pnup_ppl.solvers.native_loop.tables import Nodes, Rest
from pnup_ppl.solvers.sensitivities import rule
from pnup_ppl.solvers.sensitivities.hidden_breaks import has_hidden_breaks
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem

TIGHTEST_RTOL = 1e-13
"""Rounding allows little less."""
_DIGITS_WITH_LEAST_SIZES = 1.5
"""A scout that must be tightened further drops its least sizes, which may be to blame."""

_SETTLED = (Status.SOLVED, Status.BLEW_UP, Status.BAD_START, Status.BAD_TIMES, Status.PILED_UP)
"""No other solver would end these nodes differently."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scout(Solver):
    """Runge–Kutta steps, or Rosenbrock steps where a node is stiff. `Classical` has the options."""

    rtol: float = DEFAULT_RTOL
    atol: Any = None
    jumps: Any = ()
    max_steps: int | None = None
    max_dt: float | None = None
    gradient: rule.Mode = "auto"
    fallback: Solver | None = None
    """The solver that has the last word at the nodes where the scout is in trouble."""
    least_noise: tuple[float, ...] | float = 0.0
    """Each state's largest error over time, as far as a pilot run has measured it."""
    is_noise_measured: bool = False
    """Whether that is all of the noise. Otherwise the tolerance adds to it."""
    shifts: tuple[float, ...] = (0.0,)
    """The outputs are given once for each of these, one run of T rows after another. Each is
    delayed by that share of the interval after it. Any shift but zero needs a plain call, times
    that all nodes share, and no fallback."""

    def summary(self) -> str:
        return f"scout(rtol={self.rtol:.1g})"

    def covariance_size(self, d: int) -> int:
        return 0

    def tightened(self, digits: float, span: float) -> Self:
        """Return a scout whose error is so many digits smaller, whatever limits its steps."""
        if not digits:
            return self
        factor = 10.0**-digits
        atol = (
            None if self.atol is None else tuple(np.ravel(np.multiply(factor, self.atol)).tolist())
        )
        # The error of a step of the longest length falls as its fifth power.
        shorter = dataclasses.replace(
            self, atol=atol, max_dt=self.longest_step(span) * factor**0.2 or None
        )
        sizes = None if digits < _DIGITS_WITH_LEAST_SIZES else ()
        return shorter.with_rtol(max(factor * self.rtol, TIGHTEST_RTOL), sizes)

    @property
    def digits_left(self) -> float:
        return float(np.log10(self.rtol / TIGHTEST_RTOL))

    def nodes_per_call(self, problem: OdeProblem) -> int:
        return nodes_per_job(problem.ode, len(problem.times.ts))

    def noise(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        tolerance = self.rtol * abs(mean) + np.resize(self.atol or 0, mean.shape[-1])
        return (0 if self.is_noise_measured else 1) * tolerance + self.least_noise

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        ode, limits = problem.ode, self._step_limits(problem)
        if inside_transformation():
            solutions = rule.solve(Nodes(ode, limits, inputs), self._derivative_options(ode))
            solutions = as_outputs(ode, limits.times, inputs, solutions)
        else:
            solutions = self._solve_natively(ode, limits, np.asarray(inputs), chunking)
            if self.fallback is not None:
                solutions = _with_second_opinion(
                    self.fallback, problem, inputs, solutions, chunking
                )
        return solutions.with_zero_variance()

    def solve_to_rest(
        self, problem: OdeProblem, inputs: Float[Numeric, "n m"], rest: Rest | None, probe: Numeric
    ) -> NodeSolutions:
        """Return the states of nodes that may go on until they rest. This is for traced calls."""
        nodes = Nodes(problem.ode, self._step_limits(problem), inputs, rest=rest, probe=probe)
        return rule.solve(nodes, self._derivative_options(problem.ode))

    def derivative(
        self, problem: OdeProblem, inputs: Float[Numeric, "n m"], wanted: Bool[Numeric, "n"]
    ) -> Float[Numeric, "n T d"]:
        """Return zeros that have the derivative of the solutions at the wanted nodes."""
        nodes = Nodes(problem.ode, self._step_limits(problem), inputs, wanted)
        return rule.zero_with_derivative(nodes, self._derivative_options(problem.ode))

    def mend_derivative(
        self, problem: OdeProblem, inputs: Float[Numeric, "n m"], solutions: NodeSolutions
    ) -> NodeSolutions:
        """Replace the derivative that JAX takes of another solver's states, where that errs."""
        wanted = has_hidden_breaks(problem, inputs)
        if not is_traced(wanted) and not wanted.any():
            return solutions
        wanted = wanted & ~solutions.failed
        own = jnp.where(wanted[:, None, None], solutions.mean, 0)
        return solutions.shifted(
            self.derivative(problem, inputs, wanted) - (own - without_derivatives(own))
        )

    def _derivative_options(self, ode: Ode) -> rule.Options:
        # The default serves as the bound for any lower limit, which then compiles nothing anew.
        most_steps = max(self.max_steps or 0, default_max_steps(ode))
        return rule.Options(mode=self.gradient, most_steps=most_steps)

    def _solve_natively(
        self, ode: Ode, limits: StepLimits, inputs: Float[np.ndarray, "n m"], chunking: Chunking
    ) -> NodeSolutions:
        times = limits.times
        if self.shifts == (0.0,):
            solutions = self._run(ode, limits, inputs, chunking)
            return solutions if times.shared else solutions.without_failures()
        # Outputs never move a step, so one solve gives all the shifts. The last time stays.
        widths = np.diff(times.ts, append=times.end)
        ts = np.minimum(times.ts + np.outer(self.shifts, widths), times.end).ravel()
        ts, places = np.unique(ts.astype(widths.dtype), return_inverse=True)
        solutions = self._run(ode, limits._replace(times=times._replace(ts=ts)), inputs, chunking)
        return solutions._replace(mean=solutions.mean[:, places])

    def _run(
        self,
        ode: Ode,
        limits: StepLimits,
        inputs: Float[np.ndarray, "n m"],
        chunking: Chunking,
        watchlist: Watchlist | None = None,
    ) -> NodeSolutions:
        return solve_nodes(Nodes(ode, limits, inputs), chunking, watchlist=watchlist).solutions


def _with_second_opinion(
    solver: Solver,
    problem: OdeProblem,
    inputs: Float[np.ndarray, "n m"],
    solutions: NodeSolutions,
    chunking: Chunking,
) -> NodeSolutions:
    """Solve again wherever a failure or a doubt may be due to the scout, and not to the problem."""
    is_settled = functools.reduce(np.logical_or, (solutions.status == x for x in _SETTLED))
    rows = np.flatnonzero(~is_settled)
    if not rows.size:
        return solutions
    times = problem.times
    if not times.shared:
        own_times = times._replace(t0=times.t0[rows], ts=times.ts[:, rows])
        problem = dataclasses.replace(problem, times=own_times)
    again = solver.solve(problem, inputs[rows], chunking=chunking)
    stiff = None if solutions.stiff is None else solutions.stiff[rows]
    as_scouted = again._replace(variance=None, covariance=None, diffusion=None, stiff=stiff)
    return solutions.overwritten(rows, as_scouted)
