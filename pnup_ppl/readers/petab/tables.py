"""What a problem says, in either version, as plain data that no longer needs the `petab` package.

The formulas are terms in the model's own table of them.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import pandas as pd

from pnup_ppl.readers.petab.priors import Law, Scale
from pnup_ppl.readers.sbml.equations import Equations
from pnup_ppl.readers.sbml.formulas import Formula


class Parameter(NamedTuple):
    place: str
    nominal: float
    """It is NaN if the table has none."""
    estimate: Estimate | None


class Estimate(NamedTuple):
    """How a parameter is estimated."""

    scale: Scale
    prior: Law
    has_prior: bool
    """Whether the table states that prior. If not, it is the version's default."""
    starts: Law


class Observable(NamedTuple):
    place: str
    formula: Formula
    noise: Formula
    placeholders: tuple[str, ...]
    """Those of the formula, followed by those of the noise."""
    transformation: str
    """It is "lin", "log" or "log10"."""
    is_laplace: bool


class Change(NamedTuple):
    place: str
    value: Formula


Changes = dict[str, Change]
"""A condition, by the ids that it sets."""


class Period(NamedTuple):
    time: float
    changes: Changes
    conditions: tuple[str, ...] = ()


class Experiment(NamedTuple):
    before: Changes | None
    """The condition of the pre-equilibration, if there is one."""
    periods: tuple[Period, ...]
    """There is at least one."""


class Measurement(NamedTuple):
    place: str
    observable: str
    experiment: str
    time: float
    value: float
    overrides: tuple[str | float, ...]
    """An id or a number for each of the observable's placeholders."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tables:
    name: str
    version: int
    equations: Equations
    parameters: dict[str, Parameter]
    observables: dict[str, Observable]
    conditions: dict[str, Changes]
    experiments: dict[str, Experiment]
    """In version 1 their ids are the condition's, after any pre-equilibration's and a colon."""
    measurements: list[Measurement]
    measurement_table: pd.DataFrame

    @property
    def estimates(self) -> dict[str, Estimate]:
        return {key: x.estimate for key, x in self.parameters.items() if x.estimate is not None}

    @property
    def targets(self) -> dict[str, Change]:
        """Each id that a condition sets, with one of its changes."""
        return {key: x for changes in self.conditions.values() for key, x in changes.items()}
