"""What a method of solving gives to the loop of `loop.py`, and to the control of its steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.breaks import derivative_alone
from pnup_ppl.solvers.common.dynamics import Dynamics

Tolerance = Callable[[Array, Array, Array | None], Array]
"""Each state's allowed error, given y at the end of the step, h·f(y) and, if it is known, h·J."""


Curve = Callable[[Float[Array, "n"]], Float[Array, "d n"]]
"""The solution at a share of a step."""


class Watch(NamedTuple):
    """What the loop remembers of E events. `event_search.py` and `firing.py` explain it."""

    levels: Float[Array, "E n"]
    """The levels at the present position, less their offsets."""
    offsets: Float[Array, "E n"]
    """These are zero, unless the solver's error has left a level on the wrong side of zero."""
    headings: Float[Array, "E n"]
    """1 for a level that rises through zero at the `aim`, −1 for one that falls, and else 0."""
    aim: Float[Array, "n"]
    reach: Float[Array, "n"]
    """The most by which a landing on the aim may miss the crossing."""
    last_fired: Float[Array, "E n"]
    firings: Int[Array, "n"]


class Passing(NamedTuple):
    """What a break does to the state."""

    change: Callable[[Float[Array, "d n"]], Float[Array, "d n"]] | None
    """Given the state, it returns what the jumps and the events add."""
    watch: Watch | None
    """The events as they stood before the break, if there are any."""
    held: Bool[Array, "n"] | None
    """Whether an event has stopped the solve here."""
    outcome: Float[Array, "d n"] | None = None
    """The state after the events, if there are any. It has no derivative."""

    def added(self, y: Float[Array, "*shape n"], change: Array) -> Float[Array, "*shape n"]:
        """Return y + change. A value that an event has set is spared the rounding of that sum."""
        if self.outcome is None:
            return y + change
        return self.outcome.reshape(y.shape) + derivative_alone(y + change)


class State(Protocol):
    """What a method knows of the solution at one time. It is a pytree with the node axis last."""

    @property
    def y(self) -> Float[Array, "s b n"]: ...

    @property
    def slope(self) -> Float[Array, "s b n"]:
        """y′, in the user's unit of time."""

    @property
    def peak(self) -> Float[Array, "s b n"]:
        """Each state's largest magnitude so far."""


class Restart(NamedTuple):
    """A state whose derivatives were taken afresh from the field."""

    state: Any
    finite: Bool[Array, "n"]
    taylor_term: Float[Array, "s b n"]
    """The term of degree `taylor_degree` over one unit of time, or a guess at its size. The first
    step is chosen to keep it within the tolerance."""
    taylor_degree: int


class Attempt(NamedTuple):
    """The step that each node tries in a round."""

    t: Float[Array, "n"]
    h: Float[Array, "n"]
    target: Float[Array, "n"]
    stop: Float[Array, "n"]
    """The next break that is known, or the last output time."""
    number: Int[Array, "n"]
    """The number of steps accepted before this one."""
    inside: Callable[[Array], Array]
    """Moves a time at either end of the step to the side of a break on which the step lies."""
    margin: Float[Array, "#s #b n"]
    """How far below zero a state may be and still be read as zero, should f take a root of it."""
    tolerance: Tolerance | None
    """This is None for fixed steps."""
    control: Any
    """What the choice of steps remembers."""
    watch: Watch | None = None


class Trial(NamedTuple):
    """The outcome of an attempt, before it is accepted or rejected."""

    state: Any
    finite: Bool[Array, "n"]
    error_ratio: Float[Array, "n"] | None
    """The estimated error over the tolerance. Fixed steps need none."""
    error_order: Int[Array, "n"] | int
    """The power of h by which that error falls."""
    log_growth: Callable[[Array], Array]
    """Given a size for each state, it tells how much the ODE multiplies the states below that size
    during this step, as a logarithm."""
    curve: Curve
    details: Any
    """What `Method.record` needs."""


class Method(Protocol):
    """One way to take a step and to report the output times within it. It lives inside one trace.

    The outputs are kept in `slots`, which the loop passes to `store` alone. A step that wrote to
    them itself would scatter, and could then not be fused; see `execution.fusing`.
    """

    dynamics: Dynamics

    def initial(self) -> tuple[State, Any, Any]:
        """Return the state before its first restart, the memory of `record`, and empty slots."""

    def restart(
        self,
        state: Any,
        *,
        t: Float[Array, "n"],
        opening: Float[Array, "n"],
        passing: Passing,
        unit: Float[Array, "*n"],
        margin: Float[Array, "#s #b n"] | None,
    ) -> Restart:
        """Make the changes of the break at t, and evaluate the field at `opening`, just after t.

        The margin is None if this can only be the initial time, where there is no error yet.
        """

    def step(self, state: Any, attempt: Attempt) -> Trial: ...

    def record(
        self,
        memory: Any,
        attempt: Attempt,
        trial: Trial,
        *,
        accepted: Bool[Array, "n"],
        step_end: Float[Array, "n"],
    ) -> tuple[Any, Any]:
        """Return what `store` needs for the outputs before `step_end`, and the new memory."""

    def store(self, slots: Any, record: Any) -> Any: ...


def share_of_step(elapsed: Array, h: Array) -> Float[Array, "n"]:
    """Return elapsed / h, kept within the step. A step can be shorter than a time's rounding."""
    share = elapsed / h
    # The gradient stays that of the quotient, also where rounding puts it just outside.
    fixed = jax.lax.stop_gradient(share)
    return jnp.clip(fixed, 0, 1) + (share - fixed)
