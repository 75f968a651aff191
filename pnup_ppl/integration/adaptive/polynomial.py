"""The polynomial that a grid fits to the solutions, also called a polynomial chaos expansion.

Its terms are products of one orthonormal function from each axis. So the constant term is its mean,
and the squares of the other coefficients sum to its variance.

References:
    Xiu and Karniadakis (2002), "The Wiener–Askey polynomial chaos for stochastic differential
    equations", SIAM J. Sci. Comput. 24, 619–644.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.execution.threads import cores, on_threads
from pnup_ppl.integration.adaptive.axes import Axis

_TERMS_AT_ONCE = 1024
_POINTS_AT_ONCE = 256
"""By judgement: such a block of terms at points fits the cache, and multiplies at full speed."""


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
        values = np.empty((len(z), *self.coefficients.shape[1:]))
        # Few of a term's factors have a degree above zero, and all others are 1, as in row 0.
        rows = np.where(self.degrees > 0, self.degrees + sizes.cumsum() - sizes, 0)
        most_factors = np.count_nonzero(rows, axis=1).max(initial=1)
        factors = np.sort(rows, axis=1).T[-most_factors:]
        table = np.concatenate(tables)
        table[0] = 1

        def fill(points: slice) -> None:
            own = np.ascontiguousarray(table[:, points])
            values[points] = 0
            for start in range(0, len(rows), _TERMS_AT_ONCE):
                terms = slice(start, start + _TERMS_AT_ONCE)
                basis = functools.reduce(operator.imul, (own[x] for x in factors[:, terms]))
                values[points] += np.tensordot(basis.T, self.coefficients[terms], 1)

        blocks = [slice(i, i + _POINTS_AT_ONCE) for i in range(0, len(z), _POINTS_AT_ONCE)]
        list(on_threads(fill, blocks, cores(), are_brief=True))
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
