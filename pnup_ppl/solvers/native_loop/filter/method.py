"""One step of the adaptive filter, as `filter/stepper.py` takes it under a dynamic diffusion."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from pnup_ppl.native.arrays import Variable
from pnup_ppl.native.graph import (
    Value,
    apply,
    equal,
    is_finite,
    larger,
    or_zero,
    polynomial,
    smaller,
    total,
    where,
)
from pnup_ppl.solvers.common.health import MAX_STD
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.common.tolerance import ROUNDING_GROWTH
from pnup_ppl.solvers.filter.calibration import ABSOLUTE_FLOOR_EXPONENT, FLOOR_IN_ROUNDINGS
from pnup_ppl.solvers.filter.update import EXACT_FIT_ROUNDINGS
from pnup_ppl.solvers.native_loop.control import Tolerance
from pnup_ppl.solvers.native_loop.errors import Errors
from pnup_ppl.solvers.native_loop.field import Field
from pnup_ppl.solvers.native_loop.filter.blocks import BlockCovariance
from pnup_ppl.solvers.native_loop.filter.covariance import Covariance, DenseCovariance, predicted
from pnup_ppl.solvers.native_loop.filter.start import higher_derivatives
from pnup_ppl.solvers.native_loop.jacobians import between, differentiate
from pnup_ppl.solvers.native_loop.lanes import TINY, Lanes, first_that_holds, flag


class FilterOptions(NamedTuple):
    order: int
    is_dense: bool
    smooths: bool = False
    """Whether it gives what the smoother needs, in place of its own solution."""


class Filter:
    """The mean of y is `Lanes.y`. Its derivatives, like the root, are measured in `unit`."""

    unit = Variable()
    largest_variance = Variable()

    def __init__(
        self, lanes: Lanes, field: Field, tolerance: Tolerance, options: FilterOptions
    ) -> None:
        self._lanes, self._field, self._tolerance = lanes, field, tolerance
        self.code = code = lanes.code
        self.order, self.is_dense, self.smooths = options
        functions, d, order = lanes.functions, lanes.d, self.order
        pattern, self._jacobian = differentiate(
            functions, field.differentiable, functions.invariants
        )
        self.covariance: Covariance = (
            DenseCovariance(code, order, pattern, smooths=self.smooths)
            if self.is_dense
            else BlockCovariance(code, order, pattern)
        )
        columns = self.covariance.columns
        self.errors = Errors(lanes, self.covariance.root.part(0, d * columns), columns)
        self._derivatives, self._new = code.array(order * d), code.scratch(order * d)
        self._slope, self._is_at_rest = code.scratch(d), code.scratch(d)
        self._predicted, self._mended = code.scratch(d), code.scratch(2 * d)
        """The predicted y, and what the update has added to y and to y'."""
        self._unit, self._higher = functions.argument(2), None
        """The unit of time, and the same with the sign of the user's time."""
        # Those of a large system would take longer to compile than all else. See `restart`.
        if self.is_dense and order > 1:
            self._higher = higher_derivatives(functions, field, self._unit, order)

    def start(self) -> None:
        self.covariance.root.assign(0.0)
        self.errors.start()
        self.largest_variance = 0.0

    def restart(self, unit: Value) -> None:
        """Take the derivatives afresh, at the functions' present arguments. See `Stepper.restart`.

        Without exact ones, each is J times the one before. The first residuals then show the error,
        and the filter takes a few short steps.
        """
        lanes, covariance, d = self._lanes, self.covariance, self._lanes.d
        self.unit = self._unit[0] = unit
        self._unit[1] = unit * lanes.direction
        lanes.y.assign(lanes.functions.y)
        self._linearise(unit)
        for i in covariance.states():
            self._derivatives[i] = unit * lanes.slope[i]
        if self._higher is not None:
            self._higher()
        for k in between(self.code, 0, self.order - 1):
            lower = self._derivatives.part(k * d, d)
            for i in covariance.states():
                if self._higher is None:
                    value = covariance.times(i, lower.__getitem__)
                else:
                    value = self._higher.results[k * d + i]
                self._derivatives[(k + 1) * d + i] = self._unless_sliding(or_zero(value))
        for k in between(self.code, 0, self.order):
            for i in covariance.states():
                for column in covariance.each_column():
                    error = covariance.times(i, covariance.entries_of(covariance.root, k, column))
                    covariance.root[covariance.place(k + 1, i, column)] = error

    def last_term(self, i: Value) -> Value:
        """Return the last term of a state's Taylor series after a restart."""
        return self._derivatives[(self.order - 1) * self._lanes.d + i] * (
            1 / math.factorial(self.order)
        )

    def step(self) -> None:
        code, lanes = self.code, self._lanes
        largest = self._predict()
        lanes.set_share(1.0)
        self._field()
        self._linearise(lanes.h)
        sigma = self._calibrate(largest)
        lanes.error = sigma * sigma * sum(x * x for x in self.covariance.noise[1])
        with code.when(lanes.is_finite & (lanes.error <= 1)):
            for i in self.covariance.states():
                self.covariance.diffusion_root[i] *= sigma
            self.covariance.update()
            self._update_mean()

    def accept(self) -> None:
        covariance = self.covariance
        self.unit = self._lanes.h
        self._derivatives.assign(self._new)
        covariance.root.assign(covariance.new_root)
        for i in covariance.states():
            variance = self.code.local(0.0)
            for column in covariance.each_column():
                entry = covariance.root[covariance.place(0, i, column)]
                variance.value += entry * entry
            self.largest_variance = (
                larger(self.largest_variance, variance.value) + 0.0 * self.largest_variance
            )

    def finish(self) -> None:
        """See `Health.verdict`."""
        lanes, size = self._lanes, self.code.local(0.0)
        for i in self.covariance.states():
            size.value = larger(lanes.peak[i], size.value)
        is_coarse = (apply("sqrt", self.largest_variance) > MAX_STD * size.value) & (size.value > 0)
        verdicts = [
            (~is_finite(self.largest_variance), Status.NOT_FINITE),
            (is_coarse & equal(lanes.status, Status.SOLVED.value), Status.COARSE),
        ]
        with self.code.where(lanes.status < Status.DIVERGED.value):
            lanes.status = first_that_holds(verdicts, lanes.status)

    def curve(self, i: Value, share: Value) -> Value:
        """Return the mean at a share of the step. See `mean_within_step`."""
        in_value, in_slope = self._mended[i], self._mended[self._lanes.d + i]
        taken_up = in_value + (share - 1.0) * (in_slope - (self.order + 1.0) * in_value)
        return self.taylor([*self.at_start(i), math.factorial(self.order + 1) * taken_up], share)

    @staticmethod
    def taylor(derivatives: Sequence[Value], share: Value) -> Value:
        return polynomial(share, [x * (1 / math.factorial(k)) for k, x in enumerate(derivatives)])

    def at_end(self, i: Value) -> list[Value]:
        """Return one state's mean and its derivatives, in the unit of the step."""
        d = self._lanes.d
        return [
            self._predicted[i] + self._mended[i],
            *(self._new[k * d + i] for k in range(self.order)),
        ]

    def at_start(self, i: Value) -> list[Value]:
        powers, d = self.covariance.powers, self._lanes.d
        return [
            self._lanes.y[i],
            *(powers[k + 1] * self._derivatives[k * d + i] for k in range(self.order)),
        ]

    def _predict(self) -> Value:
        """Return the largest magnitude of any state."""
        lanes, powers, d = self._lanes, self.covariance.powers, self._lanes.d
        ratio, largest = lanes.h / self.unit, self.code.local(0.0)
        for k in range(self.order + 1):
            powers[k] = powers[k - 1] * ratio if k else 1.0
        for i in self.covariance.states():
            y, *derivatives = predicted(self.at_start(i))
            self._predicted[i] = lanes.functions.y[i] = y
            for k, value in enumerate(derivatives):
                self._new[k * d + i] = value
            self._is_at_rest[i] = flag(equal(total(map(abs, derivatives)), 0.0))
            largest.value = larger(larger(abs(y), abs(lanes.y[i])), largest.value)
        return largest.value

    def _linearise(self, step: Value) -> None:
        """A root has an infinite slope at zero. Any finite Jacobian keeps the filter consistent."""
        self._jacobian()
        entries, factor = (
            self.covariance.jacobian,
            self._unless_sliding(step * self._lanes.direction),
        )
        for k in between(self.code, 0, len(entries)):
            entry = self._jacobian.results[k]
            entries[k] = factor * (or_zero(entry) if self._field.may_be_mended else entry)

    def _unless_sliding(self, x: Value) -> Value:
        """The derivatives are those of one side's field, which a sliding node does not follow."""
        return x if self._field.sliding is None else where(self._field.sliding.is_on, 0.0, x)

    def _calibrate(self, largest: Value) -> Value:
        """Set each state's κ to its weight, and return σ. See `calibrate_locally`."""
        code, lanes, covariance, y = self.code, self._lanes, self.covariance, self._predicted
        allowed, eps = self._tolerance.of_step(largest), lanes.eps
        least, floor, checksum = code.local(math.inf), code.local(0.0), code.local(0.0)

        def size(i: Value) -> Value:
            return larger(abs(lanes.y[i]), abs(y[i]))

        for i in covariance.states():
            self._slope[i] = slope = lanes.h * self._field.slopes[i]
            covariance.residual[i] = slope - self._new[i]
            self._is_at_rest[i] *= flag(equal(slope, 0.0))
            terms, damping = code.local(0.0), code.local(1.0)
            for entry, j in covariance.row(i):
                terms.value += abs(entry) * size(j)
                damping.value += where(equal(code.spread(i - j), 0), abs(entry), 0.0)
            weight = (
                allowed(i, size(i), abs(slope))
                + ROUNDING_GROWTH * eps * terms.value / damping.value
            )
            lanes.tolerance[i] = weight
            least.value, floor.value = (
                smaller(weight, least.value),
                larger(abs(y[i]) / weight, floor.value),
            )
            checksum.value += slope + y[i] + terms.value
        lanes.is_finite = is_finite(checksum.value)
        for i in covariance.states():
            inflow, weight = code.local(0.0), lanes.tolerance[i]
            with code.when(self._is_at_rest[i] > 0):
                for entry, j in covariance.row(i):
                    inflow.value += abs(entry) * where(
                        self._is_at_rest[j] > 0, 0.0, lanes.tolerance[j]
                    )
            at_rest = inflow.value + eps * smaller(eps * weight, least.value)
            covariance.diffusion_root[i] = where(self._is_at_rest[i] > 0, at_rest, weight)
        least_sigma = FLOOR_IN_ROUNDINGS * eps * floor.value + TINY**ABSOLUTE_FLOOR_EXPONENT
        mean_square = covariance.local_chi_square() * (1 / lanes.d)
        for i in covariance.states():
            residual = covariance.residual[i]
            is_rounding = abs(residual) <= EXACT_FIT_ROUNDINGS * eps * abs(self._slope[i])
            covariance.residual[i] = where(is_rounding, 0.0, residual)
        return apply("sqrt", mean_square + least_sigma * least_sigma)

    def _update_mean(self) -> None:
        """Also give the loop a quartic through the step, in which it looks for events."""
        lanes, covariance, d = self._lanes, self.covariance, self._lanes.d
        correction, checksum = covariance.correction, self.code.local(0.0)
        for i in covariance.states():
            moves = equal(self._is_at_rest[i], 0.0)
            slope = where(moves, self._slope[i] + covariance.times(i, correction.__getitem__), 0.0)
            lanes.new_y[i] = y = self._predicted[i] + where(moves, correction[i], 0.0)
            self._mended[i], self._mended[d + i] = y - self._predicted[i], slope - self._new[i]
            self._new[i], lanes.new_slope[i] = slope, slope / lanes.h
            for k in range(1, self.order):
                self._new[k * d + i] += where(moves, correction[(k + 1) * d + i], 0.0)
            checksum.value += y + total(self._new[k * d + i] for k in range(self.order))

            change = y - lanes.y[i]
            quadratic = self.at_start(i)[1] - change
            cubic = change - slope - quadratic
            rise = self.curve(i, 0.5) - lanes.y[i]
            quartic = 16.0 * rise - 8.0 * change - 4.0 * quadratic - 2.0 * cubic
            for term, value in zip(lanes.terms, (change, quadratic, cubic, quartic), strict=True):
                term[i] = value
        lanes.is_finite = is_finite(checksum.value)
