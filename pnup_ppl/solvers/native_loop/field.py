"""The slope of the solution: the user's field in increasing time, with any infusions."""

from __future__ import annotations

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.graph import Node, where
from pnup_ppl.solvers.native_loop.choices import FIELD, Choices
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.functions import Derivatives, Lowered
from pnup_ppl.solvers.native_loop.jacobians import Differentiable
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.sliding import Sliding


class Field:
    """Calling it evaluates the slope at the functions' present arguments, into `slopes`."""

    def __init__(self, lanes: Lanes, choices: Choices, tolerance: Tolerance) -> None:
        self._lanes, self._code, self._ode = lanes, lanes.code, lanes.functions.ode
        self._choices, self._tolerance = choices, tolerance
        self.may_be_mended = self._ode.has_roots or choices.held[FIELD].count > 0
        # A step's times have no derivatives, and to first order `Passage` needs none of the field.
        reads_lag = "origin" in lanes.carried or any(len(part) > 1 for part in self._code.parts)
        still = () if reads_lag else (lanes.functions.t,)
        self.derivatives = Derivatives(still, hides_nan=self.may_be_mended)
        self.function = choices.routine(FIELD, self.derivatives)
        self.differentiable = Differentiable(
            self.function,
            choices.of(FIELD),
            choices.point,
            self._ode.field_program,
            self.derivatives,
        )
        self.slopes = self.function.results
        self.dosed = sorted(set(self._ode.dosed))
        self.inflow = lanes.functions.argument(len(self.dosed), is_masked=True, carried=True)
        """The rate of the infusions into each state that can be dosed."""
        self.sliding = Sliding.if_possible(
            lanes, choices, self.slopes, self._of_one_side, self.derivatives
        )
        self.memory = [choices.values, self.inflow, *(self.sliding.memory if self.sliding else ())]
        """What it reads beside the time, the state and the variables."""

    def __call__(self) -> None:
        self._code.call(self._write)

    def inline(self) -> None:
        """Do the same without a call, if the field is so small that the call would show."""
        if isinstance(self.function, Lowered) and self.function.is_small and not self.may_be_mended:
            self._write()
        else:
            self()

    def pull_back(self) -> None:
        """Take the adjoint of the slopes back to that of the functions' y, and to the variables."""
        self._lanes.functions.y.adjoint.assign(0.0)
        if self.sliding is None:
            self._pull_back_one_side()
            return
        with self._code.when(~self.sliding.is_on):
            self._code.call(self._pull_back_one_side)
        with self._code.when(self.sliding.is_on):
            self._code.call(self._pull_back_sliding)

    def _pull_back_sliding(self) -> None:
        assert self.sliding is not None
        self()
        self.sliding.pull_back(self._pull_back_one_side)

    def _pull_back_one_side(self) -> None:
        for number, place in enumerate(self.dosed):
            self.inflow.adjoint[number] += self.slopes.adjoint[place]
        self._turn(self.slopes.adjoint)
        self.function.pull_back()

    def _turn(self, slopes: Array) -> None:
        direction = self._lanes.direction
        if isinstance(direction, Node) or direction < 0:
            for i in self._code.range(len(slopes)):
                slopes[i] *= direction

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
        self._turn(self.slopes)
        for number, place in enumerate(self.dosed):
            self.slopes[place] += self.inflow[number]
