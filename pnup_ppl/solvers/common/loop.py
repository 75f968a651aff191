"""The loop of the filter in JAX: each node goes at its own pace, between its own breaks.

In each round, every node of the chunk tries one step. A node whose step is rejected, or which has
ended, computes like the others, and a mask discards its result. So no node's solution depends on
the others in its chunk. The step itself comes from a `Method`, and its length from a `Stepping`.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.execution.fusing import fused
from pnup_ppl.solvers.common.breaks import Breaks, Segment
from pnup_ppl.solvers.common.event_search import search_step
from pnup_ppl.solvers.common.firing import Firing, first_watch
from pnup_ppl.solvers.common.linalg import all_finite, first_that_holds, select
from pnup_ppl.solvers.common.lookout import Lookout
from pnup_ppl.solvers.common.method import (
    Attempt,
    Method,
    Passing,
    Restart,
    State,
    Tolerance,
    Trial,
    Watch,
)
from pnup_ppl.solvers.common.solutions import Status
from pnup_ppl.system.times import Times

_MANY_JUMPS = 64
"""A restart looks through all jumps at all nodes. With more than these, a node waits at its break
until half of the chunk does, so that one restart serves them all. By judgement: with fewer, a
restart costs about as much as a step. `benchmarks/dosing_scenarios.py` times a year of doses."""


class Stepping(Protocol):
    """A way to choose steps. `AdaptiveSteps` describes the members, and `control` is its memory."""

    @property
    def times(self) -> Times: ...

    @property
    def unit(self) -> Array: ...

    @property
    def valid(self) -> Array: ...

    @property
    def rtol(self) -> Array | float: ...

    @property
    def finds_switches(self) -> bool: ...

    def start(self, y: Array, /) -> Any: ...

    def restart(
        self, control: Any, t: Array, restart: Restart, peak: Array, /, *, wary: Array | bool
    ) -> Any: ...

    def propose(self, control: Any, t: Array, stop: Array, /) -> Array: ...

    def length(self, control: Any, t: Array, target: Array, /) -> Array: ...

    def margin(self, control: Any, peak: Array, /) -> Array: ...

    def tolerance(self, control: Any, t: Array, h: Array, state: State, /) -> Tolerance | None: ...

    def judge(self, attempt: Attempt, trial: Trial, old: State, /) -> tuple[Array, Any]: ...

    def snap_distance(self, target: Array, landing: Array, /) -> Array: ...

    def failure(self, control: Any, t: Array, state: State, /) -> Array: ...

    def final_status(self, status: Array, control: Any, t: Array, state: State, /) -> Array: ...


class Position(NamedTuple):
    """Where each node stands. It changes only with an accepted step or a restart."""

    t: Float[Array, "n"]
    state: Any
    num_steps: Int[Array, "n"]


class LoopEnd(NamedTuple):
    """What the loop leaves for its method to turn into a solution."""

    position: Position
    status: Int[Array, "n"]
    memory: Any
    slots: Any


class Carry(NamedTuple):
    """All that passes from one round to the next, except the slots."""

    position: Position
    segment: Segment
    control: Any
    """What the `Stepping` remembers."""
    memory: Any
    """What `Method.record` remembers."""
    watch: Watch | None
    status: Int[Array, "n"]
    rounds: Int[Array, ""]
    """This stays last, because `fused` needs a result that ends in a computed integer."""

    @property
    def active(self) -> Bool[Array, "n"]:
        return self.status == Status.UNFINISHED

    @property
    def at_break(self) -> Bool[Array, "n"]:
        return self.active & (self.position.t >= self.segment.stop)


class LoopState(NamedTuple):
    carry: Carry
    slots: Any


class Loop:
    """One run of the loop. It lives inside a single trace."""

    def __init__(self, method: Method, stepping: Stepping) -> None:
        self._method = method
        self._stepping = stepping
        self._times = stepping.times
        self._breaks = Breaks(method.dynamics, find_switches=stepping.finds_switches)
        self._lookout = Lookout(method.dynamics)
        self._waits_at_breaks = self._breaks.num_jumps > _MANY_JUMPS

    def run(self) -> LoopEnd:
        carry, slots = self._until_all_have_ended(self._start())
        end = carry.position
        status = self._stepping.final_status(carry.status, carry.control, end.t, end.state)
        return LoopEnd(position=end, status=status, memory=carry.memory, slots=slots)

    def _until_all_have_ended(self, state: LoopState) -> LoopState:
        def unfinished(state: LoopState) -> Bool[Array, ""]:
            return state.carry.active.any()

        def between_breaks(state: LoopState) -> Bool[Array, ""]:
            if not self._breaks.exist:
                return unfinished(state)
            return unfinished(state) & ~self._is_time_to_restart(state.carry)

        def advance(state: LoopState) -> LoopState:
            record, carry = fused(self._try_step, state.carry, forward_mode=True)
            return LoopState(carry=carry, slots=self._method.store(state.slots, record))

        def restart_and_advance(state: LoopState) -> LoopState:
            restarted = state._replace(carry=self._restart(state.carry))
            inflow = self._method.dynamics.inflow
            if inflow is None:
                return jax.lax.while_loop(between_breaks, advance, restarted)
            with inflow.held_from(restarted.carry.segment.opening):
                # JAX would reuse its trace of a function that it has seen, with a stale inflow.
                return jax.lax.while_loop(between_breaks, functools.partial(advance), restarted)

        # A restart has a loop of its own around the steps. As a branch within one loop, jax.vmap
        # would evaluate it at every step.
        if self._breaks.exist:
            return jax.lax.while_loop(unfinished, restart_and_advance, state)
        return restart_and_advance(state)

    def _start(self) -> LoopState:
        """Put every node at a break at t0, so that the first restart initialises it."""
        state, memory, slots = self._method.initial()
        segment = self._breaks.before_start()
        nodes = len(segment.stop)
        valid = self._stepping.valid & self._breaks.valid
        no_rounds = jnp.zeros((), int)
        carry = Carry(
            position=Position(t=segment.stop, state=state, num_steps=jnp.zeros(nodes, int)),
            segment=segment,
            control=self._stepping.start(state.y),
            memory=memory,
            watch=first_watch(self._method.dynamics),
            status=jnp.where(valid, Status.UNFINISHED, Status.BAD_TIMES).astype(int),
            rounds=no_rounds,
        )
        return LoopState(carry=carry, slots=slots)

    def _is_time_to_restart(self, carry: Carry) -> Bool[Array, ""]:
        if not self._waits_at_breaks:
            return carry.at_break.any()
        return 2 * carry.at_break.sum() >= carry.active.sum()

    def _under_way(self, carry: Carry) -> Bool[Array, "n"]:
        """Tell which nodes take a step in this round."""
        return carry.active & ~carry.at_break if self._waits_at_breaks else carry.active

    def _restart(self, carry: Carry) -> Carry:
        """At the nodes that are at a break, make the jumps and begin the next segment afresh."""
        stepping = self._stepping
        old = carry.position
        segment = self._breaks.open(old.t)
        due = self._breaks.due(carry.segment, segment)
        margin = stepping.margin(carry.control, old.state.peak) if self._breaks.exist else None
        passing, watch, piles_up = self._passing(carry, due, margin)
        restart = self._method.restart(
            old.state,
            t=old.t,
            opening=segment.opening,
            passing=passing,
            unit=stepping.unit,
            margin=margin,
        )
        # A listed time may be the start of a smooth dose, of which the derivatives show nothing.
        wary = self._lookout.is_needed and due.any(axis=0)
        control = stepping.restart(carry.control, old.t, restart, old.state.peak, wary=wary)

        at_end = old.t >= self._times.end
        if passing.held is not None:  # The outputs that no step has passed get the last state.
            at_end |= passing.held
        has_stepped = old.num_steps > 0
        status = first_that_holds(
            [at_end & all_finite(restart.state.y), piles_up, restart.finite, has_stepped],
            [Status.SOLVED, Status.PILED_UP, Status.UNFINISHED, Status.NOT_FINITE],
            Status.BAD_START,
        )
        at_break = carry.at_break
        return carry._replace(
            position=old._replace(state=select(at_break, restart.state, old.state)),
            segment=select(at_break, segment, carry.segment),
            control=select(at_break, control, carry.control),
            watch=select(at_break, watch, carry.watch),
            status=select(at_break, status, carry.status),
        )

    def _passing(
        self, carry: Carry, due: Bool[Array, "J n"], margin: Array | None
    ) -> tuple[Passing, Watch | None, Array]:
        """Return what a break does, the watch after it, and whether the events pile up there."""
        dynamics = self._method.dynamics
        if carry.watch is None:
            change = functools.partial(dynamics.change, due) if dynamics.ode.has_changes else None
            return Passing(change, watch=None, held=None), None, jnp.zeros((), bool)
        t, state, _ = carry.position
        assert margin is not None
        y, margin = (
            jnp.broadcast_to(x, state.y.shape).reshape(dynamics.y0.shape) for x in (state.y, margin)
        )
        firing = Firing(self._breaks, carry.watch, t, margin)
        passage = jax.lax.stop_gradient(firing.across(dynamics, y, due))
        passing = Passing(
            change=lambda y: firing.across(dynamics, y, due).y - y,
            watch=carry.watch,
            held=passage.held,
            outcome=passage.y,
        )
        return passing, firing.next_watch(dynamics, passage), firing.piles_up(dynamics, passage)

    def _try_step(self, carry: Carry) -> tuple[Any, Carry]:
        """Try one step at every node, and keep it where it is accepted. Return its record too."""
        method, stepping = self._method, self._stepping
        old, under_way = carry.position, self._under_way(carry)
        segment, attempt = self._propose(carry, under_way)
        trial = method.step(old.state, attempt)
        if self._lookout.is_needed and trial.error_ratio is not None:
            of_pulses = self._lookout.excess(attempt, old.state.y, trial.state.y)
            error_ratio = jnp.maximum(trial.error_ratio, of_pulses**trial.error_order)
            trial = trial._replace(error_ratio=error_ratio)

        found = None
        if carry.watch is not None:
            found = search_step(method.dynamics, self._breaks, attempt, trial.curve, stepping.rtol)
            trial = trial._replace(finite=trial.finite & found.finite)
            if trial.error_ratio is not None:
                trial = trial._replace(error_ratio=jnp.maximum(trial.error_ratio, found.misfit))

        accepted, control = stepping.judge(attempt, trial, old.state)
        accepted = accepted & under_way
        is_judged, watch = under_way, None
        if found is not None:  # A step that holds an event is taken again, up to that event.
            is_cut = accepted & found.fires
            accepted, is_judged = accepted & ~is_cut, is_judged & ~is_cut
            watch = select(is_cut, found.if_cut, select(accepted, found.if_kept, carry.watch))
            segment = segment._replace(stop=jnp.where(is_cut, found.if_cut.aim, segment.stop))
        control = select(is_judged, control, carry.control)
        moved = Position(t=attempt.target, state=trial.state, num_steps=old.num_steps + 1)
        position = select(accepted, moved, old)

        landing = attempt.target >= attempt.stop
        step_end = attempt.target - stepping.snap_distance(attempt.target, landing)
        record, memory = method.record(
            carry.memory, attempt, trial, accepted=accepted, step_end=step_end
        )

        status = self._status(position, control, has_landed=accepted & landing)
        if found is not None and trial.error_ratio is None:  # A fixed step cannot be rejected.
            status = jnp.where(found.finite, status, Status.NOT_FINITE)
        return record, Carry(
            position=position,
            segment=segment,
            control=control,
            memory=memory,
            watch=watch,
            status=jnp.where(under_way, status, carry.status),
            rounds=carry.rounds + 1,
        )

    def _propose(self, carry: Carry, under_way: Bool[Array, "n"]) -> tuple[Segment, Attempt]:
        """Choose each node's step, and choose again once any switch within it is known."""
        stepping, control = self._stepping, carry.control
        t, state, num_steps = carry.position
        intended = stepping.propose(control, t, carry.segment.stop)
        segment = self._breaks.look_ahead(carry.segment, t, intended, under_way)
        target = stepping.propose(control, t, segment.stop)
        # A node that has ended or waits still computes. Keep its numbers ordinary, and so cheap.
        h = jnp.where(under_way, stepping.length(control, t, target), stepping.unit)
        return segment, Attempt(
            t=t,
            h=h,
            target=target,
            stop=segment.stop,
            number=num_steps,
            inside=functools.partial(self._breaks.inside, segment),
            margin=stepping.margin(control, state.peak),
            tolerance=stepping.tolerance(control, t, h, state),
            control=control,
            watch=carry.watch,
        )

    def _status(
        self, position: Position, control: Any, *, has_landed: Bool[Array, "n"]
    ) -> Int[Array, "n"]:
        """Return each node's status after a round."""
        failure = self._stepping.failure(control, position.t, position.state)
        # Where there are breaks, the restart at the last time declares a node solved.
        after_landing = Status.UNFINISHED if self._breaks.exist else Status.SOLVED
        # The step onto a break may be tiny, which says nothing of the steps after it. So a landing
        # overrules any failure, except that of running out of steps before the end.
        overrules = (position.t >= self._times.end) | (failure != Status.OUT_OF_STEPS)
        return jnp.where(has_landed & overrules, after_landing, failure)
