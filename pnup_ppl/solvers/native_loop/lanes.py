"""What all parts of the loop know of each node: its settings, its position and its present step."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from pnup_ppl.core.arrays import Numeric, namespace
from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Array, Buffer, Variable
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import (
    Kind,
    Node,
    Value,
    apply,
    equal,
    is_finite,
    larger,
    smaller,
    unequal,
    where,
)
from pnup_ppl.solvers.common.breaks import MIN_TIME_SCALE, NUDGE_ROUNDINGS
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.functions import Functions
from pnup_ppl.solvers.native_loop.tape import Tape

TINY = float(np.finfo(np.float64).tiny)


class Record:
    """Numbers that each node reads from its row of a table. They are the subclass's `Variable`s."""

    def __init__(self, code: Code) -> None:
        self.code = code

    @classmethod
    @functools.cache
    def names(cls) -> list[str]:
        return [name for name, member in vars(cls).items() if isinstance(member, Variable)]

    @classmethod
    def table(cls, values: Mapping[str, Numeric | float]) -> Numeric:
        """Return one row, or one for each node if any value differs between them."""
        rows = max(getattr(value, "size", 1) for value in values.values())
        if (xp := namespace(values)) is not np:
            return xp.stack([xp.full(rows, values[name], float) for name in cls.names()], axis=1)
        table = np.empty((rows, len(values)))
        for column, name in enumerate(cls.names()):
            table[:, column] = values[name]
        return table


class Settings(Record):
    """Times increase here, as in `Times`. A flag is 1 or 0."""

    t0 = Variable()
    end = Variable()
    span = Variable()
    """The time from t0 to the end, or to the last output before a node goes on to rest."""
    epsilon = Variable()
    origin = Variable()
    pace = Variable()
    """The user's functions get the time origin + pace·t."""
    direction = Variable()
    is_valid = Variable()
    is_y0_given = Variable()
    num_times = Variable()
    num_jumps = Variable()
    max_dt = Variable()
    max_steps = Variable()
    rtol = Variable()
    tail_rtol = Variable()
    atol_per_peak = Variable()
    """It gives the default atol, and is zero if the user has set one."""
    starts_stiff = Variable()
    may_turn_stiff = Variable()
    wants_peaks = Variable()
    goes_back = Variable()
    """See `WayBack`."""


class Table:
    """A buffer with a row for each node, or one row for all. If it is carried, so is each part."""

    def __init__(self, lanes: Lanes, name: str, width: Callable[[], Value]) -> None:
        self._lanes, self.name, self.width = lanes, name, width
        self.is_carried = name in lanes.carried
        if self.is_carried:
            lanes.carried_tables[name] = self

    def __getitem__(self, column: Value) -> Value:
        lanes = self._lanes
        parts = lanes.code.parts if self.is_carried else jets.NO_DERIVATIVES
        buffers = {part: lanes.code.buffer(name_of_part(self.name, part)) for part in parts}
        return jets.jet(
            {part: x[lanes.row_start(x, self.width()) + column] for part, x in buffers.items()}
        )

    def add_cotangent(self, column: Value, value: Value) -> None:
        if self.is_carried:
            cotangents = self._lanes.code.buffer(name_of_cotangents(self.name))
            cotangents[self._lanes.node * self.width() + column] += value

    def add_cotangents(self, array: Array, first: int | Value = 0) -> None:
        code = self._lanes.code
        for i in code.range(len(array), unrolled=1):
            self.add_cotangent(code.spread(first + i), array[i])


def name_of_part(name: str, part: jets.Part) -> str:
    return f"{name} {part}" if part else name


def name_of_cotangents(name: str) -> str:
    return f"cotangents of {name}"


class Lanes:
    """A block of nodes, one in each lane."""

    node = Variable(Kind.WHOLE)
    status = Variable()
    num_steps = Variable()
    is_stiff = Variable(Kind.TRUTH)
    at_break = Variable(Kind.TRUTH)
    t = Variable()
    opening = Variable()
    stop = Variable()
    """These two bound the segment, as in `breaks.Segment`."""

    h = Variable()
    target = Variable()
    is_finite = Variable(Kind.TRUTH)
    error = Variable()
    """The square of the step's error over the tolerance."""
    share = Variable()
    """The share of the step that is kept. It is below 1 if a switch ends the step."""

    def __init__(
        self, functions: Functions, *, has_breaks: bool, direction: int, carried: Collection[str]
    ) -> None:
        """The `direction` of time is 0 if only the settings tell it."""
        self._direction, self.carried = direction, carried
        self.carried_tables: dict[str, Table] = {}
        self.functions = functions
        self.code = code = functions.code
        self.d = d = functions.ode.size
        self.eps = float(np.finfo(functions.ode.dtype).eps)
        self.has_breaks = has_breaks
        self.settings = Settings(code)
        self.y, self.slope = (code.array(d, carried=True) for _ in range(2))
        self.new_y, self.new_slope = (code.scratch(d, carried=True) for _ in range(2))
        self.peak, self.tolerance = code.array(d), code.scratch(d)
        self.terms = [code.scratch(d, carried=True) for _ in range(4)]
        """Those of `curve`."""
        self.tape = Tape(code, lambda: self.node, d)
        self._origin = self.table("origin", 1)
        for name, array in (*functions.variables.items(), ("y0", self.y)):
            self.table(name, len(array))  # `carried_tables` must be whole before any code reads it.

    @property
    def direction(self) -> Value:
        return self._direction or self.settings.direction

    @property
    def is_active(self) -> Value:
        return equal(self.status, Status.UNFINISHED.value)

    @property
    def is_landing(self) -> Value:
        return self.target >= self.stop

    def row_start(self, table: Buffer, width: Value) -> Value:
        """Return where each node's row begins. A table may have one row that all nodes share."""
        return where(self.code.spread(table.length) > width, self.node * width, 0)

    def table(self, name: str, width: int) -> Table:
        return Table(self, name, lambda: width)

    def read_row(self, name: str, array: Array) -> None:
        table = self.table(name, len(array))
        for i in self.code.range(len(array), unrolled=1):
            array[i] = table[self.code.spread(i)]

    def read_record(self, name: str, record: Record) -> None:
        row = self.code.scratch(len(record.names()))
        self.read_row(name, row)
        for i, member in enumerate(record.names()):
            setattr(record, member, row[i])

    def write_row(self, name: str, values: Array | Sequence[Value]) -> None:
        table, start = self.code.buffer(name), self.node * len(values)
        indices = self.code.range(len(values)) if isinstance(values, Array) else range(len(values))
        for i in indices:
            table[start + self.code.spread(i)] = values[i]

    def nudge(self, t: Value) -> Value:
        """See `Breaks.nudge`."""
        scale = larger(abs(t), MIN_TIME_SCALE * self.settings.span) + TINY**0.5
        return NUDGE_ROUNDINGS * self.eps * scale

    def resolution(self, t: Value) -> Value:
        """See `StepLimits.resolution`."""
        return 2 * self.eps * larger(abs(t), self.eps * self.settings.span)

    def set_time(self, t: Value) -> None:
        """Set the time that the user's functions read."""
        origin = self._origin[0] if self._origin.is_carried else self.settings.origin
        self.functions.t[0] = origin + self.settings.pace * t

    def set_share(self, share: Value) -> None:
        """Set it to a share of the step, but keep it off the breaks at the ends of the segment."""
        t = self.t + self.h * share
        if self.has_breaks:
            t = larger(smaller(t, self.stop - self.nudge(self.stop)), self.opening)
        self.set_time(t)

    def set_point(self, t: Value) -> None:
        """Let the user's functions read this time, and the present state."""
        self.set_time(t)
        self.functions.y.assign(self.y)

    def curve(self, i: Value, share: Value) -> Value:
        """Return one state at a share θ of the step: y + θ·(c₀ + (1 − θ)·(c₁ + θ·(c₂ + ...)))."""
        c0, c1, c2, c3 = (term[i] for term in self.terms)
        rest = 1.0 - share
        return self.y[i] + share * (c0 + rest * (c1 + share * (c2 + rest * c3)))

    def curve_back(self, i: Value, share: Value, cotangent: Value) -> None:
        """Transpose `curve`. The adjoint of the step's first state waits in that of `new_y`."""
        self.new_y.adjoint[i] += cotangent
        for degree, term in enumerate(self.terms):
            cotangent *= 1.0 - share if degree % 2 else share
            term.adjoint[i] += cotangent

    def all_finite(self, array: Array) -> Value:
        zero = self.code.local(0.0)
        for i in self.code.range(len(array)):
            zero.value += array.values[i] * 0.0
        return is_finite(zero.value)

    def has_derivative(self, x: Value) -> Value:
        """Tell whether any derivative of a number is not zero."""
        found: Value = False
        for (coefficient,) in jets.expand([x], self.code.parts)[1:]:
            found = unequal(coefficient, 0.0) | found if isinstance(coefficient, Node) else found
        return found

    def reject_unless(self, ratio: Value) -> None:
        """Count a further error over its tolerance. It must fall as the fifth power of h."""
        self.error = larger(ratio * ratio, self.error)


def whole(real: Value) -> Value:
    return apply("to_whole", real)


def flag(truth: Value) -> Value:
    return where(truth, 1.0, 0.0)


def clipped(x: Value, low: Value, high: Value) -> Value:
    """NaN becomes the lower bound."""
    return smaller(larger(x, low), high)


def first_that_holds(cases: Sequence[tuple[Value, Status]], otherwise: Value) -> Value:
    for holds, status in reversed(cases):
        otherwise = where(holds, float(status), otherwise)
    return otherwise
