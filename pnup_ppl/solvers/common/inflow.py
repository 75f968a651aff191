"""What the infusions of a regimen add to the field.

Both ends of an infusion are declared jumps, so the inflow is constant within a segment. It is kept
apart from the user's field, whose switches the solver must search for and whose time derivative it
must take.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from pnup_ppl.system.dosing.delivery import Infusions
from pnup_ppl.system.ode import Ode


class Inflow:
    """The infusions of n nodes. It lives inside a single trace."""

    def __init__(self, ode: Ode, infusions: Infusions) -> None:
        self.infusions = infusions
        self._size = ode.size
        self._held: Float[Array, "d n"] | None = None
        self._rates = {
            position: jnp.where(infusions.position == position, infusions.rate, 0)
            for position in sorted(set(ode.dosed))
        }

    def at(self, t: Float[Array, "#n"]) -> Float[Array, "d n"]:
        if self._held is not None:
            return self._held
        return self._by_state((self.infusions.start <= t) & (t < self.infusions.end))

    @contextlib.contextmanager
    def held_from(self, opening: Float[Array, "n"]) -> Iterator[None]:
        """Trace the steps of one segment in here, so that they do not each sum all infusions."""
        self._held = self.at(opening)
        try:
            yield
        finally:
            self._held = None

    def _by_state(self, weights: Bool[Array, "I n"]) -> Float[Array, "d n"]:
        """Sum the rates of the infusions that are running into each state."""
        states = np.arange(self._size)[:, None]
        total = jnp.zeros((self._size, weights.shape[-1]), self.infusions.rate.dtype)
        for position, rates in self._rates.items():
            total += jnp.where(states == position, (weights * rates).sum(axis=0), 0)
        return total
