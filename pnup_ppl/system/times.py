"""The output times and the initial time, checked and put in increasing order."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from pnup_ppl.core.arrays import Numeric, as_real, float_type, given_epsilon, is_traced, namespace
from pnup_ppl.system.calendar import Calendar, time_text
from pnup_ppl.system.jumps import Jump, Jumps

_ROUNDING_ERRORS = 4
"""Times that differ by at most this many machine epsilons, relative to their size, count as equal.

The number is a choice by judgement. It must cover the few roundings in a computed time, such as one
from `linspace`, so that an output still meets its jump. A larger one would merge distinct times.
"""


class Times(NamedTuple):
    """The initial time and the output times, multiplied by `direction` so that they increase.

    They are the same for all nodes, or each has a last axis for the nodes.
    """

    t0: Float[Numeric, "*n"]
    ts: Float[Numeric, "T *n"]
    direction: Float[Numeric, ""]
    """It is 1 if the user's times increase, and −1 if they decrease."""
    epsilon: Float[Numeric, ""]
    """The relative distance of a time from the one the user meant, given the type it came in."""
    valid: Bool[Numeric, ""]
    """False if traced times turn out unsorted or not finite. Concrete ones raise instead."""

    @property
    def shared(self) -> bool:
        """Whether all nodes have the same times."""
        return self.ts.ndim == 1

    @property
    def envelope(self) -> Times:
        """Shared times that span those of all nodes."""
        if self.shared:
            return self
        return self._replace(t0=self.t0.min(), ts=self.ts.max(axis=1))

    @property
    def end(self) -> Float[Numeric, "*n"]:
        return self.ts[-1]

    @property
    def span(self) -> Float[Numeric, "*n"]:
        return self.ts[-1] - self.t0

    @property
    def as_given(self) -> Float[Numeric, "T *n"]:
        """The output times with the sign that the user gave them."""
        return self.direction * self.ts


class Stated(NamedTuple):
    """What a result reports, where a dosing table has given the solver slightly different times."""

    ts: Float[Numeric, "T *n"]
    margin: Float[Numeric, ""]
    """See `Placing.margin`."""


def read_times(ts: Any, t0: Any, jumps: Jumps, calendar: Calendar | None = None) -> Times:
    """Check the times, and return them as increasing floats.

    A trace cannot raise on values, so bad traced times only set `valid` to False.
    """
    outputs = _read_outputs(ts)
    start = outputs[0] if t0 is None else as_real(t0, "t0")
    if start.ndim:
        raise ValueError(f"t0 must be a single time, got shape {start.shape}")
    if not is_traced(outputs):
        _check_outputs(outputs, calendar)
    direction = _direction(start, outputs)
    if not is_traced(outputs, start):
        _check_start(start, outputs[0], direction, calendar)

    start = direction * start
    outputs = direction * outputs
    xp = namespace(outputs, start)
    steps = xp.diff(outputs, prepend=start)
    valid = (xp.isfinite(steps) & (steps >= 0)).all()

    epsilon = _epsilon(ts, t0, jumps)
    return Times(t0=start, ts=outputs, direction=direction, epsilon=epsilon, valid=valid)


def read_own_times(
    ts: Float[Numeric, "n T"],
    t0: Float[Numeric, "n"] | None,
    jumps: Jumps,
    calendar: Calendar | None = None,
) -> Times:
    """Return the times of n subjects. A NaN pads a row, and stands for the time before it."""
    ts = _fill_padding(ts, t0)
    if is_traced(ts, t0):
        rows = jax.vmap(lambda row, start: read_times(row, start, jumps))(ts, t0)
    else:
        rows = _read_known_rows(ts, t0, jumps, calendar)
    valid = rows.valid & (rows.direction == rows.direction[0])
    return Times(
        t0=rows.t0,
        ts=rows.ts.T,
        direction=rows.direction[0],
        epsilon=_epsilon(ts, t0, jumps),
        valid=valid.all(),
    )


def _epsilon(ts: Any, t0: Any, jumps: Jumps) -> Float[np.ndarray, ""]:
    """The least precise type that any time has passed through decides how exact the times are."""
    epsilons = [np.finfo(float_type()).eps, given_epsilon(ts), given_epsilon(t0)]
    epsilons += [jump.epsilon for jump in jumps if isinstance(jump, Jump)]
    return np.asarray(_ROUNDING_ERRORS * max(epsilons), float_type())


def _read_outputs(ts: Any) -> Float[Numeric, "T"]:
    outputs = as_real(ts, "ts")
    if outputs.ndim != 1 or len(outputs) == 0:
        raise ValueError(
            f"ts must be a non-empty one-dimensional sequence of times, got shape {outputs.shape}; "
            "for a single time, pass ts=[t] together with t0"
        )
    return outputs


def _direction(start: Float[Numeric, ""], outputs: Float[Numeric, "T"]) -> Float[Numeric, ""]:
    """Return −1 if the times decrease, and 1 otherwise. If all outputs are equal, t0 decides."""
    xp = namespace(outputs, start)
    first = xp.where(outputs[0] == outputs[-1], start, outputs[0])
    return xp.where(outputs[-1] < first, -1, 1).astype(outputs.dtype)


def _fill_padding(
    ts: Float[Numeric, "n T"], t0: Float[Numeric, "n"] | None
) -> Float[Numeric, "n T"]:
    """Replace each NaN by the last time before it in its row.

    A NaN at the start of a row takes the row's first time, and a row of nothing but NaN takes t0.
    """
    xp = namespace(ts, t0)
    is_given = ~xp.isnan(ts)
    given_columns = xp.where(is_given, np.arange(ts.shape[1]), -1)
    last_given = xp.maximum.accumulate(given_columns, axis=1)
    none_before = last_given < 0
    first_given = is_given.argmax(axis=1)[:, None]
    ts = xp.take_along_axis(ts, xp.where(none_before, first_given, last_given), axis=1)
    if t0 is None:
        return ts
    return xp.where(xp.isnan(ts), t0[:, None].astype(ts.dtype), ts)


def _read_known_rows(
    ts: Float[np.ndarray, "n T"],
    t0: Float[Numeric, "n"] | None,
    jumps: Jumps,
    calendar: Calendar | None,
) -> Times:
    """Read the rows one by one, so that an error names its subject, and stack the results."""
    rows = []
    for subject, row in enumerate(ts):
        start = None if t0 is None else t0[subject]
        try:
            rows.append(read_times(row, start, jumps, calendar))
        except ValueError as error:
            raise ValueError(f"For subject {subject}, {error}") from None
    stacked = jax.tree.map(lambda *values: np.stack(values), *rows)
    if stacked.direction.min() != stacked.direction.max():
        raise ValueError("ts increases for some subjects and decreases for others; sort all")
    return stacked


def _check_outputs(ts: Float[np.ndarray, "T"], calendar: Calendar | None) -> None:
    is_finite = np.isfinite(ts)
    if not is_finite.all():
        i = np.argmin(is_finite)
        raise ValueError(f"ts[{i}] is {ts[i]}; all times must be finite, so remove it")
    steps = np.diff(ts)
    is_decreasing = ts[-1] < ts[0]
    out_of_order = steps > 0 if is_decreasing else steps < 0
    if out_of_order.any():
        i = np.argmax(out_of_order)
        raise ValueError(
            f"ts must be sorted, in increasing or decreasing order, but ts[{i + 1}] = "
            f"{time_text(ts[i + 1], calendar)} follows ts[{i}] = {time_text(ts[i], calendar)}; "
            "pass np.sort(ts)"
        )


def _check_start(
    start: Float[Numeric, ""],
    first_output: Float[Numeric, ""],
    direction: Float[Numeric, ""],
    calendar: Calendar | None,
) -> None:
    if not -np.inf < direction * start <= direction * first_output:
        bound = "at most" if direction > 0 else "at least"
        raise ValueError(
            f"t0 is {time_text(start, calendar)}; it must be finite and {bound} "
            f"ts[0] = {time_text(first_output, calendar)}"
        )
