"""From clock times and dates to hours since each subject's first row, as NONMEM counts them."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from pnup_ppl.readers.doses import units
from pnup_ppl.readers.doses.headings import DATES
from pnup_ppl.readers.doses.numerals import is_numeral, numbers_in, value_of
from pnup_ppl.readers.doses.table import Table

_CLOCK = re.compile(
    r"(?P<hours>\d+):(?P<minutes>[0-5]\d)(:(?P<seconds>[0-5]\d([.,]\d+)?))?"
    r" ?((?P<half>[ap])\.?m\.?)? ?(z|utc|(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minutes>\d\d))?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = re.compile(
    r"\d+([-/. ]+\d+){1,2}\.?|\d+[-/. ]*[a-z]{3,9}[-/., ]*\d*|[a-z]{3,9}\.? \d+,? \d+",
    re.IGNORECASE,
)
_DATE_AND_CLOCK = re.compile(r"(?P<date>.*?\w)(?:[ T]+|(?<=\d{4}):)(?P<clock>\d\d?:\d\d.*)")
_ORDERS = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
_CHOOSE_ORDER = (
    ", or pass columns={{'DATE': {heading!r}}} for the month, or {{'DAT1': {heading!r}}} for the "
    "day."
)
_WHOLE_DATE = re.compile(r"\d[-/.]\d+[-/.]\d|[a-z]{3}.*\d", re.IGNORECASE)


def has_clock_times(table: Table, item: str) -> bool:
    return table.values(item).dtype == object and any(table.each(item, lambda text: ":" in text))


def hours_in(table: Table, item: str, texts: np.ndarray) -> Float[np.ndarray, "R"]:
    """Read clock times, and beside them plain numbers of hours."""
    codes, distinct = pd.factorize(texts)
    hours = np.array(list(map(_hours, distinct)))[codes]
    table.refuse(np.isnan(hours) & (texts != ""), item, "{text!r} is no time; write 8:30 or 8.5")
    table.refuse(
        np.full(len(table), units.factor(table.unit(item), "h") != 1),
        item,
        "clock times are read as hours and minutes, but the heading says {unit!r}; write numbers",
        unit=table.unit(item),
    )
    return hours


def read_times(table: Table, first: Int[np.ndarray, "R"]) -> tuple[Float[np.ndarray, "R"], str]:
    """Return TIME and its unit. `first` is the first row of each row's subject."""
    table.refuse(
        ~table.is_filled("TIME"), "TIME", "the time is missing; fill it in, or remove the row"
    )
    item = next((x for x in DATES if table.is_filled(x).any()), None)
    is_text = table.values("TIME").dtype == object
    has_dates = is_text and table.each("TIME", lambda x: bool(_WHOLE_DATE.search(x))).all()
    if not (item or has_dates or has_clock_times(table, "TIME")):
        return numbers_in(table, "TIME"), table.unit("TIME")

    clocks, days = table.texts("TIME"), np.zeros(len(table))
    if has_dates:
        dates, clocks = table.each("TIME", _date_and_clock, object).T
        table = table.with_unit("TIME", "")
        days = _days(table, "TIME", dates, first)
    elif item is not None:
        days = _days(table, item, table.each(item, _date_and_clock, object)[:, 0], first)
    hours = hours_in(table, "TIME", clocks)
    if item is not None and not has_dates and not has_clock_times(table, "TIME"):
        counts_days = (np.floor(hours) == days).all()
        table.refuse(
            ((hours >= 24) | counts_days) & (days != 0),
            "TIME",
            "{text} seems to count from the start, but the table has dates too. Pass columns="
            "{{{item!r}: None}} if it does, or else write times of day, such as 8:30.",
            item=item,
        )
    # A minute is no binary fraction of an hour, and times that are equal must stay so.
    return np.round(3600 * (24 * days + (hours - hours[first])), 6) / 3600, "h"


def _date_and_clock(text: str) -> tuple[str, str]:
    match = _DATE_AND_CLOCK.fullmatch(text)
    return (match["date"], match["clock"]) if match else (text, "0")


def _hours(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    if match is None:
        return value_of(text)
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "p")
    zone = int(match["zone"] or 0) + int(match["zone_minutes"] or 0) / 60
    minutes = int(match["minutes"]) + value_of(match["seconds"] or "0") / 60
    return hours + minutes / 60 + (zone if match["sign"] == "-" else -zone)


def _days(table: Table, item: str, texts: np.ndarray, first: np.ndarray) -> Float[np.ndarray, "R"]:
    """Return the days since the subject's first row.

    NONMEM's DATE begins with the month, and dates with points usually begin with the day. Files do
    not keep to that. So the other order is taken if only it fits, and is a cause for doubt if it
    would put the rows closer together.
    """
    table.refuse(texts == "", item, "the date is missing; write it in every row")
    codes, distinct = pd.factorize(texts)
    if all(is_numeral(x) and value_of(x) % 1 == 0 and len(x) < 8 for x in distinct):
        days = np.array(list(map(value_of, distinct)))[codes]
        return days - days[first]

    orders = [_ORDERS.get(item, "mdy")]
    if item == "TIME" or (item == "DATE" and item not in table.columns):
        orders = ["dmy", "mdy"] if "." in distinct[0] else ["mdy", "dmy"]
    readings = []
    for order in orders:
        # Without a year, the end of February is in doubt. 2000 was a leap year, and 2001 was not.
        leap, common = (_day_numbers(distinct, order, year)[codes] for year in (2000, 2001))
        days = leap - leap[first]
        is_in_doubt = abs(common - common[first] - days) > 0
        readings.append(
            (
                days,
                is_in_doubt,
                np.isnan(days).sum(),
                ((np.diff(days) < 0) & (np.diff(first) == 0)).sum(),
            )
        )
    readings.sort(key=lambda reading: reading[2:])
    days, is_in_doubt, *faults = readings[0]
    table.refuse(np.isnan(days), item, "{text!r} is no date; write it as 2024-03-31")
    table.refuse(is_in_doubt, item, "the days since February depend on the year; write it too")
    other, _, *other_faults = readings[-1]
    if faults == other_faults and (item == "TIME" or abs(other).sum() < abs(days).sum()):
        table.refuse(
            other != days,
            item,
            "in {text!r}, either the day or the month may come first. Write dates as 2024-03-31"
            + ("." if item == "TIME" else _CHOOSE_ORDER),
            heading=table.headings[table.items[item].position],
        )
    return days


def _day_numbers(texts: np.ndarray, order: str, year: int) -> Float[np.ndarray, "n"]:
    parts = pd.DataFrame(
        [_parts(text, order, year) for text in texts], columns=["year", "month", "day"]
    )
    return (pd.to_datetime(parts, errors="coerce") - pd.Timestamp(0)).dt.days.to_numpy(float)


def _parts(text: str, order: str, year: int) -> tuple[int, int, int]:
    """Return the year, the month and the day, or zeros. A year of four digits shows its place."""
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    if not _DATE.fullmatch(text) or len(text) > 24:
        return 0, 0, 0
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    if len(fields[0]) == 4 and fields[0].isdigit() and order != "ydm":
        order = "ymd"
    elif fields[0].isalpha() or fields[1].isalpha():
        order = "mdy" if fields[0].isalpha() else "dmy"
    months = {name: number for number, name in enumerate(_MONTHS, start=1)}
    numbers = [int(x[:5]) if x.isdigit() else months.get(x[:3], 0) for x in fields]
    found = dict(zip(order if len(fields) == 3 else order.replace("y", ""), numbers, strict=True))
    year = found.get("y", year)
    # Two digits mean the years from 1969 to 2068, as in Python's own `strptime`.
    year += 0 if year >= 100 else 1900 if year >= 69 else 2000
    is_sound = 1800 <= year < 2200 and 1 <= found["m"] <= 12 and 1 <= found["d"] <= 31
    return (year, found["m"], found["d"]) if is_sound else (0, 0, 0)
