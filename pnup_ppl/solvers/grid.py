"""A fixed grid t0 + k·dt whose last step is shortened, and the place of each output time on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.arrays import Numeric, is_traced, namespace
from pnup_ppl.solvers.interface import Times


class Grid(NamedTuple):
    """N steps from t0 to the last output time.

    The filter measures durations in `unit`, a power of two near dt. Powers of the step then
    neither overflow nor underflow, whatever the user's unit of time, and the change is exact.
    """

    t0: Float[Numeric, ""]
    end: Float[Numeric, ""]
    num_steps: Int[Numeric, ""]
    unit: Float[Numeric, ""]
    step: Float[Numeric, ""]
    last_step: Float[Numeric, ""]
    index: Int[Numeric, "T"]
    """The last grid point at or before each output time, from 0 to N."""
    delay: Float[Numeric, "T"]
    """How long after that grid point the output time lies. Rounding can make it negative."""
    first_alike: Int[Numeric, "T"]
    """The first output time with the same `index`."""
    next_unlike: Int[Numeric, "T"]
    """The first output time with a larger `index`."""
    valid: Bool[Numeric, ""]

    def time(self, k: Numeric) -> Numeric:
        """Return grid point k in the user's time."""
        regular = self.t0 + k * (self.step * self.unit)
        return namespace(self, k).where(k == self.num_steps, self.end, regular)


def with_step(times: Times, dt: float, max_steps: int) -> Grid:
    """Lay out steps of length dt."""
    xp = namespace(times)
    span = times.ts[-1] - times.t0
    # A sliver of a remainder joins the step before it. As a step of its own it would observe the
    # same point twice and distort the calibration.
    sliver = xp.maximum(_slack(times, dt), 1e-6 * dt)
    count = xp.maximum(xp.ceil((span - sliver) / dt), span > 0)
    if not is_traced(count) and count > max_steps:
        raise ValueError(
            f"dt={dt:g} needs {count:,.0f} steps to cover a span of {span:g}, over the limit "
            f"max_steps={max_steps:,}; use a larger dt or raise max_steps"
        )
    valid = times.valid & (count <= max_steps)
    return _grid(times._replace(valid=valid), dt, xp.where(valid, count, 0).astype(np.int32))


def with_count(times: Times, num_steps: int) -> Grid:
    """Lay out `num_steps` equal steps."""
    span = times.ts[-1] - times.t0
    if not is_traced(span) and span == 0:
        return _grid(times, 1.0, np.int32(0))
    return _grid(times, span / num_steps, np.int32(num_steps))


def _slack(times: Times, dt: Numeric) -> Numeric:
    """Return the distance within which a time counts as lying on a grid point."""
    return namespace(times).clip(times.rounding, 1e-9 * dt, 0.01 * dt)


def _grid(times: Times, dt: Numeric, num_steps: Numeric) -> Grid:
    xp = namespace(times)
    elapsed = times.ts - times.t0
    span, slack = elapsed[-1], _slack(times, dt)
    at_end = elapsed >= span - slack
    index = xp.where(at_end, num_steps, xp.minimum((elapsed + slack) // dt, num_steps - 1))
    delay = elapsed - xp.where(at_end, span, index * dt)
    unit = xp.ldexp(1.0, xp.frexp(dt)[1])
    step, last_step = dt / unit, (span - (num_steps - 1) * dt) / unit
    unit, step, last_step, delay = (
        xp.asarray(x, elapsed.dtype) for x in (unit, step, last_step, delay / unit)
    )
    index = index.astype(np.int32)
    first, following = (xp.searchsorted(index, index, side) for side in ("left", "right"))
    return Grid(
        times.t0,
        times.ts[-1],
        num_steps,
        unit,
        step,
        last_step,
        index,
        delay,
        first,
        following,
        times.valid,
    )
