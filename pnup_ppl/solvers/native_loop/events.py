"""Look for events within a step, by the rules of `common/event_search.py`."""

from __future__ import annotations

import math

from pnup_ppl.native.arrays import Variable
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
from pnup_ppl.solvers.common import event_search as rules
from pnup_ppl.solvers.native_loop.choices import LEVELS, Choices
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes
from pnup_ppl.solvers.native_loop.proxy import Piece, Proxy, Samples, reject_misfit


class EventSearch:
    """Its public members are those of `Watch`."""

    aim = Variable()
    reach = Variable()
    first = Variable()
    """The share of the step at which the first event fires, or infinity."""

    def __init__(self, lanes: Lanes, choices: Choices) -> None:
        self._lanes, self.code, self._choices = lanes, lanes.code, choices
        events = lanes.functions.ode.events
        self.count = len(events)
        self._directions = [float(event.direction) for event in events]
        self._same_time = max(rules.SAME_TIME, lanes.eps**0.75)
        self.function = choices.routine(LEVELS)
        self._samples = Samples(lanes, self.function, self.read_levels)
        self.levels, self.offsets, self.headings = (self.code.array(self.count) for _ in range(3))
        self._shares, self._found, self._ends = (self.code.array(self.count) for _ in range(3))
        """Where each level first fires, its heading there, and its value at the end of the step."""

    def start(self) -> None:
        self.aim, self.reach = math.inf, 0.0
        self.offsets.assign(0.0)
        self.headings.assign(0.0)

    def read_levels(self) -> None:
        self.code.call(self._read_levels)

    def matches(self, i: Value, heading: Value) -> Value:
        """Tell whether an event fires if its level rises (1), falls (−1) or does not cross (0)."""
        direction = self.code.constants(self._directions, Kind.REAL)(i) * self._lanes.direction
        return unequal(heading, 0.0) & (heading * direction >= 0)

    def search(self) -> None:
        code, lanes = self.code, self._lanes
        self._samples.take()
        is_last = lanes.is_landing | (lanes.share < 1)
        end = lanes.share + where(is_last, self._same_time, max(rules.LOOK_BEYOND, self._same_time))
        nudge, worst = lanes.nudge(lanes.target), code.local(0.0)
        for i in code.range(self.count, unrolled=1):
            level = self._proxy(i)
            at_cut = level.at(lanes.share) + self.offsets[i]
            self._ends[i] = where(lanes.share < 1, at_cut, self._samples.of(i)[-1])
            clearance = larger(larger(level.low, -level.high), 0.0)
            allowed = (lanes.settings.rtol + nudge / lanes.h) * level.range + self._samples.leeway(
                i
            )
            misfit = level.misfit_over(allowed + rules.SHARE_OF_CLEARANCE * clearance, lanes.eps)
            worst.value = larger(misfit, worst.value)
            lanes.is_finite &= is_finite(level.misfit)
            self._shares[i] = math.inf
            is_open = equal(self.headings[i], 0.0) & (clearance <= level.range)
            with code.when(is_open):
                self._find_crossing(i, level, until=1.0 + (end - lanes.share))
            share = self._shares[i]
            self.first = where(
                (share <= end) | (lanes.share >= 1), smaller(share, self.first), self.first
            )
        shortest = rules.SHORTEST_SHARE * lanes.settings.span + rules.LEAST_NUDGES**2 * nudge
        reject_misfit(lanes, worst.value, shortest)

    def take_aim(self) -> None:
        """End the segment at the first event, so that the step is taken again up to there."""
        lanes, same, first = self._lanes, self._same_time, self.first
        nudge = lanes.nudge(lanes.target)
        early = lanes.t + first * lanes.h - rules.EARLY_NUDGES * nudge
        time = larger(early, lanes.t + rules.LEAST_NUDGES * nudge)
        joins_stop = time >= lanes.stop - same * lanes.h - 2 * rules.LEAST_NUDGES * nudge
        for i in self.code.range(self.count, unrolled=1):
            # A level that crosses at the same time in the other direction must note its new side.
            level = self._proxy(i)
            before, after = (sign(level.at(x)) for x in (larger(first - same, 0.0), first + same))
            heading = where((before * after < 0) & ~self.matches(i, after), after, 0.0)
            heading = where(self._shares[i] <= first + same, self._found[i], heading)
            old = self.headings[i]
            self.headings[i] = where(joins_stop & unequal(old, 0.0), old, heading)
        lanes.stop = self.aim = where(joins_stop, lanes.stop, time)
        self.reach = rules.REACH * lanes.h

    def keep_step(self) -> None:
        """Note the levels at its end, and drop an offset that no longer decides a side."""
        for i in self.code.range(self.count):
            level, offset = self._ends[i], self.offsets[i]
            is_clear = (abs(level) > 2 * abs(offset)) & equal(self.headings[i], 0.0)
            self.offsets[i] = offset = where(is_clear, 0.0, offset)
            # Rounding may carry a flat level across zero unseen. It then fires in the next step.
            side = sign(self.levels[i])
            is_unseen = (side * (level - offset) <= 0) & equal(self.headings[i], 0.0)
            is_unseen &= self.matches(i, -side)
            self.levels[i] = where(is_unseen, side * TINY**0.5, level - offset)

    def _find_crossing(self, i: Value, level: Proxy, *, until: Value) -> None:
        """Beside a leap or a crossing without slope, the polynomial may swing across zero and back.

        So the level itself decides at a turning point near or beyond zero, and at the step's end.
        """
        code = self.code
        first, last = code.local(level.values[0]), code.local(0.0)
        with level.pieces(until) as piece:
            side = sign(first.value)
            is_over = (piece.end >= 1) & (side * level.values[-1] < 0) & (side * piece.last > 0)
            last.value = where(is_over, level.values[-1], piece.last)
            is_in_doubt = (abs(piece.last) < level.misfit) | (side * piece.last <= 0)
            with code.when((piece.end < 1) & is_in_doubt):
                last.value = self._level_at(i, piece.end)
            piece = Piece(piece.start, where(is_over, 1.0, piece.end), first.value, last.value)
            first.value = piece.last
            # A level crosses if it reaches zero, and not if it leaves zero.
            heading = where(side * piece.last <= 0, -side, 0.0)
            with code.when(self.matches(i, heading) & equal(self._shares[i], math.inf)):
                self._shares[i], self._found[i] = level.crossing(piece, 0.0), heading

    def _level_at(self, i: Value, share: Value) -> Value:
        lanes = self._lanes
        lanes.set_share(share)
        for j in self.code.range(lanes.d, unrolled=1):
            lanes.functions.y.values[j] = lanes.curve(j, share)
        self.read_levels()
        return self.function.results[i] - self.offsets[i]

    def _proxy(self, i: Value) -> Proxy:
        """The last step or restart has settled on which side a level starts."""
        offset = self.offsets[i]
        return Proxy(self.code, [self.levels[i], *(x - offset for x in self._samples.of(i)[1:])])

    def _read_levels(self) -> None:
        """An infinite threshold switches an event off. Only the side of such a level matters."""

        def read() -> None:
            levels = self.function.results
            self.function()
            for i in self.code.range(self.count):
                level = levels[i]
                levels[i] = where(equal(abs(level), math.inf), sign(level), level)

        read()
        self._choices.mend(LEVELS, self.function, read)
