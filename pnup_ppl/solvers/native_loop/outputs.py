"""The solution at the output times, from the polynomial over each step. They never move a step."""

from __future__ import annotations

from pnup_ppl.native.code import Variable
from pnup_ppl.native.graph import Kind, Value, smaller, where
from pnup_ppl.solvers.common.tolerance import DUST
from pnup_ppl.solvers.native_loop.lanes import Lanes, whole

_DOUBT_IN_NUDGES = 2


class Outputs:
    """It reads the table "ts", and writes T rows of d states for each node to "results"."""

    time = Variable()
    """The time of the output that is written next."""
    source = Variable(Kind.WHOLE)
    place = Variable(Kind.WHOLE)
    """These are its places in the two tables."""

    def __init__(self, lanes: Lanes) -> None:
        self._lanes, self.code = lanes, lanes.code
        self._ts, self._results = self.code.buffer("ts"), self.code.buffer("results")

    def start(self) -> None:
        lanes, count = self._lanes, whole(self._lanes.settings.num_times)
        self.source = lanes.row_start(self._ts, count)
        self.place = lanes.node * count * lanes.d
        self.time = self._ts[self.source]

    def record(self, end: Value, is_break: Value) -> None:
        """Write the outputs before the end of a step. One at a break shows the state after it."""
        code, lanes = self.code, self._lanes
        rounding: Value = lanes.settings.epsilon * abs(end)
        doubt: Value = 0.0
        if lanes.has_breaks:  # The time of a switch is known to a nudge or two.
            doubt = _DOUBT_IN_NUDGES * lanes.nudge(lanes.t)
            rounding = where(lanes.share < 1, _DOUBT_IN_NUDGES * lanes.nudge(end), rounding)
        until, inverse = end - where(is_break, rounding, 0.0), 1.0 / lanes.h
        code.compute(until, inverse, doubt)
        with code.loop(lambda: self.time < until):
            elapsed = self.time - lanes.t
            share = where(elapsed > doubt, smaller(elapsed * inverse, lanes.share), 0.0)
            self.source += 1
            self.time = self._ts[self.source]
            self.write_within_step(share)
            self.place += lanes.d

    def finish(self) -> None:
        """The outputs that no step has passed lie at the end of the last one."""
        lanes = self._lanes
        end = (lanes.node + 1) * whole(lanes.settings.num_times) * lanes.d
        with self.code.loop(lambda: self.place < end):
            self.write_last()
            self.place += lanes.d

    def write_within_step(self, share: Value) -> None:
        for i in self.code.range(self._lanes.d):
            self.write(i, self._lanes.curve(i, share))

    def write_last(self) -> None:
        for i in self.code.range(self._lanes.d, unrolled=1):
            self.write(i, self._lanes.y[i])

    def write(self, i: Value, y: Value) -> None:
        """See `without_negative_dust`."""
        is_dust = (y < 0) & (y > -DUST * self._lanes.peak[i])
        self._results[self.place + self.code.spread(i)] = where(is_dust, 0.0, y)
