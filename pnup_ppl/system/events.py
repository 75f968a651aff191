"""Changes that happen when the state reaches a threshold, at a time that only a solve can tell."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import as_real, namespace
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.calling import call, check_signature
from pnup_ppl.system.changes import flat_change, flat_replacement, read_change

WHEN = "jumps: when(t, y, params)"


@dataclasses.dataclass(frozen=True)
class Event:
    """A change of the state wherever a function of it crosses zero. List it in `jumps`.

    It fires at every such crossing, also if a jump or another event carries the function across.
    It does not fire merely because the function starts at zero or beyond it.

    Args:
        when: A function `when(t, y, params)` that returns one number, such as `y["blood"] - 5`.
        change: What is added to the state, as in `Jump`.
        direction: 1 to fire only where `when` rises through zero, −1 only where it falls, and 0
            for both.
        stop: Hold the state from then on. The change is made first.
        replace: Let `change` give the new values, in place of what is added. Unlike adding the
            difference, this sets them without rounding.
    """

    when: Callable[..., Any]
    change: Any = None
    _: dataclasses.KW_ONLY
    direction: int = 0
    stop: bool = False
    replace: bool = False

    def __post_init__(self) -> None:
        check_signature(self.when, "jumps: when", ("t", "y", "params"))
        checks.choice(self.direction, "jumps: direction", (-1, 0, 1))
        checks.choice(self.stop, "jumps: stop", (False, True))
        checks.choice(self.replace, "jumps: replace", (False, True))
        object.__setattr__(self, "change", read_change(self.change, "pnup.Event"))

    @property
    def kind(self) -> EventKind:
        return EventKind(
            direction=int(self.direction), stops=bool(self.stop), changes=self.change is not None
        )

    def state_after(
        self, t: Array, y: Float[Array, "d"], params: Any, layout: Layout
    ) -> Float[Array, "d"]:
        """Return the flat state after the change."""
        if self.replace:
            return flat_replacement(self.change, t, y, params, layout)
        return y + flat_change(self.change, t, y, params, layout)

    def level_at(self, t: Array, state: Any, params: Any) -> Float[Array, ""]:
        """Return `when`, checked to be one real number."""
        returned = call(self.when, WHEN, t, state, params=params)
        level = as_real(returned, WHEN)
        if namespace(returned).asarray(returned).dtype == bool:
            raise TypeError(
                f"{WHEN} returned True or False; return a number that crosses zero, as y - 5 in "
                "place of y > 5"
            )
        if level.size != 1:
            raise ValueError(
                f"{WHEN} returned shape {level.shape}; return one number, and list a pnup.Event "
                "for each threshold"
            )
        return jnp.reshape(level, ())


class EventKind(NamedTuple):
    """What is compiled in of an event, beside its functions."""

    direction: int
    stops: bool
    changes: bool


def total_effect(
    events: tuple[Event, ...],
    fires: Bool[Array, "E"],
    t: Float[Array, ""],
    y: Float[Array, "d"],
    params: Any,
    layout: Layout,
) -> Float[Array, "d"]:
    """Return the state after the events that fire. Each sees what the earlier ones left."""
    for event, is_firing in zip(events, jnp.unstack(fires), strict=True):
        if event.change is not None:
            y = jnp.where(is_firing, event.state_after(t, y, params, layout), y)
    return y
