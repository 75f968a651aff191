"""End a solve that has no last time, once its state has come to rest.

A small change proves nothing, since a slower process may still be under way. So a state is at rest
only if it has moved no more than rounding could have moved it, over a window that is most of the
time so far and very many of the fastest time constants. Long Rosenbrock steps cross that window in
a few strides.

To a derivative this is a solve like any other, in either mode and with conserved totals too. That
is why a likelihood uses it: it needs no kernel beside the one for its other solves. The search in
`solvers/settling/` is slower to compile, but also knows periods, infusions and running totals.
"""

from __future__ import annotations

import numpy as np

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import Value, larger, smaller, where
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.lanes import Lanes, first_that_holds
from pnup_ppl.solvers.native_loop.linear import LinearSystems

NEVER = 1e30
"""This stands for the last time. It is finite, also in float32, so that differences of it are."""

# These constants were chosen by judgement. tests/solvers/test_resting.py holds the states and the
# derivatives that they give to closed forms.
_GROWTH = 4
"""A window ends once the time since t0 has grown by this factor."""
_LEAST_TIME_CONSTANTS = 1e8
"""A state that starts at rest shows nothing of how long its derivatives take to settle. Over so
many time constants, rounding moves a conserved total by at most 2e-8."""
_MOST_TIME_CONSTANTS = 1e15
_DRIFT = 32 * float(np.finfo(np.float64).eps)
"""The share of a state by which rounding may move it in one time constant."""
_MOST_DRIFT = 1e-3
_LEAST_DRIFT = 1e-9
"""This is allowed in any case, since a system with no time constant has no other allowance."""


class Resting:
    opened = Variable()
    """When the present window began."""

    def __init__(self, lanes: Lanes, tolerance: Tolerance, systems: LinearSystems) -> None:
        self._lanes, self.code = lanes, lanes.code
        self._tolerance, self._systems = tolerance, systems
        self._earlier = self.code.array(lanes.d)

    def start(self) -> None:
        self.opened = self._lanes.settings.t0
        self._earlier.assign(self._lanes.y.values)

    def after_step(self) -> None:
        """No window ends before the other outputs and the jumps are done."""
        lanes, settings = self._lanes, self._lanes.settings
        elapsed, is_last = lanes.t - settings.t0, lanes.t >= settings.end
        is_due = (elapsed >= _GROWTH * (self.opened - settings.t0)) & ~lanes.at_break
        is_due &= (elapsed > settings.span) & (lanes.stop >= settings.end)
        with self.code.when((settings.end >= NEVER / 2) & (is_due | is_last)):
            self.code.call(self._judge_window)

    def _judge_window(self) -> None:
        code, lanes = self.code, self._lanes
        moved = code.local(0.0)
        for i in code.range(lanes.d, unrolled=1):
            y = lanes.y.values[i]
            change = abs(y - self._earlier[i]) / self._tolerance.at_rest(i)
            moved.value = larger(change * lanes.settings.rtol, moved.value)
            self._earlier[i] = y
        length: Value = where(lanes.is_stiff, self._systems.rate * (lanes.t - self.opened), 0.0)
        is_still = moved.value <= smaller(_LEAST_DRIFT + _DRIFT * length, _MOST_DRIFT)
        is_last = lanes.t >= lanes.settings.end
        outcomes = [
            (is_still & ((length >= _LEAST_TIME_CONSTANTS) | is_last), Status.SOLVED),
            ((length >= _MOST_TIME_CONSTANTS) | is_last, Status.NOT_SETTLED),
        ]
        lanes.status = first_that_holds(outcomes, lanes.status)
        self.opened = lanes.t
