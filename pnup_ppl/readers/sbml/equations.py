"""What a model says, as plain data that no longer needs libsbml.

Formulas refer to values by name. A species has three: its amount, its concentration, and its id,
which is one of these two as the file chooses.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from pnup_ppl.readers.sbml.formulas import Formula, Formulas

# No id of SBML has a space or a bracket, so the names made here cannot clash with one.
_AMOUNT = "amount of "
UNSET = "unset "
"""This and an id name the value that a file leaves out."""


def amount_name(species: str) -> str:
    return _AMOUNT + species


def concentration_name(species: str) -> str:
    return f"[{species}]"


def rate_name(symbol: str) -> str:
    return f"rateOf({symbol})"


def label(name: str) -> str:
    """Return a name as users write it, for whom a species' id is its amount."""
    return name.removeprefix(_AMOUNT)


class Species(NamedTuple):
    """Each of the last three is the name of either its amount or its concentration."""

    compartment: str
    meant: str
    """What its id means in a formula."""
    stated: str
    """What the file gives a value for."""
    kept: str
    """What the other one is computed from during a solve."""


class SbmlEvent(NamedTuple):
    name: str
    trigger: Formula
    assignments: dict[str, Formula]
    """The new values, by id."""
    priority: Formula | None
    delay: Formula | None
    starts_true: bool
    """Whether the trigger counts as true just before the start."""
    is_persistent: bool
    """Whether it still fires if its trigger turns false again while it waits."""
    uses_values_from_trigger_time: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Equations:
    """A name that is in neither `rules` nor `slopes` keeps the value that it has at the start."""

    name: str
    """What errors call the file."""
    formulas: Formulas
    species: dict[str, Species]
    parameters: tuple[str, ...]
    """The parameters, the compartments, and the stoichiometries that have an id."""
    reactions: tuple[str, ...]
    ruled: frozenset[str]
    """The ids that an assignment rule sets."""
    rules: dict[str, Formula]
    """What holds at all times: assignment rules, kinetic laws and the rates for `rateOf`."""
    conversions: dict[str, Formula]
    """Each species' amount in terms of its concentration, and the reverse."""
    initial: dict[str, Formula]
    """The stated values, and the initial assignments."""
    slopes: dict[str, Formula]
    """The rate of change of each state. What only events change is a state with a slope of zero."""
    events: tuple[SbmlEvent, ...]

    @property
    def at_start(self) -> dict[str, Formula]:
        """What defines each name at the start."""
        return self.conversions | self.rules | self.initial

    def state_of(self, symbol: str) -> str:
        """Return the name of the state that holds an id's value."""
        return self.species[symbol].kept if symbol in self.species else symbol
