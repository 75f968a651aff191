"""The linear systems of a Rosenbrock step, (I − factor·J)·x = b.

Most models never need them. So the loop calls them as hooks, which are compiled when the first node
proves stiff. `scout/elimination.py` plans the decomposition.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pnup_ppl.native.code import Array, Variable
from pnup_ppl.native.graph import Kind, Value, larger
from pnup_ppl.native.machine import compile_text
from pnup_ppl.native.workspace import Service, Workspace
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.functions import Lowered
from pnup_ppl.solvers.native_loop.jacobians import Jacobian, differentiate, indices
from pnup_ppl.solvers.native_loop.lanes import Lanes, flag, or_zero
from pnup_ppl.solvers.scout.elimination import Plan, plan_elimination
from pnup_ppl.solvers.scout.linear import SMALLEST_PIVOT

FACTORISE, SOLVE = "factorise", "solve"
_DECOMPOSE, _SOLVE_DENSELY = "decompose", "solve densely"

_MOST_UNROLLED = 1000
"""So many operations of a solve are written out, and more are read from a table. By judgement:
written out they run about twice as fast, but their time to compile grows faster than linearly.
A decomposition runs only once in a step, and gets a third of that."""


class LinearSystems:
    factor = Variable()
    is_wanted = Variable()
    is_sound = Variable()
    is_prepared = Variable(Kind.TRUTH)
    """Whether the invariant parts of the Jacobian have been computed for these nodes."""

    def __init__(self, lanes: Lanes, field: Field) -> None:
        self._lanes, self.code, self._functions = lanes, lanes.code, lanes.functions
        self._field = field
        self.vector = self.code.scratch(lanes.d)
        """It holds b before a solve, and x after it."""
        self.drift = self.code.scratch(lanes.d) if self._functions.ode.reads_time else None
        """∂f/∂t, if the field reads the time."""
        self.may_pause = not isinstance(field.function, Lowered)
        """Whether the loop must allow for hooks that pause. Compiling them may change this."""

    def start(self) -> None:
        self.is_prepared = False

    def factorise(self, factor: Value) -> None:
        """Decompose the matrix at the functions' present arguments."""
        self.factor = factor * self._field.direction
        LinearSystems.is_wanted.cell(self).unmasked()[0] = flag(self.code.mask)
        self.code.call_hook(FACTORISE, may_pause=self.may_pause)

    def solve(self) -> None:
        self.code.call_hook(SOLVE, may_pause=self.may_pause)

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
            solver.decompose()

        factorising = compile_text(self.code.module(factorise, is_hook=True))
        solving = compile_text(self.code.module(solver.solve, is_hook=True))
        self.may_pause |= plan is None or not isinstance(jacobian.function, Lowered)
        return lambda: {FACTORISE: factorising, SOLVE: solving, **solver.services()}

    def _tidy(self, results: Array) -> None:
        code, d = self.code, self._lanes.d
        if self._field.may_be_mended:
            # A root has an infinite slope at zero. The error control copes with a finite one.
            for i in code.range(len(results), unrolled=1):
                results[i] = or_zero(results[i])
        if self.drift is not None:
            pace = self._lanes.settings.pace * self._field.direction
            for i in code.range(d, unrolled=1):
                self.drift[i] = pace * results[i + (len(results) - d)]


class _Sparse:
    """L·U·D as in `SparseFactors`, but with the inverse pivots in place of D."""

    def __init__(self, systems: LinearSystems, jacobian: Jacobian, plan: Plan) -> None:
        self._systems, self._code = systems, systems.code
        self._jacobian, self._plan = jacobian, plan
        self._d = len(systems.vector)
        self._entries = self._code.scratch(len(plan.rows))

    def services(self) -> dict[str, Service]:
        return {}

    def decompose(self) -> None:
        code, entries, plan, d = self._code, self._entries, self._plan, self._d
        is_small = len(entries) + len(plan.updates) <= _MOST_UNROLLED // 3
        unrolled = _MOST_UNROLLED if is_small else 1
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
        unrolled = _MOST_UNROLLED if len(entries) <= _MOST_UNROLLED else 1
        row_of, column_of = (
            self._indices(self._plan.rows[d:]),
            self._indices(self._plan.columns[d:]),
        )
        for k in code.range(len(entries) - d, unrolled=unrolled):
            x[row_of(k)] -= entries[k + d] * x[column_of(k)]
        for i in code.range(d, unrolled=unrolled):
            x[i] *= entries[i]

    def _indices(self, values: Any) -> Callable[[Value], Value]:
        return indices(self._code, values)


class _Lapack:
    """A decomposition with exchanges of rows, lane by lane, for a matrix too full for a plan."""

    def __init__(self, systems: LinearSystems, jacobian: Jacobian) -> None:
        self._systems, self._jacobian = systems, jacobian

    def decompose(self) -> None:
        self._systems.code.pause(_DECOMPOSE)
        self._systems.is_sound = 1.0

    def solve(self) -> None:
        self._systems.code.pause(_SOLVE_DENSELY)

    def services(self) -> dict[str, Service]:
        systems, (pattern, function) = self._systems, self._jacobian
        factors: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

        def lanes(workspace: Workspace, is_waiting: np.ndarray) -> list[list[int]]:
            is_wanted = workspace[LinearSystems.is_wanted.cell(systems)][:, 0] > 0
            return np.argwhere(is_wanted & is_waiting[:, None]).tolist()

        def decompose(workspace: Workspace, is_waiting: np.ndarray) -> None:
            entries = workspace[function.results][:, : pattern.sum()]
            factor = workspace[LinearSystems.factor.cell(systems)][:, 0]
            for copy, lane in lanes(workspace, is_waiting):
                matrix = np.eye(len(pattern))
                matrix[pattern] -= factor[copy, lane] * entries[copy, :, lane]
                factors[copy, lane] = lapack.dgetrf(matrix)[:2]

        def solve(workspace: Workspace, is_waiting: np.ndarray) -> None:
            x = workspace[systems.vector]
            for copy, lane in lanes(workspace, is_waiting):
                x[copy, :, lane] = lapack.dgetrs(*factors[copy, lane], x[copy, :, lane])[0]

        return {_DECOMPOSE: decompose, _SOLVE_DENSELY: solve}
