"""Keep the events that wait out a delay in the state.

Each has a few slots, filled in the order in which it was triggered. A slot holds the time that is
left, which runs down as a state does, and the values of the assignments if the trigger's time
decides them. So the solver locates the end of a delay as it does any other event, with its
derivative, and a periodic steady state can repeat it.
"""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.core.arrays import float_type
from pnup_ppl.readers.sbml.equations import Equations, SbmlEvent
from pnup_ppl.readers.sbml.formulas import TIME, Formula
from pnup_ppl.readers.sbml.system import State
from pnup_ppl.system.events import Event

IS_DUE = "(due)"
"""The key of a flag in the state, which is set as a delay ends."""

_EARLY_ROUNDINGS = 64
"""A delay ends so much early, so that an output at its very end follows it. By judgement: that is
above the rounding of many steps, and below the margin by which t > 5 comes after t = 5."""
_SAME_END = 0.7
"""Delays end together if they differ by less than the rounding to this power, relative to t."""


class Slots(NamedTuple):
    """The Q slots of one event, whose A values are stored."""

    count: Int[Array, ""]  # type: ignore[assignment]
    waits: Float[Array, "Q"]
    values: Float[Array, "A Q"]

    @property
    def are_used(self) -> Bool[Array, "Q"]:
        """An equality is no switch for the solver to watch."""
        matches = self.count == np.arange(1, len(self.waits) + 1)
        return jnp.cumsum(matches[::-1])[::-1] != 0

    def added(self, is_new: Bool[Array, ""], delay: Array, values: Float[Array, "A"]) -> Slots:
        is_filled = is_new & (self.count == np.arange(len(self.waits)))
        wait = delay * (1 - _EARLY_ROUNDINGS * jnp.finfo(float_type()).eps)
        return Slots(
            count=self.count + is_new,
            waits=jnp.where(is_filled, wait, self.waits),
            values=jnp.where(is_filled, values[:, None], self.values),
        )

    def only(self, kept: Bool[Array, "Q"]) -> Slots:
        """Move the slots that are kept to the front, and clear the others."""
        moves = kept[:, None] & (jnp.cumsum(kept)[:, None] == np.arange(1, len(kept) + 1))
        waits, values = (jnp.where(moves, x[..., None], 0).sum(axis=-2) for x in self[1:])
        return Slots(kept.sum().astype(self.count.dtype), waits, values)


@dataclasses.dataclass(frozen=True)
class Delays:
    equations: Equations
    max_pending: int

    @property
    def events(self) -> dict[int, SbmlEvent]:
        """The events that have a delay, by their numbers among all."""
        return {i: x for i, x in enumerate(self.equations.events) if x.delay is not None}

    def jumps(self) -> list[Event]:
        return [Event(self._level, {IS_DUE: 1.0}, direction=1, replace=True)] if self.events else []

    def are_stored(self, event: SbmlEvent) -> Bool[np.ndarray, "A"]:
        """Tell which assignments take their value from the trigger's time. A constant need not."""
        moving = [self._moves(formula) for formula in event.assignments.values()]
        return np.array(moving, bool) & event.uses_values_from_trigger_time

    def empty(self) -> dict[int, Slots]:
        def slots(event: SbmlEvent) -> Slots:
            shape = self.are_stored(event).sum(), self._room(event)
            return Slots(jnp.zeros((), int), jnp.zeros(shape[1]), jnp.zeros(shape))

        return {number: slots(event) for number, event in self.events.items()}

    def read(self, y: State) -> dict[int, Slots]:
        def slots(number: int, event: SbmlEvent) -> Slots:
            part, room = y[_key(number)], self._room(event)
            return Slots(part[0], part[1 : room + 1], part[room + 1 :].reshape(-1, room))

        return {number: slots(number, event) for number, event in self.events.items()}

    def written(self, pending: dict[int, Slots]) -> State:
        parts = {
            _key(number): jnp.concatenate(
                [x.count[None], x.waits, x.values.ravel()], dtype=float_type()
            )
            for number, x in pending.items()
        }
        return parts and {**parts, IS_DUE: jnp.zeros((), float_type())}

    def slopes(self, y: State) -> State:
        running = {
            number: Slots(
                jnp.zeros(()), jnp.where(x.are_used, -1.0, 0.0), jnp.zeros(x.values.shape)
            )
            for number, x in self.read(y).items()
        }
        return self.written(running)

    def split(self, t: Any, y: State) -> tuple[dict[int, Slots], dict[int, Slots]]:
        """Return the slots whose delay ends now, and the others."""
        pending = {
            i: x._replace(count=jnp.round(x.count).astype(int)) for i, x in self.read(y).items()
        }
        if not pending:
            return {}, {}
        rounding = jnp.finfo(float_type()).eps ** _SAME_END * abs(t)
        limit = jnp.where(y[IS_DUE] > 0.5, jnp.maximum(self._shortest(y), 0) + rounding, -jnp.inf)
        due = {i: x.only(x.are_used & (x.waits <= limit)) for i, x in pending.items()}
        return due, {i: x.only(x.are_used & (x.waits > limit)) for i, x in pending.items()}

    def _level(self, t: Any, y: State, params: Any) -> Array:
        """With nothing pending it is −∞, which switches the event off."""
        return -self._shortest(y)

    def _shortest(self, y: State) -> Array:
        waits = [jnp.where(x.are_used, x.waits, jnp.inf) for x in self.read(y).values()]
        return jnp.concatenate(waits).min()

    def _room(self, event: SbmlEvent) -> int:
        """A trigger that cancels its event, or tests only the time, needs but one slot."""
        formulas = self.equations.formulas
        term = formulas[event.trigger]
        sides = list(filter(self._moves, term.operands))
        is_once = term.operator in ("lt", "leq", "eq") and sides == [formulas.symbol(TIME)]
        return 1 if is_once or not event.is_persistent else self.max_pending

    def _moves(self, formula: Formula) -> bool:
        names = self.equations.formulas.symbols_in([formula], self.equations.rules)
        return any(x == TIME or x in self.equations.slopes for x in names)


def _key(number: int) -> str:
    return f"(delays of event {number})"
