"""Find each node's steady state, in a plain call or with its derivative."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.core.precision import inside_transformation
from pnup_ppl.execution.chunks import CHUNK_SIZES, Chunking, Footprint, map_in_chunks
from pnup_ppl.execution.compiling import compiled
from pnup_ppl.execution.forward_mode import call_with_forward_jacobian
from pnup_ppl.solvers.common.linalg import all_finite
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.scout.kernel import has_stiff_method
from pnup_ppl.solvers.settling.equilibrium import find_equilibrium
from pnup_ppl.solvers.settling.implicit import zero_with_derivative
from pnup_ppl.solvers.settling.periodic import find_periodic_regime
from pnup_ppl.solvers.settling.stretch import Accuracy, Found, System
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem

_SHARE_OF_RTOL = 0.01
_RTOL_RANGE = (1e-10, 1e-7)
"""The search is that much tighter than the solve, so that a filter can take its result as exact.
At a tighter rtol the Rosenbrock method runs out of steps, and a looser one blurs the differences
over a period. All three are by judgement."""
_LEAST_ROUNDINGS = 100
_ARRAYS_OF_A_SOLVE = 16


class Settled(NamedTuple):
    y: Float[Numeric, "n d"]
    """It is NaN where the search has failed, and the solve that follows then fails too."""
    never_settles: Bool[Numeric, "n"]
    """Whether the search has failed, although it had a sound start."""

    def marked(self, solutions: NodeSolutions) -> NodeSolutions:
        """Return the solutions with the true reason for those failures."""
        xp = namespace(self, solutions.status)
        status = xp.where(self.never_settles, Status.NOT_SETTLED.value, solutions.status)
        return solutions._replace(status=status)


def settle(
    problem: OdeProblem,
    inputs: Float[Numeric, "n m"],
    chunking: Chunking,
    *,
    rtol: float,
    max_dt: float | None,
    max_steps: int,
) -> Settled:
    """Return the state from which each node starts. The keywords are those of the solver."""
    ode, times = problem.ode.settling, problem.times
    if not has_stiff_method(ode):
        raise ValueError(
            "y0: SteadyState needs the Jacobian of f, and so a field of at most 2,048 states "
            "without a callback; start the solve long before ts with t0 instead"
        )
    rtol = max(
        np.clip(_SHARE_OF_RTOL * rtol, *_RTOL_RANGE), _LEAST_ROUNDINGS * np.finfo(ode.dtype).eps
    )
    accuracy = Accuracy(
        rtol=np.asarray(rtol, ode.dtype),
        max_dt=np.asarray(max_dt or np.inf, ode.dtype),
        max_steps=np.int32(max_steps),
        epsilon=times.epsilon,
    )
    t0 = times.direction * times.t0

    d = ode.size
    copies = 1 if ode.period_program is None else d + 1
    step_floats = copies * d * (_ARRAYS_OF_A_SOLVE + d)
    footprint = Footprint(step_floats, 2 * step_floats)
    # As for the scout, a full chunk costs less than compiling a smaller one.
    if not inside_transformation() and max(len(inputs), chunking.sized_for or 1) > 1:
        chunking = chunking._replace(sized_for=chunking.size or CHUNK_SIZES[-1])

    fixed = (ode, accuracy, inputs, namespace(t0).broadcast_to(t0, len(inputs)))
    if inside_transformation():
        fixed = jax.lax.stop_gradient(fixed)
    found, never_settles = map_in_chunks(
        functools.partial(_find, *fixed[:2]), fixed[2:], footprint, chunking
    )
    y = namespace(found).where(found.settled[:, None], found.y, np.nan)
    if inside_transformation():
        y += call_with_forward_jacobian(
            _zero_with_derivative,
            (ode, accuracy, t0, found),
            inputs,
            undifferentiated=lambda shared, _: jnp.zeros_like(shared[-1].y),
        )
    return Settled(y, never_settles)


@compiled(num_static=0)
def _find(
    ode: Ode, accuracy: Accuracy, inputs: Float[Array, "n m"], t0: Float[Array, "n"]
) -> tuple[Found, Bool[Array, "n"]]:
    system = System(ode, accuracy, inputs, t0)
    found = (find_equilibrium if ode.period_program is None else find_periodic_regime)(system)
    dynamics = system.dynamics()
    is_sound = all_finite(dynamics.y0) & all_finite(dynamics.slopes(t0, dynamics.y0))
    return _transposed(found), is_sound & ~found.settled


@jax.jit
def _zero_with_derivative(shared: tuple[Any, ...], inputs: Float[Array, "n m"]) -> Array:
    ode, accuracy, t0, found = shared
    system = System(ode, accuracy, inputs, jnp.broadcast_to(t0, len(inputs)))
    return zero_with_derivative(system, _transposed(found)).T


def _transposed(found: Found) -> Found:
    """The node axis is last within the search, and first outside it."""
    return found._replace(y=found.y.T, sizes=found.sizes.T)
