"""The filter's output: each time is conditioned on the steps completed before it.

An output time within a step is predicted from the start of that step, so it never moves the steps.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import select
from pnup_ppl.solvers.filter.belief import Belief, Gaussian
from pnup_ppl.solvers.filter.slots import Slots
from pnup_ppl.solvers.filter.stepper import Step, Stepper


class StepStart(NamedTuple):
    """The start of the step from t to t + h, with all that it takes to predict into that step."""

    t: Float[Array, "n"]
    h: Float[Array, "n"]
    belief: Belief
    """The state at t, measured in h."""
    diffusion_root: Float[Array, "s b n"]

    def covariance_parts(self) -> list[Array]:
        return [*self.belief.covariance_parts(), self.diffusion_root]


class FilterOutput:
    """Extrapolates into each step that holds outputs. `method.Output` describes the members.

    The filter never looks back, so it has no backward transition to carry.
    """

    needs_backward = False

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._ts = stepper.dynamics.times.ts
        self.initial_belief = stepper.initial(with_draw=stepper.keys is not None)
        self.template = self.initial_belief.marginal
        self.initial_backward = None

    def record(
        self,
        backward: None,
        start: StepStart,
        step: Step,
        *,
        index: Int[Array, "n"],
        accepted: Bool[Array, "n"],
        holds_output: Bool[Array, "n"],
    ) -> tuple[StepStart, None]:
        return start, None

    def store(self, slots: Slots, start: StepStart, following: Int[Array, "n"]) -> Slots:
        """Fill each node's slots up to the `following` one, from the step that holds them."""
        ts = self._ts
        first_slot = slots.current

        def any_due(slots: Slots) -> Bool[Array, ""]:
            return (slots.current < following).any()

        def fill_one(slots: Slots) -> Slots:
            due = slots.current < following
            if ts.ndim == 1:
                time = ts[slots.current]
            else:
                time = ts[slots.current, jnp.arange(len(start.t))]
            solution = self._stepper.extrapolate(
                start.belief,
                h=start.h,
                share=jnp.where(due, (time - start.t) / start.h, 0),
                diffusion_root=start.diffusion_root,
                index=first_slot,
            )
            return slots.store(solution, slots.current + due)

        return jax.lax.while_loop(any_due, fill_one, slots)

    def finish(self, slots: Slots, backward: None, last: Belief) -> Gaussian:
        """Return what the slots hold, and the last belief for the outputs at the very end."""
        select_at_each_time = jax.vmap(select, in_axes=(0, 0, None))
        return select_at_each_time(slots.passed(), slots.read_all(self.template), last.marginal)
