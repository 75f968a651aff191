"""Known discontinuities: times at which the field switches or the state changes."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.core.arrays import Numeric, as_real, given_epsilon, is_traced
from pnup_ppl.core.layout import Layout
from pnup_ppl.core.precision import is_double
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.system.actions import Action
from pnup_ppl.system.calendar import Calendar, in_days
from pnup_ppl.system.calling import call
from pnup_ppl.system.changes import check_option, flat_change, read_change
from pnup_ppl.system.dates import Dates, is_date, read_dates, refuse_missing
from pnup_ppl.system.dosing.course import Course
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.events import Event


@dataclasses.dataclass(frozen=True)
class Jump:
    """Times at which the solver lands and restarts, and what is added to the state there.

    An output at the time of a jump shows the state after it.

    Args:
        times: A time, a sequence of times, or a function of `params` that returns either. If `ts`
            holds dates, the times are dates too, but a function returns days since the start.
        change: What each of them adds: a value in the form of the state, or a function
            `change(t, y, params)` that returns one. A dict may leave out the parts that stay.
    """

    times: Any
    change: Any = None
    epsilon: float = dataclasses.field(default=0.0, init=False, repr=False)
    """The machine epsilon of the type that the times came in. Only floats have one above 0."""

    def __post_init__(self) -> None:
        check_option(self.times, "times", ("params",), "pnup.Jump")
        object.__setattr__(self, "change", read_change(self.change, "pnup.Jump"))
        if not callable(self.times):
            times = _read_times(self.times)
            if not isinstance(times, Dates):
                object.__setattr__(self, "epsilon", given_epsilon(self.times))
            object.__setattr__(self, "times", times)

    def on_calendar(self, calendar: Calendar | None) -> Jump:
        """Return the jump with its times as numbers, once they are known to be of ts's kind."""
        if callable(self.times):
            return self
        remedy = ", or use a function of params that returns days since the start"
        times = in_days(self.times, "jumps", calendar, remedy)
        return self if calendar is None else Jump(times, self.change)

    def times_for(self, params: Any) -> Float[Array, "k"]:
        """Return this jump's times, given the values of the parameters."""
        if not callable(self.times):
            return jnp.asarray(as_real(self.times, "jumps"))
        times = call(self.times, "jumps: times(params)", params=params)
        if read_dates(times, "jumps: times(params)") is not None:
            raise TypeError(
                "jumps: times(params) returned dates; return days since the start, or give fixed "
                "dates to pnup.Jump directly"
            )
        return jnp.ravel(as_real(times, "jumps: times(params)"))


def read_jumps(jumps: Any) -> tuple[Jump | Regimen | Event, ...]:
    """Return what an argument `jumps` stands for: times, `Jump`s, doses and `Event`s, mixed."""
    if jumps is None:
        return ()
    if isinstance(jumps, str | Mapping):
        raise TypeError(
            f"jumps must be a list of times, pnup.Jump and pnup.Event objects, got {jumps!r}"
        )
    entries = list(jumps) if _holds_several_entries(jumps) else [jumps]
    if any(isinstance(entry, tuple) for entry in entries):
        raise TypeError(
            "jumps holds a tuple; list plain times, or write pnup.Jump(times, change) to change "
            "the state"
        )
    # The plain times change no state, so their order does not matter and one Jump holds them all.
    plain_times = [entry for entry in entries if _is_one_time(entry)]
    events = [entry for entry in entries if isinstance(entry, Event)]
    others = [entry for entry in entries if not (_is_one_time(entry) or isinstance(entry, Event))]
    read = [x if isinstance(x, Jump | Regimen) else Jump(x) for x in [plain_times, *others]]
    return (*(entry for entry in read if not _is_empty(entry)), *events)


def regimen_among(jumps: Iterable[Jump | Regimen | Event]) -> Regimen | None:
    regimens = [entry for entry in jumps if isinstance(entry, Regimen)]
    if len(regimens) > 1:
        raise ValueError(
            f"jumps holds {len(regimens)} dosing tables, and a reset in one could not cancel the "
            "doses of another; join their rows into one table"
        )
    return regimens[0] if regimens else None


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

    def __init__(self, jumps: tuple[Jump | Regimen, ...], layout: Layout) -> None:
        self._jumps = jumps
        self._layout = layout
        self._sizes: list[int] = []  # Only a trace shows how many times a function returns.
        self.changing = [x for x in jumps if isinstance(x, Jump) and x.change is not None]

    @property
    def most_changes(self) -> int:
        """The most times that any `Jump` with a change has."""
        return max((size for _, size, number in self._entries() if number is not None), default=0)

    def times(self, params: Any) -> Float[Array, "J"]:
        parts = [
            Course(x, params, self._layout).jump_times()
            if isinstance(x, Regimen)
            else x.times_for(params)
            for x in self._jumps
        ]
        self._sizes = list(map(len, parts))
        return jnp.concatenate(parts)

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
        start = 0
        for jump, size, number in self._entries():
            is_due = flags[start : start + size]
            start += size
            if isinstance(jump, Regimen):
                keeps, added = Course(jump, params, self._layout).given(is_due, stored)
            elif number is not None:
                # This is times[is_due.argmax()], written as a sum, whose gradient does not scatter.
                is_first_due = np.arange(size) == (is_due.argmax() if size else 0)
                times.append(jump.times_for(params).sum(where=is_first_due))
                counts.append(is_due.sum())
        return Due(jnp.array(counts, stored.dtype), jnp.array(times, stored.dtype), keeps, added)

    def changed(self, due: Due, y: Float[Array, "d"], params: Any) -> Float[Array, "d"]:
        """Return the state after a break. Each jump sees the state that the earlier ones left."""
        for jump, size, number in self._entries():
            if isinstance(jump, Regimen):
                y = jnp.where(due.keeps > 0, y, 0) + due.added
            elif number is not None and size:
                change = flat_change(jump.change, due.times[number], y, params, self._layout)
                count = due.counts[number]
                y += jnp.where(count > 0, count * change, 0)
        return y

    def _entries(self) -> Iterator[tuple[Jump | Regimen, int, int | None]]:
        """Yield each entry, how many times it has, and its number if it is among the `changing`."""
        numbers = itertools.count()
        for jump, size in zip(self._jumps, self._sizes, strict=True):
            changes = isinstance(jump, Jump) and jump.change is not None
            yield jump, size, next(numbers) if changes else None


def _is_empty(entry: Jump | Regimen) -> bool:
    return isinstance(entry, Jump) and not callable(entry.times) and len(entry.times) == 0


def _holds_several_entries(jumps: Any) -> bool:
    """Tell whether `jumps` is a list or the like. An array counts as one entry with many times."""
    is_array = hasattr(jumps, "ndim")
    return isinstance(jumps, Iterable) and not is_array and not is_distribution(jumps)


def _is_one_time(entry: Any) -> bool:
    return isinstance(entry, int | float | np.number) or is_date(entry)


def _read_times(times: Any) -> tuple[float, ...] | Dates | Numeric:
    """Return the times in a form that the user cannot alter later, unless they are traced."""
    dates = read_dates(times, "jumps")
    if dates is not None:
        refuse_missing(dates, "jumps")
        return dates
    # A Jump is made before the solve chooses its precision, so known times keep all their digits.
    with jax.enable_x64(is_double() or not is_traced(times)):
        array = as_real(times, "jumps")
    if array.ndim > 1:
        raise ValueError(
            f"jumps has shape {array.shape}; list plain times, or write pnup.Jump(times, change) "
            "to change the state"
        )
    if is_traced(array):
        return array.ravel()
    if not np.isfinite(array).all():
        raise ValueError(f"jumps must be finite times, got {times!r}")
    return tuple(array.ravel().tolist())
