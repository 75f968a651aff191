"""The user's equations as a solver sees them: traced functions of flat vectors."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, is_traced, static
from pnup_ppl.core.errors import warn
from pnup_ppl.core.program import Program
from pnup_ppl.system import inspection, pulses


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ode:
    """An ODE for a flat state of d entries, with J jump times, as a pytree.

    In each method, `inputs` are the m uncertain values of one node. The constants are leaves of the
    pytree, so they can change between calls without a new compilation.
    """

    initial_program: Program
    field_program: Program
    times_program: Program | None
    """Gives the times of all jumps. It is None if there are no jumps."""
    change_program: Program | None
    """Gives what the jumps add to the state. It is None if no jump changes the state."""
    initial_constants: list[Numeric]
    """The floats and arrays in `y0`."""
    constants: list[Numeric]
    """The floats and arrays in `params`."""
    size: int = static()
    """The number of states."""
    dtype: np.dtype = static()
    has_roots: bool = static()
    """Whether the field takes a root or a real power, which is singular at zero."""
    has_switches: bool = static()
    """Whether the field chooses between formulas by the time."""

    @property
    def has_jumps(self) -> bool:
        """Whether any jump was declared."""
        return self.times_program is not None

    @property
    def has_changes(self) -> bool:
        """Whether any jump changes the state."""
        return self.change_program is not None

    @property
    def programs(self) -> dict[str, Program]:
        """The user's functions, by the names of their fields."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Program)}

    @property
    def reads_time(self) -> bool:
        """Whether the field may depend on the time."""
        return inspection.reads_time(self.field_program)

    @property
    def has_thresholds(self) -> bool:
        """Whether the solution may be flat in an input on one side of some threshold."""
        return (
            self.has_jumps
            or inspection.has_thresholds(self.initial_program)
            or inspection.has_thresholds(self.field_program)
        )

    def with_programs(self, rewrite: Callable[[Program], Program]) -> Ode:
        rewritten: dict[str, Any] = {name: rewrite(old) for name, old in self.programs.items()}
        return dataclasses.replace(self, **rewritten)

    def initial_value(self, inputs: Float[Array, "m"]) -> Float[Array, "d"]:
        return self.initial_program(inputs, self.constants, self.initial_constants)

    def field(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "d"]:
        return self.field_program(t, y, inputs, self.constants)

    def guard_gradient(self, solution: Numeric) -> Numeric:
        """Return `solution`, and warn if JAX differentiates it across a branch on the state."""
        if is_traced(solution) and inspection.branches_on_state(self.field_program):
            return _warn_if_differentiated(solution)
        return solution

    def switches(
        self, t: Float[Array, ""], inputs: Float[Array, "m"]
    ) -> tuple[Float[Array, "k"], Float[Array, "k"]]:
        """Return the field's choices at time t, and the smooth levels that decide them."""
        # These choices do not depend on the state, so any state serves.
        any_state = jnp.ones(self.size, self.dtype)
        return inspection.switches(self.field_program, t, any_state, inputs, self.constants)

    def phases(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> pulses.Phases:
        """Return the arguments of the functions by which the field can shape a pulse."""
        return pulses.phases(self.field_program, t, y, inputs, self.constants)

    def jump_times(self, inputs: Float[Array, "m"]) -> Float[Array, "J"]:
        assert self.times_program is not None
        return self.times_program(inputs, self.constants)

    def change(
        self, due: Bool[Array, "J"], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "d"]:
        """Return what the jumps that are due add to the state."""
        assert self.change_program is not None
        return self.change_program(due, y, inputs, self.constants)


@jax.custom_jvp
def _warn_if_differentiated(solution: Array) -> Array:
    """Return `solution`. JAX calls the derivative rule below only if it differentiates this."""
    return solution


@_warn_if_differentiated.defjvp
def _warn_of_branch(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "f branches on the state. If f jumps where the branch changes, this gradient is wrong, "
        "because it misses that the time of the change moves; smooth the switch, as with "
        "jax.nn.sigmoid. If f is continuous there, the gradient is right, and writing f with "
        "jnp.maximum, jnp.clip or jnp.abs avoids this warning."
    )
    return primals[0], tangents[0]
