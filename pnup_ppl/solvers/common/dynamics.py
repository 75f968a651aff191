"""An ODE at n nodes at once, with the node axis last and time running forwards."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.program import Program
from pnup_ppl.solvers.common.inflow import Inflow
from pnup_ppl.solvers.common.linalg import all_finite, if_any
from pnup_ppl.solvers.common.taylor import initial_derivatives
from pnup_ppl.system.node_last import FieldAtNodes
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.pulses import Phases
from pnup_ppl.system.times import Times


class Dynamics:
    """The user's equations, mapped over the nodes. It lives inside a single trace.

    A time or a step is either one for all nodes, or one for each. If the user's times decrease,
    both time and the field are negated here, so that the solvers only ever step forwards.
    """

    def __init__(self, ode: Ode, times: Times, inputs: Float[Array, "n m"]) -> None:
        self.ode = ode
        self.times = times
        self.nodes = len(inputs)
        parts = ode.split(inputs)
        self._inputs = parts.own.T
        self._at_nodes = FieldAtNodes(ode.field_program, self._inputs, ode.constants)
        self._levels = self._at_nodes_or_none(ode.level_program)
        self.y0: Float[Array, "d n"]
        if parts.y0 is not None:
            self.y0 = parts.y0.T
        else:
            self.y0 = self._at_each_node(ode.initial_value)
        self._stored = self.y0[None][: ode.num_stored_states]
        if parts.steady_states is not None:
            self._stored = jnp.concatenate([self._stored, jnp.moveaxis(parts.steady_states, 0, -1)])
        self.inflow: Inflow | None = None
        if ode.infusion_program is not None:
            self.inflow = Inflow(ode, self._at_each_node(ode.infusions))

    def clock(self, t: Float[Array, "#n"]) -> Float[Array, "#n"]:
        """Return the time as the user's functions get it."""
        return self.times.direction * t

    def slopes(self, t: Float[Array, "#n"], y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Return f(t, y), and any infusions with it. Those are only given in increasing time."""
        slopes = self.times.direction * self._at_nodes(self.clock(t), y)
        return slopes if self.inflow is None else slopes + self.inflow.at(t)

    def within_domain(
        self, t: Float[Array, "#n"], y: Float[Array, "d n"], margin: Float[Array, "#d n"]
    ) -> Float[Array, "d n"]:
        """Read a state within `margin` below zero as zero, where its root makes the field NaN."""
        if not self.ode.has_roots:
            return y
        return _raised_to_zero(y, margin, where=~all_finite(self.slopes(t, y)))

    def slopes_within_domain(
        self, t: Float[Array, "#n"], y: Float[Array, "d n"], margin: Float[Array, "#d n"]
    ) -> Float[Array, "d n"]:
        """Return the slopes at `within_domain`, with a second evaluation only if one is needed."""
        slopes = self.slopes(t, y)
        if not self.ode.has_roots:
            return slopes
        fails = ~all_finite(slopes)
        mended = if_any(
            fails, lambda: self.slopes(t, _raised_to_zero(y, margin, fails)), lambda: slopes
        )
        # `FieldAtNodes` does not reach a root within a branch or a loop.
        return _with_finite_tangent(mended)

    def derivatives(
        self, t: Float[Array, "#n"], y: Float[Array, "d n"], unit: Float[Array, "*n"], order: int
    ) -> Float[Array, "q+1 d n"]:
        """Return the solution's derivatives at t, with time measured in `unit`.

        A higher derivative that is infinite or undefined, as that of sqrt(y) at zero, is taken as
        zero. The first residuals then show the error, and the filter corrects it.
        """

        def at_node(t: Array, y: Array, unit: Array, *others: Array) -> Array:
            *inflow, inputs = others

            def rescaled_field(elapsed: Array, y: Array) -> Array:
                return unit * sum(inflow, start=self._field(t + unit * elapsed, y, inputs))

            return initial_derivatives(rescaled_field, jnp.zeros_like(t), y, order)

        inflow = [] if self.inflow is None else [self.inflow.at(t)]
        exact = self._at_each_node(at_node, t, y, jnp.atleast_1d(unit), *inflow)
        value_and_slope = exact[:2]
        higher = zero_if_not_finite(exact[2:])
        usable = jnp.concatenate([value_and_slope, higher])
        return _with_finite_tangent(usable) if self.ode.has_roots else usable

    def switches(self, t: Float[Array, "n"]) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
        """Return the field's choices at time t, and the smooth levels that decide them."""
        return self._at_each_node(self.ode.switches, self.clock(t))

    def phases(self, t: Float[Array, "n"], y: Float[Array, "d n"]) -> Phases:
        """Return the field's phases, each with the node axis last."""
        return self._at_each_node(self.ode.phases, self.clock(t), y)

    def jump_times(self) -> Float[Array, "J n"]:
        return self.times.direction * self._at_each_node(self.ode.jump_times)

    def change(self, due: Bool[Array, "J n"], y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        """Return what the jumps that are due add to the state."""
        return self._at_each_node(self.ode.change, due, y, self._stored)

    def levels(self, t: Float[Array, "#n"], y: Float[Array, "d n"]) -> Float[Array, "E n"]:
        """Return the numbers at whose zeros the events fire."""
        assert self._levels is not None
        levels = self._levels(self.clock(t), y)
        # An infinite threshold switches an event off. Only the side of such a level matters.
        return jnp.where(jnp.isinf(levels), jnp.sign(levels), levels)

    def effect(self, fires: Bool[Array, "E n"], t: Array, y: Array) -> Float[Array, "d n"]:
        """Return the state after the events that fire."""
        return self._at_each_node(self.ode.effect, fires, self.clock(t), y)

    def _at_nodes_or_none(self, program: Program | None) -> FieldAtNodes | None:
        return None if program is None else FieldAtNodes(program, self._inputs, self.ode.constants)

    def _field(self, t: Array, y: Array, inputs: Array) -> Array:
        direction = self.times.direction
        return direction * self.ode.field(direction * t, y, inputs)

    def _at_each_node(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """Call `function(*arguments, inputs)` at each node.

        An argument that all nodes share is not mapped, so what depends on it alone is computed
        only once.
        """
        axes = [-1 if x.shape[-1] == self.nodes else None for x in arguments]
        values = [x[..., 0] if axis is None else x for x, axis in zip(arguments, axes, strict=True)]
        return jax.vmap(function, in_axes=(*axes, -1), out_axes=-1)(*values, self._inputs)


def _raised_to_zero(y: Array, margin: Array, where: Bool[Array, "n"]) -> Array:
    return jnp.where(where & (y < 0) & (y > -margin), 0, y)


def zero_if_not_finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


@jax.custom_jvp
def _with_finite_tangent(x: Array) -> Array:
    """Return x with a finite tangent. At a root's singular point, the tangent can be NaN."""
    return x


_with_finite_tangent.defjvps(lambda tangent, *_: zero_if_not_finite(tangent))
