"""Condition independent standard normals u and v on W·u + v = z, for a sparse matrix W.

All that follows is in the symmetric matrix

    K = [ I   Wᵀ ]      K·(u, −v) = (0, z)        K⁻¹ = [  Cov(u)      −Cov(u, v)  ]
        [ W  −I  ],     for the means,                  [ −Cov(v, u)    Cov(v) − I ].

To form I + W·Wᵀ instead would square the condition number of a stiff system, and fill the matrix
wherever one state drives many. K is factorised as L·D·Lᵀ in blocks of 2 × 2, one for each pair
(uᵢ, vᵢ). Those have the pattern of W + Wᵀ. Each pivot keeps the form [[α, β], [β, −γ]] with α and
γ at least 1, so none is ever singular, and the order can be chosen for sparsity alone.

The entries of Z = K⁻¹ within the pattern of L depend only on each other, since
Z = L⁻ᵀ·D⁻¹ + Z·(I − L). So its diagonal blocks cost little more than the factorisation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Int

from pnup_ppl.native.arrays import Array
from pnup_ppl.native.code import Code
from pnup_ppl.native.graph import Value
from pnup_ppl.solvers.native_loop.jacobians import Rows, between, indices


class _Blocks:
    """An array of small matrices, which are read and written as NumPy arrays of values."""

    def __init__(self, array: Array, shape: tuple[int, ...]) -> None:
        self.array, self._shape, self._size = array, shape, int(np.prod(shape))

    def __getitem__(self, i: Value) -> np.ndarray:
        values = (self.array[i * self._size + k] for k in range(self._size))
        return np.fromiter(values, object).reshape(self._shape)

    def __setitem__(self, i: Value, block: np.ndarray) -> None:
        for k, value in enumerate(block.flat):
            self.array[i * self._size + k] = value


class SaddlePoint:
    """The pairs are numbered by their states outside, and in the order of elimination inside."""

    def __init__(self, code: Code, pattern: Bool[np.ndarray, "d d"]) -> None:
        self._code, self._pattern, self._d = code, pattern, len(pattern)
        self._ranks, self._filled = _ordered(pattern)
        d, count = self._d, int(self._filled.sum())

        def blocks(length: int, *shape: int) -> _Blocks:
            return _Blocks(code.scratch(length * int(np.prod(shape))), shape)

        self._entries = blocks(d + count, 2, 2)
        """The d pivots, and then the blocks below them, column by column."""
        self._inverses, self._work, self._sums = (blocks(d, 2, 2) for _ in range(3))
        self._vector = blocks(d, 2)

    def write_tables(self) -> None:
        code, d, filled = self._code, self._d, self._filled
        self._below, self._beside = Rows(code, filled), Rows(code, filled.T)
        numbers = np.zeros((d, d), int)
        numbers[filled] = np.arange(filled.sum())
        self._transposed = indices(code, numbers.T[filled.T])
        self._rank = indices(code, self._ranks)
        # Wᵢⱼ stands in the row of vᵢ and the column of uⱼ, or mirrored if that is above the pivots.
        i, j = (self._ranks[x] for x in np.nonzero(self._pattern))
        block = np.where(i == j, i, d + numbers[np.minimum(i, j), np.maximum(i, j)])
        self._place = indices(code, 4 * block + np.where(i < j, 1, 2))

    def clear(self) -> None:
        self._entries.array.assign(0.0)

    def set_state(self, state: Value, diagonal: Value, z: Value) -> None:
        """Give one state's entry of z, and a first part of its diagonal entry of W."""
        self._entries[self._rank(state)] = np.array([1.0, 0.0, diagonal, -1.0], object)
        self._vector[self._rank(state)] = np.array([0.0, z], object)

    def add(self, entry: Value, value: Value) -> None:
        """Add to an entry of W, by its number in the pattern."""
        self._entries.array[self._place(entry)] += value

    def solve(self) -> None:
        self._code.call(self._solve)

    def mean(self, state: Value) -> tuple[Value, Value]:
        u, minus_v = self._vector[self._rank(state)]
        return u, -minus_v

    def invert(self) -> None:
        """Replace the factors by the entries of Z, from the last column to the first."""
        d, entries, work, sums = self._d, self._entries, self._work, self._sums
        work.array.assign(0.0)
        for j in self._backward():
            for entry, i in self._below.of(j):
                work[i] = entries[d + entry] @ self._inverses[j]
            for _, k in self._below.of(j):
                sums[k] = entries[k] @ work[k]
            for _, k in self._below.of(j):
                # Rows that column j lacks have a zero in `work`, and their sums are never read.
                for entry, i in self._below.of(k):
                    z = entries[d + entry]
                    sums[i] += z @ work[k]
                    sums[k] += z.T @ work[i]
            entries[j] = self._inverses[j]
            for entry, i in self._below.of(j):
                entries[d + entry] = -sums[i]
                entries[j] += work[i].T @ sums[i]
                work[i] = np.zeros(4, object) + 0.0

    def covariance(self, state: Value) -> tuple[Value, Value, Value]:
        """Return Var(u), Cov(u, v) and Var(v), after `invert`."""
        z = self._entries[self._rank(state)]
        return z[0, 0], -z[1, 0], 1.0 + z[1, 1]

    def _solve(self) -> None:
        """Factorise column by column. The blocks below a pivot are left as L·D."""
        d, entries, work, x = self._d, self._entries, self._work, self._vector
        for j in between(self._code, 0, d):
            work[j] = entries[j]
            for entry, i in self._below.of(j):
                work[i] = entries[d + entry]
            for number, k in self._beside.of(j):
                first = self._transposed(number)
                factor = self._inverses[k] @ entries[d + first].T
                self._code.compute(*factor.flat)
                x[j] -= factor.T @ x[k]
                for entry, i in self._below.of(k, since=first):
                    work[i] -= entries[d + entry] @ factor
            (alpha, _), (beta, minus_gamma) = work[j]
            scale = 1.0 / (alpha * minus_gamma - beta * beta)
            self._inverses[j] = np.array([v * scale for v in (minus_gamma, -beta, -beta, alpha)])
            for entry, i in self._below.of(j):
                entries[d + entry] = work[i]
        for j in self._backward():
            for entry, i in self._below.of(j):
                x[j] -= entries[d + entry].T @ x[i]
            x[j] = self._inverses[j] @ x[j]

    def _backward(self) -> Iterator[Value]:
        return (self._d - 1 - j for j in between(self._code, 0, self._d))


def _ordered(
    pattern: Bool[np.ndarray, "d d"],
) -> tuple[Int[np.ndarray, "d"], Bool[np.ndarray, "d d"]]:
    """Eliminate the state with the fewest neighbours first. Return the ranks, and Lᵀ's pattern."""
    d = len(pattern)
    linked = (pattern | pattern.T) & ~np.eye(d, dtype=bool)
    degrees, order = linked.sum(axis=1), []
    for _ in range(d):
        order.append(pivot := int(degrees.argmin()))
        neighbours = np.flatnonzero(linked[pivot])
        linked[np.ix_(neighbours, neighbours)] = True
        linked[neighbours, neighbours] = linked[neighbours, pivot] = False
        degrees[neighbours], degrees[pivot] = linked[neighbours].sum(axis=1), d
    return np.argsort(order), linked[np.ix_(order, order)]
