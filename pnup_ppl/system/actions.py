"""What happens at each of an ODE's jump times, for a solver that walks through them in order."""

from __future__ import annotations

import enum

import jax.numpy as jnp
from jaxtyping import Array, Float

from pnup_ppl.core.arrays import Numeric


class Action(enum.IntEnum):
    """Each comes with a place and an amount, which are 0 where they mean nothing."""

    MARK = 0
    """The solver only lands and restarts."""
    CHANGE = 1
    """The place is the number of a `Jump` among those that have a change."""
    BOLUS = 2
    """The amount, with its bioavailability, is added to the state at the place."""
    REPLACE = 3
    """The stored state at the place enters: 0 is y0, the steady states follow, and −1 is none. The
    amount is 1 if it is added to the old state, and 0 if the old state is dropped."""
    START = 4
    """An infusion into the state at the place begins. The amount is its rate."""
    END = 5
    """That infusion ends."""

    def table(self, places: Numeric, amounts: Numeric) -> Float[Array, "3 k"]:
        """Return the part of `Ode.actions` for k entries of this kind."""
        return jnp.stack([jnp.full_like(amounts, self.value), places, amounts])
