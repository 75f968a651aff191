"""Walk through each node's sorted table of jumps. So a dose costs the same, however many follow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import Kind, Value, equal, where
from pnup_ppl.solvers.native_loop.errors import Errors
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Derivatives
from pnup_ppl.solvers.native_loop.lanes import Lanes, Table, whole
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.solvers.native_loop.schedule import TABLES
from pnup_ppl.system.actions import Action
from pnup_ppl.system.ode import Ode


class Jumps:
    """It reads the `TABLES` that `Schedule.in_order` makes, and "steady states"."""

    cursor = Variable(Kind.WHOLE)
    time = Variable()
    """The time of the next jump."""
    were_due = Variable(Kind.TRUTH)
    """Whether the last break had any."""
    has_dosed = Variable(Kind.TRUTH)

    def __init__(self, lanes: Lanes, field: Field, errors: Errors | None, passage: Passage) -> None:
        self._lanes, self.code, self._field, self._passage = lanes, lanes.code, field, passage
        code, functions, ode = lanes.code, lanes.functions, lanes.functions.ode
        self._when, self._actions, self._places, self._amounts = (
            Table(lanes, name, lambda: whole(lanes.settings.num_jumps)) for name in TABLES
        )
        self._steady_states = lanes.table("steady states", ode.num_steady_states * ode.size)
        self._wait = passage.waiting_for(self._when)
        self._running = code.array(len(field.dosed))
        """How many infusions go into each state. With none, the inflow is zero without rounding."""
        self.y0 = code.array(ode.size if ode.num_stored_states else 0, carried=True)
        self._enters = code.array(ode.num_stored_states, Kind.TRUTH)

        due = [
            functions.argument(ode.num_changes),
            functions.argument(ode.num_changes, carried=True),
            functions.argument(),
            functions.argument(ode.size, carried=True),
        ]
        self._counts, self._times, self._keeps, self._added = (x.masked() for x in due)
        """See `timetable.Due`."""
        self._change = None
        if ode.changed_program is not None:
            changed = functions.of_method(Ode.changed, *due, functions.y, derivatives=Derivatives())
            self._change = passage.changing(changed, due, due[1])
            if errors is not None:
                self._derivative = errors.derivative(_changed, functions.t, functions.y, *due)
        self._errors = errors
        cursor = Jumps.cursor.cell(self)
        self._record_amount = lanes.tape.recorder(self._amount_back, cursor, self._running)
        self._record_stored = lanes.tape.recorder(self._stored_states_back, self._enters)

    def start(self) -> None:
        self.cursor, self.has_dosed = 0, False
        self.time = self._when[self.cursor]
        self.y0.assign(self._lanes.y)
        self._running.assign(0.0)

    def make(self, at_first_steady_state: Callable[[], None] | None) -> None:
        """Make the jumps up to the opening of the segment, one after another.

        The function is called if a steady state enters before any dose has been given.
        """
        code, lanes, passage = self.code, self._lanes, self._passage
        self.were_due = self.time <= lanes.opening
        with code.loop(lambda: self.time <= lanes.opening):
            if passage.moves:  # The time of an infusion that began before t0 does not matter.
                with code.when(
                    (self.time >= lanes.t - lanes.nudge(lanes.t)) & passage.keeps_own_lags
                ):
                    self._wait(self.cursor)
                passage.is_past = True
            place, amount = self._places[self.cursor], self._amounts[self.cursor]
            action = self._note_next()
            if self._change is not None:
                with code.when((action > Action.MARK.value) & (action < Action.START.value)):
                    self._add_stored_states()
                    lanes.functions.y.assign(lanes.y)
                    if self._errors is not None:
                        self._errors.change(self._derivative)
                    self._change(is_event=False)
            if at_first_steady_state is not None and len(self._enters) > 1:
                is_steady = _is(action, Action.REPLACE) & (place > 0)
                with code.when(is_steady & ~self.has_dosed):
                    at_first_steady_state()
                is_dose = _is(action, Action.BOLUS) | _is(action, Action.START)
                self.has_dosed |= is_steady | (is_dose & (amount > 0))

    def _note_next(self) -> Value:
        """Return its action. Replacements act together, as do equal times of one `Jump`."""
        code = self.code
        for array in (self._counts, self._times, self._added, self._enters):
            array.assign(0)
        self._keeps[0] = 1.0
        action, place, goes_on = (
            self._actions[self.cursor],
            self._places[self.cursor],
            code.local(True),
        )
        with code.loop(lambda: goes_on.value):
            self._note(action, self._places[self.cursor], self._amounts[self.cursor])
            self._record_amount()
            self.cursor += 1
            self.time = time = self._when[self.cursor]
            repeats = equal(self._places[self.cursor], place) & self._passage.is_at(time)
            joins = _is(action, Action.REPLACE) | (_is(action, Action.CHANGE) & repeats)
            is_alike = equal(self._actions[self.cursor], action)
            goes_on.value = (time <= self._lanes.opening) & is_alike & joins
        return action

    def _note(self, action: Value, place: Value, amount: Value) -> None:
        code, inflow = self.code, self._field.inflow
        for i in code.range(len(self._counts), unrolled=1):
            with code.where(_is(action, Action.CHANGE) & equal(whole(place), code.spread(i))):
                time = self.time + self._passage.lag
                self._times[i] = where(self._counts[i] > 0, self._times[i], time)
                self._counts[i] += 1.0
        with code.where(_is(action, Action.REPLACE)):
            self._keeps[0] = where(equal(amount, 0.0), 0.0, self._keeps[0])
            for i in code.range(len(self._enters), unrolled=1):
                self._enters[i] |= equal(whole(place), code.spread(i))
        for number, position in enumerate(self._field.dosed):
            with code.where(equal(place, position)):
                self._added[position] += where(_is(action, Action.BOLUS), amount, 0.0)
                with code.where(action >= Action.START.value):
                    self._running[number] += _sign(action)
                    is_off = equal(self._running[number], 0.0)
                    inflow[number] = where(is_off, 0.0, inflow[number] + _sign(action) * amount)

    def _amount_back(self) -> None:
        code, inflow = self.code, self._field.inflow.adjoint
        action, place = self._actions[self.cursor], self._places[self.cursor]
        for number, position in enumerate(self._field.dosed):
            with code.where(equal(place, position) & _is(action, Action.BOLUS)):
                self._amounts.add_cotangent(self.cursor, self._added.adjoint[position])
            with code.where(equal(place, position) & (action >= Action.START.value)):
                inflow[number] = where(equal(self._running[number], 0.0), 0.0, inflow[number])
                self._amounts.add_cotangent(self.cursor, _sign(action) * inflow[number])

    def _add_stored_states(self) -> None:
        code, d = self.code, self._lanes.d
        if len(self._enters):
            self._record_stored()
            with code.when(self._enters[0]):
                self._added.add(self.y0)
        for k in code.range(max(len(self._enters) - 1, 0), unrolled=1):
            with code.when(self._enters[k + 1]):
                for i in code.range(d, unrolled=1):
                    self._added[i] += self._steady_states[code.spread(k * d + i)]

    def _stored_states_back(self) -> None:
        code, added = self.code, self._added.adjoint
        if len(self._enters):
            with code.when(self._enters[0]):
                self.y0.adjoint.add(added)
        for k in code.range(max(len(self._enters) - 1, 0), unrolled=1):
            with code.when(self._enters[k + 1]):
                self._steady_states.add_cotangents(added, k * len(added))


def _is(action: Value, kind: Action) -> Value:
    return equal(action, kind.value)


def _sign(action: Value) -> Value:
    return where(_is(action, Action.START), 1.0, -1.0)


def _changed(ode: Ode, t: Any, y: Any, *others: Any) -> Any:
    counts, times, keeps, added, inputs = others
    return ode.changed(counts, times, keeps, added, y, inputs)
