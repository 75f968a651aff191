"""Plan the LU decomposition of a sparse matrix, from its pattern alone.

The plan is a list of operations on single entries. Every node follows the same plan, so each
operation vectorises across the nodes, and a loop over the list compiles at once however long it is.
The pivots are the diagonal entries, in the order that makes the least work (Markowitz, 1957).
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

_MAX_OPERATIONS = 100_000
"""A longer plan is refused, and LAPACK does the work. That is a dense matrix of 67 rows.

By judgement: LAPACK's call for each node no longer outweighs its faster arithmetic there.
"""


class Plan(NamedTuple):
    """The factors' entries are held in one list, which starts with the d pivots.

    The others follow in the order in which a solve uses them: those of L, then those of U.
    """

    rows: Int[np.ndarray, "k"]
    columns: Int[np.ndarray, "k"]
    updates: Int[np.ndarray, "c 4"]
    """Each row lists four entries (e, l, u, p), for the operation e ← e − l·u / p."""


def plan_elimination(pattern: Bool[np.ndarray, "d d"]) -> Plan | None:
    """Return the plan for a matrix with this pattern and a full diagonal, unless it is too long."""
    d = len(pattern)
    remaining = pattern & ~np.eye(d, dtype=bool)
    eliminated = np.zeros(d, bool)
    lower: list[tuple[int, int]] = []
    upper: list[tuple[int, int]] = []
    updates: list[tuple[int, int, int]] = []
    in_column = remaining.sum(axis=0)
    in_row = remaining.sum(axis=1)
    for _ in range(d):
        pivot = int(np.where(eliminated, np.inf, in_column * in_row).argmin())
        below = np.flatnonzero(remaining[:, pivot])
        beside = np.flatnonzero(remaining[pivot])
        if len(updates) + len(below) * len(beside) > _MAX_OPERATIONS:
            return None
        lower += [(i, pivot) for i in below.tolist()]
        upper += [(pivot, j) for j in beside.tolist()]
        updates += itertools.product(below.tolist(), beside.tolist(), [pivot])

        eliminated[pivot] = True
        remaining[np.ix_(below, beside)] = True
        remaining[below, below] = False
        remaining[pivot] = remaining[:, pivot] = False
        in_row[below] = remaining[below].sum(axis=1)
        in_column[beside] = remaining[:, beside].sum(axis=0)

    entries = [(i, i) for i in range(d)] + lower + upper[::-1]
    place = {entry: number for number, entry in enumerate(entries)}
    table = [(place[i, j], place[i, p], place[p, j], p) for i, j, p in updates]
    rows, columns = np.array(entries, np.uint32).T
    return Plan(rows=rows, columns=columns, updates=np.array(table, np.uint32).reshape(-1, 4))
