"""Find where a held choice stops being right, and change it there.

A step is taken with all choices held, and may run past a switch. The level of each switch is then
followed through the step. The step is cut off at the first crossing, which becomes a break.

A crossing leaves the level within rounding of its bound, on either side. So the switch gets a
*band*, and a return across that bound counts only once it has gone further than the band.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable

import numpy as np

from pnup_ppl.native.arrays import Local, Variable
from pnup_ppl.native.derivatives import with_slopes_of
from pnup_ppl.native.graph import (
    Kind,
    Value,
    equal,
    is_finite,
    larger,
    smaller,
    total,
    unequal,
    where,
)
from pnup_ppl.solvers.common.event_search import (
    LEAST_NUDGES,
    SHARE_OF_CLEARANCE,
    SHORTEST_SHARE,
)
from pnup_ppl.solvers.native_loop.choices import Choices
from pnup_ppl.solvers.native_loop.crossings import Crossings
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.solvers.native_loop.proxy import Piece, Proxy, Samples, reject_misfit

# These constants were chosen by judgement. tests/solvers/test_located_switches.py holds the
# solutions that they give to closed forms.
_NEAR_AN_END = 0.01
"""A step is cut off only within this share of its start or end, where its interpolant is as
accurate as the end itself. Otherwise it is taken again."""
_OVERSHOOT = 1.001
"""The second attempt aims so far beyond the crossing, in order to find it again."""
_ROUNDING = 1e-12
_NOISE_IN_NUDGES = 8
_MOST_BLUR = 0.01
"""A level is in doubt by that share of its range over the step, and by its change in so many nudges
of the time. The latter counts for no more than this share of the range."""
_GRIP = 1e-6
"""A new choice stands at the break unless its level is off by this share of that range."""
_SHORTEST_FOR_NEAR_MISS = 1e-7
_HALVING = 32.0
"""Down to that share of the span, a step is halved if a level turns so near a bound that the
polynomial cannot tell whether it crosses. This ratio of errors has that effect."""
_AFTER_NO_PROGRESS = 0.25
"""The step shrinks by this if one break follows another at once. A level that only grazes its bound
then stays within its band for a step."""


class SwitchSearch:
    first = Variable()
    """The share of the step at which the first switch lies, or infinity."""
    same_share = Variable()
    """Crossings that lie so close are simultaneous."""

    def __init__(self, lanes: Lanes, choices: Choices, field: Field, passage: Passage) -> None:
        self._lanes, self.code = lanes, lanes.code
        self._choices, self._field, self._sliding = choices, field, field.sliding
        self._levels = lanes.functions.of(choices.levels, *choices.point)
        self._samples = Samples(lanes, self._levels)
        k, array = choices.count, self.code.array
        self._lows, self._highs = array(k), array(k)
        self._bands = array(k)
        """Positive if the level has last risen through a bound, and negative if it has fallen."""
        self._grips = array(k)
        """Within this distance of its bounds, a choice survives the next break."""
        self._shares, self._headings, self._new_bands = array(k), array(k), array(k)
        """These describe the first crossing of each level in the step."""
        self._is_new = array(k, Kind.TRUTH)
        """Whether the present break has made the switch."""

        self._passage = passage
        if passage.order:
            self._crossings = Crossings(lanes, choices, passage, choices.distances, of_events=False)
            self._is_due, self._targets = array(k, Kind.TRUTH), array(k)
            """The switches that have a time of their own in a passage, and their new choices."""
            passage.choose_anew = self._choose_in_passage

    def start(self) -> None:
        self.first = math.inf
        self._bands.assign(0.0)
        self._grips.assign(0.0)
        self._lanes.set_point(self._lanes.t)
        self._choices.choose_freely()

    def search(self) -> None:
        """Find the first crossing, and reject a step that is too long for the levels."""
        code, lanes = self.code, self._lanes
        self._samples.take()
        nudge = lanes.nudge(lanes.target)
        self.same_share = _ROUNDING + smaller(2 * nudge / lanes.h, _MOST_BLUR)
        misfit = code.local(0.0)
        for i in code.range(self._choices.count, unrolled=1):
            self._search_level(i, nudge, misfit)
        reject_misfit(
            lanes, misfit.value, SHORTEST_SHARE * lanes.settings.span + LEAST_NUDGES**2 * nudge
        )
        lanes.share = smaller(self.first, 1.0)

    @property
    def needs_another_attempt(self) -> Value:
        lanes, first = self._lanes, self.first
        is_resolved = first * lanes.h > LEAST_NUDGES**3 * lanes.nudge(lanes.target)
        return (first > _NEAR_AN_END) & (first < 1 - _NEAR_AN_END) & is_resolved

    @property
    def just_beyond(self) -> Value:
        return self._lanes.t + _OVERSHOOT * self.first * self._lanes.h

    @property
    def end_of_step(self) -> Value:
        """A switch joins a break that lies within rounding of it."""
        lanes = self._lanes
        nudge = lanes.nudge(lanes.target)
        time = lanes.t + self.first * lanes.h
        joins = lanes.is_landing & (time >= lanes.stop - 2 * LEAST_NUDGES * nudge)
        return where(joins, lanes.target, smaller(time, lanes.target))

    def cut_off(self) -> None:
        """End the step at the crossing. A state that is zero but for rounding becomes zero."""
        code, lanes = self.code, self._lanes
        with code.when(self.first < 1):
            blur = 2 * self._blur(lanes.nudge(lanes.target))
            for i in code.range(lanes.d, unrolled=1):
                y = lanes.curve(i, self.first)
                is_zero = abs(y) <= blur * abs(lanes.terms[0][i])
                lanes.new_y.masked()[i] = with_slopes_of(where(is_zero, 0.0, y), y)

    def next_step(self, dt: Value, last_break: Value) -> Value:
        """Return the step to keep after a break that only a switch has made."""
        lanes = self._lanes
        follows_at_once = lanes.t - last_break <= LEAST_NUDGES * lanes.nudge(lanes.t)
        return where(self.first <= 1, where(follows_at_once, _AFTER_NO_PROGRESS * dt, dt), 0.0)

    def pass_in_turn(self) -> None:
        """Take the derivatives across each switch whose level has reached a bound.

        Any other choice that changes at this break follows from those, or from a change of state.
        """
        code, lanes, passage, found = self.code, self._lanes, self._passage, self._choices.found
        now, each = passage.choices, functools.partial(code.range, self._choices.count, unrolled=1)
        with code.when(lanes.num_steps <= 0):  # A switch at t0 has the derivative of a later one.
            self._try_choices(lambda _: 0.0, side=-1)
            now.assign(found.choices)

        self._try_choices(lambda _: math.inf)
        for i in each():
            self._is_due[i] = (found.levels[i] <= found.lows[i]) | (
                found.levels[i] >= found.highs[i]
            )
        self._try_choices(self._band)
        for i in each():
            crosses = self._crosses(i) & unequal(self._headings[i], 0.0)
            self._targets[i] = target = where(crosses, now[i] + self._headings[i], found.choices[i])
            is_due = crosses | (self._is_due[i] & unequal(target, now[i]))
            self._is_due[i] = is_due & equal(self._slid(i), 0.0)

        for i in each():
            with code.when(self._is_due[i]):
                # Across a kink, only the higher derivatives jump.
                counts = True if passage.order > 1 else self._may_jump(i) > 0
                with code.when(passage.keeps_own_lags & counts):
                    self._crossings.wait_for(i)
                now[i], passage.is_stale = self._targets[i], True
        self._is_due.assign(False)
        passage.is_stale = True

    def foresee(self, dt: Value) -> Value:
        """Return a time just beyond any switch that the time alone makes within the next step.

        A level that is linear in time, as that of a table's next knot is, then costs no step that
        has to be taken again.
        """
        code, lanes, share = self.code, self._lanes, self.code.local(math.inf)
        reads_state = np.concatenate([held.reads_state for held in self._choices.held.values()])
        if reads_state.all():
            return math.inf
        is_timed = code.constants((~reads_state).astype(float).tolist(), Kind.REAL)
        length = smaller(dt, lanes.stop - lanes.t)
        lanes.set_point(lanes.t + length)
        self._levels()
        for i in code.range(self._choices.count, unrolled=1):
            now, later = self._choices.found.levels[i], self._levels.results[i]
            own = (where(later > now, self._highs[i], self._lows[i]) - now) / (later - now)
            counts = (is_timed(i) > 0) & (own > _NEAR_AN_END) & (own < 1 - _NEAR_AN_END)
            share.value = where(counts, smaller(own, share.value), share.value)
        return where(share.value < 1, lanes.t + _OVERSHOOT * share.value * length, math.inf)

    def cross(self) -> None:
        """Change the choices at whose crossing the step has ended."""
        code, values = self.code, self._choices.values.masked()
        for i in code.range(len(values), unrolled=1):
            heading, slid = self._headings[i], self._slid(i)
            crosses = self._crosses(i)
            self._is_new[i] = crosses & equal(slid, 0.0)
            with code.where(crosses):
                # A sliding switch has the choice of the side that it last entered.
                values[i] += where(heading * slid > 0, 0.0, heading)
                self._bands[i] = self._new_bands[i]
                self._release(i)

    def choose(self) -> None:
        """Make the choices for the segment that follows a break."""
        code, lanes, choices = self.code, self._lanes, self._choices
        for i in code.range(choices.count, unrolled=1):
            choices.bands[i] = self._band(i)
        lanes.set_point(lanes.t + LEAST_NUDGES * lanes.nudge(lanes.t))
        choices.choose()
        for i in code.range(choices.count, unrolled=1):
            choice, level, low, high = (column[i] for column in choices.found)
            self._lows[i], self._highs[i] = low, high
            is_near = abs(level - where(self._bands[i] > 0, low, high)) <= choices.bands[i]
            with code.where(unequal(choice, choices.values[i]) | ~is_near):
                self._bands[i] = 0.0
                self._is_new[i] = False
                self._release(i)
            choices.values.masked()[i] = choice

    def begin_to_slide(self) -> None:
        """Let the new switches slide if the new field leads straight back across them."""
        if self._sliding is not None:
            with self.code.when(self.first <= 1):
                self._lanes.set_point(self._lanes.opening)
                self._field()
                self._sliding.begin(lambda i: where(self._is_new[i], self._bands[i], 0.0))
            self._sliding.count_groups()

    def _crosses(self, i: Value) -> Value:
        return (self.first <= 1) & (self._shares[i] <= self.first + self.same_share)

    def _band(self, i: Value) -> Value:
        return larger(abs(self._bands[i]), self._grips[i])

    def _choose_in_passage(self) -> None:
        self._try_choices(lambda i: where(self._is_due[i], math.inf, self._band(i)))
        self._passage.choices.assign(self._choices.found.choices)

    def _try_choices(self, band: Callable[[Value], Value], side: int = 1) -> None:
        """Fill `Choices.found` from the passage's choices, on one side of the break."""
        lanes, choices = self._lanes, self._choices
        for i in self.code.range(choices.count, unrolled=1):
            choices.bands[i] = band(i)
        lanes.set_point(lanes.t + side * LEAST_NUDGES * lanes.nudge(lanes.t))
        with self._passage.at_present_choices():
            choices.choose()

    def _search_level(self, i: Value, nudge: Value, worst: Local) -> None:
        code, lanes = self.code, self._lanes
        values, leeway = self._samples.of(i), self._samples.leeway(i)
        level = Proxy(code, values)
        band, low, high = self._bands[i], self._lows[i], self._highs[i]
        bound, slides = where(band > 0, low, high), unequal(self._slid(i), 0.0)
        is_clear = abs(values[0] - bound) > 2 * (abs(band) + leeway)
        self._bands[i] = band = where(is_clear & ~slides, 0.0, band)
        # A sliding switch is released once its level has left the bound, to either side.
        self._grips[i] = width = where(slides, 2 * larger(abs(band), leeway), 0.0)
        low, high = where(slides, bound - width, low), where(slides, bound + width, high)
        self._shares[i] = math.inf

        # The polynomial leaves the range of its values by less than that range.
        clearance = smaller(high - level.high, level.low - low)
        is_whole = is_finite(total(values))
        has_a_say = functools.reduce(operator.or_, map(is_finite, values))
        with code.when(has_a_say & ~(is_whole & (clearance > level.range))):
            blur = self._blur(nudge)
            allowed = (lanes.settings.rtol + blur) * level.range + leeway
            allowed += SHARE_OF_CLEARANCE * larger(clearance, 0.0)
            misfit = where(is_whole, level.misfit_over(allowed, lanes.eps), math.inf)
            worst.value = larger(misfit, worst.value)
            with code.where(~is_whole):  # The level begins or ceases to be defined.
                self._shares[i], self._headings[i], self._new_bands[i] = 1.0, 0.0, 0.0
            noise, slack = blur * level.range, where(slides, 0.0, band)
            with code.where(is_whole), level.pieces() as piece:
                rises = piece.last - high > larger(-slack, 0.0) + noise
                falls = low - piece.last > larger(slack, 0.0) + noise
                with code.when((rises | falls) & (self._shares[i] > 1)):
                    self._note(i, level, piece, where(rises, high, low), where(rises, 1.0, -1.0))
                    # A level that is back before it has got clear may be the solver's noise.
                    size = larger(noise + where(equal(band, 0.0), 0.0, leeway), abs(band))
                    self._new_bands[i] = self._headings[i] * (size + TINY**0.9)
                    self._grips[i] = _GRIP * level.range + leeway
                miss = smaller(abs(piece.last - low), abs(piece.last - high))
                is_in_doubt = (piece.end < 1) & (miss < level.misfit) & equal(band, 0.0)
                is_in_doubt &= (level.misfit > leeway + noise) & (self._may_jump(i) > 0)
                with code.where(
                    is_in_doubt & (lanes.h > _SHORTEST_FOR_NEAR_MISS * lanes.settings.span)
                ):
                    worst.value = larger(worst.value, _HALVING)
            self.first = smaller(self._shares[i], self.first)

    def _note(self, i: Value, level: Proxy, piece: Piece, bound: Value, heading: Value) -> None:
        self._headings[i], self._shares[i] = heading, piece.start
        with self.code.when(heading * (piece.first - bound) < 0):
            self._shares[i] = level.crossing(piece, bound)

    def _blur(self, nudge: Value) -> Value:
        return _ROUNDING + smaller(_NOISE_IN_NUDGES * nudge / self._lanes.h, _MOST_BLUR)

    def _may_jump(self, i: Value) -> Value:
        flags = np.concatenate([held.may_jump for held in self._choices.held.values()])
        return self.code.constants(flags.astype(float).tolist(), Kind.REAL)(i)

    def _slid(self, i: Value) -> Value:
        return 0.0 if self._sliding is None else self._sliding.headings[i]

    def _release(self, i: Value) -> None:
        if self._sliding is not None:
            self._sliding.headings[i] = 0.0
