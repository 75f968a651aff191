"""What the start of a solve means for jumps whose times only the parameters tell.

A dose before the default start would be lost. And under a `SteadyState` with a period, a dose that
lags beyond the first period has had forerunners, which arrive within it and in those that follow.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric, is_traced, namespace
from pnup_ppl.system.jumps import Jump

_MOST_PERIODS = 8
"""A lag may span so many, as in a row with SS. The message of `Status.BAD_TIMES` says so too."""


class Start(NamedTuple):
    t0: Float[Numeric, "*n"]
    epsilon: Float[Numeric, ""]
    is_chosen: bool
    """Whether the user gave t0, and so has said that y0 holds all that came before."""
    period_for: Callable[[Any], Array] | None = None
    is_forced: bool = False
    """Whether f reads the time, so that a period has a meaning without any dose."""
    fails: bool = True
    """Whether a time is made NaN, which fails the solve, if its dose is lost or in doubt."""

    def is_read_by(self, jumps: Sequence[Any], *, has_period: bool) -> bool:
        changing = [x for x in jumps if isinstance(x, Jump) and x.change is not None]
        if has_period:
            return any(map(self._may_lag, changing)) or not all(x.is_fixed for x in changing)
        return not self.is_chosen and not all(x.is_fixed for x in changing)

    def times_of(self, jumps: Sequence[Jump], params: Any) -> list[Float[Array, "k"]]:
        """Return the times of some jumps that change the state."""
        listed = [jump.times_for(params) for jump in jumps]
        if not self.is_read_by(jumps, has_period=self.period_for is not None):
            return listed
        # In an array, these are data, and other numbers compile nothing anew.
        both = namespace(self.t0, self.epsilon).stack([self.t0, self.epsilon])
        t0, epsilon = jax.lax.stop_gradient(jnp.asarray(both))
        if self.fails and not self.is_chosen:
            listed = [jnp.where(x < t0 - epsilon * abs(t0), jnp.nan, x) for x in listed]
        if self.period_for is None:
            return listed

        period = self.period_for(params)
        rounding = 2 * epsilon * (abs(t0) + _MOST_PERIODS * period)
        end = t0 + period + rounding
        repeated = [x for jump, x in zip(jumps, listed, strict=True) if jump.repeats is not False]
        is_empty = ~jnp.array([((x >= t0 - rounding) & (x <= end)).any() for x in repeated]).any()

        def with_forerunners(jump: Jump, times: Array) -> Array:
            first = jnp.where(times >= t0 - rounding, times, jnp.inf).min(initial=jnp.inf)
            is_beyond = (times > end) & (times < first + period - rounding)
            is_lagged = is_beyond & (jump.repeats or (is_empty & (not self.is_forced)))
            earlier = times - period * np.arange(1, _MOST_PERIODS + 2)[:, None]
            is_given = is_lagged & (earlier >= t0 - rounding)
            # A later dose that happens once looks just like a lagged one.
            is_in_doubt = is_beyond & ~is_lagged & (not jump.is_fixed)
            if self.fails:
                times = jnp.where(is_in_doubt | is_given[-1], jnp.nan, times)
            return jnp.append(times, jnp.where(is_given, earlier, jnp.inf)[:-1])

        pairs = zip(jumps, listed, strict=True)
        return [with_forerunners(jump, x) if self._may_lag(jump) else x for jump, x in pairs]

    def _may_lag(self, jump: Jump) -> bool:
        """A list of fixed times that begins at t0 has no lag."""
        if jump.repeats is False:
            return False
        return not jump.is_fixed or is_traced(self.t0) or min(jump.times) > self.t0.min()
