"""Notice when a solver has lost the solution.

Looking for NaN is not enough. On a fixed grid the filter steps over a pole, as in y' = y², and
carries on with finite numbers that mean nothing. Two signs give that away:

- The updated mean no longer satisfies the ODE, because the linearisation broke down. The node
  has diverged.
- The standard deviation rivals the solution. A filter of order 1 shows only this sign at a pole,
  and so does a sound solve on a very coarse grid. The node is marked as coarse.

Adaptive steps shrink instead, and `stall_reason` tells why.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import (
    STATE_AXES,
    first_that_holds,
    largest,
    transpose,
    unrolled_reduce,
)
from pnup_ppl.solvers.common.solutions import Status

MAX_DEFECT = 0.3
"""The largest defect h·|f(y) − y'| of a usable solve, as a share of that state's peak magnitude.

By judgement: a smaller limit fails coarse but sound solves, and a larger one lets poles pass. See
`test_a_pole_raises_even_where_the_filter_stays_finite`.
"""

MAX_STD = 0.1
"""The standard deviation, as a share of the largest state, above which a solve is coarse.

By judgement: beyond it, not even one digit is right. See
`test_a_merely_coarse_step_warns_and_returns`.
"""

_NOISE_FLOOR = 1e-8
"""A state this far below the largest may be rounding noise around zero, so its defect is compared
with this floor. By judgement: it is about half of the digits of a float64."""

DOUBLING_TIME_EXPONENT = 0.4
"""A stalled solution blows up if it would double within eps**0.4 of the time elapsed.

By judgement: that share, 5e-7 in float64, lies far from both an ordinary slope (near 1) and a pole
at the resolution of time (near eps). See `test_each_failure_has_its_own_message_and_time`.
"""

# The rows of `Health.maxima`.
_MAGNITUDE = 0
_DEFECT = 1


class Health(NamedTuple):
    """What the steps so far say about whether a solve can be trusted."""

    maxima: Float[Array, "3 s b n"]
    """The running maxima of each state's magnitude, its defect h·|f(y) − y'|, and its variance.
    They share one array, because each array in a loop costs a kernel call."""
    sound_until: Float[Array, "s b n"]
    """The last time at which each state was finite and its defect small."""

    @classmethod
    def start(cls, t0: Float[Array, "*n"], y0: Float[Array, "s b n"]) -> Health:
        t0, y0 = jax.lax.stop_gradient((t0, y0))
        zero = jnp.zeros_like(y0)
        return cls(maxima=jnp.stack([jnp.abs(y0), zero, zero]), sound_until=jnp.full_like(y0, t0))

    def after_step(
        self,
        t: Float[Array, "#n"],
        y: Float[Array, "s b n"],
        defect: Float[Array, "s b n"],
        variance: Float[Array, "s b n"],
    ) -> Health:
        """Take in the values at the end of a step."""
        t, y, defect, variance = jax.lax.stop_gradient((t, y, defect, variance))
        maxima = jnp.fmax(self.maxima, jnp.abs(jnp.stack([y, defect, variance])))
        # Maxima are compared, not single steps: a state that starts at zero has a large
        # relative defect at first and outgrows it.
        sound = jnp.isfinite(y) & (maxima[_DEFECT] <= MAX_DEFECT * maxima[_MAGNITUDE])
        return Health(maxima=maxima, sound_until=jnp.where(sound, t, self.sound_until))

    @property
    def peak(self) -> Float[Array, "s b n"]:
        """Each state's largest magnitude so far."""
        return self.maxima[_MAGNITUDE]

    def verdict(
        self, variance_factor: Float[Array, "n"], finite: Bool[Array, "n"]
    ) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Return each node's status, and the time up to which its solution is sound."""
        peak, defect, variance = self.maxima
        size = largest(peak)
        lost = defect > MAX_DEFECT * jnp.maximum(peak, _NOISE_FLOOR * size)
        std = jnp.sqrt(variance_factor * variance.max(axis=STATE_AXES))
        not_finite = ~finite
        diverged = lost.any(axis=STATE_AXES)
        coarse = (std > MAX_STD * size) & (size > 0)
        status = jnp.select(
            [not_finite, diverged, coarse],
            [Status.NOT_FINITE, Status.DIVERGED, Status.COARSE],
            Status.SOLVED,
        )
        latest = self.sound_until.max(axis=STATE_AXES)
        time_reached = jnp.where(lost, self.sound_until, latest).min(axis=STATE_AXES)
        return status, time_reached


def stall_reason(
    y: Float[Array, "... n"],
    slope: Float[Array, "... n"],
    elapsed: Float[Array, "n"],
    met_nan: Bool[Array, "n"],
) -> Int[Array, "n"]:
    """Tell why the step has shrunk to the resolution of time.

    A solution blows up if it is on course to double in a tiny share of the time elapsed, or if its
    square would overflow. A discontinuity stops the steps too, but with an ordinary slope.
    """
    floats = jnp.finfo(y.dtype)
    growth = largest(jnp.sign(y) * slope) * elapsed
    size = largest(abs(y))
    doubles_at_once = growth * floats.eps**DOUBLING_TIME_EXPONENT > size
    near_overflow = size > floats.max**0.5
    return first_that_holds(
        [doubles_at_once | near_overflow, met_nan],
        [Status.BLEW_UP, Status.NOT_FINITE],
        Status.STEP_VANISHED,
    )


def growth_rate(
    jacobian: Float[Array, "s s b n"], among: Bool[Array, "s b n"]
) -> Float[Array, "n"]:
    """Return how fast the given states multiply, alone or in pairs. It is −inf if there are none.

    The rate of the pair (i, j) is the larger eigenvalue of its 2 × 2 block of the Jacobian:

        (Jᵢᵢ + Jⱼⱼ)/2 + √((Jᵢᵢ − Jⱼⱼ)²/4 + Jᵢⱼ·Jⱼᵢ).

    Pairs cover a loop such as exposed and infectious cases. A state that another of them holds
    back is left out, because that feedback may keep it stable.
    """
    size = len(among)
    diagonal = jnp.stack([jacobian[i, i] for i in range(size)])
    off_diagonal = ~jnp.eye(size, dtype=bool)[..., None, None]
    coupling = jnp.where(among & off_diagonal, jacobian, 0)
    unchecked = among & unrolled_reduce(jnp.logical_and, coupling >= 0, axis=1)
    mean = (diagonal[:, None] + diagonal) / 2
    half_gap = (diagonal[:, None] - diagonal) / 2
    rates = mean + jnp.sqrt(half_gap**2 + abs(coupling * transpose(coupling)))
    return largest(jnp.where(unchecked[:, None] & unchecked, rates, -jnp.inf))
