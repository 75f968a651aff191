"""The scout as a method of the general loop: it takes the step of a formula, and judges it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.linalg import (
    all_finite,
    computed_once,
    if_any,
    select,
    unrolled_reduce,
)
from pnup_ppl.solvers.common.loop import LoopEnd
from pnup_ppl.solvers.common.method import Attempt, Passing, Restart, Trial
from pnup_ppl.solvers.common.solutions import NodeSolutions
from pnup_ppl.solvers.common.tolerance import without_negative_dust
from pnup_ppl.solvers.scout.dense_output import Interpolant, Outputs
from pnup_ppl.solvers.scout.equations import Equations
from pnup_ppl.solvers.scout.formula import Formula, Gaps, Step
from pnup_ppl.solvers.scout.rosenbrock import ROSENBROCK
from pnup_ppl.solvers.scout.runge_kutta import RUNGE_KUTTA

IfStiff = Literal["plod on", "switch", "assume"]
"""What to do at a stiff node: keep to explicit steps, end as `STIFF`, or go on with Rosenbrock
steps. The last choice takes those from the start."""

STIFF_PRODUCT = 2.5
"""An explicit step counts as limited by stability if h·|λ| is above this.

The method is stable up to h·|λ| = 3.5 on the negative real axis. An accurate step on a mode that
has not yet decayed stays below about 1. The value between them is by judgement.
"""
TELLING_STIFF_STEPS = 15
"""This many such steps show stiffness, as in the DOPRI5 code of Hairer and Wanner."""
STEPS_WORTH_A_JACOBIAN = 500
"""A node counts as stiff only if it still needs more explicit steps than this.

By judgement: a stiff problem takes the Rosenbrock method some 100 steps, each at about four times
the cost of an explicit one.
"""


class ScoutState(NamedTuple):
    """The first n columns are the nodes' states, and any others are sensitivities.

    The properties show the states as one block, as in `EK1`, since the control of the steps expects
    blocks.
    """

    columns: Float[Array, "d c"]
    slopes: Float[Array, "d c"]
    peak: Float[Array, "d 1 n"]
    stiff_steps: Float[Array, "n"]
    """The recent steps that stability has limited, less those that it has not."""
    has_switched: Bool[Array, "n"] | None
    """Whether the next step is Rosenbrock's, if that is decided on the way."""

    @property
    def y(self) -> Float[Array, "d 1 n"]:
        return self._of_states(self.columns)

    @property
    def slope(self) -> Float[Array, "d 1 n"]:
        return self._of_states(self.slopes)

    def moved(self, columns: Float[Array, "d c"], slopes: Float[Array, "d c"]) -> ScoutState:
        peak = jnp.maximum(self.peak, abs(jax.lax.stop_gradient(self._of_states(columns))))
        return self._replace(columns=columns, slopes=slopes, peak=peak)

    def _of_states(self, array: Float[Array, "d c"]) -> Float[Array, "d 1 n"]:
        return array[:, None, : len(self.stiff_steps)]


class ScoutMethod:
    """`common.method.Method` describes the members. It lives inside a single trace."""

    def __init__(self, equations: Equations, ts: Float[Array, "T *n"], if_stiff: IfStiff) -> None:
        """`ts` are the output times. They end where those of the dynamics do."""
        self.dynamics = equations.dynamics
        self._equations = equations
        self._ts = ts
        self._if_stiff = if_stiff
        self._first_formula = ROSENBROCK if if_stiff == "assume" else RUNGE_KUTTA

    def initial(self) -> tuple[ScoutState, Any, Any]:
        start, nodes = self._equations.start(), self.dynamics.nodes
        state = ScoutState(
            columns=start,
            slopes=jnp.zeros_like(start),
            peak=jnp.zeros_like(self.dynamics.y0[:, None]),
            stiff_steps=jnp.zeros(nodes, start.dtype),
            has_switched=jnp.zeros(nodes, bool) if self._if_stiff == "switch" else None,
        )
        return state, None, Outputs.empty(self._ts, self.curves_at(state))

    def restart(
        self,
        state: ScoutState,
        *,
        t: Array,
        opening: Array,
        passing: Passing,
        unit: Array,
        margin: Array | None,
    ) -> Restart:
        margin = (jnp.zeros_like(state.y) if margin is None else margin)[:, 0]
        columns = self._equations.after_break(t, state.columns, passing, margin)
        slopes = self._equations.slopes(opening, columns, margin)
        if passing.held is not None:
            slopes = jnp.where(passing.held, 0, slopes)
        state = state.moved(columns, slopes)
        # Only the slope is known. The term that the error estimate measures is taken to be as large
        # over one unit of time, as in Hairer, Nørsett and Wanner (1993, section II.4).
        return Restart(
            state=state,
            finite=all_finite(state.y) & all_finite(state.slope),
            taylor_term=unit * state.slope,
            taylor_degree=self._first_formula.error_order,
        )

    def step(self, state: ScoutState, attempt: Attempt) -> Trial:
        step, error_order = self._step_by_own_formula(state, attempt)
        new = state.moved(step.y, step.slope)
        error_ratio, was_limited = self.judge(*jax.lax.stop_gradient((step, state, new)), attempt)
        stiff_steps = jnp.maximum(state.stiff_steps + jnp.where(was_limited, 1, -1), 0)
        new = new._replace(stiff_steps=stiff_steps)
        if state.has_switched is not None:
            is_stiff = (stiff_steps >= TELLING_STIFF_STEPS) & self.has_far_to_go(attempt)
            new = new._replace(has_switched=state.has_switched | is_stiff)
        # A sum is finite only if all its terms are, and it costs less than a test of each.
        finite = jnp.isfinite(computed_once(unrolled_reduce(jnp.add, new.y + new.slope)))
        curve = Interpolant(t=attempt.t, h=attempt.h, y=state.columns, terms=step.terms)
        return Trial(
            state=new,
            finite=finite,
            error_ratio=computed_once(error_ratio),
            error_order=error_order,
            log_growth=lambda limit: self._log_growth(state, new, attempt, limit),
            curve=lambda share: curve.at_share(share)[:, : len(share)],
            details=self.curves_over(curve),
        )

    def judge(
        self, step: Step, old: ScoutState, new: ScoutState, attempt: Attempt
    ) -> tuple[Float[Array, "n"], Bool[Array, "n"]]:
        """Return the error over the tolerance, and whether stability has limited the step."""
        per_tolerance = 1 / allowed_error(step, attempt)
        squared_ratio = largest_sum_of_squares(step.errors, per_tolerance) / len(per_tolerance)
        return jnp.sqrt(squared_ratio), is_limited(step.gaps, per_tolerance)

    def has_far_to_go(self, attempt: Attempt) -> Bool[Array, "n"]:
        return self.dynamics.times.end - attempt.target > STEPS_WORTH_A_JACOBIAN * attempt.h

    def curves_over(self, curve: Interpolant) -> list[Interpolant]:
        """Return what is wanted at the output times, given the columns over a step."""
        return [curve]

    def curves_at(self, state: ScoutState) -> list[Float[Array, "d *k n"]]:
        """Return the values of those curves at a state."""
        return [state.columns]

    def record(
        self, memory: Any, attempt: Attempt, trial: Trial, *, accepted: Array, step_end: Array
    ) -> tuple[Any, Any]:
        return (trial.details, jnp.where(accepted, step_end, -jnp.inf)), None

    def store(self, slots: Any, record: Any) -> Any:
        return slots.fill(self._ts, *record)

    def solutions(self, end: LoopEnd, mean: Float[Array, "n T d"]) -> NodeSolutions:
        """The variance is left out, since copying its zeros would take time."""
        return NodeSolutions(
            mean=without_negative_dust(mean, end.position.state.peak.T),
            variance=None,
            covariance=None,
            diffusion=None,
            num_steps=end.position.num_steps,
            status=end.status,
            time_reached=self.dynamics.times.direction * end.position.t,
            draw=None,
        )

    def _step_by_own_formula(
        self, state: ScoutState, attempt: Attempt
    ) -> tuple[Step, Int[Array, "n"] | int]:
        """Return each node's step, and the order of its error."""

        def by(formula: Formula) -> Step:
            return formula.step(self._equations, state.columns, state.slopes, attempt)

        first = by(self._first_formula)
        is_stiff = state.has_switched
        if is_stiff is None:
            return first, self._first_formula.error_order

        # Once a node has switched, its evidence of stiffness no longer matters.
        explicit = first._replace(gaps=None)

        def with_stiff_steps() -> Step:
            step = by(ROSENBROCK)
            worst = jnp.maximum(*map(abs, step.errors))
            return select(is_stiff, step._replace(errors=(worst,)), explicit)

        step = if_any(is_stiff, with_stiff_steps, lambda: explicit)
        error_order = jnp.where(is_stiff, ROSENBROCK.error_order, RUNGE_KUTTA.error_order)
        return step._replace(gaps=first.gaps), error_order

    def _log_growth(
        self, old: ScoutState, new: ScoutState, attempt: Attempt, limit: Float[Array, "d 1 n"]
    ) -> Float[Array, "n"]:
        """Return how much the states below the limit have multiplied by their own doing.

        With v for those states alone, the rate is vᵀ·J·v / vᵀ·v. A difference of the field gives
        J·v, so no Jacobian is needed. That rate says little over a long step, so it counts only as
        far as v has in fact grown.
        """
        old, new, t, h = jax.lax.stop_gradient((old, new, attempt.target, attempt.h))
        # A state that has never been above the limit is still rising from zero, and is accurate.
        small = (old.y != 0) & (abs(old.y) < limit) & (old.peak > limit)

        def growth() -> Float[Array, "n"]:
            before = jnp.where(small, old.y, 0)
            after = jnp.where(small, new.y, 0)
            points = jnp.stack([new.y, new.y + after])[:, :, 0]
            field = jax.vmap(self.dynamics.slopes_within_domain, (None, 0, None))
            slopes = field(attempt.inside(t), points, attempt.margin[:, 0])
            response = jax.lax.stop_gradient(slopes[1] - slopes[0])[:, None]
            size = _dot(after / limit, after / limit)
            own = h * _dot(after / limit, response / limit) / size
            return jnp.minimum(own, jnp.log(size / _dot(before / limit, before / limit)) / 2)

        # NaN, like −inf, stands for no such state.
        return if_any(small, growth, lambda: jnp.full_like(h, -jnp.inf))


def allowed_error(step: Step, attempt: Attempt) -> Float[Array, "d n"]:
    """Return the states' tolerance in a step."""
    assert attempt.tolerance is not None
    y, slope, change = (x[:, None, : len(attempt.h)] for x in (step.y, step.slope, step.terms[0]))
    # A tank that runs dry ends the step with no slope, which would leave it no tolerance.
    return attempt.tolerance(y, jnp.maximum(abs(attempt.h * slope), abs(change)), None)[:, 0]


def sum_of_squares(x: Float[Array, "d c"]) -> Float[Array, "c"]:
    return _dot(x, x)


def largest_sum_of_squares(
    errors: Sequence[Float[Array, "d c"]], weights: Float[Array, "d #c"] | float
) -> Float[Array, "c"]:
    return functools.reduce(jnp.maximum, (sum_of_squares(x * weights) for x in errors))


def is_limited(gaps: Gaps | None, weights: Float[Array, "d #c"]) -> Bool[Array, "c"]:
    """Tell in which columns stability has limited a step."""
    if gaps is None:
        return jnp.zeros(weights.shape[-1], bool)
    in_slope, in_y = (sum_of_squares(gap * weights) for gap in gaps)
    return in_slope > STIFF_PRODUCT**2 * in_y


def _dot(a: Float[Array, "... n"], b: Float[Array, "... n"]) -> Float[Array, "n"]:
    return unrolled_reduce(jnp.add, a * b)
