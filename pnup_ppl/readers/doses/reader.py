"""`read_doses`, and the `Doses` that it returns."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pnup_ppl.readers.doses import covariates as further
from pnup_ppl.readers.doses.headings import Columns, positions_of, read_columns
from pnup_ppl.readers.doses.records import read_rows, with_rows_that_switch
from pnup_ppl.readers.doses.remarks import without_remarks
from pnup_ppl.readers.doses.samples import Observations, choose_samples, read_values, series_of
from pnup_ppl.readers.doses.subjects import (
    Label,
    Subjects,
    choose,
    describe,
    label_of,
    read_subjects,
)
from pnup_ppl.readers.doses.table import Table, table_of_frame
from pnup_ppl.readers.doses.text import table_of_text
from pnup_ppl.system.dosing.expansion import count_doses
from pnup_ppl.system.dosing.modifiers import Modifier, Modifiers
from pnup_ppl.system.dosing.sample_times import SampleTimes
from pnup_ppl.system.dosing.table import DosingTable, by_subject

_MOST_DOSES = 100_000
"""For one subject. By judgement: more most likely come from a mistyped ADDL."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Doses(DosingTable):
    """A dosing table, as `read_doses` returns it. List it in `jumps`."""

    _table: Table
    """It has the cells of each of the `rows`."""
    _labels: tuple[Label | None, ...]
    _has_subject_axis: bool

    @property
    def subjects(self) -> tuple[Label | None, ...]:
        """The IDs, in the order in which a plate takes them."""
        return self._labels

    def observations(
        self, compartment: Label | None = None, *, endpoint: Label | None = None
    ) -> Observations:
        """Return the rows with EVID = 0, except those with MDV = 1.

        Args:
            compartment: The CMT whose samples are wanted. It is needed if they have several.
            endpoint: The same for DVID or YTYPE.
        """
        # DV is read only here, so that a cell that is no number does not stand in the doses' way.
        chosen = choose_samples(self._table, self.rows.series >= 0, endpoint, compartment)
        values, side = read_values(self._table.take(chosen))

        def arranged(entries: np.ndarray, padding: Any) -> np.ndarray:
            rows = by_subject(
                entries, self.rows.subject[chosen], np.full(self.num_subjects, padding)
            )
            return rows if self._has_subject_axis else rows[0]

        return Observations(
            times=SampleTimes.of(
                arranged(self.rows.time[chosen], np.nan), arranged(self.stages[chosen], 0)
            ),
            values=arranged(values, np.nan),
            mask=arranged(~np.isnan(values) & (side == 0), False),
            censored=arranged(side != 0, False),
            above=arranged(side < 0, False),
        )

    def covariate(self, name: str) -> Any:
        """Return each subject's value in a further column, such as "WT", as a number or a text."""
        values = further.by_subject(
            self._table, Subjects(list(self._labels), self.rows.subject), name
        )
        return values if self._has_subject_axis else values.item()

    def __repr__(self) -> str:
        return (
            f"Doses({self._table.source}: subjects={self.num_subjects}, dose rows="
            f"{self.rows.is_dose.sum()}, observations={(self.rows.series >= 0).sum()})"
        )


def read_doses(
    table: Any,
    compartments: Mapping[Any, Hashable],
    *,
    subject: Any = None,
    columns: Mapping[str, str | None] | None = None,
    covariates: Mapping[str, str] | None = None,
    lag: Mapping[Hashable, Any] | None = None,
    bioavailability: Mapping[Hashable, Any] | None = None,
    rate: Mapping[Hashable, Any] | None = None,
    duration: Mapping[Hashable, Any] | None = None,
) -> Doses:
    """Read a NONMEM-style table of doses and observations, for use as `jumps=[doses]`.

    It reads the columns ID, TIME, DATE, AMT, CMT, EVID, RATE, DUR, TINF, II, ADDL, SS, DV, MDV,
    DVID, YTYPE, CENS, BLQ and LLOQ, in any order and letter case. Only TIME and AMT are required.
    The last four arguments are dicts from a state to a number or a function of `params`.

    Args:
        table: The path of a text file, an open file, or a pandas DataFrame.
        compartments: A dict from each CMT that is dosed or switched off to its state: a key of a
            dict state, or an index of an array, as in `{1: "gut", 2: "blood"}`.
        subject: The ID to read, or a list of them. By default all are read, and several subjects
            then need a plate in `ode`.
        columns: The heading under which the table has a column, as in `{"DV": "CONC"}`. None
            ignores the table's column of that name.
        covariates: The columns whose present values `params` is to hold, as in `{"WT": "locf"}`.
            "locf" carries a row's value forward, "nocb" backward, and "linear" interpolates.
        lag: The delay of each dose into a state.
        bioavailability: The share of each dose that arrives.
        rate: The rate of the infusions that have RATE = −1.
        duration: The length of the infusions that have RATE = −2.

    Raises:
        ValueError: The table is wrong or ambiguous, or uses what is not supported. The message
            names the row, the column and the remedy.
    """
    by_label = _read_compartments(compartments)
    states = tuple(dict.fromkeys(by_label.values()))
    given = zip(Modifiers._fields, (lag, bioavailability, rate, duration), strict=True)
    modifiers = Modifiers(*(Modifier.read(name, value, states) for name, value in given))
    methods = further.read_covariates(covariates)

    cells = without_remarks(_read_table(table, read_columns(columns)))
    chosen, subjects = choose(cells, read_subjects(cells), subject)
    named = {position for name in methods for position in positions_of(name, cells.headings)}
    cells = dataclasses.replace(cells.take(chosen), covariates=named)
    rows, restarts_clock = read_rows(cells, subjects, by_label, states, modifiers)
    values = [further.by_row(cells, subjects, rows.time, *item) for item in methods.items()]
    rows, sources = with_rows_that_switch(
        rows._replace(
            series=np.where(rows.series < 0, -1, series_of(cells)),
            covariates=np.reshape(values, (len(values), len(cells))).T,
        )
    )
    doses = Doses(
        rows=rows,
        states=states,
        modifiers=modifiers,
        covariates=methods,
        restarts_clock=restarts_clock,
        origin=describe(cells, subjects),
        _table=cells.take(sources),
        _labels=tuple(subjects.labels),
        _has_subject_axis=len(subjects.labels) > 1 or np.ndim(subject) > 0,
    )
    _check_count(doses)
    return doses


def _check_count(doses: Doses) -> None:
    implied, additional = count_doses(doses)
    total = (
        pd.Series(doses.rows.is_dose + implied + additional).groupby(doses.rows.subject).cumsum()
    )
    is_beyond = total.to_numpy() > _MOST_DOSES
    doses._table.refuse(
        is_beyond,
        "ADDL" if (additional >= implied)[is_beyond.argmax()] else "II",
        f"this row takes the subject beyond {_MOST_DOSES:,} doses; list only those within the time "
        "of interest, and use SS for a long history",
    )


def _read_table(table: Any, columns: Columns) -> Table:
    if isinstance(table, str | os.PathLike):
        path = Path(table).expanduser()
        return table_of_text(path.read_bytes(), path.name, columns)
    if isinstance(table, pd.DataFrame):
        return table_of_frame(table, columns)
    if hasattr(table, "read"):
        return table_of_text(table.read(), "the table", columns)
    raise TypeError(
        f"table must be a path, an open file or a pandas DataFrame, got {type(table).__name__}"
    )


def _read_compartments(compartments: Any) -> dict[Label, Hashable]:
    is_usable = isinstance(compartments, Mapping) and len(compartments) > 0
    if not (is_usable and all(isinstance(state, Hashable) for state in compartments.values())):
        raise TypeError(
            "compartments must be a dict from each CMT to the key or the index of its state, as "
            f"in {{1: 'gut', 2: 'blood'}}; got {compartments!r}"
        )
    return {label_of(label): state for label, state in compartments.items()}
