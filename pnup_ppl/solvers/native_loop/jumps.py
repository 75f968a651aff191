"""Walk through each node's sorted table of jumps. So a dose costs the same, however many follow."""

from __future__ import annotations

from typing import Any

from pnup_ppl.native.code import Array, Variable
from pnup_ppl.native.graph import Kind, Value, equal, where
from pnup_ppl.solvers.native_loop.errors import Errors
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.lanes import Lanes, whole
from pnup_ppl.solvers.native_loop.schedule import Schedule
from pnup_ppl.system.actions import Action
from pnup_ppl.system.ode import Ode

_COLUMNS = len(Schedule._fields)


class Jumps:
    """It reads the table "schedule", which `Schedule.in_order` makes, and "steady states"."""

    cursor = Variable(Kind.WHOLE)
    time = Variable()
    """The time of the next jump."""
    were_due = Variable(Kind.TRUTH)
    """Whether the last break had any."""

    def __init__(self, lanes: Lanes, field: Field, errors: Errors | None) -> None:
        self._lanes, self.code, self._field = lanes, lanes.code, field
        functions, ode = lanes.functions, lanes.functions.ode
        self._table = self.code.buffer("schedule")
        self._running = self.code.array(len(field.dosed))
        """How many infusions go into each state. With none, the inflow is zero without rounding."""
        self._y0 = self.code.array(ode.size if ode.num_stored_states else 0)
        self._enters = self.code.array(ode.num_stored_states, Kind.TRUTH)
        shapes = [(ode.num_changes,), (ode.num_changes,), (), (ode.size,)]
        due = [functions.argument(*shape) for shape in shapes]
        self._counts, self._times, self._keeps, self._added = (x.masked() for x in due)
        """See `jumps.Due`."""
        self._change = None
        if ode.changed_program is not None:
            self._change = functions.of_method(Ode.changed, *due, functions.y)
            if errors is not None:
                self._derivative = errors.derivative(_changed, functions.t, functions.y, *due)
        self._errors = errors

    def start(self) -> None:
        lanes = self._lanes
        self.cursor = lanes.row_start(self._table, whole(lanes.settings.num_jumps) * _COLUMNS)
        self.time = self._table[self.cursor]
        self._y0.assign(lanes.y)
        self._running.assign(0.0)

    def make(self) -> None:
        """Make the jumps up to the opening of the segment."""
        code, lanes = self.code, self._lanes
        self.were_due = self.time <= lanes.opening
        with code.when(self.were_due):
            for array in (self._counts, self._times, self._added, self._enters):
                array.assign(0)
            self._keeps[0] = 1.0
            with code.loop(lambda: self.time <= lanes.opening):
                self._note(*(self._table[self.cursor + i] for i in range(1, _COLUMNS)))
                self.cursor += _COLUMNS
                self.time = self._table[self.cursor]
            if self._change is not None:
                self._add_stored_states()
                lanes.functions.y.assign(lanes.y)
                if self._errors is not None:
                    self._errors.change(self._derivative)
                self._change()
                lanes.y.assign(self._change.results)

    def _note(self, action: Value, place: Value, amount: Value) -> None:
        code, inflow = self.code, self._field.inflow

        def is_a(kind: Action) -> Value:
            return equal(action, kind.value)

        for i in code.range(len(self._counts), unrolled=1):
            with code.where(is_a(Action.CHANGE) & equal(whole(place), code.spread(i))):
                self._times[i] = where(self._counts[i] > 0, self._times[i], self.time)
                self._counts[i] += 1.0
        with code.where(is_a(Action.REPLACE)):
            self._keeps[0] = where(equal(amount, 0.0), 0.0, self._keeps[0])
            for i in code.range(len(self._enters), unrolled=1):
                self._enters[i] |= equal(whole(place), code.spread(i))
        for number, position in enumerate(self._field.dosed):
            with code.where(equal(place, position)):
                self._added[position] += where(is_a(Action.BOLUS), amount, 0.0)
                with code.where(is_a(Action.START) | is_a(Action.END)):
                    step = where(is_a(Action.START), 1.0, -1.0)
                    self._running[number] += step
                    is_off = equal(self._running[number], 0.0)
                    inflow[number] = where(is_off, 0.0, inflow[number] + step * amount)

    def _add_stored_states(self) -> None:
        code, lanes, count = self.code, self._lanes, len(self._enters)
        if count:
            with code.when(self._enters[0]):
                self._add(self._y0)
        if count > 1:
            table = code.buffer("steady states")
            start = lanes.row_start(table, (count - 1) * lanes.d)
            for k in code.range(count - 1, unrolled=1):
                with code.when(self._enters[k + 1]):
                    for i in code.range(lanes.d, unrolled=1):
                        self._added[i] += table[start + code.spread(k * lanes.d + i)]

    def _add(self, state: Array) -> None:
        for i in self.code.range(len(state), unrolled=1):
            self._added[i] += state[i]


def _changed(ode: Ode, t: Any, y: Any, *others: Any) -> Any:
    counts, times, keeps, added, inputs = others
    return ode.changed(counts, times, keeps, added, y, inputs)
