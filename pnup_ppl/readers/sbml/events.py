"""Fire SBML's events at one instant, in the order that the specification gives them.

An event whose trigger turns true joins a queue. The one with the highest priority fires first, and
priorities are read anew after each firing. A firing may set off further events, or cancel waiting
ones that are not persistent. All of this is the change of a single `Event`, which is set off
whenever one of the comparisons in `comparisons.py` has changed, or a delay has ended.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import float_type
from pnup_ppl.readers.sbml import ties
from pnup_ppl.readers.sbml.comparisons import TRUTHS, Comparisons, Truths
from pnup_ppl.readers.sbml.delays import IS_DUE, Delays, Slots
from pnup_ppl.readers.sbml.equations import SbmlEvent, concentration_name, label
from pnup_ppl.readers.sbml.formulas import TIME, Evaluation
from pnup_ppl.readers.sbml.system import State, System
from pnup_ppl.system.events import Event

MOST_TURNS = 10_000
"""Events that set each other off for longer than this count as endless. By judgement."""
MOST_WAITING = 8
"""One event can be in the queue this many times at once. By judgement: more than one is rare."""
_LEAST_DELAY = 64
"""A delay within so many roundings of the time is none, since no step is that short."""


class _Queue(NamedTuple):
    """The state of E events, which have A assignments in all."""

    triggers: Bool[Array, "E"]
    waiting: Int[Array, "E"]
    """How many times each event has yet to fire."""
    values: Float[Array, "A MOST_WAITING"]
    """What each assignment was worth when its event was triggered, the earliest first."""
    pending: dict[int, Slots]
    """The events that have yet to join the queue."""


class _Instant(NamedTuple):
    y: State
    truths: Truths
    queue: _Queue
    turns: Int[Array, ""]

    @property
    def is_settled(self) -> Bool[Array, ""]:
        return (self.queue.waiting == 0).all() & (self.truths.seen == self.truths.current).all()

    @property
    def is_endless(self) -> Bool[Array, ""]:
        overflows = jnp.array([x.count > len(x.waits) for x in self.queue.pending.values()]).any()
        return (self.turns > MOST_TURNS) | (self.queue.waiting > MOST_WAITING).any() | overflows


@dataclasses.dataclass(frozen=True)
class Events:
    comparisons: Comparisons
    delays: Delays

    def field(self, t: Any, y: State, params: Mapping[str, Any]) -> State:
        return self._system.field(t, y, params) | self.delays.slopes(y)

    def jumps(self) -> list[Event]:
        watching = [*self.comparisons.events(), *self.delays.jumps()]
        if not watching:  # Triggers that read only constants can fire only at the start.
            return []
        return [*watching, Event(_count_unseen, self._respond, direction=1, replace=True)]

    def initial_state(self, params: Mapping[str, Any]) -> State:
        """Return the state after the events whose triggers turn true at the very start."""
        t, y = self._system.at_start(params).symbol(TIME), self._system.initial_state(params)
        if ties.are_possible(self._system.equations):
            y[ties.DRAWS] = 0.0
        y = {key: jnp.asarray(value, float_type()) for key, value in y.items()}
        truths = self.comparisons.afresh(t, y, params)
        starts_true = np.array([event.starts_true for event in self._events])
        if starts_true.all():
            return _with_truths(y, truths) | self.delays.written(self.delays.empty())
        queue = self._updated(
            self._queue(starts_true, {}, self.delays.empty()), t, y, params, truths
        )
        return self._settled(t, params, _Instant(y, truths, queue, turns=jnp.zeros((), int)))

    @property
    def _system(self) -> System:
        return self.comparisons.system

    @property
    def _events(self) -> tuple[SbmlEvent, ...]:
        return self._system.equations.events

    @property
    def _owners(self) -> Int[np.ndarray, "A"]:
        """The event of each assignment."""
        return np.repeat(np.arange(len(self._events)), [len(x.assignments) for x in self._events])

    def _respond(self, t: Any, y: State, params: Mapping[str, Any]) -> State:
        truths = Truths.of(y)
        due, pending = self.delays.split(t, y)
        kept_apart = {TRUTHS, *self.delays.written(pending)}
        y = {key: part for key, part in y.items() if key not in kept_apart}
        triggers = self._triggers(self.comparisons.at(t, y, params, truths.seen))
        queue = self._queue(triggers, due, pending)
        return self._settled(t, params, _Instant(y, truths, queue, turns=jnp.zeros((), int)))

    def _settled(self, t: Any, params: Mapping[str, Any], start: _Instant) -> State:
        """Take turns until nothing is left to do. An endless run fails the solve, through NaN."""
        end = jax.lax.while_loop(
            lambda instant: ~(instant.is_settled | instant.is_endless),
            lambda instant: self._turn(t, params, instant),
            start,
        )
        is_sound = end.is_settled & ~end.is_endless
        y = {key: jnp.where(is_sound, end.y[key], jnp.nan) for key in start.y}
        return _with_truths(y, end.truths) | self.delays.written(end.queue.pending)

    def _turn(self, t: Any, params: Mapping[str, Any], instant: _Instant) -> _Instant:
        """Fire the next event or, if none is waiting, show the triggers what has crossed."""
        old, truths, queue, turns = instant
        now = self._system.at(t, old, params)
        fires = self._next(now, queue.waiting > 0, old)
        y = self._assigned(t, old, params, fires, self._values_to_assign(now, queue))
        truths = self.comparisons.after_change(t, old, y, params, truths)

        # At a crossing the two sides are equal, so `left < right` is false there, whichever way it
        # goes. The triggers see that first, so x = 1 can fire, and x ≥ 1 fires before x > 1.
        crosses = np.array([not x.only_leaps for x in self.comparisons.triggers.comparisons], bool)
        has_fallen = (truths.seen & ~truths.current & crosses).any()
        shown = jnp.where(has_fallen & crosses, truths.seen & truths.current, truths.current)
        truths = truths._replace(seen=jnp.where(fires.any(), truths.seen, shown))

        queue = queue._replace(
            waiting=queue.waiting - fires,
            values=jnp.where(
                self._by_assignment(fires)[:, None],
                jnp.roll(queue.values, -1, axis=1),
                queue.values,
            ),
        )
        return _Instant(y, truths, self._updated(queue, t, y, params, truths), turns + 1)

    def _next(self, now: Evaluation, is_waiting: Bool[Array, "E"], y: State) -> Bool[Array, "E"]:
        """Mark the next event. Those without a priority come last, in the file's order."""
        priorities = [
            -np.inf if x.priority is None else now.number(x.priority) for x in self._events
        ]
        ranks = jnp.where(is_waiting, _vector(priorities), -jnp.inf)
        is_best = is_waiting & (ranks == ranks.max())
        if ties.DRAWS in y:
            lots = ties.lots(y[ties.DRAWS], len(self._events))
            lots = jnp.where(is_best & (ranks > -jnp.inf), lots, 0)
            is_best &= lots == lots.max()
        return is_best & (jnp.cumsum(is_best) == 1)

    def _assigned(
        self,
        t: Any,
        old: State,
        params: Mapping[str, Any],
        fires: Bool[Array, "E"],
        values: Float[Array, "A"],
    ) -> State:
        """Make an event's assignments. If it resizes a compartment, the amounts in it stay.

        So a concentration that the same event assigns is one in the old size.
        """
        equations = self._system.equations
        before = self._system.at(t, old, params)
        y = dict(old)
        symbols = [symbol for event in self._events for symbol in event.assignments]
        for i, (owner, symbol) in enumerate(zip(self._owners.tolist(), symbols, strict=True)):
            value, species = values[i], equations.species.get(symbol)
            if species is not None and species.kept != species.meant:
                value *= before.symbol(species.compartment)
            key = label(equations.state_of(symbol))
            y[key] = jnp.where(fires[owner], value, y[key])

        after = self._system.at(t, dict(y), params)
        for symbol, species in equations.species.items():
            size = species.compartment
            can_resize = size in equations.slopes or size in equations.ruled
            if can_resize and concentration_name(symbol) in y:
                y[concentration_name(symbol)] *= before.symbol(size) / after.symbol(size)
        if ties.DRAWS in y:
            y[ties.DRAWS] += fires.any()
        return y

    def _updated(
        self, queue: _Queue, t: Any, y: State, params: Mapping[str, Any], truths: Truths
    ) -> _Queue:
        """Add the events whose triggers have turned true, and drop those that are cancelled."""
        now = self.comparisons.at(t, y, params, truths.seen)
        triggers = self._triggers(now)
        is_new = triggers & ~queue.triggers
        holds = triggers | np.array([event.is_persistent for event in self._events])
        values, pending = self._values(now), {}
        for i, event in self.delays.events.items():
            assert event.delay is not None
            delay, slots = now.number(event.delay), queue.pending[i]
            if not event.is_persistent:
                slots = slots.only(slots.are_used & holds[i])
            # A delay below zero has no meaning, and as NaN it fails the solve.
            delay = jnp.where(delay < 0, jnp.nan, delay)
            is_later = is_new[i] & ~(delay <= _LEAST_DELAY * jnp.finfo(float_type()).eps * abs(t))
            pending[i] = slots.added(
                is_later, delay, values[self._owners == i][self.delays.are_stored(event)]
            )
            is_new &= ~(is_later & (np.arange(len(is_new)) == i))
        places = jnp.where(is_new, queue.waiting, -1)
        is_filled = self._by_assignment(places)[:, None] == np.arange(MOST_WAITING)
        return _Queue(
            triggers=triggers,
            waiting=jnp.where(holds, queue.waiting + is_new, 0),
            values=jnp.where(is_filled, values[:, None], queue.values),
            pending=pending,
        )

    def _queue(self, triggers: Any, due: dict[int, Slots], pending: dict[int, Slots]) -> _Queue:
        """Return the queue of an instant, in which only the events wait whose delays have ended."""
        waiting = [due[i].count if i in due else 0 for i in range(len(self._events))]
        values = jnp.zeros((len(self._owners), MOST_WAITING), float_type())
        for i, slots in due.items():
            rows = np.flatnonzero(self._owners == i)[self.delays.are_stored(self._events[i])]
            values = values.at[rows, : len(slots.waits)].set(slots.values[:, :MOST_WAITING])
        return _Queue(jnp.asarray(triggers), jnp.array(waiting, int), values, pending)

    def _triggers(self, now: Evaluation) -> Bool[Array, "E"]:
        return jnp.array([now.truth(x) for x in self.comparisons.triggers.conditions])

    def _values(self, now: Evaluation) -> Float[Array, "A"]:
        return _vector(
            [now.number(x) for event in self._events for x in event.assignments.values()]
        )

    def _values_to_assign(self, now: Evaluation, queue: _Queue) -> Float[Array, "A"]:
        is_stored = np.concatenate(list(map(self.delays.are_stored, self._events)))
        return jnp.where(is_stored, queue.values[:, 0], self._values(now))

    def _by_assignment(self, by_event: Array) -> Array:
        return jnp.array([by_event[owner] for owner in self._owners.tolist()], by_event.dtype)


def _count_unseen(t: Any, y: State, params: Any) -> Array:
    """Return a level that is positive if a comparison has changed unseen, or a delay has ended."""
    truths = Truths.of(y)
    return (truths.seen != truths.current).sum() + (y.get(IS_DUE, 0) > 0.5) - 0.5


def _with_truths(y: State, truths: Truths) -> State:
    return {**y, TRUTHS: truths.encoded()} if truths.seen.size else y


def _vector(numbers: list[Any]) -> Float[Array, "n"]:
    return jnp.array(numbers, float_type())
