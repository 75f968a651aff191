"""A system, with its events if it has any, as the arguments `f`, `y0` and `jumps`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from pnup_ppl.readers.sbml.comparisons import Comparisons
from pnup_ppl.readers.sbml.delays import Delays
from pnup_ppl.readers.sbml.events import Events
from pnup_ppl.readers.sbml.system import State, System
from pnup_ppl.readers.sbml.triggers import split_triggers
from pnup_ppl.system.events import Event

MAX_PENDING = 8
"""The default for `read_sbml`'s argument of that name."""


class Dynamics(NamedTuple):
    f: Callable[[Any, State, Any], State]
    y0: Callable[[Any], State]
    jumps: list[Event]


def dynamics_of(system: System, max_pending: int = MAX_PENDING) -> Dynamics:
    equations = system.equations
    if not equations.events:
        return Dynamics(system.field, system.initial_state, [])
    events = Events(Comparisons(system, split_triggers(equations)), Delays(equations, max_pending))
    return Dynamics(events.field, events.initial_state, events.jumps())
