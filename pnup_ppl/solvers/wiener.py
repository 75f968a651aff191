"""The integrated Wiener process, the filter's prior for one state and its first q derivatives."""

from __future__ import annotations

import dataclasses
import functools
from fractions import Fraction
from math import comb, factorial, sqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


class Transition(NamedTuple):
    """One step of a prior with unit diffusion: x ↦ matrix·x + scale ∘ (noise·w), w ~ N(0, I).

    `noise` is lower-triangular and does not depend on the step. The filter factorises in the
    coordinates x / scale, which keeps the condition number independent of the step too.
    """

    matrix: Float[Array, "q+1 q+1"]
    scale: Float[Array, "q+1"]
    inverse_scale: Float[Array, "q+1"]
    noise: Float[np.ndarray, "q+1 q+1"]


@dataclasses.dataclass(frozen=True)
class IntegratedWiener:
    """The process whose `order`-th derivative is Brownian motion."""

    order: int

    def transition(self, h: Float[Array, ""]) -> Transition:
        """Discretise over a step h: matrix[i, j] = h^(j−i) / (j−i)! for i ≤ j."""
        size = self.order + 1
        taylor = self._taylor_weights(h)
        matrix = jnp.stack([jnp.pad(taylor[: size - i], (i, 0)) for i in range(size)])
        scale = jnp.sqrt(h) * taylor[::-1]
        return Transition(matrix, scale, 1 / scale, _noise_root(self.order).astype(h.dtype))

    def extrapolate(self, delay: Float[Array, ""]) -> tuple[Float[Array, "q+1"], Float[Array, ""]]:
        """Return (a, v) such that y(t + delay) given x(t) is N(a·x(t), v)."""
        return self._taylor_weights(delay), self._value_variance(delay)

    def bridge(
        self, delay: Float[Array, ""], h: Float[Array, ""]
    ) -> tuple[Float[Array, "q+1"], Float[Array, "q+1"], Float[Array, ""]]:
        """Return (a, b, v) such that y(t + delay) given both ends is N(a·x(t) + b·x(t + h), v).

        The mean is the Hermite polynomial of degree 2q + 1. Its closed form inverts nothing, so
        it is as accurate next to a grid point as midway.
        """
        fraction = delay / h
        left = self._taylor_weights(delay) * self._fade(fraction)
        right = self._taylor_weights(delay - h) * self._fade(1 - fraction)
        return left, right, self._value_variance(delay * (1 - fraction))

    def _taylor_weights(self, h: Array) -> Array:
        return jnp.stack([h**k / factorial(k) for k in range(self.order + 1)])

    def _value_variance(self, h: Array) -> Array:
        q = self.order
        return jnp.maximum(h, 0) ** (2 * q + 1) / float((2 * q + 1) * factorial(q) ** 2)

    def _fade(self, s: Array) -> Array:
        """Entry j is (1 − s)^(q+1) Σₖ C(q + k, k) sᵏ over k ≤ q − j: one at s = 0, zero at 1."""
        q = self.order
        terms = jnp.stack([comb(q + k, k) * s**k for k in range(q + 1)])
        return (1 - s) ** (q + 1) * jnp.cumsum(terms)[::-1]


@functools.cache
def _noise_root(order: int) -> np.ndarray:
    """Return the Cholesky factor of 1 / (2q + 1 − i − j), the noise in scaled coordinates.

    This is a Hilbert matrix, with condition number 5e11 at order 8, so eliminate in fractions.
    """
    indices = range(order + 1)
    rest = np.array([[Fraction(1, 2 * order + 1 - i - j) for j in indices] for i in indices])
    root = np.zeros(rest.shape)
    for k in indices:
        root[:, k] = rest[:, k].astype(float) / sqrt(rest[k, k])
        rest = rest - np.outer(rest[:, k], rest[k]) / rest[k, k]
    return root
