"""From a cell to a number. A table may use a decimal point or a decimal comma."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from pnup_ppl.readers.doses.headings import OF_DOSES
from pnup_ppl.readers.doses.table import Column, Table

_NUMERAL = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+]?\d+)?", re.IGNORECASE | re.ASCII)
"""Fortran, and so NONMEM, may write the exponent with a D."""
_MAY_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(
    r"[-+−]?[1-9][0-9]{0,2}(?P<separator>[.,'’\xa0\u2009\u202f])[0-9]{3}"
    r"((?P=separator)[0-9]{3})*((?!(?P=separator))[.,][0-9]+)?"
)
"""Spreadsheets group with no-break or thin spaces. A plain one may be a mistyped delimiter."""
_PLAIN_NUMBER = "write a plain number, without a unit, or begin the row with # if it is a comment"


def separator_of_thousands(text: str) -> str:
    """Return "" unless the text leaves no doubt, as 1,250.5 and 1'250 do and 1,250 does not."""
    match = None if _NUMERAL.fullmatch(text) else _GROUPED.fullmatch(text)
    return match["separator"] if match else ""


def is_numeral(text: str) -> bool:
    return bool(_NUMERAL.fullmatch(text) or _GROUPED.fullmatch(text))


def value_of(text: str) -> float:
    """Return NaN for a text that is no numeral."""
    if not is_numeral(text):
        return math.nan
    text = text.replace(separator_of_thousands(text), "").lower()
    return float(text.replace(",", ".").replace("d", "e").replace("−", "-"))


def numbers_in(
    table: Table, column: Column, remedy: str = _PLAIN_NUMBER, rows: np.ndarray | bool = True
) -> Float[np.ndarray, "R"]:
    """Return NaN for a missing value. In these rows, refuse any other cell that is no number."""
    values = table.values(column)
    if values.dtype == object:
        _check_decimal_marks(table, column, rows)
        values = table.each(column, value_of, float)
    is_wrong = rows & table.is_filled(column) & ~np.isfinite(values)
    table.refuse(is_wrong, column, "{text!r} is not a finite number; " + remedy)
    return values


def codes_in(
    table: Table, item: str, codes: tuple[int, ...], rows: np.ndarray | bool = True
) -> np.ndarray:
    """A missing value is 0, as in NONMEM."""
    values = np.where(rows, np.nan_to_num(numbers_in(table, item, rows=rows)), 0)
    problem = item + " = {text} is not supported; write one of " + ", ".join(map(str, codes))
    table.refuse(~np.isin(values, codes), item, problem)
    return values.astype(int)


def _check_decimal_marks(table: Table, column: Column, rows: np.ndarray | bool) -> None:
    """Refuse a point or a comma that may separate thousands, as in 1,000.

    A number such as 0,5 proves that its mark is decimal. Proofs in the same column count first,
    since a spreadsheet converts some columns and leaves others as text. Without any proof only a
    point is trusted, and not in a file with semicolons.
    """
    is_in_doubt = rows & table.each(column, lambda text: bool(_MAY_BE_THOUSANDS.fullmatch(text)))
    if not is_in_doubt.any():
        return
    marks = _proved_marks(table, column) or _proved_marks(table, "TIME", "DV", *OF_DOSES)
    trusted = marks or _proved_marks(table, *range(len(table.cells)))
    trusted |= set() if marks or table.delimiter == ";" else {"."}
    for mark, other in (".,", ",."):
        if other in marks or mark not in trusted:
            is_wrong = is_in_doubt & table.each(column, lambda text, mark=mark: mark in text)  # type: ignore[misc]
            text = table.texts(column)[is_wrong.argmax()]
            table.refuse(
                is_wrong,
                column,
                "in {text!r}, the {mark!r} may separate thousands or mark decimals. Write {whole} "
                "or {decimal}, and use one decimal mark throughout.",
                mark=mark,
                whole=text.replace(mark, ""),
                decimal=text + "0",
            )


def _proved_marks(table: Table, *columns: Column) -> set[str]:
    texts = [x for column in columns for x in pd.unique(table.values(column)) if isinstance(x, str)]
    proofs = [text for text in texts if is_numeral(text) and not _MAY_BE_THOUSANDS.fullmatch(text)]
    return set(map(_decimal_mark, proofs)) - {""}


def _decimal_mark(numeral: str) -> str:
    """Where a point or a comma separates thousands, the other one marks decimals."""
    marks = {".": ",", ",": "."}
    written = next((mark for mark in marks if mark in numeral), "")
    return marks.get(separator_of_thousands(numeral), written)
