"""The scout in XLA, which solves a chunk of nodes inside a transformation."""

from __future__ import annotations

from jaxtyping import Array, Float

from pnup_ppl.execution.compiling import compiled
from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.loop import Loop
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.method import IfStiff, ScoutMethod
from pnup_ppl.system import inspection
from pnup_ppl.system.ode import Ode

_MAX_STIFF_STATES = 2048
"""A larger system has only the explicit method. By judgement: its pattern takes d² flags for every
array in f, and a dense Jacobian 32 MiB for every node."""


@compiled(num_static=0)
def solve_by_both(ode: Ode, limits: StepLimits, inputs: Float[Array, "n m"]) -> NodeSolutions:
    equations = Equations(Dynamics(ode, limits.times, inputs))
    method = ScoutMethod(equations, limits.times.ts, on_the_way(ode))
    end = Loop(method, AdaptiveSteps(limits)).run()
    (mean,) = end.slots.finish(method.curves_at(end.position.state))
    return method.solutions(end, mean)


def has_stiff_method(ode: Ode) -> bool:
    return ode.size <= _MAX_STIFF_STATES and inspection.has_forward_derivative(ode.field_program)


def on_the_way(ode: Ode) -> IfStiff:
    """Return what a node does about stiffness if it cannot be set aside."""
    return "switch" if has_stiff_method(ode) else "plod on"
