"""The two formulas for a step. `runge_kutta.py` and `rosenbrock.py` describe them."""

from __future__ import annotations

import math
from collections.abc import Sequence

from pnup_ppl.native.arrays import Array, Local
from pnup_ppl.native.graph import Value, dot, larger, where
from pnup_ppl.solvers.native_loop import rosenbrock
from pnup_ppl.solvers.native_loop.control import Estimates, Tolerance
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.linear import LinearSystems
from pnup_ppl.solvers.native_loop.runge_kutta import ERROR_WEIGHTS, QUARTIC_WEIGHTS, STAGE_WEIGHTS


def explicit_step(lanes: Lanes, field: Field, tolerance: Tolerance, kept: Sequence[Array]) -> None:
    """The points of the stages after the first are `kept`, if there are such arrays."""
    code, point, h = lanes.code, lanes.functions.y, lanes.h
    stages = [lanes.slope, *(code.scratch(lanes.d, carried=True) for _ in STAGE_WEIGHTS[1:])]
    gaps, largest = code.scratch(lanes.d, carried=True), code.local(0.0)
    for number, weights in enumerate(STAGE_WEIGHTS):
        for i in code.range(lanes.d):
            if number:
                stages[number][i] = field.slopes[i]
            # The latest slope comes last, so that only one operation waits for it.
            *earlier, latest = (stage[i] for stage in stages[: number + 1])
            y = lanes.y[i] + h * dot(weights[:-1], earlier) if earlier else lanes.y[i]
            y += (h * weights[-1]) * latest
            if weights is STAGE_WEIGHTS[-1]:
                gaps[i] = y - point[i]
                _set_end(lanes, i, y, largest)
            point[i] = y
            if kept:
                kept[number][i] = y
        lanes.set_share(min(sum(weights), 1.0))
        field.inline()

    def finish(i: Value) -> Estimates:
        slopes = [*(stage[i] for stage in stages), field.slopes[i]]
        change = lanes.new_y[i] - lanes.y[i]
        quadratic = h * slopes[0] - change
        cubic = change - h * slopes[-1] - quadratic
        _set_terms(lanes, i, [change, quadratic, cubic, h * dot(QUARTIC_WEIGHTS, slopes)])
        lanes.new_slope[i] = slopes[-1]
        error = h * dot(ERROR_WEIGHTS, slopes)
        return Estimates([error], gaps=(h * (slopes[-1] - slopes[-2]), gaps[i]))

    tolerance.judge(finish, largest.value)


def stiff_step(
    lanes: Lanes, field: Field, tolerance: Tolerance, systems: LinearSystems, kept: Sequence[Array]
) -> None:
    """The stages are `kept`, if there are such arrays."""
    code, point, h, x = lanes.code, lanes.functions.y, lanes.h, systems.vector
    count = len(rosenbrock.CHANGE)
    stages, largest = [code.scratch(lanes.d, carried=True) for _ in range(count)], code.local(0.0)
    for number, share in enumerate(rosenbrock.TIME_SHARES.tolist()):
        for i in code.range(lanes.d, unrolled=1):
            if number:
                stages[number - 1][i] = x[i]
                if kept:
                    kept[number - 1][i] = x[i]
            earlier = [stage[i] for stage in stages[:number]]
            point[i] = lanes.y[i] + dot(rosenbrock.POINT_WEIGHTS[number, :number], earlier)
            # The part of the right side that is known already waits where the solution will be.
            x[i] = dot(rosenbrock.GAMMA * rosenbrock.SIDE_WEIGHTS[number, :number], earlier)
            if number == count:
                tables = (rosenbrock.CHANGE, rosenbrock.QUADRATIC, rosenbrock.CUBIC)
                terms = [dot(weights, earlier) for weights in tables]
                _set_terms(lanes, i, [*terms, 0.0])
                _set_end(lanes, i, lanes.y[i] + terms[0], largest)
        lanes.set_share(share)
        field()
        if not number:
            systems.factorise(rosenbrock.GAMMA * h)
        drift_weight = float(rosenbrock.DRIFT_WEIGHTS[number])
        for i in code.range(lanes.d, unrolled=1):
            slope = field.slopes[i]
            if drift_weight and systems.drift is not None:
                slope += (drift_weight * h) * systems.drift[i]
            x[i] += (rosenbrock.GAMMA * h) * slope
        systems.solve()

    inverse = 1.0 / h
    code.compute(inverse)

    def finish(i: Value) -> Estimates:
        c0, c1, c2 = (term[i] for term in lanes.terms[:3])
        lanes.new_slope[i] = (c0 - c1 - c2) * inverse  # That of the interpolant.
        return Estimates([stages[-1][i], x[i]], gaps=())

    tolerance.judge(finish, largest.value)
    lanes.error = where(systems.is_sound > 0, lanes.error, math.inf)


def _set_end(lanes: Lanes, i: Value, y: Value, largest: Local) -> None:
    lanes.new_y[i] = y
    largest.value = larger(larger(abs(y), abs(lanes.y[i])), largest.value)


def _set_terms(lanes: Lanes, i: Value, terms: Sequence[Value]) -> None:
    for array, term in zip(lanes.terms, terms, strict=True):
        array[i] = term
