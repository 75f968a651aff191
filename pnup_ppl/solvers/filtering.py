"""The filter's output: each time is conditioned on the steps completed before it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.linalg import gram, select
from pnup_ppl.solvers.slots import Slots
from pnup_ppl.solvers.stepper import Belief, Marginal, Step, Stepper


class Stride(NamedTuple):
    """What it takes to extrapolate into a step."""

    t: Float[Array, "n"]
    h: Float[Array, "n"]
    start: Belief
    deviation: Float[Array, "s b n"]


class FilterOutput:
    """Records steps as the nodes advance, and turns the records into the solution."""

    backward = False

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._ts = stepper, stepper.dynamics.times.ts
        self.initial = stepper.initial(with_error=stepper.keys is not None)
        self.blank, self.no_link = blank_stride(self.initial), None

    def record(
        self,
        link: None,
        stride: Stride,
        step: Step,
        index: Int[Array, "n"],
        accepted: Bool[Array, "n"],
        served: Bool[Array, "n"],
    ) -> tuple[Stride, None]:
        """Return what to keep of a step. The filter needs no link between the kept ones."""
        return stride, None

    def finish(self, slots: Slots, link: None, last: Belief) -> Marginal:
        """Return the solution with a leading axis for the output times."""
        at_end = Marginal(last.y, gram(last.root[0]), None if last.error is None else last.error[0])

        def output(time: Array, slot: Array, passed: Array) -> Marginal:
            t, h, start, deviation = slots.read(slot, self.blank)
            share = jnp.where(passed, (time - t) / h, 0)
            within = self._stepper.extrapolate(start, h, share, deviation, slot)
            return select(passed, within, at_end)

        return jax.vmap(output)(self._ts, slots.owners(), slots.passed())


def blank_stride(belief: Belief) -> Stride:
    """Return a stride of the right shapes."""
    return Stride(belief.y[0, 0], belief.y[0, 0], belief, belief.y)
