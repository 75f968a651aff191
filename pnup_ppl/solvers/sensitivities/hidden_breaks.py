"""Tell where JAX would get a derivative wrong, if it differentiated a solver's loop as it stands.

That loop lands on declared jumps and events, and so moves with them. It knows no time for a switch
of the field, and only one for jumps that coincide, or that stand at t0.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, without_derivatives
from pnup_ppl.core.program import computing
from pnup_ppl.solvers.sensitivities.variation import like
from pnup_ppl.system.branches import branches_on_moving_state
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.problem import OdeProblem
from pnup_ppl.system.switches import Held


def has_hidden_breaks(problem: OdeProblem, inputs: Float[Numeric, "n m"]) -> Bool[Numeric, "n"]:
    """Return a NumPy array if the answer is the same for all values of the traced arrays."""
    ode, times, inputs = without_derivatives((problem.ode, problem.times, inputs))
    own = ode.split(inputs).own
    if branches_on_moving_state(ode.field_program) or _has_moving_switch(ode, own):
        return np.ones(len(own), bool)
    if not ode.has_jumps or not is_traced(ode, own):
        return np.zeros(len(own), bool)

    when, moves = _jump_times(ode, own)
    t0 = jnp.broadcast_to((times.direction * times.t0).reshape(-1, 1), (len(own), 1))
    when, moves = jnp.hstack([t0, when]), jnp.pad(moves, [(0, 0), (1, 0)])
    when, moves = jax.lax.sort((when, moves), num_keys=1)
    coincide = jnp.diff(when) <= 2 * times.epsilon * abs(when[:, 1:])
    return (coincide & (when[:, 1:] < np.inf) & (moves[:, 1:] != moves[:, :-1])).any(axis=1)


def _has_moving_switch(ode: Ode, inputs: Float[Numeric, "n m"]) -> bool:
    """Tell whether the field jumps at a time that depends on a traced array."""
    held = Held(ode.field_program, of_state=False)
    if not held.may_jump.any():
        return False

    def bounds(ode: Ode, inputs: Array, t: Array, y: Array, choices: Array) -> tuple[Array, ...]:
        _, found = held.evaluate(ode.field_program, (t, y, inputs, ode.constants), choices)
        return found[1:]

    shapes = [inputs.shape[1:], (), (ode.size,), (held.count,)]
    jaxpr = jax.make_jaxpr(bounds)(ode, *(jax.ShapeDtypeStruct(x, ode.dtype) for x in shapes)).jaxpr
    read = {
        id(x) for equation in computing(list(jaxpr.outvars), jaxpr).eqns for x in equation.invars
    }
    given = zip(jaxpr.invars, [*jax.tree.leaves(ode), inputs], strict=False)
    return any(id(variable) in read and is_traced(x) and x.size for variable, x in given)


def _jump_times(ode: Ode, inputs: Float[Numeric, "n m"]) -> tuple[Array, Array]:
    """Return them, and their derivatives along a random direction in the traced arrays."""
    leaves, structure = jax.tree.flatten((ode, inputs))
    places = [i for i, x in enumerate(leaves) if is_traced(x) and x.dtype.kind == "f"]

    def times_at(values: list[Any]) -> Array:
        replaced = dict(zip(places, values, strict=True))
        ode, inputs = jax.tree.unflatten(structure, [replaced.get(*x) for x in enumerate(leaves)])
        return jax.vmap(ode.jump_times)(inputs)

    rng, values = np.random.default_rng(0), [leaves[i] for i in places]
    direction = like(values, [rng.uniform(0.5, 1.5, x.shape) for x in values])
    return jax.jvp(times_at, (values,), (direction,))
