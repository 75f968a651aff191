"""The slope of the solution: the user's field in increasing time, with any infusions."""

from __future__ import annotations

from pnup_ppl.native.graph import where
from pnup_ppl.solvers.native_loop.choices import FIELD, Choices
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.functions import Lowered
from pnup_ppl.solvers.native_loop.jacobians import Differentiable
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.sliding import Sliding


class Field:
    """Calling it evaluates the slope at the functions' present arguments, into `slopes`."""

    def __init__(
        self, lanes: Lanes, choices: Choices, tolerance: Tolerance, *, direction: int
    ) -> None:
        self._lanes, self._code, self._ode = lanes, lanes.code, lanes.functions.ode
        self._choices, self._tolerance = choices, tolerance
        self.direction = direction
        self.function = choices.routine(FIELD)
        self.differentiable = Differentiable(
            self.function, choices.of(FIELD), choices.point, self._ode.field_program
        )
        self.slopes = self.function.results
        self.dosed = sorted(set(self._ode.dosed))
        self.inflow = lanes.functions.argument(len(self.dosed), is_masked=True)
        """The rate of the infusions into each state that can be dosed."""
        self.sliding = Sliding.if_possible(lanes, choices, self.slopes, self._of_one_side)
        self.may_be_mended = self._ode.has_roots or choices.held[FIELD].count > 0

    def __call__(self) -> None:
        self._code.call(self._write)

    def inline(self) -> None:
        """Do the same without a call, if the field is so small that the call would show."""
        if isinstance(self.function, Lowered) and self.function.is_small and not self.may_be_mended:
            self._write()
        else:
            self()

    def _write(self) -> None:
        if self.sliding is None:
            self._within_domain()
        else:
            self._of_one_side()
            self.sliding.blend()

    def _of_one_side(self) -> None:
        self._code.call(self._within_domain)

    def _within_domain(self) -> None:
        """Read a state just below zero as zero, where its root makes the field NaN."""
        code, lanes, y = self._code, self._lanes, self._lanes.functions.y
        self.function()
        if self._ode.has_roots:
            with code.when(~lanes.all_finite(self.slopes)):
                for i in code.range(lanes.d, unrolled=1):
                    is_near = (y[i] < 0) & (y[i] > -self._tolerance.margin(i))
                    y[i] = where(code.mask & is_near, 0.0, y[i])
                self.function()
        self._choices.mend(FIELD, self.function, self.function)
        if self.direction < 0:
            for i in code.range(lanes.d):
                self.slopes[i] = -self.slopes[i]
        for number, place in enumerate(self.dosed):
            self.slopes[place] += self.inflow[number]
