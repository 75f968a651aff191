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

_BASIS_FLOATS = 2**21
"""The most values of terms at points that are held at once: 16 MiB, by judgement."""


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
        sizes = self.degrees.max(axis=0, initial=0) + 1
        tables = [axis.functions(z[:, i], sizes[i]).T for i, axis in enumerate(self.axes)]
        values = np.zeros((len(z), *self.coefficients.shape[1:]))
        step = max(1, _BASIS_FLOATS // len(z))
        for start in range(0, len(self.degrees), step):
            terms = slice(start, start + step)
            basis = _products(tables, self.degrees[terms])
            values += np.tensordot(basis.T, self.coefficients[terms], 1)
        return values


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


def _products(
    tables: Sequence[Float[np.ndarray, "degree n"]], degrees: Int[np.ndarray, "terms m"]
) -> Float[np.ndarray, "terms n"]:
    """Multiply each term's functions. Those of degree zero are 1, and are most of them."""
    basis = np.ones((len(degrees), tables[0].shape[1]))
    for table, on_axis in zip(tables, degrees.T, strict=True):
        terms = np.flatnonzero(on_axis)
        basis[terms] *= table[on_axis[terms]]
    return basis
