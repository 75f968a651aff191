"""The rows of a dosing table as numbers. Its size is that of the file, whatever ADDL says."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from pnup_ppl.system.dosing.modifiers import Modifiers

MODELLED_RATE = -1
MODELLED_DURATION = -2
"""In place of a rate, these say that a `Modifier` gives the rate or the duration, as in NONMEM."""

INTERPOLATIONS = ("locf", "nocb", "linear")


class Rows(NamedTuple):
    """R rows, subject after subject. A row that is no dose has zeros for a dose's numbers."""

    subject: Int[np.ndarray, "R"]
    """It counts from 0."""
    time: Float[np.ndarray, "R"]
    """It never decreases within a subject."""
    series: Int[np.ndarray, "R"]
    """The samples of one endpoint and compartment share a number. Other rows have −1."""
    resets: Bool[np.ndarray, "R"]
    is_dose: Bool[np.ndarray, "R"]
    switch: Int[np.ndarray, "R"]
    """It is −1 if the row switches its target off, and 1 if it only switches it on."""
    target: Int[np.ndarray, "R"]
    """The place in `DosingTable.states`."""
    amount: Float[np.ndarray, "R"]
    rate: Float[np.ndarray, "R"]
    duration: Float[np.ndarray, "R"]
    """If it is positive, it takes the place of a modelled duration."""
    interval: Float[np.ndarray, "R"]
    additional: Float[np.ndarray, "R"]
    steady: Int[np.ndarray, "R"]
    covariates: Float[np.ndarray, "R C"]
    """Every row has a value of each."""

    def take(self, chosen: np.ndarray | slice) -> Rows:
        return Rows(*(column[chosen] for column in self))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DosingTable:
    """What each subject is given, and when each is sampled."""

    rows: Rows
    states: tuple[Hashable, ...]
    """The keys or the indices of the states that have a compartment's number."""
    modifiers: Modifiers
    covariates: dict[str, str]
    """For each key that it adds to `params`, one of the `INTERPOLATIONS`."""
    restarts_clock: bool
    """Whether the solver's time runs on where the time of the records has started again."""
    origin: str
    """For errors: where the subjects come from, and which they are."""

    @functools.cached_property
    def bounds(self) -> Int[np.ndarray, "S+1"]:
        """The first row of each subject, and last the number of rows."""
        return np.searchsorted(self.rows.subject, np.arange(self.rows.subject[-1] + 2))

    @property
    def num_subjects(self) -> int:
        return len(self.bounds) - 1

    @property
    def first_time(self) -> Float[np.ndarray, "S"]:
        """The time of each subject's first row, at which y0 holds."""
        return self.rows.time[self.bounds[:-1]]

    @functools.cached_property
    def stages(self) -> Int[np.ndarray, "R"]:
        """For each row, how many later changes at its own time must be kept apart from it.

        A sample must not see a change that stands below it. And the solver empties a compartment
        before it puts in a steady state, unless the two are kept apart.
        """
        rows = self.rows
        is_other = (rows.covariates != np.roll(rows.covariates, 1, axis=0)).any(axis=1)
        changes = rows.is_dose | rows.resets | (rows.switch < 0) | is_other
        is_sample = rows.series >= 0
        relevant = np.flatnonzero(is_sample | changes)
        this, below = relevant[:-1], relevant[1:]
        moment = np.cumsum(
            (np.diff(rows.time, prepend=0) != 0) | (np.diff(rows.subject, prepend=0) > 0)
        )
        replaces = rows.resets | (rows.steady > 0)
        is_apart = (is_sample[this] & changes[below]) | (replaces[this] & (rows.switch[below] < 0))
        opens = np.zeros(len(moment), int)
        opens[below] = is_apart & (moment[this] == moment[below])
        passed = np.cumsum(opens)
        return passed[np.searchsorted(moment, moment, "right") - 1] - passed

    def require_one_subject(self) -> None:
        if self.num_subjects > 1:
            raise ValueError(
                f"jumps: {self.origin}, and none was chosen. Pass subject= to read_doses, or call "
                f"pnup.ode inside a numpyro.plate of size {self.num_subjects}."
            )


def by_subject(
    values: np.ndarray, subject: Int[np.ndarray, "R"], padding: np.ndarray, length: int = 0
) -> np.ndarray:
    """Give each subject a row of its values, padded to at least this length."""
    place = np.arange(len(subject)) - np.searchsorted(subject, subject)
    rows = np.repeat(padding[:, None], max(length, place.max(initial=-1) + 1), axis=1)
    rows[subject, place] = values
    return rows
