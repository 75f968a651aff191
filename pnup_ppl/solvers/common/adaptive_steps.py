"""Local error control. Each node has its own time and its own step.

The method estimates a step's error over the tolerance, E. The step is accepted if E ≤ 1. The error
falls as hᵏ, and a proportional–integral controller sizes the next step (Hairer and Wanner, 2002,
section IV.2):

    after an accepted step   h ← h · safety · E^(−0.7/k) · E_previous^(0.3/k)
    after a rejected step    h ← h · safety · E^(−1/k)
"""

from __future__ import annotations

from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.health import stall_reason
from pnup_ppl.solvers.common.limits import StepLimits
from pnup_ppl.solvers.common.linalg import first_that_holds, largest
from pnup_ppl.solvers.common.method import Attempt, Restart, State, Tolerance, Trial
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.common.tolerance import Tail, lower_fallback_size, rounding_error
from pnup_ppl.system.times import Times

# The controller's constants are by judgement, near the customary values. They trade rejected steps
# against needlessly short ones. `test_stiff_problems_match_radau_in_few_steps` holds the number of
# steps to 1.5 times probdiffeq's, and `benchmarks/work_precision.py` shows the time.
SAFETY = 0.9
"""The controller aims a little below the tolerance, because a rejected step is wasted whole."""
PRESENT_GAIN = 0.7
PAST_GAIN = 0.3
"""The previous error damps swings in the step. Without it, steps are often rejected."""
MIN_STEP_FACTOR = 0.1
MAX_STEP_FACTOR = 5.0
"""One estimate is trusted only so far, since the error follows h^(q+1) only for similar steps."""
MIN_PAST_ERROR = 1e-4
"""A nearly exact step would otherwise shrink the one after next. Hairer's DOPRI5 code has the same
floor."""

# The first step is by judgement too. The controller mends a poor one within a few steps.
UNITS_IN_LONGEST_STEP = 16
"""The unit of time at a restart is the longest step over this. Any unit near a step would do."""
MAX_FIRST_STEP_IN_UNITS = 4
"""This bounds the first step where the last Taylor term vanishes, and so says nothing."""
WARY_FIRST_STEP_IN_UNITS = 1e-3
"""The same after a listed time, if a smooth pulse may follow. It costs five more steps."""
MIN_FIRST_STEP_IN_RESOLUTIONS = 32
"""A derivative can be huge at the start alone, as near a root. So shorter steps must be forced by
rejections."""

MOST_SLIP = 1e-7
"""For this share of the span after a restart, a step may be shorter than time can resolve.

A solution can start with a layer of any steepness, as y' = 1e50 / y does. The state then moves by
the step that it needs, and the clock by its resolution. By judgement: the clock slips by less than
the default rtol. Anywhere else such steps mean a pole or a discontinuity, and the node fails.
"""

MARGIN_IN_ATOL = 100
"""Under a root, a state that is below zero by at most this many atol reads as zero.

By judgement: the errors of many steps add up to more than one atol, but a wide margin would hide a
state that really leaves the field's domain. See `test_a_tank_drains_to_zero_and_stays_there`.
"""

# A state that grows by e⁶ ≈ 400 while under 1,000·atol began at about atol, where it had no correct
# digit. The pair is by judgement, and trades missed second waves against false warnings. See
# `test_a_second_wave_from_below_atol_warns_and_is_right_without_it` and
# `test_a_stabilised_system_decays_without_a_warning`.
SMALL_STATE_IN_ATOL = 1e3
MAX_LOG_REGROWTH = 6.0


class ControllerState(NamedTuple):
    """What the controller remembers. Gradients take all of it as given."""

    dt: Float[Array, "n"]
    """The step to try next."""
    log_past_error: Float[Array, "n"]
    """The logarithm of the last accepted step's error over the tolerance."""
    fallback_size: Float[Array, "n"]
    """The size assumed for a state that is still at zero."""
    attempts: Int[Array, "n"]
    """The steps tried so far, rejected ones included."""
    nan_time: Float[Array, "n"]
    """Where the last step that was not finite would have ended."""
    restart_time: Float[Array, "n"]
    noise: Float[Array, "s b n"]
    """See `Tail.noise`."""
    log_regrowth: Float[Array, "n"]
    """The logarithm of the growth of states near atol. Once over the limit, it stays."""


class AdaptiveSteps(NamedTuple):
    """Accept a step if its estimated error is within the tolerance, and size the next from it.

    The methods stand in the order in which the loop calls them. Their `peak` is each state's
    largest magnitude so far.
    """

    limits: StepLimits

    @property
    def times(self) -> Times:
        return self.limits.times

    @property
    def unit(self) -> Float[Array, "*n"]:
        """The unit of time for the derivatives at a restart."""
        longest = jax.lax.stop_gradient(jnp.minimum(self.limits.max_dt, self.times.span))
        return jnp.where(longest > 0, longest / UNITS_IN_LONGEST_STEP, 1)

    @property
    def valid(self) -> Bool[Array, ""]:
        """Whether the times can be solved for."""
        return self.times.valid

    @property
    def rtol(self) -> Float[Array, ""]:
        return self.limits.tolerances.rtol

    @property
    def finds_switches(self) -> bool:
        """Whether the steps land on the times at which the field changes its formula."""
        return True

    def start(self, y: Float[Array, "s b n"]) -> ControllerState:
        """Return the state before the first `restart`, which chooses the first step."""
        nodes = y.shape[-1]
        one = jnp.ones(nodes, self.limits.max_dt.dtype)
        return ControllerState(
            dt=one,
            log_past_error=0 * one,
            fallback_size=one,
            attempts=jnp.zeros(nodes, int),
            nan_time=-jnp.inf * one,
            restart_time=0 * one,
            noise=jnp.zeros_like(y),
            log_regrowth=0 * one,
        )

    def restart(
        self,
        control: ControllerState,
        t: Array,
        restart: Restart,
        peak: Array,
        *,
        wary: Array | bool,
    ) -> ControllerState:
        """Choose a first step over which the method's last Taylor term is the tolerance."""
        t, span = jax.lax.stop_gradient((t, self.times.span))
        y, slope = jax.lax.stop_gradient((restart.state.y, restart.state.slope))
        fallback_size = lower_fallback_size(
            control.fallback_size, y=y, expected_change=slope * span, peak=peak
        )
        tolerance = self.limits.tolerances.at(
            y=y, peak=jnp.maximum(peak, abs(y)), fallback_size=fallback_size
        )
        last_term = largest(abs(jax.lax.stop_gradient(restart.taylor_term)) / tolerance)
        units = last_term ** (-1 / restart.taylor_degree)
        most_units = jnp.where(wary, WARY_FIRST_STEP_IN_UNITS, MAX_FIRST_STEP_IN_UNITS)
        dt = self.unit * jnp.minimum(units, most_units)
        dt = jnp.maximum(dt, MIN_FIRST_STEP_IN_RESOLUTIONS * self.limits.resolution(t))
        return control._replace(
            dt=dt, log_past_error=jnp.zeros_like(dt), fallback_size=fallback_size, restart_time=t
        )

    def propose(self, control: ControllerState, t: Array, stop: Array) -> Float[Array, "n"]:
        """Return the time to step to. A stop is reached in two equal steps, not one and a scrap."""
        remaining = jax.lax.stop_gradient(stop - t)
        dt = jnp.maximum(control.dt, self.limits.resolution(t))
        return jnp.where(dt >= remaining, stop, t + jnp.minimum(dt, remaining / 2))

    def length(self, control: ControllerState, t: Array, target: Array) -> Float[Array, "n"]:
        """Return the step by which the state moves. See `MOST_SLIP` for the exception."""
        return jnp.where(control.dt < self.limits.resolution(t), control.dt, target - t)

    def margin(self, control: ControllerState, peak: Array) -> Float[Array, "s b n"]:
        """Return how far below zero the solver's own error may take a state."""
        return MARGIN_IN_ATOL * self.limits.tolerances.absolute(peak, control.fallback_size)

    def tolerance(self, control: ControllerState, t: Array, h: Array, state: State) -> Tolerance:
        """Return the tolerance for a step h from the state at time t."""
        elapsed_steps = jax.lax.stop_gradient((t - self.times.t0) / h)
        y = jax.lax.stop_gradient(state.y)

        def allowed(new_y: Array, slope: Array, jacobian: Array | None) -> Array:
            size = jnp.maximum(abs(y), abs(new_y))
            tail = Tail(reach=slope * elapsed_steps, noise=control.noise)
            requested = self.limits.tolerances.at(size, state.peak, control.fallback_size, tail)
            return requested + rounding_error(size, slope, jacobian, elapsed_steps)

        return allowed

    def judge(
        self, attempt: Attempt, trial: Trial, old: State
    ) -> tuple[Bool[Array, "n"], ControllerState]:
        """Tell whether to accept a step, and choose the next one."""
        assert trial.error_ratio is not None
        control, finite = attempt.control, trial.finite
        t, target, max_dt = jax.lax.stop_gradient((attempt.t, attempt.target, self.limits.max_dt))
        accepted = finite & (trial.error_ratio <= 1)

        log_error = jnp.log(trial.error_ratio)
        if_accepted = PAST_GAIN * control.log_past_error - PRESENT_GAIN * log_error
        log_change = jnp.where(accepted, if_accepted, -log_error)
        factor = SAFETY * jnp.exp(log_change / trial.error_order)
        # Unlike a clip, fmax turns a NaN into the smallest factor.
        factor = jnp.fmin(jnp.fmax(factor, MIN_STEP_FACTOR), MAX_STEP_FACTOR)
        factor = jnp.where(finite, factor, MIN_STEP_FACTOR)
        # Rounding can lengthen a tiny step, and would then undo its shrinking.
        taken = jnp.minimum(target - t, control.dt)
        dt = jnp.minimum(factor * taken, max_dt)

        floored_log_error = jnp.maximum(log_error, log(MIN_PAST_ERROR))
        return accepted, ControllerState(
            dt=dt,
            log_past_error=jnp.where(accepted, floored_log_error, control.log_past_error),
            fallback_size=control.fallback_size,
            attempts=control.attempts + 1,
            nan_time=jnp.where(finite, control.nan_time, target),
            restart_time=control.restart_time,
            noise=jnp.where(accepted, _noise(control.noise, old, trial.state), control.noise),
            log_regrowth=jnp.where(
                accepted, self._log_regrowth(control, trial, old.peak), control.log_regrowth
            ),
        )

    def snap_distance(self, target: Array, landing: Bool[Array, "n"]) -> Float[Array, "#n"]:
        """Return the distance within which an output time counts as the end of the step."""
        return jnp.where(landing, self.times.epsilon * abs(target), 0)

    def failure(self, control: ControllerState, t: Array, state: State) -> Int[Array, "n"]:
        """Return why a node cannot go on from its state, or `UNFINISHED` if it can."""
        may_slip = t - control.restart_time < MOST_SLIP * self.times.span
        shortest = jnp.where(may_slip, jnp.finfo(t.dtype).tiny ** 0.5, self.limits.resolution(t))
        stalled = ~(control.dt >= shortest)  # A step of NaN has stalled too.
        out_of_steps = control.attempts >= self.limits.max_steps
        return first_that_holds(
            [stalled, out_of_steps], [Status.STEP_VANISHED, Status.OUT_OF_STEPS], Status.UNFINISHED
        )

    def final_status(
        self, status: Int[Array, "n"], control: ControllerState, t: Array, state: State
    ) -> Int[Array, "n"]:
        """Complete the status in which the loop has left a node, by what no step had to check."""
        elapsed = t - self.times.t0
        reason = stall_reason(state.y, state.slope, elapsed, met_nan=control.nan_time >= t)
        has_regrown = (status == Status.SOLVED) & (control.log_regrowth > MAX_LOG_REGROWTH)
        return first_that_holds(
            [status == Status.STEP_VANISHED, has_regrown], [reason, Status.REGROWN], status
        )

    def _log_regrowth(
        self, control: ControllerState, trial: Trial, peak: Array
    ) -> Float[Array, "n"]:
        """Add this step's growth of the states that are too small to have many correct digits."""
        tail = Tail(reach=0.0, noise=control.noise)
        atol = self.limits.tolerances.least(peak, control.fallback_size, tail)
        grown = jnp.fmax(control.log_regrowth + trial.log_growth(SMALL_STATE_IN_ATOL * atol), 0)
        return jnp.where(control.log_regrowth > MAX_LOG_REGROWTH, control.log_regrowth, grown)


def _noise(noise: Float[Array, "s b n"], old: State, new: State) -> Float[Array, "s b n"]:
    """Note a change of sign. A state may wobble as it leaves zero, so a new peak clears that."""
    before, after = jax.lax.stop_gradient((old.y, new.y))
    crossing = jnp.where((before < 0) != (after < 0), jnp.minimum(abs(before), abs(after)), 0)
    return jnp.maximum(jnp.where(abs(after) > old.peak, 0, noise), crossing)
