"""Notice when the filter has lost the solution.

Looking for NaN is not enough. On a fixed grid the filter steps over a pole, as in y' = y², and
carries on with finite numbers that mean nothing. Two signs give that away:

- The updated mean no longer satisfies the ODE, because the linearisation broke down. The node
  has diverged.
- The standard deviation rivals the solution. A filter of order 1 shows only this sign at a pole,
  and so does a sound solve on a very coarse grid. The node is kept and marked as coarse.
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
    """Running maxima over the steps taken."""

    peak: Float[Array, "d n"]
    defect: Float[Array, "d n"]
    variance: Float[Array, "d n"]
    sound_until: Float[Array, "n"]

    @classmethod
    def start(cls, t0: Float[Array, ""], y0: Float[Array, "d n"]) -> Health:
        t0, y0 = jax.lax.stop_gradient((t0, y0))
        zero = jnp.zeros_like(y0)
        return cls(jnp.abs(y0), zero, zero, jnp.full_like(y0[0], t0))

    def record(
        self,
        t: Float[Array, ""],
        y: Float[Array, "d n"],
        defect: Float[Array, "d n"],
        variance: Float[Array, "d n"],
    ) -> Health:
        t, y, defect, variance = jax.lax.stop_gradient((t, y, defect, variance))
        seen = self._replace(
            peak=jnp.maximum(self.peak, jnp.abs(y)),
            defect=jnp.fmax(self.defect, jnp.abs(defect)),
            variance=jnp.maximum(self.variance, variance),
        )
        return seen._replace(sound_until=jnp.where(seen._sound(), t, self.sound_until))

    def status(self, diffusion: Float[Array, "n"], finite: Bool[Array, "n"]) -> Int[Array, "n"]:
        """Judge the whole solve, given whether its outputs are finite."""
        coarse = jnp.sqrt(diffusion * self.variance.max(axis=0)) > MAX_STD * self.peak.max(axis=0)
        status = jnp.where(coarse, Status.COARSE, Status.SOLVED)
        status = jnp.where(self._sound(), status, Status.DIVERGED)
        return jnp.where(finite, status, Status.NOT_FINITE)

    def _sound(self) -> Bool[Array, "n"]:
        # Maxima are compared, not single steps: a state that starts at zero has a large
        # relative defect at first and outgrows it.
        size = jnp.maximum(self.peak, _NOISE_FLOOR * self.peak.max(axis=0))
        return (self.defect <= MAX_DEFECT * size).all(axis=0)
