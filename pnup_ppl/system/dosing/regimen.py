"""Every single dose of one solve. The arrays have a row for each of S subjects."""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from pnup_ppl.core.arrays import Numeric
from pnup_ppl.core.layout import Layout
from pnup_ppl.system.dosing.curves import Curves
from pnup_ppl.system.dosing.modifiers import Modifiers


class DoseList(NamedTuple):
    """N doses for each subject. An infinite time pads a short row."""

    time: Float[Numeric, "*S N"]
    """When the dose is given, before any lag."""
    shift: Float[Numeric, "*S N"]
    """How far after that time its row lies. See `placing.py`."""
    listed_at: Float[Numeric, "*S N"]
    """The time of the row that the dose comes from. An additional dose is given later."""
    amount: Float[Numeric, "*S N"]
    rate: Float[Numeric, "*S N"]
    """It is 0 for a bolus."""
    duration: Float[Numeric, "*S N"]
    """See `Rows.duration`."""
    target: Float[Numeric, "*S N"]
    """The place of the dosed state in `Regimen.states`."""
    cancelled_at: Float[Numeric, "*S N"]
    """Whatever has not arrived by this time never does."""
    interval: Float[Numeric, "*S N"]
    intervals_back: Float[Numeric, "*S N"]
    """A steady state at `time` implies earlier doses, and this one was given so many intervals
    before it. Only the part that arrives from `time` on counts. For any other dose it is 0."""
    covariates: Float[Numeric, "*S N C"]


class Replacements(NamedTuple):
    """R times at which a stored state enters the solve."""

    time: Float[Numeric, "*S R"]
    source: Float[Numeric, "*S R"]
    """It is 0 for y0, and k for the k-th steady state."""
    adds: Float[Numeric, "*S R"]
    """It is 1 if the stored state is added to the present one, and 0 if it takes its place."""


class Instants(NamedTuple):
    """C times that were drawn out into a short stretch, to keep the rows there in order.

    A bolus from an earlier row that arrives at such a time comes before all those rows.
    """

    opening: Float[Numeric, "*S C"]
    time: Float[Numeric, "*S C"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Regimen:
    """What each subject is given. At one time, the replacements come before the doses."""

    states: tuple[Hashable, ...]
    modifiers: Modifiers
    restarts_clock: bool
    """These three are the table's."""
    boluses: DoseList
    infusions: DoseList
    replacements: Replacements
    steady_doses: DoseList
    """The dose that each steady state repeats, or with an interval of 0 its constant infusion.
    Here `intervals_back` counts the implied doses that the other two lists hold."""
    has_baseline: Float[np.ndarray, "S K"]
    """It is 1 if a steady state is to be added. The next is then the same without its dose."""
    instants: Instants
    covariate_names: tuple[str, ...]
    covariates: Curves | None
    emptied: dict[int, Float[np.ndarray, "S E"]]
    """For each target that is ever switched off, the times at which it is."""
    are_on: Curves | None
    """It is 1 while each of those is on, and else 0."""
    chosen: Numeric | None = None
    """The row of the subject to solve for. In a plate it is traced."""

    @property
    def num_steady_states(self) -> int:
        return self.steady_doses.time.shape[1]

    @property
    def num_stored_states(self) -> int:
        """The states that the replacements choose from: y0, and then the steady states."""
        return 1 + self.num_steady_states if self.replacements.time.size else 0

    @property
    def has_infusions(self) -> bool:
        return self.infusions.time.size > 0

    @property
    def changes_with_time(self) -> bool:
        """Whether it makes the user's functions read the time."""
        return self.covariates is not None or self.are_on is not None

    @property
    def steady_kinds(self) -> tuple[str, ...]:
        """Which of "periodic" and "constant" occur among the steady states."""
        intervals = self.steady_doses.interval[np.isfinite(self.steady_doses.time)]
        occurs = {"periodic": (intervals > 0).any(), "constant": (intervals == 0).any()}
        return tuple(kind for kind in occurs if occurs[kind])

    def for_subject(self, row: Numeric | None) -> Self:
        return dataclasses.replace(self, chosen=row)

    def positions_in(self, layout: Layout) -> tuple[int, ...]:
        """Return the place of each of the `states` in the solver's flat vector."""
        by_key = dict(layout.split(np.arange(layout.size))) if layout.is_dict else {}
        positions = []
        for state in self.states:
            if state in by_key:
                found = by_key[state]
            else:
                found = layout.positions_of(state, "jumps: the states in compartments")
            if found.size != 1:
                raise ValueError(
                    f"jumps: the state {state!r} in compartments has {found.size} entries; name "
                    f"one of them, such as {layout.names[found.flat[0]]!r}"
                )
            positions.append(int(found.item()))
        return tuple(positions)
