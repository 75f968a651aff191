"""What each row does, and to which compartment."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Int

from pnup_ppl.readers.doses.clock import read_times
from pnup_ppl.readers.doses.dose_items import (
    check_doses,
    infusions,
    is_set,
    read_dose_items,
    refuse_lookalikes,
)
from pnup_ppl.readers.doses.numerals import codes_in, value_of
from pnup_ppl.readers.doses.subjects import Label, Subjects, label_of, running_clock
from pnup_ppl.readers.doses.table import Table
from pnup_ppl.system.dosing.modifiers import Modifiers
from pnup_ppl.system.dosing.table import Rows

_UNSUPPORTED = {
    "CONT": "records that continue on the next row are not supported; join the two rows",
    "XVID1": "repeated records are not supported; give each event a row of its own",
}
"""NONMEM's data items that would change the meaning of a row."""


class Evid(enum.IntEnum):
    OBSERVATION = 0
    DOSE = 1
    OTHER = 2
    RESET = 3
    RESET_AND_DOSE = 4


def read_rows(
    table: Table,
    subjects: Subjects,
    compartments: Mapping[Label, Hashable],
    states: tuple[Hashable, ...],
    modifiers: Modifiers,
) -> tuple[Rows, bool]:
    """Also tell whether TIME starts again. All samples are in series 0, and have no covariates."""
    for item, problem in _UNSUPPORTED.items():
        table.refuse(is_set(table, item), item, problem)
    time, time_unit = read_times(table, subjects.first)
    items = read_dose_items(table, time_unit)
    is_given = {name: items[name] != 0 for name in ("AMT", "RATE", "ADDL", "SS")}
    evid = codes_in(table, "EVID", tuple(map(int, Evid)))
    if "EVID" not in table.items:  # NONMEM then tells a dose by its other items.
        evid = np.any([*is_given.values(), _has_only_a_duration(table, items)], axis=0).astype(int)
    is_dose = np.isin(evid, (Evid.DOSE, Evid.RESET_AND_DOSE))
    for name, is_there in is_given.items():
        table.refuse(
            is_there & ~is_dose,
            name,
            "{text} belongs to a dose, but EVID says otherwise; set EVID to 1 or 4 to give the "
            "dose, or clear this cell",
        )
    items = {name: np.where(is_dose, values, 0) for name, values in items.items()}
    refuse_lookalikes(table, items, evid, is_dose)

    resets = evid >= Evid.RESET
    switches_off = (table.each("CMT", value_of, float) < 0) & (evid != Evid.RESET)
    table.refuse(
        switches_off & is_dose,
        "CMT",
        "a negative CMT switches a compartment off, which no dose can do; give that a row of its "
        "own, with EVID = 2",
    )
    target = _targets(table, compartments, states, is_dose, switches_off)
    switches_on = (evid == Evid.OTHER) & (target >= 0) & ~switches_off
    rate, duration = infusions(table, items, modifiers, states, target)
    check_doses(table, items | {"RATE": rate}, is_dose)

    is_sample = evid == Evid.OBSERVATION
    is_sample &= codes_in(table, "MDV", (0, 1), rows=is_sample) == 0
    clock = running_clock(table, subjects, time, resets)
    rows = Rows(
        subject=subjects.of_rows,
        time=clock,
        series=np.where(is_sample, 0, -1),
        resets=resets,
        is_dose=is_dose,
        switch=switches_on.astype(int) - switches_off,
        target=np.maximum(target, 0),
        amount=items["AMT"],
        rate=rate,
        duration=duration,
        interval=np.where(items["AMT"] > 0, items["II"], 0),
        additional=items["ADDL"],
        # SS = 3 only gives NONMEM another first guess of the same state.
        steady=np.where(items["SS"] == 3, 1, items["SS"]).astype(int),
        covariates=np.zeros((len(table), 0)),
    )
    return rows, bool((clock != time).any())


def _has_only_a_duration(table: Table, items: dict[str, np.ndarray]) -> np.ndarray:
    """Such a row is a dose that lacks its amount, unless the table repeats DUR in its samples."""
    has_duration = (items["DUR"] != 0) | (items["TINF"] != 0)
    is_measured = table.is_filled("DV") & (items["AMT"] == 0)
    is_telling = is_measured.any() and not has_duration[is_measured].any()
    return has_duration & ~table.is_filled("AMT") & is_telling


def with_rows_that_switch(rows: Rows) -> tuple[Rows, Int[np.ndarray, "N"]]:
    """Give each switching off a row of its own. Also return the row that each comes from.

    A sample switches its compartment off once it is taken. Only a compartment that collects, as for
    urine, may be treated so, and such a one starts off if a later row switches it on.
    """
    is_both = (rows.switch < 0) & (rows.series >= 0)
    added = [(row + 1, row, rows.target[row]) for row in np.flatnonzero(is_both)]
    starts = (np.diff(rows.subject, prepend=-1) > 0) | rows.resets | (rows.steady == 1)
    occasion = np.cumsum(starts) - 1
    for number, target in set(zip(occasion[is_both], rows.target[is_both], strict=True)):
        first, end = np.searchsorted(occasion, [number, number + 1])
        switches = rows.switch[first:end][rows.target[first:end] == target]
        if switches[switches != 0][0] > 0:
            added.append((first + (rows.resets[first] or rows.steady[first] == 1), first, target))
    places, sources, targets = np.array(sorted(added), int).reshape(-1, 3).T

    blank = Rows(*(np.zeros_like(column[sources]) for column in rows))
    new = blank._replace(
        subject=rows.subject[sources],
        time=rows.time[sources],
        series=blank.series - 1,
        switch=blank.switch - 1,
        target=targets,
        covariates=rows.covariates[sources],
    )
    old = rows._replace(switch=np.where(is_both, 0, rows.switch))
    joined = Rows(*(np.insert(x, places, y, axis=0) for x, y in zip(old, new, strict=True)))
    return joined, np.insert(np.arange(len(is_both)), places, sources)


def _targets(
    table: Table,
    compartments: Mapping[Label, Hashable],
    states: tuple[Hashable, ...],
    is_dose: np.ndarray,
    switches_off: np.ndarray,
) -> Int[np.ndarray, "R"]:
    """Return −1 for an unknown compartment. A dose without one goes into NONMEM's default."""
    places = {str(label).casefold(): states.index(state) for label, state in compartments.items()}
    default = 0 if len(places) == 1 else places.get("0", places.get("1", -1))
    found = table.each(
        "CMT", lambda x: places.get(str(label_of(x.lstrip("-−"))).casefold(), -1), int
    )
    target = np.where(is_dose & ~is_set(table, "CMT"), default, found)
    table.refuse(
        (is_dose | switches_off) & (target < 0),
        "CMT",
        "the row acts on compartment {label}, but compartments has only {known}; correct the cell, "
        "or add that compartment with its state",
        label=table.each("CMT", lambda text: text.lstrip("-−") or "1", object),
        known=list(compartments),
    )
    return target
