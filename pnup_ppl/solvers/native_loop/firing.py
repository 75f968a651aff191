"""Make the changes of the events at a break, by the rules of `common/firing.py`.

Only an event that stops the solve has a delay here. `errors.py` has those of a filter's errors,
and `passage.py` those of the derivatives.
"""

from __future__ import annotations

import math
from typing import Any

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import Kind, Value, equal, larger, or_zero, sign, unequal, where
from pnup_ppl.solvers.common import firing as rules
from pnup_ppl.solvers.native_loop.choices import LEVELS, Choices
from pnup_ppl.solvers.native_loop.crossings import Crossings
from pnup_ppl.solvers.native_loop.errors import Errors
from pnup_ppl.solvers.native_loop.events import EventSearch
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Derivatives, along
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes, flag
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.solvers.native_loop.proxy import unequal_weights
from pnup_ppl.system.ode import Ode


class Firing:
    """Its members are those of `Passage` and `Watch` in `common/`."""

    is_held = Variable(Kind.TRUTH)
    piles_up = Variable(Kind.TRUTH)
    firings = Variable()
    time = Variable()
    """When the levels are read: just before the break, or just after it."""
    delay = Variable()

    def __init__(
        self,
        lanes: Lanes,
        choices: Choices,
        field: Field,
        watch: EventSearch,
        errors: Errors | None,
        passage: Passage,
    ) -> None:
        self._lanes, self.code, self._field, self._watch = lanes, lanes.code, field, watch
        functions, count = lanes.functions, watch.count
        self._direction = functions.argument(), functions.argument(lanes.d)
        self._change = functions.of(along(choices.of(LEVELS)), *self._direction, *choices.point)
        fires = functions.argument(count)
        self._fires = fires.masked()
        self._effect = None
        if functions.ode.effect_program is not None:
            self._effect = functions.of(
                _effect,
                functions.t,
                functions.y,
                fires,
                has_effects=True,
                derivatives=Derivatives(),
            )
            self._apply_effect = passage.changing(self._effect, [functions.t, fires], functions.t)
        self._passage = passage
        if passage.order:
            self._crossings = Crossings(lanes, choices, passage, choices.of(LEVELS), of_events=True)
        self._errors = errors
        if errors is not None:
            self._level_errors = errors.derivative(choices.of(LEVELS), *choices.point)
            if self._effect is not None:
                self._effect_errors = errors.derivative(_effect, functions.t, functions.y, fires)
        self._sides, self._bands, self._last_fired = (self.code.array(count) for _ in range(3))
        self._rates, self._old_rates, self._noise = (self.code.array(count) for _ in range(3))

    def start(self) -> None:
        self.is_held = self.piles_up = False
        self.firings = 0.0
        self._last_fired.assign(-math.inf)

    def at_crossings(self) -> None:
        """Fire the events at whose crossing the solver has landed, and those that they set off."""
        code, lanes, watch, t = self.code, self._lanes, self._watch, self._lanes.t
        # Neither f nor a level need be defined before t0.
        self.time, self.delay = larger(t - lanes.nudge(t), lanes.settings.t0), 0.0
        code.call(self._read)
        shortest = rules.SHORTEST_SHARE * lanes.settings.span
        shortest += rules.SHORTEST_IN_NUDGES * lanes.nudge(t)
        has_fired = code.local(False)
        for i in code.range(watch.count, unrolled=1):
            level, offset, heading = watch.function.results[i], watch.offsets[i], watch.headings[i]
            # A switch on the same threshold may have ended the step just short of the aim.
            has_arrived = (t >= watch.aim) | (heading * (level - offset) > -self._noise[i])
            watch.headings[i] = heading = where(has_arrived, heading, 0.0)
            is_at_zero, fires = unequal(heading, 0.0), watch.matches(i, heading)
            side = sign(where(lanes.num_steps > 0, watch.levels[i], level))
            self._sides[i] = where(is_at_zero, heading, side)
            self._bands[i] = where(is_at_zero, 2 * abs(level), abs(offset)) + self._noise[i]
            self._old_rates[i], self._fires[i] = self._rates[i], flag(fires)
            with code.where(fires):
                has_fired.value = True
                self.piles_up |= t - self._last_fired[i] < shortest
                self._last_fired[i] = t
            with code.where(fires & self._stops(i)):
                self.is_held = True
                miss = (offset - level) / self._rates[i]
                self.delay = where(abs(miss) <= watch.reach, miss, self.delay)
        self.piles_up |= self.firings > rules.MOST_FIRINGS
        with code.when(has_fired.value):
            self.firings += 1.0
            if self._errors is not None:
                self._errors.delay(self._level_errors, self._delay_by_error, self._field.slopes)
            for i in code.range(lanes.d, unrolled=1):
                lanes.y[i] += self.delay * or_zero(self._field.slopes.values[i])
            if self._passage.moves:
                self._fire_in_turn()
            elif self._effect is not None:
                self._make_changes()
            if self._effect is not None:
                code.call(self._set_off)

    def after_jumps(self) -> None:
        """Fire what the jumps, or a switch in a level, have set off."""
        self.time, self.delay = self._lanes.opening, 0.0
        self._fires.assign(0.0)
        self.code.call(self._set_off)

    def renew_watch(self) -> None:
        """A level that is still at zero goes where its rate takes it. See `Firing.next_watch`."""
        watch = self._watch
        self.time = self._lanes.opening
        self.code.call(self._read)
        for i in self.code.range(watch.count, unrolled=1):
            level, rate, noise = watch.function.results[i], self._rates[i], self._noise[i]
            heading, side = watch.headings[i], self._sides[i]
            is_moving = abs(rate) > rules.AT_REST * abs(self._old_rates[i])
            is_at_zero = abs(level) <= self._bands[i] + noise
            # A level that has crossed with no slope has not been brought to rest.
            if_still = where(equal(self._old_rates[i], 0.0), heading, -heading)
            decided = where(is_at_zero, where(is_moving, sign(rate), if_still), sign(level))
            side = where(watch.matches(i, heading) | equal(side, 0.0), decided, side)
            least = noise + rules.NOISE_IN_ROUNDINGS * self._lanes.eps * abs(level) + TINY**0.5
            agrees = ~(side * level <= least) | equal(side, 0.0)
            watch.levels[i] = where(agrees, level, side * least)
            watch.offsets[i] = where(agrees, 0.0, level - side * least)
            watch.headings[i] = 0.0
        watch.aim = math.inf

    def _fire_in_turn(self) -> None:
        """Make the changes in the order listed, each at its own lag."""
        code, fires = self.code, self._fires
        kept = code.scratch(len(fires))
        kept.assign(fires)
        for i in code.range(len(fires), unrolled=1):
            with code.when(kept[i] > 0):
                self._crossings.wait_for(i)
                if self._effect is not None:
                    fires.assign(0.0)
                    fires[i] = 1.0
                    self._make_changes()
        fires.assign(kept)

    def _set_off(self) -> None:
        """Fire the events whose levels a change has carried across zero, round after round."""
        code, watch = self.code, self._watch
        goes_on, rounds = code.local(True), code.local(watch.count + 1)
        with code.loop(lambda: goes_on.value & (rounds.value > 0)):
            self._lanes.set_point(self.time)
            watch.read_levels()
            goes_on.value, was_held = False, self.is_held
            for i in code.range(watch.count, unrolled=1):
                side = self._sides[i]
                is_carried = (side * watch.function.results[i] < -self._bands[i]) & ~was_held
                # No event is set off by its own change.
                fires = is_carried & watch.matches(i, -side) & equal(self._fires[i], 0.0)
                self._fires[i], self._sides[i] = flag(fires), where(is_carried, -side, side)
                self.is_held |= fires & self._stops(i)
                goes_on.value |= fires
            if self._effect is not None:
                with code.when(goes_on.value):
                    self._make_changes()
            rounds.value -= 1
        self.piles_up |= goes_on.value

    def _delay_by_error(self) -> Value:
        """At a crossing that only grazes, the first order says nothing."""
        delay = self.code.local(0.0)
        for i in self.code.range(self._watch.count, unrolled=1):
            own = -self._level_errors.results[i] / self._rates[i]
            counts = (self._fires[i] > 0) & (abs(own) <= self._watch.reach)
            delay.value = where(counts, own, delay.value)
        return delay.value

    def _make_changes(self) -> None:
        assert self._effect is not None
        self._lanes.set_point(self._lanes.t + self.delay + self._passage.lag)
        if self._errors is not None:
            self._errors.change(self._effect_errors)
        self._apply_effect(is_event=True)

    def _read(self) -> None:
        """Find the slopes, the levels, their rates and their noise."""
        code, lanes, (dt, dy), changes = (
            self.code,
            self._lanes,
            self._direction,
            self._change.results,
        )
        lanes.set_point(self.time)
        self._field()
        dt[0] = lanes.settings.pace
        for i in code.range(lanes.d, unrolled=1):
            dy[i] = or_zero(self._field.slopes[i])
        lanes.set_point(self.time)
        self._change()
        self._rates.assign(changes)
        dt[0], weight_of = 0.0, unequal_weights(lanes)
        for i in code.range(lanes.d, unrolled=1):
            dy[i] = lanes.y[i] * weight_of(i)
        self._change()
        for i in code.range(len(changes), unrolled=1):
            of_time = rules.NOISE_IN_NUDGES * lanes.nudge(lanes.t) * abs(self._rates[i])
            self._noise[i] = or_zero(
                rules.NOISE_IN_ROUNDINGS * lanes.eps * abs(changes[i]) + of_time
            )
        self._watch.read_levels()

    def _stops(self, i: Value) -> Value:
        stops = [float(event.stops) for event in self._lanes.functions.ode.events]
        return self.code.constants(stops, Kind.REAL)(i) > 0


def _effect(ode: Ode, t: Any, y: Any, fires: Any, inputs: Any) -> Any:
    return ode.effect(fires > 0, t, y, inputs)
