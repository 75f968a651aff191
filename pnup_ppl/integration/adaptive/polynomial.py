"""The polynomial that a grid fits to the solutions, also called a polynomial chaos expansion.

Its terms are products of one orthonormal function from each axis. So the constant term is its mean,
and the squares of the other coefficients sum to its variance.

References:
    Xiu and Karniadakis (2002), "The Wiener–Askey polynomial chaos for stochastic differential
    equations", SIAM J. Sci. Comput. 24, 619–644.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.adaptive.axes import Axis


class Polynomial(NamedTuple):
    """A polynomial without its constant term, so that its mean is zero."""

    axes: Sequence[Axis]
    degrees: Int[np.ndarray, "terms m"]
    coefficients: Float[np.ndarray, "terms T d"]

    @property
    def variance(self) -> Float[np.ndarray, "T d"]:
        return sum_of_squares(self.coefficients)

    def at(self, z: Float[np.ndarray, "n m"]) -> Float[np.ndarray, "n T d"]:
        """Return the values at the quantiles Φ(z)."""
        basis = np.ones((len(z), len(self.degrees)))
        for axis, scores, degrees in zip(self.axes, z.T, self.degrees.T, strict=True):
            basis *= axis.functions(scores, degrees.max(initial=0) + 1)[:, degrees]
        return np.tensordot(basis, self.coefficients, 1)


def project(
    matrices: Sequence[np.ndarray], values: Float[np.ndarray, "nodes T d"]
) -> Float[np.ndarray, "terms T d"]:
    """Apply the Kronecker product of one matrix for each axis, without forming it.

    Nodes and terms are both listed so that the last axis varies fastest.
    """
    result = values
    finished = 1
    for matrix in matrices:
        terms, nodes = matrix.shape
        result = matrix @ result.reshape(finished, nodes, -1)
        finished *= terms
    return result.reshape(finished, *values.shape[1:])


def sum_of_squares(terms: Float[np.ndarray, "n T d"]) -> Float[np.ndarray, "T d"]:
    return np.einsum("ntd,ntd->td", terms, terms)
