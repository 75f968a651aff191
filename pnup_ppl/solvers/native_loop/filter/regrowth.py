"""Read a filter's regrowth off the Jacobian, as `health.growth_rate` does.

The solution would not show it, since a filter damps a state far below its tolerance even where the
ODE amplifies it.
"""

from __future__ import annotations

import math

import numpy as np

from pnup_ppl.native.graph import Kind, apply, equal, larger, unequal, where
from pnup_ppl.solvers.common.adaptive_steps import MAX_LOG_REGROWTH
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.filter.covariance import Covariance
from pnup_ppl.solvers.native_loop.jacobians import indices
from pnup_ppl.solvers.native_loop.lanes import Lanes
from pnup_ppl.solvers.native_loop.regrowth import Regrowth


class FilterRegrowth(Regrowth):
    def __init__(
        self, lanes: Lanes, tolerance: Tolerance, field: Field, covariance: Covariance
    ) -> None:
        super().__init__(lanes, tolerance, field)
        self._covariance = covariance
        self._is_small, self._is_unchecked = (
            self.code.scratch(lanes.d, Kind.TRUTH) for _ in range(2)
        )
        self._diagonal = self.code.scratch(lanes.d)

    def add_step(self) -> None:
        has_small = self.code.local(False)
        for i in self._covariance.states():
            size = abs(self._lanes.new_y[i])
            self._is_small[i] = is_small = (size > 0) & (size < self._tolerance.small_size(i))
            has_small.value |= is_small
        with self.code.when(
            (self.log_growth <= MAX_LOG_REGROWTH) & (has_small.value | (self.log_growth > 0))
        ):
            self.code.call(self._add_step)

    def _add_step(self) -> None:
        code, covariance, pattern = self.code, self._covariance, self._covariance.pattern
        numbers = np.zeros(pattern.shape, int)
        numbers[pattern] = np.arange(pattern.sum())
        mirror = indices(code, numbers.T[pattern])
        has_mirror = code.constants(pattern.T[pattern].astype(float).tolist(), Kind.REAL)
        for i in covariance.states():
            self._diagonal[i], self._is_unchecked[i] = 0.0, self._is_small[i]
            for entry, j in covariance.row(i):
                is_own = equal(code.spread(i - j), 0)
                self._diagonal[i] += where(is_own, entry, 0.0)
                self._is_unchecked[i] &= (entry >= 0) | ~self._is_small[j] | is_own
        rate = code.local(-math.inf)
        for i in covariance.states():
            with code.when(self._is_unchecked[i]):
                own = self._diagonal[i]
                rate.value = larger(own, rate.value)
                for number, j in covariance.rows.of(i):
                    coupling = (
                        covariance.jacobian[number]
                        * covariance.jacobian[mirror(number)]
                        * has_mirror(number)
                    )
                    half_gap = 0.5 * (own - self._diagonal[j])
                    of_pair = own - half_gap + apply("sqrt", half_gap * half_gap + abs(coupling))
                    counts = self._is_unchecked[j] & unequal(code.spread(i - j), 0)
                    rate.value = where(counts, larger(of_pair, rate.value), rate.value)
        self.log_growth = larger(self.log_growth + rate.value, 0.0)
