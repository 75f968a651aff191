"""What a solver is given and what it returns."""

from __future__ import annotations

import enum
from typing import NamedTuple, Protocol

from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.arrays import Numeric

NEGLIGIBLE_WEIGHT = 1e-6
"""Nodes whose total weight is below this may fail without stopping the propagation."""


class Ode(Protocol):
    """An initial value problem for a flat state, as a pytree. `inputs` belong to one node."""

    @property
    def size(self) -> int:
        """The number of states."""

    def initial_value(self, inputs: Float[Array, "m"]) -> Float[Array, "d"]: ...

    def field(
        self, t: Float[Array, ""], y: Float[Array, "d"], inputs: Float[Array, "m"]
    ) -> Float[Array, "d"]: ...


class Times(NamedTuple):
    """The initial time and the output times."""

    t0: Float[Numeric, ""]
    ts: Float[Numeric, "T"]
    rounding: Float[Numeric, ""]
    """How far the times may lie from those the user meant, given the type they came in."""
    valid: Bool[Numeric, ""]
    """False if traced times turn out unsorted or not finite. Concrete ones raise instead."""


class Status(enum.IntEnum):
    """How the solve of one node ended."""

    SOLVED = 0
    COARSE = 1
    """Solved, but the solver's standard deviation rivals the solution itself."""
    DIVERGED = 2
    NOT_FINITE = 3
    BAD_START = 4
    """The initial value or one of its derivatives is not finite."""
    BAD_TIMES = 5


class Paths(NamedTuple):
    """The Gaussian solution of each of n nodes at T times."""

    mean: Float[Numeric, "n T d"]
    covariance: Float[Numeric, "n T d d"]
    diffusion: Float[Numeric, "n"]
    peak: Float[Numeric, "n d"]
    """The largest magnitude of each state over all steps."""
    status: Int[Numeric, "n"]
    time_reached: Float[Numeric, "n"]
    draw: Float[Numeric, "n T d"] | None
    """One random trajectory for each node, if asked for."""

    @property
    def failed(self) -> Bool[Numeric, "n"]:
        return self.status > Status.COARSE.value
