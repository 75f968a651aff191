"""The gradient by a reverse pass, whose cost does not grow with the number of variables.

The way forward writes each step to a tape, and the way back applies the transposed derivative of
each. The steps must suit the derivative too. So the way forward carries two columns, the probes,
along random directions. Almost surely, they excite every motion that any variable excites.

The tape holds one block of steps. A longer solve is run again, with a checkpoint at the start of
each block, and each block is then replayed when its turn comes. That takes two more runs, and
memory in the square root of `max_steps`.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.common.breaks import Breaks, Segment
from pnup_ppl.solvers.common.dynamics import zero_if_not_finite
from pnup_ppl.solvers.common.firing import first_watch
from pnup_ppl.solvers.common.linalg import if_any, row_at, select, with_row
from pnup_ppl.solvers.common.loop import Carry, LoopState
from pnup_ppl.solvers.common.method import Attempt, Trial, Watch
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.solvers.scout.dense_output import Interpolant
from pnup_ppl.solvers.scout.formula import Formula
from pnup_ppl.solvers.scout.method import ScoutState
from pnup_ppl.solvers.scout.rosenbrock import ROSENBROCK
from pnup_ppl.solvers.scout.runge_kutta import RUNGE_KUTTA
from pnup_ppl.solvers.sensitivities.crossing import Crossing
from pnup_ppl.solvers.sensitivities.equations import TransposableEquations
from pnup_ppl.solvers.sensitivities.forward import SensitivityMethod, Solved
from pnup_ppl.solvers.sensitivities.variation import Values, Variation

_LEAST_BLOCK = 1024
"""The fewest steps in a block. By judgement: few solves in a fit take more, and need a replay."""
_PROBE_WEIGHTS = (0.5, 1.5)
"""The range of the probes' random entries, relative to the variables. Any that differ would do."""
_TERMS = 4
"""The number of terms in a step's `Interpolant`."""


class _Entry(NamedTuple):
    """One accepted step. On the tape, each member has a leading axis for the steps."""

    t: Float[Array, "n"]
    h: Float[Array, "n"]
    target: Float[Array, "n"]
    since: Float[Array, "n"]
    """The outputs before this time belong to earlier steps."""
    y: Float[Array, "d n"]
    margin: Float[Array, "#d n"]
    is_stiff: Bool[Array, "n"] | None
    lands: Bool[Array, "n"] | None
    """Whether the step ends at a break, if there can be any."""
    new_y: Float[Array, "d n"] | None
    watch: Watch | None


class Recording(NamedTuple):
    """What the way back needs of the way forward."""

    tape: _Entry
    num_steps: Int[Array, ""]
    outputs_within_steps: Int[Array, ""]
    """The later outputs are the final state."""
    failed: Bool[Array, ""]


class _Adjoint(NamedTuple):
    """The cotangents at some point of the way back."""

    y: Float[Array, "d n"]
    values: Values
    outputs_left: Int[Array, ""]


class _TapingMethod(SensitivityMethod):
    """The scout with probes. Its memory is the next step's `since`, and the tape is a slot."""

    def __init__(self, variation: Variation, most_steps: int, *, with_outputs: bool) -> None:
        super().__init__(variation, _probes(variation), 2)
        self.block = max(_LEAST_BLOCK, math.isqrt(most_steps))
        self._with_outputs = with_outputs
        self._has_breaks = Breaks(self.dynamics, find_switches=True).exist

    def initial(self) -> tuple[ScoutState, Any, Any]:
        state, _, outputs = super().initial()
        time = state.stiff_steps
        attempt = _replayed(t=time, h=time, target=time, margin=state.y[:, 0], inside=None)
        attempt = attempt._replace(watch=first_watch(self.dynamics))
        entry = self._entry(state, state, attempt, since=time)
        tape = jax.tree.map(lambda x: jnp.zeros((self.block, *x.shape), x.dtype), entry)
        return state, jnp.full_like(time, -jnp.inf), (outputs if self._with_outputs else None, tape)

    def step(self, state: ScoutState, attempt: Attempt) -> Trial:
        trial = super().step(state, attempt)
        return trial._replace(details=(trial.details, state))

    def record(
        self, memory: Any, attempt: Attempt, trial: Trial, *, accepted: Array, step_end: Array
    ) -> tuple[Any, Any]:
        curves, old = trial.details
        until = jnp.where(accepted, step_end, -jnp.inf)
        entry = self._entry(old, trial.state, attempt, since=memory)
        return (curves, until, entry, attempt.number[0] % self.block), jnp.maximum(memory, until)

    def store(self, slots: Any, record: Any) -> Any:
        """A rejected step is written too, and the next attempt overwrites it."""
        outputs, tape = slots
        curves, until, entry, place = record
        if self._with_outputs:
            outputs = super().store(outputs, (curves, until))
        return outputs, jax.tree.map(lambda rows, x: with_row(rows, place, x), tape, entry)

    def _entry(self, old: ScoutState, new: ScoutState, attempt: Attempt, since: Array) -> _Entry:
        reads_margin = self.dynamics.ode.has_roots
        return _Entry(
            t=attempt.t,
            h=attempt.h,
            target=attempt.target,
            since=since,
            y=old.y[:, 0],
            margin=attempt.margin[:, 0] if reads_margin else jnp.zeros_like(attempt.t)[None],
            is_stiff=old.has_switched,
            lands=attempt.target >= attempt.stop if self._has_breaks else None,
            new_y=new.y[:, 0] if self._has_breaks else None,
            watch=attempt.watch,
        )


def solve_and_record(variation: Variation, most_steps: int) -> tuple[Solved, Recording]:
    method = _TapingMethod(variation, most_steps, with_outputs=True)
    end = method.loop().run(wanted=variation.node.wanted)
    outputs, tape = end.slots
    solved = method.solved(end._replace(slots=outputs))
    return solved, Recording(
        tape=tape,
        num_steps=end.position.num_steps[0],
        outputs_within_steps=outputs.current[0],
        failed=solved.solutions.failed[0],
    )


def pull_back(
    variation: Variation, most_steps: int, recording: Recording, cotangents: Float[Array, "T d"]
) -> Values:
    """Return the variables' cotangents, given those of the outputs."""
    way_back = _WayBack(variation, cotangents)
    adjoint = _through_blocks(
        way_back, _TapingMethod(variation, most_steps, with_outputs=False), most_steps, recording
    )
    # A failed node adds nothing. But a NaN among its cotangents is there to mark the gradient.
    nothing = 0 * cotangents.sum()
    gradient = way_back.to_start(adjoint)
    return [jnp.where(recording.failed, nothing, x).astype(x.dtype) for x in gradient]


def _through_blocks(
    way_back: _WayBack, method: _TapingMethod, most_steps: int, recording: Recording
) -> _Adjoint:
    """Go back through all steps. If the tape has overflowed, go up through the blocks first.

    One loop does both, so that a replay runs the very code that left its checkpoint, and is sure to
    take the same steps.
    """
    loop, size = method.loop(), method.block
    is_whole = (recording.num_steps <= size) | recording.failed

    class Sweep(NamedTuple):
        block: Int[Array, ""]
        is_going_up: Bool[Array, ""]
        checkpoints: Carry
        tape: _Entry
        adjoint: _Adjoint

    def visit_block(sweep: Sweep) -> Sweep:
        first = sweep.block * size
        checkpoint = jax.tree.map(lambda x: row_at(x, sweep.block), sweep.checkpoints)
        carry, (_, tape) = loop.resume(
            LoopState(carry=checkpoint, slots=(None, sweep.tape)),
            pauses=lambda carry: carry.position.num_steps[0] >= first + size,
        )
        is_going_up = sweep.is_going_up & carry.active[0]
        checkpoints = jax.tree.map(
            lambda rows, x: with_row(rows, sweep.block + 1, x), sweep.checkpoints, carry
        )

        count = jnp.where(is_whole, recording.num_steps, carry.position.num_steps[0] - first)
        count = jnp.where(is_going_up | recording.failed, 0, count)
        adjoint = way_back.through(tape, count, sweep.adjoint)
        has_failed = ~is_whole & ~carry.active[0] & (carry.status[0] != Status.SOLVED)
        adjoint = adjoint._replace(y=jnp.where(has_failed, jnp.nan, adjoint.y))
        block = sweep.block + jnp.where(is_going_up, 1, -1)
        return Sweep(block, is_going_up, checkpoints, tape, adjoint)

    start = loop.start(wanted=~is_whole).carry
    num_checkpoints = math.ceil(most_steps / size) + 2
    sweep = Sweep(
        block=jnp.zeros((), int),
        is_going_up=jnp.ones((), bool),
        checkpoints=jax.tree.map(lambda x: jnp.broadcast_to(x, (num_checkpoints, *x.shape)), start),
        tape=recording.tape,
        adjoint=way_back.at_end(recording.outputs_within_steps),
    )
    return jax.lax.while_loop(lambda sweep: sweep.block >= 0, visit_block, sweep).adjoint


class _WayBack:
    """The transposed derivatives of a solve's parts. It lives inside a single trace."""

    def __init__(self, variation: Variation, cotangents: Float[Array, "T d"]) -> None:
        self._variation = variation
        self._cotangents = cotangents[..., None]
        self._ts = jnp.reshape(variation.dynamics.times.ts, (-1, 1))
        self._breaks = Breaks(variation.dynamics, find_switches=True)
        self._crossing = Crossing(variation)
        self._varied = functools.partial(variation.dynamics_at, for_reverse_mode=True)

    def at_end(self, outputs_within_steps: Int[Array, ""]) -> _Adjoint:
        is_final = np.arange(len(self._ts))[:, None, None] >= outputs_within_steps
        return _Adjoint(
            y=jnp.where(is_final, self._cotangents, 0).sum(axis=0),
            values=[jnp.zeros_like(value) for value in self._variation.values],
            outputs_left=outputs_within_steps,
        )

    def through(self, tape: _Entry, count: Int[Array, ""], adjoint: _Adjoint) -> _Adjoint:
        """Go back through the first `count` steps of the tape."""

        def go_back(done: Array, adjoint: _Adjoint) -> _Adjoint:
            entry = jax.tree.map(lambda x: row_at(x, count - 1 - done), tape)
            return self._across_step(entry, self._across_break(entry, adjoint))

        return jax.lax.fori_loop(0, count, go_back, adjoint)

    def to_start(self, adjoint: _Adjoint) -> Values:
        own = self._variation.dynamics
        t0 = jnp.atleast_1d(own.times.t0)

        def first_state(values: Values) -> Array:
            varied = self._varied(values)
            no_margin = jnp.zeros_like(own.y0)
            return self._crossing.state_after(
                varied, varied.y0, t=t0, y=own.y0, margin=no_margin, watch=first_watch(own)
            )

        (of_values,) = jax.vjp(first_state, self._variation.values)[1](adjoint.y)
        return jax.tree.map(jnp.add, adjoint.values, of_values)

    def _across_break(self, entry: _Entry, adjoint: _Adjoint) -> _Adjoint:
        y, lands = entry.new_y, entry.lands
        if y is None or lands is None or not self._crossing.changes_sensitivities:
            return adjoint

        def state_after(values: Values, varied_y: Array) -> Array:
            return self._crossing.state_after(
                self._varied(values),
                varied_y,
                t=entry.target,
                y=y,
                margin=entry.margin,
                watch=entry.watch,
            )

        def crossed() -> _Adjoint:
            of_values, of_y = jax.vjp(state_after, self._variation.values, y)[1](adjoint.y)
            values = jax.tree.map(jnp.add, adjoint.values, of_values)
            return select(lands[0], adjoint._replace(y=of_y, values=values), adjoint)

        return if_any(lands, crossed, lambda: adjoint)

    def _across_step(self, entry: _Entry, adjoint: _Adjoint) -> _Adjoint:
        outputs_left, of_curve = self._across_outputs(entry, adjoint.outputs_left)
        _, opening, _ = self._breaks.around(entry.t)
        segment = Segment(opening=opening, stop=entry.target, choices=None)
        inside = functools.partial(self._breaks.inside, segment)
        attempt = _replayed(entry.t, entry.h, entry.target, entry.margin, inside)

        def by(formula: Formula) -> tuple[Values, Array]:
            def take_step(values: Values, y: Array) -> tuple[Array, tuple[Array, ...]]:
                varied = TransposableEquations(self._varied(values), self._variation.dynamics)
                slope = varied.slopes(inside(entry.t), y, entry.margin)
                step = formula.step(varied, y, slope, attempt)
                return step.y, step.terms

            _, transposed = jax.vjp(take_step, self._variation.values, entry.y)
            return transposed((adjoint.y, of_curve.terms))

        pulled = by(RUNGE_KUTTA)
        if entry.is_stiff is not None:
            is_stiff, explicit = entry.is_stiff[0], pulled
            pulled = if_any(
                is_stiff, lambda: select(is_stiff, by(ROSENBROCK), explicit), lambda: explicit
            )
        of_values, of_y = pulled
        values = jax.tree.map(jnp.add, adjoint.values, of_values)
        return _Adjoint(y=of_y + of_curve.y, values=values, outputs_left=outputs_left)

    def _across_outputs(
        self, entry: _Entry, outputs_left: Int[Array, ""]
    ) -> tuple[Int[Array, ""], Interpolant]:
        """Gather the cotangents of the outputs within a step, as those of its interpolant."""
        zero = jnp.zeros_like(entry.y)
        curve = Interpolant(t=entry.t, h=entry.h, y=zero, terms=(zero,) * _TERMS)

        def is_within(carry: tuple[Array, Any]) -> Bool[Array, ""]:
            left, _ = carry
            return (left > 0) & (row_at(self._ts, jnp.maximum(left - 1, 0)) >= entry.since)[0]

        def gather(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            left, sums = carry

            def output(y: Array, terms: tuple[Array, ...]) -> Array:
                return curve._replace(y=y, terms=terms).at(row_at(self._ts, left - 1))

            parts = jax.vjp(output, curve.y, curve.terms)[1](row_at(self._cotangents, left - 1))
            return left - 1, jax.tree.map(jnp.add, sums, parts)

        no_sums = (curve.y, curve.terms)
        left, (y, terms) = jax.lax.while_loop(is_within, gather, (outputs_left, no_sums))
        return left, curve._replace(y=y, terms=terms)


def _replayed(t: Array, h: Array, target: Array, margin: Array, inside: Any) -> Attempt:
    """Return as much of an attempt as a formula reads."""
    return Attempt(
        t=t,
        h=h,
        target=target,
        stop=target,
        number=jnp.zeros(t.shape, int),
        inside=inside,
        margin=margin[:, None],
        tolerance=None,
        control=None,
    )


def _probes(variation: Variation) -> Values:
    """Return two directions. The first moves each variable by about its own size.

    The second moves those that are zero. They have no size by which to weigh them against the rest.
    """
    rng = np.random.default_rng(0)
    count = variation.size
    weights = variation.split(rng.choice([-1, 1], count) * rng.uniform(*_PROBE_WEIGHTS, count))
    values = jax.lax.stop_gradient(variation.values)
    return [
        weight[..., None] * jnp.stack([zero_if_not_finite(value), value == 0], axis=-1)
        for weight, value in zip(weights, values, strict=True)
    ]
