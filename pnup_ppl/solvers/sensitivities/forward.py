"""Solve for the state and for its sensitivities together, and hold both to the tolerance."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.solvers.common.adaptive_steps import AdaptiveSteps
from pnup_ppl.solvers.common.linalg import computed_once, if_any, largest, total, with_row
from pnup_ppl.solvers.common.loop import Loop, LoopEnd
from pnup_ppl.solvers.common.method import Attempt, Restart
from pnup_ppl.solvers.common.solutions import NodeSolutions, Status
from pnup_ppl.solvers.scout.dense_output import Interpolant
from pnup_ppl.solvers.scout.formula import Step
from pnup_ppl.solvers.scout.kernel import on_the_way
from pnup_ppl.solvers.scout.method import (
    ScoutMethod,
    ScoutState,
    allowed_error,
    is_limited,
    largest_sum_of_squares,
    sum_of_squares,
)
from pnup_ppl.solvers.sensitivities.equations import SensitivityEquations
from pnup_ppl.solvers.sensitivities.variation import Values, Variation

_SMALLEST_SHARE = 1e-6
"""A sensitivity is held to rtol while its variable moves the states by this share of their size.

By judgement: a smaller share spends steps on every sensitivity that creeps up from zero, as that to
the date of a smooth lockdown does.
"""
_LEAST_SIZE_EXPONENT = 0.25
"""No state's size is below tiny**0.25, so the square of its reciprocal is far from overflow."""
_ROUNDING_GROWTH = 100
"""No sensitivity needs an error below this many roundings. The states have the same limit."""
_SHORTEST_IN_RESOLUTIONS = 64
"""The sensitivities force no step below this many times the shortest possible one. By judgement:
their slope jumps wherever the field has a kink, and that must not fail a solve."""


class Solved(NamedTuple):
    """One node's solution with its derivatives, which are zero if it has failed."""

    solutions: NodeSolutions
    columns: Float[Array, "n T d c"]
    """The first is the solution, and the others are its derivatives along the directions."""
    rates: Float[Array, "n T d"] | None
    """y′ at the output times, if those move."""


class SensitivityMethod(ScoutMethod):
    """The scout on `SensitivityEquations`, which describes the arguments."""

    def __init__(self, variation: Variation, directions: Values, k: int) -> None:
        equations = SensitivityEquations(variation, directions, k)
        dynamics = variation.dynamics
        super().__init__(equations, dynamics.times.ts, on_the_way(dynamics.ode))
        self._limits = variation.node.limits
        self._wants_rates = variation.moving.output_times
        self._lengths = _lengths(variation, directions, k)

    def loop(self) -> Loop:
        return Loop(self, AdaptiveSteps(self._limits))

    def solved(self, end: LoopEnd) -> Solved:
        """Write the remaining outputs in place, where `Outputs.finish` would pass over all."""
        has_failed = end.status[0] >= Status.DIVERGED
        last = [jnp.where(has_failed, 0, x[..., 0]) for x in self.curves_at(end.position.state)]
        columns, *rates = jax.lax.fori_loop(
            jnp.where(has_failed, 0, end.slots.current[0]),
            len(self._ts),
            lambda i, rows: [with_row(array, i, x) for array, x in zip(rows, last, strict=True)],
            list(end.slots.rows),
        )
        solutions = self.solutions(end, mean=columns[None, ..., 0]).without_failures()
        return Solved(solutions, columns[None], rates[0][None] if rates else None)

    def restart(self, state: ScoutState, **where: Any) -> Restart:
        restart = super().restart(state, **where)
        if not self._wants_rates:
            return restart
        # The field need not be defined after the last time, but y′ is wanted there.
        slopes = jnp.where(restart.finite, restart.state.slopes, state.slopes)
        return restart._replace(state=restart.state._replace(slopes=slopes))

    def curves_over(self, curve: Interpolant) -> list[Interpolant]:
        def part(index: Any) -> Interpolant:
            return curve._replace(y=curve.y[index], terms=tuple(x[index] for x in curve.terms))

        with_node_axis = part((..., None))
        if not self._wants_rates:
            return [with_node_axis]
        return [with_node_axis, part((..., slice(1))).derivative()]

    def curves_at(self, state: ScoutState) -> list[Array]:
        rates = [state.slope[:, 0]] if self._wants_rates else []
        return [state.columns[..., None], *rates]

    def judge(
        self, step: Step, old: ScoutState, new: ScoutState, attempt: Attempt
    ) -> tuple[Float[Array, "n"], Bool[Array, "n"]]:
        """The worst column decides."""
        of_state = jax.tree.map(lambda x: x[:, :1], step)
        of_columns = jax.tree.map(lambda x: x[:, 1:], step)
        per_tolerance = computed_once(1 / allowed_error(step, attempt))
        in_state = largest_sum_of_squares(of_state.errors, per_tolerance) / len(per_tolerance)

        tolerances = self._limits.tolerances
        atol = tolerances.absolute(new.peak, attempt.control.fallback_size)
        sizes = (new.peak + atol / tolerances.rtol)[:, 0]
        sizes += jnp.finfo(sizes.dtype).tiny ** _LEAST_SIZE_EXPONENT
        per_size = computed_once(1 / sizes)
        in_columns = self._worst_squared_ratio(of_columns, old.columns[:, 1:], sizes, per_size)
        may_shrink = attempt.h > _SHORTEST_IN_RESOLUTIONS * self._limits.resolution(attempt.t)
        error_ratio = jnp.sqrt(jnp.maximum(in_state, jnp.where(may_shrink, in_columns, 0)))

        def was_limited() -> Bool[Array, "n"]:
            by_columns = is_limited(of_columns.gaps, per_size).any()
            return is_limited(of_state.gaps, per_tolerance) | by_columns

        # Long steps give no cause to switch, so they are spared the test.
        is_short = self.has_far_to_go(attempt)
        return error_ratio, if_any(is_short, lambda: is_short & was_limited(), lambda: is_short)

    def _worst_squared_ratio(
        self,
        step: Step,
        start: Float[Array, "d k"],
        sizes: Float[Array, "d n"],
        per_size: Float[Array, "d n"],
    ) -> Float[Array, "n"]:
        """Compare the norm of each column's error with rtol times the norm of that column.

        An entry's own size would be too strict, since most entries start at zero as a high power of
        time. The norms are taken in two ways, and the worse counts. Relative to the states' sizes,
        they do not depend on the units. But a state that rests at zero has next to no size, and
        would then drown all the others.
        """
        floats = jnp.finfo(sizes.dtype)
        rounding = _ROUNDING_GROWTH * floats.eps
        rtol = jnp.maximum(self._limits.tolerances.rtol, rounding)
        negligible = jnp.maximum(rtol * _SMALLEST_SHARE, rounding) * self._lengths
        weightings: list[Array | float] = [per_size, 1.0]

        def squared_ratio(weights: Float[Array, "d n"] | float) -> Float[Array, "k"]:
            of_column = sum_of_squares(step.y * weights)
            allowed = rtol**2 * of_column + negligible**2 * sum_of_squares(sizes * weights)
            return largest_sum_of_squares(step.errors, weights) / (allowed + floats.tiny)

        def among_finite_columns() -> Float[Array, "n"]:
            """A derivative that has overflowed must not fail the solve. The gradient shows it."""
            counts = jnp.isfinite(total(sum_of_squares(start * weights) for weights in weightings))
            return largest(jnp.where(counts, ratios, 0)[:, None])

        ratios = jnp.maximum(*map(squared_ratio, weightings))
        worst = largest(ratios[:, None])
        return if_any(~jnp.isfinite(worst), among_finite_columns, lambda: worst)


def solve_forward(variation: Variation, directions: Values, k: int) -> Solved:
    method = SensitivityMethod(variation, directions, k)
    return method.solved(method.loop().run(wanted=variation.node.wanted))


def solve_along(variation: Variation, direction: Values) -> Float[Array, "T d"]:
    """Return the derivative of the outputs along one direction."""
    return solve_forward(variation, [x[..., None] for x in direction], 1).columns[0, ..., 1]


def _lengths(variation: Variation, directions: Values, k: int) -> Float[Array, "k"]:
    """Return the length of each direction, in units of a large change of the variables.

    Such a change is a variable's own size, but at least 1. A variable of zero has no size, and may
    well be a dose or an inflow, so it borrows the largest of the initial state.
    """
    values, directions, y0 = jax.lax.stop_gradient(
        (variation.values, directions, variation.dynamics.y0)
    )
    lengths = jnp.zeros(k, y0.dtype)
    for value, direction in zip(values, directions, strict=True):
        change = jnp.fmax(jnp.where(value == 0, largest(abs(y0))[0], abs(value)), 1)
        lengths = jnp.maximum(lengths, largest(abs(direction) / change[..., None]))
    return lengths
