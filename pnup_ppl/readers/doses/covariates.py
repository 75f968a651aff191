"""The further columns: one value for each subject, or one for each row."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from pnup_ppl.readers.doses.headings import positions_of
from pnup_ppl.readers.doses.numerals import is_numeral, numbers_in
from pnup_ppl.readers.doses.subjects import Subjects, label_of
from pnup_ppl.readers.doses.table import Table
from pnup_ppl.system.dosing.table import INTERPOLATIONS


def read_covariates(covariates: Any) -> dict[str, str]:
    is_usable = isinstance(covariates, Mapping | None)
    if not (is_usable and all(isinstance(name, str) for name in covariates or {})):
        raise TypeError(
            "covariates must be a dict from a column's name to its interpolation, as in "
            f"{{'WT': 'locf'}}; got {covariates!r}"
        )
    for name, method in (covariates or {}).items():
        if str(method).lower() not in INTERPOLATIONS:
            raise ValueError(f"covariates[{name!r}] is {method!r}; choose among {INTERPOLATIONS}")
    return {name: method.lower() for name, method in (covariates or {}).items()}


def by_subject(table: Table, subjects: Subjects, name: str) -> np.ndarray:
    """Return numbers if all values are, and else texts."""
    column, source = _column(table, subjects, name)
    labels = table.each(column, label_of, object)
    table.refuse(
        table.is_filled(column) & (labels != labels[source][subjects.of_rows]),
        column,
        "the subject's value changes from {first} to {text}; give it one value, or pass "
        "covariates={{{name!r}: 'locf'}} to read_doses and read it from params",
        first=table.texts(column)[source][subjects.of_rows],
        name=name,
    )
    texts = table.texts(column)[source]
    return numbers_in(table, column)[source] if all(map(is_numeral, texts)) else texts.astype(str)


def by_row(
    table: Table, subjects: Subjects, time: Float[np.ndarray, "R"], name: str, method: str
) -> Float[np.ndarray, "R"]:
    """Fill the empty cells by the method. Beyond a subject's values, the nearest one holds."""
    column, _ = _column(table, subjects, name)
    values = numbers_in(table, column, "give each category a number")
    known = pd.DataFrame({"value": values, "time": np.where(np.isnan(values), np.nan, time)})
    above, below = known.groupby(subjects.of_rows).ffill(), known.groupby(subjects.of_rows).bfill()
    (before, start), (after, end) = (
        x.fillna(y).to_numpy().T for x, y in ((above, below), (below, above))
    )
    if method != "linear":
        return before if method == "locf" else after
    return before + (after - before) * (time - start) / np.where(end > start, end - start, np.inf)


def _column(table: Table, subjects: Subjects, name: str) -> tuple[int, np.ndarray]:
    """Return the column's position, and each subject's first row with a value."""
    positions = positions_of(name, table.headings)
    if len(positions) != 1:
        raise ValueError(f"{table.source} needs one column {name!r}, but it has {table.headings}")
    filled = np.flatnonzero(table.is_filled(positions[0]))
    owners, firsts = np.unique(subjects.of_rows[filled], return_index=True)
    problem = "this subject has no value; fill one in"
    table.refuse(~np.isin(subjects.of_rows, owners), positions[0], problem)
    return positions[0], filled[firsts]
