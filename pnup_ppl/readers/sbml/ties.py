"""Events of equal priority, which SBML wants fired in a random order.

The order comes from a fixed pseudo-random sequence, so that a solve can be repeated, and so that
the filter and the scout agree. The state counts the firings, which gives the place in the sequence.
"""

from __future__ import annotations

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import float_type
from pnup_ppl.core.errors import warn
from pnup_ppl.readers.sbml.equations import Equations, SbmlEvent
from pnup_ppl.readers.sbml.formulas import NUMBER, Formula

DRAWS = "(firings)"
"""The key of the count in the state."""


def are_possible(equations: Equations) -> bool:
    priorities = [event.priority for event in equations.events if event.priority is not None]
    are_numbers = all(equations.formulas[x].operator == NUMBER for x in priorities)
    return len(priorities) > 1 and not (are_numbers and len(set(priorities)) == len(priorities))


def lots(count: Float[Array, ""], num_events: int) -> Float[Array, "E"]:
    """Return a positive number for each event, from the 32-bit finaliser of MurmurHash3."""
    x = jnp.round(count).astype(jnp.uint32) * num_events + np.arange(
        1, num_events + 1, dtype=np.uint32
    )
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return 1 + (x ^ (x >> 16)).astype(float_type())


def warn_of_race(equations: Equations) -> None:
    race = _find_race(equations)
    if race is not None:
        warn(
            f"The events {race[0]!r} and {race[1]!r} have the same trigger and priority, so "
            "SBML fires them in a random order. This result has one such order, and its spread "
            "leaves out the others. Give the events different priorities."
        )


def _find_race(equations: Equations) -> tuple[str, str] | None:
    """Return two events that tie for certain, and whose order matters."""
    by_instant: dict[tuple[Formula | None, ...], list[SbmlEvent]] = {}
    for event in equations.events:
        if event.priority is not None:
            by_instant.setdefault((event.trigger, event.priority, event.delay), []).append(event)
    for tied in by_instant.values():
        for first, second in itertools.permutations(tied, 2):
            if _disturbs(first, second, equations):
                return first.name, second.name
    return None


def _disturbs(first: SbmlEvent, second: SbmlEvent, equations: Equations) -> bool:
    """Tell whether the first sets what the second then reads, or sets to something else."""
    read = [] if second.is_persistent else [second.trigger]
    if not second.uses_values_from_trigger_time:
        read += second.assignments.values()
    overwrites = any(second.assignments.get(x, new) != new for x, new in first.assignments.items())
    names = equations.formulas.symbols_in(read, equations.rules)
    return overwrites or not first.assignments.keys().isdisjoint(names)
