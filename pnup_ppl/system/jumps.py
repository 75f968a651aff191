"""Known discontinuities: times at which the field switches or the state changes."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.core import checks
from pnup_ppl.core.arrays import Numeric, as_real, given_epsilon, is_traced
from pnup_ppl.core.precision import is_double
from pnup_ppl.parameters.template import is_distribution
from pnup_ppl.system.calendar import Calendar, in_days
from pnup_ppl.system.calling import call
from pnup_ppl.system.changes import check_option, read_change
from pnup_ppl.system.dates import Dates, is_date, read_dates, refuse_missing
from pnup_ppl.system.dosing.table import DosingTable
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
        repeats: Under a `SteadyState` with a period, True says that the dose belongs to the regimen
            even if it lags beyond the first period, and False that it does not belong to it.
        replace: Let `change` give the new values, as in `Event`.
    """

    times: Any
    change: Any = None
    repeats: bool | None = dataclasses.field(default=None, kw_only=True)
    replace: bool = dataclasses.field(default=False, kw_only=True)
    epsilon: float = dataclasses.field(default=0.0, init=False, repr=False)
    """The machine epsilon of the type that the times came in. Only floats have one above 0."""

    def __post_init__(self) -> None:
        check_option(self.times, "times", ("params",), "pnup.Jump")
        checks.choice(self.repeats, "jumps: repeats", (None, False, True))
        checks.choice(self.replace, "jumps: replace", (False, True))
        object.__setattr__(self, "change", read_change(self.change, "pnup.Jump"))
        if not callable(self.times):
            times = _read_times(self.times)
            if not isinstance(times, Dates):
                object.__setattr__(self, "epsilon", given_epsilon(self.times))
            object.__setattr__(self, "times", times)

    @property
    def is_fixed(self) -> bool:
        """Whether its times are known before any solve."""
        return not (callable(self.times) or is_traced(self.times))

    def on_calendar(self, calendar: Calendar | None) -> Jump:
        """Return the jump with its times as numbers, once they are known to be of ts's kind."""
        if callable(self.times):
            return self
        remedy = ", or use a function of params that returns days since the start"
        times = in_days(self.times, "jumps", calendar, remedy)
        return self if calendar is None else dataclasses.replace(self, times=times)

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


Jumps = tuple[Jump | DosingTable | Event, ...]


def read_jumps(jumps: Any) -> Jumps:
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
    read = [x if isinstance(x, Jump | DosingTable) else Jump(x) for x in [plain_times, *others]]
    return (*(entry for entry in read if not _is_empty(entry)), *events)


def table_among(jumps: Jumps) -> DosingTable | None:
    tables = [entry for entry in jumps if isinstance(entry, DosingTable)]
    if len(tables) > 1:
        raise ValueError(
            f"jumps holds {len(tables)} dosing tables, and a reset in one could not cancel the "
            "doses of another; join their rows into one table"
        )
    return tables[0] if tables else None


def _is_empty(entry: Jump | DosingTable) -> bool:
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
