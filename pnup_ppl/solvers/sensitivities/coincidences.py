"""Tell apart the jumps, or the switches, that happen at one time but can move apart.

`crossing.py` gives them all their mean delay, which is exact if they move together. What each adds
by its own delay is found here, as if they happened one after another. That is the derivative if it
exists, and otherwise its limit from one side.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common.breaks import Breaks, Delays
from pnup_ppl.solvers.common.dynamics import Dynamics, zero_if_not_finite
from pnup_ppl.solvers.sensitivities.variation import Variation

Slope = Callable[[Dynamics, Float[Array, "n"], Float[Array, "d n"]], Float[Array, "d n"]]

_SAME_OFFSET = 1e-3
"""Switches move together if their offsets differ by less than this share of the largest.

By judgement: it is above the offsets' own error, even in float32.
"""


def of_jumps(
    own: Dynamics, delays: Delays, slope: Slope, after: Float[Array, "n"], y: Float[Array, "d n"]
) -> Float[Array, "d n"]:
    """Return what to add to the state after the jumps. They are made in the order listed."""
    due, numbers = delays.counted, np.arange(len(delays.counted))[:, None]

    def rate_if_delayed_from(first: Array) -> Array:
        """The field acts for longer before that jump, and the rest carry its effect along."""
        state = y + own.change(due & (numbers < first), y)

        def rest(state: Array) -> Array:
            return state + own.change(due & (numbers >= first), state)

        return jax.jvp(rest, (state,), (slope(own, after, state),))[1]

    return _beyond_mean(delays, lambda j: rate_if_delayed_from(j) - rate_if_delayed_from(j + 1), y)


def of_switches(
    variation: Variation,
    breaks: Breaks,
    delays: Delays,
    slope: Slope,
    t: Float[Array, "n"],
    y: Float[Array, "d n"],
) -> Float[Array, "d n"]:
    """Return what to add to the state before any jump.

    A tiny random change of the variables pulls the switches apart, so that the field can be
    evaluated between them.
    """
    shares = np.random.default_rng(0).uniform(0.5, 1.5, variation.size)
    size = float(jnp.finfo(y.dtype).eps) ** 0.5
    nearby = variation.dynamics_at(
        [
            value + size * share * jnp.where(value == 0, 1, abs(value))
            for value, share in zip(variation.values, variation.split(shares), strict=True)
        ]
    )
    offsets = jax.lax.stop_gradient(breaks.switch_delays(nearby, t).each)
    reach = jnp.where(delays.counted, abs(offsets), 0).max(axis=0)

    def effect(j: Array) -> Array:
        offset = jnp.where(np.arange(len(offsets))[:, None] == j, offsets, 0).sum(axis=0)
        gaps = abs(offsets - offset)
        is_with_it = delays.counted & (gaps <= _SAME_OFFSET * reach)
        nearest = jnp.where(delays.counted & ~is_with_it, gaps, 2 * reach).min(axis=0)
        before, after, _ = breaks.around(t + offset)
        step = slope(nearby, before - nearest / 2, y) - slope(nearby, after + nearest / 2, y)
        return step / jnp.maximum(is_with_it.sum(axis=0), 1)

    return _beyond_mean(delays, effect, y)


def _beyond_mean(
    delays: Delays, effect: Callable[[Array], Float[Array, "d n"]], y: Float[Array, "d n"]
) -> Float[Array, "d n"]:
    """Sum each event's `effect` on the state, times the excess of its delay over the mean."""
    numbers = np.arange(len(delays.counted))[:, None]
    if len(numbers) == 1:
        return jnp.zeros_like(y)

    def add_next(carry: tuple[Array, Array]) -> tuple[Bool[Array, "k n"], Float[Array, "k d n"]]:
        remaining, effects = carry
        j = remaining.argmax(axis=0)
        found = jnp.where((numbers == j)[:, None], zero_if_not_finite(effect(j)), effects)
        return remaining & (numbers != j), found

    start = (
        delays.counted & (delays.counted.sum(axis=0) > 1),
        jnp.zeros((len(numbers), *y.shape), y.dtype),
    )
    _, effects = jax.lax.while_loop(lambda carry: carry[0].any(), add_next, start)
    excess = jnp.where(delays.counted, delays.each - delays.mean(), 0)
    return (effects * excess[:, None]).sum(axis=0)
