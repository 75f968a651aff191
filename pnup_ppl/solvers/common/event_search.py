"""Look for events within a step. `firing.py` makes their changes.

Each event has a *level*, which is the user's `when`, and fires where that crosses zero. A step that
holds such a crossing is thrown away, and the time of the crossing becomes the end of the segment.
The solver then lands on it as on any other break.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common import proxy
from pnup_ppl.solvers.common.breaks import Breaks, derivative_alone
from pnup_ppl.solvers.common.dynamics import Dynamics
from pnup_ppl.solvers.common.linalg import all_finite
from pnup_ppl.solvers.common.method import Attempt, Curve, Watch
from pnup_ppl.solvers.common.proxy import Piece, Proxy

LOOK_BEYOND = 1e-6
"""The search goes this share of a step beyond its end. A crossing there would otherwise leave the
next step a sliver, which distorts a filter; `filter/grid.py` avoids slivers of the same share."""
SAME_TIME = 1e-9
"""Crossings within this share of a step are simultaneous. By judgement: it is above the rounding of
their search, and below any usual tolerance."""
SHARE_OF_CLEARANCE = 0.01
"""A level that stays clear of zero need be followed only to this share of its distance from zero.
By judgement: the misfit is only an estimate, so this leaves it a factor of a hundred."""
SHORTEST_SHARE = 1e-9
"""The misfit forces no step below this share of the span, as in `lookout.py`."""
EARLY_NUDGES = 2
"""An event fires this early, so that an output at its very time shows the state after it."""
LEAST_NUDGES = 4
"""Two breaks lie at least this far apart, so that no jump counts as lying at both."""
REACH = 0.01
"""A landing misses a crossing by less than this share of the step that found it, unless the level
only grazes zero. By judgement."""


class Found(NamedTuple):
    """What a step holds of the events."""

    fires: Bool[Array, "n"]
    """Whether an event fires within the step, other than those at which it was aimed."""
    if_cut: Watch
    """The watch for a node that must take the step again, up to that event."""
    if_kept: Watch
    misfit: Float[Array, "n"]
    """How much too long the step is for the levels to be followed, as a ratio of errors."""
    finite: Bool[Array, "n"]


class _Crossings(NamedTuple):
    shares: Float[Array, "E n"]
    """Where each event first fires, or infinity."""
    headings: Float[Array, "E n"]


def search_step(
    dynamics: Dynamics, breaks: Breaks, attempt: Attempt, curve: Curve, rtol: Array | float
) -> Found:
    watch, t, h = attempt.watch, attempt.t, attempt.h
    assert watch is not None
    samples = proxy.sample(dynamics.levels, attempt, curve, rtol)
    values = [value - watch.offsets for value in samples.values]
    # The last step or restart has settled on which side a level starts.
    values[0] = watch.levels + (values[0] - jax.lax.stop_gradient(values[0]))
    levels = Proxy(jax.lax.stop_gradient(values))

    same_time = max(SAME_TIME, float(jnp.finfo(h.dtype).eps) ** 0.75)
    beyond = jnp.where(attempt.target >= attempt.stop, same_time, max(LOOK_BEYOND, same_time))
    is_aimed_at = watch.headings != 0
    crossings = _first_crossings(levels, dynamics, ~is_aimed_at, end=1 + beyond.astype(h.dtype))
    first = crossings.shares.min(axis=0)
    fires = first < jnp.inf
    share = jnp.where(fires, first, 1)

    # A level that crosses at the same time in the other direction must note its new side too.
    before = levels.at(jnp.maximum(share - same_time, 0))
    after = levels.at(share + same_time)
    headings = jnp.where(jnp.sign(before) * jnp.sign(after) < 0, jnp.sign(after), 0)
    headings = jnp.where(matches(dynamics, headings), 0, headings)
    headings = jnp.where(crossings.shares <= share + same_time, crossings.headings, headings)

    nudge = breaks.nudge(attempt.target)
    moved_share = share + _shift_of_root(Proxy(values), share, crossings.shares == first)
    time = jnp.maximum(t + moved_share * h - EARLY_NUDGES * nudge, t + LEAST_NUDGES * nudge)
    joins_stop = time >= attempt.stop - same_time * h - 2 * LEAST_NUDGES * nudge
    if_cut = watch._replace(
        headings=jnp.where(joins_stop & is_aimed_at, watch.headings, headings),
        aim=jnp.where(joins_stop, attempt.stop, time),
        reach=jax.lax.stop_gradient(REACH * h),
    )

    low, high = levels.bounds()
    clearance = jnp.maximum(jnp.maximum(low, -high), 0)
    allowed = (rtol + nudge / h) * (high - low) + samples.leeway + SHARE_OF_CLEARANCE * clearance
    shortest = SHORTEST_SHARE * dynamics.times.span + LEAST_NUDGES**2 * nudge
    return Found(
        fires=fires,
        if_cut=if_cut,
        if_kept=_after_step(watch, jax.lax.stop_gradient(samples.values[-1])),
        misfit=jax.lax.stop_gradient(
            proxy.as_error_ratio(levels.misfit_over(allowed), h, shortest)
        ),
        finite=all_finite(levels.mean()),
    )


def matches(dynamics: Dynamics, headings: Float[Array, "E n"]) -> Bool[Array, "E n"]:
    """Tell which events fire if their levels rise (1), fall (−1) or do not cross (0).

    An event's direction refers to increasing time, also in a solve that runs backward.
    """
    directions = np.array([[event.direction] for event in dynamics.ode.events], headings.dtype)
    return (headings != 0) & (dynamics.times.direction * directions * headings >= 0)


def _first_crossings(
    levels: Proxy, dynamics: Dynamics, wanted: Bool[Array, "E n"], end: Float[Array, "n"]
) -> _Crossings:
    def visit(found: _Crossings, piece: Piece) -> _Crossings:
        # A level crosses if it reaches zero, and not if it leaves zero.
        side = jnp.sign(piece.first)
        headings = jnp.where(side * piece.last <= 0, -side, 0)
        is_first = wanted & matches(dynamics, headings) & (found.shares == jnp.inf)
        return _Crossings(
            shares=jnp.where(is_first, levels.crossing(piece, 0.0, is_first), found.shares),
            headings=jnp.where(is_first, headings, found.headings),
        )

    zero = jnp.zeros_like(levels.values[0])
    return levels.through_pieces(visit, _Crossings(zero + jnp.inf, zero), end)


def _shift_of_root(
    levels: Proxy, share: Float[Array, "n"], is_first: Bool[Array, "E n"]
) -> Float[Array, "n"]:
    """Return a zero with the derivative of the first crossing, by the implicit function theorem."""
    value, slope = levels.at(share), jax.lax.stop_gradient(levels.slope.at(share))
    counts = is_first & (slope != 0)
    shifts = jnp.where(counts, jax.lax.stop_gradient(value) - value, 0) / jnp.where(
        counts, slope, 1
    )
    return derivative_alone(shifts.sum(axis=0) / jnp.maximum(counts.sum(axis=0), 1))


def _after_step(watch: Watch, levels: Float[Array, "E n"]) -> Watch:
    """Note the levels at the end of a step, and drop an offset that no longer decides a side."""
    is_clear = (abs(levels) > 2 * abs(watch.offsets)) & (watch.headings == 0)
    offsets = jnp.where(is_clear, 0, watch.offsets)
    return watch._replace(levels=levels - offsets, offsets=offsets)
