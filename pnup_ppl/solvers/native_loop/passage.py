"""Carry the derivatives of the state across a break, whose time may have derivatives too.

Suppose that a break adds g(y) to the state, and changes the field from f⁻ to f⁺. If it comes later
by δ, the old field acts for that much longer and the new one for that much less:

    y⁺ = G(y⁻ + f⁻·δ) − f⁺·δ,   where G(y) = y + g(y).

The *lag* δ is a zero that has derivatives, so this changes no state and all steps keep their times.
Its first derivative is the jump condition of the sensitivities (Serban and Recuero, 2019).

Whatever happens at one break is taken in turn: the switches, the events, and the jumps. The state
flows to the lag of each, and in the end back to the break's own time. That gives the derivative if
it exists, and otherwise its limit from one side.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence

from pnup_ppl.native.arrays import Array, Variable
from pnup_ppl.native.derivatives import with_slopes_of
from pnup_ppl.native.graph import (
    Kind,
    Value,
    negation,
    or_zero,
    unequal,
    where,
)
from pnup_ppl.solvers.native_loop.choices import Choices
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Function
from pnup_ppl.solvers.native_loop.lanes import Lanes, Table, flag

HIGHEST_ORDER = 4
"""A flow is one step of the classical Runge–Kutta method, which is exact to this order in δ."""

_SHARES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class Passage:
    """In a kernel whose breaks cannot move, its methods write no code."""

    _lag = Variable(carried=True)
    _step = Variable(carried=True)
    """The length of the last flow."""
    is_past = Variable(Kind.TRUTH)
    """Whether the field reads a time just after the break, and not just before it."""
    is_stale = Variable(Kind.TRUTH)
    """Whether the state has changed since `choices` were made."""
    _column = Variable(Kind.WHOLE)

    def __init__(self, lanes: Lanes, choices: Choices, field: Field, *, tallies: bool) -> None:
        self._lanes, self.code, self._choices, self._field = lanes, lanes.code, choices, field
        code = lanes.code
        self.order = max(map(len, code.parts))
        self.moves = bool({"t0", "ts", "jump times"}.intersection(lanes.carried))
        self.choices = code.scratch(choices.count).masked()
        """Those that hold at this point of the break. The loop's own change all at once."""
        self.choose_anew: Callable[[], None] | None = None
        self.tallies = code.array(lanes.d) if tallies else None
        """How often each state has jumped at a time that moves."""
        self._slopes, self._kept = code.scratch(lanes.d), code.scratch(choices.count)
        self._start = lanes.table("t0", 1)
        self._record_flow = lanes.tape.recorder(self._flow_back, self._slopes)
        self._record_return = lanes.tape.recorder(self._return_back)

    @property
    def lag(self) -> Value:
        return self._lag if self.moves else 0.0

    @property
    def keeps_own_lags(self) -> Value:
        """What happens at t0 is taken to move with it, if that moves."""
        return self._lanes.num_steps > 0 if self._start.is_carried else True

    @property
    def lag_adjoint(self) -> Array:
        return Passage._lag.cell(self).adjoint

    @property
    def step_adjoint(self) -> Array:
        return Passage._step.cell(self).adjoint

    def start(self) -> None:
        self._lag = with_slopes_of(0.0, self._start[0]) if self._start.is_carried else 0.0
        if self.tallies is not None:
            self.tallies.assign(0.0)

    def open(self) -> None:
        if self.moves:
            self.choices.assign(self._choices.values)
            self.is_past = self.is_stale = False

    def close(self, *, is_held: Value) -> None:
        """Flow back to the break's own time, once the loop has made its choices."""
        if self.moves:
            self.open()
            self.is_past = True
            with self.code.when(self._lanes.has_derivative(self._lag) & negation(is_held)):
                self._record_return()
                self.flow(-self._lag)
            self._lag = 0.0

    def waiting_for(self, times: Table) -> Callable[[Value], None]:
        """Return a function that flows to the time in a column of this table."""

        def back() -> None:
            times.add_cotangent(self._column, self.step_adjoint[0])
            self._return_back()

        record = self._lanes.tape.recorder(back, Passage._column.cell(self))

        def wait(column: Value) -> None:
            if self.moves:
                step = with_slopes_of(0.0, times[column]) - self._lag
                with self.code.when(self._lanes.has_derivative(step)):
                    self._column = column
                    record()
                    self.flow(step)

        return wait

    def is_at(self, time: Value) -> Value:
        """Tell whether a time has the derivatives of the present one."""
        return negation(self._lanes.has_derivative(time - self.lag))

    def changing(
        self, function: Function, reads: Sequence[Array], times: Array
    ) -> Callable[..., None]:
        """Return a routine that sets the state to the results of a function of y and `reads`."""
        code, lanes, y = self.code, self._lanes, self._lanes.functions.y

        def back() -> None:
            for array in (y, *reads):
                if array.stride is not None:
                    array.adjoint.assign(0.0)
            function.results.adjoint.assign(lanes.y.adjoint)
            function.pull_back()
            lanes.y.adjoint.assign(y.adjoint)
            for i in code.range(len(times)):
                self.lag_adjoint[0] += lanes.settings.pace * times.adjoint[i]

        record = lanes.tape.recorder(back, y, *reads)

        def change(*, is_event: bool) -> None:
            record()
            function()
            if self.tallies is not None:
                moves = lanes.has_derivative(self.lag) | ("ts" in lanes.carried)
                for i in code.range(lanes.d, unrolled=1):
                    # An event that only grazes may not fire at all, which in time shows in all.
                    jumps = is_event or unequal(function.results[i], lanes.y[i])
                    self.tallies[i] += flag(moves & jumps)
            lanes.y.assign(function.results)
            if self.moves:
                self.is_stale = True

        return change

    def flow(self, step: Value, slopes: Array | None = None) -> None:
        """Follow the field for a time that is zero. To first order, known `slopes` can serve."""
        self._step = step
        if self.order > 1:
            self.code.call(self._take_step)
        else:
            slopes = self.slopes() if slopes is None else slopes
            for i in self.code.range(self._lanes.d, unrolled=1):
                self._slopes.masked()[i] = slope = or_zero(slopes.values[i])
                self._lanes.y[i] += slope * self._step
            self._record_flow()
        self._lag += self._step

    def slopes(self) -> Array:
        self.code.call(self._find_slopes)
        return self._slopes

    @contextlib.contextmanager
    def at_present_choices(self) -> Iterator[None]:
        values = self._choices.values
        self._kept.assign(values)
        values.assign(self.choices)
        yield
        values.assign(self._kept)

    def go_back_to_start(self) -> None:
        self._start.add_cotangent(0, self.lag_adjoint[0])

    def _find_slopes(self) -> None:
        self._refresh()
        self._lanes.set_point(self._time)
        with self.at_present_choices():
            self._field()
        for i in self.code.range(self._lanes.d, unrolled=1):
            self._slopes[i] = or_zero(self._field.slopes[i])

    def _take_step(self) -> None:
        code, lanes, slopes = self.code, self._lanes, self._field.slopes
        share_of, weight_of = (code.constants(x, Kind.REAL) for x in (_SHARES, _WEIGHTS))
        mean = code.scratch(lanes.d, carried=True)
        self._refresh()
        mean.assign(0.0)
        for stage in code.range(len(_SHARES), unrolled=1):
            step = share_of(stage) * self._step
            lanes.set_time(self._time + self._lag + step)
            for i in code.range(lanes.d, unrolled=1):
                rise = where(share_of(stage) > 0, step * or_zero(slopes[i]), 0.0)
                lanes.functions.y[i] = lanes.y[i] + rise
            with self.at_present_choices():
                self._field()
            for i in code.range(lanes.d, unrolled=1):
                mean[i] += weight_of(stage) * or_zero(slopes[i])
        for i in code.range(lanes.d, unrolled=1):
            lanes.y[i] += self._step * mean[i]

    def _refresh(self) -> None:
        if self.choose_anew is not None:
            with self.code.when(self.is_stale):
                self.code.call(self.choose_anew)
                self.is_stale = False

    @property
    def _time(self) -> Value:
        """A declared time may stand for a change of formula that cannot be seen in the field."""
        lanes = self._lanes
        if not lanes.has_breaks:
            return lanes.t
        nudge = lanes.nudge(lanes.t)
        return lanes.t + where(self.is_past, nudge, -nudge)

    def _flow_back(self) -> None:
        lanes, step = self._lanes, self.code.local(self.lag_adjoint[0])
        for i in self.code.range(lanes.d):
            step.value += self._slopes[i] * lanes.y.adjoint[i]
        self.step_adjoint[0] = step.value

    def _return_back(self) -> None:
        self.lag_adjoint[0] -= self.step_adjoint[0]
