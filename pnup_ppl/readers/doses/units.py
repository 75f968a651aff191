"""The units in a table's headings. Times are converted to that of TIME, and rates to AMT's."""

from __future__ import annotations

import re

_HOURS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1 / 3600),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hh:mm", "h:mm", "hh:mm:ss"), 1.0),
    **dict.fromkeys(("d", "day", "days"), 24.0),
    **dict.fromkeys(("wk", "week", "weeks"), 168.0),
}
_PREFIXES = {"": 1, "k": 1e3, "m": 1e-3, "u": 1e-6, "mc": 1e-6, "n": 1e-9, "p": 1e-12}
_AMOUNTS = {
    prefix + base: (base, size)
    for base in ("g", "mol", "l", "iu", "u")
    for prefix, size in _PREFIXES.items()
}
_PER_BODY = r"(?:[/_. ]*(?:per)?[_. ]*(?P<body>kg|m2))?"
_AMOUNT = re.compile(rf"(?P<amount>{'|'.join(_AMOUNTS)}){_PER_BODY}")
_PER_TIME = re.compile(
    rf"(?P<amount>.*?)[/_.*·⋅ ]*(?:per)?[_. ]*(?P<time>{'|'.join(_HOURS)})(?:\^?-1|⁻¹)?"
)


def plain(unit: str) -> str:
    """Python's lower case of the micro sign is the Greek letter, or itself."""
    return re.sub("[µμ]", "u", unit.lower()).replace("²", "2").strip("()[]{}_.,:-/ ")


def is_unit_of(item: str, unit: str) -> bool:
    if item == "AMT":
        return bool(_AMOUNT.fullmatch(unit))
    if item == "RATE":
        amount, time = of_rate(unit)
        return bool(time) and (not amount or is_unit_of("AMT", amount))
    return item in ("TIME", "II", "DUR", "TINF") and unit in _HOURS


def of_rate(unit: str) -> tuple[str, str]:
    """Return the units of the amount and of the time. Either may be empty."""
    match = _PER_TIME.fullmatch(unit)
    if match and (is_unit_of("AMT", match["amount"]) or not match["amount"]):
        return match["amount"], match["time"]
    amount, slash, time = unit.rpartition("/")
    return (amount.strip(), time.strip()) if slash else ("", "")


def factor(unit: str, other: str) -> float | None:
    """Return how many of the other unit make one, or None if that is not known."""
    if unit == other or not (unit and other):
        return 1.0
    if unit in _HOURS and other in _HOURS:
        return _HOURS[unit] / _HOURS[other]
    first, second = map(_AMOUNT.fullmatch, (unit, other))
    if not (first and second) or first["body"] != second["body"]:
        return None
    (base, size), (other_base, other_size) = (_AMOUNTS[x["amount"]] for x in (first, second))
    return size / other_size if base == other_base else None
