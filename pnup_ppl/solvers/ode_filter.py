"""What all ODE filters share: their options, and the code that those select for a solve."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Float, UInt32

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, is_traced, without_derivatives
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import (
    CHUNK_SIZES,
    Chunking,
    Footprint,
    in_one_batch,
    map_in_chunks,
)
from pnup_ppl.execution.forward_mode import call_with_forward_jacobian
from pnup_ppl.solvers.base import DEFAULT_RTOL, Solver, default_max_steps
from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.outputs import as_outputs, followed_by_outputs
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.filter.fixed_steps import FixedSteps
from pnup_ppl.solvers.filter.grid import lay_out_grid
from pnup_ppl.solvers.filter.kernel import KernelOptions, solve_chunk
from pnup_ppl.solvers.filter.linearisation import (
    Linearisation,
)
from pnup_ppl.solvers.filter.method import FilterStepping
from pnup_ppl.solvers.filter.process import Process
from pnup_ppl.solvers.filter.triangular import suits_reflections
from pnup_ppl.solvers.filter.wiener import IntegratedWiener
from pnup_ppl.solvers.native_loop.filter.method import FilterOptions
from pnup_ppl.solvers.native_loop.filter.triangular import MOST_ROWS
from pnup_ppl.solvers.native_loop.linear import has_stiff_method
from pnup_ppl.solvers.native_loop.solving import solve_nodes
from pnup_ppl.solvers.native_loop.tables import Nodes
from pnup_ppl.solvers.native_loop.traced import smooth_traced, solve_traced
from pnup_ppl.solvers.scout_checks import mend_missed_switches
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.solvers.sensitivities.rule import Mode
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.times import Times

_MAX_FIXED_STEPS = 1_000_000
"""The default limit on a fixed grid. By judgement: a finer one is more likely a slip in `dt` than a
wish. See `test_requests_over_the_limits_are_refused_before_compiling`."""

_MAX_ORDER = 8
"""The highest order. By judgement: the prior's noise has a condition number of 5e11 there, and each
further order multiplies it by about 30."""

_POLE_CHECK_RTOL = 1e-4
"""The tolerance of the solve that tells a pole from a coarse grid. By judgement: it can be loose,
since `test_no_tolerance_crosses_a_pole` shows that the verdict does not depend on it."""

_SCOUT_TOLERANCE_SHARE = 0.01
"""The tolerances of a scout that differentiates or checks an adaptive filter, over its own.

The filter's estimate of its error is the more cautious. On a predator–prey model and on an SEIR
model, its error at an rtol of 1e-6 is two to four times the scout's at 1e-8.
"""
TIGHTEST_SCOUT_RTOL = 1e-10
"""At 1e-12, the Rosenbrock method runs out of steps on Robertson's problem."""

# The memory of one node is estimated in square roots of the filter's covariance, and in covariances
# of y alone. These counts are by judgement. They serve only to choose the size of a chunk, and to
# refuse a request that cannot fit.
_ROOTS_FOR_A_STEP = 16
_ROOTS_PER_SMOOTHED_OUTPUT = 6
_ROOTS_PER_JOINT_OUTPUT = 18
_COVARIANCES_PER_OUTPUT = 3

_WIENER = IntegratedWiener()


@dataclasses.dataclass(frozen=True)
class OdeFilter(Solver):
    """An extended Kalman filter for ODEs. `EK1` describes the options.

    The method, and the way through its code, are described in `pnup_ppl.solvers.filter`.
    """

    order: int = 4
    dt: float | None = None
    rtol: float = DEFAULT_RTOL
    atol: Any = None
    smooth: bool = False
    calibration: str | None = None
    process: Process = _WIENER
    jumps: Any = ()
    max_steps: int | None = None
    max_dt: float | None = dataclasses.field(default=None, kw_only=True)
    gradient: Mode = dataclasses.field(default="auto", kw_only=True)

    _linearisation: ClassVar[type[Linearisation]]
    _is_dense: ClassVar[bool] = True
    """Whether a plain call in native code keeps the covariances between states."""

    def __post_init__(self) -> None:
        checks.choice(self.smooth, "smooth", (False, True))
        checks.choice(self.calibration, "calibration", ("constant", "dynamic", None))
        process = _WIENER if self.process is None else self.process
        if not isinstance(process, Process):
            raise TypeError(
                "process must be pnup.IntegratedWiener(), pnup.IntegratedOrnsteinUhlenbeck(rate) "
                f"or pnup.Matern(length_scale), got {process!r}"
            )
        self._check_options(
            order=checks.integer(self.order, "order", 1, _MAX_ORDER),
            dt=None if self.dt is None else checks.positive(self.dt, "dt"),
            smooth=bool(self.smooth),
            process=process,
        )

    def summary(self) -> str:
        options = [f"order={self.order}"]
        options.append(f"rtol={self.rtol:.3g}" if self.dt is None else f"dt={self.dt:g}")
        if self.smooth:
            options.append("smooth=True")
        if self.calibration:
            options.append(f"calibration={self.calibration!r}")
        if self.process != _WIENER:
            options.append(f"process={self.process}")
        return f"{type(self).__name__}({', '.join(options)})"

    @property
    def fixed_step(self) -> float | None:
        return self.dt

    @property
    def has_own_accuracy(self) -> bool:
        return self.has_own_rtol or self.dt is not None

    def covariance_size(self, d: int) -> int:
        return d * d if self._linearisation.couples_states else d

    def noise(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance) if self.dt is None else np.zeros_like(mean)

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        times = problem.times
        is_native = seeds is None and self._runs_natively(problem.ode, joint=joint)
        if is_native and not (joint or inside_transformation()):
            return self._solve_natively(problem, np.asarray(inputs), chunking)
        if problem.ode.has_outputs and (is_native or inside_transformation()):
            # The derivative rules below are those of the state.
            of_state = dataclasses.replace(problem, ode=problem.ode.without_outputs())
            states = self._solve(of_state, inputs, seeds, joint=joint, chunking=chunking)
            return as_outputs(problem.ode, times, inputs, states)
        if is_native:
            nodes = Nodes(problem.ode, self._step_limits(problem), inputs)
            solutions = self._solve_traced(without_derivatives(nodes), joint=joint)
            if not inside_transformation():
                return jax.tree.map(np.asarray, solutions)
            return self._with_derivative(problem, inputs, solutions)

        adaptive = self.dt is None
        stepping = self._stepping(problem)
        options = self._kernel_options(problem.ode, stepping, joint)
        footprint = self._footprint(problem.ode, times, options)

        # All that a gradient may pass through is an argument here, for the sake of the forward
        # Jacobian below.
        def run(operands: tuple[Any, ...], inputs: Numeric) -> NodeSolutions:
            ode, stepping, seeds = operands
            of_state = functools.partial(
                solve_chunk, options, ode.without_outputs(), self.process, stepping
            )
            kernel = followed_by_outputs(of_state, ode, times)
            if not times.shared:
                return in_one_batch(kernel, inputs, seeds)
            return map_in_chunks(kernel, (inputs, seeds), footprint, chunking)

        def run_without_failures(operands: tuple[Any, ...], inputs: Numeric) -> NodeSolutions:
            return run(operands, inputs).without_failures()

        operands = (problem.ode, stepping, seeds)
        if not inside_transformation():
            solutions = run(operands, inputs)
            if not adaptive:
                return self._expose_poles(problem, inputs, solutions)
            if joint:  # The scout has no law for its errors across the output times.
                return solutions
            scout = self._matching_scout(self.max_steps)
            return mend_missed_switches(solutions, scout, problem, np.asarray(inputs), chunking)
        if options.static_num_steps is not None:
            return self._scout_of_derivatives(problem.ode).mend_derivative(
                problem, inputs, run(operands, inputs)
            )
        # A stiff system that is too large for the scout may still suit the filter.
        if adaptive and (has_stiff_method(problem.ode) or self.gradient == "reverse"):
            solutions = run_without_failures(*jax.lax.stop_gradient((operands, inputs)))
            return self._with_derivative(problem, inputs, solutions)
        # JAX cannot differentiate a loop of unknown length in reverse mode.
        solutions = call_with_forward_jacobian(run_without_failures, operands, inputs)
        solutions = solutions.with_gradient_of_means_alone() if adaptive else solutions
        return self._scout_of_derivatives(problem.ode).mend_derivative(problem, inputs, solutions)

    def _runs_natively(self, ode: Ode, *, joint: bool = False) -> bool:
        is_default = self.calibration != "constant" and self.process == _WIENER
        is_plain = self.dt is None and (
            (self.order + 1) * ode.size <= MOST_ROWS if joint else not self.smooth
        )
        is_plain &= not inside_transformation() or jax.default_backend() == "cpu"
        return (
            is_default and is_plain and self._linearisation.couples_states and has_stiff_method(ode)
        )

    def _solve_natively(
        self, problem: OdeProblem, inputs: Float[np.ndarray, "n m"], chunking: Chunking
    ) -> NodeSolutions:
        ode, limits = problem.ode, self._step_limits(problem)
        options = FilterOptions(self.order, is_dense=self._is_dense)
        if options.is_dense:
            self._footprint(
                ode, problem.times, self._kernel_options(ode, AdaptiveSteps(limits), False)
            )
        return solve_nodes(Nodes(ode, limits, inputs), chunking, filter=options).solutions

    def _solve_traced(self, nodes: Nodes, *, joint: bool) -> NodeSolutions:
        options = self._kernel_options(nodes.ode, AdaptiveSteps(nodes.limits), joint)
        self._footprint(nodes.ode, nodes.limits.times, options)
        if joint:
            return smooth_traced(nodes, self.order).without_failures()
        filter = FilterOptions(self.order, is_dense=True)
        return solve_traced(nodes, filter).solutions.without_failures()

    def _with_derivative(
        self, problem: OdeProblem, inputs: Float[Numeric, "n m"], solutions: NodeSolutions
    ) -> NodeSolutions:
        """Give means that have no derivative that of the scout."""
        scout = self._scout_of_derivatives(problem.ode)
        return solutions.shifted(scout.derivative(problem, inputs, ~solutions.failed))

    def _scout_of_derivatives(self, ode: Ode) -> Scout:
        return self._matching_scout(max(self.max_steps or 0, default_max_steps(ode)))

    def _matching_scout(self, max_steps: int | None) -> Scout:
        """Return a scout that is about as accurate as this filter."""
        rtol = max(_SCOUT_TOLERANCE_SHARE * self.rtol, TIGHTEST_SCOUT_RTOL)
        return Scout(
            rtol=rtol,
            atol=None if self.atol is None else rtol / self.rtol * np.array(self.atol),
            max_steps=max_steps,
            max_dt=self.max_dt,
            gradient=self.gradient,
        )

    def _stepping(self, problem: OdeProblem) -> FilterStepping:
        times = problem.times
        if self.dt is None:
            return AdaptiveSteps(self._step_limits(problem))
        max_steps = self.max_steps or _MAX_FIXED_STEPS
        return FixedSteps(times=times, grid=lay_out_grid(times.envelope, self.dt, max_steps))

    def _kernel_options(self, ode: Ode, stepping: FilterStepping, joint: bool) -> KernelOptions:
        """Decide what is compiled, and above all whether the fast loop on a shared grid will do."""
        default_calibration = "dynamic" if self.dt is None else "constant"
        options = KernelOptions(
            order=self.order,
            linearisation=self._linearisation,
            dynamic_diffusion=(self.calibration or default_calibration) == "dynamic",
            smooth=self.smooth or joint,
            joint=joint,
        )
        needs_general_loop = (
            options.dynamic_diffusion
            or options.smooth
            or ode.has_restarts
            or not stepping.times.shared
        )
        if needs_general_loop or not isinstance(stepping, FixedSteps):
            return options

        grid = stepping.grid
        # With a root in f, reverse mode would multiply its infinite derivative at zero by zero.
        allows_reverse_mode = (
            inside_transformation() and not is_traced(grid.num_steps) and not ode.has_roots
        )
        return options._replace(
            shared_grid=True,
            static_num_steps=int(grid.num_steps) if allows_reverse_mode else None,
            outputs_share_steps=grid.outputs_may_share_steps(),
        )

    def _footprint(self, ode: Ode, times: Times, options: KernelOptions) -> Footprint:
        """Estimate the floats that one node needs, and refuse a request that cannot fit."""
        covariance_floats = self.covariance_size(ode.size)
        root_floats = (self.order + 1) ** 2 * covariance_floats
        roots_per_output = 0
        if options.outputs_share_steps:
            roots_per_output += 1
        if options.smooth:
            roots_per_output += _ROOTS_PER_SMOOTHED_OUTPUT
        if options.joint:
            roots_per_output += _ROOTS_PER_JOINT_OUTPUT
        per_output = roots_per_output * root_floats + _COVARIANCES_PER_OUTPUT * covariance_floats
        if ode.has_outputs:
            per_output += _COVARIANCES_PER_OUTPUT * ode.result_size**2
        all_floats = len(times.ts) * per_output + _ROOTS_FOR_A_STEP * root_floats
        checks.memory(
            all_floats,
            f"solver: the filter states of one node, for {ode.size:,} states at "
            f"{len(times.ts):,} times,",
            "use fewer output times, a lower order, smooth=False, or DiagonalEK1 in place of EK1",
        )

        # A step triangularises q + 1 rows for each state of a block, and the smoother q more.
        block_size = ode.size if self._linearisation.couples_states else 1
        rows_per_state = 2 * self.order + 1 if options.smooth else self.order + 1
        vectorised = suits_reflections(rows_per_state * block_size, CHUNK_SIZES[-1])
        return Footprint(step_floats=root_floats, total_floats=all_floats, vectorised=vectorised)

    def _expose_poles(
        self, problem: OdeProblem, inputs: Numeric, solutions: NodeSolutions
    ) -> NodeSolutions:
        """Fail those coarse nodes whose solution blows up under adaptive steps.

        A filter of low order crosses a pole as calmly as a merely coarse stretch.
        """
        suspects = np.flatnonzero(solutions.status == Status.COARSE)
        if not suspects.size:
            return solutions
        end_only = problem.times._replace(ts=problem.times.ts[-1:])
        if not end_only.shared:
            end_only = end_only._replace(t0=end_only.t0[suspects], ts=end_only.ts[:, suspects])
        adaptive_solver = type(self)(rtol=_POLE_CHECK_RTOL)
        check = adaptive_solver.solve(
            dataclasses.replace(problem, times=end_only), inputs[suspects]
        )
        blew_up = check.status == Status.BLEW_UP
        status, time_reached = solutions.status.copy(), solutions.time_reached.copy()
        status[suspects[blew_up]] = Status.BLEW_UP
        time_reached[suspects[blew_up]] = check.time_reached[blew_up]
        return solutions._replace(status=status, time_reached=time_reached)
