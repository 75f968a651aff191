"""The gradient by a reverse pass, whose cost does not grow with the number of variables.

The derivative of a step's formula, at a fixed length, is that same formula for the sensitivities
(Hairer, Nørsett and Wanner, 1993, sections I.14 and II.6). The way back applies its transpose, from
the last step to the first, which makes it a discrete adjoint. Unlike the continuous adjoint, it
never solves the ODE backward in time, where a decay would be unstable.

The steps must suit the derivative too. So the way forward carries a column along a random
direction, the *probe*. Almost surely it excites every motion, and moves every break, that any
variable does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.graph import Value, dot, equal, sign, where
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.native_loop import rosenbrock
from pnup_ppl.solvers.native_loop.choices import FIELD, Choices
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Function, along
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.linear import LinearSystems
from pnup_ppl.solvers.native_loop.outputs import Outputs
from pnup_ppl.solvers.native_loop.passage import Passage
from pnup_ppl.solvers.native_loop.runge_kutta import QUARTIC_WEIGHTS, STAGE_WEIGHTS

_STAGES = 6
"""Either formula keeps so many arrays of a step."""
_LARGEST_ADJOINT = 1e150
"""A fast state that rests at zero, and that no variable moves, limits no step. Its adjoint is then
unstable. That meets only factors of zero, which does no harm as long as it stays finite."""


def numbers_of_a_step(states: int, choices: int) -> int:
    """Return about how many a step leaves on the tape."""
    return (_STAGES + 1) * states + choices + 8


class WayBack:
    """One kernel serves both ways, so that a replay is sure to take the very same steps.

    A call that `goes_back` reads "cotangents", and writes those of each carried table.
    """

    def __init__(
        self,
        lanes: Lanes,
        choices: Choices,
        field: Field,
        systems: LinearSystems | None,
        passage: Passage,
        outputs: Outputs,
    ) -> None:
        self._lanes, self.code, self._field, self._systems = lanes, lanes.code, field, systems
        self._passage, self._outputs = passage, outputs
        code, functions, recorder = lanes.code, lanes.functions, lanes.tape.recorder
        self.kept = [code.scratch(lanes.d) for _ in range(_STAGES)]
        self._of_stages = [code.scratch(lanes.d) for _ in range(_STAGES + 1)]
        self._of_start = lanes.new_y.adjoint

        times = [Lanes.t, Lanes.h, *([Lanes.opening, Lanes.stop] if lanes.has_breaks else [])]
        step = [*(x.cell(lanes) for x in times), *field.memory, *self.kept]
        self._record_explicit = recorder(self._explicit_step, *step)
        self._record_cut = recorder(self._cut, Lanes.share.cell(lanes))
        self.record_restart = recorder(
            self._restart, Lanes.opening.cell(lanes), lanes.y, *field.memory
        )
        if systems is not None:
            self._record_stiff = recorder(self._stiff_step, lanes.y, *step)
            self._direction = functions.argument(), functions.argument(lanes.d)
            self._change_of_field = functions.of(
                along(choices.of(FIELD)),
                *self._direction,
                *choices.point,
                derivatives=field.derivatives,
            )

    @property
    def goes_back(self) -> Value:
        return self._lanes.settings.goes_back > 0

    def record_step(self, is_stiff: Value) -> None:
        code = self.code
        with code.when(~is_stiff):
            self._record_explicit()
        if self._systems is not None:
            with code.when(is_stiff):
                self._record_stiff()
        if self._lanes.has_breaks:
            with code.when(self._lanes.share < 1):
                self._record_cut()

    def close_tape(self, number: Value) -> None:
        """`number` is that of the first output after the steps. A failed node has no gradient."""
        lanes = self._lanes
        has_failed = lanes.status >= Status.DIVERGED.value
        lanes.tape.close(
            where(has_failed, 0, lanes.tape.position),
            where(has_failed, self._outputs.number, number),
        )

    def start(self, others: Sequence[Array]) -> None:
        """Begin at the last state. The `others` have adjoints to clear too."""
        lanes, functions = self._lanes, self._lanes.functions
        arrays = [lanes.y, lanes.slope, lanes.new_y, *lanes.terms, self._field.inflow, *others]
        for array in (*arrays, *functions.variables.values()):
            if array.stride is not None:
                array.adjoint.assign(0.0)
        functions.pullbacks.start()
        self._passage.lag_adjoint[0] = 0.0
        self._outputs.go_back_through_last(lanes.tape.open())
        lanes.status = float(Status.SOLVED)

    def after_round(self) -> None:
        """In a replay, stop once the ring holds what the way back needs next."""
        lanes = self._lanes
        with self.code.when(self.goes_back & lanes.is_active):
            lanes.status = where(lanes.tape.has_caught_up, float(Status.SOLVED), lanes.status)
            with self.code.where(lanes.is_active):
                lanes.tape.leave_checkpoint()

    def go_on(self, begin: Callable[[], None]) -> None:
        """Go back as far as the ring reaches. A lane that needs a replay is then active again."""
        tape = self._lanes.tape
        tape.go_back()
        with self.code.when(~tape.is_at_start):
            tape.rewind(begin)

    def finish(self, initial: Function, others: Sequence[Array]) -> None:
        """The adjoints of the `others` belong to the initial state too."""
        code, lanes, functions = self.code, self._lanes, self._lanes.functions
        for array in filter(len, others):
            lanes.y.adjoint.add(array.adjoint)
        with code.when(lanes.settings.is_y0_given > 0):
            lanes.table("y0", lanes.d).add_cotangents(lanes.y.adjoint)
        with code.when(equal(lanes.settings.is_y0_given, 0.0)):
            initial.results.adjoint.assign(lanes.y.adjoint)
            initial.pull_back()
        self._passage.go_back_to_start()
        functions.pullbacks.finish()
        for name, array in functions.variables.items():
            if array.stride is not None:
                lanes.table(name, len(array)).add_cotangents(array.adjoint)

    def _restart(self) -> None:
        lanes = self._lanes
        lanes.set_point(lanes.opening)
        self._field.slopes.adjoint.assign(lanes.slope.adjoint)
        self._field.pull_back()
        lanes.y.adjoint.add(lanes.functions.y.adjoint)
        lanes.slope.adjoint.assign(0.0)
        self._passage.lag_adjoint[0] = 0.0

    def _cut(self) -> None:
        lanes = self._lanes
        for i in self.code.range(lanes.d, unrolled=1):
            lanes.curve_back(i, lanes.share, lanes.y.adjoint[i])
            lanes.y.adjoint[i] = 0.0

    def _explicit_step(self) -> None:
        """The last stage is the slope that the next step starts from."""
        code, lanes, h, slopes = self.code, self._lanes, self._lanes.h, self._of_stages
        point, of_end = lanes.functions.y, lanes.y.adjoint
        for i in code.range(lanes.d):
            change, quadratic, cubic, quartic = self._take_terms(i)
            quadratic -= cubic
            change += cubic - quadratic
            others = {0: h * quadratic, _STAGES: lanes.slope.adjoint[i] - h * cubic}
            for j, weight in enumerate(QUARTIC_WEIGHTS):
                slopes[j][i] = (h * weight) * quartic + others.get(j, 0.0)
            of_end[i] += change
            self._of_start[i] -= change

        for number, weights in reversed(list(enumerate(STAGE_WEIGHTS))):
            lanes.set_share(min(sum(weights), 1.0))
            point.values.assign(self.kept[number])
            self._field.slopes.adjoint.assign(slopes[number + 1])
            self._field.pull_back()
            for i in code.range(lanes.d):
                cotangent = point.adjoint[i] + (of_end[i] if number == _STAGES - 1 else 0.0)
                self._of_start[i] += cotangent
                for j, weight in enumerate(weights):
                    slopes[j][i] += (h * weight) * cotangent
        lanes.slope.adjoint.assign(slopes[0])
        self._arrive_at_start()

    def _stiff_step(self) -> None:
        """The matrix of the stages depends on y and on the variables too."""
        code, lanes, h, systems = self.code, self._lanes, self._lanes.h, self._systems
        assert systems is not None
        point, x, stages = lanes.functions.y, systems.vector.values, self._of_stages
        for i in code.range(lanes.d, unrolled=1):
            change, quadratic, cubic, _ = self._take_terms(i)
            self._of_start[i] += lanes.y.adjoint[i]
            terms = change + lanes.y.adjoint[i], quadratic, cubic
            for j in range(_STAGES):
                weights = rosenbrock.CHANGE[j], rosenbrock.QUADRATIC[j], rosenbrock.CUBIC[j]
                stages[j][i] = dot(weights, terms)
        lanes.set_share(0.0)
        point.assign(lanes.y)
        systems.factorise(rosenbrock.GAMMA * h)

        for number in reversed(range(_STAGES)):
            x.assign(stages[number])
            systems.solve_transposed()
            for i in code.range(lanes.d, unrolled=1):
                earlier = [stage[i] for stage in self.kept[:number]]
                point.values[i] = lanes.y[i] + dot(
                    rosenbrock.POINT_WEIGHTS[number, :number], earlier
                )
                self._field.slopes.adjoint[i] = cotangent = (rosenbrock.GAMMA * h) * x[i]
                self._change_of_field.results.adjoint[i] = cotangent * lanes.direction
            lanes.set_share(float(rosenbrock.TIME_SHARES[number]))
            self._field.pull_back()
            for i in code.range(lanes.d, unrolled=1):
                for j in range(number):
                    both = (
                        rosenbrock.POINT_WEIGHTS[number, j],
                        rosenbrock.GAMMA * rosenbrock.SIDE_WEIGHTS[number, j],
                    )
                    stages[j][i] += dot(both, [point.adjoint[i], x[i]])
                point.values[i], self._direction[1][i] = lanes.y[i], self.kept[number][i]
            self._direction[0][0] = (
                float(rosenbrock.DRIFT_WEIGHTS[number]) * h * lanes.settings.pace
            )
            lanes.set_share(0.0)
            self._change_of_field.pull_back()
            self._of_start.add(point.adjoint)
        lanes.slope.adjoint.assign(0.0)
        self._arrive_at_start()

    def _take_terms(self, i: Value) -> list[Value]:
        """Return the adjoints of the step's terms, and clear them for the one before."""
        found = [term.adjoint[i] for term in self._lanes.terms]
        for term in self._lanes.terms:
            term.adjoint[i] = 0.0
        return found

    def _arrive_at_start(self) -> None:
        lanes = self._lanes
        for i in self.code.range(lanes.d):
            lanes.y.adjoint[i], self._of_start[i] = _capped(self._of_start[i]), 0.0
            lanes.slope.adjoint[i] = _capped(lanes.slope.adjoint[i])


def _capped(adjoint: Value) -> Value:
    return where(abs(adjoint) > _LARGEST_ADJOINT, sign(adjoint) * _LARGEST_ADJOINT, adjoint)
