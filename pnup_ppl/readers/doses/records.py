"""What each row does, checked against NONMEM's rules."""

from __future__ import annotations

import enum
import functools
from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.readers.doses import units
from pnup_ppl.readers.doses.clock import has_clock_times, hours_in, read_times
from pnup_ppl.readers.doses.headings import Heading
from pnup_ppl.readers.doses.numerals import codes_in, numbers_in, value_of
from pnup_ppl.readers.doses.subjects import Label, Subjects, label_of, running_clock
from pnup_ppl.readers.doses.table import Table
from pnup_ppl.system.dosing.modifiers import Modifiers
from pnup_ppl.system.dosing.table import MODELLED_DURATION, MODELLED_RATE, Rows

_UNSUPPORTED = {
    "CONT": "records that continue on the next row are not supported; join the two rows",
    "XVID1": "repeated records are not supported; give each event a row of its own",
}
"""NONMEM's data items that would change the meaning of a row."""
_ROUNDED = 0.01
"""By judgement, a rate and a duration that were rounded for the table agree to this share."""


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
        table.refuse(_is_set(table, item), item, problem)
    time, time_unit = read_times(table, subjects.first)
    items = _read_dose_items(table, time_unit)
    is_given = {name: items[name] != 0 for name in ("AMT", "RATE", "ADDL", "SS")}
    evid = codes_in(table, "EVID", tuple(map(int, Evid)))
    if "EVID" not in table.items:  # NONMEM then tells a dose by its other items.
        evid = np.any(list(is_given.values()), axis=0).astype(int)
    is_dose = np.isin(evid, (Evid.DOSE, Evid.RESET_AND_DOSE))
    for name, is_set in is_given.items():
        table.refuse(
            is_set & ~is_dose,
            name,
            "{text} belongs to a dose, but EVID says otherwise; set EVID to 1 or 4 to give the "
            "dose, or clear this cell",
        )
    items = {name: np.where(is_dose, values, 0) for name, values in items.items()}
    _refuse_lookalikes(table, items, evid, is_dose)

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
    rate, duration = _infusions(table, items, modifiers, states, target)
    _check_doses(table, items | {"RATE": rate}, is_dose)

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


def _is_set(table: Table, column: str | int) -> np.ndarray:
    return table.each(column, lambda text: bool(text) and value_of(text) != 0)


def _read_dose_items(table: Table, time_unit: str) -> dict[str, Float[np.ndarray, "R"]]:
    """Return 0 for a missing value, and times and rates in the units of TIME and AMT."""
    items, time_units = {}, {}
    for name in ("AMT", "RATE", "II", "DUR", "TINF", "ADDL"):
        is_clock = name in ("II", "DUR", "TINF") and has_clock_times(table, name)
        values = hours_in(table, name, table.texts(name)) if is_clock else numbers_in(table, name)
        items[name], time_units[name] = np.nan_to_num(values), "h" if is_clock else table.unit(name)
    items["SS"] = codes_in(table, "SS", (0, 1, 2, 3)).astype(float)
    amount_unit, time_units["RATE"] = units.of_rate(table.unit("RATE"))

    def factor(name: str, unit: str, other: str, wanted: str, *, converts: bool = True) -> float:
        found = units.factor(unit, wanted)
        table.refuse(
            (items[name] > 0) & (found is None or (found != 1 and not converts)),
            name,
            "its unit has {unit!r} where {other} has {wanted!r}, and the two cannot be converted. "
            "Give both in one unit, or write units such as TIME (h), AMT (mg) and RATE (mg/h).",
            unit=unit,
            other=other,
            wanted=wanted,
        )
        return found or 1.0

    # If TIME has no unit, the others must agree, since it is not known which of them it has.
    stated = [x for x in ("II", "DUR", "TINF", "RATE") if time_units[x] and (items[x] > 0).any()]
    for name in stated:
        other, wanted = ("TIME", time_unit) if time_unit else (stated[0], time_units[stated[0]])
        size = factor(name, time_units[name], other, wanted, converts=bool(time_unit))
        converted = items[name] / size if name == "RATE" else items[name] * size
        items[name] = np.where(items[name] > 0, converted, items[name])
    size = factor("RATE", amount_unit, "AMT", table.unit("AMT"))
    items["RATE"] = np.where(items["RATE"] > 0, size * items["RATE"], items["RATE"])
    return items


def _refuse_lookalikes(
    table: Table, items: dict[str, np.ndarray], evid: np.ndarray, is_dose: np.ndarray
) -> None:
    """A column matters where it has a value, and the item that it resembles has none."""
    is_bolus = is_dose & (items["RATE"] == 0) & (items["DUR"] == 0) & (items["TINF"] == 0)

    def matters(rows: np.ndarray, position: int) -> np.ndarray:
        # Beside RATE, DUR2 or RATE2 is what a model gives compartment 2 if RATE asks for that.
        words = Heading.of(table.headings[position]).words
        is_parameter = "RATE" in table.items and words[0] in ("RATE", "DUR") and words[-1].isdigit()
        return rows & _is_set(table, position) & (not is_parameter)

    in_doubt = {
        **dict.fromkeys(("RATE", "DUR", "TINF"), is_bolus),
        **{name: is_dose & (items[name] == 0) for name in ("ADDL", "SS")},
        "CMT": is_dose & ("CMT" not in table.items),
        "EVID": (evid >= 0) & ("EVID" not in table.items),
    }
    for name, rows in in_doubt.items():
        table.refuse_lookalikes(name, functools.partial(matters, rows))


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
    target = np.where(is_dose & ~_is_set(table, "CMT"), default, found)
    table.refuse(
        (is_dose | switches_off) & (target < 0),
        "CMT",
        "the row acts on compartment {label}, but compartments has only {known}; correct the cell, "
        "or add that compartment with its state",
        label=table.each("CMT", lambda text: text.lstrip("-−") or "1", object),
        known=list(compartments),
    )
    return target


def _infusions(
    table: Table,
    items: dict[str, np.ndarray],
    modifiers: Modifiers,
    states: tuple[Hashable, ...],
    target: Int[np.ndarray, "R"],
) -> tuple[Float[np.ndarray, "R"], Float[np.ndarray, "R"]]:
    """Return `Rows.rate` and `Rows.duration`. As in rxode2, DUR may ask for a modelled one too."""
    has_rate, has_duration = (
        np.isin(target, list(map(states.index, x.by_state)))
        for x in (modifiers.rate, modifiers.duration)
    )
    rate, duration = items["RATE"], np.zeros(len(table))
    for name in ("DUR", "TINF"):
        given = items[name]
        is_code = np.isin(given, (MODELLED_RATE, MODELLED_DURATION))
        table.refuse((given < 0) & ~is_code, name, "the duration is {text}; give a positive one")
        implied = np.where(rate > 0, items["AMT"] / np.where(rate > 0, rate, 1), duration)
        agrees = np.isclose(implied, given, rtol=_ROUNDED, atol=0) | (is_code & (rate == given))
        agrees |= (rate == MODELLED_DURATION) & (duration == 0) & (given > 0)
        table.refuse(
            (given != 0) & (rate != 0) & ~agrees,
            name,
            "a duration of {text} contradicts the rate in this row; clear one of the two cells, or "
            "ignore one column, as with columns={{{name!r}: None}}",
            name=name,
        )
        is_taken = (given > 0) & (rate <= 0) & ~((items["RATE"] < 0) & has_duration)
        rate = np.where(is_taken, MODELLED_DURATION, np.where(is_code, given, rate))
        duration = np.where(is_taken, given, duration)
    for code, is_known, name in (
        (MODELLED_RATE, has_rate, "rate"),
        (MODELLED_DURATION, has_duration, "duration"),
    ):
        table.refuse(
            (rate == code)
            & (duration == 0)
            & ~is_known
            & ((items["AMT"] > 0) | (code == MODELLED_RATE)),
            "RATE",
            "{code} says that the model gives the infusion's {name}; pass {name}={{{state}: ...}} "
            "with a number or a function of params",
            code=code,
            name=name,
            state=np.array(list(map(repr, states)), object)[target],
        )
    return rate, duration


def _check_doses(table: Table, items: dict[str, np.ndarray], is_dose: np.ndarray) -> None:
    amount, rate, interval, additional = (items[x] for x in ("AMT", "RATE", "II", "ADDL"))
    is_steady = items["SS"] > 0
    is_constant = is_steady & (amount == 0) & (rate != 0)
    table.refuse(amount < 0, "AMT", "the amount is {text}; give a positive one")
    table.refuse(interval < 0, "II", "the interval is {text}; give a positive one")
    table.refuse(
        is_dose & ~is_constant & ~table.is_filled("AMT"),
        "AMT",
        "the dose has no amount; fill it in, or write 0 for a placebo",
    )
    table.refuse(
        (rate < 0) & ~np.isin(rate, (MODELLED_RATE, MODELLED_DURATION)),
        "RATE",
        "the rate is {text}; give a positive one, 0 for a bolus, -1 for a modelled rate, or -2 for "
        "a modelled duration",
    )
    table.refuse(
        additional < 0,
        "ADDL",
        "a negative ADDL asks for an empirical steady state, which is not supported; use SS = 1",
    )
    table.refuse(additional % 1 != 0, "ADDL", "{text} is no count; give a whole number")
    table.refuse(
        (additional > 0) & (interval == 0),
        "II",
        "ADDL asks for more doses, but II is missing; give the time between doses",
    )
    table.refuse(
        is_steady & (amount > 0) & (interval == 0),
        "II",
        "SS repeats this dose, but II is missing; give the time between doses, or set AMT to 0 for "
        "a constant infusion",
    )
    table.refuse(
        (amount == 0) & (rate > 0) & ~is_steady,
        "AMT",
        "the infusion has no amount, and so no end; give AMT, or set SS to 1 for a constant "
        "infusion that ends here",
    )
    table.refuse(
        is_constant & (rate == MODELLED_DURATION),
        "RATE",
        "a constant infusion has no duration; give its rate, or -1 for a modelled rate",
    )
    table.refuse(
        is_constant & (interval > 0),
        "II",
        "SS with AMT = 0 is a constant infusion, which does not repeat; clear II and ADDL, or give "
        "AMT for repeated infusions",
    )
