"""The solution at the output times, from the polynomial over each step. They never move a step."""

from __future__ import annotations

from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.derivatives import with_slopes_of
from pnup_ppl.native.graph import Kind, Value, negation, smaller, where
from pnup_ppl.solvers.common.tolerance import DUST
from pnup_ppl.solvers.native_loop.lanes import Lanes, Table, name_of_part, whole
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.system.dosing.placing import MOMENT_IN_EPSILONS

_DOUBT_IN_NUDGES = 2


class Outputs:
    """It reads the table "ts", and writes T rows of d states for each node to "results"."""

    time = Variable()
    """The time of the output that is written next."""
    number = Variable(Kind.WHOLE)
    place = Variable(Kind.WHOLE)
    """These are its number, and its place in the results."""
    _share = Variable()

    def __init__(self, lanes: Lanes, passage: Passage) -> None:
        self._lanes, self.code, self._passage = lanes, lanes.code, passage
        self._ts = Table(lanes, "ts", lambda: whole(lanes.settings.num_times))
        self._has_table = bool(lanes.functions.ode.dosed)
        # The columns of a kernel with a reverse pass only serve to control its steps.
        self._parts = jets.NO_DERIVATIVES if self.code.has_adjoints else self.code.parts
        self._rows = [self.code.scratch(lanes.d) for _ in self._parts]
        cells = Outputs.number.cell(self), Outputs._share.cell(self)
        self._record = lanes.tape.recorder(self._go_back, *cells)

    def start(self) -> None:
        self.number, self.place = 0, self._lanes.node * self._row
        self.time = self._ts[self.number]

    def record(self, end: Value, is_break: Value) -> None:
        """Write the outputs before the end of a step. One at a break shows the state after it."""
        code, lanes = self.code, self._lanes
        rounding: Value = lanes.settings.epsilon * abs(end)
        doubt: Value = 0.0
        if lanes.has_breaks:  # The time of a switch is known to a nudge or two.
            doubt = _DOUBT_IN_NUDGES * lanes.nudge(lanes.t)
            rounding = where(lanes.share < 1, _DOUBT_IN_NUDGES * lanes.nudge(end), rounding)
        until, inverse = end - where(is_break, rounding, 0.0), 1.0 / lanes.h
        # A sample above a dose lies a moment before it, and is read at the break itself.
        last: Value = end - (MOMENT_IN_EPSILONS + 1) * lanes.settings.epsilon * abs(end)
        last = where(is_break, last, end)
        code.compute(until, inverse, doubt, *([last] if self._has_table else []))
        with code.loop(lambda: self.time < until):
            elapsed = self.time - lanes.t
            share = where(elapsed > doubt, smaller(elapsed * inverse, lanes.share), 0.0)
            if self._has_table:
                share = where((self.time > last) & (elapsed > doubt), lanes.share, share)
            if self._ts.is_carried:
                share = with_slopes_of(share, self._ts[self.number] * inverse)
            if code.has_adjoints:
                self._share = share
                self._record()
            self.number += 1
            self.time = self._ts[self.number]
            self.write_within_step(share)
            self._write_rows()

    def finish(self, *, is_held: Value) -> None:
        """The outputs that no step has passed lie at the end of the last one."""
        code, lanes, passage = self.code, self._lanes, self._passage
        with code.loop(lambda: self.number < whole(lanes.settings.num_times)):
            if self._ts.is_carried:
                with code.when(negation(is_held)):
                    passage.flow(
                        with_slopes_of(0.0, self._ts[self.number]) - passage.lag, lanes.slope
                    )
            self.write_last()
            self._write_rows()
            self.number += 1

    def go_back_through_last(self, number: Value) -> None:
        """Add the cotangents from this output on to the adjoint of the last state."""
        code, lanes = self.code, self._lanes
        self.number = number
        with code.loop(lambda: self.number < whole(lanes.settings.num_times)):
            for i in code.range(lanes.d, unrolled=1):
                lanes.y.adjoint[i] += self._cotangent(i)
            self.number += 1

    def write_within_step(self, share: Value) -> None:
        for i in self.code.range(self._lanes.d):
            self.write(i, self._lanes.curve(i, share))

    def write_last(self) -> None:
        for i in self.code.range(self._lanes.d, unrolled=1):
            self.write(i, self._lanes.y[i])

    def write(self, i: Value, y: Value) -> None:
        """See `without_negative_dust`."""
        is_dust = (y < 0) & (y > -DUST * self._lanes.peak[i])
        _, *derivatives = jets.expand([y], self._parts)
        for row, (x,) in zip(self._rows, [[where(is_dust, 0.0, y)], *derivatives], strict=True):
            row[i] = x

    def _write_rows(self) -> None:
        for part, row in zip(self._parts, self._rows, strict=True):
            self.code.buffer(name_of_part("results", part)).write_run(self.place, row)
        if self._passage.tallies is not None:
            self.code.buffer("tallies").write_run(self.place, self._passage.tallies)
        self.place += self._lanes.d

    @property
    def _row(self) -> Value:
        return whole(self._lanes.settings.num_times) * self._lanes.d

    def _cotangent(self, i: Value) -> Value:
        place = self._lanes.node * self._row + self.number * self._lanes.d
        return self.code.buffer("cotangents")[place + self.code.spread(i)]

    def _go_back(self) -> None:
        for i in self.code.range(self._lanes.d):
            self._lanes.curve_back(i, self._share, self._cotangent(i))
