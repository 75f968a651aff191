"""The filter as a method of the general loop, in which each node has its own time."""

from __future__ import annotations

import functools
from math import factorial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.health import MAX_DEFECT, Health, growth_rate
from pnup_ppl.solvers.common.linalg import all_finite
from pnup_ppl.solvers.common.loop import Loop
from pnup_ppl.solvers.common.method import Attempt, Passing, Restart, Trial
from pnup_ppl.solvers.common.solutions import Chain
from pnup_ppl.solvers.filter.belief import Belief, Gaussian
from pnup_ppl.solvers.filter.calibration import ConstantDiffusion
from pnup_ppl.solvers.filter.filtering import FilterOutput, StepStart, mean_within_step
from pnup_ppl.solvers.filter.fixed_steps import FixedSteps
from pnup_ppl.solvers.filter.joint import error_chain
from pnup_ppl.solvers.filter.slots import OwnSlots, SharedSlots, Slots, next_slot
from pnup_ppl.solvers.filter.smoothing import SmootherOutput
from pnup_ppl.solvers.filter.stepper import Step, Stepper

FilterStepping = AdaptiveSteps | FixedSteps

_MAX_CORRECTION_IN_TOLERANCES = 100
"""Under a constant diffusion, a node has diverged if an update moves y by this many tolerances.

By judgement: a lower limit fails sound solves, and a higher one returns wrong ones. See
`test_constant_calibration_with_adaptive_steps_is_right_or_fails`.
"""


class LoopResult(NamedTuple):
    """What a loop returns, before a constant diffusion scales it."""

    marginals: Gaussian
    """The distribution of y, with a leading axis for the output times."""
    health: Health
    chi_square: Float[Array, "n"]
    """The sum of zᵀ·S⁻¹·z over the steps."""
    num_steps: Int[Array, "n"]
    status: Int[Array, "n"]
    chain: Chain | None = None


class Output(Protocol):
    """How steps become the solution at the output times: by filtering, or by smoothing."""

    needs_backward: bool
    """Whether each update must also give its backward transition."""
    initial_belief: Belief
    initial_backward: Any
    """The backward transition to the last stored step, before there is any step."""
    template: Any
    """A record with the shapes of those that the slots hold."""

    def record(
        self,
        backward: Any,
        start: StepStart,
        step: Step,
        *,
        index: Int[Array, "n"],
        accepted: Bool[Array, "n"],
        holds_output: Bool[Array, "n"],
    ) -> tuple[Any, Any]:
        """Return what `store` needs of a step, and the backward transition to carry on with."""

    def store(self, slots: Slots, record: Any, following: Int[Array, "n"], /) -> Slots:
        """Put a step's record into the slots, and move each node on to its `following` one."""

    def finish(self, slots: Slots, backward: Any, last: Belief) -> Gaussian:
        """Return the solution, with a leading axis for the output times."""


class _State(NamedTuple):
    unit: Float[Array, "n"]
    """The unit of time in which `belief` is measured."""
    belief: Belief
    health: Health
    chi_square: Float[Array, "n"]

    @property
    def y(self) -> Float[Array, "s b n"]:
        return self.belief.y

    @property
    def slope(self) -> Float[Array, "s b n"]:
        return self.belief.mean[1] / self.unit

    @property
    def peak(self) -> Float[Array, "s b n"]:
        return self.health.peak


class _Memory(NamedTuple):
    slot: Int[Array, "n"]
    backward: Any
    """The smoother's transition from the present position back to the last stored step."""


class FilterMethod:
    """`common.method.Method` describes the members. It lives inside a single trace."""

    def __init__(self, stepper: Stepper, stepping: FilterStepping, *, smooth: bool) -> None:
        self.dynamics = stepper.dynamics
        self._stepper = stepper
        self._stepping = stepping
        self._output: Output
        if smooth:
            self._output = SmootherOutput(stepper)
        else:
            # With fixed steps, the outputs are those of the paper's filter.
            self._output = FilterOutput(stepper, continuous=isinstance(stepping, AdaptiveSteps))

    def run(self, *, joint: bool) -> LoopResult:
        """Solve. If `joint`, the smoother also gives the joint law of its errors."""
        end = Loop(self, self._stepping).run()
        state, backward = end.position.state, end.memory.backward
        chain = None
        if joint:
            template = self._output.template
            chain = error_chain(self._stepper, template, end.slots, backward, state.belief)
        return LoopResult(
            marginals=self._output.finish(end.slots, backward, state.belief),
            health=state.health,
            chi_square=state.chi_square,
            num_steps=end.position.num_steps,
            status=end.status,
            chain=chain,
        )

    def initial(self) -> tuple[_State, _Memory, Slots]:
        times, nodes = self.dynamics.times, self.dynamics.nodes
        belief = self._output.initial_belief
        state = _State(
            unit=jnp.ones(nodes, belief.y.dtype),
            belief=belief,
            health=Health.start(times.t0, jnp.zeros_like(belief.y)),
            chi_square=jnp.zeros(nodes, belief.y.dtype),
        )
        memory = _Memory(slot=jnp.zeros(nodes, int), backward=self._output.initial_backward)
        same_grid = isinstance(self._stepping, FixedSteps) and times.shared
        in_step = nodes == 1 or (same_grid and not self.dynamics.ode.has_restarts)
        kind = SharedSlots if in_step else OwnSlots
        return state, memory, kind.empty(len(times.ts), self._output.template)

    def restart(
        self,
        state: _State,
        *,
        t: Array,
        opening: Array,
        passing: Passing,
        unit: Array,
        margin: Array | None,
    ) -> Restart:
        belief = state.belief
        if passing.change is not None:
            belief = self._stepper.jump(belief, passing)
        belief = self._stepper.restart(belief, opening, unit, margin)
        health = state.health.after_step(
            t, belief.y, defect=jnp.zeros_like(belief.y), variance=belief.variance
        )
        order = self._stepper.order
        return Restart(
            state=state._replace(unit=jnp.full_like(t, unit), belief=belief, health=health),
            finite=all_finite(belief.mean),
            taylor_term=belief.mean[-1] / factorial(order),
            taylor_degree=order,
        )

    def step(self, state: _State, attempt: Attempt) -> Trial:
        stepper, h = self._stepper, attempt.h
        belief = state.belief.rescaled(h / state.unit)
        step = stepper.step(
            belief,
            t=attempt.inside(attempt.target),
            h=h,
            transition=stepper.process.transition(stepper.order, h),
            index=attempt.number,
            margin=attempt.margin,
            tolerance=attempt.tolerance,
            with_backward=self._output.needs_backward,
        )
        end = step.belief
        defect = self._defect(attempt, step, state.peak)
        moved = _State(
            unit=h,
            belief=end,
            health=state.health.after_step(attempt.target, end.y, defect, end.variance),
            chi_square=state.chi_square + step.chi_square,
        )

        def log_growth(limit: Float[Array, "s b n"]) -> Float[Array, "n"]:
            y, jacobian = jax.lax.stop_gradient((step.predicted[0], step.jacobian))
            return growth_rate(jacobian, among=(y != 0) & (abs(y) < limit))

        diffusion_root = jnp.broadcast_to(step.diffusion_root, end.y.shape)
        start = StepStart(t=attempt.t, h=h, belief=belief, diffusion_root=diffusion_root)
        return Trial(
            state=moved,
            finite=all_finite(end.mean),
            error_ratio=None if step.local is None else step.local.error_ratio,
            error_order=stepper.order + 1,
            log_growth=log_growth,
            curve=functools.partial(mean_within_step, belief.mean, end.mean),
            details=(start, step),
        )

    def record(
        self, memory: _Memory, attempt: Attempt, trial: Trial, *, accepted: Array, step_end: Array
    ) -> tuple[Any, _Memory]:
        following = next_slot(memory.slot, self.dynamics.times.ts, step_end)
        slot = jnp.where(accepted, following, memory.slot)
        start, step = trial.details
        record, backward = self._output.record(
            memory.backward,
            start,
            step,
            index=attempt.number,
            accepted=accepted,
            holds_output=slot > memory.slot,
        )
        return (record, slot), _Memory(slot=slot, backward=backward)

    def store(self, slots: Slots, record: tuple[Any, Array]) -> Slots:
        return self._output.store(slots, *record)

    def _defect(self, attempt: Attempt, step: Step, peak: Array) -> Float[Array, "s b n"]:
        """Return what `Health` is to judge the step by."""
        stepper, stepping = self._stepper, self._stepping
        if isinstance(stepping, FixedSteps):
            t = attempt.inside(attempt.target)
            return stepper.defect(step.belief, t, attempt.h, attempt.margin)
        if not isinstance(stepper.calibration, ConstantDiffusion):
            return jnp.zeros_like(step.belief.y)  # The error control vouches for the step.

        # Under a constant diffusion, short steps after long ones blame their residuals on the past,
        # and move y by far more than their local error. No shorter step can mend that. So the
        # update's change of y is scaled such that `Health` objects where it is too large.
        peak = jnp.maximum(peak, abs(step.predicted[0]))
        tolerance = stepping.limits.tolerances.at(peak, peak, attempt.control.fallback_size)
        allowed = _MAX_CORRECTION_IN_TOLERANCES * tolerance
        return MAX_DEFECT * peak * (step.belief.y - step.predicted[0]) / allowed
