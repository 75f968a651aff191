"""All the times of one call, from the user's `ts`, `t0` and `jumps` to what a solver is given."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.core.arrays import Numeric, as_real, is_traced, namespace
from pnup_ppl.core.errors import warn
from pnup_ppl.system.calendar import Calendar, in_days, read_calendar, time_text
from pnup_ppl.system.dosing.expansion import expand
from pnup_ppl.system.dosing.placing import Moment, Placing
from pnup_ppl.system.dosing.regimen import Regimen
from pnup_ppl.system.dosing.sample_times import SampleTimes
from pnup_ppl.system.dosing.table import DosingTable
from pnup_ppl.system.events import Event
from pnup_ppl.system.jumps import Jump, Jumps, table_among
from pnup_ppl.system.start import Start
from pnup_ppl.system.times import Stated, Times, read_times


class Schedule(NamedTuple):
    """All the times that the user gave, as numbers that are still to be checked."""

    ts: Any
    t0: Any
    jumps: Jumps
    calendar: Calendar | None
    """If the user gave dates, the numbers are days since its start."""


class Timing(NamedTuple):
    times: Times
    jumps: tuple[Jump | Regimen | Event, ...]
    calendar: Calendar | None
    stated: Stated | None
    start: Start


def read_schedule(ts: Any, t0: Any, jumps: Jumps) -> Schedule:
    """Turn dates into days, and refuse a mix of dates and numbers."""
    calendar = read_calendar(ts, t0)
    if calendar is not None and table_among(jumps) is not None:
        raise TypeError(
            "jumps: the times of a dosing table are numbers, but ts is given in dates; give ts in "
            "the unit of the table's TIME"
        )
    return Schedule(
        ts=ts if calendar is None else calendar.outputs.days_since(calendar.start),
        t0=None if t0 is None else in_days(t0, "t0", calendar),
        jumps=tuple(x.on_calendar(calendar) if isinstance(x, Jump) else x for x in jumps),
        calendar=calendar,
    )


def read_timing(ts: Any, t0: Any, jumps: Jumps, dt: float | None = None) -> Timing:
    """Read the times of one subject. `dt` is the solver's fixed step, if it has one."""
    schedule = read_schedule(ts, t0, jumps)
    table = table_among(jumps)
    if table is not None:
        table.require_one_subject()
    return timing_of(schedule, read_times(*schedule), np.zeros(1, int), None, dt)


def timing_of(
    schedule: Schedule,
    times: Times,
    subjects: Int[np.ndarray, "n"],
    padding: Bool[Numeric, "n T"] | None,
    dt: float | None,
) -> Timing:
    """Fit the checked times to the jumps. `subjects` are the places in a dosing table."""
    table, stated = table_among(schedule.jumps), None
    jumps: tuple[Any, ...] = schedule.jumps
    if table is not None:
        placing, stated, times = _among_rows(table, schedule, times, subjects, padding, dt)
        regimen = expand(placing, np.inf if is_traced(times.ts) else float(times.end.max()))
        jumps = tuple(regimen if x is table else x for x in jumps)
    elif (stages := _stages_of(schedule, times)) is not None and stages.any():
        # These samples are to be read before the doses of another regimen.
        moment = Moment.of(float(abs(times.ts).max()), float(times.epsilon), dt)
        leads = stages.T.reshape(times.ts.shape) * moment(times.ts)
        placed = times.ts - leads.astype(times.ts.dtype)
        stated = Stated(times.ts, moment(times.t0).max() * stages.max())
        times = times._replace(t0=namespace(times.t0).minimum(times.t0, placed[0]), ts=placed)
    start = Start(times.t0, times.epsilon, is_chosen=schedule.t0 is not None)
    if not is_traced(times):
        _check_jumps(schedule, times)
    return Timing(times, jumps, schedule.calendar, stated, start)


def _stages_of(schedule: Schedule, times: Times) -> Int[np.ndarray, "n T"] | None:
    if not isinstance(schedule.ts, SampleTimes) or schedule.ts.stages is None:
        return None
    stages = schedule.ts.stages.reshape(-1, len(times.ts))
    count = 1 if times.shared else times.ts.shape[1]
    return np.broadcast_to(stages, (count, len(times.ts))) if len(stages) in (1, count) else None


def _among_rows(
    table: DosingTable,
    schedule: Schedule,
    times: Times,
    subjects: Int[np.ndarray, "n"],
    padding: Bool[Numeric, "n T"] | None,
    dt: float | None,
) -> tuple[Placing, Stated, Times]:
    """By default the solve starts at the first row, and an output before that shows y0."""
    if not is_traced(times.direction) and times.direction < 0:
        raise ValueError("jumps: doses cannot be given while ts decreases; pass np.sort(ts)")
    xp, shape = namespace(times), (len(subjects), len(times.ts))
    ts = xp.broadcast_to(times.ts.T, shape)
    t0 = as_real(table.first_time[subjects], "t0") if schedule.t0 is None else times.t0
    t0 = namespace(t0).broadcast_to(t0, shape[:1])
    is_early = schedule.t0 is None and (is_traced(ts) or bool((ts[:, 0] < t0).any()))
    stages = _stages_of(schedule, times)
    largest = max(abs(table.rows.time).max(), 0 if is_traced(ts) else abs(ts).max())
    # An early output needs y0 itself, so no row may lie at the very start.
    lead = int(table.stages[table.bounds[:-1]].max()) + is_early
    lead = lead if stages is None else max(lead, int(stages[:, 0].max()))
    placing = Placing(table, Moment.of(float(largest), float(times.epsilon), dt), lead)
    placed = placing.of_outputs(
        subjects, ts, stages, np.zeros(shape, bool) if padding is None else padding
    )
    if schedule.t0 is None:
        placed = xp.maximum(placed, t0[:, None])
    else:
        t0 = xp.where(placed[:, 0] < t0, placed[:, 0], t0)

    stays_shared = len(subjects) == 1 or (placed is ts and not is_traced(t0) and np.ptp(t0) == 0)
    if not is_traced(placed, t0):
        stays_shared = np.ptp(t0) == 0 and not np.ptp(placed, axis=0).any()
    valid = times.valid & ~xp.isnan(placed).any()
    if times.shared and stays_shared:
        stated = Stated(times.ts, as_real(placing.margin, "t0"))
        return placing, stated, times._replace(t0=t0[0], ts=placed[0], valid=valid)
    stated = Stated(ts.T, as_real(placing.margin, "t0"))
    return placing, stated, times._replace(t0=t0, ts=placed.T, valid=valid)


def _check_jumps(schedule: Schedule, times: Times) -> None:
    """Object to changes of state that the solve cannot make, or would silently pass over."""
    t0 = times.t0.max()
    for jump in schedule.jumps:
        if isinstance(jump, DosingTable):
            if schedule.t0 is not None:
                _warn_of_lost_rows(jump, times)
            continue
        if jump.change is None:
            continue
        if times.direction < 0:
            raise ValueError(
                "jumps: a Jump or an Event cannot change the state while ts decreases; solve up "
                "to the jump, undo the change, and solve on from there"
            )
        if isinstance(jump, Event) or not jump.is_fixed:
            continue
        earliest = min(jump.times)
        if earliest >= t0 - times.epsilon * abs(t0):
            continue
        first, start = (time_text(t, schedule.calendar) for t in (earliest, t0))
        if schedule.t0 is None:
            raise ValueError(
                f"jumps: the change at t = {first} comes before t = {start}, where the solve "
                "starts by default. Pass the time at which y0 holds as t0."
            )
        warn(
            f"jumps: the change at t = {first} is not made, because the solve starts at t0 = "
            f"{start}. Pass an earlier t0, or leave that jump out."
        )


def _warn_of_lost_rows(table: DosingTable, times: Times) -> None:
    rows = table.rows
    t0: Float[np.ndarray, "R"] = np.broadcast_to(times.t0.max(), rows.time.shape)
    if times.t0.size == table.num_subjects:
        t0 = times.t0.reshape(-1)[rows.subject]
    is_lost = (rows.is_dose | rows.resets) & (rows.time < t0 - times.epsilon * abs(t0))
    if is_lost.any():
        warn(
            f"jumps: the table has a dose at t = {rows.time[is_lost][0]:g}, but the solve starts "
            f"at t0 = {t0[is_lost][0]:g}, and whatever arrives before that is not given. Leave t0 "
            "out, so that the solve starts at the first row."
        )
