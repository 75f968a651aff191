"""The system before t0 inside a transformation, where the scout in XLA solves it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pnup_ppl.core.arrays import Numeric, Tree
from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.loop import Loop
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.method import ScoutMethod
from pnup_ppl.solvers.settling.dosed import ConstantInfusion, RepeatedDose, cycle_at
from pnup_ppl.solvers.settling.stretch import (
    Accuracy,
    Stretch,
    is_periodic,
    select,
    size_of_terms,
    within_one_period,
)
from pnup_ppl.system.ode import Ode
from pnup_ppl.system.times import Times


class TracedSystem(NamedTuple):
    """A `System` that can be differentiated."""

    ode: Ode
    accuracy: Accuracy
    inputs: Float[Array, "n m"]
    t0: Float[Array, "n"]
    slots: Int[Array, "n"] | None = None
    """Which of a regimen's steady states each node seeks, if it does not seek y0. They are all of
    the one kind in `ode.steady_kinds`, and t0 is their onset."""

    @property
    def xp(self) -> ModuleType:
        return jnp

    @property
    def start(self) -> Float[Array, "d n"]:
        return self.dynamics().y0

    def slopes(self, y: Numeric, margin: Numeric) -> Numeric:
        return self.dynamics().slopes_within_domain(self.t0, jnp.asarray(y), jnp.asarray(margin))

    def size_of_terms(self, y: Numeric, sizes: Numeric) -> Numeric:
        return size_of_terms(self.dynamics(), jnp.asarray(y), jnp.asarray(sizes))

    def solve(
        self,
        y: Numeric,
        wanted: Numeric,
        length: Numeric | None = None,
        least_sizes: Numeric | None = None,
    ) -> Stretch:
        dynamics = self._repeated(len(wanted) // len(self.t0)).dynamics(length)
        dynamics.y0 = jnp.asarray(y)
        times = dynamics.times
        limits, if_stiff = self.accuracy.limits(times, least_sizes, is_period=length is None)
        loop = Loop(ScoutMethod(Equations(dynamics), times.ts, if_stiff), AdaptiveSteps(limits))
        is_started = jnp.asarray(wanted) & (times.span > 0) & (times.span < jnp.inf)
        last = loop.resume(loop.start(is_started), pauses=None)
        end = loop.end(last)
        return Stretch(
            y=end.position.state.columns,
            peak=end.position.state.peak[:, 0],
            swings=last.carry.control.noise[:, 0] > 0,
            num_steps=end.position.num_steps,
            solved=end.status < Status.DIVERGED,
        )

    def repeat(self, advance: Callable[[Any, Any], Tree], first: Tree) -> Tree:
        def once(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            old, count = carry
            return select(old.active, advance(old, count), old), count + 1

        start: tuple[Any, Array] = (first, jnp.zeros((), int))
        return jax.lax.while_loop(lambda x: x[0].active.any(), once, start)[0]

    def dynamics(self, length: Numeric | None = None) -> Dynamics:
        """Return the equations over a period or, without one, over a stretch of this length."""
        ode, inputs, cycle = self.ode, self.inputs, None
        if self.slots is not None:
            cycle = cycle_at(ode, inputs, self.slots)._replace(onset=self.t0)
        if is_periodic(ode, is_dosed=cycle is not None):
            period = jax.vmap(ode.period)(inputs) if cycle is None else cycle.period
            times = self.accuracy.times(self.t0, period)
            if cycle is None:
                return _OnePeriod(ode, times, inputs)
            return RepeatedDose(ode, times, inputs, cycle)
        zero = jnp.zeros_like(self.t0)
        times = self.accuracy.times(zero, zero + 1 if length is None else length)
        if cycle is None:
            return _Timeless(self, times)
        return ConstantInfusion(ode, times, inputs, cycle)

    def _repeated(self, copies: int) -> TracedSystem:
        return self._replace(
            inputs=jnp.tile(self.inputs, (copies, 1)),
            t0=jnp.tile(self.t0, copies),
            slots=None if self.slots is None else jnp.tile(self.slots, copies),
        )


class _Timeless(Dynamics):
    """The user's functions always get t0 for the time."""

    def __init__(self, system: TracedSystem, times: Times) -> None:
        super().__init__(dataclasses.replace(system.ode, has_switches=False), times, system.inputs)
        self._t0 = system.t0

    def clock(self, t: Float[Array, "#n"]) -> Float[Array, "n"]:
        return self._t0


class _OnePeriod(Dynamics):
    def jump_times(self) -> Float[Array, "J n"]:
        return jnp.asarray(within_one_period(super().jump_times(), self.times))
