"""The lag of a switch or an event, which happens where a level has a certain value.

By the implicit function theorem it comes later by −Δg / g′, where Δg is the change in the level and
g′ its rate along the solution. Each repetition of that step mends one more order of derivatives.
"""

from __future__ import annotations

import math

from pnup_ppl.native import jets
from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.derivatives import with_slopes_of
from pnup_ppl.native.graph import Kind, Node, Value, equal, is_finite, larger, unequal, where
from pnup_ppl.solvers.native_loop.choices import Choices
from pnup_ppl.solvers.native_loop.functions import Derivatives, Lowered, OfOde, along
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.passage import Passage

_SIDESTEP = 1e-6
_LEAST_NUDGES = 64
"""A level that has no slope at its crossing, or an infinite one, is read this share of the last
step before it, but so many nudges at least. By judgement: that is clear of rounding, and the lag
then errs by about that share."""


class Crossings:
    _index = Variable(Kind.WHOLE)
    _sidestep = Variable()
    _per_rate = Variable()

    def __init__(
        self, lanes: Lanes, choices: Choices, passage: Passage, levels: OfOde, *, of_events: bool
    ) -> None:
        self._lanes, self.code, self._passage, self._of_events = (
            lanes,
            lanes.code,
            passage,
            of_events,
        )
        functions = lanes.functions
        self._levels = functions.of(levels, *choices.point, derivatives=Derivatives())
        self._direction = functions.argument(), functions.argument(lanes.d)
        self._rates = functions.of(along(levels), *self._direction, *choices.point)
        passage.moves |= of_events or self._reads_variables()
        cells = Crossings._index.cell(self), Crossings._per_rate.cell(self)
        self._record = lanes.tape.recorder(self._go_back, *cells, *choices.point)

    def wait_for(self, i: Value) -> None:
        """Flow to the time at which one level has the value that it has now."""
        self._index = self.code.spread(i)
        self.code.call(self._wait)

    def _reads_variables(self) -> bool:
        if not isinstance(self._levels, Lowered):
            return True
        time = self._lanes.functions.nodes_of(self._lanes.functions.t)
        _, *derivatives = jets.expand(self._levels.graph, self.code.parts, still=time)
        return any(isinstance(x, Node) for values in derivatives for x in values)

    def _wait(self) -> None:
        code, lanes, passage = self.code, self._lanes, self._passage
        slopes = passage.slopes()
        self._direction[0][0] = lanes.settings.pace
        self._direction[1].assign(slopes)
        sidestep = larger(_SIDESTEP * lanes.h, _LEAST_NUDGES * lanes.nudge(lanes.t))
        rate, beside = self._rate(0.0), self._rate(sidestep)
        is_singular = (abs(beside) > 2 * abs(rate)) | ~is_finite(rate)
        rate, self._sidestep = where(is_singular, beside, rate), where(is_singular, sidestep, 0.0)
        self._per_rate = where(is_finite(1.0 / rate), 1.0 / rate, 0.0)

        for _ in code.range(passage.order, unrolled=1):
            self._set_point(self._sidestep)
            with passage.at_present_choices():
                self._levels()
                level = self._levels.results.by_lane(self._index)
                step = with_slopes_of(0.0, -self._per_rate * level)
                with code.when(lanes.has_derivative(step)):
                    self._record()
            if self._of_events:  # A level that leaps across zero hides its lag, so the solve fails.
                leaps = equal(self._per_rate, 0.0) & unequal(level, 0.0)
                lanes.y[0] = where(leaps, math.nan, lanes.y[0])
            with code.when(lanes.has_derivative(step)):
                passage.flow(step, slopes)

    def _rate(self, sidestep: Value) -> Value:
        self._set_point(sidestep)
        with self._passage.at_present_choices():
            self._rates()
        return self._rates.results.by_lane(self._index)

    def _set_point(self, sidestep: Value) -> None:
        lanes = self._lanes
        lanes.set_time(lanes.t + self._passage.lag - sidestep)
        for i in self.code.range(lanes.d, unrolled=1):
            lanes.functions.y[i] = lanes.y[i] - sidestep * self._direction[1][i]

    def _go_back(self) -> None:
        lanes, passage, weights = self._lanes, self._passage, self._levels.results.adjoint
        t, y = lanes.functions.t.adjoint, lanes.functions.y.adjoint
        for array in (weights, t, y):
            array.assign(0.0)
        weights.add_by_lane(self._index, -self._per_rate * passage.step_adjoint[0])
        self._levels.pull_back()
        lanes.y.adjoint.add(y)
        passage.lag_adjoint[0] += lanes.settings.pace * t[0]
