"""Choose a few rows of a matrix, and positive weights under which their average is nearly zero.

With a row for each node and a column for each moment's error, that is a small rule which keeps
those moments. It is the least-squares problem

    minimise |Σ wᵢ·rowᵢ|² + (Σ wᵢ − 1)²   for w ≥ 0,

solved by the active-set method of Lawson and Hanson (1974, chapter 23), but stopped as soon as the
average is small enough. Each round adds the row that lowers the residual most once all weights are
fitted anew (Chen, Billings and Luo, 1989), which takes fewer rows than following the gradient.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import qr_delete
from scipy.linalg.blas import dtrsv

from pnup_ppl.execution.threads import cores, on_threads

_INDEPENDENT = 1e-13
"""A row adds nothing if the chosen ones explain all but this share of its squared length.

It is about 500 roundings, by judgement, since that share is found by subtraction.
"""
_ROUNDS_PER_ROW = 3
"""Rounding could make rows enter and leave for ever. This bound is that of Lawson and Hanson."""
_SMALL_MATRIX = 2**18
"""The products of a matrix up to this size are formed as they are needed, since it stays in the
cache. Those of a larger one are formed at once, by one fast matrix product."""


class Selection(NamedTuple):
    rows: Int[np.ndarray, "k"]
    weights: Float[np.ndarray, "k"]
    residual: float
    """The length of the weighted average of the rows."""


class _Fit:
    """The least-squares fit by the chosen rows, in an orthonormal basis of their span.

    Each row has a 1 appended, and the last row of all, (0, ..., 0, 1), is the one to be fitted.
    """

    def __init__(self, matrix: Float[np.ndarray, "n c"], most: int) -> None:
        self._matrix = np.vstack([matrix, np.zeros(matrix.shape[1])])
        self._products: Any = None
        if matrix.size > _SMALL_MATRIX:
            shares = np.array_split(self._matrix, cores(), axis=1)
            self._products = sum(on_threads(lambda x: x @ x.T, shares, cores(), are_brief=True))
        self._lengths = np.einsum("nc,nc->n", self._matrix, self._matrix) + 1
        self._coordinates = np.zeros((len(self._matrix), most), order="F")
        self._unexplained = self._lengths.copy()
        self._along_residual = np.ones(len(self._matrix))
        self.rows = np.zeros(0, int)

    @property
    def squared_residual(self) -> float:
        return max(self._along_residual[-1], 0)

    def best_row(self) -> int | None:
        """Return the row that would lower the residual most with a positive weight, if any."""
        usable = (self._along_residual > 0) & (self._unexplained > _INDEPENDENT * self._lengths)
        usable[-1] = False
        gains = self._along_residual**2 / np.where(usable, self._unexplained, np.inf)
        best = int(gains.argmax())
        return best if usable[best] else None

    def add(self, row: int) -> None:
        """Extend the basis by a step of the Cholesky decomposition of the rows' products."""
        known = self._coordinates[:, : len(self.rows)]
        products = (
            self._matrix @ self._matrix[row] if self._products is None else self._products[row]
        )
        new = (products + 1 - known @ known[row]) / np.sqrt(self._unexplained[row])
        self._coordinates[:, len(self.rows)] = new
        self._unexplained -= new * new
        self._along_residual -= new * new[-1]
        self.rows = np.append(self.rows, row)

    def remove(self, position: int) -> None:
        """Rotate the basis so that only the remaining rows span it."""
        k = len(self.rows)
        coordinates, _ = qr_delete(
            self._coordinates[:, :k], self._triangle(), position, which="col", check_finite=False
        )
        coordinates = coordinates[:, : k - 1]
        self._coordinates[:, : k - 1] = coordinates
        self._unexplained = self._lengths - np.einsum("nk,nk->n", coordinates, coordinates)
        self._along_residual = 1 - coordinates @ coordinates[-1]
        self.rows = np.delete(self.rows, position)

    def weights(self) -> Float[np.ndarray, "k"]:
        """Return the best weights of either sign."""
        triangle = self._coordinates[self.rows, : len(self.rows)].T
        return dtrsv(triangle, self._coordinates[-1, : len(self.rows)])

    def _triangle(self) -> Float[np.ndarray, "k k"]:
        return np.triu(self._coordinates[self.rows, : len(self.rows)].T)


def selections(matrix: Float[np.ndarray, "n c"], most: int) -> Iterator[Selection]:
    """Yield better and better selections, of at most `most` rows, while there are any."""
    most = min(most, len(matrix))
    fit = _Fit(matrix, most)
    weights = np.zeros(0)
    for _ in range(_ROUNDS_PER_ROW * most):
        row = fit.best_row()
        if row is None or len(fit.rows) == most:
            return
        fit.add(row)
        weights = np.append(weights, 0)
        # Move towards the best weights, and drop each row whose weight reaches zero on the way.
        while (best := fit.weights()).min() <= 0:
            falling = np.flatnonzero(best <= 0)
            shares = weights[falling] / np.maximum((weights - best)[falling], np.finfo(float).tiny)
            first = int(falling[shares.argmin()])
            weights = np.delete(weights + shares.min() * (best - weights), first)
            fit.remove(first)
        weights = best
        total = weights.sum()
        yield Selection(fit.rows, weights / total, float(np.sqrt(fit.squared_residual / total)))
