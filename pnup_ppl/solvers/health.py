"""Notice when the filter has lost the solution.

Looking for NaN is not enough. On a fixed grid the filter steps over a pole, as in y' = y², and
carries on with finite numbers that mean nothing. Two signs give that away:

- The updated mean no longer satisfies the ODE, because the linearisation broke down. The node
  has diverged.
- The standard deviation rivals the solution. A filter of order 1 shows only this sign at a pole,
  and so does a sound solve on a very coarse grid. The node is marked as coarse.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from pnup_ppl.solvers.interface import Status

MAX_DEFECT = 0.3
"""The largest h·|f(y) − y'| of a usable solve, as a share of that state's peak magnitude."""
MAX_STD = 0.1
"""The standard deviation, as a share of the largest state, above which a solve is coarse."""
_NOISE_FLOOR = 1e-8
"""A state this far below the largest may be rounding noise around zero."""


class Health(NamedTuple):
    """Running maxima over the steps taken, in one array because each array costs a kernel call."""

    maxima: Float[Array, "3 d n"]
    """Of each state's magnitude, its defect h·|f(y) − y'|, and its variance."""
    sound_until: Float[Array, "d n"]

    @classmethod
    def start(cls, t0: Float[Array, ""], y0: Float[Array, "d n"]) -> Health:
        t0, y0 = jax.lax.stop_gradient((t0, y0))
        zero = jnp.zeros_like(y0)
        return cls(jnp.stack([jnp.abs(y0), zero, zero]), jnp.full_like(y0, t0))

    def record(
        self,
        t: Float[Array, ""],
        y: Float[Array, "d n"],
        defect: Float[Array, "d n"],
        variance: Float[Array, "d n"],
    ) -> Health:
        t, y, defect, variance = jax.lax.stop_gradient((t, y, defect, variance))
        maxima = jnp.fmax(self.maxima, jnp.abs(jnp.stack([y, defect, variance])))
        # Maxima are compared, not single steps: a state that starts at zero has a large
        # relative defect at first and outgrows it.
        sound = jnp.isfinite(y) & (maxima[1] <= MAX_DEFECT * maxima[0])
        return Health(maxima, jnp.where(sound, t, self.sound_until))

    @property
    def peak(self) -> Float[Array, "d n"]:
        return self.maxima[0]

    def verdict(
        self, diffusion: Float[Array, "n"], finite: Bool[Array, "n"]
    ) -> tuple[Int[Array, "n"], Float[Array, "n"]]:
        """Return each node's status and the time it reached, given whether it ended finite."""
        peak, defect, variance = self.maxima
        largest = peak.max(axis=0)
        lost = defect > MAX_DEFECT * jnp.maximum(peak, _NOISE_FLOOR * largest)
        coarse = jnp.sqrt(diffusion * variance.max(axis=0)) > MAX_STD * largest
        status = jnp.select(
            [~finite, lost.any(axis=0), coarse],
            [Status.NOT_FINITE, Status.DIVERGED, Status.COARSE],
            Status.SOLVED,
        )
        return status, jnp.where(lost, self.sound_until, self.sound_until.max(axis=0)).min(axis=0)
