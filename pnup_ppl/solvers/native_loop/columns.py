"""Hold the first derivatives of the state to the tolerance too. Each direction has a *column*.

The norm of a column's error is compared with rtol times the norm of that column. An entry's own
size would be too strict, since most entries start at zero as a high power of time. The norms are
taken in two ways, and the worse counts. Relative to the states' sizes, they do not depend on the
units. But a state that rests at zero has next to no size, and would then drown all the others.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Local
from pnup_ppl.native.graph import Value, equal, is_finite, larger, where
from pnup_ppl.solvers.common.tolerance import ROUNDING_GROWTH
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes

_SMALLEST_SHARE = 1e-6
"""A column is held to rtol while its variable moves the states by this share of their size.

By judgement: a smaller share spends steps on every sensitivity that creeps up from zero, as that to
the date of a smooth lockdown does.
"""

_LEAST_SIZE = TINY**0.25
"""No state's size is below this, so the square of its reciprocal is far from overflow."""

_SHORTEST_IN_RESOLUTIONS = 64
"""The columns force no step below this many times the shortest possible one. By judgement: their
slope jumps wherever the field has a kink, and that must not fail a solve."""


class Columns:
    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self._code = lanes, lanes.code
        self._parts = ((), *(part for part in lanes.code.parts if len(part) == 1))
        self._negligible = lanes.code.array(len(self._parts) - 1)
        """The error that each column may always have, as a share of the states' sizes."""

    def start(self) -> None:
        """Measure each direction in units of a large change of the variables.

        Such a change is a variable's own size, but at least 1. A variable of zero has no size, and
        may well be a dose or an inflow, so it borrows the largest of the initial state.
        """
        code, lanes = self._code, self._lanes
        largest, lengths = code.local(0.0), [code.local(0.0) for _ in self._parts[1:]]
        for i in code.range(lanes.d, unrolled=1):
            largest.value = larger(abs(lanes.y[i]), largest.value)
        for name, table in lanes.carried_tables.items():
            if name != "ts":
                column = code.local(0)
                with code.loop(lambda table=table, column=column: column.value < table.width()):  # type: ignore[misc]
                    value = table[column.value]
                    change = larger(where(equal(value, 0.0), largest.value, abs(value)), 1.0)
                    for length, tangent in zip(lengths, self._of(value), strict=True):
                        length.value = larger(abs(tangent) / change, length.value)
                    column.value += 1
        share = larger(_SMALLEST_SHARE * lanes.settings.rtol, ROUNDING_GROWTH * lanes.eps)
        for i, length in enumerate(lengths):
            self._negligible[i] = share * where(length.value > 0, length.value, 1.0)

    def begin_step(self) -> None:
        self._sums: dict[tuple[object, ...], Local] = {}
        for column in range(len(self._negligible)):
            for kind in ("start", "end", "error 0", "error 1", "gap 0", "gap 1"):
                self._sums |= {(kind, column, x): self._code.local(0.0) for x in (False, True)}
        self._sizes = self._code.local(0.0)

    def add(self, i: Value, size: Value, errors: Sequence[Value], gaps: Sequence[Value]) -> None:
        """Take in one state at the end of the step."""
        size += _LEAST_SIZE
        weight = 1.0 / size
        self._sizes.value += size * size
        values = {"start": self._lanes.y[i], "end": self._lanes.new_y[i]}
        values |= {f"error {j}": x for j, x in enumerate(errors)}
        values |= {f"gap {j}": x for j, x in enumerate(gaps)}
        self._num_errors = len(errors)
        for kind, value in values.items():
            for column, x in enumerate(self._of(value)):
                for is_relative, weighted in ((False, x), (True, x * weight)):
                    self._sums[kind, column, is_relative].value += weighted * weighted

    def error(self) -> Value:
        """Return the square of the worst column's error over its tolerance."""
        lanes, sums, worst = self._lanes, self._sums, 0.0
        rtol = lanes.settings.rtol
        for column in range(len(self._negligible)):
            # A derivative that has overflowed must not fail the solve. The gradient shows it.
            counts = is_finite(
                sums["start", column, False].value + sums["start", column, True].value
            )
            negligible = self._negligible[column]
            for is_relative, sizes in ((False, self._sizes.value), (True, float(lanes.d))):
                errors = (sums[f"error {j}", column, is_relative] for j in range(self._num_errors))
                allowed = rtol * rtol * sums["end", column, is_relative].value
                allowed += negligible * negligible * sizes + TINY
                ratio = functools.reduce(larger, (x.value for x in errors)) / allowed
                worst = larger(where(counts, where(ratio >= 0, ratio, math.inf), 0.0), worst)
        return where(lanes.h > _SHORTEST_IN_RESOLUTIONS * lanes.resolution(lanes.t), worst, 0.0)

    def gaps(self) -> list[tuple[Value, Value]]:
        """Return the squared norms of each column's `Estimates.gaps`."""
        return [
            (self._sums["gap 0", column, True].value, self._sums["gap 1", column, True].value)
            for column in range(len(self._negligible))
        ]

    def _of(self, value: Value) -> list[Value]:
        return [x for (x,) in jets.expand([value], self._parts)[1:]]
