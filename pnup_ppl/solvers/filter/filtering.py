"""The filter's output: each time is conditioned on the steps completed before it.

An output time within a step is predicted from the start of that step, so it never moves the steps.
Such predictions jump at the end of each step, by the update. Under adaptive steps the mean takes up
that correction gradually instead, so that differences between outputs are smooth. The covariance
stays that of the prediction, which errs on the safe side.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import select
from pnup_ppl.solvers.common.method import share_of_step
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

    def share_at(self, time: Array) -> Float[Array, "n"]:
        """Return how far into the step a time lies."""
        return share_of_step(time - self.t, self.h)

    def covariance_parts(self) -> list[Array]:
        return [*self.belief.covariance_parts(), self.diffusion_root]


class _Crossing(NamedTuple):
    """A step from its start, and what its update has added to y and y', if that is to be used."""

    start: StepStart
    correction: Float[Array, "2 s b n"] | None


class FilterOutput:
    """Extrapolates into each step that holds outputs. `method.Output` describes the members.

    The filter never looks back, so it has no backward transition to carry.
    """

    needs_backward = False

    def __init__(self, stepper: Stepper, *, continuous: bool) -> None:
        self._is_continuous = continuous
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
    ) -> tuple[_Crossing, None]:
        correction = step.belief.mean[:2] - step.predicted if self._is_continuous else None
        return _Crossing(start=start, correction=correction), None

    def store(self, slots: Slots, crossing: _Crossing, following: Int[Array, "n"]) -> Slots:
        """Fill each node's slots up to the `following` one, from the step that holds them."""
        ts, start = self._ts, crossing.start
        first_slot = slots.current

        def any_due(slots: Slots) -> Bool[Array, ""]:
            return (slots.current < following).any()

        def fill_one(slots: Slots) -> Slots:
            due = slots.current < following
            if ts.ndim == 1:
                time = ts[slots.current]
            else:
                time = ts[slots.current, jnp.arange(len(start.t))]
            share = jnp.where(due, start.share_at(time), 0)
            solution = self._stepper.extrapolate(
                start.belief,
                h=start.h,
                share=share,
                diffusion_root=start.diffusion_root,
                index=first_slot,
            )
            if crossing.correction is not None:
                taken_up = _taken_up(crossing.correction, share, self._stepper.order)
                solution = solution._replace(mean=solution.mean + taken_up)
            return slots.store(solution, slots.current + due)

        return jax.lax.while_loop(any_due, fill_one, slots)

    def finish(self, slots: Slots, backward: None, last: Belief) -> Gaussian:
        """Return what the slots hold, and the last belief for the outputs at the very end."""
        select_at_each_time = jax.vmap(select, in_axes=(0, 0, None))
        return select_at_each_time(slots.passed(), slots.read_all(self.template), last.marginal)


def mean_within_step(
    start: Float[Array, "q+1 s b n"], end: Float[Array, "q+1 s b n"], share: Float[Array, "n"]
) -> Float[Array, "d n"]:
    """Return y on a curve that has all derivatives of the step's start, and y and y' of its end."""
    order = len(start) - 1

    def taylor(derivatives: Array, share: Array | float) -> Array:
        value = derivatives[-1]
        for degree in reversed(range(1, len(derivatives))):
            value = derivatives[degree - 1] + share / degree * value
        return value

    correction = jnp.stack([end[0] - taylor(start, 1.0), end[1] - taylor(start[1:], 1.0)])
    return (taylor(start, share) + _taken_up(correction, share, order)).reshape(-1, len(share))


def _taken_up(
    correction: Float[Array, "2 s b n"], share: Float[Array, "n"], order: int
) -> Float[Array, "s b n"]:
    """Return the polynomial that grows from zero to the update's corrections of y and y'.

    It starts as share^(q+1), which is how the error of a Taylor series of order q grows.
    """
    in_value, in_slope = correction
    excess_slope = in_slope - (order + 1) * in_value
    return share ** (order + 1) * (in_value + (share - 1) * excess_slope)
