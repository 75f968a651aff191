"""The error that a step may make in each state."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.solvers.common.linalg import STATE_AXES, computed_once, largest, matvec

SMALLEST_SHARE_OF_PEAK = 1e-6
"""By default a state is held to rtol until it falls to this share of its own peak.

By judgement: a smaller share spends steps wherever a state passes through zero.
"""

LOOSEST_TAIL_RTOL = 1e-4
TAIL_RTOL_PER_RTOL = 100
"""A state that decays further keeps a relative tolerance, which is looser by up to this factor.

A drug level or a viral load is read on a logarithmic axis, where two digits do. Each decade costs
steps, and the looser tolerance saves over half of them. The values are by judgement; see
tests/solvers/test_tails.py.
"""
DEEPEST_TAIL = 1e-60
"""No error need be below this share of the peak. By judgement: a mole has only 6e23 molecules."""
DUST = 1e-55
"""The errors of many steps can add up to this much more than that. By judgement."""
SHARE_OF_NOISE = 0.1
"""A state that has changed its sign may err by this share of its size at the crossing.

Such a state is not read on a logarithmic axis, and may end as the rounding noise of terms that
cancel, which no step could resolve. The share is below 1 so that the noise cannot feed itself.
"""

ROUNDING_GROWTH = 100
"""A residual is a high-order difference, which amplifies rounding errors about this much.

By judgement: with less, the steps shrink to chase noise, and with more, the tightest tolerances
are not met. See `test_a_state_that_is_only_rounding_noise_does_not_stall_the_steps`.
"""

TIME_ROUNDING_GROWTH = 10 * ROUNDING_GROWTH
"""The same for the rounding of time. By judgement: it must let the shortest possible step cross a
discontinuity. See `test_a_state_switches_another_on_from_zero`."""

RELATIVE_FLOOR_EXPONENT = 0.25
"""No tolerance is below tiny**0.25 times the largest, where tiny is the smallest normal float.

The filter squares the ratio of any two tolerances. By judgement, that square may use half of the
range of exponents, which leaves the other half to what it multiplies.
"""

ABSOLUTE_FLOOR_EXPONENT = 0.6
"""No tolerance is below tiny**0.6, because the filter divides by it. By judgement: the floor must
lie far below any real state, and far enough above zero for the quotient to be finite."""


class Tail(NamedTuple):
    """What limits the depth to which a decaying state can be followed."""

    reach: Float[Array, "s b n"] | float
    """The state's slope times the time elapsed. A state that reaches zero in a finite time, as a
    draining tank does, keeps its slope while its size vanishes. Relative accuracy would then stall
    the steps."""
    noise: Float[Array, "s b n"]
    """The state's largest size beside a change of sign since its peak, or zero."""


class Tolerances(NamedTuple):
    """The allowed error rtol·|y| + atol, but never less than rounding allows.

    In the methods, `peak` is each state's largest magnitude so far, and `fallback_size` stands in
    for the peak of a state that is smaller than that, such as one that is still at zero.
    """

    rtol: Float[Numeric, ""]
    atol: Float[Numeric, "#d"] | None
    rtol_of_tails: Float[Numeric, ""]
    """The rtol from which the default atol follows."""
    least_sizes: Float[Numeric, "#d *n"]
    """Sizes below which no output needs a state's digits. That atol grows by rtol times these."""

    def absolute(
        self, peak: Float[Array, "s b n"], fallback_size: Float[Array, "n"]
    ) -> Float[Array, "s b n"]:
        """Return atol. The default follows each state's peak, so it needs no unit."""
        return self._absolute(peak, fallback_size, at_most=jnp.inf)

    def least(
        self, peak: Float[Array, "s b n"], fallback_size: Float[Array, "n"], tail: Tail
    ) -> Float[Array, "s b n"]:
        """Return the error that is allowed however small the state is."""
        return self._absolute(peak, fallback_size, at_most=_floor_of_tail(peak, tail))

    def at(
        self,
        y: Float[Array, "s b n"],
        peak: Float[Array, "s b n"],
        fallback_size: Float[Array, "n"],
        tail: Tail | None = None,
    ) -> Float[Array, "s b n"]:
        """Return the error allowed in each state at the value y.

        With `tail`, the default atol shrinks with a state that has fallen far below its peak.
        """
        floats = jnp.finfo(y.dtype)
        at_most: Array | float = jnp.inf
        if tail is not None:
            tail_rtol = jnp.minimum(TAIL_RTOL_PER_RTOL * self.rtol_of_tails, LOOSEST_TAIL_RTOL)
            # This term keeps the whole atol for a state that is still rising from zero.
            height = (abs(y) + floats.tiny) / (peak + floats.tiny)
            near_peak = self._default(peak, fallback_size) * jnp.minimum(height, 1) ** 2
            at_most = tail_rtol * abs(y) + near_peak + _floor_of_tail(peak, tail)
        rtol = jnp.maximum(self.rtol, ROUNDING_GROWTH * floats.eps)
        requested = rtol * abs(y) + self._absolute(peak, fallback_size, at_most)
        relative_floor = floats.tiny**RELATIVE_FLOOR_EXPONENT * computed_once(largest(requested))
        return requested + relative_floor + floats.tiny**ABSOLUTE_FLOOR_EXPONENT

    def _absolute(self, peak: Array, fallback_size: Array, at_most: Array | float) -> Array:
        if self.atol is not None:
            return _for_each_state(self.atol, peak.shape)
        default = jnp.minimum(self._default(peak, fallback_size), at_most)
        return default + _for_each_state(self.rtol * self.least_sizes, peak.shape)

    def _default(self, peak: Array, fallback_size: Array) -> Array:
        return self.rtol_of_tails * SMALLEST_SHARE_OF_PEAK * jnp.maximum(peak, fallback_size)


def _floor_of_tail(peak: Float[Array, "s b n"], tail: Tail) -> Float[Array, "s b n"]:
    """Allow the change that the state makes in √eps of the time elapsed, among the other limits.

    That leaves time half of its digits to step with. In float64 it costs a decay nothing of its
    relative accuracy unless it begins over 10,000 of its time constants after t0.
    """
    from_slope = jnp.finfo(peak.dtype).eps ** 0.5 * abs(tail.reach)
    return from_slope + SHARE_OF_NOISE * tail.noise + DEEPEST_TAIL * peak


def _for_each_state(
    values: Float[Numeric, "#d *n"], shape: tuple[int, ...]
) -> Float[Array, "s b n"]:
    s, b, _ = shape
    if values.ndim > 1:
        return values.reshape(shape)
    return jnp.broadcast_to(jnp.broadcast_to(values, s * b).reshape(s, b, 1), shape)


def without_negative_dust(y: Float[Array, "..."], peak: Float[Array, "..."]) -> Float[Array, "..."]:
    """Report zero for a tail that has sunk into the noise of `DEEPEST_TAIL` and is negative."""
    return jnp.where((y < 0) & (y > -DUST * peak), 0, y)


def rounding_error(
    y: Float[Array, "s b n"],
    slope: Float[Array, "s b n"],
    jacobian: Float[Array, "s s b n"] | None,
    elapsed: Float[Array, "n"],
) -> Float[Array, "s b n"]:
    """Return the error that no step can avoid. The unit of time is the step.

    One part comes from the rounding of time, and lets a state that is still near zero be switched
    on. It is capped, so that no pole is crossed. The other comes from terms that cancel in f, and
    only the Jacobian shows those.
    """
    eps = jnp.finfo(y.dtype).eps
    cap = ROUNDING_GROWTH * eps * computed_once(largest(abs(y)))
    from_time = jnp.minimum(TIME_ROUNDING_GROWTH * eps * elapsed * abs(slope), cap)
    if jacobian is None:
        return from_time
    damping = 1 + jnp.stack([abs(jacobian[i, i]) for i in range(len(y))])
    return from_time + ROUNDING_GROWTH * eps * matvec(abs(jacobian), abs(y)) / damping


def lower_fallback_size(
    fallback_size: Float[Array, "n"],
    y: Float[Array, "s b n"],
    expected_change: Float[Array, "s b n"],
    peak: Float[Array, "s b n"],
) -> Float[Array, "n"]:
    """Lower the fallback size to the size of any state that leaves zero now.

    A state at zero has no scale of its own yet, so it borrows the smallest one seen. The size of a
    state is its value or, if that is zero, the change that its slope would make over the span.
    """
    size = jnp.where(y != 0, abs(y), abs(expected_change))
    leaves_zero = (peak == 0) & (size > 0)
    smallest = jnp.where(leaves_zero, size, jnp.inf).min(axis=STATE_AXES)
    return jnp.minimum(fallback_size, smallest)
