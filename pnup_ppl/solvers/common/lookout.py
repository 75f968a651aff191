"""Look between the ends of a step for a pulse that error control would not see.

`system/pulses.py` says what to look at. The result is a further error ratio, so a step that is too
long for a pulse is rejected and shortened as an inaccurate one is.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.linalg import largest
from pnup_ppl.solvers.common.method import Attempt
from pnup_ppl.system import pulses

SHARES = (0, 0.5, 1)
"""The start, the middle and the end of a step."""
MOST_PHASE_CHANGE = 2.0
"""The most that a phase may change in a step, there and back.

It is derived: if a parabola's vertex lies within a step, its largest value at the ends and the
middle is at least 9 times its smallest, and log 9 = 2.2. So no Gaussian pulse fits into a step.
"""
MOST_STEPS_FOR_WAVES = 2**14
"""A wave alone never forces more steps than this, since it may be too faint to matter, or switched
off. By judgement: that resolves a daily rhythm for 14 years, and is well within `max_steps`."""
STEPS_IF_HIDDEN = 2**10
"""The fewest steps if the field's phases cannot be read. By judgement."""
SHORTEST_SHARE = 1e-9
SHORTEST_IN_ROUNDINGS = 64
"""A step below that share of the span, or so many roundings of the time, always passes. By
judgement: it must carry a solve across the zero of a divisor, as in sin(t)/t."""
_NEAR_MISS = 0.05
"""A level that turns within this share of its own sag from zero may cross it. By judgement: a
parabola fits a sine over two radians to about 3 % of the sag."""


class Lookout:
    """It lives inside a single trace.

    Attributes:
        is_needed: Whether the field can have a smooth pulse at all.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        watched = dynamics.ode.watched
        self._dynamics = dynamics
        self._has_phases = any(map(pulses.has_phases, watched))
        self._hides_time = any(map(pulses.hides_time, watched))
        self._has_windows = dynamics.ode.has_switches and any(map(pulses.is_curved, watched))
        self.is_needed = self._has_phases or self._hides_time or self._has_windows

    def excess(
        self, attempt: Attempt, y: Float[Array, "s b n"], new_y: Float[Array, "s b n"]
    ) -> Float[Array, "n"]:
        """Return about how many times too long the step from y to `new_y` is."""
        times, h = self._dynamics.times, attempt.h
        instants = [attempt.inside(attempt.t + share * h) for share in SHARES]
        excess = h * STEPS_IF_HIDDEN / times.span if self._hides_time else jnp.zeros_like(h)
        if self._has_phases:
            # A change within the solver's own error is noise, which no shorter step would calm.
            y, change = jax.lax.stop_gradient((y, new_y - y))
            change = jnp.where(abs(change) > attempt.margin, change, 0)
            states = [(y + share * change).reshape(-1, y.shape[-1]) for share in SHARES]
            found = list(map(self._dynamics.phases, instants, states))
            of_pulses = _sweep_of_pulses(*(phases.of_pulses for phases in found))
            of_waves = _sweep_of_waves(*(phases.of_waves for phases in found))
            of_waves = jnp.minimum(of_waves, h * MOST_STEPS_FOR_WAVES / times.span)
            excess = jnp.maximum(excess, jnp.maximum(of_pulses, of_waves))
        if self._has_windows:
            levels = [self._dynamics.switches(t)[1] for t in instants]
            excess = jnp.maximum(excess, jnp.where(_may_cross_twice(*levels), 2, 0))
        rounding = jnp.finfo(h.dtype).eps * abs(attempt.t)
        shortest = SHORTEST_SHARE * times.span + SHORTEST_IN_ROUNDINGS * rounding
        return jax.lax.stop_gradient(jnp.minimum(excess, h / shortest))


def _sweep_of_waves(
    start: Float[Array, "k n"], middle: Float[Array, "k n"], end: Float[Array, "k n"]
) -> Float[Array, "n"] | float:
    """Return the largest change of a phase over the change allowed."""
    if not len(start):
        return 0.0
    change = abs(middle - start) + abs(end - middle)
    # A phase is NaN in a formula that the field does not use at this time.
    return largest(jnp.fmax(change, 0)) / MOST_PHASE_CHANGE


def _sweep_of_pulses(
    start: Float[Array, "k n"], middle: Float[Array, "k n"], end: Float[Array, "k n"]
) -> Float[Array, "n"] | float:
    """Return the same, given the exponentials of the phases."""
    if not len(start):
        return 0.0
    first, second = (jnp.maximum(x, middle) / jnp.minimum(x, middle) for x in (start, end))
    return jnp.log(largest(jnp.fmax(first * second, 1))) / MOST_PHASE_CHANGE


def _may_cross_twice(
    start: Float[Array, "k n"], middle: Float[Array, "k n"], end: Float[Array, "k n"]
) -> Array:
    """Tell whether a switch may flip and flip back within the step, as (t − 20)² < 0.01 does.

    The parabola through the three levels is middle + tilt·x + sag·x², for x from −1 to 1.
    """
    tilt = (end - start) / 2
    sag = (end + start) / 2 - middle
    turns_inside = abs(tilt) < 2 * abs(sag)
    at_turn = middle - tilt**2 / (4 * sag)
    side = jnp.sign(sag)
    ends_are_clear = (side * start > 0) & (side * end > 0)
    return (turns_inside & ends_are_clear & (side * at_turn < _NEAR_MISS * abs(sag))).any(axis=0)
