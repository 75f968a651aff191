"""Measure the continuous solution as it is solved: its extremes, its integral and its crossings.

The scout follows a few *signals*, which are states or outputs, through each step. It stores no
output times, so the measures do not depend on any. One kernel takes them all, since together they
cost less than the step does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pnup_ppl.native.arrays import Array, Variable
from pnup_ppl.native.graph import (
    Kind,
    Value,
    equal,
    is_finite,
    larger,
    sign,
    smaller,
    unequal,
    where,
)
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.choices import OUTPUTS, Choices
from pnup_ppl.solvers.native_loop.events import EventSearch
from pnup_ppl.solvers.native_loop.lanes import Lanes, Record, clipped
from pnup_ppl.solvers.native_loop.proxy import SHARES, Proxy, Samples, reject_misfit
from pnup_ppl.system import inspection
from pnup_ppl.system.ode import Ode

KINDS = ("peak", "trough", "time_of_peak", "integral", "time_above", "first_crossing")
"""The measures, in the order in which they take the place of the output times in a solution."""

# These constants were chosen by judgement. tests/questions/test_measures.py holds the measures that
# they give to closed forms.
_SHORTEST_SHARE = 1e-7
"""An output's misfit forces no step below this share of the span, as it would at a kink."""
_SMALLEST_SHARE_OF_RANGE = 1e-6
"""An output is held to rtol until it falls to this share of its range, as a state is."""
_TOUCH_IN_TOLERANCES = 10
"""A signal that an event leaves within so many tolerances of the level has reached that level."""
_EQUAL_PEAKS = 1e-5
"""A later peak is the higher one if it wins by this share of the valley between the two. Otherwise
the solver's error would choose among the equal peaks of a periodic solution."""
_HELD_ROUNDING = 1e-12
_HELD_PIECES = 256
"""After an event has stopped the solve, an output that reads the time is followed in so many."""


class Watchlist(NamedTuple):
    """What to measure. Its times increase, as those of `Times` do, and end where the solve does."""

    columns: tuple[int, ...]
    since: float
    margin: float
    """A dose so long after that time is still one at the start. See `Placing.margin`."""
    counts_end: bool
    """Whether the state after any jump at the last time belongs to the span."""
    level: float
    """It is NaN if no level is of interest."""
    heading: int
    """1 if only a rise counts as a crossing, −1 if only a fall does, and else 0."""

    def tables(self) -> dict[str, np.ndarray]:
        numbers = {name: getattr(self, name) for name in _Question.names()}
        return {"columns": np.array([self.columns]), "question": _Question.table(numbers)}


class _Question(Record):
    since = Variable()
    margin = Variable()
    counts_end = Variable()
    level = Variable()
    heading = Variable()


class _Signal:
    """The measures of one signal so far."""

    peak = Variable()
    trough = Variable()
    time_of_peak = Variable()
    integral = Variable()
    time_above = Variable()
    first_crossing = Variable()
    """It is infinite until there has been one."""
    side = Variable()
    """The sign of the signal's last distance from the level."""
    summit = Variable()
    """The value at `time_of_peak`."""
    valley = Variable()
    """The lowest value since then."""
    is_rising = Variable()
    """It is 1 if the summit is the last value, and the signal has risen to it without a jump."""
    is_resolved = Variable()
    """It is 0 at a discontinuity, where the polynomial overshoots and only its values count."""

    NAMES = (*KINDS, "side", "summit", "valley", "is_rising", "is_resolved")

    def __init__(self, cells: Array) -> None:
        for i, name in enumerate(self.NAMES):
            getattr(_Signal, name).place(self, cells.part(i, 1))

    @property
    def range(self) -> Value:
        return larger(self.peak - self.trough, 0.0)

    def add_value(self, value: Value, time: Value, *, is_smooth: Value) -> None:
        depth = where(self.valley < self.summit, self.summit - self.valley, 0.0)
        is_higher = value > self.summit + _EQUAL_PEAKS * depth
        self.peak, self.trough = larger(value, self.peak), smaller(value, self.trough)
        self.time_of_peak = where(is_higher, time, self.time_of_peak)
        self.is_rising = where(
            is_smooth & is_higher, 1.0, where(is_smooth | is_higher, 0.0, self.is_rising)
        )
        self.summit = where(is_higher, value, self.summit)
        self.valley = where(is_higher, value, smaller(value, self.valley))


class Measures:
    """It reads the tables of a `Watchlist`, and writes the `KINDS` of each node to "results"."""

    since = Variable()
    """The share of the step from which it counts."""
    is_over = Variable(Kind.TRUTH)
    """Whether the steps have ended, and the last state is being held."""
    has_sides = Variable(Kind.TRUTH)
    """Whether the signals' sides before any dose at the start of the span have been noted."""

    def __init__(self, lanes: Lanes, choices: Choices, events: EventSearch | None) -> None:
        self._lanes, self.code, self._choices, self._events = lanes, lanes.code, choices, events
        self._ode = ode = lanes.functions.ode
        self._question = _Question(self.code)
        self._columns = self.code.buffer("columns")
        self._cells = self.code.array(ode.result_size * len(_Signal.NAMES))
        self._samples = None
        if ode.has_outputs:
            self._outputs = choices.routine(OUTPUTS)
            self._samples = Samples(lanes, self._outputs, self._read_outputs)
            if lanes.has_breaks:
                functions = lanes.functions
                self._free_outputs = functions.of_method(Ode.outputs, functions.t, functions.y)

    def start(self) -> None:
        self._lanes.read_record("question", self._question)
        self.code.call(self._clear)

    def before_break(self) -> None:
        """At the start of the span, note the sides from which a dose may cross the level."""
        lanes = self._lanes
        is_at_start = abs(lanes.t - self._question.since) <= self._rounding_of_start
        with self.code.when(is_at_start & ~self.has_sides):
            self.code.call(self._note_sides)

    def start_again(self) -> None:
        """A first steady state says that all before it was not the subject's true course."""
        self.code.call(self._clear)
        with self.code.when(self._lanes.t >= self._question.since - self._rounding_of_start):
            self.code.call(self._note_sides)

    def _note_sides(self) -> None:
        lanes, values = self._lanes, self._lanes.y
        if self._ode.has_outputs:
            lanes.set_point(larger(lanes.t - lanes.nudge(lanes.t), lanes.settings.t0))
            self._free_outputs()
            values = self._free_outputs.results
        for column, signal in self._signals():
            distance = values[column] - self._question.level
            signal.side = where(is_finite(distance), sign(distance), 0.0)
        self.has_sides = True

    @property
    def _rounding_of_start(self) -> Value:
        return self._lanes.settings.epsilon * abs(self._question.since) + self._question.margin

    def _clear(self) -> None:
        self.is_over = self.has_sides = False
        for _, signal in self._signals():
            signal.peak = signal.summit = -math.inf
            signal.trough = signal.valley = signal.first_crossing = math.inf
            signal.time_of_peak = signal.integral = signal.time_above = signal.side = 0.0
            signal.is_rising, signal.is_resolved = 0.0, 1.0

    def follow(self) -> None:
        """Reject a step that is too long for the outputs to be followed through it."""
        lanes = self._lanes
        self.since = clipped((self._question.since - lanes.t) / lanes.h, 0.0, lanes.share)
        if self._samples is None:
            return
        with self.code.when(self._counts(lanes.target)):
            self.code.call(self._sample)
            worst = self.code.local(0.0)
            for column, signal in self._signals():
                proxy = Proxy(self.code, self._samples.of(column))
                size = larger(proxy.high, -proxy.low) + _SMALLEST_SHARE_OF_RANGE * signal.range
                allowed = lanes.settings.rtol * size + self._samples.leeway(column)
                misfit = proxy.misfit_over(allowed, lanes.eps)
                signal.is_resolved = where(misfit <= 1, 1.0, 0.0)
                # An output that is not finite is no fault of the step. It spoils the integral.
                worst.value = larger(misfit, worst.value)
            reject_misfit(lanes, worst.value, _SHORTEST_SHARE * lanes.settings.span)

    def record(self, end: Value, is_break: Value) -> None:
        with self.code.when(self._counts(end)):
            self.code.call(self._add_step)

    def finish(self, *, is_held: Value) -> None:
        """Take in the last state, for as long as an event has held it, and write the measures."""
        code, lanes, ode, reached = self.code, self._lanes, self._ode, self._lanes.t
        may_move = ode.output_program is not None and inspection.reads_time(ode.output_program)
        pieces = _HELD_PIECES if may_move and any(event.stops for event in ode.events) else 1
        start = larger(reached, self._question.since)
        length = lanes.settings.end - start
        is_solved = lanes.status < Status.DIVERGED.value
        with code.when(is_solved & ((length > 0) | (self._question.counts_end > 0))):
            self.is_over, self.since, lanes.share = True, 0.0, 1.0
            lanes.t, lanes.h = start, length * (1 / pieces)
            lanes.opening, lanes.stop = start, 2 * abs(lanes.settings.end) + lanes.settings.span + 1
            for term in lanes.terms:
                term.assign(0.0)
            for _ in code.range(pieces):
                if self._samples is not None:
                    code.call(self._sample)
                code.call(self._add_step)
                lanes.t += lanes.h
            lanes.t = reached

        results, count = code.buffer("results"), code.spread(self._columns.length)
        place = code.local(lanes.node * count * len(KINDS))
        for _, signal in self._signals():
            crossing = signal.first_crossing
            signal.first_crossing = where(crossing < math.inf, crossing * lanes.direction, crossing)
            signal.time_of_peak = where(
                signal.is_rising > 0, math.inf, signal.time_of_peak * lanes.direction
            )
            for i, kind in enumerate(KINDS):
                results[place.value + count * i] = getattr(signal, kind)
            place.value += 1
            is_bad = is_solved & ~is_finite(signal.integral + signal.peak)
            lanes.status = where(is_bad, float(Status.BAD_SIGNAL), lanes.status)

    def _signals(self) -> Iterator[tuple[Value, _Signal]]:
        """Loop over the columns, which must all differ."""
        for number in self.code.range(self._columns.length):
            column = self._columns.index(number, below=self._ode.result_size)
            yield column, _Signal(self._cells.part(column * len(_Signal.NAMES), len(_Signal.NAMES)))

    def _counts(self, end: Value) -> Value:
        """A step that ends within rounding of the span's start shows the state before its dose."""
        return end > self._question.since + self._rounding_of_start

    def _sample(self) -> None:
        assert self._samples is not None
        self._samples.take(self.since, self._lanes.share)

    def _read_outputs(self) -> None:
        if self._choices.held[OUTPUTS].count:
            with self.code.when(self.is_over):
                self._choices.choose_freely()
        self._outputs()
        self._choices.mend(OUTPUTS, self._outputs, self._outputs)

    def _add_step(self) -> None:
        lanes, level, part = self._lanes, self._question.level, self._lanes.share - self.since
        start, length = lanes.t + self.since * lanes.h, part * lanes.h
        for column, signal in self._signals():
            if self._samples is None:
                values = [lanes.curve(column, part * share + self.since) for share in SHARES]
            else:
                values = self._samples.of(column)
            if self._events is not None or self._choices.count:
                is_held = self._is_on_level(column, signal, values) & (length > 0)
                values = [where(is_held, level, value) for value in values]
            self._add_span(signal, Proxy(self.code, values), start, length)
            if self._events is not None:
                # An event at the very level may turn the signal back just short of it.
                tolerance = _TOUCH_IN_TOLERANCES * lanes.settings.rtol * (abs(level) + signal.range)
                touches = (lanes.target >= self._events.aim) & (
                    abs(values[-1] - level) <= tolerance
                )
                is_reached = touches & equal(signal.side, sign(values[0] - level)) & ~self.is_over
                self._add_crossing(signal, is_reached, lanes.target)

    def _is_on_level(self, column: Value, signal: _Signal, values: Sequence[Value]) -> Value:
        """A state that an event or a switch holds at the level misses it by the solver's error."""
        lanes, level, first = self._lanes, self._question.level, values[0]
        drift = abs(values[-1] - first) + abs(values[len(values) // 2] - first)
        size = signal.range if self._ode.has_outputs else lanes.peak[column]
        size = where(equal(level, 0.0), size, abs(level))
        is_near = abs(first - level) <= _TOUCH_IN_TOLERANCES * lanes.settings.rtol * size
        return is_near & (drift <= _HELD_ROUNDING * abs(first))

    def _add_span(self, signal: _Signal, proxy: Proxy, start: Value, length: Value) -> None:
        code, level = self.code, self._question.level
        # The first value follows a step or a jump, which may have crossed the level.
        distance = proxy.values[0] - level
        self._add_crossing(signal, signal.side * distance <= 0, start)
        signal.add_value(proxy.values[0], start, is_smooth=False)
        signal.side = sign(distance)
        signal.integral += length * proxy.mean()
        with proxy.pieces() as piece:
            first, last = piece.first - level, piece.last - level
            above = code.local(where(first + last > 0, piece.end - piece.start, 0.0))
            crosses = unequal(first, 0.0) & (sign(first) * last <= 0)
            with code.when(crosses):
                share = proxy.crossing(piece, level)
                above.value = where(first > 0, share - piece.start, piece.end - share)
                self._add_crossing(signal, True, start + share * length)
            is_resolved = (signal.is_resolved > 0) & ~self.is_over
            value = where(is_resolved, piece.last, clipped(piece.last, proxy.low, proxy.high))
            signal.add_value(value, start + piece.end * length, is_smooth=length > 0)
            signal.time_above += above.value * length
            signal.side = sign(last)

    def _add_crossing(self, signal: _Signal, crosses: Value, time: Value) -> None:
        """Note where the signal reaches the level from its last side, if that is the first time."""
        counts = unequal(signal.side, 0.0) & (signal.side * self._question.heading <= 0) & crosses
        signal.first_crossing = where(
            counts, smaller(time, signal.first_crossing), signal.first_crossing
        )
