"""Choose the product grids by which a sparse grid grows, many at a time.

This is Gerstner and Griebel's dimension-adaptive scheme. A grid is *active* when it has been
solved, and *old* once it has been chosen for refinement. A new grid joins when all of its parents,
the grids one level below it, are old.

References:
    Gerstner and Griebel (2003), "Dimension-adaptive tensor-product quadrature", Computing 71,
    65–87.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

from pnup_ppl.integration.adaptive.sparse_grid import Index, SparseGrid, shifted

_EXPLORING_SHARE = 0.1
"""The share of a round that refines the lowest grids, however little they changed.

An interaction such as x·y vanishes on the axes, so no change below it would ever lead to it. The
share was tuned on the problems of tests/integration/adaptive/suite.py.
"""


class Growth:
    """The old grids of a sparse grid."""

    def __init__(self, grid: SparseGrid) -> None:
        self._grid = grid
        self._old: set[Index] = {()}
        self._old_directions: dict[Index, set[int]] = defaultdict(set)
        """For each grid, the axes along which the next grid is old."""

    def choose(self, changes: Mapping[Index, float], cost: float) -> list[Index]:
        """Return new grids with about `cost` nodes, given the scaled change that each grid made."""
        active = [index for index in changes if index not in self._old]
        lowest_first = sorted(active, key=lambda x: (_total_level(x), self._grid.cost(x)))
        largest_first = sorted(lowest_first, key=lambda x: -(changes[x] ** 2) / self._grid.cost(x))
        exploring = self._refine(lowest_first, _EXPLORING_SHARE * cost)
        return exploring + self._refine(largest_first, (1 - _EXPLORING_SHARE) * cost)

    def _refine(self, ranking: Iterable[Index], cost: float) -> list[Index]:
        """Make grids old in the given order, until the grids that this admits have that cost."""
        admitted: list[Index] = []
        for index in ranking:
            if cost <= 0:
                break
            if index not in self._old:
                children = self._make_old(index)
                admitted += children
                cost -= sum(map(self._grid.cost, children))
        return admitted

    def _make_old(self, index: Index) -> list[Index]:
        """Return the new grids for which `index` was the last parent to become old."""
        self._old.add(index)
        below = self._grid.parents[index]
        for (axis, _), parent in zip(index, below, strict=True):
            self._old_directions[parent].add(axis)
        # The other parents of the child along an axis lie along that same axis from `below`.
        directions = set.intersection(*(self._old_directions[parent] for parent in below))
        children = (shifted(index, axis, 1) for axis in sorted(directions))
        return [child for child in children if self._grid.can_add(child)]


def _total_level(index: Index) -> int:
    return sum(level for _, level in index)
