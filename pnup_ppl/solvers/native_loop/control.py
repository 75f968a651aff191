"""The error that a step may make, and the length of the next one.

The rules and their constants are those of the filter. `common/tolerance.py` and
`common/adaptive_steps.py` give the reasons.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import (
    Kind,
    Value,
    apply,
    equal,
    is_finite,
    larger,
    sign,
    smaller,
    unequal,
    where,
)
from pnup_ppl.solvers.common import adaptive_steps as rules
from pnup_ppl.solvers.common import tolerance as limits
from pnup_ppl.solvers.common.health import DOUBLING_TIME_EXPONENT
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.columns import Columns
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes, clipped, first_that_holds

STIFF_PRODUCT = 2.5
"""An explicit step counts as limited by stability if h·|λ| is above this.

The method is stable up to h·|λ| = 3.5 on the negative real axis. An accurate step on a mode that
has not yet decayed stays below about 1. The value between them is by judgement.
"""
TELLING_STIFF_STEPS = 15
"""This many such steps show stiffness, as in the DOPRI5 code of Hairer and Wanner."""
STEPS_WORTH_A_JACOBIAN = 500
"""A node counts as stiff only if it still needs more explicit steps than this.

By judgement: a stiff problem takes the Rosenbrock method some 100 steps, each at about four times
the cost of an explicit one.
"""

_NEAR_OVERFLOW = 1e154
"""The square of a larger state overflows."""


class Estimates(NamedTuple):
    """What a formula says of one state at the end of its step."""

    errors: Sequence[Value]
    """Each must be within the tolerance."""
    gaps: Sequence[Value]
    """The differences in h·f and in y between two stages that lie at the same time, if the formula
    has to fear stiffness. Their ratio estimates h·|λ| for the largest eigenvalue λ (Hairer and
    Wanner, 2002, section IV.2)."""


class Tolerance:
    fallback_size = Variable()
    largest_start = Variable()
    """The largest size of any state at any break."""
    has_small_states = Variable(Kind.TRUTH)
    """Whether any state `is_small` at the start of the step."""
    is_limited = Variable(Kind.TRUTH)
    """Whether stability has limited the step."""

    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self.code, self._settings = lanes, lanes.code, lanes.settings
        self._fixed = self.code.scratch(lanes.d)
        """The user's atol, or else what the least sizes add to the default."""
        self.noise = self.code.array(lanes.d)
        """See `Tail.noise`."""
        self._columns = Columns(lanes) if len(self.code.parts) > 1 else None

    def start(self) -> None:
        self._lanes.read_row("atol", self._fixed)
        self.noise.assign(0.0)
        self.fallback_size, self.largest_start = 1.0, 0.0
        if self._columns is not None:
            self._columns.start()

    def restart(self) -> None:
        """Take in a state that a break has changed. See `lower_fallback_size`."""
        lanes = self._lanes
        for i in self.code.range(lanes.d, unrolled=1):
            y, peak = lanes.y[i], lanes.peak[i]
            size = abs(where(unequal(y, 0.0), y, lanes.slope[i] * self._settings.span))
            with self.code.where(equal(peak, 0.0) & (size > 0)):
                self.fallback_size = smaller(size, self.fallback_size)
            lanes.peak[i] = larger(abs(y), peak)
            self.largest_start = larger(abs(y), self.largest_start)

    def at_rest(self, i: Value) -> Value:
        """Return the tolerance of the present state, without regard to any tail."""
        relative = self._settings.rtol * abs(self._lanes.y[i])
        return relative + self._default(i) + self._fixed[i] + TINY**limits.ABSOLUTE_FLOOR_EXPONENT

    def margin(self, i: Value) -> Value:
        return rules.MARGIN_IN_ATOL * (self._default(i) + self._fixed[i])

    def small_size(self, i: Value) -> Value:
        """Return the size below which a state has few correct digits.

        One that has stayed near zero may be fed by another's noise, so it borrows a size.
        """
        least = larger(
            smaller(self._default(i), self._floor(i)), limits.DEEPEST_TAIL * self.largest_start
        )
        return rules.SMALL_STATE_IN_ATOL * (least + self._fixed[i])

    def is_small(self, i: Value) -> Value:
        """A state that has never been larger is still rising from zero, and is accurate."""
        size, limit = abs(self._lanes.y[i]), self.small_size(i)
        return (size > 0) & (size < limit) & (self._lanes.peak[i] > limit)

    def of_step(self, largest: Value) -> Callable[[Value, Value, Value], Value]:
        """Return the error allowed in a state, as a function of it, its size and its change."""
        lanes, settings = self._lanes, self._settings
        elapsed = (lanes.t - settings.t0) / lanes.h
        cap = limits.ROUNDING_GROWTH * lanes.eps * largest
        least = TINY**limits.RELATIVE_FLOOR_EXPONENT * settings.rtol * largest
        least += TINY**limits.ABSOLUTE_FLOOR_EXPONENT
        self.code.compute(elapsed, cap, least)

        def allowed(i: Value, size: Value, change: Value) -> Value:
            reach = change * elapsed
            rounding = smaller(limits.TIME_ROUNDING_GROWTH * lanes.eps * reach, cap)
            return self._requested(i, size, reach) + (rounding + least)

        return allowed

    def judge(self, finish: Callable[[Value], Estimates], largest: Value) -> None:
        """Set the step's error. `finish` completes one state, and the `largest` bounds them all."""
        code, lanes, of_step = self.code, self._lanes, self.of_step(largest)
        errors, gaps = [code.local(0.0), code.local(0.0)], [code.local(0.0), code.local(0.0)]
        checksum, has_small = code.local(0.0), code.local(False)
        columns, per_rtol = self._columns, 1.0 / self._settings.rtol
        if columns is not None:
            code.compute(per_rtol)
            columns.begin_step()
        for i in code.range(lanes.d):
            estimates = finish(i)
            new, slope = lanes.new_y[i], lanes.new_slope[i]
            size = larger(abs(lanes.y[i]), abs(new))
            # A tank that runs dry ends the step with no slope, which would leave it no tolerance.
            change = larger(abs(lanes.h * slope), abs(lanes.terms[0][i]))
            lanes.tolerance[i] = allowed = of_step(i, size, change)
            weight = 1.0 / allowed
            pairs = [*zip(errors, estimates.errors, strict=False)]
            for total, value in [*pairs, *zip(gaps, estimates.gaps, strict=False)]:
                weighted = value * weight
                total.value += weighted * weighted
            checksum.value += new + slope
            has_small.value |= self.is_small(i)
            if columns is not None:
                atol = self._default(i) + self._fixed[i]
                columns.add(i, larger(abs(new), lanes.peak[i]) + atol * per_rtol, *estimates)
        first, second = (total.value for total in errors)
        error = where(second > first, second, first + 0.0 * second) * (1 / lanes.d)
        lanes.error = error if columns is None else larger(columns.error(), error)
        lanes.is_finite = is_finite(checksum.value)
        self.has_small_states = has_small.value
        is_limited: Value = False
        for in_slope, in_y in [
            (gaps[0].value, gaps[1].value),
            *(columns.gaps() if columns else ()),
        ]:
            is_limited = (in_slope > STIFF_PRODUCT**2 * in_y) | is_limited
        self.is_limited = is_limited

    def accept(self) -> None:
        """Move to the end of the step. A new peak clears the noise, as in `adaptive_steps`."""
        lanes = self._lanes
        for i in self.code.range(lanes.d):
            old, new, peak = lanes.y[i], lanes.new_y[i], lanes.peak[i]
            crossing = where((old < 0) ^ (new < 0), smaller(abs(old), abs(new)), 0.0)
            self.noise[i] = larger(where(abs(new) > peak, 0.0, self.noise[i]), crossing)
            lanes.peak[i] = larger(abs(new), peak)
            lanes.y[i] = new
            lanes.slope[i] = lanes.new_slope[i]

    def _requested(self, i: Value, size: Value, reach: Value) -> Value:
        default = self._default(i)
        height = smaller((size + TINY) / (self._lanes.peak[i] + TINY), 1.0)
        of_tail = self._settings.tail_rtol * size + math.sqrt(self._lanes.eps) * reach
        at_most = default * (height * height) + (of_tail + self._floor(i))
        return smaller(default, at_most) + (self._settings.rtol * size + self._fixed[i])

    def _default(self, i: Value) -> Value:
        return self._settings.atol_per_peak * larger(self._lanes.peak[i], self.fallback_size)

    def _floor(self, i: Value) -> Value:
        return limits.SHARE_OF_NOISE * self.noise[i] + limits.DEEPEST_TAIL * self._lanes.peak[i]


class Controller:
    dt = Variable()
    limit = Variable()
    """The next step goes no further than this time, which lies just beyond a switch."""
    follows_switch = Variable(Kind.TRUTH)
    """Whether a switch alone has made the last break."""
    log_past_error = Variable()
    attempts = Variable()
    nan_time = Variable()
    restart_time = Variable()
    """See `ControllerState`. The logarithm is that of `Lanes.error`, to base 2."""
    stiff_steps = Variable()
    """The recent steps that stability has limited, less those that it has not."""

    def __init__(
        self, lanes: Lanes, tolerance: Tolerance, *, has_switches: bool, filter_order: int | None
    ) -> None:
        """A filter gets exact logarithms, so that it takes the same steps as it does in JAX."""
        self._filter_order = filter_order
        self._log2, self._exp2 = (_log2, _exp2) if filter_order else (rough_log2, rough_exp2)
        self._lanes, self.code, self._settings = lanes, lanes.code, lanes.settings
        self._tolerance = tolerance
        self._has_switches = has_switches

    def start(self) -> None:
        self.attempts = self.stiff_steps = 0.0
        self.nan_time = -math.inf

    @property
    def unit(self) -> Value:
        """The unit of time for the derivatives at a restart."""
        longest = smaller(self._settings.max_dt, self._settings.span)
        return where(longest > 0, longest * (1 / rules.UNITS_IN_LONGEST_STEP), 1.0)

    def restart(self, term: Callable[[Value], Value], *, wary: Value, kept: Value) -> None:
        """Choose a first step over which each state's last Taylor `term` is within the tolerance.

        If a step is `kept`, it is positive, and is taken instead.
        """
        code, lanes, unit = self.code, self._lanes, self.unit
        steepest = code.local(0.0)
        for i in code.range(lanes.d, unrolled=1):
            steepest.value = larger(abs(term(i)) / self._tolerance.at_rest(i), steepest.value)
        exponent = 1 / self._filter_order if self._filter_order else self._inverse_order()
        units = self._exp2(-self._log2(steepest.value) * exponent)
        most_units = where(
            wary, rules.WARY_FIRST_STEP_IN_UNITS, rules.MAX_FIRST_STEP_IN_UNITS * 1.0
        )
        dt = where(kept > 0, kept, unit * smaller(units, most_units))
        self.dt = larger(dt, rules.MIN_FIRST_STEP_IN_RESOLUTIONS * lanes.resolution(lanes.t))
        self.log_past_error = 0.0
        self.restart_time, self.follows_switch = lanes.t, kept > 0
        self.limit = math.inf

    def propose(self) -> None:
        """A stop is reached in two equal steps, not one and a scrap."""
        lanes, t = self._lanes, self._lanes.t
        remaining, resolution = lanes.stop - t, lanes.resolution(t)
        dt = larger(self.dt, resolution)
        target = where(dt >= remaining, lanes.stop, t + smaller(dt, 0.5 * remaining))
        if self._has_switches:
            target = where(self.limit <= t + dt, smaller(self.limit, lanes.stop), target)
        lanes.target = target
        lanes.h = where(self.dt < resolution, self.dt, target - t)

    def judge(self, accepted: Value) -> None:
        """Choose the next step."""
        lanes = self._lanes
        log_error = self._log2(lanes.error)
        if_accepted = rules.PAST_GAIN * self.log_past_error - rules.PRESENT_GAIN * log_error
        exponent = where(accepted, if_accepted, -log_error) * (0.5 * self._inverse_order())
        factor = rules.SAFETY * self._exp2(exponent)
        factor = clipped(factor, rules.MIN_STEP_FACTOR, rules.MAX_STEP_FACTOR)
        factor = where(lanes.is_finite, factor, rules.MIN_STEP_FACTOR)
        goes_to_rest = lanes.t - self._settings.t0 > self._settings.span
        longest = where(goes_to_rest, math.inf, self._settings.max_dt)
        dt = smaller(factor * smaller(lanes.target - lanes.t, self.dt), longest)
        if self._has_switches:  # A step that a switch has shortened says nothing against dt.
            is_limited = accepted & (lanes.target >= self.limit)
            dt = where(is_limited, larger(dt, self.dt), dt)
            self.limit = where(is_limited, math.inf, self.limit)
        self.dt = dt
        self.attempts += 1.0
        self.nan_time = where(lanes.is_finite, self.nan_time, lanes.target)
        with self.code.where(accepted):
            self.log_past_error = larger(log_error, 2 * math.log2(rules.MIN_PAST_ERROR))
            evidence = where(self._tolerance.is_limited, 1.0, -1.0)
            self.stiff_steps = larger(self.stiff_steps + evidence, 0.0)

    def conclude(self) -> None:
        """Set the status after a round, and change the method of a node that has proved stiff."""
        lanes, settings, t = self._lanes, self._settings, self._lanes.t
        may_slip = t - self.restart_time < rules.MOST_SLIP * settings.span
        if self._has_switches:  # Beyond a switch, NaN means the end of the field's domain.
            may_slip &= lanes.is_finite | ~self.follows_switch
        stalled = ~(self.dt >= where(may_slip, TINY**0.5, lanes.resolution(t)))
        is_stiff = self.stiff_steps >= TELLING_STIFF_STEPS
        is_stiff &= settings.end - t > STEPS_WORTH_A_JACOBIAN * lanes.h
        lanes.is_stiff |= is_stiff & (settings.may_turn_stiff > 0)
        is_out_of_steps = (self.attempts >= settings.max_steps) & (t < settings.end)
        with self.code.when(stalled | is_out_of_steps):
            # The step onto a break may be tiny, which says nothing of the steps after it.
            goes_on = ~lanes.at_break
            failures = [
                (goes_on & stalled, Status.STEP_VANISHED),
                (is_out_of_steps, Status.OUT_OF_STEPS),
            ]
            lanes.status = first_that_holds(failures, lanes.status)

    def finish(self) -> None:
        """Tell why a step has vanished. See `health.stall_reason`."""
        code, lanes = self.code, self._lanes
        with code.when(equal(lanes.status, Status.STEP_VANISHED.value)):
            growth, size = code.local(-math.inf), code.local(0.0)
            for i in code.range(lanes.d, unrolled=1):
                growth.value = larger(sign(lanes.y[i]) * lanes.slope[i], growth.value)
                size.value = larger(abs(lanes.y[i]), size.value)
            moment = (lanes.t - self._settings.t0) * lanes.eps**DOUBLING_TIME_EXPONENT
            blows_up = (growth.value * moment > size.value) | (size.value > _NEAR_OVERFLOW)
            reasons = [(blows_up, Status.BLEW_UP), (self.nan_time >= lanes.t, Status.NOT_FINITE)]
            lanes.status = first_that_holds(reasons, lanes.status)

    def _inverse_order(self) -> Value:
        if self._filter_order:
            return 1 / (self._filter_order + 1)
        return where(self._lanes.is_stiff, 1 / 4, 1 / 5)


def _log2(x: Value) -> Value:
    return apply("log", x) * (1 / math.log(2))


def _exp2(x: Value) -> Value:
    return apply("exp2", x)


def rough_log2(x: Value) -> Value:
    """Read a logarithm off the bits of |x|, to within 0.09. NaN counts as huge, and 0 as tiny.

    Each step waits for the last one's logarithm and power, so exact ones would slow a small system.
    """
    bits = apply("shift_right", apply("bits", abs(x)), 12) | apply("bits", 2.0**12)
    return apply("from_bits", bits) - (1023.0 + 2.0**12)


def rough_exp2(x: Value) -> Value:
    """Invert `rough_log2`, for |x| < 1000. It is at most 6 % too large."""
    return apply("from_bits", apply("shift_left", apply("bits", x + (1023.0 + 2.0**12)), 12))
