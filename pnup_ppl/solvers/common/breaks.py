"""Where the solver must land and restart: at declared jumps, and at switches that it finds.

A switch is a time at which the field changes its formula, as in `jnp.where(t < 2, dose, 0)`. Jumps
and switches, together with the events of `event_search.py`, are the breaks,
and they cut the span into segments.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.linalg import if_any, select

_LOOK_AHEAD_STEPS = 2
"""Switches are sought this many steps ahead. This follows from the adaptive steps, which divide the
last stretch before a stop into two equal steps, and so must know of the stop that early."""

NUDGE_ROUNDINGS = 4
"""A time this many roundings from a break is taken to lie on one side of it.

By judgement: it must outweigh the rounding in the user's own comparison, and the field is never
evaluated in the gap that it leaves. See `test_a_declared_infusion`.
"""

MIN_TIME_SCALE = 1e-6
"""Near t = 0, rounding is measured at this share of the span. By judgement: a nudge in proportion
to t alone would vanish there, and the bisection for a switch would take hundreds of rounds."""


class Segment(NamedTuple):
    """A stretch of time over which the field is smooth in t.

    The field is only ever evaluated strictly inside, so it does not matter whether the user wrote
    `<` or `<=` at its ends.
    """

    opening: Float[Array, "n"]
    """The first time inside. Jumps up to this time have been made."""
    stop: Float[Array, "n"]
    """The next break that is known so far, or the last output time."""
    choices: Float[Array, "k n"] | None
    """Which formula the field takes at each of its k switches, if they are watched."""


class _Bracket(NamedTuple):
    """Two times with a switch between them."""

    low: Float[Array, "n"]
    high: Float[Array, "n"]


class Breaks:
    """The breaks of n nodes. It lives inside a single trace.

    Attributes:
        exist: Whether there can be any break.
        valid: False for a node with a jump at a NaN time, or a change of state in decreasing time.
    """

    def __init__(self, dynamics: Dynamics, *, find_switches: bool) -> None:
        ode = dynamics.ode
        self._dynamics = dynamics
        self._times = dynamics.times
        self._watches_switches = find_switches and ode.has_switches
        self.exist = self._watches_switches or ode.has_restarts
        self._jumps = jnp.zeros((0, dynamics.nodes), self._times.ts.dtype)
        if ode.has_jumps:
            self._jumps = self._snap_to_ends(dynamics.jump_times())
        changes = ode.has_changes or ode.effect_program is not None
        backward_change = changes & (self._times.direction < 0)
        self.valid: Bool[Array, "n"] = ~jnp.isnan(self._jumps).any(axis=0) & ~backward_change

    @property
    def num_jumps(self) -> int:
        return len(self._jumps)

    def before_start(self) -> Segment:
        """Return an empty segment that ends at the initial time."""
        t0 = jnp.full(self._dynamics.nodes, self._times.t0)
        return self.open(t0)._replace(opening=t0 - self.nudge(t0), stop=t0)

    def open(self, t: Float[Array, "n"]) -> Segment:
        """Return the segment that starts at t, as far as the next declared jump."""
        opening = t + self.nudge(t)
        later_jumps = jnp.where(self._jumps > opening, self._jumps, jnp.inf)
        next_jump = later_jumps.min(axis=0, initial=jnp.inf)
        return Segment(
            opening=opening,
            stop=jnp.where(next_jump < self._times.end, next_jump, self._times.end),
            choices=self._choices(opening) if self._watches_switches else None,
        )

    def due(self, old: Segment, new: Segment) -> Bool[Array, "J n"]:
        """Tell which jumps lie between two segments."""
        return (self._jumps > old.opening) & (self._jumps <= new.opening)

    def around(self, t: Float[Array, "n"]) -> tuple[Array, Array, Bool[Array, "J n"]]:
        """Return the times just before and just after a break, and the jumps between them."""
        before, after = t - self.nudge(t), t + self.nudge(t)
        return before, after, (self._jumps > before) & (self._jumps <= after)

    def inside(self, segment: Segment, t: Float[Array, "n"]) -> Float[Array, "n"]:
        """Move a time at either end of the segment to just inside it."""
        if not self.exist:
            return t
        last_inside = segment.stop - self.nudge(segment.stop)
        return jnp.maximum(jnp.minimum(t, last_inside), segment.opening)

    def look_ahead(
        self,
        segment: Segment,
        t: Float[Array, "n"],
        target: Float[Array, "n"],
        active: Bool[Array, "n"],
    ) -> Segment:
        """End the segment early if the field switches within twice the step from t to `target`."""
        if not self._watches_switches:
            return segment
        horizon = t + _LOOK_AHEAD_STEPS * (target - t)
        low = jax.lax.stop_gradient(self.inside(segment, t))
        high = jax.lax.stop_gradient(self.inside(segment, horizon))
        found = active & self._has_switched(segment, high).any(axis=0)

        def locate() -> Float[Array, "n"]:
            bracket = _Bracket(low=low, high=jnp.where(found, high, low))
            return self._with_derivative(segment, self._bisect(segment, bracket))

        stop = if_any(found, locate, lambda: segment.stop)
        return segment._replace(stop=jnp.where(found, stop, segment.stop))

    def search(self, segment: Segment, t: Float[Array, "n"], step: Float[Array, ""]) -> Segment:
        """End the segment at the field's first switch after t, looking ahead step by step."""
        if not self._watches_switches:
            return segment

        def before_stop(carry: tuple[Array, Segment]) -> Bool[Array, ""]:
            t, segment = carry
            return (t < segment.stop).any()

        def advance(carry: tuple[Array, Segment]) -> tuple[Array, Segment]:
            t, segment = carry
            following = jnp.maximum(t + step, t + self.nudge(t))
            return following, self.look_ahead(segment, t, following, t < segment.stop)

        _, segment = jax.lax.while_loop(before_stop, advance, (t, segment))
        return segment

    def _snap_to_ends(self, jumps: Float[Array, "J n"]) -> Float[Array, "J n"]:
        """Move jumps within rounding of the first or last time onto it, and keep their gradient."""
        for end in (self._times.t0, self._times.end):
            near = abs(jumps - end) <= self._times.epsilon * abs(end)
            jumps = jumps + jax.lax.stop_gradient(jnp.where(near, end - jumps, 0))
        return jumps

    def _bisect(self, segment: Segment, bracket: _Bracket) -> Float[Array, "n"]:
        """Return the first time in the bracket at which the field chooses differently."""

        def is_wide(bracket: _Bracket) -> Bool[Array, "n"]:
            return bracket.high - bracket.low > self.nudge(bracket.high) / 2

        def narrow(carry: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
            """Try a time just before the guess, then one just after it, and then the middles."""
            bracket, offset = carry
            is_inside = (guess + offset > bracket.low) & (guess + offset < bracket.high)
            middle = bracket.low + (bracket.high - bracket.low) / 2
            time = jnp.where(is_inside, guess + offset, middle)
            switched = self._has_switched(segment, time).any(axis=0)
            part = select(switched, bracket._replace(high=time), bracket._replace(low=time))
            return select(is_wide(bracket), part, bracket), abs(offset)

        guess = self._guess(segment, bracket)
        start = (bracket, -self.nudge(guess))
        narrowed, _ = jax.lax.while_loop(lambda carry: is_wide(carry[0]).any(), narrow, start)
        return narrowed.high

    def _guess(self, segment: Segment, bracket: _Bracket) -> Float[Array, "n"]:
        """Return the time of the first switch if its level is linear, which spares 50 halvings.

        A comparison switches where its level is zero, and a floor or a search where it is whole.
        """
        levels, rates = self._levels_and_rates(bracket.low)
        to_zero = -levels / rates
        to_whole = (jnp.where(rates > 0, jnp.floor(levels) + 1, jnp.floor(levels)) - levels) / rates
        is_zero_near = (to_zero > 0) & (to_zero <= bracket.high - bracket.low)
        waits = jnp.where(is_zero_near, to_zero, to_whole)
        is_candidate = self._has_switched(segment, bracket.high) & (waits >= 0)
        return jax.lax.stop_gradient(
            bracket.low + jnp.where(is_candidate, waits, jnp.inf).min(axis=0)
        )

    def _with_derivative(self, segment: Segment, time: Float[Array, "n"]) -> Float[Array, "n"]:
        """Add a delay that is zero, but has the derivative that bisection cannot give a time.

        A switch happens where a smooth level has a fixed value. By the implicit function theorem,
        it moves by −δ(level) / (∂level/∂t). Switches that coincide get their mean delay.
        """
        levels, rates = self._levels_and_rates(time)
        is_known = self._has_switched(segment, time) & (rates != 0) & jnp.isfinite(levels + rates)
        delays = (jax.lax.stop_gradient(levels) - levels) / jnp.where(is_known, rates, 1)
        total = jnp.where(is_known, delays, 0).sum(axis=0)
        return time + derivative_alone(total / jnp.maximum(is_known.sum(axis=0), 1))

    def _levels_and_rates(self, t: Float[Array, "n"]) -> tuple[Array, Array]:
        return jax.jvp(lambda t: self._dynamics.switches(t)[1], (t,), (jnp.ones_like(t),))

    def _choices(self, t: Float[Array, "n"]) -> Float[Array, "k n"]:
        choices, _ = self._dynamics.switches(t)
        return jnp.nan_to_num(jax.lax.stop_gradient(choices))

    def _has_switched(self, segment: Segment, t: Float[Array, "n"]) -> Bool[Array, "k n"]:
        return jnp.not_equal(self._choices(t), jnp.asarray(segment.choices))

    def nudge(self, t: Array) -> Array:
        """Return a few units of rounding, enough to be on one side of a break for certain."""
        if not self.exist:
            return jnp.zeros_like(t)
        floats = jnp.finfo(t.dtype)
        # The last term keeps the nudge positive where both t and the span are zero.
        scale = jnp.maximum(abs(t), MIN_TIME_SCALE * self._times.span) + floats.tiny**0.5
        return NUDGE_ROUNDINGS * floats.eps * jax.lax.stop_gradient(scale)


@jax.custom_jvp
def derivative_alone(zero: Array) -> Array:
    """Return a zero that need not be computed unless it is differentiated."""
    return jnp.zeros_like(zero)


derivative_alone.defjvp(lambda primals, tangents: (derivative_alone(primals[0]), tangents[0]))
