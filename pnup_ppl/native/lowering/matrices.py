"""Factors of small matrices and solves with them, such as a mechanical model's mass matrix needs.

Each function works on one matrix, as a list of rows of nodes.
"""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from pnup_ppl.native.graph import Value, apply, equal, total, where
from pnup_ppl.native.lowering.context import Context, Equation, Rule
from pnup_ppl.native.lowering.data import objects

Rows = list[list[Value]]


def _matrices(x: np.ndarray) -> list[Rows]:
    return x.reshape(-1, *x.shape[-2:]).tolist()


def _batch(matrices: list[Rows], shape: tuple[int, ...]) -> np.ndarray:
    return objects([x for rows in matrices for row in rows for x in row], shape)


def _eliminated(rows: Rows) -> tuple[Rows, list[Value], list[Value]]:
    """Return both triangles, the pivots and the order of the rows, chosen as LAPACK does."""
    height, width = len(rows), len(rows[0])
    # Each row carries its first place as a last entry, so that the swaps record the order.
    rows = [[*row, i] for i, row in enumerate(rows)]
    pivots = []
    for k in range(min(height, width)):
        largest, pivot = abs(rows[k][k]), k
        for i in range(k + 1, height):
            wins = abs(rows[i][k]) > largest
            largest, pivot = where(wins, abs(rows[i][k]), largest), where(wins, i, pivot)
        pivots.append(pivot)
        displaced = rows[k]
        for i in range(k + 1, height):
            is_pivot = equal(pivot, i)
            rows[k] = [where(is_pivot, a, b) for a, b in zip(rows[i], rows[k], strict=True)]
            rows[i] = [where(is_pivot, a, b) for a, b in zip(displaced, rows[i], strict=True)]
        # A column of zeros needs no elimination, and a singular matrix keeps its determinant of 0.
        divisor = where(equal(largest, 0.0), 1.0, rows[k][k])
        for row in rows[k + 1 :]:
            row[k] /= divisor
            for j in range(k + 1, width):
                row[j] -= row[k] * rows[k][j]
    return [row[:-1] for row in rows], pivots, [row[-1] for row in rows]


def _lu(context: Context, equation: Equation, x: np.ndarray) -> list[np.ndarray]:
    context.budget.spend(2 * x.size * min(x.shape[-2:]))
    triangles, pivots, orders = zip(*map(_eliminated, _matrices(x)), strict=True)
    parts = (list(triangles), [list(pivots)], [list(orders)])
    return [_batch(part, y.aval.shape) for part, y in zip(parts, equation.outvars, strict=True)]


def _root(rows: Rows) -> Rows:
    """Return the lower Cholesky factor. As in JAX, it is all NaN if there is none."""
    size = len(rows)
    root: Rows = [[0.0] * size for _ in rows]
    for i in range(size):
        for j in range(i + 1):
            rest = rows[i][j] - total(root[i][k] * root[j][k] for k in range(j))
            root[i][j] = apply("sqrt", rest) if i == j else rest / root[j][j]
    exists = functools.reduce(operator.and_, [root[i][i] > 0.0 for i in range(size)])
    return [[where(exists, x, math.nan) for x in row] for row in root]


def _cholesky(context: Context, equation: Equation, x: np.ndarray) -> np.ndarray:
    context.budget.spend(x.size * (1 + x.shape[-1] / 3))
    return _batch([_root(rows) for rows in _matrices(x)], x.shape)


def _substituted(triangle: Rows, sides: Rows, is_lower: bool, has_unit_diagonal: bool) -> Rows:
    solved: dict[int, list[Value]] = {}
    for i in range(len(sides))[:: 1 if is_lower else -1]:
        row = sides[i]
        for k, earlier in solved.items():
            row = [b - triangle[i][k] * x for b, x in zip(row, earlier, strict=True)]
        solved[i] = row if has_unit_diagonal else [b / triangle[i][i] for b in row]
    return [solved[i] for i in range(len(sides))]


def _triangular_solve(
    context: Context, equation: Equation, a: np.ndarray, b: np.ndarray
) -> np.ndarray:
    """The equation X·A = B is solved as Aᵀ·Xᵀ = Bᵀ."""
    params = equation.params
    context.budget.spend(b.size * a.shape[-1])
    is_left, is_lower = params["left_side"], params["lower"]
    if params["transpose_a"] == is_left:
        a, is_lower = a.mT, not is_lower
    b = b if is_left else b.mT
    systems = zip(_matrices(a), _matrices(b), strict=True)
    x = _batch([_substituted(*x, is_lower, params["unit_diagonal"]) for x in systems], b.shape)
    return x if is_left else x.mT


COMPUTED: dict[str, Rule] = {
    "lu": _lu,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
