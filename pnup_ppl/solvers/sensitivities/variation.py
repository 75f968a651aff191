"""The variables of a derivative, and one node's ODE at other values of them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.program import computing
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.system.finite_slopes import safe_in_reverse
from pnup_ppl.system.ode import Ode

Values = list[Array]
"""An array for each variable: its value, its tangent or its cotangent."""


class Nodes(NamedTuple):
    """All that the solves depend on."""

    ode: Ode
    limits: StepLimits
    inputs: Float[Array, "n m"]
    wanted: Bool[Numeric, "n"]
    """The other nodes end at once, as failures."""

    def candidates(self) -> list[Any]:
        """Return the arrays that can be variables. The output times are treated apart."""
        return [self.inputs, self.limits.times.t0, *jax.tree.leaves(self.ode)]


INPUTS = 0
START_TIME = 1
"""The places of those two among the candidates."""


class Moving(NamedTuple):
    """What a derivative is taken with respect to. It decides what is compiled."""

    places: tuple[int, ...]
    """The places of the variables among the candidates."""
    output_times: bool


class Variation:
    """One node and its variables. It lives inside a single trace.

    Attributes:
        values: The variables as they are.
        dynamics: The ODE at those values.
    """

    def __init__(self, node: Nodes, moving: Moving) -> None:
        self.node = node
        self.moving = moving
        candidates = node.candidates()
        self.values: Values = [jnp.asarray(candidates[place]) for place in moving.places]
        self.dynamics = self.dynamics_at(self.values)

    def dynamics_at(self, values: Values, *, for_reverse_mode: bool = False) -> Dynamics:
        candidates = self.node.candidates()
        for place, value in zip(self.moving.places, values, strict=True):
            candidates[place] = value
        inputs, t0, *leaves = candidates
        ode = jax.tree.unflatten(jax.tree.structure(self.node.ode), leaves)
        if for_reverse_mode:
            ode = ode.with_programs(safe_in_reverse)
        times = self.node.limits.times._replace(t0=t0)
        return Dynamics(ode, times, inputs, mends_tangents=not for_reverse_mode)

    def reaches(self, function: Callable[[Dynamics], Array]) -> bool:
        """Tell whether any variable enters the computation of something that the ODE gives."""
        jaxpr = jax.make_jaxpr(lambda values: function(self.dynamics_at(values)))(self.values).jaxpr
        equations = computing(list(jaxpr.outvars), jaxpr).eqns
        read = {id(operand) for equation in equations for operand in equation.invars}
        return bool(read.union(map(id, jaxpr.outvars)).intersection(map(id, jaxpr.invars)))

    @property
    def size(self) -> int:
        """The count of numbers in all variables."""
        return sum(value.size for value in self.values)

    def split(self, flat: Float[Any, "size *c"]) -> Values:
        """Give a number for each entry of the variables their shapes and types."""
        ends = np.cumsum([value.size for value in self.values])
        return [
            flat[end - value.size : end].reshape(value.shape + flat.shape[1:]).astype(value.dtype)
            for value, end in zip(self.values, ends, strict=True)
        ]
