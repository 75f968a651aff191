"""The cells of a table under their data items, and errors that point to one of them."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from pnup_ppl.readers.doses.headings import Columns, Item, find_items, lookalikes, without_mark

_MISSING = {"", ".", "NA", "N/A", "NAN", "NULL"}
_MOST_HEADINGS_SHOWN = 40

Column = str | int
"""A data item, or the position of any column."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    source: str
    headings: list[str]
    cells: list[np.ndarray]
    """Each column holds floats with NaN for a missing value, or else texts with "" for one."""
    places: np.ndarray
    """The line or the label of each row."""
    place: str
    """How an error names one of those, as a format."""
    items: dict[str, Item]
    columns: Columns
    """What the user has said of the headings."""
    covariates: Collection[int] = ()
    """The columns that the user has named as such."""
    delimiter: str | None = None
    is_header_marked: bool = False
    """Whether a C comments the header out, as it then does any other row."""

    @classmethod
    def of(
        cls, frame: pd.DataFrame, source: str, place: str, columns: Columns, **more: Any
    ) -> Table:
        given = list(map(str, frame.columns))
        headings = without_mark(given)
        found = find_items(headings, columns)
        shown = headings[:_MOST_HEADINGS_SHOWN]
        for item, heading in columns.items():
            if heading is not None and item not in found:
                raise ValueError(
                    f"columns: {source} has no column {heading!r}; choose among {shown}"
                )
        for item, claims in found.items():
            if len(claims) > 1:
                raise ValueError(
                    f"{source} has several columns {item}: {[headings[x.position] for x in claims]}"
                    f". Rename all but one, or choose with columns={{{item!r}: ...}}."
                )
        for item in ("TIME", "AMT"):
            if item not in found:
                raise ValueError(
                    f"{source} has no column {item} in its header, {shown}; add it, or name the "
                    f"column that holds it with columns={{{item!r}: ...}}"
                )
        more.setdefault("is_header_marked", headings != given)
        return cls(
            source=source,
            headings=headings,
            cells=[_cells(column) for _, column in frame.items()],
            places=frame.index.to_flat_index().to_numpy(object),
            place=place,
            items={item: claim for item, (claim,) in found.items()},
            columns=columns,
            **more,
        )

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: np.ndarray) -> Table:
        return dataclasses.replace(
            self, cells=[x[rows] for x in self.cells], places=self.places[rows]
        )

    def with_unit(self, item: str, unit: str) -> Table:
        return dataclasses.replace(
            self, items=self.items | {item: self.items[item]._replace(unit=unit)}
        )

    def with_texts(self, item: str, function: Callable[[str], str]) -> Table:
        cells = list(self.cells)
        if self.values(item).dtype == object:
            cells[self.items[item].position] = self.each(item, function, object)
        return dataclasses.replace(self, cells=cells)

    def position(self, column: Column) -> int | None:
        if isinstance(column, str):
            return self.items[column].position if column in self.items else None
        return column

    def unit(self, item: str) -> str:
        return self.items[item].unit if item in self.items else ""

    def values(self, column: Column) -> np.ndarray:
        """Return the cells as they are kept. A column that the table lacks has missing values."""
        position = self.position(column)
        return np.full(len(self), np.nan) if position is None else self.cells[position]

    def each(self, column: Column, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        """Apply a function to the text of each cell, but only once to those that are equal."""
        codes, distinct = pd.factorize(self.values(column), use_na_sentinel=False)
        return np.array([function(_text(x)) for x in distinct], dtype)[codes]

    def texts(self, column: Column) -> np.ndarray:
        return self.each(column, str, object)

    def is_filled(self, column: Column) -> Bool[np.ndarray, "R"]:
        values = self.values(column)
        return values != "" if values.dtype == object else ~np.isnan(values)

    def refuse(self, is_wrong: np.ndarray, column: Column, problem: str, **values: Any) -> None:
        """Raise for the first such row. The problem is a format of `text`, and of these arrays."""
        if not is_wrong.any():
            return
        row, position = int(is_wrong.argmax()), self.position(column)
        name = column if position is None else self.headings[position].strip() or position + 1
        entries = {key: x[row] if isinstance(x, np.ndarray) else x for key, x in values.items()}
        problem = problem.format(text=_text(self.values(column)[row]), **entries)
        raise ValueError(f"{self.source}, {self.place_of(row)}, column {name}: {problem}")

    def refuse_lookalikes(self, item: str, matters: Callable[[int], np.ndarray]) -> None:
        """Refuse a column that may hold an item, in the rows in which it would then matter."""
        taken = {*self.covariates, *(x.position for x in self.items.values())}
        for position in () if item in self.columns else lookalikes(self.headings, item):
            if position not in taken:
                self.refuse(
                    matters(position),
                    position,
                    "this column may hold {item}, and would be ignored. Pass columns={{{item!r}: "
                    "{heading!r}}} if it does, or columns={{{item!r}: {own!r}}} if it does not.",
                    item=item,
                    heading=self.headings[position],
                    own=self.headings[self.items[item].position] if item in self.items else None,
                )

    def place_of(self, row: int) -> str:
        return self.place.format(self.places[row])


def is_missing(text: str) -> bool:
    return text.upper() in _MISSING


def table_of_frame(frame: pd.DataFrame, columns: Columns) -> Table:
    names, place = list(map(str, frame.columns)), "row {!r}"
    index = frame.index
    if not index.is_unique:
        index, place = pd.RangeIndex(len(frame)), "row number {} (from 0)"
    in_columns = find_items(names, columns)
    levels = [x for x in frame.index.names if find_items([str(x)], columns).keys() - in_columns]
    frame = frame.reset_index(levels) if levels else frame
    return Table.of(frame.set_axis(index), "the DataFrame", place, columns)


def _cells(column: pd.Series) -> np.ndarray:
    """A float32 stands for the short number that it is printed as, and a long ID for its digits."""
    if column.dtype == np.float64:
        return column.to_numpy(copy=True)
    codes, distinct = pd.factorize(column)
    if isinstance(distinct, pd.TimedeltaIndex):
        distinct = [
            f"{x // 3600:.0f}:{x % 3600 // 60:02.0f}:{x % 60:09.6f}"
            for x in distinct.total_seconds()
        ]
    elif column.dtype == np.float32:
        distinct = distinct.to_numpy()
    texts = [unicodedata.normalize("NFC", str(x).strip()) for x in distinct]
    texts = [{"True": "1", "False": "0"}.get(text, text) for text in texts]
    return np.array([*("" if is_missing(x) else x for x in texts), ""], object)[codes]


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if np.isnan(value) else str(value).removesuffix(".0")
