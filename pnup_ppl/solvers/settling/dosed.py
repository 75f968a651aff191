"""The system under the one dose that a steady state of a regimen repeats for ever."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.dynamics import Dynamics, zero_if_not_finite
from pnup_ppl.solvers.common.inflow import Inflow
from pnup_ppl.system.dosing.delivery import Cycles, Infusions, rounding_of
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times


def cycle_at(ode: Ode, inputs: Float[Array, "n m"], slots: Int[Array, "n"]) -> Cycles:
    """Return, for each node, the cycle of the steady state with that node's number."""
    cycles = jax.vmap(ode.cycles, out_axes=-1)(ode.split(inputs).own)
    is_chosen = np.arange(ode.num_steady_states)[:, None] == slots
    return jax.tree.map(lambda x: jnp.where(is_chosen, x, 0).sum(axis=0), cycles)


class ConstantInfusion(Dynamics):
    """The user's functions always get the time of the onset."""

    def __init__(self, ode: Ode, times: Times, inputs: Float[Array, "n m"], cycle: Cycles) -> None:
        untimed = dataclasses.replace(ode.without_jumps(), has_switches=False)
        super().__init__(untimed, times, inputs)
        self._onset = cycle.onset
        never = jnp.full_like(cycle.rate, jnp.inf)[None]
        self.inflow = Inflow(ode, Infusions(-never, never, cycle.rate[None], cycle.position[None]))

    def clock(self, t: Float[Array, "#n"]) -> Float[Array, "n"]:
        return self._onset


class RepeatedDose(Dynamics):
    """One period has two jumps: the arrival of the dose, and the end of an infusion.

    The derivative of a steady state is taken through the solver's loop, where a step that lands on
    a jump moves with it. But no step lands on a jump at the period's start, or on the second of two
    that coincide. That is the case with a lag of zero, or an infusion as long as the period. Such
    jumps are held still, and `change` adds the effect of their delay, as in `crossing.py`.
    """

    def __init__(self, ode: Ode, times: Times, inputs: Float[Array, "n m"], cycle: Cycles) -> None:
        super().__init__(ode, times, inputs)
        self._cycle = cycle
        is_bolus = cycle.bolus != 0
        rounding = rounding_of(abs(cycle.onset) + cycle.period)
        gap = jnp.where(is_bolus, jnp.inf, abs(cycle.completion - cycle.arrival))
        coincide = jnp.minimum(jnp.minimum(cycle.arrival, cycle.completion), gap) <= rounding

        moving = cycle.onset + jnp.stack([cycle.arrival, cycle.completion])
        arrival, completion = jnp.where(coincide, jax.lax.stop_gradient(moving), moving)
        self._delays = moving - jnp.stack([arrival, completion])
        self._jumps = jnp.stack([arrival, jnp.where(is_bolus, jnp.inf, completion)])

        # The inflow steps up at the arrival and down at the completion, whichever comes first.
        never = jnp.full_like(arrival, jnp.inf)
        steps = Infusions(
            start=jnp.stack([-never, arrival, completion]),
            end=never[None],
            rate=jnp.stack([cycle.running * cycle.rate, cycle.rate, -cycle.rate]),
            position=cycle.position[None],
        )
        self.inflow = Inflow(ode, steps)

    def jump_times(self) -> Float[Array, "2 n"]:
        return self._jumps

    def change(self, due: Bool[Array, "2 n"], y: Float[Array, "d n"]) -> Float[Array, "d n"]:
        cycle = self._cycle
        is_dosed = np.arange(len(y))[:, None] == cycle.position
        bolus = jnp.where(is_dosed & due[0], cycle.bolus, 0)
        # The delays are zero, so the other two terms have a derivative but no value.
        late_arrival, late_completion = jnp.where(due, self._delays, 0)
        infused = jnp.where(is_dosed, cycle.rate * (late_completion - late_arrival), 0)
        step_in_slope = self.slopes(cycle.onset, y + bolus) - self.slopes(cycle.onset, y)
        step_in_slope = zero_if_not_finite(jax.lax.stop_gradient(step_in_slope))
        return bolus + infused - step_in_slope * late_arrival
