"""The integrated Wiener process, the default prior.

Over a step h, and with i and j counted from 0,

    Aᵢⱼ = h^(j−i) / (j − i)!  for i ≤ j,
    Qᵢⱼ = h^(2q+1−i−j) / ((2q + 1 − i − j)·(q − i)!·(q − j)!).

These are the matrices in section 2.1 of Yao, Tronarp and Bosch (2025), where the exponent in A is
misprinted as j − 1. With time measured in the step, h is 1, and both are constants.
"""

from __future__ import annotations

import dataclasses
import functools
from fractions import Fraction
from math import comb, factorial, sqrt

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pnup_ppl.solvers.filter.process import Bridge, Process, Transition


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IntegratedWiener(Process):
    """The prior whose highest derivative is Brownian motion. It extrapolates by Taylor series."""

    def transition(self, order: int, h: Float[Array, "#n"]) -> Transition:
        """In units of the step, matrix[i, j] = 1 / (j − i)! for i ≤ j, whatever the step."""
        matrix = sum(np.eye(order + 1, k=k) / factorial(k) for k in range(order + 1))
        return Transition(
            matrix=np.asarray(matrix, h.dtype)[..., None, None],
            noise=np.asarray(noise_root(order), h.dtype)[..., None, None],
        )

    def bridge(self, order: int, h: Float[Array, "#n"], share: Float[Array, "#n"]) -> Bridge:
        """Interpolate by the Hermite polynomial of degree 2q + 1, which is the bridge's mean.

        It blends the Taylor series from both ends. This closed form inverts nothing, so it is as
        accurate next to a grid point as midway. At a share s, the variance is that of extrapolating
        by s·(1 − s).
        """
        from_start = self.extrapolate(order, h, share).weights
        left = from_start * _hermite_blend(order, share)
        from_end = self.extrapolate(order, h, share - 1).weights
        right = from_end * _hermite_blend(order, 1 - share)
        variance = self.extrapolate(order, h, share * (1 - share)).variance
        return Bridge(left=left, right=right, variance=variance)


def _hermite_blend(q: int, s: Float[Array, "#n"]) -> Float[Array, "q+1 1 #n"]:
    """Return the factors that turn the terms of a Taylor series into the Hermite basis.

    Entry j is (1 − s)^(q+1) Σₖ C(q + k, k) sᵏ over k ≤ q − j. It is one at s = 0 and zero at s = 1.
    """
    terms = jnp.stack([comb(q + k, k) * s**k for k in range(q + 1)])
    return ((1 - s) ** (q + 1) * jnp.cumsum(terms, axis=0)[::-1])[:, None]


@functools.cache
def noise_root(order: int) -> np.ndarray:
    """Return the Cholesky factor of 1 / (2q + 1 − i − j), the noise in scaled coordinates.

    This is a Hilbert matrix, with condition number 5e11 at order 8, so the elimination is done in
    exact fractions.
    """
    indices = range(order + 1)
    remainder = np.array([[Fraction(1, 2 * order + 1 - i - j) for j in indices] for i in indices])
    root = np.zeros(remainder.shape)
    for k in indices:
        root[:, k] = remainder[:, k].astype(float) / sqrt(remainder[k, k])
        remainder = remainder - np.outer(remainder[:, k], remainder[k]) / remainder[k, k]
    return root
