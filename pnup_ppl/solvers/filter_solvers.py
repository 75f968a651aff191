"""The ODE filters that users can name, and the choice of the default one."""

from __future__ import annotations

from jaxtyping import Float, UInt32

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import (
    Chunking,
)
from pnup_ppl.solvers.base import Solver
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.filter.linearisation import (
    DiagonalJacobian,
    FullJacobian,
    NoJacobian,
)
from pnup_ppl.solvers.ode_filter import TIGHTEST_SCOUT_RTOL, OdeFilter
from pnup_ppl.solvers.scout_checks import widened
from pnup_ppl.solvers.scout_solver import Scout
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem

_SMALL_SYSTEM = 6
_MOST_DENSE_WORK = 25**3
"""Beyond that many states, the default is `SparseEK1` if the nodes times d³ exceed this. The dense
filter would then take about as long as it takes to compile, for a few hundred steps."""


class EK1(OdeFilter):
    """The ODE filter that linearises the field with its exact Jacobian. It suits stiff problems.

    A step costs of the order of d³ for d states.

    Args:
        order: The number of derivatives in the prior, from 1 to 8.
        dt: A fixed step. The grid is t0 + k·dt with its last step shortened; output times never
            move it. With None, each node chooses its own steps to meet `rtol` and `atol`.
        rtol: The error allowed in a step, relative to each state's size. Unused if dt is given.
            Unless you set it, the default rule chooses it from its own `tol`.
        atol: The absolute error allowed on top: one number, or one for each state. The default is
            rtol times a millionth of the state's largest size so far. Unused if dt is given.
        smooth: Condition each output on all steps, not only on those before it.
        calibration: "dynamic" estimates a diffusion for each step, "constant" one for all. The
            default is "constant" if dt is given, and "dynamic" otherwise.
        process: The prior: `IntegratedWiener()`, `IntegratedOrnsteinUhlenbeck(rate)` or
            `Matern(length_scale)`.
        jumps: Times at which the field switches, and any `Jump` or `Event`. See `propagate`.
        max_steps: The most steps to try: by default 100,000, or 1,000 for each dose if that is
            more, and 1,000,000 if dt is given.
        max_dt: The longest adaptive step. The default is 1/32 of the span.
        gradient: "forward" costs time for each parameter, and "reverse" does not. "auto" chooses by
            their number. Unused if dt is given.
    """

    _linearisation = FullJacobian


class SparseEK1(OdeFilter):
    """`EK1` for large systems. It is as stable, and its cost follows the Jacobian's non-zeros.

    Each update uses the whole Jacobian, and the errors in different states are then taken as
    independent. That can understate them, so the variance is widened wherever a tighter, classical
    solve shows it to be too small.

    The options are those of `EK1`. With `dt`, `smooth`, another prior or calibration, or inside a
    JAX transformation, it takes the steps of `EK1`, at their cost.
    """

    _linearisation = FullJacobian
    _is_dense = False
    correlates_outputs = False

    def covariance_size(self, d: int) -> int:
        return d

    def _solve(
        self,
        problem: OdeProblem,
        inputs: Float[Numeric, "n m"],
        seeds: UInt32[Numeric, "n 2"] | None,
        *,
        joint: bool,
        chunking: Chunking,
    ) -> NodeSolutions:
        solutions = super()._solve(problem, inputs, seeds, joint=joint, chunking=chunking)
        solutions = solutions._replace(covariance=None)
        if joint or self.dt is not None or inside_transformation():
            return solutions
        scout = self._matching_scout(self.max_steps)
        return widened(solutions, scout.solve(problem, inputs, chunking=chunking), scout.rtol)


class DefaultFilter(EK1):
    """The solver if the user names none."""

    def summary(self) -> str:
        return EK1(**vars(self)).summary()

    def for_nodes(self, ode: Ode, count: int) -> Solver:
        is_dear = ode.size > _SMALL_SYSTEM and count * ode.size**3 > _MOST_DENSE_WORK
        return (
            SparseEK1(**vars(self))
            if is_dear and self._runs_natively(ode) and not inside_transformation()
            else self
        )

    def solve_alone(self, problem: OdeProblem, inputs: Float[Numeric, "1 m"]) -> NodeSolutions:
        solutions = self.for_nodes(problem.ode, 1).solve(problem, inputs)
        if inside_transformation():
            return solutions
        scout = Scout(rtol=TIGHTEST_SCOUT_RTOL)
        return widened(solutions, scout.solve(problem, inputs), scout.rtol)


class DiagonalEK1(OdeFilter):
    """The ODE filter that uses the Jacobian's diagonal, at a cost linear in the number of states.

    It suits stiffness that lies in each state's own decay. Errors in different states are taken as
    independent. The options are those of `EK1`.
    """

    _linearisation = DiagonalJacobian


class EK0(OdeFilter):
    """The ODE filter that uses no Jacobian, at a cost linear in the number of states.

    It suits problems that are not stiff. Its variance does not know how the ODE amplifies errors.
    The options are those of `EK1`.
    """

    _linearisation = NoJacobian


def read_solver(solver: object) -> Solver:
    """Return the solver that a user's `solver` argument stands for."""
    if solver is None:
        return DefaultFilter()
    if isinstance(solver, Solver):
        return solver
    message = f"solver must be an instance such as pnup.EK1(), got {solver!r}"
    if "diffrax" in type(solver).__module__:
        message += "; wrap a diffrax solver in pnup.Classical"
    raise TypeError(message)
