"""Whose rows they are, on a clock that only runs forwards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from pnup_ppl.readers.doses.numerals import is_numeral, separator_of_thousands, value_of
from pnup_ppl.readers.doses.table import Table

Label = int | float | str
"""An ID, a CMT or an endpoint. It is a number wherever it can be read as one."""

_IDS_SHOWN = 8


class Subjects(NamedTuple):
    labels: list[Label | None]
    of_rows: Int[np.ndarray, "R"]
    """The place of each row's subject among the labels."""

    @property
    def first(self) -> Int[np.ndarray, "R"]:
        """The first row of each row's subject."""
        return np.searchsorted(self.of_rows, self.of_rows)


def label_of(value: object) -> Label:
    """Return the same label for 3, 3.0 and "03"."""
    text = str(value).strip()
    if text.isascii() and text.isdigit() and len(text) < 100:
        return int(text)  # A long ID would lose digits as a float.
    if not is_numeral(text) or separator_of_thousands(text):  # 1.101.003 is a code.
        return text
    number = value_of(text)
    return int(number) if number.is_integer() else number


def read_subjects(table: Table) -> Subjects:
    """Return the subjects in the order of the table. Without a column ID there is one."""
    if "ID" not in table.items:
        table.refuse_lookalikes("ID", lambda i: table.texts(i) != table.texts(i)[0])
        return Subjects([None], np.zeros(len(table), int))
    table.refuse(~table.is_filled("ID"), "ID", "the subject is missing; write the ID in every row")
    codes, texts = pd.factorize(table.texts("ID"))
    labels: list[Any] = list(map(label_of, texts))
    # 1.1 and 1.10 are the first and the tenth subject of a site, and 1E2 and 10E1 are codes too.
    codes_as_numbers = [
        x
        for x, text in zip(labels, texts, strict=True)
        if isinstance(x, float) or "E" in text.upper()
    ]
    if len(set(codes_as_numbers)) < len(codes_as_numbers):
        labels = list(texts)
    merged, distinct = pd.factorize(np.array(labels, object))
    of_rows = merged[codes]
    table.refuse(
        np.diff(of_rows, prepend=0) < 0,
        "ID",
        "subject {text} comes again after other subjects, and NONMEM would take it for a new one; "
        "keep each subject's rows together, or give these rows another ID",
    )
    return Subjects(list(distinct), of_rows)


def choose(table: Table, subjects: Subjects, wanted: Any) -> tuple[np.ndarray, Subjects]:
    """Return the rows of the subjects that the argument `subject` names, and those subjects."""
    if wanted is None:
        return np.arange(len(table)), subjects
    if None in subjects.labels:
        raise ValueError(
            f"subject is {wanted!r}, but {table.source} has no column ID; leave it out"
        )
    places = {label: place for place, label in enumerate(subjects.labels)}
    given = wanted if np.ndim(wanted) else [wanted]
    labels = [x if isinstance(x, str) and x in places else label_of(x) for x in given]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"subject must be one ID or a list of distinct IDs, got {wanted!r}")
    for label in labels:
        if label not in places:
            raise ValueError(
                f"subject {label!r} is not in column ID of {table.source}; choose among "
                f"{_listed(subjects.labels)}"
            )
    bounds = np.searchsorted(subjects.of_rows, np.arange(len(places) + 1))
    rows = [np.arange(bounds[places[x]], bounds[places[x] + 1]) for x in labels]
    of_rows = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return np.concatenate(rows), Subjects(list(labels), of_rows)


def describe(table: Table, subjects: Subjects) -> str:
    """Say which subjects there are, for an error that a solve may raise."""
    labels = subjects.labels
    if len(labels) == 1:
        return f"{table.source} has one subject"
    return (
        f"column ID of {table.source} has {len(labels)} subjects ({_listed(labels)}), of which "
        f"the second begins at {table.place_of(int(np.searchsorted(subjects.of_rows, 1)))}"
    )


def running_clock(
    table: Table, subjects: Subjects, time: Float[np.ndarray, "R"], resets: Bool[np.ndarray, "R"]
) -> Float[np.ndarray, "R"]:
    """Where TIME starts again, the reset takes the time of the row before it."""
    is_back = (np.diff(time, prepend=time[0]) < 0) & (np.diff(subjects.of_rows, prepend=0) == 0)
    hints = [", or add a column ID if it begins a subject"] * ("ID" not in table.items)
    hints += [", or add a column DATE if it is the next day"] * (":" in table.texts("TIME")[0])
    table.refuse(
        is_back & ~resets,
        "TIME",
        "{text} follows {above}, so the times are out of order. Sort each subject's rows by TIME, "
        "or set EVID to 3 or 4 if this row begins a new occasion" + "".join(hints) + ".",
        above=np.roll(table.texts("TIME"), 1) if is_back.any() else "",
    )
    clock = time.copy()
    for row in np.flatnonzero(is_back):
        end = np.searchsorted(subjects.of_rows, subjects.of_rows[row], "right")
        clock[row:end] = clock[row - 1] + (time[row:end] - time[row])
    return clock


def _listed(labels: Sequence[Label | None]) -> str:
    shown = ", ".join(map(repr, labels[:_IDS_SHOWN]))
    return shown if len(labels) <= _IDS_SHOWN else f"{shown}, ..."
