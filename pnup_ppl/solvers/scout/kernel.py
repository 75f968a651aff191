"""The compiled solves of a chunk of nodes, or of a group of chunks.

In a group, each node's inputs are followed by the shift of its output times. So the same compiled
function also gives the solution between the outputs, at any number of points in one call.
"""

from __future__ import annotations

from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.execution.compiling import compiled
from pnup_ppl.execution.groups import for_each_chunk
from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.loop import Loop
from pnup_ppl.solvers.common.outputs import as_outputs
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.scout.dense_output import shifted
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.method import IfStiff, ScoutMethod
from pnup_ppl.system import inspection
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times

_MAX_STIFF_STATES = 2048
"""A larger system has only the explicit method. By judgement: its pattern takes d² flags for every
array in f, and a dense Jacobian 32 MiB for every node."""


@compiled(num_static=1)
def solve_group(
    if_stiff: IfStiff,
    ode: Ode,
    limits: StepLimits,
    group: Float[Array, "chunks n m+1"],
    in_use: Int[Array, ""],
    may_leave_stragglers: Bool[Array, ""],
) -> NodeSolutions:
    def solve_one(chunk: Float[Array, "n m+1"]) -> NodeSolutions:
        dynamics = Dynamics(ode, limits.times, chunk[:, :-1])
        method = ScoutMethod(Equations(dynamics), shifted(limits.times.ts, chunk[:, -1]), if_stiff)
        return _solve(method, limits, may_leave_stragglers)

    return for_each_chunk(solve_one, group, in_use)


@compiled(num_static=0)
def outputs_of_group(
    ode: Ode, times: Times, group: Float[Array, "chunks n m+1"], states: NodeSolutions
) -> NodeSolutions:
    """This is compiled apart from the solve, which then serves any outputs."""
    rows = group.reshape(-1, group.shape[-1])
    times = times._replace(ts=shifted(times.ts, rows[:, -1]))
    return as_outputs(ode, times, rows[:, :-1], states)


@compiled(num_static=0)
def solve_by_both(ode: Ode, limits: StepLimits, inputs: Float[Array, "n m"]) -> NodeSolutions:
    """Switch formulas on the way. This serves a trace, which cannot pick out the stiff nodes."""
    equations = Equations(Dynamics(ode, limits.times, inputs))
    method = ScoutMethod(equations, limits.times.ts, on_the_way(ode))
    return _solve(method, limits, may_leave_stragglers=False)


def has_stiff_method(ode: Ode) -> bool:
    return ode.size <= _MAX_STIFF_STATES and inspection.has_forward_derivative(ode.field_program)


def on_the_way(ode: Ode) -> IfStiff:
    """Return what a node does about stiffness if it cannot be set aside."""
    return "switch" if has_stiff_method(ode) else "plod on"


def _solve(
    method: ScoutMethod, limits: StepLimits, may_leave_stragglers: Bool[Array, ""] | bool
) -> NodeSolutions:
    end = Loop(method, AdaptiveSteps(limits)).run(may_leave_stragglers=may_leave_stragglers)
    (mean,) = end.slots.finish(method.curves_at(end.position.state))
    return method.solutions(end, mean)
