"""Solved nodes, kept in the arrays in which the solver returned them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from pnup_ppl.integration.failures import Batch
from pnup_ppl.integration.moments import is_broadcast_zero
from pnup_ppl.solvers.common.solutions import NodeSolutions

Rows = Int[np.ndarray, "n"]
"""Nodes, by their numbers in the order of solving."""


class _Round(NamedTuple):
    """The nodes of one call to the solver."""

    values: Float[np.ndarray, "n m"]
    solutions: NodeSolutions


class _Share(NamedTuple):
    """The wanted nodes that one round holds: where they are in it, and where they are to go."""

    source: slice | Rows
    target: slice | Rows


class SolutionStore:
    """Adding nodes copies nothing, and neither does reading consecutive nodes of one round."""

    def __init__(self) -> None:
        self._rounds: list[_Round] = []
        self._starts = [0]

    def add(self, values: Float[np.ndarray, "n m"], solutions: NodeSolutions) -> None:
        self._rounds.append(_Round(values=values, solutions=solutions))
        self._starts.append(self._starts[-1] + len(values))

    def batch(self, rows: Rows, weights: Float[np.ndarray, "n"], *, whole: bool) -> Batch:
        """Return nodes. If `whole`, they have covariances, and do not keep the store alive."""
        round_of_row = np.searchsorted(self._starts, rows, side="right") - 1
        rounds = []
        shares = []
        for number in np.flatnonzero(np.bincount(round_of_row)):
            target = np.flatnonzero(round_of_row == number)
            source = rows[target] - self._starts[number]
            shares.append(_Share(source=_as_slice(source), target=_as_slice(target)))
            solved = self._rounds[number]
            if not whole:
                solved = solved._replace(solutions=solved.solutions._replace(covariance=None))
            rounds.append(solved)
        gathered = jax.tree.map(functools.partial(_gather, shares, len(rows), whole), *rounds)
        return Batch(values=gathered.values, weights=weights, solutions=gathered.solutions)


def _gather(shares: Sequence[_Share], n: int, copy: bool, *arrays: np.ndarray) -> np.ndarray:
    """Return the n wanted rows of one field, given its array in each round."""
    first = arrays[0]
    shape = (n, *first.shape[1:])
    if all(map(is_broadcast_zero, arrays)):
        return np.broadcast_to(first.flat[0], shape)
    if len(arrays) == 1 and not copy:
        return first[shares[0].source]
    gathered = np.empty(shape, first.dtype)
    for share, array in zip(shares, arrays, strict=True):
        gathered[share.target] = array[share.source]
    return gathered


def _as_slice(rows: Rows) -> slice | Rows:
    """Turn consecutive rows into a slice, which NumPy reads without a copy."""
    if (rows[1:] - rows[:-1] == 1).all():
        return slice(rows[0], rows[-1] + 1)
    return rows
