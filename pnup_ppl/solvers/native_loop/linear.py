"""The linear systems of a Rosenbrock step, (I − factor·J)·x = b.

Most models never need them. So the loop calls them as hooks, which are compiled when the first node
proves stiff. `elimination.py` plans the decomposition.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pnup_ppl.native.arrays import Array, Variable
from pnup_ppl.native.graph import Kind, Value, larger, or_zero
from pnup_ppl.native.jets import Part
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Service, Workspace
from pnup_ppl.solvers.native_loop.elimination import Plan, plan_elimination
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Lowered
from pnup_ppl.solvers.native_loop.jacobians import Jacobian, differentiate, indices
from pnup_ppl.solvers.native_loop.lanes import Lanes, flag
from pnup_ppl.system import inspection
from pnup_ppl.system.ode import Ode

FACTORISE, SOLVE, SOLVE_TRANSPOSED = "factorise", "solve", "solve transposed"

SMALLEST_PIVOT = 1e-3
"""A step with a smaller pivot is rejected, because the plan cannot exchange rows to avoid it.

The pivots do not depend on the states' units, and all tend to 1 as the step shrinks, so a shorter
step always mends them. The value is by judgement: such a pivot costs three digits.
"""

_MOST_UNROLLED = 1000
"""So many operations of a solve are written out, and more are read from a table. By judgement:
written out they run about twice as fast, but their time to compile grows faster than linearly.
A decomposition runs only once in a step, and gets a third of that."""


_MAX_STIFF_STATES = 2048
"""A larger system has only the explicit method. By judgement: its pattern takes d² flags for every
array in f, and a dense Jacobian 32 MiB for every node."""


def has_stiff_method(ode: Ode) -> bool:
    return ode.size <= _MAX_STIFF_STATES and inspection.has_forward_derivative(ode.field_program)


class LinearSystems:
    factor = Variable()
    is_wanted = Variable()
    is_sound = Variable()
    rate = Variable()
    """The largest size on the Jacobian's diagonal, which does not depend on the states' units."""
    is_prepared = Variable(Kind.TRUTH)
    """Whether the invariant parts of the Jacobian have been computed for these nodes."""

    def __init__(self, lanes: Lanes, field: Field, *, tells_rate: bool) -> None:
        self._lanes, self.code, self._functions = lanes, lanes.code, lanes.functions
        self._tells_rate = tells_rate
        self._field = field
        self.vector = self.code.scratch(lanes.d, carried=True)
        """It holds b before a solve, and x after it."""
        self.drift = (
            self.code.scratch(lanes.d, carried=True) if self._functions.ode.reads_time else None
        )
        """∂f/∂t, if the field reads the time."""
        self.may_pause = not isinstance(field.function, Lowered)
        """Whether the loop must allow for hooks that pause. Compiling them may change this."""

    def start(self) -> None:
        self.is_prepared = False

    def factorise(self, factor: Value) -> None:
        """Decompose the matrix at the functions' present arguments."""
        self.factor = factor * self._lanes.direction
        LinearSystems.is_wanted.cell(self).unmasked()[0] = flag(self.code.mask)
        self.code.call_hook(FACTORISE, may_pause=self.may_pause)

    def solve(self) -> None:
        self.code.call_hook(SOLVE, may_pause=self.may_pause)

    def solve_transposed(self) -> None:
        """This works on the values alone."""
        self.code.call_hook(SOLVE_TRANSPOSED, may_pause=self.may_pause)

    def compile(self) -> Callable[[], dict[str, Any]]:
        """Return a function that gives the hooks and services for one workspace."""
        invariants = self._functions.new_invariants()
        jacobian = differentiate(
            self._functions, self._field.differentiable, invariants, in_time=self.drift is not None
        )
        plan = plan_elimination(jacobian.pattern)
        solver = _Lapack(self, jacobian) if plan is None else _Sparse(self, jacobian, plan)

        def factorise() -> None:
            with self.code.when(~self.is_prepared):
                self.code.call(invariants.prepare)
                self.is_prepared = True
            with self.code.where(self.is_wanted > 0):
                jacobian.function()
            self._tidy(jacobian.function.results)
            if self._tells_rate:
                self._measure_rate(jacobian)
            solver.decompose()

        routines = {FACTORISE: factorise, SOLVE: solver.solve}
        if self.code.has_adjoints:
            routines[SOLVE_TRANSPOSED] = solver.solve_transposed
        hooks = {
            name: compile_text(self.code.module(x, is_hook=True)) for name, x in routines.items()
        }
        self.may_pause |= plan is None or not isinstance(jacobian.function, Lowered)
        return lambda: hooks | solver.services()

    def _measure_rate(self, jacobian: Jacobian) -> None:
        rows, columns = np.nonzero(jacobian.pattern)
        diagonal, largest = np.flatnonzero(rows == columns), self.code.local(0.0)
        if diagonal.size:
            place_of = indices(self.code, diagonal)
            for k in self.code.range(len(diagonal), unrolled=1):
                entry = jacobian.function.results.values[place_of(k)]
                largest.value = larger(abs(entry), largest.value)
        self.rate = largest.value

    def _tidy(self, results: Array) -> None:
        code, d = self.code, self._lanes.d
        if self._field.may_be_mended:
            # A root has an infinite slope at zero. The error control copes with a finite one.
            for i in code.range(len(results), unrolled=1):
                results[i] = or_zero(results[i])
        if self.drift is not None:
            pace = self._lanes.settings.pace * self._lanes.direction
            for i in code.range(d, unrolled=1):
                self.drift[i] = pace * results[i + (len(results) - d)]


class _Sparse:
    """L·U·D, where L and U have ones on their diagonals. The inverse pivots stand for D."""

    def __init__(self, systems: LinearSystems, jacobian: Jacobian, plan: Plan) -> None:
        self._systems, self._code = systems, systems.code
        self._jacobian, self._plan = jacobian, plan
        self._d = len(systems.vector)
        self._entries = self._code.scratch(len(plan.rows), carried=True)

    def services(self) -> dict[str, Service]:
        return {}

    def decompose(self) -> None:
        code, entries, plan, d = self._code, self._entries, self._plan, self._d
        unrolled = self._unrolled(3 * (len(entries) + len(plan.updates)))
        places = np.zeros((d, d), int)
        places[plan.rows, plan.columns] = np.arange(len(entries))
        place_of, factor = self._indices(places[self._jacobian.pattern]), self._systems.factor
        entries.part(0, d).assign(1.0)
        entries.part(d, len(entries) - d).assign(0.0)
        for k in code.range(int(self._jacobian.pattern.sum()), unrolled=unrolled):
            entries[place_of(k)] -= factor * self._jacobian.function.results[k]

        # The updates come pivot by pivot. A pivot that has none can wait until the end.
        pivots = list(dict.fromkeys([*plan.updates[:, 3].tolist(), *range(d)]))
        counts = np.bincount(plan.updates[:, 3], minlength=d)[pivots]
        pivot_of, count_of, first_of = map(
            self._indices, (pivots, counts, counts.cumsum() - counts)
        )
        changed, lower, upper = (self._indices(plan.updates[:, i]) for i in range(3))
        largest = code.local(0.0)
        for number in code.range(d, unrolled=unrolled):
            entries[pivot_of(number)] = inverse = 1.0 / entries[pivot_of(number)]
            largest.value = larger(abs(inverse), largest.value)
            for k in code.range(count_of(number), unrolled=unrolled):
                update = first_of(number) + k
                entries[changed(update)] -= (
                    entries[lower(update)] * inverse * entries[upper(update)]
                )
        column_of = self._indices(plan.columns[d:])
        for k in code.range(len(entries) - d, unrolled=unrolled):
            entries[k + d] *= entries[column_of(k)]
        self._systems.is_sound = flag(largest.value < 1 / SMALLEST_PIVOT)

    def solve(self) -> None:
        code, entries, d, x = self._code, self._entries, self._d, self._systems.vector
        unrolled = self._unrolled(len(entries))
        row_of, column_of = (
            self._indices(self._plan.rows[d:]),
            self._indices(self._plan.columns[d:]),
        )
        for k in code.range(len(entries) - d, unrolled=unrolled):
            x[row_of(k)] -= entries[k + d] * x[column_of(k)]
        for i in code.range(d, unrolled=unrolled):
            x[i] *= entries[i]

    def solve_transposed(self) -> None:
        """Make the same substitutions in reverse, with rows and columns exchanged."""
        code, entries, d, x = self._code, self._entries.values, self._d, self._systems.vector.values
        unrolled, last = self._unrolled(len(entries)), len(entries) - 1
        row_of, column_of = (self._indices(x[::-1]) for x in (self._plan.rows, self._plan.columns))
        for i in code.range(d, unrolled=unrolled):
            x[i] *= entries[i]
        for k in code.range(len(entries) - d, unrolled=unrolled):
            x[column_of(k)] -= entries[last - k] * x[row_of(k)]

    def _unrolled(self, operations: int) -> int:
        return _MOST_UNROLLED if operations * len(self._code.parts) <= _MOST_UNROLLED else 1

    def _indices(self, values: Any) -> Callable[[Value], Value]:
        return indices(self._code, values)


class _Lapack:
    """A decomposition with exchanges of rows, lane by lane, for a matrix too full for a plan."""

    def __init__(self, systems: LinearSystems, jacobian: Jacobian) -> None:
        self._systems, self._jacobian = systems, jacobian

    def decompose(self) -> None:
        self._systems.code.pause("decompose")
        self._systems.is_sound = 1.0

    def solve(self) -> None:
        self._systems.code.pause("solve densely")

    def solve_transposed(self) -> None:
        self._systems.code.pause("solve densely, transposed")

    def services(self) -> dict[str, Service]:
        systems, (pattern, function) = self._systems, self._jacobian
        parts, (rows, columns) = systems.code.parts, np.nonzero(pattern)
        factors: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

        def lanes(workspace: Workspace, is_waiting: np.ndarray) -> list[list[int]]:
            is_wanted = workspace[LinearSystems.is_wanted.cell(systems)][:, 0] > 0
            return np.argwhere(is_wanted & is_waiting[:, None]).tolist()

        def entries(workspace: Workspace, copy: int, lane: int, part: Part) -> np.ndarray:
            """Return one part of the jets of factor·J."""
            array = function.results.by_part()[parts.index(part)]
            factor = workspace[LinearSystems.factor.cell(systems)][copy, 0, lane]
            return factor * workspace[array][copy, : len(rows), lane]

        def decompose(workspace: Workspace, is_waiting: np.ndarray) -> None:
            for copy, lane in lanes(workspace, is_waiting):
                matrix = np.eye(len(pattern))
                matrix[pattern] -= entries(workspace, copy, lane, ())
                factors[copy, lane] = lapack.dgetrf(matrix)[:2]

        def solve(workspace: Workspace, is_waiting: np.ndarray, transposed: bool = False) -> None:
            """By the product rule, each part of x solves the same system with a further side."""
            for copy, lane in lanes(workspace, is_waiting):
                found: dict[Part, np.ndarray] = {}
                for part, array in zip(parts, systems.vector.by_part(), strict=True):
                    x = workspace[array][copy, :, lane]
                    for lower in (lower for lower in found if set(lower) < set(part)):
                        rest = tuple(i for i in part if i not in lower)
                        terms = entries(workspace, copy, lane, rest) * found[lower][columns]
                        x += np.bincount(rows, terms, len(x))
                    x[:] = found[part] = lapack.dgetrs(*factors[copy, lane], x, int(transposed))[0]

        return {
            "decompose": decompose,
            "solve densely": np.errstate(all="ignore")(solve),
            "solve densely, transposed": np.errstate(all="ignore")(
                functools.partial(solve, transposed=True)
            ),
        }
