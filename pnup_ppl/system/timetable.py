"""The timed entries of `jumps` as one table, and the state after those that are due."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, as_real
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.actions import Action
from pnup_ppl.system.changes import flat_change, flat_replacement
from pnup_ppl.system.dosing.course import Course
from pnup_ppl.system.dosing.curves import of_subject
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.jumps import Jump
from pnup_ppl.system.start import Start

MEMORY = "(comparisons)"
"""A part of the state with this key remembers what has been seen so far, and no reset undoes it."""


class Due(NamedTuple):
    """What happens at one break, in a form whose size does not depend on the number of jumps."""

    counts: Float[Numeric, "C"]
    """How many times of each `Jump` with a change are due. One listed twice counts twice."""
    times: Float[Numeric, "C"]
    """The first of those times."""
    keeps: Float[Numeric, ""]
    """It is 0 if the regimen drops the old state, and otherwise 1."""
    added: Float[Numeric, "d"]
    """The sum of the regimen's boluses and of the stored states that it puts in."""


class Timetable:
    """The timed entries of `jumps`, in the order listed. `times` must be traced first."""

    def __init__(
        self,
        jumps: tuple[Jump | Regimen, ...],
        layout: Layout,
        start: Start,
        at_time: Callable[[Any, Array], Any],
    ) -> None:
        """`at_time(params, t)` puts the covariates of that time into the parameters."""
        self._jumps: list[Jump | Regimen] = []
        for jump in jumps:
            self._jumps += [*_jumps_of(jump, layout), jump] if isinstance(jump, Regimen) else [jump]
        self._layout, self._start, self._at_time = layout, start, at_time
        self.is_empty = not jumps
        self.regimen = next((x for x in jumps if isinstance(x, Regimen)), None)
        self._users = [x for x in jumps if isinstance(x, Jump) and x.change is not None]
        self._sizes: list[int] = []  # Only a trace shows how many times a function returns.
        self.changing = [x for x in self._jumps if isinstance(x, Jump) and x.change is not None]

    @property
    def most_changes(self) -> int:
        """The most times that any `Jump` with a change has."""
        return max((size for _, size, number in self._entries() if number is not None), default=0)

    def times(self, params: Any) -> Float[Array, "J"]:
        changing, parts = iter(self.times_of_changes(params)), []
        for jump in self._jumps:
            if isinstance(jump, Regimen):
                parts.append(Course(jump, params, self._layout).jump_times())
            else:
                parts.append(jump.times_for(params) if jump.change is None else next(changing))
        self._sizes = list(map(len, parts))
        return jnp.concatenate(parts)

    def times_of_changes(self, params: Any) -> list[Float[Array, "k"]]:
        """Return the times of each of the `changing`."""
        of_users = self._start.times_of(self._users, params)
        found = dict(zip(map(id, self._users), of_users, strict=True))
        return [found[id(x)] if id(x) in found else x.times_for(params) for x in self.changing]

    def actions(self, params: Any) -> Float[Array, "3 J"]:
        """Return what happens at each of the `times`."""
        parts = []
        for jump, size, number in self._entries():
            if isinstance(jump, Regimen):
                parts.append(Course(jump, params, self._layout).actions())
            else:
                action = Action.MARK if number is None else Action.CHANGE
                parts.append(as_real(np.tile([[action], [number or 0], [0]], size), "jumps"))
        return jnp.concatenate(parts, axis=1)

    def due(self, flags: Bool[Array, "J"], stored: Float[Array, "k d"], params: Any) -> Due:
        """Sum up the `times` that are flagged. `stored` has the states that a regimen puts in."""
        counts, times = [], []
        keeps, added = jnp.ones((), stored.dtype), jnp.zeros(stored.shape[1], stored.dtype)
        start, listed = 0, self.times_of_changes(params)
        for jump, size, number in self._entries():
            is_due = flags[start : start + size]
            start += size
            if isinstance(jump, Regimen):
                keeps, added = Course(jump, params, self._layout).given(is_due, stored)
            elif number is not None:
                # This is times[is_due.argmax()], written as a sum, whose gradient does not scatter.
                is_first_due = np.arange(size) == (is_due.argmax() if size else 0)
                times.append(listed[number].sum(where=is_first_due))
                counts.append(is_due.sum())
        return Due(jnp.array(counts, stored.dtype), jnp.array(times, stored.dtype), keeps, added)

    def changed(self, due: Due, y: Float[Array, "d"], params: Any) -> Float[Array, "d"]:
        """Return the state after a break. Each jump sees the state that the earlier ones left."""
        for jump, size, number in self._entries():
            if isinstance(jump, Regimen):
                given = jnp.where(due.keeps > 0, y, 0) + due.added
                memory = dict(self._layout.split(np.arange(len(y)))).get(MEMORY)
                y = (
                    given
                    if memory is None
                    else jnp.where(np.isin(np.arange(len(y)), memory), y, given)
                )
            elif number is not None and size:
                t, count = due.times[number], due.counts[number]
                arguments = (jump.change, t, y, self._at_time(params, t), self._layout)
                if jump.replace:
                    y = jnp.where(count > 0, flat_replacement(*arguments), y)
                else:
                    y += jnp.where(count > 0, count * flat_change(*arguments), 0)
        return y

    def _entries(self) -> Iterator[tuple[Jump | Regimen, int, int | None]]:
        """Yield each entry, how many times it has, and its number if it is among the `changing`."""
        numbers = itertools.count()
        for jump, size in zip(self._jumps, self._sizes, strict=True):
            changes = isinstance(jump, Jump) and jump.change is not None
            yield jump, size, next(numbers) if changes else None


def _jumps_of(regimen: Regimen, layout: Layout) -> Iterator[Jump]:
    """Yield the stops at which a curve of the regimen changes, and the emptying of compartments."""
    for curves in filter(None, (regimen.covariates, regimen.are_on)):
        yield Jump(lambda _, curves=curves: curves.knots_of(regimen.chosen))
    positions = regimen.positions_in(layout)
    for target, times in regimen.emptied.items():
        is_it = np.arange(layout.size) == positions[target]
        yield Jump(
            lambda _, times=times: of_subject(as_real(times, "jumps"), regimen.chosen),
            lambda t, y, _, is_it=is_it: layout.unflatten(-(is_it * layout.flatten(y, "y"))),
        )
