"""What all parts of the loop know of each node: its settings, its position and its present step."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.native.code import Array, Buffer, Code, Variable
from pnup_ppl.native.graph import Kind, Value, apply, equal, is_finite, larger, smaller, where
from pnup_ppl.solvers.common.breaks import MIN_TIME_SCALE, NUDGE_ROUNDINGS
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.functions import Functions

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
    def table(cls, values: Mapping[str, Numeric | float]) -> np.ndarray:
        """Return one row, or one for each node if any value differs between them."""
        rows = max(getattr(value, "size", 1) for value in values.values())
        table = np.empty((rows, len(values)))
        for column, name in enumerate(cls.names()):
            table[:, column] = values[name]
        return table


class Settings(Record):
    """Times increase here, as in `Times`. A flag is 1 or 0."""

    t0 = Variable()
    end = Variable()
    epsilon = Variable()
    origin = Variable()
    pace = Variable()
    """The user's functions get the time origin + pace·t."""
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

    @property
    def span(self) -> Value:
        return self.end - self.t0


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

    def __init__(self, functions: Functions, *, has_breaks: bool) -> None:
        self.functions = functions
        self.code = code = functions.code
        self.d = d = functions.ode.size
        self.eps = float(np.finfo(functions.ode.dtype).eps)
        self.has_breaks = has_breaks
        self.settings = Settings(code)
        self.y, self.slope, self.peak = (code.array(d) for _ in range(3))
        self.new_y, self.new_slope, self.tolerance = (code.scratch(d) for _ in range(3))
        self.terms = [code.scratch(d) for _ in range(4)]
        """Those of the step's `Interpolant`."""

    @property
    def is_active(self) -> Value:
        return equal(self.status, Status.UNFINISHED.value)

    @property
    def is_landing(self) -> Value:
        return self.target >= self.stop

    def row_start(self, table: Buffer, width: Value) -> Value:
        """Return where each node's row begins. A table may have one row that all nodes share."""
        return where(self.code.spread(table.length) > width, self.node * width, 0)

    def read_row(self, name: str, array: Array) -> None:
        table = self.code.buffer(name)
        start = self.row_start(table, len(array))
        for i in self.code.range(len(array), unrolled=1):
            array[i] = table[start + self.code.spread(i)]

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
        self.functions.t[0] = self.settings.origin + self.settings.pace * t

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
        """Return one state at a share of the step."""
        c0, c1, c2, c3 = (term[i] for term in self.terms)
        rest = 1.0 - share
        return self.y[i] + share * (c0 + rest * (c1 + share * (c2 + rest * c3)))

    def all_finite(self, array: Array) -> Value:
        zero = self.code.local(0.0)
        for i in self.code.range(len(array)):
            zero.value += array[i] * 0.0
        return is_finite(zero.value)

    def reject_unless(self, ratio: Value) -> None:
        """Count a further error over its tolerance. It must fall as the fifth power of h."""
        self.error = larger(ratio * ratio, self.error)


def whole(real: Value) -> Value:
    return apply("to_whole", real)


def flag(truth: Value) -> Value:
    return where(truth, 1.0, 0.0)


def or_zero(x: Value) -> Value:
    """Return zero in place of a number that is not finite."""
    return where(is_finite(x), x, 0.0)


def clipped(x: Value, low: Value, high: Value) -> Value:
    """NaN becomes the lower bound."""
    return smaller(larger(x, low), high)


def first_that_holds(cases: Sequence[tuple[Value, Status]], otherwise: Value) -> Value:
    for holds, status in reversed(cases):
        otherwise = where(holds, float(status), otherwise)
    return otherwise
