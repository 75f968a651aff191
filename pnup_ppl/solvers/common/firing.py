"""Make the changes of the events at a break, and note on which side of zero each level then is.

A landing leaves a level within the solver's error of zero, on either side. So the side cannot be
read off the level, or a ball that has just bounced might bounce again, or sink through the floor.
It follows from what has happened instead, and an offset makes the level agree with it.

If the state or a parameter changes a little, an event with the level g fires later by

    δ = −Δg / g′,   where g′ is the level's rate of change along the solution.

The old field f⁻ then acts for that much longer, and the new field f⁺ for that much less:

    y⁺ = G(y⁻ + f⁻·δ) − f⁺·δ,   where G makes the change.

Here δ is a zero that has this derivative. The derivative of y⁺ is then the saltation matrix (Serban
and Recuero, 2019), which carries both the sensitivities and the filter's covariance across.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Tree
from pnup_ppl.solvers.common.breaks import Breaks
from pnup_ppl.solvers.common.dynamics import Dynamics, zero_if_not_finite
from pnup_ppl.solvers.common.event_search import matches
from pnup_ppl.solvers.common.linalg import if_any
from pnup_ppl.solvers.common.method import Watch
from pnup_ppl.solvers.common.proxy import unequal_weights
from pnup_ppl.system.branches import branches_on_moving_state

MOST_FIRINGS = 100_000
"""A node fails beyond this. It is the default `max_steps`, which a fixed dt does not count."""
SHORTEST_SHARE = 1e-10
SHORTEST_IN_NUDGES = 16
"""Events pile up if a level crosses twice within that share of the span, or within so many nudges.

By judgement: a bounce of this length still changes its level by far more than rounding does.
"""
NOISE_IN_ROUNDINGS = 512
NOISE_IN_NUDGES = 8
"""A level is in doubt by what so many roundings of the state and nudges of the time do to it."""
_FEW_EVENTS = 2
"""With so few, a branch that skips a turn is not worth its compilation. By judgement."""
AT_REST = 1e-9
"""A level that has lost all but this share of its rate has come to rest. By judgement."""
_SIDESTEP_IN_MISSES = 16
_SIDESTEP_RANGE = (1e-10, 1e-4)
"""If f branches on the state, it is read well before and after a crossing: at so many times the
landing's miss, but within that range of shares of the span. By judgement."""


class Passage(NamedTuple):
    """A node on its way across a break."""

    y: Float[Array, "d n"]
    sides: Float[Array, "E n"]
    """The side of zero on which each level counts as lying: 1, −1, or 0 if it has not left zero."""
    bands: Float[Array, "E n"]
    """Within this distance a level counts as still being at zero."""
    old_rates: Float[Array, "E n"]
    """How fast each level changed before the break."""
    fired: Bool[Array, "E n"]
    """The events at whose crossing the solver has landed, without those that were set off. Only
    these can pile up, since only they make further breaks."""
    held: Bool[Array, "n"]
    """Whether an event has stopped the solve."""
    is_endless: Bool[Array, "n"]
    """Whether the events keep setting each other off."""


class _Round(NamedTuple):
    passage: Passage
    fires: Bool[Array, "E n"]
    goes_on: Bool[Array, ""]
    """Whether the state may have changed since the levels were last read."""


class Firing:
    """The break at time t of nodes that have events. It lives inside a single trace.

    Under a derivative, the methods get the varied ODE and state. All choices follow from values.
    """

    def __init__(
        self, breaks: Breaks, watch: Watch, t: Float[Array, "n"], margin: Float[Array, "#d n"]
    ) -> None:
        self._watch = watch
        self._t = t
        self._margin = margin
        self._nudge = breaks.nudge(t)
        self._before, self._after, _ = breaks.around(t)
        self._headings = jnp.where(t >= watch.aim, watch.headings, 0)

    def at_crossings(self, dynamics: Dynamics, y: Float[Array, "d n"]) -> Passage:
        """Fire the events at whose crossing the solver has landed, and those that they set off."""
        # Neither f nor a level need be defined before t0.
        time = jnp.maximum(self._before, dynamics.times.t0)
        slope = self._slope(dynamics, time, y)
        levels, rates = _levels_and_rates(dynamics, time, y, slope)
        fires = matches(dynamics, self._headings)
        sidestep = None
        if branches_on_moving_state(dynamics.ode.field_program):
            miss = jnp.where(fires, abs(zero_if_not_finite(levels / rates)), 0).max(axis=0)
            least, most = (share * dynamics.times.span for share in _SIDESTEP_RANGE)
            distance = jnp.clip(_SIDESTEP_IN_MISSES * miss, least, most)
            sidestep = jax.lax.stop_gradient(distance * slope)
            slope = self._slope_beside(dynamics, time, y, -sidestep)
            levels, rates = _levels_and_rates(dynamics, time, y, slope)

        offsets = self._watch.offsets
        is_at_zero = self._headings != 0
        known = jax.lax.stop_gradient(levels)
        passage = Passage(
            y=y,
            sides=jnp.where(is_at_zero, self._headings, jnp.sign(known - offsets)),
            bands=jnp.where(is_at_zero, 2 * abs(known), abs(offsets))
            + self._noise(dynamics, time, y, rates),
            old_rates=jax.lax.stop_gradient(rates),
            fired=fires,
            held=(fires & _stops(dynamics)).any(axis=0),
            is_endless=jnp.zeros(dynamics.nodes, bool),
        )
        delays = self._delays(dynamics, levels - offsets, rates, fires)
        y, delay = self._in_turn(dynamics, time, y, slope, fires, delays)
        passage = passage._replace(y=y)
        if dynamics.ode.effect_program is not None:
            passage = _set_off(dynamics, time, self._t + delay, passage, just_fired=fires)
        new_slope = self._slope_beside(dynamics, time, passage.y, sidestep)
        lost = jnp.where(passage.held, 0, new_slope * delay)
        return passage._replace(y=passage.y - lost)

    def after_jumps(self, dynamics: Dynamics, passage: Passage, due: Bool[Array, "J n"]) -> Passage:
        """Make the jumps that are due, and fire what they or a switch in a level set off."""
        ode = dynamics.ode
        if ode.has_changes:
            change = jnp.where(passage.held, 0, dynamics.change(due, passage.y))
            passage = passage._replace(y=passage.y + change)
        if not (ode.has_changes or ode.has_switches):
            return passage
        none = jnp.zeros_like(passage.fired)
        return _set_off(dynamics, self._after, self._t, passage, just_fired=none)

    def across(self, dynamics: Dynamics, y: Array, due: Bool[Array, "J n"]) -> Passage:
        return self.after_jumps(dynamics, self.at_crossings(dynamics, y), due)

    def next_watch(self, dynamics: Dynamics, passage: Passage) -> Watch:
        """Return the watch for the segment that follows."""
        watch, y = self._watch, passage.y
        slope = self._slope(dynamics, self._after, y)
        levels, rates = _levels_and_rates(dynamics, self._after, y, slope)
        noise = self._noise(dynamics, self._after, y, rates)

        # A level that is still at zero goes where its rate now takes it. If it has come to rest, it
        # has not got across, and so an inelastic ball is caught as it starts to sink.
        is_moving = abs(rates) > AT_REST * abs(passage.old_rates)
        onwards = jnp.where(is_moving, jnp.sign(rates), -self._headings)
        is_undecided = matches(dynamics, self._headings) | (passage.sides == 0)
        is_at_zero = abs(levels) <= passage.bands + noise
        sides = jnp.where(is_undecided, jnp.sign(levels), passage.sides)
        sides = jnp.where(is_undecided & is_at_zero, onwards, sides)

        floats = jnp.finfo(y.dtype)
        least = noise + NOISE_IN_ROUNDINGS * floats.eps * abs(levels) + floats.tiny**0.5
        agrees = (sides * levels > least) | (sides == 0)
        renewed = Watch(
            levels=jnp.where(agrees, levels, sides * least),
            offsets=jnp.where(agrees, 0, levels - sides * least),
            headings=jnp.zeros_like(levels),
            aim=jnp.full_like(self._t, jnp.inf),
            reach=watch.reach,
            last_fired=jnp.where(passage.fired, self._t, watch.last_fired),
            firings=watch.firings + passage.fired.any(axis=0),
        )
        return jax.lax.stop_gradient(renewed)

    def piles_up(self, dynamics: Dynamics, passage: Passage) -> Bool[Array, "n"]:
        shortest = SHORTEST_SHARE * dynamics.times.span + SHORTEST_IN_NUDGES * self._nudge
        repeats = passage.fired & (self._t - self._watch.last_fired < shortest)
        return repeats.any(axis=0) | passage.is_endless | (self._watch.firings > MOST_FIRINGS)

    def _delays(
        self, dynamics: Dynamics, levels: Array, rates: Array, fires: Bool[Array, "E n"]
    ) -> Float[Array, "E n"]:
        """Return δ for each event. One that stops also moves the state right onto its threshold."""
        is_known = fires & (rates != 0) & jnp.isfinite(rates)
        newton = -jnp.where(is_known, levels, 0) / jnp.where(is_known, rates, 1)
        miss = jax.lax.stop_gradient(newton)
        return newton - jnp.where(_stops(dynamics) & (abs(miss) <= self._watch.reach), 0, miss)

    def _in_turn(
        self,
        dynamics: Dynamics,
        time: Float[Array, "n"],
        y: Float[Array, "d n"],
        slope: Float[Array, "d n"],
        fires: Bool[Array, "E n"],
        delays: Float[Array, "E n"],
    ) -> tuple[Float[Array, "d n"], Float[Array, "n"]]:
        """Make the changes in the order listed, each at its own delay. Return the last delay."""
        count = len(fires)

        def fire_one(carry: Any, alone: Bool[Array, "E n"], delay: Float[Array, "n"]) -> Any:
            y, slope, waited = carry
            is_firing = alone.any(axis=0)
            delay = jnp.where(is_firing, delay, waited)
            y = y + slope * (delay - waited)
            if dynamics.ode.effect_program is not None:
                y = dynamics.effect(alone, self._t + delay, y)
                if count > 1:
                    slope = jnp.where(is_firing, self._slope(dynamics, time, y), slope)
            return y, slope, delay

        def if_it_fires(carry: Any, event: Any) -> tuple[Any, None]:
            return _skipped_unless(event[0], count, lambda x: fire_one(x, *event), carry), None

        each_alone = np.eye(count, dtype=bool)[:, :, None] & fires
        start = (y, slope, jnp.zeros_like(self._t))
        (y, _, delay), _ = jax.lax.scan(if_it_fires, start, (each_alone, delays))
        return y, delay

    def _slope(self, dynamics: Dynamics, time: Array, y: Array) -> Float[Array, "d n"]:
        return zero_if_not_finite(dynamics.slopes_within_domain(time, y, self._margin))

    def _slope_beside(self, dynamics: Dynamics, time: Array, y: Array, side: Array | None) -> Array:
        """Return the limit of the slope at y from one side, by linear extrapolation."""
        if side is None:
            return self._slope(dynamics, time, y)
        near, far = (self._slope(dynamics, time, y + steps * side) for steps in (1, 2))
        return 2 * near - far

    def _noise(self, dynamics: Dynamics, time: Array, y: Array, rates: Array) -> Array:
        y, rates = jax.lax.stop_gradient((y, rates))
        _, change = jax.jvp(lambda y: dynamics.levels(time, y), (y,), (y * unequal_weights(y),))
        of_state = NOISE_IN_ROUNDINGS * jnp.finfo(y.dtype).eps * abs(change)
        of_time = NOISE_IN_NUDGES * self._nudge * abs(rates)
        return jax.lax.stop_gradient(zero_if_not_finite(of_state + of_time))


def first_watch(dynamics: Dynamics) -> Watch | None:
    """Return the watch before the restart at t0, which reads the levels."""
    if not dynamics.ode.events:
        return None
    zero = jnp.zeros((len(dynamics.ode.events), dynamics.nodes), dynamics.y0.dtype)
    return Watch(
        levels=zero,
        offsets=zero,
        headings=zero,
        aim=zero[0] + jnp.inf,
        reach=zero[0],
        last_fired=zero - jnp.inf,
        firings=jnp.zeros(dynamics.nodes, int),
    )


def _set_off(
    dynamics: Dynamics,
    time: Float[Array, "n"],
    time_of_change: Float[Array, "n"],
    passage: Passage,
    *,
    just_fired: Bool[Array, "E n"],
) -> Passage:
    """Fire the events whose levels a change has carried across zero, round after round.

    No event is set off by its own change. The rounds suffice for a chain through all events.
    """

    def one_round(last: _Round) -> _Round:
        passage = last.passage
        levels = jax.lax.stop_gradient(dynamics.levels(time, passage.y))
        is_carried = (passage.sides * levels < -passage.bands) & ~passage.held
        fires = matches(dynamics, jnp.where(is_carried, -passage.sides, 0)) & ~last.fires
        y = passage.y
        if dynamics.ode.effect_program is not None:
            y = dynamics.effect(fires, time_of_change, y)
        following = passage._replace(
            y=y,
            sides=jnp.where(is_carried, -passage.sides, passage.sides),
            held=passage.held | (fires & _stops(dynamics)).any(axis=0),
        )
        return _Round(following, fires, goes_on=fires.any())

    def if_needed(last: _Round, _: None) -> tuple[_Round, None]:
        return _skipped_unless(last.goes_on, count, one_round, last), None

    count = len(just_fired)
    first = _Round(passage, just_fired, goes_on=jnp.ones((), bool))
    (passage, fires, _), _ = jax.lax.scan(if_needed, first, length=count + 1)
    return passage._replace(is_endless=passage.is_endless | fires.any(axis=0))


def _skipped_unless(
    is_needed: Bool[Array, "..."], num_events: int, turn: Callable[[Tree], Tree], carry: Tree
) -> Tree:
    """Take a turn of a loop over the events, unless it is sure to change nothing.

    A turn evaluates all events, so a break would otherwise cost the square of their number.
    """
    if num_events <= _FEW_EVENTS:
        return turn(carry)
    return if_any(is_needed, lambda: turn(carry), lambda: carry)


def _levels_and_rates(dynamics: Dynamics, t: Array, y: Array, slope: Array) -> tuple[Array, Array]:
    return jax.jvp(dynamics.levels, (t, y), (jnp.ones_like(t), slope))


def _stops(dynamics: Dynamics) -> Bool[np.ndarray, "E 1"]:
    return np.array([[event.stops] for event in dynamics.ode.events])
