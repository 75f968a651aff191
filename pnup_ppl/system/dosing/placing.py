"""Where the rows and the outputs that share a time lie for the solver.

A table orders the rows that share a TIME, but a solver knows only times, and shows the state after
all that happens at one. So for the solver alone, the stages of one time lie a *moment* apart, which
is the least that it can tell apart. They end at that time, and the native loop reads an output that
lies a moment before a break at the break itself. At a subject's first time they begin there
instead, since nothing need be defined before it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, namespace, without_derivatives
from pnup_ppl.system.dosing.sample_times import recognised_stages
from pnup_ppl.system.dosing.table import DosingTable, by_subject

MOMENT_IN_EPSILONS = 3
"""A solver takes two times for one within one `Times.epsilon`, and `delivery.py` within two."""
_LEAST_SHARE = 1e-12
_NEAR_ZERO = 1e-4
"""Near t = 0, a moment is still the first share of the largest time, and at least a moment at the
second share of it. By judgement: both lie well above the solver's own limit, `MIN_TIME_SCALE`."""
_SHARE_OF_FIXED_STEP = 2e-9
"""It is twice the distance within which a time counts as lying on the grid of fixed steps."""


class Moment(NamedTuple):
    epsilon: float
    least: float

    @classmethod
    def of(cls, largest: float, epsilon: float, dt: float | None) -> Moment:
        """Return the moment of a solve whose times reach that size. `dt` is any fixed step."""
        at_largest = MOMENT_IN_EPSILONS * epsilon * (largest or 1.0)
        least = max(_LEAST_SHARE * (largest or 1.0), _NEAR_ZERO * at_largest)
        if dt is not None:  # On a grid, all times have the rounding of the largest.
            least = max(least, at_largest, _SHARE_OF_FIXED_STEP * dt)
        return cls(epsilon, least)

    def __call__(self, t: Numeric) -> Numeric:
        return namespace(t).maximum(MOMENT_IN_EPSILONS * self.epsilon * abs(t), self.least)


class Placing(NamedTuple):
    table: DosingTable
    moment: Moment
    lead: int
    """How many moments after a subject's first time its last stage lies."""

    @property
    def margin(self) -> float:
        """How long after a subject's first time the rows of that time may lie."""
        return float(self.lead * self.moment(abs(self.table.first_time).max()))

    def of_rows(self) -> Float[np.ndarray, "R"]:
        """Return how far each row lies after its time."""
        table, rows = self.table, self.table.rows
        is_first = rows.time == table.first_time[rows.subject]
        return (self.lead * is_first - table.stages) * self.moment(rows.time)

    def of_outputs(
        self,
        subjects: Int[np.ndarray, "n"],
        ts: Float[Numeric, "n T"],
        stages: Int[np.ndarray, "n T"] | None,
        is_padding: Bool[Numeric, "n T"],
    ) -> Float[Numeric, "n T"]:
        """Return where the outputs lie. Without `stages`, they are sought in the table."""
        table, xp = self.table, namespace(ts, is_padding)
        if not (self.lead or table.stages.any() or table.covariates or np.any(stages)):
            return ts
        given = without_derivatives(ts)
        exact = self._on_rows(subjects, given)
        if stages is None and table.stages[table.rows.series >= 0].any():
            stages = recognised_stages(table, subjects, exact, is_padding)  # type: ignore[assignment]
        is_first = exact == table.first_time[subjects, None].astype(ts.dtype)
        moments = self.lead * is_first - (0 if stages is None else stages)
        placed = (exact + moments * self.moment(exact)).astype(ts.dtype)
        # Only an output that lies within a moment of a later one could pass it.
        return xp.minimum.accumulate(placed[:, ::-1], axis=1)[:, ::-1] + (ts - given)

    def _on_rows(self, subjects: Int[np.ndarray, "n"], ts: Numeric) -> Float[Numeric, "n T"]:
        """Give an output the very time of a row, if the two differ only by rounding."""
        table, xp = self.table, namespace(ts)
        never = np.full(table.num_subjects, np.inf)
        times = by_subject(table.rows.time, table.rows.subject, never)[subjects].astype(ts.dtype)
        rounding = self.moment.epsilon * abs(ts)
        if xp is np:
            places = np.array(list(map(np.searchsorted, times, ts - rounding)))
        else:
            places = (times[:, None] < (ts - rounding)[..., None]).sum(axis=2)
        nearest = xp.take_along_axis(times, xp.minimum(places, times.shape[1] - 1), axis=1)
        return xp.where(abs(nearest - ts) <= rounding, nearest, ts)
