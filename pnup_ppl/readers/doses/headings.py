"""Which column holds which data item, and in which unit."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pnup_ppl.readers.doses import units

DATES = ("DATE", "DAT1", "DAT2", "DAT3")
OF_DOSES = ("AMT", "RATE", "DUR", "TINF", "II", "ADDL", "SS")
OF_SAMPLES = ("DV", "MDV", "DVID", "YTYPE", "CENS", "BLQ", "LLOQ")
ITEMS = ("C", "ID", "TIME", *DATES, "EVID", "CMT", *OF_DOSES, *OF_SAMPLES, "CONT", "XVID1")
"""The data items that are read. Any other column is kept as a covariate."""

_OTHER_SPELLINGS = {"BQL": "BLQ", "LOQ": "LLOQ"}
_LOOKALIKES = {
    "DUR": "I?DUR|DURATION|INF(USION)?(T|TIME|LEN|LENGTH)|(TIME|LENGTH)(OF)?INF(USION)?|TINFUSION",
    "RATE": "I?RATE",
    "CMT": "CMT|ADM|COMPARTMENT",
    "SS": "SS|STEADY(STATE)?",
    "ADDL": "N?ADDL|ADDITIONAL",
    "CENS": "CENS|CENSORED|CENSORING",
}
"""A column whose first words spell such a name may or may not be that item."""
_OF_DOSING = "(INF|INFUSION|IV|DOSES?|DOSING|DRUG|IS)*"

Columns = Mapping[str, str | None]


class Heading(NamedTuple):
    name: str
    """It is in capitals, without a unit in brackets, a synonym or the mark of a comment."""
    unit: str
    is_dropped: bool

    @classmethod
    def of(cls, text: str) -> Heading:
        text = text.strip().lstrip("\ufeff#@").strip()
        text, *unit = re.split(r"(?<=.)[(\[{]", text, maxsplit=1)
        synonyms = [part.strip(" _,").upper() for part in text.split("=")]
        name = next((x for x in synonyms if x in ITEMS), synonyms[0])
        # NONMEM needs its dates dropped, and still counts the time by them.
        is_dropped = bool({"DROP", "SKIP"} & set(synonyms)) and name not in DATES
        return cls(name, units.plain("".join(unit)), is_dropped)

    @property
    def words(self) -> list[str]:
        return re.findall(r"[^\W\d_]+|\d+", self.name)


class Item(NamedTuple):
    position: int
    unit: str


def read_columns(columns: Any) -> dict[str, str | None]:
    is_usable = isinstance(columns, Mapping | None)
    if not (is_usable and all(isinstance(x, str | None) for x in (columns or {}).values())):
        raise TypeError(
            "columns must be a dict from a data item to its heading in the table, or to None, as "
            f"in {{'DV': 'CONC', 'SS': None}}; got {columns!r}"
        )
    for item in columns or {}:
        if str(item).upper() not in ITEMS:
            raise ValueError(
                f"columns has the key {item!r}, which is no data item; choose among "
                f"{', '.join(ITEMS)}, and give the table's heading as the value"
            )
    return {item.upper(): heading for item, heading in (columns or {}).items()}


def positions_of(name: str, texts: Sequence[str]) -> list[int]:
    """Return the columns of a name that the user gave, with or without the unit of its heading."""
    exact = [i for i, text in enumerate(texts) if text.strip().upper() == name.strip().upper()]
    return exact or [i for i, x in enumerate(texts) if Heading.of(x).name == Heading.of(name).name]


def find_items(texts: Sequence[str], columns: Columns) -> dict[str, list[Item]]:
    """Return the columns that claim each item. One with a suffix yields to one without."""
    headings = list(map(Heading.of, texts))
    found = {
        item: [Item(i, _unit_in(headings[i], item)) for i in positions_of(heading, texts)]
        for item, heading in columns.items()
        if heading is not None
    }
    taken = {x.position for items in found.values() for x in items}
    free = [(i, x) for i, x in enumerate(headings) if i not in taken and not x.is_dropped]
    for item in ITEMS:
        if item not in columns:
            exact = [
                Item(i, x.unit) for i, x in free if _OTHER_SPELLINGS.get(x.name, x.name) == item
            ]
            found[item] = exact or [Item(i, unit) for i, x in free if (unit := _suffix(x, item))]
    return {item: items for item, items in found.items() if items}


def lookalikes(texts: Sequence[str], item: str) -> Iterator[int]:
    """Yield the columns whose headings suggest an item, as RATE_1 and INF_RATE do."""
    name = re.compile(f"{_OF_DOSING}({_LOOKALIKES.get(item, item)}){_OF_DOSING}")
    for position, heading in enumerate(map(Heading.of, texts)):
        if not heading.is_dropped and any(map(name.fullmatch, itertools.accumulate(heading.words))):
            yield position


def without_mark(texts: list[str]) -> list[str]:
    """Take off the C that comments a header out for NONMEM, so that ID reads CID."""
    first, *others = texts
    rest = Heading.of(first[1:]).name
    is_marked = first[:1] in "Cc" and rest in ITEMS and Heading.of(first).name not in ITEMS
    return [first[1:], *others] if is_marked and not positions_of(rest, others) else texts


def _suffix(heading: Heading, item: str) -> str:
    """Return the unit in a name such as RATE_mg_h. TIMES is no time in seconds."""
    rest = heading.name.removeprefix(item)
    unit = units.plain(rest).removeprefix("in ").removeprefix("in_")
    return unit if rest != heading.name and len(rest) > 1 and units.is_unit_of(item, unit) else ""


def _unit_in(heading: Heading, item: str) -> str:
    """The name of a column that the user has pointed to may end in a unit too."""
    endings = [units.plain(heading.name[x.end() :]) for x in re.finditer(r"[_. ]", heading.name)]
    return heading.unit or next((x for x in endings if units.is_unit_of(item, x)), "")
