"""Keep a state on a threshold into which the field leads from both sides.

A depot that is filled slowly, and emptied quickly while it holds anything, stays empty. No choice
of the comparison is right then. The solution follows the mix of both sides' fields that keeps the
level still, as Filippov defined it:

    F = f + Σ αⱼ·(fⱼ − f),   with 0 ≤ αⱼ ≤ 1.

Here fⱼ is the field with the choices of group j undone. A *group* holds the switches that were
crossed together, such as the same comparison in two equations. Once an α has reached 0 or 1, the
level leaves its bound, and `switches.py` releases it.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator

import numpy as np

from pnup_ppl.native.arrays import Array, Variable
from pnup_ppl.native.derivatives import with_slopes_of
from pnup_ppl.native.graph import Kind, Value, equal, larger, or_zero, sign, unequal, where
from pnup_ppl.solvers.native_loop.choices import FIELD, Choices
from pnup_ppl.solvers.native_loop.functions import Derivatives, along
from pnup_ppl.solvers.native_loop.lanes import Lanes, clipped
from pnup_ppl.system import inspection

MOST_GROUPS = 32
"""With more at once, the others chatter until the steps run out. By judgement: each costs a further
evaluation of the field in every stage."""
_MOST_SWEEPS = 200
_ROUNDINGS = 16


class Sliding:
    is_on = Variable(Kind.TRUTH)

    @classmethod
    def if_possible(
        cls,
        lanes: Lanes,
        choices: Choices,
        slopes: Array,
        one_side: Callable[[], None],
        derivatives: Derivatives,
    ) -> Sliding | None:
        """`one_side` evaluates the field with the present choices, into `slopes`."""
        has_rates = all(map(inspection.has_forward_derivative, lanes.functions.ode.watched))
        if has_rates and choices.held[FIELD].may_slide.any():
            return cls(lanes, choices, slopes, one_side, derivatives)
        return None

    def __init__(
        self,
        lanes: Lanes,
        choices: Choices,
        slopes: Array,
        one_side: Callable[[], None],
        derivatives: Derivatives,
    ) -> None:
        self._lanes, self.code, self._choices = lanes, lanes.code, choices
        self._slopes, self._one_side = slopes, one_side
        functions, code = lanes.functions, lanes.code
        self._direction = functions.argument(), functions.argument(lanes.d, carried=True)
        self._rates = functions.of(
            along(choices.levels), *self._direction, *choices.point, derivatives=derivatives
        )
        self._rows = np.flatnonzero(choices.held[FIELD].may_slide).tolist()
        self._size = size = min(len(self._rows), MOST_GROUPS)
        self.headings = code.array(choices.count)
        """1 if a sliding level has last risen into its bound, −1 if it has fallen, and else 0."""
        self._groups = code.array(choices.count, Kind.WHOLE)
        self._is_used = code.array(size, Kind.TRUTH)
        self.memory = [self.headings, self._groups, self._is_used, Sliding.is_on.cell(self)]

        def room(length: int) -> Array:
            return code.scratch(length, carried=True).masked()

        self._shares, self._residuals, self._totals = room(size), room(size), room(size)
        self._matrix = room(size * size)
        """Row j tells how much the rate of each group changes with αⱼ."""
        self._base, self._steps = room(lanes.d).unmasked(), room(size * lanes.d)
        self._kept = code.scratch(choices.count)

    def start(self) -> None:
        self.headings.assign(0.0)
        self.count_groups()

    def count_groups(self) -> None:
        self.is_on = False
        for j in self.code.range(self._size, unrolled=1):
            self._is_used[j] = False
            for i in self._each_row():
                self._is_used[j] |= self._belongs(i, j)
            self.is_on |= self._is_used[j]

    def begin(self, entered: Callable[[Value], Value]) -> None:
        """Make a group of the switches whose levels move against the sign of `entered`."""
        code = self.code
        free = code.local(-1)
        for j in code.range(self._size, unrolled=1):
            free.value = where(self._is_used[j], free.value, code.spread(j))
        self._find_rates()
        for i in self._each_row():
            heading = sign(entered(i))
            with code.where((heading * self._rates.results[i] < 0) & (free.value >= 0)):
                self.headings[i], self._groups[i] = heading, free.value

    def blend(self) -> None:
        """Turn the slopes of the present choices into F."""
        with self.code.when(self.is_on):
            self.code.call(self._blend)

    def pull_back(self, one_side: Callable[[], None]) -> None:
        """Take the adjoint λ of F back, once F has been evaluated.

        The shares between 0 and 1 keep the rates R of their groups at zero. So the derivative is
        that of λ·F + ν·R at fixed shares, where the multipliers ν make this stationary in those.
        """
        code, d, size = self.code, self._lanes.d, self._size
        weights, multipliers = self._base.adjoint, self._totals.adjoint
        weights.assign(self._slopes.adjoint)
        self._find_multipliers(weights, multipliers)
        self._rates.results.adjoint.assign(0.0)
        for j in code.range(size, unrolled=1):
            for i in self._each_row():
                weight = where(self._belongs(i, j), multipliers[j] * self.headings[i], 0.0)
                self._rates.results.adjoint[i] += weight
        self._direction[1].assign(self._slopes)
        self._direction[1].adjoint.assign(0.0)
        self._rates.pull_back()
        weights.add(self._direction[1].adjoint)

        def of_side(share: Value) -> None:
            for i in code.range(d, unrolled=1):
                self._slopes.adjoint[i] = share * weights[i]
            code.call(one_side)

        rest = code.local(1.0)
        for j in code.range(size, unrolled=1):
            with code.when(self._is_used[j]), self._undone(j):
                rest.value -= self._shares[j]
                of_side(self._shares[j])
        of_side(rest.value)

    def _find_multipliers(self, weights: Array, multipliers: Array) -> None:
        code, d, size = self.code, self._lanes.d, self._size
        multipliers.assign(0.0)
        sweeps = code.local(float(_MOST_SWEEPS))
        with code.loop(lambda: sweeps.value > 0):
            has_moved = code.local(False)
            for j in code.range(size, unrolled=1):
                slope, old = code.local(0.0), multipliers[j]
                for i in code.range(d, unrolled=1):
                    slope.value += weights[i] * self._steps[j * d + i]
                for g in code.range(size, unrolled=1):
                    slope.value += self._matrix[j * size + g] * multipliers[g]
                is_free = (self._shares[j] > 0) & (self._shares[j] < 1)
                step = where(is_free, slope.value / self._matrix[j * size + j], 0.0)
                multipliers[j] = old - step
                has_moved.value |= abs(step) > _ROUNDINGS * self._lanes.eps * abs(old)
            sweeps.value = where(has_moved.value, sweeps.value - 1.0, 0.0)

    @contextlib.contextmanager
    def _undone(self, group: Value) -> Iterator[None]:
        """Let the functions read the choices that held before a group was crossed."""
        values = self._choices.values
        self._kept.assign(values)
        for i in self._each_row():
            values[i] -= where(self._belongs(i, group), self.headings[i], 0.0)
        yield
        values.assign(self._kept)

    def _blend(self) -> None:
        code, d, size = self.code, self._lanes.d, self._size
        self._base.assign(self._slopes)
        code.call(self._total_rates)
        self._residuals.assign(self._totals)
        self._matrix.assign(0.0)
        self._steps.assign(0.0)
        for j in code.range(size, unrolled=1):
            with code.when(self._is_used[j]):
                with self._undone(j):
                    self._one_side()
                for i in code.range(d, unrolled=1):
                    self._steps[j * d + i] = self._slopes[i] - self._base[i]
                code.call(self._total_rates)
                for g in code.range(size, unrolled=1):
                    self._matrix[j * size + g] = self._totals[g] - self._residuals[g]
        self._find_shares()

        for i in code.range(d, unrolled=1):
            slope, scale = code.local(self._base[i], carried=True), code.local(abs(self._base[i]))
            for j in code.range(size, unrolled=1):
                term = self._shares[j] * self._steps[j * d + i]
                slope.value += term
                scale.value += abs(term)
            is_still = abs(slope.value) <= _ROUNDINGS * self._lanes.eps * scale.value
            mixed = where(is_still & (scale.value < math.inf), 0.0, slope.value)
            self._slopes[i] = where(code.mask, with_slopes_of(mixed, slope.value), self._base[i])

    def _find_shares(self) -> None:
        """Sweep over the groups by the projected Gauss–Seidel method."""
        code, size = self.code, self._size
        self._shares.assign(0.0)
        sweeps = code.local(float(_MOST_SWEEPS))
        with code.loop(lambda: sweeps.value > 0):
            moved = code.local(0.0)
            for j in code.range(size, unrolled=1):
                old, residual, pull = (
                    self._shares[j],
                    self._residuals[j],
                    self._matrix[j * size + j],
                )
                stilling = clipped(old - residual / pull, 0.0, 1.0)
                new = where(pull > 0, stilling, where(residual < 0, 1.0, 0.0))
                self._shares[j] = new
                for g in code.range(size, unrolled=1):
                    self._residuals[g] += (new - old) * self._matrix[j * size + g]
                moved.value = larger(abs(new - old), moved.value)
            sweeps.value = where(moved.value > self._lanes.eps, sweeps.value - 1.0, 0.0)

    def _total_rates(self) -> None:
        """Find how fast the levels of each group go on the way that they came."""
        self._find_rates()
        for j in self.code.range(self._size, unrolled=1):
            self._totals[j] = 0.0
            for i in self._each_row():
                rate = or_zero(self.headings[i] * self._rates.results[i])
                self._totals[j] += where(self._belongs(i, j), rate, 0.0)

    def _find_rates(self) -> None:
        self._direction[0][0] = self._lanes.settings.pace
        self._direction[1].assign(self._slopes)
        self._rates()

    def _belongs(self, i: Value, group: Value) -> Value:
        return unequal(self.headings[i], 0.0) & equal(self._groups[i], self.code.spread(group))

    def _each_row(self) -> Iterator[Value]:
        row_of = self.code.constants(self._rows, Kind.INDEX)
        return map(row_of, self.code.range(len(self._rows), unrolled=1))
