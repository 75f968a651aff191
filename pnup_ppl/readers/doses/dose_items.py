"""The numbers of the doses: read in one set of units, and checked against NONMEM's rules."""

from __future__ import annotations

import functools
from collections.abc import Hashable

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.readers.doses import units
from pnup_ppl.readers.doses.clock import has_clock_times, hours_in
from pnup_ppl.readers.doses.headings import Heading
from pnup_ppl.readers.doses.numerals import codes_in, numbers_in, value_of
from pnup_ppl.readers.doses.table import Table
from pnup_ppl.system.dosing.modifiers import Modifiers
from pnup_ppl.system.dosing.table import MODELLED_DURATION, MODELLED_RATE

_ROUNDED = 0.01
"""By judgement, a rate and a duration that were rounded for the table agree to this share."""


def is_set(table: Table, column: str | int) -> np.ndarray:
    return table.each(column, lambda text: bool(text) and value_of(text) != 0)


def read_dose_items(table: Table, time_unit: str) -> dict[str, Float[np.ndarray, "R"]]:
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


def refuse_lookalikes(
    table: Table, items: dict[str, np.ndarray], evid: np.ndarray, is_dose: np.ndarray
) -> None:
    """A column matters where it has a value, and the item that it resembles has none."""
    is_bolus = is_dose & (items["RATE"] == 0) & (items["DUR"] == 0) & (items["TINF"] == 0)

    def matters(rows: np.ndarray, position: int) -> np.ndarray:
        # Beside RATE, DUR2 or RATE2 is what a model gives compartment 2 if RATE asks for that.
        words = Heading.of(table.headings[position]).words
        is_parameter = "RATE" in table.items and words[0] in ("RATE", "DUR") and words[-1].isdigit()
        return rows & is_set(table, position) & (not is_parameter)

    in_doubt = {
        **dict.fromkeys(("RATE", "DUR", "TINF"), is_bolus),
        **{name: is_dose & (items[name] == 0) for name in ("ADDL", "SS")},
        "CMT": is_dose & ("CMT" not in table.items),
        "EVID": (evid >= 0) & ("EVID" not in table.items),
    }
    for name, rows in in_doubt.items():
        table.refuse_lookalikes(name, functools.partial(matters, rows))


def infusions(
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
        implied = np.divide(items["AMT"], rate, out=duration.copy(), where=rate > 0)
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


def check_doses(table: Table, items: dict[str, np.ndarray], is_dose: np.ndarray) -> None:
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
