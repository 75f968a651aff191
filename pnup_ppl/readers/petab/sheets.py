"""Read the files of a problem as text, with the place of each row kept for the errors."""

from __future__ import annotations

import bisect
import contextlib
import csv
import difflib
import io
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pnup_ppl.readers.encodings import decoded

MOST_BYTES = 32 * 2**20
"""For each table, by judgement. That is several hundred thousand measurements."""

_ADDRESS = re.compile(r"\w{2,}:[/:]|//|\\\\")
"""A URL or a network share. A drive of Windows has one letter."""
_EMPTY = ("", "nan", "NaN", "NA")
"""How pandas, MATLAB and R write a cell that has no value."""
_LIKENESS = 0.9
"""By judgement, a heading so like that of an absent column is a slip of the pen."""
_FAULTS = (ValueError, TypeError, LookupError, AssertionError, ArithmeticError, RecursionError)
"""What the `petab` package raises for bad input."""


class Row(NamedTuple):
    place: str
    """The file and the line."""
    cells: dict[str, str]
    """Those that are not empty, by their headings."""

    def text(self, heading: str) -> str:
        if heading not in self.cells:
            raise ValueError(f"{heading} is empty; fill it in")
        return self.cells[heading]

    def number(self, heading: str, default: float | None = None) -> float:
        if default is not None and heading not in self.cells:
            return default
        return number_in(self.text(heading), heading)


class Sheet(NamedTuple):
    """The rows of all files of one kind."""

    headings: list[str]
    rows: list[Row]

    def frame(self, numeric: Collection[str] = ()) -> pd.DataFrame:
        """Return the table as the `petab` package would have read it."""
        records: list[dict[str, str | float]] = []
        for row in self.rows:
            with located(row.place):
                records.append({**row.cells, **{x: row.number(x, math.nan) for x in numeric}})
        return pd.DataFrame(records, columns=self.headings)

    def check(self, first_rows: Callable[[int], object]) -> None:
        """Run a check on so many first rows. `petab` names no row, so bisection finds it."""

        def fails(count: int) -> bool:
            try:
                first_rows(count)
            except _FAULTS:
                return True
            return False

        if self.rows and fails(len(self.rows)):
            number = bisect.bisect(range(1, len(self.rows)), False, key=fails)
            with located(self.rows[number].place):
                first_rows(number + 1)


def plain(text: str) -> str:
    """Undo what a word processor does to a number or a formula."""
    return " ".join(text.replace("\u2212", "-").split())


def number_in(text: str, heading: str) -> float:
    try:
        return float(plain(text))
    except ValueError:
        raise ValueError(
            f"{heading} is {text!r}; write a number, with a point for its decimals and no commas"
        ) from None


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    try:
        yield
    except _FAULTS as error:
        raise ValueError(f"{place}: {_message_of(error)}") from None


def beside(problem: Path, name: str) -> Path:
    """Return the path of a file that the problem's YAML file names."""
    if _ADDRESS.match(name):
        raise ValueError(
            f"{problem.name} names the address {name!r}, and read_petab fetches nothing; download "
            "that file, and give its path"
        )
    path = problem.parent / name
    if not path.is_file():
        raise FileNotFoundError(
            f"{problem.name} names {name!r}, but there is no file {str(path)!r}; mend the name"
        )
    return path


def text_of(path: Path, most_bytes: int = MOST_BYTES) -> str:
    if path.stat().st_size > most_bytes:
        raise ValueError(f"{path.name} goes beyond the limit of {most_bytes:,} bytes; split it up")
    return decoded(path.read_bytes())


def read_sheet(
    paths: Sequence[Path],
    required: Collection[str],
    optional: Collection[str] = (),
    refused: Mapping[str, str] | None = None,
) -> Sheet:
    """Any further column is kept. One that is `refused`, with a remedy, must say nothing."""
    headings: dict[str, None] = {}
    rows = []
    for path in paths:
        (place, own), *lines = _lines_of(path)
        spellings = {_letters_of(x): x for x in (*required, *optional) if x not in own}
        own = [spellings.get(_letters_of(heading), heading) for heading in own]
        with located(place):
            _check_headings(own, required if lines else (), optional)
        headings |= dict.fromkeys(filter(None, own))
        for place, cells in lines:
            if any(cells[len(own) :]) or any(x and not y for x, y in zip(cells, own, strict=False)):
                raise ValueError(f"{place}: a cell has no heading; remove it, or a tab before it")
            pairs = zip(own, cells, strict=False)
            rows.append(Row(place, {key: cell for key, cell in pairs if cell not in _EMPTY}))
            for heading, remedy in (refused or {}).items():
                if rows[-1].cells.get(heading, "lin") != "lin":
                    raise ValueError(f"{place}: {heading} belongs to another version; {remedy}")
    return Sheet(list(headings), rows)


def _lines_of(path: Path) -> list[tuple[str, list[str]]]:
    """Return the lines that are not blank."""
    reader = csv.reader(io.StringIO(text_of(path), newline=""), delimiter="\t", strict=True)
    try:
        lines = [(f"{path.name}, line {reader.line_num}", [*map(str.strip, x)]) for x in reader]
    except csv.Error as error:
        raise ValueError(
            f"{path.name}, line {reader.line_num}: {error}; check the quotation marks, and save "
            "the table as text with tabs"
        ) from None
    lines = [(place, cells) for place, cells in lines if any(cells)]
    if not lines:
        raise ValueError(f"{path.name} is empty, or is no text; save the table as text with tabs")
    return lines


def _letters_of(heading: str) -> str:
    return re.sub(r"[\s_]", "", heading).lower()


def _check_headings(
    headings: list[str],
    required: Collection[str],
    optional: Collection[str],
) -> None:
    known = [*required, *optional]
    absent = {x.lower(): x for x in known if x not in headings}
    for heading in filter(None, headings):
        if headings.count(heading) > 1:
            raise ValueError(f"two columns are headed {heading!r}; remove one")
        # PEtab allows columns of one's own, so a mistyped option would be lost in silence.
        like = difflib.get_close_matches(heading.lower(), absent, 1, _LIKENESS)
        if like and heading not in known:
            raise ValueError(f"a column is headed {heading!r}; did you mean {absent[like[0]]!r}?")
    for heading in required:
        if heading not in headings:
            raise ValueError(
                f"the first line has no column {heading!r}; a PEtab table starts with its "
                "headings, and has tabs between its columns"
            )


def _message_of(error: Exception) -> str:
    """pydantic, which checks the rows of version 2, has a list of faults by column."""
    if not hasattr(error, "errors"):
        return str(error)
    return "; ".join(": ".join([*map(str, x["loc"][:1]), x["msg"]]) for x in error.errors())
